"""A transmitter's rate over time, in one form, however it was written.

A constant, a list of changes and a table all come down to steps, in each of which one rate holds. Whoever
needs a rate asks here, and so one link gives one result. Only a Mahimahi trace is no series of steps.
"""

from bisect import bisect_right
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from turncast.channel.settings import SECOND, Rate, RateChange, RateTable, RateTrace

FOR_EVER = 1 << 200
_BRIEF = SECOND // 10


class Step(NamedTuple):
    """`rate` holds from `start` until just before `end`."""

    rate: int | RateTrace
    start: int
    end: int

    def is_brief(self, bits: int) -> bool:
        """Whether it is too short for frames of this size to keep its rate to their end, as a break is."""
        length = self.end - self.start
        return isinstance(self.rate, int) and (length <= _BRIEF or self.rate * length < bits * SECOND)


class RateSchedule:
    """`rate` holds until the first of the `changes`."""

    def __init__(self, rate: Rate, changes: Iterable[RateChange] = ()) -> None:
        by_start: dict[int, Rate] = {0: rate} | {change.at: change.rate for change in changes}
        starts = sorted(by_start)
        self._edges = [*starts, FOR_EVER]
        self._rates = [by_start[start] for start in starts]

    def step_at(self, time: int) -> Step:
        index = max(bisect_right(self._edges, time) - 1, 0)
        rate, start, end = self._rates[index], self._edges[index], self._edges[index + 1]
        if not isinstance(rate, RateTable):
            return Step(rate, start, end)
        if len(rate.values) == 1:
            return Step(rate.values[0], start, end)
        value, since, until = rate.step_at(time)
        return Step(value, since, min(until, end))

    @property
    def trace(self) -> RateTrace | None:
        """The Mahimahi trace that it starts with, if any."""
        return self._rates[0] if isinstance(self._rates[0], RateTrace) else None

    @property
    def steady(self) -> bool:
        """Whether one rate holds throughout."""
        return self.trace is None and len(self._distinct) == 1

    @property
    def first(self) -> int:
        """Like `lowest` and `highest`, it passes over breaks and counts a Mahimahi trace as its mean."""
        return next(filter(None, self._distinct))

    @property
    def lowest(self) -> int:
        return min(filter(None, self._distinct))

    @property
    def highest(self) -> int:
        return max(self._distinct)

    @cached_property
    def _distinct(self) -> list[int]:
        """The rates that come into force, in the order in which they first do."""
        rates: list[int] = []
        for rate, end in zip(self._rates, self._edges[1:], strict=True):
            if isinstance(rate, RateTable):
                rates += rate.values[: bisect_right(rate.starts, end - 1)]
            else:
                rates.append(rate.mean if isinstance(rate, RateTrace) else rate)
        return list(dict.fromkeys(rates))
