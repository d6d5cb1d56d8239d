"""One receiver's part in a cluster, for one transfer: a state machine with no socket and no clock.

Members pool the packets that each has heard from the sender, in exchanges of two steps:

1. Listing (an even step). Each says which pieces of some batches it holds, and which it wants.
2. Giving (an odd step). Each sends its share of random combinations, and says that it has.

A member takes the next step once it has heard this one from every neighbour, or hears anyone take it, or the
link has been silent for its patience. So the side link sets the pace itself, whatever its rate, and nothing
queues up behind a slow one. After giving, members rest until one of them has something to say.

What a member recovers, it treats as heard from the sender. It promises the sender nothing, so a side link
that is slow or fails only leaves it needing what it would have needed alone.
"""

from collections.abc import Callable
from enum import Enum, auto

from turncast.node.core import SECOND
from turncast.node.neighbours.pool import Packet, Pool
from turncast.node.neighbours.sharing import Sharing
from turncast.node.wire.frames import FrameError, follows
from turncast.node.wire.side import Combination, Given, Holdings, Message

_STEP_BITS = 16
_MOST_NEIGHBOURS = 256
_ABSENCES = 8  # steps in a row; 30% loss explains so many once in 15,000 times
_MOST_PATIENCE = 4 * SECOND
_RECOVERY = 64  # patience that had to grow shrinks by one part in this many at each punctual step
_LONGEST_BURST = 10**7 * SECOND
_GAPS = 4  # patience outlasts this many frames, since some in a row may be lost
_LEAD = 6  # in patiences: about three exchanges, so that little is unshared when a burst ends
_LEAD_SHARE = 5  # or this part of the time since nothing was, if that is longer


class _Phase(Enum):
    RESTING = auto()
    LISTING = auto()
    GIVING = auto()


