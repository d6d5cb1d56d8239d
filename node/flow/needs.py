"""What each receiver has said that it lacks, and what has been sent since."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from turncast.node.layers import UNINFORMED, Loss
from turncast.node.settings import MAX_BLOCK_PACKETS, MAX_BLOCKS


class Needs:
    """As runs of blocks, since a stream may have billions. One that has said nothing lacks everything."""

    __slots__ = ("_needs", "_starts", "base", "wants_rest")

    def __init__(self, base: int = 0, runs: Sequence[tuple[int, int]] = (), wants_rest: bool = True) -> None:
        self.base, self.wants_rest = base, wants_rest
        self._starts = [0, *accumulate((run for _, run in runs), initial=base), MAX_BLOCKS << 16]
        self._needs = [0, *(need for need, _ in runs), MAX_BLOCK_PACKETS * wants_rest]

    def of(self, block: int, count: int) -> int:
        """For a block of `count` source packets."""
        return min(self._needs[bisect_right(self._starts, block, hi=len(self._needs)) - 1], count)

    def wanted(self, stop: int) -> Iterator[range]:
        """The blocks before `stop` of which it lacks anything, in order."""
        for need, start, end in zip(self._needs, self._starts, self._starts[1:], strict=False):
            if need and start < min(end, stop):
                yield range(start, min(end, stop))

    def total(self, stop: int, count: int) -> int:
        """Over the blocks before `stop`, taken to have `count` packets each."""
        return sum(len(blocks) * self.of(blocks.start, count) for blocks in self.wanted(stop))


@dataclass(slots=True)
class Recipient:
    """A receiver, as far as the flow knows it."""

    needs: Needs = field(default_factory=Needs)
    since: Counter[int] = field(default_factory=Counter)  # packets of each block, sent after `needs` was told
    loss: Loss = UNINFORMED
    reported: bool = False
    overflowed: bool = False  # its own host dropped packets, by its last report
    late: bool = False  # it was away, and may lack much that the others have
