"""When a station's TDMA slots and its duty cycle let it transmit. Neither depends on the other stations."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from turncast.channel.access import DutyCycle, Tdma
from turncast.channel.air.transmitter import Transmitter
from turncast.channel.settings import MediumSettings

_FORGOTTEN_AT_ONCE = 256  # transmissions


class _Slots:
    def __init__(self, tdma: Tdma, station: int, stations: int) -> None:
        self.longest = tdma.slot_time
        self._usable = tdma.slot_time - tdma.guard
        self._first, self._cycle = station * tdma.slot_time, stations * tdma.slot_time

    def allows(self, edges: Sequence[int]) -> int:
        """How many of these back-to-back frames may go."""
        opened = edges[0] - (edges[0] - self._first) % self._cycle
        if edges[0] >= opened + self._usable:
            return 0
        has_the_slot = edges[0] == opened and edges[1] <= opened + self.longest
        return max(bisect_right(edges, opened + self._usable) - 1, has_the_slot)

    def next_start(self, start: int, end: int) -> int:
        """For a frame that may not go at these times."""
        return start + self._cycle - (start - self._first) % self._cycle

    def spend(self, start: int, end: int) -> None:
        pass


class _Budget:
    """The airtime in a window that slides is greatest at the end of a frame, so only ends are tested."""

    def __init__(self, duty_cycle: DutyCycle) -> None:
        self.longest, self._window = duty_cycle.budget, duty_cycle.window
        # Each transmission's end, and the airtime from link time 0 until then.
        self._ends, self._totals = [-duty_cycle.window], [0]

    def allows(self, edges: Sequence[int]) -> int:
        def exceeds(end: int) -> bool:
            return self._totals[-1] + end - edges[0] - self._spent_by(end - self._window) > self.longest

        return bisect_left(edges, True, lo=1, key=exceeds) - 1

    def next_start(self, start: int, end: int) -> int:
        """The window must have left so much airtime behind that the frame fits."""
        behind = self._totals[-1] + (end - start) - self.longest
        index = bisect_left(self._totals, behind)
        return self._ends[index] - (self._totals[index] - behind) + self._window - (end - start)

    def spend(self, start: int, end: int) -> None:
        self._ends.append(end)
        self._totals.append(self._totals[-1] + end - start)
        if (stale := bisect_left(self._ends, end - self._window) - 1) > _FORGOTTEN_AT_ONCE:
            del self._ends[:stale], self._totals[:stale]

    def _spent_by(self, time: int) -> int:
        index = max(bisect_left(self._ends, time), 1)
        if index == len(self._ends):
            return self._totals[-1]
        return max(self._totals[index - 1], self._totals[index] - (self._ends[index] - time))


class Grant(NamedTuple):
    start: int
    frames: int  # 0 if the first is longer than a slot, or than a window's budget


class Clearance:
    """One station's. It is false if no rule holds frames back."""

    def __init__(self, settings: MediumSettings, station: int) -> None:
        self._rules: list[_Slots | _Budget] = []
        if isinstance(settings.access, Tdma):
            self._rules.append(_Slots(settings.access, station, settings.receivers + 1))
        if settings.duty_cycle and settings.duty_cycle.share < 1:
            self._rules.append(_Budget(settings.duty_cycle))

    def __bool__(self) -> bool:
        return bool(self._rules)

    def allows(self, edges: Sequence[int]) -> int:
        """How many of these back-to-back frames may go. Frame i lasts from `edges[i]` to `edges[i + 1]`."""
        return min([len(edges) - 1, *(rule.allows(edges) for rule in self._rules)])

    def grant(self, transmitter: Transmitter, start: int, sizes: Sequence[int]) -> Grant:
        """The first time from `start` on at which some of these frames may go, and how many."""
        while True:
            edges = transmitter.plan(start, sizes[:1])
            refusing = [rule for rule in self._rules if not rule.allows(edges)]
            if not refusing:
                return Grant(start, self.allows(transmitter.plan(start, sizes)))
            if any(edges[1] - start > rule.longest for rule in refusing):
                return Grant(start, 0)
            start = max(rule.next_start(*edges) for rule in refusing)

    def spend(self, start: int, end: int) -> None:
        """Note a transmission."""
        for rule in self._rules:
            rule.spend(start, end)
