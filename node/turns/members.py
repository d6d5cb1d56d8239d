"""Who is listening to a talker: how far away each receiver is, what it loses, and whether it answers.

A receiver is *pending* until it has given its final status, and is called for as long. It is *active* while
data is sent for its sake, which ends after two missed calls, and begins again with its next report.
"""

from collections import deque
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from turncast.node.core import MILLISECOND
from turncast.node.events import Status
from turncast.node.layers import Loss
from turncast.node.settings import MAX_RECEIVERS
from turncast.node.turns.losses import Count, LossEstimate, Share, pool
from turncast.node.turns.pace import Sample
from turncast.node.wire.frames import HEARD_WRAP, FrameError, Report, Slot

_ABSENT = 2  # missed calls. One lost report is no reason to stop sending for a receiver; two are
_RELEASES = 3  # rounds in which a receiver is told that it may go; the close is its next chance
_RELEASED_AGAIN = 8  # in one call, which so stays short
_NOTE_CALLS = 3  # for the rest of a final report that did not fit. It only explains, so it may be lost
_LONGEST_RUN = 8  # of missed calls that counts in a receiver's record, or one outage would outweigh all else
_STALL = 50 * MILLISECOND  # by which a busy host may lengthen one round trip
# A receiver that answers so many bursts, and so many frames, and hears none of the data, never will: at 75%
# loss that happens once in 10^8 times.
_STARVED_BURSTS, _STARVED_FRAMES = 8, 64


class Sent(NamedTuple):
    """A round, as far as a report on it needs it."""

    round: int
    end: int  # when its last frame was handed over
    tail: int  # how long its closing offers lasted
    packets: int  # in the whole transfer so far
    has_data: bool = True
    queued: bool = False  # it may have waited behind data that nobody had answered

    def heard_out(self, unheard: int) -> bool:
        """One that heard none of the closing offers may have answered before the burst was over."""
        return unheard < self.tail


class Unfed(NamedTuple):
    """A receiver's latest reports in a row that told of no data at all."""

    since: int = 0
    bursts: int = 0
    frames: int = 0  # in those bursts of which it did hear the offers


class LastAnswer(NamedTuple):
    """When a receiver last answered: the time, and how many rounds anyone had answered by then."""

    time: int
    rounds: int


@dataclass(slots=True)
class Member:
    number: int
    origin: Hashable = None
    status: Status = Status.RECEIVING
    note: bytes = b""  # that came with its final status
    report: Report | None = None  # its latest
    answers: Sent | None = None  # what that report is on
    round_trips: deque[int] = field(default_factory=lambda: deque(maxlen=4))
    loss: LossEstimate = field(default_factory=LossEstimate)
    counts: tuple[int, ...] | None = None  # data frames sent and heard, gaps, and help, as of that report
    unfed: Unfed = field(default_factory=Unfed)
    missed: int = 0  # calls in a row
    misses: Share = field(default_factory=lambda: Share(1, 3))  # of all its calls
    heard: LastAnswer | None = None
    called_in: int = -1  # the round
    wait: int = 0  # for its slot in that round
    passed_over: int = 0  # bursts with data since then
    releases: int = 0  # rounds for which it is still to be told that it may stop answering
    note_calls: int = 0

    @property
    def pending(self) -> bool:
        return self.status is Status.RECEIVING or self.note_calls > 0

    @property
    def active(self) -> bool:
        return self.status is Status.RECEIVING and self.missed < _ABSENT

    @property
    def nonce(self) -> int:
        """While it is still to be echoed."""
        return self.report.nonce if self.report and not self.report.proven else 0

    @property
    def round_trip(self) -> int:
        """The lesser of the last two, so that one stall does not upset the slots."""
        return min(list(self.round_trips)[-2:])

    @property
    def jitter(self) -> int:
        """Leaves out the longest of several, which is more often a stall."""
        trips = sorted(self.round_trips)
        return trips[-1 - (len(trips) > 2)] - trips[0] if trips else 0

    def is_news(self, report: Report, sent: Sent) -> bool:
        """Reports can be repeated and reordered, and a receiver that answered too soon answers again."""
        if self.report is None or self.answers is None:
            return True
        return _order(report, sent) > _order(self.report, self.answers)

    def is_shared(self, report: Report, sent: Sent, origin: Hashable) -> bool:
        """Whether another station has answered this round under our number, and could confirm for both."""
        if self.report is None or origin == self.origin or self.answers != sent:
            return False
        # With a key, our own report repeated from elsewhere is told by its nonce.
        repeated = report.nonce and report.nonce == self.report.nonce
        return not repeated and sent.heard_out(max(self.report.unheard, report.unheard))


