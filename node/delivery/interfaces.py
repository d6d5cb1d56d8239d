"""Where a core gets the stream that it sends, and puts the stream that it receives."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from turncast.node.delivery.arrival import Arrival
from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.omissions import Fault
from turncast.node.events import FileRecord, LeftOut, Status
from turncast.node.flow.wants import Wants
from turncast.node.settings import Stamp
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import Layout


class Refusal(Exception):
    """A receiver cannot or will not store this transfer. The sender is told `status`.

    With `RECEIVING`, what was stored is lost, and the transfer may start over.
    """

    def __init__(self, status: Status, detail: str) -> None:
        super().__init__(detail)
        self.status = status


def unwritable(error: OSError) -> Refusal:
    if isinstance(error, FileNotFoundError):
        return Refusal(Status.RECEIVING, "Its folder was removed during the transfer.")
    return Refusal(Status.UNWRITABLE, f"Cannot write: {error.strerror or error}.")


class Source(Protocol):
    fingerprint: (
        bytes  # sixteen bytes that are the same for the same content, or zeros if it cannot be resumed
    )

    @property
    def size(self) -> int | None:
        """None while a pipe is still open."""

    @property
    def floor(self) -> int:
        """Bytes before this offset are gone."""

    @property
    def files(self) -> Sequence[FileRecord]: ...

    @property
    def left_out(self) -> Sequence[LeftOut]:
        """What was to be sent, and has turned out not to be sendable."""

    @property
    def all_left_out(self) -> bool:
        """Whether it is a single file that is left out, so that the rest of the stream is of no use."""

    @property
    def index(self) -> Sequence[range]:
        """The stretches from which a receiver learns which of the files it holds already."""

    @property
    def head(self) -> int:
        """The length of the manifest, or 0 if it cannot be read again."""

    def for_wire(self, version: int) -> "Source":
        """The same files, in the best stream that this version of the wire format carries."""

    def explain(self, note: bytes) -> str:
        """What a receiver left out, from the note in its report."""

    def available(self, offset: int) -> int:
        """How far the stream can be read from `offset` on without a long stall."""

    def read(self, offset: int, size: int) -> bytes: ...

    def align(self, block_bytes: int) -> None:
        """Lay a live stream out so that a receiver can take it up at any block."""

    def pad(self, multiple: int) -> int:
        """Fill an open pipe's stream with zeros up to a multiple of this. Returns where they begin."""

    def release(self, offset: int) -> None:
        """No receiver still needs what lies before `offset`."""


class Sink(Protocol):
    """Takes a stream apart in passes, each in rising order. `ready` and `write` may raise `Refusal`."""

    @property
    def wants(self) -> Wants: ...

    @property
    def offset(self) -> int:
        """The next byte that it wants."""

    @property
    def padding(self) -> int:
        """How many of the bytes before that only filled up a live stream's blocks."""

    @property
    def layout(self) -> Layout | None:
        """None until the manifest has come."""

    @property
    def size(self) -> int | None:
        """The length of the stream, once that is known."""

    @property
    def files(self) -> Sequence[FileRecord]: ...

    @property
    def faults(self) -> Mapping[int, Fault]:
        """The entries that are left out, by their place in the manifest."""

    @property
    def busy(self) -> bool:
        """Whether it has work in hand, so that `ready` should be called again soon."""

    @property
    def finished(self) -> bool:
        """Whether every entry is on the disk or left out."""

    def ready(self) -> bool:
        """Do a step of the work in hand, and say whether it takes more."""

    def write(self, data: bytes | memoryview, at: int | None = None) -> None:
        """Bytes from `at`, or `offset`, on. Those of no use are ignored, and a gap costs the files in it."""

    def skip(self, to: int) -> None:
        """A live stream's bytes up to this block's start are lost. Go on from there."""

    def recall(self, start: int, stop: int) -> bytes:
        """Bytes of `wants.known`."""

    def cache(self, shape: str) -> DiskCache:
        """Room for blocks that cannot be written yet, with what an earlier attempt of this shape left."""

    def drain(self) -> None:
        """Wait until it is not busy."""

    def close(self) -> None: ...


class Store(Protocol):
    ordered: bool  # it cannot put blocks aside, nor take a file twice

    def holds_files(self) -> bool:
        """Whether it may hold files that a new transfer need not bring."""

    def begun(self, fingerprint: bytes) -> bool:
        """Whether an earlier attempt at this transfer left anything."""

    def held(self, fingerprint: bytes) -> int:
        """Where a sink that takes this stream in order would go on. Changes nothing."""

    def unproven_cache(self, fingerprint: bytes, shape: str) -> DiskCache | None:
        """Room that outlasts a restart, for the packets of a transfer that may not open a sink yet."""

    def has_room(self, size: int) -> bool:
        """Whether a stream of this size fits, even if no unfinished transfer gives way."""

    def date(self, arrival: Arrival) -> Arrival:
        """The same, with the time at which the transfer was first heard. It is for `open`."""

    def open(self, fingerprint: bytes, any_order: bool = False, arrival: Arrival | None = None) -> Sink:
        """With `any_order` the sink may ask for any part of the stream, and for some twice."""

    def readmit(self, fingerprint: bytes) -> bool:
        """Whether a transfer that was seen before is unfinished. If so, its finished files are left alone."""

    def seen(self, transfer: int, stamp: Stamp | None = None, fingerprint: bytes = NO_FINGERPRINT) -> bool:
        """Whether `remember` was ever called for this transfer."""

    def remember(
        self, transfer: int, stamp: Stamp | None = None, fingerprint: bytes = NO_FINGERPRINT
    ) -> None: ...
