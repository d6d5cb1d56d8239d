"""Lays out one round: the slots, the copies, and what receivers are told of our patience."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.layers import UNINFORMED, Load, Loss, copies_for_silent
from turncast.node.settings import FilePlan, Radio
from turncast.node.turns.copies import Stakes, copies
from turncast.node.turns.costs import Costs
from turncast.node.turns.members import Member
from turncast.node.turns.silence import LEAST_BACK_OFF, BackOff, Silence
from turncast.node.turns.slots import Schedule, assign_slots, first_clear, releases
from turncast.node.wire.bursts import Call, Framing
from turncast.node.wire.frames import MAX_COPIES, Answer, Patience

BLIND_WAIT = SECOND  # for a round trip that is neither told nor measured, as in TCP (RFC 6298)
_HOST_MARGIN = 50 * MILLISECOND  # by which a busy host may answer late
_MOST_OFFERS = 64  # copies; a fade that outlasts them is left to the next call
_LISTENING = 4  # times as long as a rapid call deafens us, so that most answers to earlier ones are heard
_OFFERS_SHARE = 8  # of `max_burst`, that the copies at each end of data may take. Without data, half
_UNKNOWN_LOSS = Loss(0.3, 0)  # for the offers to receivers that have yet to count anything
_LOSS_PER_MISS, _MOST_SUSPECTED = 0.3, 0.7  # missed calls are evidence of loss that no report can give
_UNLUCKY = 2  # bursts in a row of which a receiver may hear no data by chance
_FADE_FRAMES = 1_024  # that a receiver may miss in a row, and by default still wait for more


class Outline(NamedTuple):
    """What a round is to carry, and who is to answer it."""

    number: int
    load: Load
    called: Sequence[Member]
    open_slots: int
    released: Sequence[int]
    most_offers: int = _MOST_OFFERS  # copies of each


class Estimates(NamedTuple):
    """What is believed of the link and its receivers as a round begins."""

    costs: Costs
    farthest: int | None  # the longest round trip to expect, if there is any telling
    speed: float  # the share of the stated rate at which our frames cross
    return_speed: float
    losses: Sequence[Loss]  # of the active receivers
    report_loss: float
    missing: int
    introduces: bool  # someone may not have the parameters
    pause: int  # for which the budget may keep us off the air between two rounds
    last_calls: int  # how many must go unanswered before we give up
    taken: Sequence[int]  # where slots stand, those in which receivers that are not called may still answer


class RoundLayout(NamedTuple):
    call: Call
    schedule: Schedule
    margin: int  # how much longer a report that is due is waited for
    probe_timeout: int  # from the burst's end until the next call, if nobody answers
    hold_off: int  # before the burst


def answer_time(radio: Radio, size: int, speed: float) -> int:
    """Where our link has slowed to this `speed`, so has the return link, unless that is slower anyway."""
    stated = radio.ack_airtime(size)
    return max(stated, round(min(stated, radio.airtime(size)) / speed))


@dataclass(frozen=True, slots=True)
class Draft:
    """All that a round's layout follows from."""

    outline: Outline
    link: Estimates
    room: int  # the most bytes in a report
    plan: FilePlan
    framing: Framing
    silence: Silence
    now: int

    def lay_out(self) -> RoundLayout:
        link, silence, now, packets = self.link, self.silence, self.now, self.outline.load.packets
        report = answer_time(self.plan.radio, self.room, link.return_speed)
        offer = self.framing.airtime(self.framing.closing_pages(self._call(self._slots(report))), link.speed)
        offers, reports = self._copies(offer, report)

        talking = offers * offer + link.costs.frame * bool(packets)
        answer = max(reports * report, self._stranger_time())
        # Where the timeout leaves no room to widen every slot, it may still leave room to wait for the call.
        for_call = self._back_off(2 * talking)
        for_slots = self._back_off(talking + self._slot_count * answer)
        schedule = self._clear_slots(answer, for_slots.slots, lead=round(talking * (for_call.slots - 1)))

        margin = self._margin()
        round_trip = min(BLIND_WAIT, silence.longest_wait) if link.farthest is None else link.farthest
        # Even a call with the usual slots, and its answer, must be able to leave a slow link before the next.
        clearing = round(talking * for_call.spare + answer * for_slots.spare)
        deaf = talking + 2 * self.plan.radio.turnaround
        slots_over = schedule.length + margin
        probe_timeout = silence.wait(now, slots_over + round_trip + clearing, slots_over + _LISTENING * deaf)

        patience = self._patience(probe_timeout + talking + link.pause, talking + self._slot_count * answer)
        call = self._call(schedule)._replace(
            patience=patience, answer=Answer(self.room, reports), copies=offers
        )
        # If nobody hears any data, each burst may be falling into an outage that follows the answers.
        hold_off = silence.hold_off(min(self._unfed, default=0), link.costs.wait)
        return RoundLayout(call, schedule, margin, probe_timeout, hold_off)

    def _back_off(self, exchange: int) -> BackOff:
        back_off = self.silence.back_off(self.now, self._misses, exchange)
        # Modems that wait for a clear channel do so however long a frame takes, and need no wider slots.
        return back_off._replace(slots=1) if self.plan.radio.keying else back_off

    @property
    def _unfed(self) -> list[int]:
        """Before a burst of data: how many more bursts each receiver has lost whole than chance explains."""
        called = self.outline.called if self.outline.load.packets else ()
        return [max(0, member.unfed.bursts - _UNLUCKY) for member in called if member.active]

    @property
    def _misses(self) -> int:
        """One that hears offers and never data may be answering over it: one more sign of a slow link."""
        return max([self.silence.calls, *self._unfed])

    @property
    def _slot_count(self) -> int:
        return max(1, len(self.outline.called) + self.outline.open_slots)

    @property
    def _unmet(self) -> tuple[int, ...]:
        return tuple(
            member.number for member in self.outline.called if member.report is None and member.missed
        )

    def _stranger_time(self) -> int:
        if not (self.outline.open_slots or self._unmet) or not (size := self.framing.stranger_size()):
            return 0
        return answer_time(self.plan.radio, size, self.link.return_speed)

    def _slots(self, answer: int, lead: int = 0) -> Schedule:
        number, _, called, open_slots, *_ = self.outline
        options = {"farthest": self.link.farthest or 0, "open_slots": open_slots, "round": number}
        return assign_slots(called, self.plan.radio, answer, lead=lead, **options)

    def _clear_slots(self, answer: int, stretch: float, lead: int) -> Schedule:
        """If nobody is heard, that may be for answers in old slots. Two calls in four keep clear of those."""
        schedule = self._slots(round(answer * stretch), lead)
        if self._misses % 4 not in (1, 2) or not self.link.taken:
            return schedule
        lead = first_clear(self.link.taken, answer, lead, schedule.length - lead)
        return self._slots(round(answer * stretch), lead)

    def _call(self, schedule: Schedule) -> Call:
        """So far without patience or copies."""
        outline = self.outline
        slots, introduces = schedule.slots + releases(outline.released), self.link.introduces
        call = Call(outline.number, Patience(0, 0), Answer(self.room, 1), slots, schedule.open)
        return call._replace(introduces=introduces or outline.open_slots > 0, unmet=self._unmet)

    def _copies(self, offer: int, report: int) -> tuple[int, int]:
        """Of each offer and of each report, which take so long. Backing off makes every copy cost more."""
        link, load, called = self.link, self.outline.load, self.outline.called
        receivers = max(1, len(called) + link.missing)
        slowdown = self._back_off(offer + self._slot_count * report).wait
        wait = link.costs.wait + (BLIND_WAIT if link.farthest is None else 0)
        if load.packets and not load.finishes:
            wait //= 2  # nothing waits for these reports, since more data follows anyway
        stakes = Stakes(
            receivers, link.costs.slot, wait + round((slowdown - 1) * (offer + receivers * report))
        )

        missed = min((member.missed for member in called), default=0)
        suspected = min(_LOSS_PER_MISS * missed, _MOST_SUSPECTED)
        forward = max((loss for loss in link.losses if loss is not UNINFORMED), default=_UNKNOWN_LOSS)
        forward = forward._replace(mean=max(forward.mean, suspected))
        back = Loss(max(link.report_loss, suspected), 0)

        most = self.silence.most_copies(self.now, report, MAX_COPIES)
        reports = copies(back, round(receivers * report * slowdown), stakes, most)
        # Where no data arrives, the offers' copies may be what fills a short queue before it.
        most = self.silence.most_copies(self.now, offer, _MOST_OFFERS >> max(self._unfed, default=0))
        offers = copies(forward, round(offer * slowdown), stakes, most, twice=load.packets > 0)
        if self.plan.silent_loss is not None and load.packets:
            offers = max(offers, copies_for_silent(self.plan.silent_loss))
        if (longest := self.plan.radio.max_burst) is not None:
            offers = max(1, min(offers, longest // ((_OFFERS_SHARE if load.packets else 2) * offer)))
        return min(offers, self.outline.most_offers), reports

    def _margin(self) -> int:
        radio, farthest = self.plan.radio, self.link.farthest or 0
        # A modem that waits for a clear channel does so for a time that is never the same.
        jitter = max([radio.keying, *(member.jitter for member in self.outline.called)])
        return _HOST_MARGIN + farthest // 16 + min(2 * jitter, max(farthest, 2 * BLIND_WAIT)) + radio.guard

    def _patience(self, call: int, exchange: int) -> Patience:
        """Receivers outlast both our timeout, which may start and end a `call` late, and our last calls.

        Only one that has finished also outlasts what we allow for a queue. The others would hear its frames.
        """
        frame, slot, wait, _, full_wait = self.link.costs
        exchange = max(exchange, full_wait - wait + slot)  # later rounds may call more than this one
        last_calls = self.link.last_calls * (call + LEAST_BACK_OFF * exchange)
        fade = frame * (2 if self.plan.timeout else _FADE_FRAMES)
        timeout = self.silence.timeout + 2 * call
        queue = self.silence.allowed_for_queue(self.now, self.outline.load.packets * frame)
        return Patience(max(timeout, last_calls) + fade, queue + timeout + last_calls)
