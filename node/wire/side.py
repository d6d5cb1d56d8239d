"""What neighbours say to each other: the bodies of side frames. docs/neighbours.md is their specification."""

import struct
from typing import NamedTuple

from turncast.node.wire.fields import numbers, parse_number
from turncast.node.wire.frames import FrameError

BATCH = 64  # pieces that are combined with each other, so that a set of them is one 64-bit mask
MAX_PIECE = 1_408  # with the longest header and seal, a combination then fits a 1,500-byte MTU
MAX_ENCRYPTED_PIECE = 1_384  # and with the longer seal of an encrypted transfer
MAX_ENTRIES = 48  # as many keep a `Holdings` shorter than that

_HOLDINGS, _GIVEN, _COMBINATION, _ECHO = range(4)
_STEP = struct.Struct(">BIH")
_TURN = struct.Struct(">BQq")
_LONGEST_NUMBER = 7  # bytes
_MASKS = struct.Struct(">QQ?")
_MIX = struct.Struct(">Q2s")

Name = tuple[int, int]  # of a batch: its group, and its place in the group


class Group(NamedTuple):
    """In the file protocol, a group tells neighbours all that a data frame's header would."""

    version: int  # since each lays the stream out in its own way
    block: int
    sources: int

    @property
    def number(self) -> int:
        return (self.sources << 32 | self.block) << 1 | self.version & 1

    @classmethod
    def numbered(cls, number: int) -> "Group":
        sources, block = divmod(number >> 1, 1 << 32)
        return cls(2 - number % 2, block, sources)


class BatchEntry(NamedTuple):
    batch: Name
    held: int
    wanted: int
    unsettled: bool  # asks the others for their own entry


class Holdings(NamedTuple):
    member: int
    step: int
    taking: bool  # whether it wants anything at all
    turn: int  # the sender's latest burst that it knows of, or 0
    end: int  # when that one ends, on the member's own clock
    entries: tuple[BatchEntry, ...]


class Given(NamedTuple):
    """The member has sent all its combinations of this step."""

    member: int
    step: int


class Combination(NamedTuple):
    batch: Name
    mask: int
    seed: bytes
    data: bytes


class Echo(NamedTuple):
    """One of the sender's own frames, passed on as it came."""

    frame: bytes


Message = Holdings | Given | Combination | Echo


def pack_message(message: Message) -> bytes:
    match message:
        case Holdings(member, step, taking, turn, end, entries):
            listed = [numbers(*batch) + _MASKS.pack(*rest) for batch, *rest in entries]
            return b"".join([_STEP.pack(_HOLDINGS, member, step), _TURN.pack(taking, turn, end), *listed])
        case Given(member, step):
            return _STEP.pack(_GIVEN, member, step)
        case Combination(batch, mask, seed, data):
            return bytes([_COMBINATION]) + numbers(*batch) + _MIX.pack(mask, seed) + data
        case Echo(frame):
            return bytes([_ECHO]) + frame


def parse_message(body: bytes) -> Message:
    try:
        if body[0] == _COMBINATION:
            batch, at = _parse_name(body, 1)
            mask, seed = _MIX.unpack_from(body, at)
            return Combination(batch, mask, seed, body[at + _MIX.size :])
        if body[0] == _GIVEN:
            return Given(*_STEP.unpack(body)[1:])
        if body[0] == _HOLDINGS:
            return _parse_holdings(body)
    except (IndexError, struct.error):
        raise FrameError("wrong length for its kind") from None
    if body[0] != _ECHO:
        raise FrameError("unknown kind of side frame")
    return Echo(body[1:])


def _parse_holdings(body: bytes) -> Holdings:
    _, member, step = _STEP.unpack_from(body)
    flags, turn, end = _TURN.unpack_from(body, _STEP.size)
    entries: list[BatchEntry] = []
    at = _STEP.size + _TURN.size
    while at < len(body):
        if len(entries) == MAX_ENTRIES:
            raise FrameError("lists too many batches")
        batch, at = _parse_name(body, at)
        entries.append(BatchEntry(batch, *_MASKS.unpack_from(body, at)))
        at += _MASKS.size
    return Holdings(member, step, bool(flags & 1), turn, end, tuple(entries))


def _parse_name(body: bytes, at: int) -> tuple[Name, int]:
    try:
        group, at = parse_number(body, at, _LONGEST_NUMBER)
        place, at = parse_number(body, at, _LONGEST_NUMBER)
    except FrameError:
        raise FrameError("names a batch out of range") from None
    return (group, place), at
