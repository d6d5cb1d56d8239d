"""How a pipe's bytes lie in the stream: in pieces, each after its length.

A receiver that has missed a block must find the next piece. So in a live stream every block opens with one,
and marks it by writing its length in four bytes, where fewer would do. To any other reader that is a length
like the rest.
"""

from collections.abc import Iterator

from turncast.node.wire.fields import encode_number, parse_number
from turncast.node.wire.manifest import HASH_SIZE, PIPE_END

MARK_SIZE = 4
LONGEST_PIECE = 1 << 20  # whose length leaves the last byte of a mark at zero
_SMALLEST_BLOCK = 64  # bytes, with room for the end and its hash


def _mark(length: int) -> bytes:
    return bytes((length + PIPE_END) >> shift & 0x7F | 0x80 for shift in (0, 7, 14)) + b"\0"


def marked_length(opening: bytes) -> int | None:
    """The length of the piece that a block opens with, or None if these first bytes of it are no mark."""
    if min(opening[:-1]) < 0x80 or opening[-1]:
        return None
    return max(0, parse_number(opening, 0)[0] - PIPE_END)


class PieceWriter:
    """Each method is told how long the stream is, and gives what is to be added to it."""

    def __init__(self, version: int) -> None:
        self._version = version
        self._block_bytes = 0  # of a live stream

    def align(self, block_bytes: int) -> None:
        self._block_bytes = block_bytes if block_bytes >= _SMALLEST_BLOCK else 0

    def pieces(self, at: int, data: bytes) -> Iterator[bytes]:
        while data:
            padding = self._padding(at, 1)
            at += len(padding)
            length = min(len(data), self._room(at))
            opening = self._length(at, length)
            yield from (padding, opening, data[:length])
            at, data = at + len(opening) + length, data[length:]

    def end(self, at: int, sha256: bytes) -> bytes:
        padding = self._padding(at, HASH_SIZE)
        return padding + self._length(at + len(padding), 0) + sha256

    def _room(self, at: int) -> int:
        """For the bytes of a piece that starts here."""
        return self._block_bytes - at % self._block_bytes - MARK_SIZE if self._block_bytes else LONGEST_PIECE

    def _padding(self, at: int, needed: int) -> bytes:
        return b"" if self._room(at) >= needed else bytes(-at % self._block_bytes)

    def _length(self, at: int, length: int) -> bytes:
        if self._version == 1:
            return length.to_bytes(4)
        opens_block = self._block_bytes and at % self._block_bytes == 0
        return _mark(length) if opens_block else encode_number(length + PIPE_END)
