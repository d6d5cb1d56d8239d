"""Tells a receiver that cannot ask for repair which blocks of a pipe will never be sent again.

A block that is short may only be waiting for its turn, since the blocks of one burst are interleaved. But a
sender works through a pipe in order. So once a burst is over, nothing more will come of the blocks before
the last one in it. Where other receivers can ask, that holds only for the blocks before the first one in it.
"""

from collections import deque


class Horizon:
    """`grace` is how long packets may still come after their burst, reordered or from neighbours."""

    def __init__(self, *, one_way: bool, grace: int) -> None:
        self._one_way, self._grace = one_way, grace
        self._block: int | None = None  # where the current burst will leave the horizon
        self._moves: deque[tuple[int, int]] = deque()  # when, and to which block

    @property
    def deadline(self) -> int | None:
        return self._moves[0][0] if self._moves else None

    def hear(self, block: int) -> None:
        choose = max if self._one_way else min
        self._block = block if self._block is None else choose(self._block, block)

    def end_burst(self, now: int) -> None:
        if self._block is not None:
            self._moves.append((now + self._grace, self._block))
        self._block = None

    def advance(self, now: int) -> int:
        """The first block of which more may come, or 0 if there is no news."""
        block = 0
        while self._moves and self._moves[0][0] <= now:
            block = max(block, self._moves.popleft()[1])
        return block