def _order(report: Report, sent: Sent) -> tuple[int, bool, int, int]:
    return sent.round, report.final, report.heard or 0, -report.unheard


class Members:
    def __init__(self, expected: int, *, numbered: bool) -> None:
        """With `numbered` they are known to be 1 to `expected`. Otherwise anyone may come forward."""
        self._members = {number: Member(number) for number in range(1, expected + 1) if numbered}
        self._expected, self._numbered = expected, numbered
        self.farthest: int | None = None  # the longest round trip that was measured
        self.report_loss = Share(1, 7)  # of reports' copies
        self._heard: set[int] = set()  # in this round
        self._first_call = 0  # data frames before it
        self._start: LastAnswer | None = None  # stands in for those who were never heard
        self._answered_rounds = 0

    @property
    def all(self) -> list[Member]:
        return list(self._members.values())

    @property
    def pending(self) -> list[Member]:
        return [member for member in self._members.values() if member.pending]

    @property
    def active(self) -> list[Member]:
        return [member for member in self._members.values() if member.active]

    @property
    def missing(self) -> int:
        """How many expected receivers have yet to make themselves known."""
        return max(0, self._expected - len(self._members))

    def losses(self) -> dict[int, Loss]:
        """Of the active receivers."""
        active = self.active
        return {m.number: loss for m, loss in zip(active, pool([m.loss for m in active]), strict=True)}

    def hear(self, report: Report, sent: Sent, origin: Hashable) -> Member | None:
        """The pending receiver whose report this is, or None if the report is no news."""
        if (member := self._members.get(report.receiver)) is None:
            if self._numbered or len(self._members) >= MAX_RECEIVERS:
                raise FrameError("from a receiver that there is no slot for")
            member = self._members[report.receiver] = Member(report.receiver)
        was_pending = member.pending
        if member.is_shared(report, sent, origin):
            self._settle(member, Status.AMBIGUOUS)
        if not member.is_news(report, sent):
            return None
        member.report, member.answers, member.origin = report, sent, origin
        self.report_loss.add(report.copy, 1)
        self._heard.add(member.number)
        if member.status is Status.RECEIVING and report.final:
            member.status, member.note_calls = report.status, _NOTE_CALLS
        if member.status is not Status.RECEIVING:
            member.note, member.releases = max(member.note, report.note, key=len), _RELEASES
            if not report.cramped or report.status is Status.COMPLETE:
                member.note_calls = 0
        return member if was_pending else None

    def time(self, member: Member, round_trip: int, expected: int | None) -> None:
        if not member.round_trips and expected is not None and round_trip > 2 * expected + _STALL:
            member.round_trips.append(expected)  # so that it takes a second such trip to convince us
        member.round_trips.append(round_trip)
        self.farthest = max(self.farthest or 0, member.round_trip)

    def _settle(self, member: Member, status: Status) -> None:
        """Conclude for a receiver what it has not said itself."""
        member.status, member.releases = status, _RELEASES

    def close_round(self, sent: Sent, called: Collection[int], timeout: int) -> list[Sample]:
        """Take in the round's reports and silences. Returns what the receivers saw of the latest data."""
        if called or self._heard:
            self._first_call = self._first_call or sent.packets
        self._answered_rounds += bool(self._heard)
        self._start = self._start or LastAnswer(sent.end, 0)
        samples = []
        for member in self.pending:
            if member.number in called:
                member.called_in, member.passed_over = sent.round, 0
            else:
                member.passed_over += sent.has_data
            if member.note_calls:
                member.note_calls -= member.number in called
            elif member.number not in self._heard:
                member.missed += member.number in called
            elif sample := self._take_report(member, sent, timeout):
                samples.append(sample)
        self._heard.clear()
        self.farthest = max((m.round_trip for m in self.pending if m.round_trips), default=self.farthest)
        return samples

    def _take_report(self, member: Member, latest: Sent, timeout: int) -> Sample | None:
        assert member.report and member.answers
        member.heard = LastAnswer(latest.end, self._answered_rounds)
        count = self._count(member, member.answers, member.report)
        since, bursts, frames = member.unfed
        if bursts >= _STARVED_BURSTS and frames >= _STARVED_FRAMES and latest.end - since >= timeout:
            self._settle(member, Status.STARVED)
        if member.answers.packets != latest.packets:
            return None  # it lives, but has yet to answer the data that was sent since
        member.misses.add(min(member.missed, _LONGEST_RUN), 1)
        member.missed = 0
        return Sample(member.number, count, member.report.drift, member.report.overflowed)

    def _count(self, member: Member, answered: Sent, report: Report) -> Count | None:
        """What became of the data frames since its last report, if this one tells."""
        if report.heard is None:
            return None
        before = member.counts or ((0, 0, 0, 0) if answered.packets == self._first_call else None)
        member.counts = answered.packets, report.heard, report.gaps or 0, report.helped
        if before is None:
            return None
        sent, heard, gaps, helped = ((a - b) % HEARD_WRAP for a, b in zip(member.counts, before, strict=True))
        restarted = max(heard, helped) > HEARD_WRAP // 2  # and so counts from zero again
        if not sent or restarted:
            return None
        since, bursts, frames = member.unfed if member.unfed.bursts else Unfed(answered.end)
        member.unfed = (
            Unfed() if heard or helped else Unfed(since, bursts + 1, frames + sent * answered.has_data)
        )
        count = Count(sent, min(heard, sent), None if report.gaps is None else gaps)
        if not report.overflowed:
            # Help lowers the repair that is due. It must not sway the pace, as if the path had dropped less.
            member.loss.add(count._replace(heard=min(heard + helped, sent)))
        return count

    def awaited(self, now: int, timeout: int, calls: int) -> list[int | None]:
        """All who are pending or missing, but for those that have been silent by the rule of `silence`.

        Only rounds that others answered count against one, since the rest say more of the link than of it.
        """

        def is_awaited(heard: LastAnswer | None) -> bool:
            time, rounds = heard or self._start or (now, 0)
            return now < time + timeout or self._answered_rounds < rounds + calls

        numbers: list[int | None] = [member.number for member in self.pending if is_awaited(member.heard)]
        return [*numbers, None] if self.missing and is_awaited(None) else numbers

    def dismiss(self, number: int, status: Status) -> None:
        if (member := self._members[number]).status is Status.RECEIVING and not member.missed:
            self._settle(member, status)

    def start_over(self) -> None:
        """Nobody is active until it has reported again."""
        self._heard.clear()
        for member in self.pending:
            member.missed = _ABSENT

    def due_releases(self) -> list[int]:
        """The receivers to tell that they may stop answering."""
        return sorted(m.number for m in self._members.values() if m.releases and not m.pending)

    def release_again(self, turn: int) -> None:
        """A few each time. One that was never called, and missed its release, still takes open slots."""
        uncalled = [m for m in self._members.values() if not m.pending and not m.wait]
        first = turn * _RELEASED_AGAIN % max(1, len(uncalled))
        for member in (uncalled[first:] + uncalled[:first])[:_RELEASED_AGAIN]:
            member.releases = max(member.releases, 1)

    def other_slots(self, called: Collection[int]) -> list[int]:
        """The waits that were last given to all receivers but these."""
        return [m.wait for m in self._members.values() if m.wait and m.number not in called]

    def told(self, slots: Iterable[Slot]) -> None:
        """A round has given these slots and releases."""
        for number, wait, *_ in (each for slot in slots for each in slot.singly()):
            if wait is None:
                self._members[number].releases -= 1
            else:
                self._members[number].wait = wait
