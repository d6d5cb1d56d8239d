"""What every live channel is: a medium that follows the wall clock, between sockets."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Self

from turncast.channel.air.medium import Medium, Tap
from turncast.channel.events import Event, Summary
from turncast.channel.live.meter import HostMeter
from turncast.channel.live.sockets import Address, Waiter
from turncast.channel.settings import MediumSettings
from turncast.channel.timing import Timing


class Server(ABC):
    """Takes over `opened`, which closes the subclass's sockets."""

    address: Address  # where it listens

    def __init__(self, settings: MediumSettings, timing: Timing, opened: contextlib.ExitStack) -> None:
        self.failure: str | None = None  # why the run ended badly
        self._settings, self._timing = settings, timing
        self._epoch: int | None = None  # the wall time of link time 0
        self._waiter = opened.enter_context(contextlib.closing(Waiter()))
        self._resources = opened.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def stop(self) -> None:
        """Make `serve` return. Safe in a signal handler and from another thread."""
        self._waiter.stop()

    def serve(self, report: Callable[[Event], None] = lambda event: None, tap: Tap | None = None) -> Summary:
        """Run until stopped or finished, and report every event, the summary last."""
        self._report = report
        self._set_up(tap)
        self._carry()
        self._medium.abandon()
        self._report_medium()
        self._dismiss()
        report(summary := self._meter.complete(self._medium.summary(), self._now()))
        return summary

    def _set_up(self, tap: Tap | None) -> None:
        self._medium = Medium(self._settings, self._timing, tap)
        self._meter = HostMeter(self._timing.speed, self._settings.shortest_delay, self._report)

    @abstractmethod
    def _carry(self) -> None:
        """Move frames. Read whatever came before an instant before the medium moves to it: then a stall
        of this process does not make the stamps that waited in its sockets late."""

    def _dismiss(self) -> None:  # noqa: B027 (outside programs cannot be told)
        """Tell the stations that the channel ends."""

    def _report_medium(self) -> None:
        for event in self._medium.take_events():
            self._report(event)

    def _now(self) -> int:
        return self._link_time(time.monotonic_ns())

    def _link_time(self, wall: int) -> int:
        return max(0, int(self._clock(wall) * self._timing.speed))

    def _clock(self, wall: int) -> int:
        return 0 if self._epoch is None else wall - self._epoch

    def _next_due(self, latest: int) -> int:
        """The wall time at which the medium next has work, or `latest` if that is sooner."""
        if self._medium.deadline is None or self._epoch is None:
            return latest
        return min(latest, self._epoch + int(self._medium.deadline / self._timing.speed) + 1)
