"""Puts a round's call and its packets into frames: offers, then data, then the offers again.

Every frame tells how long its burst has left, so the whole burst is timed before its first frame is made.
The frames themselves are made a few at a time, as they fall due.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from turncast.node.core import MICROSECOND, MILLISECOND, SECOND
from turncast.node.layers import Packets
from turncast.node.settings import DEFAULT_GEOMETRY, FilePlan
from turncast.node.wire.encoding import Encoding
from turncast.node.wire.frames import (
    Answer,
    Data,
    FrameError,
    Offer,
    OpenSlots,
    Page,
    Parameters,
    Patience,
    Report,
    Slot,
    Timetable,
    probe_number,
)

# Data frames between beacons, which are offers without slots, for receivers that missed the first ones.
# They take under 1% of the air. On very fast links they are fewer, since each interrupts a run of data.
_BEACON_FEWEST, _BEACON_MOST, _BEACON_TIME = 128, 1_024, 5 * MILLISECOND
_BEACONS_APART = 4  # times as far, when everyone has the parameters, and only the burst's end is news
_MOST_AT_ONCE = 256  # frames, so that they are still in the processor's cache when they are sent
_RUNS_AHEAD = 4  # that fit the plan's lookahead, so that the link never runs dry
_LEAST_PAGE = 128  # bytes that any path carries, where no `mtu` says less
_LONGEST_BURST = 86_400 * SECOND  # well within what `remaining` can say
_LONG = 200 * SECOND  # stands for any time in an offer whose size is wanted beforehand


class Call(NamedTuple):
    """What a round's offers say."""

    round: int
    patience: Patience
    answer: Answer
    slots: tuple[Slot, ...] = ()
    open: OpenSlots | None = None
    copies: int = 1  # of each offer
    introduces: bool = True  # someone may not have the parameters
    unmet: tuple[int, ...] = ()  # those of the called who have missed calls, and never answered one


class Run(NamedTuple):
    frames: Sequence[bytes]
    duration: int


class Extent(Protocol):
    """How much of a stream there is at the moment."""

    @property
    def size(self) -> int | None: ...

    @property
    def floor(self) -> int: ...

    @property
    def blocks(self) -> int: ...


