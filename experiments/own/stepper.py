"""Resumes one station's coroutine, and turns whatever goes wrong into a message with the user's line."""

import contextlib
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from turncast.experiments.own.code import account, place
from turncast.experiments.own.protocol import OwnProtocol, ProtocolFunction
from turncast.experiments.own.station import State, Station, Wait, never_awaited
from turncast.experiments.own.watchdog import Stuck, Watchdog
from turncast.node.quantities import format_time

_NO_ASYNCIO = "A protocol runs without asyncio, and awaits only its station's send, receive and sleep"


class Stepper:
    def __init__(
        self,
        code: OwnProtocol,
        function: ProtocolFunction,
        station: Station,
        state: State,
        watchdog: Watchdog,
    ) -> None:
        self._code, self._station, self._state, self._watchdog = code, station, state, watchdog
        self._coroutine = function(station)

    @property
    def place(self) -> str | None:
        """The line on which the coroutine waits."""
        return place(self._stack())

    def resume(self, value: bytes | None) -> Wait | None:
        """Run up to the next wait. None if the coroutine has returned."""
        try:
            wait = self._send(value)
        except StopIteration:
            if forgotten := self._state.unawaited:
                raise self.complaint("failed", never_awaited(forgotten)) from None
            return None
        except Stuck as stuck:
            where = place(traceback.walk_tb(stuck.__traceback__))
            why = f"it ran for {self._watchdog.patience:g} s without awaiting its station ({where})"
            raise self.complaint("lets no time pass", why) from None
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            raise self.complaint("failed", account(error) + self._hint(error)) from error
        if type(wait) is not Wait:
            raise self.complaint("failed", f"it awaits something else ({self.place}). {_NO_ASYNCIO}")
        self._state.unawaited = None
        return wait

    def close(self) -> None:
        """Let its `finally` clauses run. The run is over, so what goes wrong in them changes nothing."""
        with contextlib.suppress(Exception, Stuck):
            try:
                self._watchdog.arm()
                self._coroutine.close()
            finally:
                self._watchdog.disarm()

    def complaint(self, what: str, why: str) -> ValueError:
        when = f"at station {self._station.number}, at {format_time(self._state.now)} of link time"
        return self._code.complaint(f"{what} {when}: {why}")

    def _send(self, value: bytes | None) -> object:
        try:
            self._watchdog.arm()
            return self._coroutine.send(value)
        finally:
            self._watchdog.disarm()

    def _hint(self, error: BaseException) -> str:
        if isinstance(error, RuntimeError) and "event loop" in str(error):
            return f". {_NO_ASYNCIO}"
        if self._station.number == 0 and self._station.data is None and "NoneType" in str(error):
            return ". Without --file or --blocks, station.data is None"
        return ""

    def _stack(self) -> Iterator[tuple[FrameType, int]]:
        waiting: Any = self._coroutine
        while frame := getattr(waiting, "cr_frame", None):
            yield frame, frame.f_lineno
            waiting = waiting.cr_await
