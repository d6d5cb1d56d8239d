"""Ends a pipe's block early, once what has come has waited for the latency."""

from turncast.node.core import MILLISECOND, ceil_div
from turncast.node.settings import Geometry
from turncast.node.storage.interfaces import Source

_USUAL_LOOK, _SHORTEST_LOOK = 20 * MILLISECOND, MILLISECOND
_LOOKS = 4  # at the pipe, within the latency


class LiveCuts:
    """A block that was cut has fewer packets. In the stream, zeros stand for the rest."""

    def __init__(self, source: Source, geometry: Geometry, latency: int | None) -> None:
        self._source, self._geometry, self._latency = source, geometry, latency
        self._lengths: dict[int, int] = {}  # of the cut blocks that the pipe still has
        self._forgotten = 0  # the zeros in the others
        self._clear_at = 0  # when it was last seen that nothing waited for a block to fill
        if latency is not None:
            source.align(geometry.block_bytes)

    @property
    def interval(self) -> int:
        """How often to look, while there is nothing else to do."""
        if self._latency is None:
            return _USUAL_LOOK
        return max(_SHORTEST_LOOK, min(self._latency // _LOOKS, 5 * _USUAL_LOOK))

    def packets_in(self, block: int) -> int:
        cut = ceil_div(self._lengths.get(block, 0), self._geometry.payload)
        return cut or self._geometry.packets_in(block, self._source.size)

    def unpadded(self, offset: int) -> int:
        """The stream's bytes up to there, without those zeros."""
        size = self._geometry.block_bytes
        zeros = sum(max(0, min(offset - k * size, size) - length) for k, length in self._lengths.items())
        return max(0, offset - zeros - self._forgotten)

    def look(self, now: int) -> None:
        source, block_bytes = self._source, self._geometry.block_bytes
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