class Framing:
    """How one transfer goes into the frames of wire version 2, and what room those leave.

    The layers ask it for sizes and limits, and never for the version. `adapter.py` has the other version.
    """

    slots_stand = False  # whether a slot holds until another is given, so that everyone answers every burst

    def __init__(
        self, wire: Encoding, plan: FilePlan, transfer: int, parameters: Parameters, stream: Extent
    ) -> None:
        self.wire, self.transfer, self.parameters = wire, transfer, parameters
        self.frame_size = self.largest_frame = wire.data_size(parameters)
        self.page_size = plan.radio.mtu or max(self.frame_size, _LEAST_PAGE)  # of an offer or a report
        self.run_time = plan.lookahead // _RUNS_AHEAD  # about how much is handed over at once
        self._plan, self._stream = plan, stream

    @property
    def reported_blocks(self) -> int:
        """How many a report can tell of, at two bytes each."""
        return max(2, (self.page_size - self.wire.report_size(0)) // 2)

    def most_packets(self, frame: int) -> int:
        """In one burst, where each takes so long."""
        return max(1, _LONGEST_BURST // frame)

    def report_size(self, blocks: int, receiver: int, round: int) -> int:
        return self.wire.report_size(blocks, receiver, round)

    def stranger_size(self) -> int:
        """The bytes that a receiver which has never answered may send, whatever room it was given."""
        return 0

    def read(self, report: Report) -> Report | None:
        """None for an answer to a probe, or to this transfer as it was in another version."""
        if report.transfer not in (self.transfer, probe_number(self.transfer)):
            raise FrameError("not a report on this transfer")
        return report if (report.transfer, report.version) == (self.transfer, self.wire.version) else None

    def answers_probe(self, report: Report) -> bool:
        """Whether it comes from a receiver for which we must fall back on version 1."""
        return False

    def offer(self, call: Call) -> Offer:
        # Those who cannot ask for the parameters may tune in at any time, and a pipe's change when it ends.
        always = self._plan.silent_loss is not None or self.parameters.repeats or self.parameters.size is None
        parameters = self.parameters._replace(size=self._stream.size) if call.introduces or always else None
        return Offer(
            self.transfer, call.round, 0, parameters, call.patience, call.answer, call.slots, call.open
        )

    def beacon(self, call: Call) -> Offer:
        return self.offer(call._replace(slots=(), open=None))

    def closing_pages(self, call: Call) -> list[Page]:
        """One copy of the offer that ends a burst."""
        return self.wire.pages(self.offer(call)._replace(closing=True), self.page_size)

    def airtime(self, pages: Iterable[Page], share: float = 1) -> int:
        # At least a microsecond each, as receivers tell an offer's copies apart by their `remaining`.
        airtime = self._plan.radio.airtime
        return sum(max(round(airtime(len(page(0))) / share), MICROSECOND) for page in pages)

    def spacing(self, share: float) -> int:
        """Of data frames, at this share of the stated rate."""
        return round(self._plan.radio.airtime(self.frame_size) / share)

    def offers_time(self) -> int:
        """Of the offers around one data frame that call one receiver, were every number in them large."""
        parameters = self.parameters._replace(size=1 << 34, geometry=DEFAULT_GEOMETRY, window=1)
        slot, patience = Slot(0xFFFF_FFFF, _LONG, self.wire.keyed), Patience(_LONG, _LONG)
        offer = Offer(0, 1 << 13, 0, parameters, patience, Answer(1 << 10, 1), (slot,))
        offer = offer._replace(open=None if self._plan.numbered else OpenSlots(_LONG, _LONG, 1))
        opening = offer._replace(timetable=Timetable(0, 1, _LONG, _LONG))
        return sum(self.airtime(self.wire.pages(each, self.page_size)) for each in (opening, offer))


class Burst:
    def __init__(self, framing: Framing, call: Call, packets: int, sequence: int, share: float) -> None:
        """`sequence` counts the data frames before this burst, and `share` is of the stated rate."""
        self.packets, self.spacing = packets, framing.spacing(share)
        self.run = max(1, min(_MOST_AT_ONCE, framing.run_time // self.spacing))  # frames at a time
        self._framing, self._round, self._share = framing, call.round, share
        self._sequence, self._stop = sequence, sequence + packets
        self._closing = framing.closing_pages(call) * call.copies
        self.tail = framing.airtime(self._closing, share)  # how long the closing offers last
        self._pages = self._offers_among_data(call) if packets else {}
        offers = sum(framing.airtime(pages, share) for pages in self._pages.values())
        self.duration = self.left = offers + packets * self.spacing + self.tail

    def _offers_among_data(self, call: Call) -> dict[int, list[Page]]:
        """By the sequence of the frame that they precede."""
        beacon, first = self._framing.beacon(call), self._sequence
        every = min(max(_BEACON_FEWEST, _BEACON_TIME // self.spacing), _BEACON_MOST)
        every *= 1 if beacon.parameters else _BEACONS_APART
        pages = {first: self._with_timetable(self._framing.offer(call), first) * call.copies}
        return pages | {
            at: self._with_timetable(beacon, at) for at in range(first + every, self._stop, every)
        }

    def _with_timetable(self, offer: Offer, sequence: int) -> list[Page]:
        timetable = Timetable(sequence, self._stop - sequence, self.spacing, self.tail)
        return self._framing.wire.pages(offer._replace(timetable=timetable), self._framing.page_size)

    def runs(self, coded: Iterable[Packets]) -> Iterator[Run]:
        """The frames, around exactly as many packets as the burst was timed for."""
        stops = iter([*self._pages, self._stop + 1])
        stop = next(stops)
        for block, sources, numbers, rows in coded:
            at = 0
            while at < len(numbers):
                if self._sequence == stop:
                    yield self._offer_run(self._pages[stop])
                    stop = next(stops)
                end = at + min(self.run, len(numbers) - at, stop - self._sequence)
                yield self._data_run(Packets(block, sources, numbers[at:end], rows[at:end]))
                at = end
        yield self._offer_run(self._closing)

    def _data_run(self, packets: Packets) -> Run:
        framing, spacing, (block, sources, numbers, rows) = self._framing, self.spacing, packets
        first = Data(
            framing.transfer, self._round, self.left - spacing, block, 0, b"", self._sequence, 0, sources
        )
        self.left -= len(numbers) * spacing
        self._sequence += len(numbers)
        frames = framing.wire.encode_run(framing.parameters, first, spacing, numbers, rows)
        return Run(frames, len(numbers) * spacing)

    def _offer_run(self, pages: Sequence[Page]) -> Run:
        before, frames = self.left, []
        for page in pages:
            self.left -= self._framing.airtime([page], self._share)
            frames.append(page(self.left))
        return Run(frames, before - self.left)
