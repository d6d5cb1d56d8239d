"""One transfer of the file protocol, at a receiver: it joins a listener's turns to a flow and a delivery.

All that it knows comes from the sender's offers. The listener hears every frame, and says when to answer.
Packets go to the assembly, from the sender and from any neighbours alike, and a report is the listener's
word on the link with the assembly's on the blocks.
"""

from collections.abc import Hashable

from turncast.node.core import MILLISECOND, SECOND, Transmission
from turncast.node.delivery.incoming.assembly import Assembly
from turncast.node.delivery.incoming.horizon import Horizon
from turncast.node.events import AckSent, Status
from turncast.node.neighbours.cluster import Cluster
from turncast.node.neighbours.neighbourhood import Neighbourhood
from turncast.node.receiving.reception import Reception, Station
from turncast.node.settings import DEFAULT_TIMEOUT
from turncast.node.turns.listener import Listener
from turncast.node.wire.adapter import reading_for
from turncast.node.wire.encoding import row_size
from turncast.node.wire.frames import Close, DataRun, FrameError, Offer, Parameters, Report, need_runs

_REORDERED, _RECODED = 200 * MILLISECOND, 5 * SECOND  # how long after their burst such packets may come
_MOST_NOTE = 1_024  # bytes, which name hundreds of files and still fit a frame
_MOST_LISTED = 1 << 16  # blocks. A stream may have billions, and those beyond are asked for whole
_SPOILED = (Status.CORRUPT, Status.UNACCEPTABLE)  # outcomes that a neighbour's bad packet can cause


