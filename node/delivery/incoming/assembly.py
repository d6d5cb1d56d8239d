"""The delivery of one transfer at a receiver: what the flow has put together goes to a sink.

The sink takes the stream in rising order, and says which parts it wants. So the work is one loop: tell the
`Inflow` where the sink is, read what it has there, and write that to the sink. A sink that is busy is tried
again at `deadline`.

The sink is opened once the transfer is proven to be no recording, and the receiver lets it. A sink that takes
blocks in order opens with its first whole block. One that takes any opens with the first packet, because its
cache is the room for the others.

This is also the front through which a reception reaches the flow. `checkpoints` keeps packets for a later
attempt, `gaps` does without blocks that will never come, and `meter` tells the progress.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Protocol

from turncast.node.core import MILLISECOND
from turncast.node.delivery.incoming.checkpoints import DOUBLED_BLOCKS, Checkpoints
from turncast.node.delivery.incoming.gaps import Gaps
from turncast.node.delivery.incoming.meter import Meter
from turncast.node.delivery.incoming.replays import ReplayGuard
from turncast.node.delivery.interfaces import Refusal, Sink, Store, unwritable
from turncast.node.delivery.omissions import Fault, describe, encode_note
from turncast.node.events import Event, FileRecord, LeftOut, Status
from turncast.node.flow.inflow import Inflow, Piece, ReadMode
from turncast.node.flow.wants import Wants
from turncast.node.hearing import Hearing
from turncast.node.settings import MAX_BLOCKS, Geometry
from turncast.node.wire.frames import NO_FINGERPRINT

_SINK_RETRY = 5 * MILLISECOND  # a sink's thread cannot wake us, and this is short beside a flush
# A window can hold a million files or gigabytes, and the sender must be answered while they are written.
_FILES_AT_ONCE, _BYTES_AT_ONCE = 1_000, 64 << 20
_TOO_SHORT = "The stream is shorter than its manifest says."


class Owner(Protocol):
    """The reception that an assembly works for. Its `end` is told the outcome, and calls `close`."""

    transfer: int
    fingerprint: bytes
    guard: ReplayGuard
    hearing: Hearing
    status: Status
    begun: bool

    def claim(self, now: int) -> bool: ...

    def end(self, now: int, status: Status, detail: str = "") -> None: ...


class Assembly:
    """With a `window` it takes only that many blocks from `base` on. Without, any, if its store can."""

    def __init__(
        self, owner: Owner, store: Store, events: list[Event], geometry: Geometry, window: int | None = None
    ) -> None:
        self._owner, self._store, self._geometry = owner, store, geometry
        self._any_order = window is None and not store.ordered
        resuming = self._any_order and store.begun(owner.fingerprint)
        reading = ReadMode(
            window or geometry.widest_window,
            self._any_order,
            selective=resuming or (self._any_order and store.holds_files()),
            start=0 if window is None else store.held(owner.fingerprint) // geometry.block_bytes,
            # Without a fingerprint, a sender of version 1 believes nobody who is ahead of it.
            trails=owner.fingerprint == NO_FINGERPRINT,
        )
        self._inflow = Inflow(owner.transfer, geometry, reading, owner.hearing, self._recall)
        self._checkpoints = Checkpoints(self._inflow)
        self._gaps = Gaps(self._inflow, geometry.block_bytes, events)
        self._meter = Meter(self._inflow, geometry, events)
        self._opens_early = resuming  # the sink is to open before its first block is whole
        self.blocks = MAX_BLOCKS  # how many the stream has, once the owner has set `size`
        self.deadline: int | None = 0 if resuming else None  # when `advance` is due
        self.sink: Sink | None = None
        self.skips_gaps = False  # of a live stream

    @property
    def size(self) -> int | None:
        return self._inflow.size

    @size.setter
    def size(self, size: int) -> None:
        self._inflow.size = size
        self.blocks = self._inflow.blocks
        if self._any_order and self._checkpoints.cache is None and not self._owner.guard.proven:
            self._resume_unproven()

    # What a report says. `Inflow` explains those that are its own.

    @property
    def base(self) -> int:
        return self._inflow.base

    @property
    def reach(self) -> int:
        return self._inflow.reach

    @property
    def limit(self) -> int:
        return self._inflow.limit

    @property
    def swamped(self) -> bool:
        return self._inflow.swamped

    @property
    def weight(self) -> int:
        return self._inflow.weight

    def need(self, block: int, count: int) -> int:
        return self._inflow.need(block, count)

    @property
    def pending(self) -> bool:
        """Whether needs of 0 may yet rise, or the outcome come, with no more packets. So poll again."""
        inflow = self._inflow
        return not inflow.closed and (
            inflow.undecided or (self.sink is not None and inflow.cursor >= self.blocks)
        )

    @property
    def spoiled(self) -> bool:
        """Whether files are being taken a second time, since they did not match their hashes."""
        return self._inflow.wants.afresh

    @property
    def left_out(self) -> list[int]:
        """The entries that will not be stored, by their place in the manifest."""
        return sorted(self._faults)

    @property
    def omissions(self) -> tuple[LeftOut, ...]:
        entries = self.sink.layout.entries if self.sink and self.sink.layout else ()
        return tuple(
            LeftOut(entries[index].name, fault.reason) for index, fault in sorted(self._faults.items())
        )

    @property
    def detail(self) -> str:
        layout, faults = self.sink and self.sink.layout, self._faults
        return describe(layout.entries, faults, len(faults)) if layout else ""

    def note(self, most_bytes: int) -> bytes:
        """What was left out, for `Source.explain`. Empty until the outcome is settled."""
        return encode_note(self._faults, most_bytes) if self._inflow.closed else b""

    @property
    def _faults(self) -> Mapping[int, Fault]:
        return dict(self.sink.faults) if self.sink else {}  # a copy, since the sink's thread adds to them

    # What comes in

    def add(self, block: int, count: int, packets: list[int], rows: bytes, now: int) -> None:
        """Take packets whose rows lie side by side. Numbers from `count` on are repair packets."""
        self._take(lambda: self._inflow.add(block, count, packets, rows), now)

    def add_coded(self, block: int, count: int, coefficients: bytes, row: bytes, now: int) -> None:
        self._take(lambda: self._inflow.add_coded(block, count, coefficients, row), now)

    def add_block(self, block: int, data: bytearray, now: int) -> None:
        """Take a block that was decoded elsewhere."""
        if self._inflow.add_block(block, data):
            self.advance(now)

    def _take(self, add: Callable[[], bool], now: int) -> None:
        if self.sink is None and self._any_order and self.deadline is None:
            self._open_early(now)
        try:
            readable = add()
            self._checkpoints.save_if_due(now)
        except OSError as error:
            return self._refuse(unwritable(error), now)
        if readable:
            self.advance(now)

    def give_up_before(self, block: int, now: int) -> None:
        """No more packets of earlier blocks will come, so the sink must do without what they lack."""
        if block > max(self._gaps.lost_before, self._inflow.cursor):
            self._gaps.lost_before = block
            self._inflow.missed(block)
            self._open_early(now)

    def count_progress(self, now: int) -> None:
        if not self._inflow.closed:
            self._meter.count(self.sink, now)

    # The sink

    def advance(self, now: int) -> None:
        """Pass blocks to the sink, as far as it takes them."""
        self.deadline = None
        if self._inflow.closed or not self._owner.guard.proven:
            return
        try:
            if sink := self.sink or self._open(now):
                self._feed(sink, now)
        except OSError as error:
            self._refuse(unwritable(error), now)
        except Refusal as refusal:
            self._refuse(refusal, now)

    def _open_early(self, now: int) -> None:
        self._opens_early = True
        self.advance(now)

    def _open(self, now: int) -> Sink | None:
        if not self._opens_early and not self._inflow.is_whole(self._inflow.cursor):
            return None
        if not self._owner.claim(now):
            self.deadline = now + _SINK_RETRY
            return None
        self.sink = self._store.open(self._owner.fingerprint, self._any_order, self._owner.guard.arrival)
        if self._any_order:
            self._checkpoints.use(self.sink.cache(self._shape))
        return self.sink

    @property
    def _shape(self) -> str:
        """Cached packets are of use only to an attempt that cuts the stream in the same way."""
        geometry = self._geometry
        shape = geometry.block_packets, geometry.payload, geometry.field_bits, self.size or self.blocks
        return "-".join(map(str, shape))

    def _resume_unproven(self) -> None:
        fingerprint = self._owner.fingerprint
        if fingerprint != NO_FINGERPRINT and (cache := self._store.unproven_cache(fingerprint, self._shape)):
            self._checkpoints.use_unproven(cache)
            self._opens_early |= bool(self._inflow.held)

    def _recall(self, start: int, stop: int) -> bytes:
        assert self.sink is not None  # only a sink says that it knows any bytes
        return self.sink.recall(start, stop)

    def _feed(self, sink: Sink, now: int) -> None:
        inflow, most_files, written, told = self._inflow, len(sink.files) + _FILES_AT_ONCE, 0, 0
        while True:
            ready = sink.ready()
            self._follow(sink)
            if written > told and not (self._any_order and inflow.wants.provisional):
                self._meter.tell(sink, sink.offset, now)
                told = written
            if sink.finished:
                return self._conclude(now)
            if not ready:
                break
            if (piece := self._next_piece(sink)) is None:
                if sink.busy:
                    break
                if inflow.cursor >= self._gaps.lost_before:
                    return None  # until more packets come
                self._pass_gap(sink, now)
            elif len(sink.files) >= most_files or written >= _BYTES_AT_ONCE:
                break
            else:
                sink.write(*piece)
                written += len(piece.data)
                inflow.make_room()
                self._checkpoints.save_if_due(now)
        self.deadline = now + _SINK_RETRY

    def _follow(self, sink: Sink) -> None:
        wants, layout = sink.wants, sink.layout
        if wants is not self._inflow.wants and self._checkpoints.lasting:
            self._checkpoints.has_room = self._store.has_room(self._room_for(wants))
        # A later attempt will need the manifest, and may have no way to ask for it.
        keep = layout.head if layout and self._checkpoints.saving and not wants.afresh else 0
        self._inflow.follow(wants, sink.offset, sink.size, keep)
        # Already with the first file, or replaying a transfer that was cut short could bring it back.
        if sink.files:
            self._owner.guard.remember()

    def _room_for(self, wants: Wants) -> int:
        """The most of the disk that this pass takes, with checkpoints."""
        size = self.size or 0
        spans = [(0, size)] if wants.provisional else wants.wanted.within(0, size)
        return sum(stop - start for start, stop in spans) + DOUBLED_BLOCKS * min(
            size, self._geometry.block_bytes
        )

    def _next_piece(self, sink: Sink) -> Piece | None:
        if sink.offset >= self._inflow.end and not sink.busy:
            raise Refusal(Status.UNACCEPTABLE, _TOO_SHORT)
        piece = self._inflow.read(offset := sink.offset)
        if piece is not None and piece.start + len(piece.data) <= offset:
            raise Refusal(Status.UNACCEPTABLE, _TOO_SHORT)
        return piece

    def _pass_gap(self, sink: Sink, now: int) -> None:
        if self.skips_gaps:
            self._gaps.skip(sink, now)
        else:
            self._gaps.bridge(sink)

    # The end

    def _conclude(self, now: int) -> None:
        # What can be mended here comes before what the sender left out.
        worst = min(self._faults.values(), key=lambda fault: fault.cause, default=None)
        if worst is None or worst.status is not Status.BEHIND:  # what fell short is for the owner to judge
            self._owner.guard.remember()
        self._owner.begun = True  # even if it needed no packet
        self._owner.end(now, Status.COMPLETE if worst is None else worst.status, self.detail)

    def _refuse(self, refusal: Refusal, now: int) -> None:
        self._owner.end(now, refusal.status, str(refusal))

    def forget_unproven(self) -> None:
        """Its sender has fallen silent, as a recording would."""
        if self.sink is None:
            self._checkpoints.close_unproven(keep=False)

    def prepare_salvage(self, now: int) -> None:
        """The sender has gone. Even if no block is whole, files may lie in the packets that came."""
        if self.sink is None and not self._store.ordered and self._inflow.held:
            self._open_early(now)

    def close(self, status: Status | None = None) -> Sequence[FileRecord]:
        """Keep what a later attempt can use. Returns the files that were put under their names."""
        status = status or self._owner.status
        self._inflow.close()
        self.deadline = None
        if self.sink is None:
            self._checkpoints.close_unproven(keep=status is Status.SILENT)
        else:
            self._close_sink(self.sink, status)
        self._inflow.forget()
        return self.sink.files if self.sink is not None else ()

    def _close_sink(self, sink: Sink, status: Status) -> None:
        if not sink.finished:
            with suppress(OSError, Refusal):
                self._checkpoints.keep_for_later(status)
        if status in (Status.SILENT, Status.BEHIND) and not self._store.ordered:
            with suppress(OSError, Refusal):
                self._gaps.salvage(sink)
        sink.close()
        if sink.files:
            with suppress(Refusal):
                self._owner.guard.remember()
