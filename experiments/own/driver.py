"""Runs a protocol's core on a live channel, in the order of link time.

A station acts a little behind link time. So the notice that its frames have left can come after frames that
arrived later, and the usual driver would have moved on by then. This one holds arrivals back while a notice
is due, which costs nothing, since the protocol waits for that notice anyway.
"""

import bisect
from collections.abc import Callable, Hashable, Sequence
from operator import itemgetter

from turncast.channel.notices import ENDED
from turncast.experiments.own.core import ProtocolCore
from turncast.node.events import Event, Late
from turncast.node.links.driver import Link

_Arrival = tuple[int, Sequence[bytes], Hashable]


class Driver:
    def __init__(self, core: ProtocolCore, link: Link, on_event: Callable[[Event], None]) -> None:
        self._core, self._link, self._on_event = core, link, on_event
        self._arrivals: list[_Arrival] = []  # in the order of their times
        self._notices = 0  # how many of those say that frames have left
        self._clock, self._fired = 0, -1

    async def run(self) -> None:
        """Return when the run is over. Raises EOFError if the channel ends first."""
        while not self._core.done:
            horizon = self._link.horizon()  # before reading, or a frame could slip in between
            for arrival in self._link.read():
                bisect.insort(self._arrivals, arrival, key=itemgetter(0))
                self._notices += self._is_notice(arrival)
            while not self._core.done and self._step(horizon):
                for event in self._core.take_events():
                    self._on_event(event)
            if not self._core.done:
                await self._link.wait(self._core.deadline)

    def _step(self, horizon: int) -> bool:
        """Do the next thing, unless something earlier may still come."""
        due = self._core.deadline
        if self._core.awaits_notice and not self._notices:
            return False
        if self._arrivals and (due is None or self._arrivals[0][0] <= due):
            self._hand_over(self._arrivals.pop(0))
        elif due is not None and (due <= horizon or self._arrivals):
            self._clock = self._fired = max(self._clock, due, 0 if self._link.exact else horizon)
            for transmission in self._core.advance(self._clock):
                self._link.send(*transmission)
        else:
            return False
        return True

    def _hand_over(self, arrival: _Arrival) -> None:
        time, frames, origin = arrival
        self._notices -= self._is_notice(arrival)
        if self._link.exact and (time <= self._fired or time < self._clock):
            self._on_event(Late(time, len(frames)))
        self._clock = max(self._clock, time)
        self._core.receive(frames, self._clock, origin)

    def _is_notice(self, arrival: _Arrival) -> bool:
        _, frames, origin = arrival
        return origin == self._core.number and frames[0] != ENDED
