"""Sets of time intervals, for deafness and collisions. Intervals that only touch do not overlap."""

from bisect import bisect_left, bisect_right
from collections import defaultdict


class Spans:
    """A union of intervals, kept sorted and disjoint."""

    __slots__ = ("_ends", "_starts", "end")

    def __init__(self) -> None:
        self._starts: list[int] = []
        self._ends: list[int] = []
        self.end = -(2**63)  # of the last interval; lets a caller skip the search

    def __len__(self) -> int:
        return len(self._starts)

    @property
    def length(self) -> int:
        return sum(self._ends) - sum(self._starts)

    def take_first(self, count: int) -> int:
        """Remove the earliest intervals, and return their length."""
        length = sum(self._ends[:count]) - sum(self._starts[:count])
        del self._starts[:count], self._ends[:count]
        return length

    def add(self, start: int, end: int) -> None:
        if start >= end:
            return
        first, after = bisect_left(self._ends, start), bisect_right(self._starts, end)
        if first < after:
            start, end = min(start, self._starts[first]), max(end, self._ends[after - 1])
        self._starts[first:after] = [start]
        self._ends[first:after] = [end]
        self.end = self._ends[-1]

    def overlaps(self, start: int, end: int) -> bool:
        index = bisect_right(self._ends, start)
        return index < len(self._starts) and self._starts[index] < end

    def first_gap(self, time: int) -> int:
        """The first instant from `time` on that is not in the set."""
        index = bisect_right(self._ends, time)
        return self._ends[index] if index < len(self._starts) and self._starts[index] <= time else time

    def within(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of an interval that are in the set."""
        if start >= self.end:
            return []
        indices = range(bisect_right(self._ends, start), bisect_left(self._starts, end))
        return [(max(start, self._starts[i]), min(end, self._ends[i])) for i in indices]

    def outside(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of an interval that are not in the set."""
        gaps = []
        for low, high in self.within(start, end):
            if start < low:
                gaps.append((start, low))
            start = high
        if start < end:
            gaps.append((start, end))
        return gaps

    def forget(self, before: int) -> None:
        if self._ends and self._ends[0] < before:
            count = bisect_left(self._ends, before)
            del self._starts[:count], self._ends[:count]


class Crowd:
    """When each of many stations is heard at one place.

    Keeping the union, and the part of it where two or more are heard, makes every question a search,
    however many stations share a slot.
    """

    def __init__(self) -> None:
        self.anyone = Spans()
        self._several = Spans()
        self._own: defaultdict[int, Spans] = defaultdict(Spans)

    def add(self, station: int, start: int, end: int) -> None:
        own = self._own[station]
        # A falling delay can make a station's frames overlap each other, which is no collision.
        for low, high in own.outside(start, end):
            for shared in self.anyone.within(low, high):
                self._several.add(*shared)
            self.anyone.add(low, high)
        own.add(start, end)

    def has_other(self, station: int, start: int, end: int) -> bool:
        """Whether any station but this one is heard during some part of the interval."""
        if self._several.overlaps(start, end):
            return True
        own = self._own[station].within(start, end)
        return self.anyone.within(start, end) != own if own else self.anyone.overlaps(start, end)

    def forget(self, station: int, before: int) -> None:
        for spans in (self.anyone, self._several, self._own[station]):
            spans.forget(before)
