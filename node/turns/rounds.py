"""Lays out one round: the slots, the copies, and what receivers are told of our patience."""

from collections.abc import Sequence
from typing import NamedTuple

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.layers import UNINFORMED, Load, Loss, copies_for_silent
from turncast.node.settings import FilePlan, Radio
from turncast.node.turns.copies import Stakes, copies
from turncast.node.turns.costs import Costs
from turncast.node.turns.members import Member
from turncast.node.turns.silence import LEAST_BACK_OFF, Silence
from turncast.node.turns.slots import Schedule, assign_slots, releases
from turncast.node.wire.bursts import Call, Framing
from turncast.node.wire.frames import MAX_COPIES, Answer, Patience

BLIND_WAIT = SECOND  # for a round trip that is neither told nor measured, as in TCP (RFC 6298)
_HOST_MARGIN = 50 * MILLISECOND  # by which a busy host may answer late
_MOST_OFFERS = 64  # copies; a fade that outlasts them is left to the next call
_OFFERS_SHARE = 8  # of `max_burst`, that the copies at each end of a burst may take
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


class Link(NamedTuple):
    """What is believed of the link and its receivers as a round begins."""

    costs: Costs
    farthest: int | None  # the longest round trip to expect, if there is any telling
    speed: float  # the share of the stated rate at which our frames cross
    return_speed: float
    losses: Sequence[Loss]  # of the active receivers
    report_loss: float
    missing: int
    introduces: bool  # someone may not have the terms
    last_calls: int  # how many must go unanswered before we give up


class Layout(NamedTuple):
    call: Call
    schedule: Schedule
    answers_in: int  # from the burst's end until the last slot is over, here
    margin: int  # how much longer a report that is due is waited for
    probe_timeout: int  # from the burst's end until the next call, if nobody answers


def lay_out(
    outline: Outline, link: Link, room: int, plan: FilePlan, framing: Framing, silence: Silence, now: int
) -> Layout:
    """`room` is the most bytes in a report."""
    radio, called, load = plan.radio, outline.called, outline.load
    unmet = tuple(member.number for member in called if member.report is None and member.missed)
    report = answer_time(radio, room, link.return_speed)
    stranger = answer_time(radio, framing.stranger_size(), link.return_speed) * bool(
        outline.open_slots or unmet
    )

    def arrange(answer: int, lead: int = 0) -> tuple[Schedule, Call]:
        options = {"farthest": link.farthest or 0, "open_slots": outline.open_slots, "round": outline.number}
        schedule = assign_slots(called, radio, answer, lead=lead, **options)
        slots = schedule.slots + releases(outline.released)
        call = Call(outline.number, Patience(0, 0), Answer(room, 1), slots, schedule.open)
        return schedule, call._replace(introduces=link.introduces or bool(outline.open_slots), unmet=unmet)

    # A receiver that hears offers and never data may be answering over it, which is one more sign that the
    # link is slower than we believe.
    unfed = max((member.unfed.bursts - _UNLUCKY for member in called if load.packets), default=0)
    misses, slots = max(silence.calls, unfed), max(1, len(called) + outline.open_slots)
    offer = framing.airtime(framing.closing_pages(arrange(report)[1]), link.speed)
    slowdown = silence.back_off(now, misses, offer + slots * report).wait
    offers, reports = _copies(
        outline, link, plan, offer, report, slowdown, most=_MOST_OFFERS >> max(0, unfed)
    )

    talking, answer = offers * offer + link.costs.frame * bool(load.packets), max(reports * report, stranger)
    exchange = talking + slots * answer
    back_off = silence.back_off(now, misses, exchange)
    if radio.keying:  # such modems wait for a clear channel, however long a frame takes
        back_off = back_off._replace(slots=1)
    schedule, call = arrange(round(answer * back_off.slots), lead=round(talking * (back_off.slots - 1)))

    blind = min(BLIND_WAIT, silence.longest_wait)
    answers_in = schedule.length + (blind if link.farthest is None else link.farthest)
    margin = _margin(radio, link.farthest or 0, called)
    # Even a prompt call and its answer must be able to leave a slow link before the next call joins them.
    clearing = round((talking + answer) * max(0, back_off.wait - back_off.slots))
    probe_timeout = silence.wait(now, answers_in + margin + clearing)
    patience = _patience(plan, link, load, silence, probe_timeout + talking, exchange, now)
    call = call._replace(patience=patience, answer=Answer(room, reports), copies=offers)
    return Layout(call, schedule, answers_in, margin, probe_timeout)


def answer_time(radio: Radio, size: int, speed: float) -> int:
    return round(radio.ack_airtime(size) / speed)


def _copies(
    outline: Outline, link: Link, plan: FilePlan, offer: int, report: int, back_off: float, most: int
) -> tuple[int, int]:
    """Of each offer and of each report, which take so long. Backing off makes every copy cost more."""
    load, called, costs = outline.load, outline.called, link.costs
    receivers = max(1, len(called) + link.missing)
    wait = costs.wait + (BLIND_WAIT if link.farthest is None else 0)
    if load.packets and not load.finishes:
        wait //= 2  # nothing waits for these reports, since more data follows anyway
    stakes = Stakes(receivers, costs.slot, wait + round((back_off - 1) * (offer + receivers * report)))
    missed = min((member.missed for member in called), default=0)
    suspected = min(_LOSS_PER_MISS * missed, _MOST_SUSPECTED)
    forward = max((loss for loss in link.losses if loss is not UNINFORMED), default=_UNKNOWN_LOSS)
    forward = forward._replace(mean=max(forward.mean, suspected))
    back = Loss(max(link.report_loss, suspected), 0)

    offers = copies(forward, round(offer * back_off), stakes, most, twice=load.packets > 0)
    if plan.silent_loss is not None and load.packets:
        offers = max(offers, copies_for_silent(plan.silent_loss))
    if plan.radio.max_burst is not None:
        offers = max(1, min(offers, plan.radio.max_burst // (_OFFERS_SHARE * offer)))
    return offers, copies(back, round(receivers * report * back_off), stakes, MAX_COPIES)


def _margin(radio: Radio, farthest: int, called: Sequence[Member]) -> int:
    # A modem that waits for a clear channel does so for a time that is never the same.
    jitter = max([radio.keying, *(member.jitter for member in called)])
    return _HOST_MARGIN + farthest // 16 + min(2 * jitter, max(farthest, 2 * BLIND_WAIT)) + radio.guard


def _patience(
    plan: FilePlan, link: Link, load: Load, silence: Silence, call: int, exchange: int, now: int
) -> Patience:
    """Receivers outlast both our timeout, which may start and end a `call` late, and our last calls.

    One that has finished stays for as long as we may call, which can be longer still.
    """
    last_calls = link.last_calls * (call + LEAST_BACK_OFF * exchange)
    fade = link.costs.frame * (2 if plan.timeout else _FADE_FRAMES)
    timeout = silence.timeout + 2 * call
    queue = silence.allowed_for_queue(now, load.packets * link.costs.frame)
    return Patience(max(timeout, last_calls) + fade, queue + timeout + last_calls)
