"""A quantity that was measured over time, such as a link's rate, delay or loss."""

import operator
from bisect import bisect_right
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeVar

_Value = TypeVar("_Value", int, float)


@dataclass(frozen=True)
class StepTable(Generic[_Value]):
    """A schedule that repeats: `values[k]` holds from `starts[k]` on. Times are nanoseconds."""

    # A table may have millions of rows, and settings serve as keys of caches.
    starts: tuple[int, ...] = field(repr=False, hash=False)
    values: tuple[_Value, ...] = field(repr=False, hash=False)
    period: int
    source: str = ""  # where the entries came from, for messages

    def __post_init__(self) -> None:
        name = self.source or "The table"
        if len(self.starts) != len(self.values) or self.starts[:1] != (0,) or min(self.durations) <= 0:
            raise ValueError(f"{name} needs a start for each value, rising from 0 to below its period.")
        if self.lowest < 0:
            raise ValueError(f"{name} has a negative value. Give 0 or more.")

    @property
    def durations(self) -> list[int]:
        """How long each value holds."""
        return list(map(operator.sub, (*self.starts[1:], self.period), self.starts))

    @cached_property
    def lowest(self) -> _Value:
        return min(self.values)

    @cached_property
    def highest(self) -> _Value:
        return max(self.values)

    @cached_property
    def mean(self) -> float:
        """Over time."""
        total: float = sum(map(operator.mul, self.durations, self.values))
        return total / self.period

    def step_at(self, time: int) -> tuple[_Value, int, int]:
        """The value at this time, with the start and the end of its step."""
        lap = time - time % self.period
        row = bisect_right(self.starts, time - lap) - 1
        end = self.starts[row + 1] if row + 1 < len(self.starts) else self.period
        return self.values[row], lap + self.starts[row], lap + end
