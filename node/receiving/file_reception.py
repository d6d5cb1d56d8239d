"""One transfer of the file protocol, at a receiver. All that it knows comes from the sender's offers."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from turncast.node.core import MILLISECOND, SECOND, Transmission
from turncast.node.events import AckSent, Status
from turncast.node.neighbours.cluster import Cluster
from turncast.node.receiving.assembly import Assembly
from turncast.node.receiving.burst_clock import BurstClock, SequenceCount
from turncast.node.receiving.horizon import Horizon
from turncast.node.receiving.reception import Reception, Station
from turncast.node.settings import DEFAULT_TIMEOUT, MAX_BURST, MAX_UNCALLED
from turncast.node.wire.encoding import row_size
from turncast.node.wire.frames import (
    ENCRYPTED,
    FAR_OFF,
    SEQUENCES,
    Answer,
    Close,
    Data,
    DataRun,
    FrameError,
    Offer,
    OpenSlots,
    Report,
    Terms,
    follows,
    need_runs,
)
from turncast.node.wire.side import MAX_ENCRYPTED_PIECE

_MAX_FRAMES = 2 * MAX_BURST  # more than any round of version 1 has
_MOST_ORIGINS = 4
_LEAST_DRIFT = 2 * MILLISECOND  # that is worth its bytes
_REORDERED, _RECODED = 200 * MILLISECOND, 5 * SECOND  # how long after their burst such packets may come
_MOST_NOTE = 1_024
_MOST_LISTED = 1 << 16  # blocks. A stream may have billions, and those beyond are asked for whole
_LAG = 0.08  # the share of packets still to be shared, beyond which a side link is not keeping up
_SPOILED = (Status.CORRUPT, Status.UNACCEPTABLE)  # outcomes that a neighbour's bad packet can cause


class FileReception(Reception):
    """In version 1 a slot stands until another is given. In version 2 it holds for one round."""

    def __init__(self, station: Station, offer: Offer, nonce: int, now: int) -> None:
        assert offer.terms is not None
        sent_nonce = None if station.silent or offer.terms.one_way else nonce
        super().__init__(station, offer.transfer, sent_nonce, DEFAULT_TIMEOUT, now, offer)
        self._helped = False  # packets from neighbours have gone into the assembly
        self._burnt = False  # and spoiled it, so we take no more
        self._adopt(offer.terms, offer.version)
        # In version 2, offers of earlier rounds may have waited for these terms.
        self._round = self._offered_round = offer.round - (1 if offer.version == 1 else SEQUENCES)
        self._frames: set[int] = set()  # heard this round, of those that have no sequence
        self._origins: dict[Hashable, int] = {}  # the bytes that each has sent this round, repeats included
        self._clock, self._sequence = BurstClock(), SequenceCount()
        self._wrap = SEQUENCES
        self._answer: Answer | None = None
        self._slot: int | None = None
        self._open: OpenSlots | None = None
        self._called = False  # ever, by number
        self._closing = False  # the latest frame said that no data follows
        self._heard = self._given = 0  # packets from the sender, and from neighbours
        self._side_lagged = False  # at any report
        self._overflowed = False
        self._direct_round: int | None = None  # of the latest offer that came from the sender itself
        self._timed = False  # this round's end is known
        self._behind = 0  # added to our slot, in a round that only a neighbour's echo has timed
        self._leaving = False  # but for neighbours that are still receiving
        self._neighbour_called: int | None = None  # the latest round in which one was

    def _adopt(self, terms: Terms, version: int) -> None:
        station = self._station
        self.version, self.fingerprint = version, terms.fingerprint
        self._piped, self.repeats = terms.size is None, terms.repeats
        self._row_size = row_size(terms.geometry)
        self.assembly = Assembly(self, station.store, station.events, terms.geometry, terms.window)
        self.assembly.skips_gaps = station.skip_gaps and self._piped
        self._horizon = Horizon(one_way=terms.one_way, grace=_RECODED if station.sharing else _REORDERED)
        self._agree(terms)
        self._helped = False
        self._join_cluster()

    @property
    def deadline(self) -> int:
        deadline = super().deadline
        return min(deadline, self._horizon.deadline or deadline)

    def advance(self, now: int) -> list[Transmission]:
        self.assembly.give_up_before(self._horizon.advance(now), now)
        return super().advance(now)

    def _join_cluster(self) -> None:
        """Afresh. Without a key, packets are taken only if a spoiled file can be had again."""
        if (station := self._station).sharing is None:
            return
        sharing = station.sharing
        if self.transfer & ENCRYPTED:
            sharing = replace(sharing, piece=MAX_ENCRYPTED_PIECE)
        self.cluster = Cluster(
            station.number, self._row_size, sharing, lambda group: group & 1 == self.version & 1
        )
        recoverable = not (station.store.ordered or self._piped)
        # In version 1, a pipe's packets do not say how long their block is.
        usable = recoverable or (station.wire.keyed and (self.version > 1 or not self._piped))
        self.cluster.taking = usable and not self._burnt

    def _agree(self, terms: Terms) -> None:
        self.terms = terms
        if terms.size is not None:
            self.assembly.size = terms.size

    def overflowed(self) -> None:
        self._overflowed = True

    def _enter(self, round: int) -> bool:
        """False for a round that is past."""
        if round != self._round:
            if not follows(round, self._round):
                return False
            self._round = round
            self._frames.clear()
            self._origins.clear()
            self._clock.begin()
            self._timed, self._behind = False, 0
            self._sequence.begin()
            self._acks.follow(self._acks.origin)
            if self.version > 1:
                self._slot = self._open = None
            else:
                self._horizon.end_burst(self.heard_at)  # its offers do not say when a burst closes
        return True

    def _count_fresh(self, names: list[int]) -> int:
        before = len(self._frames)
        if before <= _MAX_FRAMES:
            self._frames.update(names)
        return len(self._frames) - before

    def _hear(self, frames: int, fresh: int, size: int, now: int, origin: Hashable) -> bool:
        """Account for frames that came together, of which `fresh` were neither old nor duplicates."""
        if origin in self._origins or origin == self._acks.origin or len(self._origins) < _MOST_ORIGINS:
            self._origins[origin] = self._origins.get(origin, 0) + frames * size
        if not fresh or self.dismissed:
            return False
        self.heard_at = now
        if self.cluster and self._acks.origin is None:
            self._acks.origin = origin  # we may hear nothing of the rounds that we answer
        if origin == self._acks.origin:
            self._acks.credit += fresh * size
        return True

    def on_offer(self, offer: Offer, size: int, now: int, origin: Hashable) -> None:
        if not self._begin_offer(offer):
            return
        self._direct_round = offer.round
        if self._hear(1, self._count_fresh([~abs(hash(offer))]), size, now, origin):
            if offer.course:
                self._sequence.steer(offer.course, self._wrap)
            self._time(now, offer.remaining, 1, data=False)
            self._closing = offer.closing
            if offer.closing:
                self._horizon.end_burst(now)
        self._note_calls(offer, now)

    def on_echo(self, echoed: Offer | Close, size: int, now: int) -> None:
        """From a neighbour, and late. So it stands in only where the sender is hardly heard."""
        if isinstance(echoed, Close):
            if self.status is not Status.RECEIVING:
                self.dismiss(now)
            return
        if self.cluster and self.cluster.turn <= echoed.round:
            self.cluster.hear_burst(echoed.round + 1, now + echoed.remaining, now)
        hears_sender = self._direct_round is not None and not follows(echoed.round - 1, self._direct_round)
        if (hears_sender and self._direct_round != echoed.round) or not self._begin_offer(echoed):
            return
        self.heard_at = now
        self._acks.credit += size
        waits = [slot.wait + slot.receivers * slot.step for slot in echoed.slots if slot.wait is not None]
        if not self._timed and (echoed.closing or self.version == 1):
            self._time(now, echoed.remaining, 1, data=False)
            # Our slot may have passed, so we answer after the last. The sender waits a little for that.
            self._closing, self._behind = echoed.closing, max(waits, default=0)
        if self.status is Status.RECEIVING:
            echoed = echoed._replace(slots=tuple(slot for slot in echoed.slots if slot.wait is not None))
        self._note_calls(echoed, now)

    def _time(self, now: int, remaining: int, frames: int, *, data: bool) -> None:
        self._clock.note(now, remaining, frames, data=data)
        self._acks.owed, self._timed, self._behind = True, True, 0
        if self.cluster:
            self.cluster.hear_burst(self._round + 1, self._clock.end, now)

    def _begin_offer(self, offer: Offer) -> bool:
        """False for one that is of no more use."""
        if offer.version > self.version or self.dismissed or follows(self._offered_round, offer.round):
            return False
        if offer.terms is not None:
            self._check_terms(offer.terms, offer.version)
        self._offered_round = offer.round
        if offer.patience:
            self.patience, self.linger = offer.patience.timeout * 5 // 4, offer.patience.linger
        return self._enter(offer.round)

    def _note_calls(self, offer: Offer, now: int) -> None:
        self._answer = offer.answer or self._answer
        if offer.open or self.version == 1:
            self._open = offer.open
        if self.cluster and any(
            slot.wait is not None and self.cluster.knows(range(slot.receiver, slot.receiver + slot.receivers))
            for slot in offer.slots
        ):
            self._neighbour_called = offer.round
        if not self._station.silent:
            self._find_slot(offer, now)

    def _check_terms(self, terms: Terms, version: int) -> None:
        known = self.terms
        if version < self.version:
            self._fall_back(terms, version)
        elif terms._replace(size=known.size) != known or (
            known.size and terms.size not in (None, known.size)
        ):
            raise FrameError("contradicts the transfer's first offer")
        elif known.size is None and terms.size is not None:
            if terms.geometry.blocks(terms.size) < self.assembly.reach:
                raise FrameError("ends the stream before blocks that have come")
            self._agree(terms)

    def _fall_back(self, terms: Terms, version: int) -> None:
        """The sender has met a receiver that takes no later version, and starts over. A pipe just goes on."""
        if self.status is not Status.RECEIVING or (self._piped and terms.geometry == self.terms.geometry):
            self.version = version
            self._agree(terms)
        else:
            self.assembly.close(Status.RECEIVING)
            self._adopt(terms, version)

    def _find_slot(self, offer: Offer, now: int) -> None:
        for slot in offer.slots:
            if not 0 <= (place := self._station.number - slot.receiver) < slot.receivers:
                continue
            if slot.wait is None and self._is_needed():
                self._leaving, self._slot = True, None
                return
            if slot.wait is None:
                # If we are not done, the sender means an earlier run of this receiver: nothing to report.
                self.guard.proven &= self.status is not Status.RECEIVING or self._called
                self.dismiss(now)
                return
            self._slot, self._called = slot.wait + place * slot.step, True
            if not self.guard.proven and slot.nonce == self.guard.nonce:
                self.guard.proven = True
                self.assembly.advance(now)

    def on_data(self, frame: Data, size: int, now: int, origin: Hashable, run: DataRun | None = None) -> bool:
        """False if it cannot be taken yet, or not as the last of `run`."""
        if bool(frame.wrap) != (self.version > 1):
            return bool(frame.wrap)  # of the stream that was given up, or of the one not yet offered
        geometry, block = self.terms.geometry, frame.block
        if block >= self.assembly.blocks:
            raise FrameError("block out of range")
        if len(frame.row) != self._row_size or frame.sources > geometry.block_packets:
            raise FrameError("does not fit the offered blocks")
        packets, rows = (run.packets, run.rows) if run else ([frame.packet], frame.row)
        if not (self._time_by_sequence if frame.wrap else self._time_by_round)(frame, run, size, now, origin):
            return False
        if self.cluster:
            # A group tells neighbours all that a frame's header would. The versions lay the stream out apart.
            group, row = (frame.sources << 32 | block) << 1 | self.version & 1, self._row_size
            for index, packet in enumerate(packets):
                self.cluster.hear_packet(group, packet, bytes(rows[index * row : (index + 1) * row]), now)
        self.take(block, frame.sources or geometry.packets_in(block, self.terms.size), packets, rows, now)
        return True

    def _learn(self, cluster: Cluster, now: int) -> None:
        geometry = self.terms.geometry
        for group, recovered in groupby(cluster.take_recovered(), itemgetter(0)):
            _, packets, rows = zip(*recovered, strict=True)
            self._distrust_if_spoiled()
            sources, block = divmod(group >> 1, 1 << 32)
            count = sources or (
                geometry.packets_in(block, self.terms.size) if block < self.assembly.blocks else 0
            )
            fits = block < self.assembly.blocks and count <= geometry.block_packets and max(packets) <= 0xFFFF
            if fits and cluster is self.cluster and cluster.taking:
                self._given += len(packets)
                self._helped, self.heard_at = True, now
                self.take(block, count, list(packets), b"".join(rows), now)
        self._distrust_if_spoiled()
        self.over |= self._leaving and not self._is_needed()

    def _distrust_if_spoiled(self) -> None:
        if self._helped and self.assembly.spoiled and not self._burnt:
            self._burnt = True
            self._join_cluster()

    def _is_needed(self) -> bool:
        """Whether we have finished, and a neighbour is still receiving, or may need our echo to confirm."""
        called = self._neighbour_called
        awaited = called is not None and not follows(self._round, called + MAX_UNCALLED + 1)
        return self.status is Status.COMPLETE and bool(self.cluster and (self.cluster.takers or awaited))

    def take(self, block: int, count: int, packets: list[int], rows: bytes, now: int) -> None:
        """Store packets of a block that has `count` source packets, wherever they came from."""
        self.begun = True
        assembly, terms = self.assembly, self.terms
        cannot_ask = not terms.repeats and (terms.one_way or (self._piped and self._station.silent))
        if cannot_ask and self._piped:
            self._horizon.hear(block)
        if cannot_ask and block >= assembly.limit:
            assembly.give_up_before(block + 1 - (assembly.limit - assembly.base), now)
        assembly.add(block, count, packets, rows, now)
        assembly.count_progress(now)

    def _remember(self) -> None:
        # A live stream of which nothing was taken may still be joined.
        if not self._piped or (self.assembly.sink and self.assembly.sink.layout):
            super()._remember()

    def _time_by_round(self, frame: Data, run: DataRun | None, size: int, now: int, origin: Hashable) -> bool:
        if self.terms.size is None and follows(frame.round, self._offered_round):
            return False  # the stream may have ended since, which would make this block a short one
        names = [frame.block << 16 | packet for packet in (run.packets if run else [frame.packet])]
        if run and frame.round == self._round and names[-1] in self._frames:
            return False  # a repeat cannot time the run
        if self._enter(frame.round) and self._hear(
            len(names), fresh := self._count_fresh(names), size, now, origin
        ):
            self._heard += fresh
            self._time(now, frame.remaining, fresh, data=True)
        return True

    def _time_by_sequence(
        self, frame: Data, run: DataRun | None, size: int, now: int, origin: Hashable
    ) -> bool:
        self._wrap, frames = frame.wrap, len(run.packets) if run else 1
        index = self._sequence.take(frame.sequence, frame.wrap, run.steps if run else ())
        if index is None and run:
            return False
        if self._hear(frames, frames * (index is not None), size, now, origin) and index is not None:
            self._heard += frames
            remaining = self._sequence.remaining(index)
            if remaining is None:
                self._clock.note_untimed(now)
            elif remaining < 0:
                self._acks.owed = False  # the next burst has begun
            else:
                self._time(now, remaining, frames, data=True)
                self._closing = False
        return True

    def end(self, now: int, status: Status, detail: str = "") -> None:
        if self.status is not Status.RECEIVING:
            return
        if (
            status in _SPOILED
            and self._helped
            and not (self._burnt or self._piped or self._station.store.ordered)
        ):
            self.assembly.close(status)
            self._burnt = True
            return self._adopt(self.terms, self.version)
        super().end(now, status, detail)
        self.over |= self.terms.one_way
        if self.cluster:
            self.cluster.stop_taking(now)
            if self.over and not self.dismissed and self._is_needed():
                self.over, self._leaving = False, True

    def _ack_time(self) -> int | None:
        if not self._acks.owed or self._station.silent or self.terms.one_way:
            return None
        if self._slot is not None:
            return self._clock.end + self._behind + self._slot
        if self._open is None or self._called or self._leaving:
            return None
        draw = hashlib.sha256(b"%d %d" % (self._station.number, self._round)).digest()
        start, length, number = self._open
        return self._clock.end + start + int.from_bytes(draw[:4]) % number * length

    def _choose_origin(self) -> None:
        """A sender may move, but copies of its frames from elsewhere must not draw our reports away.

        So each origin gets a turn until one has echoed our nonce, and that one stays while it is heard.
        """
        origins = list(self._origins)
        if origins and origins != [self._acks.origin]:
            if not self.guard.proven or self._acks.origin not in origins:
                self._acks.origin = origins[self._round % len(origins)]
            self._acks.credit = self._origins[self._acks.origin]
        self._origins = dict.fromkeys(origins, 0)

    def _report(self, now: int) -> Report:
        clock, assembly, (_, size, geometry, *_) = self._clock, self.assembly, self.terms
        guard, compact = self.guard, self.version > 1
        report = Report(
            self.transfer,
            self._round,
            self._station.number,
            self.status,
            held=now - clock.end,
            unheard=(0 if self._closing else FAR_OFF) if compact else clock.unheard,
            drift=clock.drift * (clock.drift > _LEAST_DRIFT),
            overflowed=self._overflowed,
            base=assembly.blocks if self.status is Status.COMPLETE else assembly.base,
            nonce=guard.nonce if self._station.wire.keyed else 0,
            proven=guard.proven,
        )
        if self.status is not Status.RECEIVING and compact:
            return report._replace(note=assembly.note(_MOST_NOTE))
        # A receiver that must take blocks in order lists all that it has room for, and wants no others yet.
        bounded = compact and assembly.limit < assembly.blocks
        blocks = range(report.base, min(assembly.limit if bounded else assembly.reach, assembly.blocks))
        needs = [assembly.need(block, geometry.packets_in(block, size)) for block in blocks[:_MOST_LISTED]]
        heard, swamped = self._heard, compact and assembly.swamped
        if self.cluster and not compact:
            # Version 1 has one count. Help that depends on the pace would pass for congestion in it.
            self._side_lagged |= self.cluster.pool.backlog > _LAG * (self._heard + self._given)
            heard += 0 if self._side_lagged else self._given
        return report._replace(
            heard=heard,
            helped=self._given,
            gaps=self._sequence.gaps,
            needs=need_runs(needs),
            wants_rest=len(blocks) > _MOST_LISTED or not (bounded or assembly.pending or swamped),
        )

    def _ack(self, now: int) -> list[bytes]:
        assert self._answer is not None
        self._choose_origin()
        report, (room, copies) = self._report(now), self._answer
        self._overflowed = False
        self._station.events.append(AckSent(now, report.base, sum(need * run for need, run in report.needs)))
        encode = self._station.wire.of(self.transfer, self.version).encode_report
        return [encode(report._replace(copy=copy), room) for copy in range(copies)]