class FileReception(Reception):
    def __init__(self, station: Station, offer: Offer, nonce: int, now: int) -> None:
        assert offer.parameters is not None
        sent_nonce = None if station.silent or offer.parameters.one_way else nonce
        super().__init__(station, offer.transfer, sent_nonce, DEFAULT_TIMEOUT, now, offer)
        self._listener = Listener(station.number, reading_for(offer.version), offer)
        self._neighbours: Neighbourhood | None = None
        if station.sharing:
            self._neighbours = Neighbourhood(station.number, offer.transfer, station.sharing)
        self._begin_stream(offer.parameters)

    def _begin_stream(self, parameters: Parameters) -> None:
        station, reading = self._station, self._listener.reading
        self.fingerprint, self.repeats = parameters.fingerprint, parameters.repeats
        self._piped, self._row_size = parameters.size is None, row_size(parameters.geometry)
        self.assembly = Assembly(self, station.store, station.events, parameters.geometry, parameters.window)
        self.assembly.skips_gaps = station.skip_gaps and self._piped
        self._horizon = Horizon(one_way=parameters.one_way, grace=_RECODED if station.sharing else _REORDERED)
        self._agree(parameters)
        if self._neighbours:
            trusted = station.wire.keyed and (reading.counts_sources or not self._piped)
            self._neighbours.join(self._row_size, reading.version, taking=trusted or self._can_start_over)

    def _agree(self, parameters: Parameters) -> None:
        self._parameters = parameters
        if parameters.size is not None:
            self.assembly.size = parameters.size

    @property
    def _can_start_over(self) -> bool:
        return not (self._piped or self._station.store.ordered)

    @property
    def cluster(self) -> Cluster | None:
        return self._neighbours.cluster if self._neighbours else None

    @property
    def deadline(self) -> int:
        deadline = super().deadline
        return min(deadline, self._horizon.deadline or deadline)

    def advance(self, now: int) -> list[Transmission]:
        self.assembly.give_up_before(self._horizon.advance(now), now)
        return super().advance(now)

    def overflowed(self) -> None:
        self._listener.overflowed()

    def on_offer(self, offer: Offer, size: int, now: int, origin: Hashable) -> None:
        if not self._enter(offer):
            return
        self.origin = origin
        if self._listener.hear_offer(offer, size, now, origin):
            self._heard_sender(now)
        if self._neighbours:
            self._neighbours.hear_offer(offer, direct=True)
        self._follow_slot(offer, now)

    def on_echo(self, echoed: Offer | Close, size: int, now: int) -> None:
        """From a neighbour, who may have heard what was meant for an earlier run of this receiver."""
        finished = self.status is not Status.RECEIVING
        if isinstance(echoed, Close):
            if finished:
                self.dismiss(now)
        elif self._neighbours and self._neighbours.stands_in(echoed, now) and self._enter(echoed):
            self._listener.hear_echo(echoed, size, now)
            self.idle.hear(now)
            self._neighbours.hear_offer(echoed, direct=False)
            slots = tuple(slot for slot in echoed.slots if finished or slot.wait is not None)
            self._follow_slot(echoed._replace(slots=slots), now)

    def _enter(self, offer: Offer) -> bool:
        """False for an offer that is of no more use."""
        if self.dismissed or self._listener.is_stale(offer):
            return False
        if offer.parameters and offer.version < self._listener.reading.version:
            self._fall_back(offer.parameters, offer.version)
        elif offer.parameters:
            self._check_parameters(offer.parameters)
        if offer.patience:
            self.idle.follow(offer.patience)
        return self._listener.enter(offer)

    def _check_parameters(self, parameters: Parameters) -> None:
        known = self._parameters
        if parameters._replace(size=known.size) != known or (
            known.size and parameters.size not in (None, known.size)
        ):
            raise FrameError("contradicts the transfer's first offer")
        if known.size is None and parameters.size is not None:
            if parameters.geometry.blocks(parameters.size) < self.assembly.reach:
                raise FrameError("ends the stream before blocks that have come")
            self._agree(parameters)

    def _fall_back(self, parameters: Parameters, version: int) -> None:
        """The sender has met a receiver that takes no later version, and starts over. A pipe just goes on."""
        self._listener.reading = reading_for(version)
        if self.status is not Status.RECEIVING or (
            self._piped and parameters.geometry == self._parameters.geometry
        ):
            self._agree(parameters)
            if self._neighbours:
                self._neighbours.go_on_in(version)
        else:
            self.assembly.close(Status.RECEIVING)
            self._begin_stream(parameters)

    def _heard_sender(self, now: int) -> None:
        self.idle.hear(now)
        if self._listener.take_burst_over():
            self._horizon.end_burst(now)
        if self._neighbours and (end := self._listener.burst_end) is not None:
            self._neighbours.cluster.hear_burst(self._listener.round + 1, end, now)

    def _follow_slot(self, offer: Offer, now: int) -> None:
        if self._station.silent or (slot := self._listener.find_slot(offer)) is None:
            return
        if slot.wait is None:
            # If we are not done, the sender means an earlier run of this receiver: nothing to report.
            self.guard.proven &= self.status is not Status.RECEIVING or self._listener.was_called
            if not self._stays_for_neighbours():
                self.dismiss(now)
        elif not self.guard.proven and slot.nonce == self.guard.nonce:
            self.guard.proven = True
            self.assembly.advance(now)

    def on_data(self, run: DataRun, size: int, now: int, origin: Hashable) -> bool:
        """Frames of this size. False if they cannot be taken yet, or not together."""
        last, reading = run.last, self._listener.reading
        if reading.is_obsolete(last):
            return True
        if reading.is_early(last):
            return False
        if last.block >= self.assembly.blocks:
            raise FrameError("block out of range")
        if len(last.row) != self._row_size or last.sources > self._parameters.geometry.block_packets:
            raise FrameError("does not fit the offered blocks")
        if (position := reading.place(run, open_pipe=self._parameters.size is None)) is None:
            return False
        if not self.dismissed and self._listener.hear_data(position, len(run.packets), size, now, origin):
            self._heard_sender(now)
        if self._neighbours:
            self._neighbours.hear_data(run, now)
        self.take(last.block, last.sources, run.packets, run.rows, now)
        return True

    def take(self, block: int, sources: int, packets: list[int], rows: bytes, now: int) -> None:
        """Store packets, wherever they came from. `sources` is 0 where the stream's size tells the count."""
        self.begun = True
        assembly, parameters = self.assembly, self._parameters
        cannot_ask = not parameters.repeats and (parameters.one_way or (self._piped and self._station.silent))
        if cannot_ask and self._piped:
            self._horizon.hear(block)
        if cannot_ask and block >= assembly.limit:
            assembly.give_up_before(block + 1 - (assembly.limit - assembly.base), now)
        assembly.add(
            block, sources or parameters.geometry.packets_in(block, parameters.size), packets, rows, now
        )
        assembly.count_progress(now)

    def _learn(self, cluster: Cluster, now: int) -> None:
        assert self._neighbours is not None
        neighbours = self._neighbours
        if self.assembly.spoiled:
            neighbours.distrust()
        for block, sources, packets, rows in neighbours.recovered():
            if block < self.assembly.blocks and sources <= self._parameters.geometry.block_packets:
                neighbours.took(len(packets))
                self.idle.hear(now)
                self.take(block, sources, packets, rows, now)
            if self.assembly.spoiled:
                neighbours.distrust()
        self.over |= neighbours.leaving and not neighbours.needs_us(self._listener.round)

    def _stays_for_neighbours(self) -> bool:
        """Asked when there is no other reason to."""
        neighbours = self._neighbours
        if not (neighbours and self.status is Status.COMPLETE and neighbours.needs_us(self._listener.round)):
            return False
        neighbours.leaving = True
        return True

    def _remember(self) -> None:
        """A live stream may still be joined if nothing was taken of it, or if we left it at a gap."""
        untouched = not (self.assembly.sink and self.assembly.sink.layout)
        left_at_gap = self.status is Status.BEHIND and not (self.dismissed or self.assembly.skips_gaps)
        if not (self._piped and (untouched or left_at_gap)):
            super()._remember()

    def end(self, now: int, status: Status, detail: str = "") -> None:
        if self.status is not Status.RECEIVING:
            return
        if status in _SPOILED and self._can_start_over and self._neighbours and self._neighbours.distrust():
            self.assembly.close(status)
            return self._begin_stream(self._parameters)
        super().end(now, status, detail)
        self.over |= self._parameters.one_way
        if self._neighbours:
            self._neighbours.cluster.stop_taking(now)
            self.over = self.over and (self.dismissed or not self._stays_for_neighbours())

    def _ack_time(self) -> int | None:
        leaving = self._neighbours is not None and self._neighbours.leaving
        return (
            None
            if self._parameters.one_way or (leaving and not self._listener.has_slot)
            else self._listener.due
        )

    def _ack(self, now: int) -> list[Transmission]:
        station, neighbours, report = self._station, self._neighbours, self._report()
        station.events.append(AckSent(now, report.base, sum(need * run for need, run in report.needs)))
        encode = station.wire.of(self.transfer, self._listener.reading.version).encode_report
        if neighbours is None:
            return self._listener.answer(report, encode, now)
        report = report._replace(helped=neighbours.given)
        return self._listener.answer(report, encode, now, neighbours.cluster.pool.backlog)

    def _report(self) -> Report:
        """What the flow and the delivery have to say."""
        assembly, guard, (_, size, geometry, *_) = self.assembly, self.guard, self._parameters
        base = assembly.blocks if self.status is Status.COMPLETE else assembly.base
        report = Report(self.transfer, 0, self._station.number, self.status, base=base, proven=guard.proven)
        report = report._replace(nonce=guard.nonce if self._station.wire.keyed else 0)
        if report.final:
            return report._replace(note=assembly.note(_MOST_NOTE))
        # A receiver that must take blocks in order lists all that it has room for, and wants no others yet.
        bounded = self._listener.reading.declines and assembly.limit < assembly.blocks
        blocks = range(base, min(assembly.limit if bounded else assembly.reach, assembly.blocks))
        needs = [assembly.need(block, geometry.packets_in(block, size)) for block in blocks[:_MOST_LISTED]]
        wants_rest = len(blocks) > _MOST_LISTED or not (bounded or assembly.pending or assembly.swamped)
        return report._replace(needs=need_runs(needs), wants_rest=wants_rest)
