"""What ends every frame: a CRC-32, or a keyed hash when the stations share a key."""

import hashlib
import hmac
import struct
import zlib
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from turncast.coding.kernels import checksums
from turncast.node.wire.batch import Batch
from turncast.node.wire.frames import FrameError

KEYED = 0x08  # in a frame's first byte


class Check:
    """A CRC can be `masked` with a number, which then travels at no cost. A keyed hash takes no mask."""

    def __init__(self, key: bytes | None) -> None:
        self.keyed = key is not None
        self.size = 16 if self.keyed else 4
        if key is not None:
            if len(key) < 16:
                raise ValueError(f"A key needs at least 16 bytes, and this one has {len(key)}.")
            self._hash = hashlib.blake2b(key=hashlib.sha256(key).digest(), digest_size=16)

    def _tag(self, body: bytes) -> bytes:
        state = self._hash.copy()
        state.update(body)
        return state.digest()

    def seal(self, bodies: Iterable[bytes], mask: int = 0) -> list[bytes]:
        if self.keyed:
            return [body + self._tag(body) for body in bodies]
        crc = zlib.crc32
        return [body + (crc(body) ^ mask).to_bytes(4, "little") for body in bodies]

    def seal_table(self, table: NDArray[np.uint8], mask: int = 0) -> Sequence[bytes]:
        """`seal` for bodies that are the rows of a table, whose last columns are left for the check."""
        count, size = table.shape
        cut = _cutter(size - self.size, self.size, count).unpack
        if self.keyed:
            return self.seal(cut(table.data))
        if (sums := checksums(table.data, size, size - 4)) is None:
            sums = np.fromiter(map(zlib.crc32, cut(table.data)), np.uint32, count)
        table[:, -4:].view("<u4")[:, 0] = sums ^ mask
        return Batch(table.tobytes(), size)

    def open(self, frame: bytes, *, masked: bool = False) -> tuple[bytes, int]:
        """The frame without its check, and the mask, for the caller to judge."""
        body, check = frame[: -self.size], frame[-self.size :]
        if self.keyed:
            if not hmac.compare_digest(self._tag(body), check):
                raise FrameError("not authentic: damaged, or made with another key")
            return body, 0
        mask = zlib.crc32(body) ^ int.from_bytes(check, "little")
        if mask and not masked:
            raise FrameError("bad checksum")
        return body, mask

    def all_intact(self, frames: Sequence[bytes], joined: bytes, mask: int) -> bool:
        """For frames of one size."""
        if self.keyed:
            return all(hmac.compare_digest(self._tag(frame[:-16]), frame[-16:]) for frame in frames)
        size, count = len(joined) // len(frames), len(frames)
        if (sums := checksums(joined, size, size)) is None:
            return zlib.crc32(joined) == _residue(size, count, mask)
        return sums.tobytes() == np.uint32(_residue(size, 1, mask)).tobytes() * count

    def mismatch(self, first: int) -> FrameError:
        """Why a frame of the right version, with this first byte, is not ours."""
        if bool(first & KEYED) == self.keyed:
            return FrameError("unknown kind of frame")
        return FrameError(
            "made without a key" if self.keyed else "made with a key, and this station has none"
        )


@lru_cache(maxsize=256)
def _cutter(body: int, check: int, count: int) -> struct.Struct:
    return struct.Struct(f"{body}s{check}x" * count)


@lru_cache(maxsize=1_024)
def _residue(size: int, count: int, mask: int) -> int:
    """The CRC-32 of `count` intact frames in a row. As with one, it does not depend on what they say."""
    return zlib.crc32(Check(None).seal([bytes(size - 4)], mask)[0] * count)