class Cluster:
    """`size` and `wants` are those of the `Pool`. While `taking` is false, this member only gives."""

    def __init__(self, member: int, size: int, sharing: Sharing, wants: Callable[[int], bool]) -> None:
        self.pool = Pool(member, size, sharing, lambda group: self.taking and wants(group))
        self.taking = True
        self.turn, self.end = 0, 0  # the sender's latest burst, counted from 1, and when it ends here
        self.takers = set(range(1, sharing.members + 1)) - {member}  # the neighbours that want anything
        self._member, self._sharing = member, sharing
        self._absences = dict.fromkeys(self.takers, 0)  # by neighbour: the steps since it was last heard
        self._offsets: dict[int, int] = {}  # by neighbour: from a burst's end on its clock to that on ours
        self._phase, self._step = _Phase.RESTING, 2**_STEP_BITS - 1
        self._awaited: set[int] = set()
        self._patience = sharing.patience
        self._given_up: int | None = None  # the step that patience ended, until a neighbour goes past it
        self._queued = (
            0,
            0,
        )  # the step in which we last gave, and how many of those frames may yet be on the air
        self._active_at = self._now = 0  # when we last spoke or heard a neighbour, and when anything happened
        self._hurried_at = 0  # when we last shared unfilled batches, or the burst began
        self._due = False  # a step has begun, in which we have yet to speak
        self._unsolved = False
        self._meeting = False  # a new neighbour has spoken in this step
        self._in_run = False  # the last frame heard was a combination
        self._silences = 0  # steps in a row that nobody answered; each doubles the wait for the next
        self._told = 0, True  # the turn, and whether we were taking, when we last listed
        self._recovered: list[Packet] = []

    @property
    def size(self) -> int:
        """How many members are known, with this one."""
        return len(self._absences) + 1

    @property
    def deadline(self) -> int | None:
        if self._due:
            return self._now
        if self._unsolved:
            return self._active_at + self._patience
        if self._phase is not _Phase.RESTING:
            # We do not hear our own frames, and each may take as long as a neighbour's.
            return self._active_at + (self._patience << self._silences) * (1 + self._queued[1])
        if self.pool.pending(self.takers):
            return self._now
        if self._told != (self.turn, self.taking) or self.pool.pending(self.takers, early=True):
            return max(self._now, self._hurry_from)
        return None

    @property
    def _hurry_from(self) -> int:
        """From then on, even batches that the sender has not filled are shared."""
        if self._sharing.loss is not None:
            return self.end + self._sharing.hold
        # Interleaved blocks leave many batches unfilled, so a long burst needs an early start.
        return self.end - max(_LEAD * self._patience, (self.end - self._hurried_at) // _LEAD_SHARE)

    def knows(self, members: range) -> bool:
        """Whether any of these is a neighbour."""
        return any(member in members for member in self._absences)

    def hear_burst(self, turn: int, end: int, now: int) -> None:
        """Note what a frame from the sender says of its burst."""
        self._now = now
        if turn > self.turn:
            self._hurried_at = now
        if turn >= self.turn:
            self.turn, self.end = turn, end

    def hear_packet(self, group: int, number: int, packet: bytes, now: int) -> None:
        self._now = now
        self.pool.add(group, number, packet)

    def stop_taking(self, now: int) -> None:
        self._now, self.taking, self._recovered = now, False, []

    def receive(self, message: Holdings | Given | Combination, now: int) -> None:
        if isinstance(message, Combination):
            self.pool.add_combination(message)
            if self._in_run and now - self._active_at > self._patience // _GAPS:
                self._be_more_patient()
            self._now = self._active_at = now
            self._unsolved = self._in_run = True
            return
        member, step = message.member, message.step
        if member == self._member or (
            member not in self._absences and len(self._absences) >= _MOST_NEIGHBOURS
        ):
            return  # multicast brings our own frames back
        self._now = self._active_at = now
        self._in_run, self._silences = False, 0
        if self._given_up is not None and not follows(step, self._given_up, _STEP_BITS):
            self._be_more_patient()
        self._given_up = None
        if follows(step, self._queued[0], _STEP_BITS):
            self._queued = step, 0
        if follows(step, self._step, _STEP_BITS):
            self._enter(step)
        self._meeting |= member not in self._absences
        self._absences[member] = 0
        if isinstance(message, Holdings):
            self._note(message)
        if step == self._step and self._phase is not _Phase.RESTING:
            self._awaited.discard(member)
            self._go_on_if_all_heard()

    def advance(self, now: int) -> list[Message]:
        """What to send to the neighbours now."""
        self._now, said = now, list[Message]()
        while (deadline := self.deadline) is not None and deadline <= now:
            if self._due:
                said += self._speak()
            elif self._unsolved:
                self._solve()
            elif self._phase is not _Phase.RESTING:
                self._given_up, self._queued = self._step, (self._step, 0)
                unanswered = bool(self._absences) and all(self._absences.values())
                self._silences = min(self._silences + 1, _ABSENCES) if unanswered else 0
                self._finish_step()
            else:
                self._enter(self._step + 1)
        return said

    def take_recovered(self) -> list[Packet]:
        recovered, self._recovered = self._recovered, []
        return recovered

    def _be_more_patient(self) -> None:
        self._patience = min(2 * self._patience, _MOST_PATIENCE)

    def _note(self, holdings: Holdings) -> None:
        member = holdings.member
        if not holdings.taking:
            self.takers.discard(member)
        elif member not in self.takers:
            self.takers.add(member)
            self.pool.reopen()
        self.pool.note(member, holdings.entries, current=holdings.step == self._step)
        # Clocks and distances differ. A burst that both have timed gives the sum of the two differences.
        if member <= self._sharing.members:
            self._offsets.setdefault(member, -self._sharing.hold)
        if holdings.turn == self.turn != 0:
            self._offsets[member] = self.end - holdings.end
        elif holdings.turn > self.turn and member in self._offsets and self.taking:
            if abs((end := holdings.end + self._offsets[member]) - self._now) > _LONGEST_BURST:
                raise FrameError("times a burst out of range")
            self.hear_burst(holdings.turn, end, self._now)

    def _enter(self, step: int) -> None:
        self._step = step % 2**_STEP_BITS
        if step % 2 == 0 or self._phase is not _Phase.LISTING:
            self._solve()
            self.pool.begin_exchange()
        self._phase, self._due = _Phase.GIVING if step % 2 else _Phase.LISTING, True
        self._absences = {member: count + 1 for member, count in self._absences.items() if count < _ABSENCES}
        self._offsets = {member: each for member, each in self._offsets.items() if member in self._absences}
        self.takers &= self._absences.keys()
        self._awaited, self._meeting = set(self._absences), False

    def _speak(self) -> list[Message]:
        self._due, self._active_at, copies = False, self._now, self._sharing.frames(1)
        said: list[Message]
        if self._phase is _Phase.GIVING:
            said = [*self.pool.combinations(), *[Given(self._member, self._step)] * copies]
            self._queued = self._step, len(said) - copies
        else:
            if self._now >= self._hurry_from:
                self.pool.make_due()
                self._hurried_at = self._now
            entries = self.pool.entries(self.takers)
            end = self.end + self._sharing.hold
            said = [Holdings(self._member, self._step, self.taking, self.turn, end, entries)] * copies
            self._told = self.turn, self.taking
        self._go_on_if_all_heard()
        return said

    def _go_on_if_all_heard(self) -> None:
        # While neighbours are still being found, only silence says that no more are going to answer.
        if self._absences and not (self._awaited or self._due or self._meeting):
            self._patience = max(self._sharing.patience, self._patience - self._patience // _RECOVERY)
            self._finish_step()

    def _finish_step(self) -> None:
        if self._phase is _Phase.LISTING:
            self._enter(self._step + 1)
        else:
            self._phase = _Phase.RESTING
            self._solve()

    def _solve(self) -> None:
        self._unsolved = False
        self._recovered += self.pool.solve()
