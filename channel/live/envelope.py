"""The datagrams between a station and the channel. They take no airtime.

Each opens with a magic number, a version, a kind, and a token that the station drew when it attached.
That much is the same in every version, so that a mismatch can be reported.
"""

import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import TypeAlias

MAGIC = b"TCch"
VERSION = 1
TOKEN_SIZE = 8
# A hello is padded to this, so that the answer to an unproven address is never the larger of the two.
HELLO_SIZE = 160

_HEADER = struct.Struct(f"!4sBB{TOKEN_SIZE}s")
_HELLO = struct.Struct(f"!iI{TOKEN_SIZE}s")
_WELCOME = struct.Struct("!Hdq??I")
_FRAMES = struct.Struct("!QQQQqBH")
_ENTRY = struct.Struct("!qHH")

MAX_DATAGRAM = 65_507
ENTRY_SIZE = _ENTRY.size
FRAMES_OVERHEAD = _HEADER.size + _FRAMES.size
MAX_FRAME = MAX_DATAGRAM - FRAMES_OVERHEAD - ENTRY_SIZE
MAX_BRIEFING = MAX_DATAGRAM - _HEADER.size - _WELCOME.size
_MAX_TIME = 2**61

# Flags of `Frames`.
READY = 1  # from a station: it has prepared, and is listening
STARTED = 2  # from the channel: link time runs, and `clock` is valid
POLL = 4  # answer at once
LAST = 8  # an orderly end

# Link time, a tag, and the frame. From the channel, the tag is the station that sent the frame.
# From a station, it is the sum of these:
ENDS = 1  # the last frame of a transmission
ASIDE = 2  # for the side link
FINAL = 4  # no frame, but the link time at which the run ends
ANSWER = 8  # no frame, but the station's next deadline, for lockstep.py
Entry: TypeAlias = tuple[int, int, bytes]


class _Kind(IntEnum):
    HELLO = 1
    REFUSAL = 2
    CHALLENGE = 3
    WELCOME = 4
    FRAMES = 5
    ALIVE = 6
    UNKNOWN = 7


@dataclass(frozen=True, slots=True)
class Hello:
    station: int | None  # None asks for the lowest free receiver number
    window: int
    cookie: bytes = bytes(TOKEN_SIZE)


@dataclass(frozen=True, slots=True)
class Refusal:
    reason: str
    passing: bool = False  # the number's holder may be dead, so it is worth asking again


@dataclass(frozen=True, slots=True)
class Challenge:
    """A cookie to repeat in the hello, which proves that the station really is at its address."""

    cookie: bytes


@dataclass(frozen=True, slots=True)
class Welcome:
    station: int
    speed: float
    slack: int
    strict: bool
    from_zero: bool  # link time starts when every station is ready
    window: int
    briefing: bytes


@dataclass(slots=True)
class Frames:
    """Frames, or with none a status report. See `Stream` for the numbers."""

    position: int
    number: int
    acknowledged: int
    dropped: int
    clock: int  # wall nanoseconds since link time 0, as the channel's host counts them
    flags: int
    entries: Sequence[Entry]


@dataclass(frozen=True, slots=True)
class Alive:
    """Keeps a station's place while it is too busy to read."""


@dataclass(frozen=True, slots=True)
class Unknown:
    """The channel has no station with this token."""


@dataclass(frozen=True, slots=True)
class OtherVersion:
    version: int
    is_hello: bool


Sendable: TypeAlias = Hello | Refusal | Challenge | Welcome | Frames | Alive | Unknown


def pack(token: bytes, message: Sendable) -> bytes:
    match message:
        case Frames(position, number, acknowledged, dropped, clock, flags, entries):
            parts = [_FRAMES.pack(position, number, acknowledged, dropped, clock, flags, len(entries))]
            if entries:
                times, tags, frames = zip(*entries, strict=True)
                parts += map(_ENTRY.pack, times, tags, map(len, frames))
                parts += frames
            kind = _Kind.FRAMES
        case Hello(station, window, cookie):
            body = _HELLO.pack(-1 if station is None else station, window, cookie)
            kind, parts = _Kind.HELLO, [body.ljust(HELLO_SIZE - _HEADER.size, b"\0")]
        case Refusal(reason, passing):
            kind, parts = _Kind.REFUSAL, [bytes([passing]), reason.encode()]
        case Challenge(cookie):
            kind, parts = _Kind.CHALLENGE, [cookie]
        case Welcome(station, speed, slack, strict, from_zero, window, briefing):
            kind, parts = _Kind.WELCOME, [_WELCOME.pack(station, speed, slack, strict, from_zero, window)]
            parts.append(briefing)
        case Alive():
            kind, parts = _Kind.ALIVE, []
        case Unknown():
            kind, parts = _Kind.UNKNOWN, []
    return b"".join([_HEADER.pack(MAGIC, VERSION, kind, token), *parts])


def parse(datagram: bytes) -> tuple[bytes, Sendable | OtherVersion]:
    """Return a datagram's token and message, or raise ValueError with the reason why it is junk."""
    if len(datagram) < _HEADER.size or not datagram.startswith(MAGIC):
        raise ValueError("not an envelope")
    _, version, kind, token = _HEADER.unpack_from(datagram)
    if version != VERSION:
        return token, OtherVersion(version, kind == _Kind.HELLO)
    if kind == _Kind.FRAMES:
        return token, _parse_frames(datagram)
    body = datagram[_HEADER.size :]
    if kind == _Kind.HELLO and len(datagram) >= HELLO_SIZE:
        station, window, cookie = _HELLO.unpack_from(body)
        return token, Hello(None if station == -1 else station, window, cookie)
    if kind == _Kind.REFUSAL and body:
        reason = body[1:].decode(errors="replace")
        return token, Refusal("".join(c if c.isprintable() else "?" for c in reason), bool(body[0]))
    if kind == _Kind.CHALLENGE and len(body) == TOKEN_SIZE:
        return token, Challenge(body)
    if kind == _Kind.WELCOME and len(body) >= _WELCOME.size:
        station, speed, slack, strict, from_zero, window = _WELCOME.unpack_from(body)
        if 0 < speed < float("inf") and slack >= 0 and window > 0:
            return token, Welcome(station, speed, slack, strict, from_zero, window, body[_WELCOME.size :])
    if kind in (_Kind.ALIVE, _Kind.UNKNOWN) and not body:
        return token, Alive() if kind == _Kind.ALIVE else Unknown()
    raise ValueError(f"a malformed envelope of kind {kind}")


def _parse_frames(datagram: bytes) -> Frames:
    if len(datagram) < FRAMES_OVERHEAD:
        raise ValueError("an envelope that is cut short")
    position, number, acknowledged, dropped, clock, flags, count = _FRAMES.unpack_from(datagram, _HEADER.size)
    offset = FRAMES_OVERHEAD + count * ENTRY_SIZE
    if len(datagram) < offset:
        raise ValueError("an envelope that is cut short")
    entries = []
    for time, tag, size in _ENTRY.iter_unpack(datagram[FRAMES_OVERHEAD:offset]):
        if not -_MAX_TIME < time < _MAX_TIME:
            raise ValueError("a stamp out of range")
        entries.append((time, tag, datagram[offset : offset + size]))
        offset += size
    if offset != len(datagram):
        raise ValueError("an envelope whose length disagrees with its frames")
    return Frames(position, number, acknowledged, dropped, clock, flags, entries)
