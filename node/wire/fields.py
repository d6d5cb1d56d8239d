"""Numbers that take only the bytes that they need, and fields that a reader may skip."""

import math
from collections.abc import Iterator

from turncast.node.core import MICROSECOND, MILLISECOND, ceil_div
from turncast.node.settings import Stamp
from turncast.node.wire.frames import FrameError

_LONG = 15  # in place of a field's length: a number follows, to be added
_STEPS_PER_DOUBLING = 4
_HOST_SIZE, STAMP_SIZE = 3, 10


def encode_number(number: int) -> bytes:
    """Seven bits a byte, lowest first. The top bit says that more follow."""
    if number <= 0x7F:
        return number.to_bytes()
    encoded = bytearray()
    while number > 0x7F:
        encoded.append(number & 0x7F | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def numbers(*values: int) -> bytes:
    return b"".join(map(encode_number, values))


def parse_number(data: bytes, at: int, longest: int = 10) -> tuple[int, int]:
    """The number at `at`, and where it ends. IndexError if `data` ends first."""
    if data[at] <= 0x7F:
        return data[at], at + 1
    number = 0
    for place in range(longest):
        number |= (data[at + place] & 0x7F) << 7 * place
        if data[at + place] < 0x80:
            return number, at + place + 1
    raise FrameError("The stream holds a number that is too long.")


def microseconds(time: int) -> int:
    return ceil_div(time, MICROSECOND)


def coarse(time: int) -> int:
    """A time in one byte, rounded up by a fifth at most."""
    return min(math.ceil(_STEPS_PER_DOUBLING * math.log2(max(time / MILLISECOND, 1)) - 1e-6), 0xFF)


def encode_stamp(stamp: Stamp | None) -> bytes:
    if stamp is None:
        return b""
    return stamp.host.to_bytes(_HOST_SIZE) + (stamp.time // MICROSECOND).to_bytes(STAMP_SIZE - _HOST_SIZE)


def parse_stamp(data: bytes) -> Stamp | None:
    """From the start of `data`, if that is long enough."""
    if len(data) < STAMP_SIZE:
        return None
    return Stamp(int.from_bytes(data[_HOST_SIZE:STAMP_SIZE]) * MICROSECOND, int.from_bytes(data[:_HOST_SIZE]))


def field(kind: int, body: bytes = b"") -> bytes:
    length = len(body)
    return (
        bytes([kind << 4 | min(length, _LONG)]) + (numbers(length - _LONG) if length >= _LONG else b"") + body
    )


class Reader:
    def __init__(self, data: bytes, at: int = 0) -> None:
        self._data, self._at = data, at

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        self._at += count
        if self._at > len(self._data):
            raise FrameError("wrong length for its kind")
        return self._data[self._at - count : self._at]

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._at)

    def fixed(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def number(self, bits: int = 32) -> int:
        value = 0
        for shift in range(0, bits, 7):
            byte = self.take(1)[0]
            value |= (byte & 0x7F) << shift
            if byte < 0x80 and not value >> bits:
                return value
            if byte < 0x80:
                break
        raise FrameError("holds a number beyond the limits")

    def time(self) -> int:
        return self.number(42) * MICROSECOND

    def coarse(self) -> int:
        return round(MILLISECOND * math.exp2(self.fixed(1) / _STEPS_PER_DOUBLING))

    def fields(self) -> Iterator[tuple[int, "Reader"]]:
        while self:
            kind, length = divmod(self.fixed(1), 16)
            yield kind, Reader(self.take(length + (self.number() if length == _LONG else 0)))
