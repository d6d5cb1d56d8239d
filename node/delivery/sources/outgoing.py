"""A source, as the stream of blocks that a flow sends.

With a `latency`, a pipe's block is cut short once what has come has waited that long. Such a block has fewer
packets, and in the stream zeros stand for the rest.
"""

from collections.abc import Sequence

from turncast.node.core import MILLISECOND, ceil_div
from turncast.node.delivery.interfaces import Source
from turncast.node.settings import Geometry
from turncast.node.wire.frames import NO_FINGERPRINT

# How often to look at a pipe: so that nobody notices the delay, and an idle sender costs nothing.
_USUAL_LOOK, _SHORTEST_LOOK, _LONGEST_LOOK = 20 * MILLISECOND, MILLISECOND, 100 * MILLISECOND
_LOOKS = 4  # within the latency, which is so exceeded by a quarter at most


class Outgoing:
    def __init__(self, source: Source, geometry: Geometry, latency: int | None) -> None:
        self.source, self._geometry, self._latency = source, geometry, latency
        self._lengths: dict[int, int] = {}  # of the cut blocks that the pipe still has
        self._forgotten = 0  # the zeros in the others
        self._clear_at = 0  # when it was last seen that nothing waited for a block to fill
        if latency is not None:
            source.align(geometry.block_bytes)

    @property
    def size(self) -> int | None:
        return self.source.size

    @property
    def floor(self) -> int:
        return self.source.floor

    @property
    def resumable(self) -> bool:
        return self.source.fingerprint != NO_FINGERPRINT

    @property
    def index(self) -> Sequence[range]:
        return self.source.index

    def available(self, offset: int) -> int:
        return self.source.available(offset)

    def read(self, offset: int, size: int) -> bytes:
        return self.source.read(offset, size)

    def packets_in(self, block: int) -> int:
        cut = ceil_div(self._lengths.get(block, 0), self._geometry.payload)
        return cut or self._geometry.packets_in(block, self.size)

    @property
    def blocks(self) -> int:
        """How many there are so far."""
        if self.size is None:
            self.available(self.floor)  # which is how a pipe's end comes to be known
        if self.size is None:
            return self.available(self.floor) // self._geometry.block_bytes
        return self._geometry.blocks(self.size)

    def is_gone(self, block: int) -> bool:
        return block * self._geometry.block_bytes < self.floor

    def release(self, block: int) -> None:
        """Nobody can still ask for an earlier one."""
        self.source.release(block * self._geometry.block_bytes)

    def unpadded(self, offset: int) -> int:
        """The stream's bytes up to there, without the zeros of blocks that were cut."""
        size = self._geometry.block_bytes
        zeros = sum(max(0, min(offset - k * size, size) - length) for k, length in self._lengths.items())
        return max(0, offset - zeros - self._forgotten)

    @property
    def interval(self) -> int:
        """How often to `look`, while there is nothing else to do."""
        if self._latency is None:
            return _USUAL_LOOK
        return max(_SHORTEST_LOOK, min(self._latency // _LOOKS, _LONGEST_LOOK))

    def look(self, now: int) -> None:
        """Cut the pipe's last block, if it is time to."""
        source, block_bytes = self.source, self._geometry.block_bytes
        if self._latency is None or source.size is not None:
            return
        if source.available(source.floor) % block_bytes and source.size is None:
            if now < self._clear_at + self._latency:
                return
            block, length = divmod(source.pad(block_bytes), block_bytes)
            if length:
                for k in [k for k in self._lengths if k < source.floor // block_bytes]:
                    self._forgotten += block_bytes - self._lengths.pop(k)
                self._lengths[block] = length
        self._clear_at = now
