"""The storing side of one transfer: packets become blocks, and blocks go to a sink.

The sink takes the stream in rising order, and says which parts it wants. Blocks that come before their turn
wait in the stock. Source packets that the sink can recall from files that it has are counted as held, so
needs fall and repair packets bring exactly the rest. Needs may therefore also rise again.
"""

import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Protocol

from turncast.node.core import MILLISECOND, SECOND, ceil_div
from turncast.node.events import Event, FileRecord, Gap, LeftOut, Progress, Status
from turncast.node.hearing import Hearing
from turncast.node.receiving import assembly_stock
from turncast.node.receiving.assembly_stock import Pile, Stock
from turncast.node.receiving.replays import ReplayGuard
from turncast.node.settings import MAX_BLOCKS, Geometry
from turncast.node.storage.interfaces import Refusal, Sink, Store, unwritable
from turncast.node.storage.omissions import Fault, describe, encode_note
from turncast.node.storage.shelf import Form, Parcel
from turncast.node.storage.wants import ENDLESS, Spans, Wants
from turncast.node.wire.frames import NO_FINGERPRINT, repair_seed

_SINK_RETRY = 5 * MILLISECOND
_FILES_AT_ONCE = 1_000  # a window can hold a million, and the sender must be answered meanwhile
_BYTES_AT_ONCE = 64 << 20
_SAVE_INTERVAL = SECOND  # a kill costs the packets of this long at most, or on a fast link of twice that
_SAVED_AT_ONCE = 4 << 20
_PROGRESS_INTERVAL, _COUNTING = 250 * MILLISECOND, MILLISECOND // 10  # and more for each block in hand
_MOST_PILES, _MOST_PACKETS = 1 << 17, 1 << 23  # counted at once, which keeps the counting within 64 MB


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
        self.blocks = MAX_BLOCKS  # how many the stream has, once the owner has set `size`
        self.deadline: int | None = None  # when `advance` is due
        self.sink: Sink | None = None
        self.skips_gaps = False  # of a live stream
        self._owner, self._store, self._events, self._geometry = owner, store, events, geometry
        self._any_order = window is None and not store.ordered
        self._window = window or geometry.widest_window
        self._most_piles = min(_MOST_PILES, _MOST_PACKETS // geometry.block_packets)
        self._stock = Stock(geometry)
        self._wants = Wants(Spans([(0, 1)]), provisional=True)
        self._size: int | None = None
        self._end = ENDLESS  # of the stream's last packet, once the sink has had it
        self._heard = 0  # no packet of this block or a later one has come
        self._mask: tuple[object, int] = None, 0  # the latest that `_known` worked out, and for what
        self._lost_before = 0  # no more packets of an earlier block will come
        self._skipped_to: int | None = None
        self._saved_at: int | None = 0  # None if the interval is to start with the first packet
        self._next_count = self._held = 0
        self._closed = False
        # The block that the sink wants next.
        self._cursor = 0 if window is None else store.held(owner.fingerprint) // geometry.block_bytes
        resuming = self._any_order and store.begun(owner.fingerprint)
        self._stocked = resuming or (self._any_order and store.stocked())
        self._eager = resuming  # the sink is to open before its first block is in
        if resuming:
            self.deadline = 0

    @property
    def size(self) -> int | None:
        return self._size

    @size.setter
    def size(self, size: int) -> None:
        self._size, self.blocks = size, self._geometry.blocks(size)
        if self._any_order and self._stock.shelf is None and not self._owner.guard.proven:
            self._shelve_unproven()

    @property
    def _wary(self) -> bool:
        """Whether we may not need all of the stream. Of a pipe that is still open, we do."""
        return self._stocked and self._size is not None

    @property
    def base(self) -> int:
        """No earlier block is wanted."""
        if self._any_order:
            return 0 if self._wants.provisional else self._cursor
        # Without a fingerprint, a sender of version 1 believes nobody who is ahead of it.
        return min(self._cursor, self._heard) if self._owner.fingerprint == NO_FINGERPRINT else self._cursor

    @property
    def reach(self) -> int:
        """This block and all later ones are needed in full."""
        reach = max(self.base, max(self._stock.piles, default=-1) + 1)
        if not self._any_order or self.blocks == MAX_BLOCKS or self._closed:
            return reach
        if self._wants.provisional:
            return self.blocks if self._wary else reach
        return max(reach, min(self.blocks, ceil_div(self._wants.wanted.tail, self._geometry.block_bytes)))

    @property
    def limit(self) -> int:
        """The first block that cannot be taken now."""
        roomy = self._spills or self._stock.weight < assembly_stock.BUDGET
        if self._any_order and roomy and len(self._stock.piles) < self._most_piles:
            return self.blocks
        return (self._cursor if self._any_order else self.base) + self._window

    @property
    def _spills(self) -> bool:
        """What may be a recording gets no more of the disk than of the memory."""
        return self._stock.shelf is not None and self.sink is not None

    @property
    def pending(self) -> bool:
        """Whether needs of 0 may yet rise, or the outcome come, with no more packets. So poll again."""
        if self._closed:
            return False
        return (self._wary and self._wants.provisional) or (
            self.sink is not None and self._cursor >= self.blocks
        )

    @property
    def swamped(self) -> bool:
        """Whether finished blocks pile up before the sink, so that more would only go to the shelf."""
        pile = self._stock.piles.get(self._cursor)
        return pile is not None and pile.whole and self._stock.weight > assembly_stock.BUDGET * 5 // 8

    @property
    def weight(self) -> int:
        """The bytes that it holds in memory."""
        return self._stock.weight

    @property
    def spoiled(self) -> bool:
        """Whether files are being taken a second time, since they did not match their hashes."""
        return self._wants.afresh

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
        faults = self._faults
        return (
            describe(self.sink.layout.entries, faults, len(faults)) if self.sink and self.sink.layout else ""
        )

    def note(self, most_bytes: int) -> bytes:
        """What was left out, for `Source.explain`. Empty until the outcome is settled."""
        return encode_note(self._faults, most_bytes) if self._closed else b""

    @property
    def _faults(self) -> dict[int, Fault]:
        return dict(self.sink.faults) if self.sink else {}

    def need(self, block: int, count: int) -> int:
        if (pile := self._stock.piles.get(block)) is not None:
            return pile.need(self._known(block, count))
        if not self._is_wanted(block):
            return 0
        if self._wary and self._wants.provisional:
            return count if self._overlaps(self._wants.wanted, block) else 0
        return count - self._known(block, count).bit_count()

    def add(self, block: int, count: int, packets: list[int], rows: bytes, now: int) -> None:
        """Take packets whose rows lie side by side. Numbers from `count` on are repair packets."""
        payload, size = self._geometry.payload, len(rows) // len(packets)
        first, due = 0, False
        for is_repair, alike in (
            groupby(packets, count.__le__) if max(packets) >= count else [(False, packets)]
        ):
            run = list(alike)
            while run:
                # No more repair at once than may be needed, so that the rest is known to be spare.
                pile = self._stock.piles.get(block)
                most = (is_repair and (pile.need(self._known(block, count)) if pile else count)) or len(run)
                most = 1 if size != payload and not is_repair else most
                taken, run = run[:most], run[most:]
                piece = rows[first * size : (first + len(taken)) * size]
                first += len(taken)
                if is_repair:
                    seeds = b"".join([repair_seed(self._owner.transfer, block, packet) for packet in taken])
                    parcel = Parcel(Form.SEEDED, len(taken), seeds, piece)
                else:
                    labels = struct.pack(f">{len(taken)}H", *taken)
                    parcel = Parcel(Form.SOURCE, len(taken), labels, piece[: len(taken) * payload])
                due |= self._take(block, count, parcel, now)
        if due:  # only now, since it may end the transfer, and with it the account of spare packets
            self.advance(now)

    def add_coded(self, block: int, count: int, coefficients: bytes, row: bytes, now: int) -> None:
        if self._take(block, count, Parcel(Form.CODED, 1, coefficients, row), now):
            self.advance(now)

    def add_block(self, block: int, data: bytearray, now: int) -> None:
        """Take a block that was decoded elsewhere."""
        if pile := self._admit(block, ceil_div(len(data), self._geometry.payload)):
            self._stock.put_whole(block, pile, data)
            self.advance(now)

    def give_up_before(self, block: int, now: int) -> None:
        """No more packets of earlier blocks will come, so the sink must do without what they lack."""
        if block > max(self._lost_before, self._cursor):
            self._lost_before, self._heard, self._eager = block, max(self._heard, block), True
            self.advance(now)

    def count_progress(self, now: int) -> None:
        """Now and then, with the packets of unfinished blocks, since a block may take hours."""
        if self._closed or now < self._next_count:
            return
        geometry, piles = self._geometry, self._stock.piles
        self._next_count = now + _PROGRESS_INTERVAL + _COUNTING * len(piles)
        # Those of a live stream's short blocks may be mostly padding.
        packets = sum(
            pile.count - pile.need(0)
            for block, pile in piles.items()
            if block >= self._cursor and (self._size or pile.count == geometry.block_packets)
        )
        if packets:
            self._tell_progress(self._cursor * geometry.block_bytes + packets * geometry.payload, now)

    def _tell_progress(self, reach: int, now: int) -> None:
        padding, size = (self.sink.padding, self.sink.size or self._size) if self.sink else (0, self._size)
        self._held, total = max(self._held, reach - padding), size and size - padding
        self._events.append(Progress(now, min(self._held, total or self._held), total))

    def _take(self, block: int, count: int, parcel: Parcel, now: int) -> bool:
        """Whether the sink can now go on."""
        stock = self._stock
        if self.sink is None and self._any_order and self.deadline is None:
            self._eager = True  # for its shelf
            self.advance(now)
        pile = stock.piles.get(block) or self._admit(block, count)
        if pile is None or pile.whole or pile.count != count:
            self._owner.hearing.spare(parcel.packets)
            return False
        try:
            # A source packet may be sent again with good reason. Coefficients never should be.
            if (repeats := stock.add(block, pile, parcel)) and parcel.form is Form.SOURCE:
                self._owner.hearing.spare(repeats)
            # Neighbours' packets are often dependent, so counting them would not do.
            doubtful = parcel.form is Form.CODED and pile.saved is not None
            if pile.decoder is not None or doubtful or not pile.need(self._known(block, count)):
                self._solve(block, pile)
            self._tidy(now)
        except OSError as error:
            self._refuse(unwritable(error), now)
            return False
        return block == self._cursor and (pile.whole or self._can_peek(block, pile))

    def _solve(self, block: int, pile: Pile) -> None:
        self._stock.solve(block, pile, self._recall(block, pile.count))
        if pile.whole:
            self._owner.hearing.decoded(pile.count - (self._known(block, pile.count)).bit_count())

    def _solve_if_enough(self, block: int, pile: Pile) -> None:
        """It may have become enough with no new packet, since the sink has found files that it holds."""
        if not pile.whole and pile.decoder is None and not pile.need(self._known(block, pile.count)):
            self._solve(block, pile)

    def _can_peek(self, block: int, pile: Pile) -> bool:
        """Whether the source packets hold all that the sink asks of a block, whose rest it may not need."""
        if not self._wary or not self._wants.provisional:
            return False
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        offset = max(start, self.sink.offset if self.sink else 0)
        for first, last in self._wants.wanted.within(offset, start + pile.count * payload):
            asked = (1 << ceil_div(last - start, payload)) - (1 << (first - start) // payload)
            return pile.sources & asked == asked
        return False

    def _admit(self, block: int, count: int) -> Pile | None:
        if self._closed or block >= self.limit:
            return None
        if block < self._cursor and len(self._stock.piles) >= self._most_piles:
            return None
        self._heard = max(self._heard, block + 1)
        return self._stock.piles.setdefault(block, Pile(count)) if self._is_wanted(block) else None

    def _tidy(self, now: int) -> None:
        stock = self._stock
        if stock.shelf is None:
            return
        if self._spills and stock.weight > assembly_stock.BUDGET:
            stock.spill(self._known)
        if self._saved_at is None:
            self._saved_at = now
        elif stock.shelf.lasting and now >= self._saved_at + _SAVE_INTERVAL:
            self._saved_at = now
            stock.save(everything=stock.weight < _SAVED_AT_ONCE)

    def _overlaps(self, spans: Spans, block: int) -> bool:
        return spans.next(block * self._geometry.block_bytes) < (block + 1) * self._geometry.block_bytes

    def _is_wanted(self, block: int) -> bool:
        if not self._any_order:
            return block >= self._cursor
        return self._wants.provisional or (
            block >= self._cursor and self._overlaps(self._wants.wanted, block)
        )

    def _known_runs(self, block: int, count: int) -> Iterator[range]:
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        for first, last in self._wants.known.within(start, start + count * payload):
            if run := range(ceil_div(first - start, payload), (last - start) // payload):
                yield run

    def _known(self, block: int, count: int) -> int:
        """A bit for each source packet that the sink can recall."""
        if not self._any_order or not self._wants.known:
            return 0
        if self._mask[0] != (self._wants, block):
            mask = sum((1 << len(run)) - 1 << run.start for run in self._known_runs(block, count))
            self._mask = (self._wants, block), mask
        return self._mask[1]

    def _recall(self, block: int, count: int) -> Iterator[tuple[int, bytes]]:
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        if self.sink is not None and self._any_order:
            for run in self._known_runs(block, count):
                yield run.start, self.sink.recall(start + run.start * payload, start + run.stop * payload)

    def advance(self, now: int) -> None:
        """Pass blocks to the sink, as far as it takes them."""
        self.deadline = None
        if self._closed or not self._owner.guard.proven:
            return
        try:
            if sink := self.sink or self._open(now):
                self._fill(sink, now)
        except OSError as error:
            self._refuse(unwritable(error), now)
        except Refusal as refusal:
            self._refuse(refusal, now)

    def _refuse(self, refusal: Refusal, now: int) -> None:
        self._owner.end(now, refusal.status, str(refusal))

    @property
    def _shape(self) -> str:
        geometry = self._geometry
        shape = geometry.block_packets, geometry.payload, geometry.field_bits, self._size or self.blocks
        return "-".join(map(str, shape))

    def _shelve_unproven(self) -> None:
        fingerprint = self._owner.fingerprint
        if fingerprint != NO_FINGERPRINT and (shelf := self._store.unproven_shelf(fingerprint, self._shape)):
            with suppress(OSError):  # then the packets are sent again
                self._stock.use(shelf)
            self._saved_at, self._eager = None, self._eager or bool(self._stock.piles)

    def forget_unproven(self) -> None:
        """Its sender has fallen silent, as a recording would."""
        if self.sink is None and self._stock.shelf is not None:
            self._stock.shelf.close(keep=False)
            self._stock = Stock(self._geometry)

    def _open(self, now: int) -> Sink | None:
        first = self._stock.piles.get(self._cursor)
        if not self._eager and not (first and first.whole):
            return None
        if not self._owner.claim(now):
            self.deadline = now + _SINK_RETRY
            return None
        self.sink = self._store.open(self._owner.fingerprint, self._any_order, self._owner.guard.arrival)
        if self._any_order:
            self._stock.use(self.sink.shelf(self._shape))
        return self.sink

    def _fill(self, sink: Sink, now: int) -> None:
        most_files, written, told = len(sink.files) + _FILES_AT_ONCE, 0, 0
        while True:
            ready = sink.ready()
            self._follow(sink)
            if written > told and not (self._any_order and self._wants.provisional):
                self._tell_progress(sink.offset, now)
                told = written
            # Already with the first file, or replaying a transfer that was cut short could bring it back.
            if sink.files or sink.finished:
                self._owner.guard.remember()
            if sink.finished:
                return self._conclude(now)
            if (
                ready
                and sink.offset >= min(self._end, self.blocks * self._geometry.block_bytes)
                and not sink.busy
            ):
                raise Refusal(Status.UNACCEPTABLE, "The stream is shorter than its manifest says.")
            piece = self._next_piece(sink.offset) if ready else None
            if piece is None and ready and self._cursor < self._lost_before and not sink.busy:
                self._pass_gap(sink, now)
                continue
            if piece is None or len(sink.files) >= most_files or written >= _BYTES_AT_ONCE:
                break
            sink.write(*piece)
            written += len(piece[0])
            self._tidy(now)
        if piece is not None or not ready or sink.busy:
            self.deadline = now + _SINK_RETRY

    def _pass_gap(self, sink: Sink, now: int) -> None:
        """The block that the sink waits for will never be whole. Files may still lie in what came of it."""
        block, piles, block_bytes = self._cursor, self._stock.piles, self._geometry.block_bytes
        later = (each for each, pile in piles.items() if each > block and (pile.whole or not self.skips_gaps))
        following = min([self._lost_before, *later])
        if not self.skips_gaps:
            return sink.write(*self._remains(block, sink.offset) or (b"", following * block_bytes))
        if block != self._skipped_to:
            self._events.append(Gap(now, block))
        self._skipped_to = following
        sink.skip(following * block_bytes)

    def _remains(self, block: int, offset: int) -> tuple[memoryview, int] | None:
        """The next run of a block's source packets that reaches beyond `offset`, and where it starts."""
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        run = block in self._stock.piles and self._stock.readable(block, max(0, offset - start) // payload)
        if not run or start + run[0] * payload + len(run[1]) <= offset:
            return None
        return memoryview(run[1]), start + run[0] * payload

    def _conclude(self, now: int) -> None:
        self._owner.begun = True  # even if it needed no packet
        faults = self._faults.values()
        # What can be mended here comes before what the sender left out.
        worst = min(faults, key=lambda fault: fault.cause, default=None)
        self._owner.end(now, Status.COMPLETE if worst is None else worst.status, self.detail)

    def _follow(self, sink: Sink) -> None:
        """Move to where the sink is, and drop what it has no more use for."""
        stock, block_bytes, wants, before = self._stock, self._geometry.block_bytes, sink.wants, self._cursor
        at_end = sink.size is not None and sink.offset >= sink.size
        self._cursor = ceil_div(sink.size or 0, block_bytes) if at_end else sink.offset // block_bytes
        changed, self._wants = wants is not self._wants, wants
        if changed:
            stock.forget_decoders()
        if self._any_order and wants.provisional:
            return
        # A later attempt will need the manifest, and may have no way to ask for it.
        lasting = stock.shelf is not None and stock.shelf.lasting and not wants.afresh
        head = ceil_div(sink.layout.head, block_bytes) if lasting and sink.layout else 0
        everything = changed or not 0 <= self._cursor - before < len(stock.piles)
        for block in list(stock.piles) if everything else range(before, self._cursor):
            stale = (changed and wants.afresh) or (not self._any_order and block >= self.limit)
            if block in stock.piles and (stale or not self._is_wanted(block)):
                stock.drop(block, keep_shelved=block < head and not at_end)
        if changed and wants.afresh:
            self._end = ENDLESS

    def _next_piece(self, offset: int) -> tuple[memoryview, int] | None:
        """The stream from `offset` on, as far as it is in hand in one block, and where that starts."""
        geometry, block = self._geometry, self._cursor
        if (pile := self._stock.piles.get(block)) is None or offset >= self._end:
            return None
        self._solve_if_enough(block, pile)
        start = block * geometry.block_bytes
        first = (offset - start) // geometry.payload
        if not pile.whole and not self._can_peek(block, pile):
            return None
        first, data = self._stock.readable(block, first) or (0, b"")
        if pile.whole and block < self.blocks - 1:
            data = data.ljust(geometry.block_bytes, b"\0") if len(data) < geometry.block_bytes else data
        elif pile.whole and not self._wants.provisional:
            self._end = start + len(data)
        start += first * geometry.payload
        if start + len(data) <= offset:
            raise Refusal(Status.UNACCEPTABLE, "The stream is shorter than its manifest says.")
        return memoryview(data), start

    def prepare_salvage(self, now: int) -> None:
        """The sender has gone. Even if no block is whole, files may lie in the packets that came."""
        if self.sink is None and not self._store.ordered and self._stock.piles:
            self._eager = True
            self.advance(now)

    def close(self, status: Status | None = None) -> Sequence[FileRecord]:
        """Keep what a later attempt can use. Returns the files that were put under their names."""
        status = status or self._owner.status
        self._closed, self.deadline = True, None
        stock, sink = self._stock, self.sink
        if sink is None and stock.shelf is not None:
            with suppress(OSError):
                if status is Status.SILENT:
                    stock.save()
            stock.shelf.close(keep=status is Status.SILENT)
        if sink is not None:
            with suppress(OSError, Refusal):
                if stock.shelf is not None and stock.shelf.lasting and not sink.finished:
                    self._keep_for_later(status)
            with suppress(OSError, Refusal):
                if status in (Status.SILENT, Status.BEHIND) and not self._store.ordered:
                    self._salvage(sink)
            sink.close()
            with suppress(Refusal):
                if sink.files:
                    self._owner.guard.remember()
        self._stock = Stock(self._geometry)
        return sink.files if sink is not None else ()

    def _keep_for_later(self, status: Status) -> None:
        if status is Status.UNACCEPTABLE:  # or the same bytes would be refused in every later attempt
            for block in list(self._stock.piles):
                self._stock.drop(block)
        self._stock.save()

    def _salvage(self, sink: Sink) -> None:
        """The transfer ends short. Hand over what there is, gaps and all, for the files that lie in it."""
        geometry, stock = self._geometry, self._stock
        sink.drain()
        while not sink.finished:
            self._wants, passing = sink.wants, sink.wants
            for block in sorted(stock.piles):
                start = block * geometry.block_bytes
                self._solve_if_enough(block, stock.piles[block])
                while (
                    sink.wants is passing and not sink.finished and sink.offset < start + geometry.block_bytes
                ):
                    if (remains := self._remains(block, sink.offset)) is None:
                        break
                    sink.write(*remains)
                    sink.drain()
                if stock.shelf is not None and stock.weight > assembly_stock.BUDGET:
                    stock.spill(self._known)
            if sink.wants is passing:
                sink.write(b"\0", ENDLESS)
                sink.drain()
