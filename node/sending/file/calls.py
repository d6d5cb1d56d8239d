"""The calls in a round of the file protocol: who is to answer, when and how often, and what that costs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.sending.file import copies as repeats
from turncast.node.sending.file.burst import Burst, Carrier, Run
from turncast.node.sending.file.estimates import UNINFORMED, pool
from turncast.node.sending.file.pace import Pace
from turncast.node.sending.file.roster import Peer, Roster, Sent
from turncast.node.sending.file.slots import Schedule, assign_slots, slot_length
from turncast.node.sending.file.timers import BLIND_WAIT, SLOWEST, Timers
from turncast.node.sending.file.window import Choice, Window
from turncast.node.settings import DEFAULT_GEOMETRY, MAX_UNCALLED, FilePlan, Geometry
from turncast.node.wire.encoding import Encoding
from turncast.node.wire.frames import (
    NO_FINGERPRINT,
    PROBE_FINGERPRINT,
    Answer,
    Course,
    Offer,
    OpenSlots,
    Page,
    Slot,
    Terms,
)

_SAMPLE = 4  # the fewest receivers that are called, when calling all is dear
_SMALL_SHARE = 50  # a part of a burst's time that is not worth saving
_OPEN_TIME = 130 * MILLISECOND  # that open slots may take beyond the fewest, on any link
_DRIFT_ROOM = 6  # bytes
_INSIST_EVERY = 4  # while nobody answers, only one call in so many is long enough to outlast a fade
_QUEUED_OFFERS = 2  # in a call that may only be joining the earlier ones in a modem's queue
_CALLS_IN_TIMEOUT = 8
_CHANCE_STARVED = 2  # bursts in a row that a receiver may well lose whole
_SLOTS_PER_STRANGER = 3
_PROBE_SLOTS = 8
_LONG = 200 * SECOND  # stands for any time in an offer whose size is wanted beforehand
_PROBE_TERMS = Terms(PROBE_FINGERPRINT, 1, Geometry(1, 1), window=1)


@dataclass(slots=True)
class Round:
    number: int
    start: int
    burst: Burst
    runs: Iterator[Run]
    called: list[Peer]
    schedule: Schedule
    copies: int  # of each report
    far: int | None  # the longest round trip that is expected
    unheard: set[int] = field(default_factory=set)  # of those called
    sent: Sent | None = None  # set when the last frame has been made
    ends: int = 0  # when the burst is believed to leave the air
    answered: bool = False
    reports_end: int = 0  # of the copies that are still coming

    @property
    def listens(self) -> bool:
        return bool(self.called or self.schedule.open)


class Caller:
    def __init__(
        self,
        carrier: Carrier,
        window: Window,
        plan: FilePlan,
        roster: Roster,
        pace: Pace,
        timers: Timers,
        transfer: int,
    ) -> None:
        self.probe_wire: Encoding | None = None  # while receivers of version 1 are looked for
        self.tail = plan.radio.airtime(carrier.wire.least_mtu())  # of a burst that calls a few
        self._carrier, self._window = carrier, window
        self._plan, self._radio, self._transfer = plan, plan.radio, transfer
        self._roster, self._pace, self._timers = roster, pace, timers
        self._opened_at = 0
        self._room_doublings = 0

    def full_wait(self) -> int:
        """What a round costs that calls everyone."""
        others = max(0, len(self._roster.unsettled) + _SLOTS_PER_STRANGER * self._roster.missing - 1)
        return self.empty_wait() + others * self.slot() if self._plan.receivers != 0 else 0

    def far(self, peers: Sequence[Peer]) -> int | None:
        measured, told = self._roster.far, self._radio.delay
        unmeasured = measured is None or self._roster.missing or not all(peer.round_trips for peer in peers)
        if told is not None and unmeasured:
            return max(2 * told, measured or 0)
        return measured

    def answer_time(self, size: int) -> int:
        return round(self._radio.ack_airtime(size) / self._pace.link_speed)

    def slot(self) -> int:
        """About one receiver's."""
        return slot_length(self._radio, self.answer_time(self._carrier.wire.report_size(1)))

    def empty_wait(self) -> int:
        """What a round costs that calls one receiver."""
        trips = [min(peer.round_trips) for peer in self._roster.unsettled if peer.round_trips]
        # The least of the recent round trips, since one that a queue has swollen would lengthen bursts.
        far = max(trips, default=self.far([]) or 0)
        return far + 2 * (self._radio.turnaround + self._radio.guard + self.tail) + self.slot()

    def short_wait(self) -> int:
        """What a further round costs, for the few that a burst has left short."""
        return self.empty_wait() + min(len(self._roster.active) // 4, _SAMPLE) * self.slot()

    def offers_time(self, wire: Encoding, page_size: int) -> int:
        """Of the offers around one data frame that call one receiver, were every number in them large."""
        terms = self._terms()._replace(size=1 << 34, geometry=DEFAULT_GEOMETRY, window=1)
        slot = Slot(0xFFFF_FFFF, _LONG, wire.keyed)
        offer = Offer(0, 1 << 13, 0, terms, self._timers.patience(0, 0), Answer(1 << 10, 1), (slot,))
        offer = offer._replace(open=None if self._plan.numbered else OpenSlots(_LONG, _LONG, 1))
        opening = offer._replace(course=Course(0, 1, _LONG, _LONG))
        return self._carrier.airtime([*wire.pages(opening, page_size), *wire.pages(offer, page_size)])

    def _could_fall_back(self, wire: Encoding) -> bool:
        """Whether `max_burst` leaves room to ask in that version, and then to go on in it."""
        if (most := self._radio.max_burst) is None:
            return True
        own = self.offers_time(self._carrier.wire, self._carrier.page_size)
        frame = self._radio.airtime(wire.data_size(self._carrier.terms))
        return frame + own + self.offers_time(wire, 1 << 16) <= most

    def to_call(self, choice: Choice) -> list[Peer]:
        """Everyone, unless that is dear and the burst is not their last. Then the neediest stand for all."""
        peers, duration = self._roster.unsettled, sum(p.packets for p in choice.portions) * self._timers.frame
        affordable = max(_SAMPLE, max(self.empty_wait() // 4, duration // _SMALL_SHARE) // self.slot())
        if (
            len(peers) <= 2 * affordable
            or not duration
            or self._carrier.wire.version == 1
            or self._window.bounded
        ):
            return peers
        # Only its own word tells what a receiver held before, and it stores nothing until its nonce is
        # echoed.
        resumable = self._carrier.terms.fingerprint != NO_FINGERPRINT
        due = {
            peer.number
            for peer in peers
            if peer.number in choice.finishing
            or peer.uncalled >= MAX_UNCALLED
            or peer.nonce
            or (peer.last is None and (resumable or self._carrier.wire.keyed))
        }
        others = [peer for peer in peers if peer.number not in due]
        others.sort(key=lambda peer: (not peer.active, peer.last is None, -self._window.to_go(peer)))
        due.update(peer.number for peer in others[: max(0, affordable - len(due))])
        return [peer for peer in peers if peer.number in due]

    def open_slots(self, number: int, now: int, finishing: bool) -> int:
        plan, missing, slot = self._plan, self._roster.missing, self.slot()
        if plan.numbered or plan.receivers == 0:
            return 0
        affordable = max(self.empty_wait() // 4, _OPEN_TIME) // slot
        if plan.receivers is None and missing:
            fewest, most = 8, 64
        elif missing:
            fewest, most = 2 + 2 * missing, 8 * missing * (missing - 1)
        else:
            fewest, most = (4, 8) if plan.receivers is None else (2, 2)
            due = now >= self._opened_at + max(SECOND, _SMALL_SHARE * fewest * slot)
            if not (due or (plan.receivers is None and (number < 2 or finishing))):
                return 0
        self._opened_at = now
        return min(max(fewest, min(affordable, most)), 0xFFFF)

    def _terms(self) -> Terms:
        window = self._window.width if self._carrier.wire.version == 1 else None
        return self._carrier.terms._replace(size=self._carrier.source.size, window=window)

    def _room(self, number: int, called: Sequence[Peer], newcomers: bool, choice: Choice) -> int:
        """For a report on the blocks in flight, and more if someone was short of room."""
        wire, window = self._carrier.wire, self._window
        if wire.version == 1:
            blocks = window.frontier - min((peer.needs.base for peer in called), default=0)
            return min(wire.report_size(max(0, min(window.width, blocks))), self._carrier.page_size)
        if any(peer.last and peer.last.cramped for peer in called):
            self._room_doublings = min(self._room_doublings + 1, 12)
        highest = 0xFFFF_FFFF if newcomers else max((peer.number for peer in called), default=1)
        room = wire.report_size(len(choice.portions) + bool(choice.portions), highest, number)
        room += (
            (4 << self._room_doublings)
            - 4
            + _DRIFT_ROOM * (self._pace.link_speed < 1 or self._timers.unanswered > 0)
        )
        if any(peer.note_calls for peer in called):
            room = self._carrier.page_size
        # Where it costs next to nothing, nobody need be short of room.
        spare = self.empty_wait() // _SMALL_SHARE // 4 // max(1, len(called) + 4 * newcomers)
        room = max(room, spare * (self._radio.ack_rate or self._radio.rate) // (8 * SECOND))
        return min(room, self._carrier.page_size)

    def lay_out(
        self,
        number: int,
        now: int,
        sequence: int,
        choice: Choice,
        called: list[Peer],
        open_slots: int,
        released: tuple[Slot, ...],
    ) -> Round:
        carrier, plan, roster, timers = self._carrier, self._plan, self._roster, self._timers
        wire, far, portions = carrier.wire, self.far(called), choice.portions
        strangers = bool(open_slots) or any(peer.last is None for peer in called)
        unmet = [peer for peer in called if peer.last is None and peer.missed]
        probe_wire = self.probe_wire if (open_slots or unmet) and not carrier.source.floor else None
        probe_wire = probe_wire if probe_wire and self._could_fall_back(probe_wire) else None
        room = self._room(number, called, bool(open_slots), choice)
        airtime = self.answer_time(room)
        # A report that nothing waits for is worth a part of a round.
        worth = (self.empty_wait() + (BLIND_WAIT if far is None else 0)) // (
            1 if choice.finishing or not portions else 2
        )
        awaited = [peer for peer in called if peer.active] or called
        missed = min((peer.missed for peer in awaited), default=timers.unanswered)
        loss = max(roster.report_loss.mean, min(0.3 * missed, 0.7))
        copies = repeats.report_copies(
            loss, airtime, max(1, len(called) + roster.missing), worth, self._radio.guard + self._radio.keying
        )
        # If nobody is heard, the return link may be slower than we think, and the reports colliding.
        least_missed = min((peer.missed for peer in called if peer.missed), default=0)
        spread = 1 << min(max(timers.unanswered, min(least_missed - 1, 2)), SLOWEST.bit_length() - 1)
        airtime = max(copies * airtime, self.answer_time(probe_wire.report_size(0)) if probe_wire else 0)
        if plan.timeout:  # which must leave time for several calls
            length = max(1, len(called) + open_slots) * slot_length(self._radio, airtime)
            spread = max(1, min(spread, plan.timeout // _CALLS_IN_TIMEOUT // length))
        # In version 1, those who are not called answer in their old slots, which must stay clear.
        standing = wire.version == 1 and 0 < len(called) < len(roster.unsettled)
        peers, turn = (roster.unsettled, 0) if standing else (called, number)
        # One that hears offers and never data may be answering over it, on a link that is slower than stated.
        # Or the offers' copies may have filled a short queue before it.
        caution, lead = 1, 0
        if portions and (starved := max((peer.starved for peer in called), default=0)) > _CHANCE_STARVED:
            caution = min(1 << starved - _CHANCE_STARVED, SLOWEST)
            lead = caution * timers.frame
        schedule = assign_slots(
            peers,
            self._radio,
            airtime,
            far=far or 0,
            open_slots=open_slots,
            turn=turn,
            spread=spread,
            lead=lead,
        )
        if standing:
            schedule = replace(schedule, slots=schedule.of(called))
        terms = self._terms()
        everyone = (
            wire.version == 1 or strangers or plan.silent_loss is not None or carrier.terms.size is None
        )
        everyone |= plan.repeat or any(peer.last is None or peer.missed for peer in roster.unsettled)
        patience = timers.patience((far or 0) + schedule.length + timers.pause, self.tail)
        slots = schedule.slots + released
        offer = Offer(
            self._transfer,
            number,
            0,
            terms if everyone else None,
            patience,
            Answer(room, copies),
            slots,
            schedule.open,
        )
        probe: list[Page] = []
        if probe_wire is not None:
            own = schedule.of(unmet[number * _PROBE_SLOTS % len(unmet or [0]) :][:_PROBE_SLOTS])
            question = Offer(
                probe_number(self._transfer),
                number,
                0,
                _PROBE_TERMS,
                patience,
                Answer(0, 1),
                own,
                schedule.open,
            )
            probe = probe_wire.pages(question, 1 << 16)
        losses = pool([peer.loss for peer in roster.active])
        worst = max((each for each in losses if each is not UNINFORMED), default=None)
        page_time = carrier.airtime([*wire.pages(offer, carrier.page_size), *probe], self._pace.speed)
        insists = not timers.unanswered or timers.unanswered % _INSIST_EVERY == _INSIST_EVERY - 1
        offers = repeats.offer_copies(
            worst,
            page_time,
            max(1, len(called) + roster.missing),
            worth,
            slot=self.slot(),
            ends=1 + bool(portions),
            missed=missed * insists,
        )
        if plan.timeout and spread > 1:  # few such calls fit, and beside their slots a copy costs little
            offers = max(offers, min(_CALLS_IN_TIMEOUT, schedule.length // (SLOWEST * page_time)))
        offers = max(1, offers // caution)
        if plan.silent_loss is not None and portions:
            offers = max(offers, repeats.silent_offer_copies(plan.silent_loss))
        if self._radio.keying and timers.unanswered:
            offers = min(offers, _QUEUED_OFFERS)
        if self._radio.max_burst is not None:
            offers = max(1, min(offers, self._radio.max_burst // (8 * page_time)))
        burst = Burst(
            carrier,
            offer,
            portions,
            copies=offers,
            sequence=sequence,
            share=self._pace.share,
            interleave=worst is None or worst.memory > 0 or plan.silent_loss is not None,
            probe=probe,
        )
        return Round(number, now, burst, burst.runs(), called, schedule, copies, far)


def probe_number(transfer: int) -> int:
    return transfer ^ 1
