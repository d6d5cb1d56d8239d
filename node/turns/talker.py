"""The talker's side of the turns, for one transfer.

Its owner goes through each round with it:

    allowance, audience   how much the next burst may carry, and for whom
    open_turn             who is called and how; the burst, cut to what the budget allows; and its start
    end_burst             the last frame has been handed over
    hear                  each report, which may move the `deadline`
    close_turn            at the deadline. Silences are counted, and the pace learns

Listening ends when all who were called have answered. Otherwise it ends after the last slot, or, if nobody
has answered at all, after the probe timeout of `silence`. Data is worth sending only while someone answers.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from turncast.node.core import MILLISECOND, SECOND, ceil_div
from turncast.node.events import Status
from turncast.node.layers import UNINFORMED, Allowance, Feedback, Load, Loss, copies_for_silent
from turncast.node.settings import FilePlan
from turncast.node.turns import calls, costs
from turncast.node.turns.budget import Budget
from turncast.node.turns.members import Member, Members, Sent
from turncast.node.turns.pace import Lasted, Outlook, Pace
from turncast.node.turns.rounds import BLIND_WAIT, Draft, Estimates, Outline, RoundLayout, answer_time
from turncast.node.turns.silence import Silence, calls_to_give_up
from turncast.node.turns.slots import slot_length
from turncast.node.wire.bursts import Burst, Framing
from turncast.node.wire.frames import ROUNDS, Report

_REMEMBERED_ROUNDS = 1_024  # far more than can be in flight, since calls grow rarer while nobody answers
_SEARCH_ROUNDS = 3  # in which receivers of unknown distance get twice as long as in the round before
_SLOTS_PER_STRANGER = 3  # about how many open slots it takes to meet one
_SLOTS_PER_OFFER = 16  # about so many fit one frame, which is what calling a few takes
_SHORT_SHARE = 4  # about one receiver in so many is left short by a burst that was meant to be the last
_MORE_ROOM = 4  # bytes, or two more blocks, for a report that was cramped. It doubles each time
_PAUSES_PER_WAIT = 8  # a burst that was cut short calls only if that costs no more than so many pauses
_MOST_DOUBLINGS = 12  # of the room for a report, by when it is more than any frame has
_FRAMES_IN_TIMEOUT = 16  # at the slowest pace, or a receiver could take the gaps between them for our death
_KEEP_ALIVES = 16  # in a timeout, so that a receiver survives many lost ones
# Calls that only wait for a disk or a reader grow rarer by this step, up to a delay that nobody minds.
_POLL_STEP, _LONGEST_POLL = 5 * MILLISECOND, 100 * MILLISECOND
# Nobody answers a close, so it is repeated: so often at most, and at least, and otherwise for so long.
_MOST_CLOSES, _FEWEST_CLOSES, _CLOSING_TIME = 16, 3, SECOND // 4
_CLOSE_GAP = MILLISECOND  # so that they do not travel as one packet


class Turn(NamedTuple):
    round: int
    start: int
    burst: Burst
    listens: bool  # whether anyone is to answer it


class Outcome(NamedTuple):
    """How it stands with one receiver."""

    number: int
    origin: Hashable
    status: Status
    note: bytes


@dataclass(slots=True)
class _Round:
    turn: Turn
    called: list[Member]
    layout: RoundLayout
    unheard: set[int] = field(default_factory=set)  # of those called
    sent: Sent | None = None  # once its last frame has been handed over
    ends: int = 0  # when the burst is believed to leave the air
    answered: bool = False
    reports_end: int = 0  # of the copies that are still coming


class Talker:
    _round: _Round

    def __init__(self, plan: FilePlan, framing: Framing, budget: Budget) -> None:
        self._plan, self._radio, self._framing, self._budget = plan, plan.radio, framing, budget
        self._members = Members(1 if plan.receivers is None else plan.receivers, numbered=plan.numbered)
        self._silence = Silence(plan.timeout, framing.transfer)
        self._pace = Pace()
        self._rounds = self._packets = 0
        self._history: dict[int, Sent] = {}  # by the round's number on the wire
        self._data, self._data_end = Lasted(1, 1), 0  # the latest burst with data
        self._judged = True  # whether the pace has learnt from that burst
        self._polls = 0  # rounds in a row without data
        self._call_time = plan.radio.airtime(framing.wire.least_mtu())  # of offers that call a few
        self._opened_at = 0  # when open slots were last left
        self._doublings = 0  # of the room for reports

    @property
    def packets(self) -> int:
        """Data frames in all the turns so far."""
        return self._packets

    @property
    def missing(self) -> int:
        return self._members.missing

    @property
    def answered(self) -> bool:
        """Whether anyone who lacks data has answered lately."""
        return not self._silence.calls and any(member.report for member in self._members.active)

    @property
    def anyone_complete(self) -> bool:
        return any(member.status is Status.COMPLETE for member in self._members.all)

    def outcomes(self) -> list[Outcome]:
        return sorted(Outcome(m.number, m.origin, m.status, m.note) for m in self._members.all)

    def audience(self) -> dict[int, Loss]:
        """Whom data is sent for. At first, that includes those whom we have yet to meet, numbered below 0."""
        strangers = 0 if self._rounds else self._members.missing
        return self._members.losses() | dict.fromkeys(range(-strangers, 0), UNINFORMED)

    def allowance(self) -> Allowance:
        if not self._rounds:
            return costs.first_allowance(self._costs(), self._radio, self._framing)
        return costs.allowance(self._costs(), self._pace, self._framing)

    def _costs(self) -> costs.Costs:
        members, radio, pace = self._members, self._radio, self._pace
        frame = self._framing.spacing(min(pace.speed, pace.host_speed))
        slot = slot_length(radio, answer_time(radio, self._framing.wire.report_size(1), pace.link_speed))
        # The least of the recent round trips, since one that a queue has swollen would lengthen bursts.
        trips = [min(member.round_trips) for member in members.pending if member.round_trips]
        wait = max(trips, default=self._farthest([]) or 0)
        wait += 2 * (radio.turnaround + radio.guard + self._call_time) + slot
        few = min(len(members.active) // _SHORT_SHARE, calls.SAMPLE)
        others = max(0, len(members.pending) + _SLOTS_PER_STRANGER * members.missing - 1)
        full_wait = 0 if self._plan.receivers == 0 else wait + others * slot
        return costs.Costs(frame, slot, wait, wait + few * slot, full_wait)

    def _farthest(self, called: list[Member]) -> int | None:
        """The longest round trip to expect. The stated delay counts until everyone's has been measured."""
        measured, told = self._members.farthest, self._radio.delay
        unmeasured = measured is None or self._members.missing or not all(m.round_trips for m in called)
        return max(2 * told, measured or 0) if told is not None and unmeasured else measured

    def open_turn(self, load: Load, now: int) -> Turn:
        """The burst may have fewer packets than the `load`. The rest is for a later turn."""
        cost, members, framing = self._costs(), self._members, self._framing
        self._silence.follow(max(cost.full_wait, cost.frame))
        if framing.slots_stand:
            load = load._replace(awaited=None)
        called = calls.whom_to_call(members.pending, load, cost, keyed=framing.wire.keyed)
        if any(member.report and member.report.cramped for member in called):
            self._doublings = min(self._doublings + 1, _MOST_DOUBLINGS)
        since, last_chance = now - self._opened_at, self._rounds < 2 or load.finishes
        open_slots = calls.open_slots(self._plan, members.missing, cost, since=since, last_chance=last_chance)
        outline = Outline(self._rounds, load, called, open_slots, members.due_releases())
        layout, burst = self._lay_out(outline, cost, now)
        while shorter := self._shorten(outline, layout.call.copies, burst, cost):
            outline = shorter
            layout, burst = self._lay_out(outline, cost, now)

        members.told(layout.call.slots)
        self._opened_at = now if outline.open_slots else self._opened_at
        if not self._silence.calls:
            self._call_time = burst.tail // max(1, len(called) // _SLOTS_PER_OFFER)
        start = self._budget.earliest(now + layout.hold_off, int(burst.duration * self._pace.stretch))
        turn = Turn(self._rounds, start, burst, bool(outline.called or outline.open_slots))
        self._round = _Round(turn, list(outline.called), layout, {member.number for member in outline.called})
        self._rounds += 1
        self._packets += burst.packets
        return turn

    def _lay_out(self, outline: Outline, cost: costs.Costs, now: int) -> tuple[RoundLayout, Burst]:
        members, framing = self._members, self._framing
        pace = Pace() if self._silence.doubts_pace(now) and not outline.load.packets else self._pace
        link = Estimates(
            cost,
            self._farthest(list(outline.called)),
            pace.speed,
            pace.link_speed,
            list(members.losses().values()),
            members.report_loss.mean,
            members.missing,
            introduces=any(member.report is None or member.missed for member in members.pending),
            pause=self._budget.pause,
            last_calls=self._last_calls(),
            taken=members.other_slots({m.number for m in outline.called}) if framing.slots_stand else (),
        )
        room = calls.report_room(
            framing,
            self._radio,
            cost,
            outline.called,
            round=outline.number,
            blocks=outline.load.blocks,
            newcomers=outline.open_slots > 0,
            extra=_MORE_ROOM * (2**self._doublings - 1),
            slow=pace.link_speed < 1 or self._silence.calls > 0,
        )
        layout = Draft(outline, link, room, self._plan, framing, self._silence, now).lay_out()
        return layout, Burst(framing, layout.call, outline.load.packets, self._packets, pace.share)

    def _shorten(self, outline: Outline, copies: int, burst: Burst, cost: costs.Costs) -> Outline | None:
        """What to try next if the burst is over the budget: less data, fewer calls, then fewer `copies`."""
        longest, load, called = self._budget.longest, outline.load, outline.called
        if longest is None or (excess := burst.duration - int(longest / self._pace.stretch)) <= 0:
            return None
        if load.packets > 1:
            packets = max(1, load.packets - ceil_div(excess, burst.spacing))
            outline = outline._replace(load=Load(packets, min(load.blocks, packets)))
            # The first answers, and those that cost little more than the pause, are worth hearing at once.
            first = not outline.number and self._members.missing
            cheap = cost.full_wait <= _PAUSES_PER_WAIT * self._budget.pause
            listens = first or cheap or self._framing.slots_stand
            return outline if listens else outline._replace(called=[], open_slots=0)
        if (released := outline.released) and (called or outline.open_slots):  # so they take turns
            if outline.number % 2:
                return outline._replace(called=[], open_slots=0)
            return outline._replace(released=[])
        if len(called) + len(released) > 1:
            longest_waiting = sorted(called, key=lambda member: member.called_in)
            called = longest_waiting[: ceil_div(len(called), 2)]
            return outline._replace(called=called, released=released[: ceil_div(len(released), 2)])
        if copies > 1:
            return outline._replace(most_offers=copies - 1)
        return None  # the link has slowed so much that no burst fits

    def end_burst(self, end: int) -> int:
        """Its last frame was stamped to end then. Returns when it is expected to leave the air."""
        round, (number, start, burst, _) = self._round, self._round.turn
        round.sent = Sent(
            number, end, burst.tail, self._packets, burst.packets > 0, self._silence.draining(start)
        )
        self._history[number % ROUNDS] = round.sent
        self._history.pop((number - _REMEMBERED_ROUNDS) % ROUNDS, None)
        round.ends = max(end, start + int(burst.duration * self._pace.stretch))
        self._budget.spend(start, round.ends)
        self._polls = 0 if burst.packets else self._polls + 1
        if burst.packets:
            self._data, self._data_end, self._judged = Lasted(burst.duration, end - start), end, False
            self._silence.sent(start, round.ends, int(burst.duration * self._pace.share))
        return round.ends

    def hear(self, report: Report, size: int, now: int, origin: Hashable) -> Feedback | None:
        """Take a report of so many bytes. Returns what it has for the flow, unless it is no news."""
        round, sent = self._round, self._history.get(report.round)
        if sent is None:
            return None  # sent in a gap of the current burst; a better one will follow
        whole, final = sent.heard_out(report.unheard), report.final
        current = sent is round.sent
        if current and not (whole or final) and round.turn.burst.packets and self._data.host_bound:
            return None  # it could not know that we were still talking, and would pass the rest off as lost
        expected = self._farthest([])
        if (member := self._members.hear(report, sent, origin)) is None:
            return None
        airtime = answer_time(self._radio, size, self._pace.link_speed)
        # When the burst would have left the air, if the receiver were no distance away.
        heard_end = now - (report.copy + 1) * airtime - report.held
        lag = self._data.lag(report.drift)
        # A round that waited in a queue times nothing, unless we know nothing else.
        if expected is None or (whole and not lag and not sent.queued):
            self._members.time(member, max(0, heard_end - max(sent.end, self._data_end + lag)), expected)
        if current and whole and not round.answered:
            round.ends = heard_end - min(member.round_trips, default=self._farthest([]) or 0)
        up_to_date = sent.packets == self._packets
        if final or up_to_date:
            round.unheard.discard(member.number)
        self._silence.heard(now, drained=up_to_date)
        copies_to_come = max(0, round.layout.call.answer.copies - report.copy - 1)
        round.answered, round.reports_end = True, max(round.reports_end, now + copies_to_come * airtime)
        return Feedback(
            member.number, sent.packets, report.base, report.needs, report.wants_rest, report.overflowed
        )

    @property
    def settled(self) -> bool:
        """Whether everyone who must answer has said their last word, and nobody else is looked for."""
        members = self._members
        return self._plan.receivers is not None and not (members.missing or members.pending)

    @property
    def deadline(self) -> int:
        """When listening ends, as things stand."""
        round = self._round
        next_poll = round.ends + min(max(self._polls - 1, 0) * _POLL_STEP, _LONGEST_POLL)
        if not round.turn.listens:
            return next_poll
        answered = max(self._slots_end(round), self._search_end(round), round.reports_end)
        return max(answered + self._radio.guard + self._radio.turnaround, next_poll)

    def _slots_end(self, round: _Round) -> int:
        """Or 0, if no slot is still worth waiting for."""
        members, layout = self._members, round.layout
        if not round.answered:
            return round.ends + layout.probe_timeout
        slots_end = round.ends + layout.schedule.length + (self._farthest(round.called) or 0)
        if members.missing or any(m.active and m.number in round.unheard for m in round.called):
            return slots_end + layout.margin
        # A modem that waits for a clear channel lets an unexpected receiver speak first anyway.
        unexpected = members.pending and not self._radio.keying
        newcomers = layout.schedule.open and (unexpected or self._plan.receivers is None)
        return slots_end if round.unheard or newcomers else 0

    def _search_end(self, round: _Round) -> int:
        """In the first rounds, a receiver of unknown distance may be much farther than those that answer."""
        number, members = round.turn.round, self._members
        if self._plan.receivers is None and not number:
            return round.ends + BLIND_WAIT
        unmet = members.missing or any(member.report is None for member in round.called)
        if unmet and 0 < number < _SEARCH_ROUNDS and self._radio.delay is None:
            return round.ends + round.layout.schedule.length + ((members.farthest or 0) << number)
        return 0

    def close_turn(self, to_go: int) -> None:
        """`to_go` is about how many packets the neediest active receiver lacks."""
        round, members, silence = self._round, self._members, self._silence
        assert round.sent is not None
        called = {member.number for member in round.called}
        samples = members.close_round(round.sent, called, silence.timeout)
        if round.turn.listens and not round.answered:
            silence.missed()
            if members.missing:  # whose answers those of finished receivers may be drowning
                members.release_again(silence.calls)
        if samples and not self._judged:
            self._judged, cost, frame_size = True, self._costs(), self._framing.frame_size
            outlook = Outlook(
                # A lag that is short beside the round trip may be jitter, and costs little if it is not.
                jitter=max([(self._farthest([]) or 0) // 2, *(member.jitter for member in members.active)]),
                wait=cost.short_wait / cost.frame,
                to_go=to_go,
                burst_time=costs.burst_time(cost, self._pace, frame_size),
                least=_FRAMES_IN_TIMEOUT * self._radio.airtime(frame_size) / silence.timeout,
            )
            self._pace.update(self._data, samples, outlook)

    def _last_calls(self) -> int:
        return calls_to_give_up(max((member.misses.mean for member in self._members.pending), default=0))

    def is_over(self, now: int) -> bool:
        """Whether nobody is left to wait for."""
        waiting = self._members.missing or self._members.pending
        return not waiting or self._silence.has_lasted(now, self._last_calls())

    def awaited(self, now: int) -> list[int | None]:
        """The receivers that may still ask for something, with None for any that has yet to come forward."""
        return self._members.awaited(now, self._silence.timeout, self._last_calls())

    def dismiss(self, number: int, status: Status) -> None:
        """Stop calling a receiver that is answering, but cannot be served."""
        self._members.dismiss(number, status)

    def may_rest(self, now: int) -> bool:
        """Whether there is no need to call, if there is nothing to send."""
        members, active = self._members, self._members.active
        if members.missing or self._silence.calls or not (active or self._plan.receivers == 0):
            return False
        heard = all(member.report and not member.missed and not member.nonce for member in active)
        return heard and now < self._round.ends + self._silence.timeout // _KEEP_ALIVES

    def start_over(self, framing: Framing) -> None:
        """Go on in other frames, on which everyone must report anew."""
        self._framing = framing
        self._silence.heard(self._round.ends, drained=False)
        self._members.start_over()

    def closes(self, size: int, now: int) -> range:
        """When to send each copy of a close of so many bytes."""
        radio, budget, round = self._radio, self._budget, self._round
        if round.sent is None:  # its burst was cut off
            budget.spend(round.turn.start, now)
        step = radio.airtime(size) + _CLOSE_GAP
        count = max(min(_MOST_CLOSES, _CLOSING_TIME // step), _FEWEST_CLOSES)
        count = max(count, copies_for_silent(self._plan.silent_loss or 0))
        if budget.longest is not None:
            count = min(count, max(1, int(budget.longest / self._pace.stretch) // step))
        clear = max(now, round.reports_end + radio.turnaround + radio.guard)
        length = int(count * step * self._pace.stretch)
        start = budget.earliest(clear, length)
        budget.spend(start, start + length)
        return range(start, start + count * step, step)
