"""Which bytes of a stream a sink has a use for, and which it can supply itself."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

ENDLESS = 1 << 100


class Spans:
    """A set of offsets, made from (start, stop) pairs in rising order."""

    def __init__(self, pairs: Iterable[tuple[int, int]] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        for start, stop in pairs:
            if self._stops and start <= self._stops[-1]:
                self._stops[-1] = max(self._stops[-1], stop)
            elif start < stop:
                self._starts.append(start)
                self._stops.append(stop)

    def __bool__(self) -> bool:
        return bool(self._starts)

    def next(self, offset: int) -> int:
        """The first of the set from `offset` on, or ENDLESS."""
        place = bisect_right(self._stops, offset)
        return max(offset, self._starts[place]) if place < len(self._stops) else ENDLESS

    def within(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        for place in range(bisect_right(self._stops, start), len(self._stops)):
            if self._starts[place] >= stop:
                return
            yield max(start, self._starts[place]), min(stop, self._stops[place])

    @property
    def tail(self) -> int:
        """From where on every offset is in the set, or ENDLESS."""
        return self._starts[-1] if self._stops and self._stops[-1] == ENDLESS else ENDLESS


@dataclass(frozen=True, slots=True, eq=False)
class Wants:
    """One pass of a sink over the stream. It makes a new one whenever it changes its mind."""

    wanted: Spans
    known: Spans = field(default_factory=Spans)  # what `Sink.recall` can give
    provisional: bool = False  # it is still finding out what it lacks, and may come back to any byte
    afresh: bool = False  # what came before led to a wrong hash, and is not to be used again
