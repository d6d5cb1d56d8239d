"""Frames as the cores see them, whatever their encoding. Times are nanoseconds."""

import hashlib
import struct
from collections.abc import Callable, Iterable
from itertools import groupby
from typing import NamedTuple

from turncast.node.core import MICROSECOND
from turncast.node.events import Status
from turncast.node.settings import Geometry, Stamp

MAX_COPIES = 8
MAX_OPEN_SLOTS = 0xFFFF
NO_FINGERPRINT = bytes(16)
# In a version 1 offer that only asks whether anyone takes no later version. Receivers that do ignore it.
PROBE_FINGERPRINT = b"only version 1 ?"
FAR_OFF = 0xFFFF_FFFF * MICROSECOND  # a `remaining` that stands for 71 minutes or more
ROUNDS = 1 << 32
SEQUENCES = 1 << 16
HEARD_WRAP = 1 << 28
ENCRYPTED = 1 << 32  # in the number of an encrypted transfer, and in no other's


class FrameError(ValueError):
    """The peer's fault, or the link's: these bytes are no frame for us."""


class BlockData(NamedTuple):
    """A packet of the block protocol. The body is coefficients and a coded row, or an index and a row."""

    transfer: int
    block: int
    round: int
    remaining: int  # frames of this burst still to come
    coded: bool
    body: bytes


class BlockAck(NamedTuple):
    transfer: int
    block: int
    round: int
    receiver: int
    need: int
    heard: int  # frames of this burst
    status: Status
    lacking: bytes = b""  # selective repeat: a bit for each packet


class Data(NamedTuple):
    """A packet of the file protocol: a source packet below the block's count, else a repair packet.

    Version 1 places it in its burst by `round` and `remaining`, and version 2 by `sequence`.
    """

    transfer: int
    round: int
    remaining: int  # from the end of this frame to the end of the burst
    block: int
    packet: int
    row: bytes
    sequence: int = 0  # data frames before this one, modulo `wrap`
    wrap: int = 0  # 0 in version 1
    sources: int = 0  # the block's count of source packets, where the stream's size does not tell


class DataRun(NamedTuple):
    """Data frames of one block that came together."""

    last: Data
    packets: list[int]
    rows: bytes  # side by side
    steps: list[int]  # in version 2, how far each frame's sequence is ahead of the one before it

    @classmethod
    def of(cls, frame: Data) -> "DataRun":
        return cls(frame, [frame.packet], frame.row, [])


class Parameters(NamedTuple):
    """What a transfer is. Only a pipe's `size` ever changes, when it ends."""

    fingerprint: bytes
    size: int | None
    geometry: Geometry
    window: int | None = None  # version 1: the blocks that a receiver must hold, from its base on
    one_way: bool = False  # nobody is ever asked to report
    repeats: bool = False  # the stream goes round until the sender is stopped
    stamp: Stamp | None = None


class Timetable(NamedTuple):
    """The data that is still to come in a burst, by which frames that carry only a sequence are timed."""

    sequence: int  # of the next frame, modulo SEQUENCES
    frames: int
    spacing: int
    tail: int  # from the end of the data to the end of the burst


class Slot(NamedTuple):
    """When so many `receivers`, numbered from `receiver` up, answer: one every `step`."""

    receiver: int
    wait: int | None  # from the end of the burst; None releases them
    nonce: int = 0  # with a key: the receiver's own, echoed to prove that the sender is live
    receivers: int = 1
    step: int = 0

    def singly(self) -> list["Slot"]:
        return [
            Slot(self.receiver + k, None if self.wait is None else self.wait + k * self.step, self.nonce)
            for k in range(self.receivers)
        ]


class OpenSlots(NamedTuple):
    """For receivers that the sender has never called. Each picks one at random."""

    start: int
    length: int
    number: int


class Answer(NamedTuple):
    """How to report."""

    room: int  # the most bytes
    copies: int


class Patience(NamedTuple):
    timeout: int  # how long the sender bears silence
    linger: int  # a receiver that has finished may leave after this much silence


class Offer(NamedTuple):
    """Describes a transfer and its burst, and calls receivers to answer. A frame may hold only some parts."""

    transfer: int
    round: int
    remaining: int
    parameters: Parameters | None = None
    patience: Patience | None = None
    answer: Answer | None = None  # there whenever someone is called
    slots: tuple[Slot, ...] = ()
    open: OpenSlots | None = None
    timetable: Timetable | None = None
    closing: bool = False  # no data follows in this burst; version 1 does not say
    version: int = 2


class Report(NamedTuple):
    """The ACK of the file protocol."""

    transfer: int
    round: int
    receiver: int
    status: Status
    copy: int = 0
    held: int = 0  # from the end of the burst to the start of the first copy
    unheard: int = 0  # `remaining` of the latest frame heard; version 2 tells only 0 from FAR_OFF
    heard: int | None = None  # data frames in the whole transfer, modulo HEARD_WRAP
    drift: int = 0  # by which the latest burst of data outlasted its announced length
    overflowed: bool = False
    base: int = 0  # no earlier block is wanted
    nonce: int = 0
    needs: tuple[tuple[int, int], ...] = ()  # from `base` on: a need, and how many blocks in a row have it
    wants_rest: bool = True  # all of every later block; or else none of them, for now
    gaps: int | None = None  # how often it has missed one data frame or more, modulo HEARD_WRAP
    proven: bool = False  # it has seen its nonce echoed
    note: bytes = b""  # what its store has to tell the sender's source
    cramped: bool = False  # it would have said more, given the room
    version: int = 2
    helped: int = 0  # packets that neighbours have given it, beside those `heard`, modulo HEARD_WRAP

    @property
    def final(self) -> bool:
        return self.status is not Status.RECEIVING


class Close(NamedTuple):
    transfer: int


class Side(NamedTuple):
    """From one receiver to its neighbours."""

    transfer: int
    body: bytes


Frame = BlockData | BlockAck | Data | Offer | Report | Close | Side
Page = Callable[[int], bytes]  # one frame of an offer, given its `remaining`


def need_runs(needs: Iterable[int]) -> tuple[tuple[int, int], ...]:
    return tuple((need, sum(1 for _ in alike)) for need, alike in groupby(needs))


def follows(a: int, b: int, bits: int = 32) -> bool:
    """Whether counter `a` is later than `b`, across a wrap."""
    return 0 < (a - b) % (1 << bits) < 1 << (bits - 1)


def transfer_number(seed: bytes) -> int:
    return int.from_bytes(hashlib.sha256(b"transfer" + seed).digest()[:4])


def probe_number(transfer: int) -> int:
    return transfer ^ 1


def repair_seed(transfer: int, block: int, packet: int) -> bytes:
    return struct.pack(">IIH", transfer & ~ENCRYPTED, block, packet)
