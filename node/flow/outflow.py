"""The sending side of the flow, for one stream.

    hear    takes a receiver's needs. Whatever was sent after it counted them is taken off
    plan    chooses packets for the audience, unless some are still waiting from the last plan
    take    hands over as many as the turn has room for

A receiver that came late shares what is sent for the others, and is brought level when they have finished,
so that it keeps nobody waiting. In a bounded window all must go on together.
"""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence

from turncast.node.core import ceil_div
from turncast.node.flow.needs import Needs, Recipient
from turncast.node.flow.packets import Coder, split
from turncast.node.flow.planner import packets_for_silent
from turncast.node.flow.window import Stream, Window
from turncast.node.layers import UNINFORMED, Advance, Allowance, Feedback, Load, Loss, Packets, Portion
from turncast.node.settings import Geometry

_REMEMBERED_BURSTS = 2  # a report that is older will soon be followed by a better one
_LATE_WAITS, _LATE_PACKETS = 4, 32  # arrears that are worth rounds of their own
# Receivers may hold a resumable stream already, so its first burst is this part of it, or so many packets.
_FIRST_SHARE, _FIRST_PACKETS = 16, 16
_UNTIMED_WAIT = 4  # packets, beside the first burst's own, that a round of unknown length is taken to cost


class Outflow:
    def __init__(
        self,
        stream: Stream,
        geometry: Geometry,
        transfer: int,
        *,
        window: int | None = None,
        silent_loss: float | None = None,
        sent: int = 0,
    ) -> None:
        """`window` bounds the blocks in flight. `sent` counts the transfer's packets before this stream."""
        self._stream, self._geometry, self._silent_loss = stream, geometry, silent_loss
        self._window = Window(stream, geometry, window, silent_loss)
        self._coder = Coder(stream.read, geometry, transfer)
        self._receivers: dict[int, Recipient] = {}
        self._audience: dict[int, Recipient] = {}  # of the latest plan
        self._waiting: list[Portion] = []
        self._spread = False  # those are a few each of many blocks
        self._finishing = frozenset[int]()  # the receivers that will probably have everything after those
        self._sent = self._first_burst = sent
        self._bursts: deque[tuple[int, Counter[int]]] = deque(
            maxlen=_REMEMBERED_BURSTS
        )  # with `_sent` before

    @property
    def blocks(self) -> int:
        return self._window.blocks

    @property
    def frontier(self) -> int:
        """No packet of this block or a later one has been sent."""
        return self._window.frontier

    @property
    def unsent(self) -> bool:
        """Whether packets of the last plan are still waiting."""
        return bool(self._waiting)

    @property
    def owes_silent(self) -> bool:
        return self._window.silent_next < self.blocks

    def base(self, receiver: int | None) -> int:
        """No earlier block is wanted by this receiver."""
        return self._receivers[receiver].needs.base if receiver in self._receivers else 0

    def first_wanted(self, receivers: Iterable[int | None]) -> int:
        """By these or by the silent ones."""
        return min([self._window.silent_next, *map(self.base, receivers)])

    def to_go(self) -> int:
        """About how many packets the neediest of the audience lacks."""
        return max(map(self._lacking, self._audience.values()), default=0)

    def hear(self, feedback: Feedback) -> None:
        later = [counts for before, counts in self._bursts if before >= feedback.sent]
        if feedback.sent + sum(counts.total() for counts in later) != self._sent:
            return
        newcomer = Recipient(late=feedback.sent > self._first_burst)
        receiver = self._receivers.setdefault(feedback.receiver, newcomer)
        receiver.needs = Needs(feedback.base, feedback.needs, feedback.wants_rest)
        receiver.since, receiver.reported, receiver.overflowed = (
            sum(later, Counter()),
            True,
            feedback.overflowed,
        )

    def queue(self, portions: list[Portion], *, spread: bool = False) -> None:
        """Send these next, though nobody has asked. With `spread`, all their blocks take turns."""
        self._waiting, self._spread, self._finishing = portions, spread, frozenset()

    def plan(self, audience: Mapping[int, Loss], allowance: Allowance) -> Load:
        self._admit(audience)
        # A pipe forgets the blocks that everyone has confirmed since the last plan.
        floor = ceil_div(self._stream.floor, self._geometry.block_bytes)
        self._waiting = [portion for portion in self._waiting if portion.block >= floor]
        if not self._waiting:
            served = self._served(allowance.wait)
            allowance = allowance if self._sent else self._first(allowance)
            self._waiting, finishes = self._window.choose(list(served.values()), allowance)
            self._finishing = frozenset(k for k, done in zip(served, finishes, strict=False) if done)
        return self._load()

    def _admit(self, audience: Mapping[int, Loss]) -> None:
        before, self._audience = self._audience, {}
        for number, loss in audience.items():
            receiver = self._audience[number] = self._receivers.setdefault(number, Recipient())
            receiver.loss = loss
        for number in before.keys() - audience.keys():
            before[number].late = True

    def _first(self, allowance: Allowance) -> Allowance:
        """The first burst goes out before anything is known of the link or of what receivers hold."""
        usual, size = allowance.usual, self._stream.size
        packets = ceil_div(size or 0, self._geometry.payload)
        if self._stream.resumable:
            usual = min(usual, max(_FIRST_PACKETS, packets // _FIRST_SHARE))
        # A window that is filled blindly falls short in every block. It then costs a round of repair alone,
        # which is too short for the receivers to decode and store it all in.
        blind = 0 if size is not None and self._window.bounded else allowance.blind
        usual = max(usual, blind)
        wait = (
            allowance.wait
            if allowance.wait_known
            else max(allowance.wait, _UNTIMED_WAIT + min(packets, usual))
        )
        return allowance._replace(usual=usual, last=max(usual, 2 * blind), wait=wait)

    def _served(self, wait: float) -> dict[int, Recipient]:
        """The audience, but for those who came late, and would keep the others waiting."""
        audience = self._audience
        if self._window.bounded or not any(each.late for each in audience.values()):
            return audience
        arrears = {number: self._lacking(each) for number, each in audience.items()}
        level = max((arrears[k] for k in audience if not audience[k].late), default=min(arrears.values()))
        for number, each in audience.items():
            each.late &= arrears[number] > level + _LATE_WAITS * wait + _LATE_PACKETS
        # While the others only wait for their disks, the link is free.
        return {number: each for number, each in audience.items() if not each.late} if level > 0 else audience

    def _lacking(self, receiver: Recipient) -> int:
        window = self._window
        stop = window.frontier + window.width if self._stream.size is None else window.blocks
        return receiver.needs.total(stop, self._geometry.block_packets) - receiver.since.total()

    def _load(self) -> Load:
        # Only its own word tells what a receiver held before.
        unknown = {k for k, each in self._audience.items() if self._stream.resumable and not each.reported}
        return Load(
            sum(portion.packets for portion in self._waiting),
            len(self._waiting),
            finishes=bool(self._finishing),
            awaited=None if self._window.bounded else self._finishing | unknown,
            lacking={number: self._lacking(each) for number, each in self._audience.items()},
        )

    def take(self, packets: int, *, reported: bool) -> list[Portion]:
        """The first so many packets of the plan. The rest wait, unless reports will make a better plan."""
        portions, self._waiting = split(self._waiting, packets)
        if reported and self._silent_loss is None and not self._window.bounded:
            self._window.take_back(self._waiting)
            self._waiting = []
        if packets:
            counts = Counter[int]()
            for portion in portions:
                counts[portion.block] += portion.packets
            self._bursts.append((self._sent, counts))
            self._sent += packets
            self._first_burst = self._first_burst or self._sent
            for receiver in self._audience.values():
                receiver.since.update(counts)
        return portions

    def advance(self, portions: Sequence[Portion]) -> Advance:
        """Of the portions that were taken last."""
        geometry, audience = self._geometry, self._audience.values()
        packets = sum(portion.packets for portion in portions)
        reach = self.frontier * geometry.block_bytes
        reach = min(reach, self._stream.size or reach)
        if self._silent_loss is not None and portions:
            count = portions[0].sources
            useful = count / packets_for_silent(count, self._silent_loss, geometry.field_bits)
            return Advance(None, round(packets * useful * geometry.payload), reach)
        useful = min(map(_arriving, audience), default=1)
        short = max((self._short_of_frontier(each, packets) for each in audience), default=None)
        held = None if short is None else max(0, reach - short * geometry.payload)
        return Advance(held, round(packets * useful * geometry.payload), reach)

    def _short_of_frontier(self, receiver: Recipient, latest: int) -> int:
        """The packets that it lacks up to there, without the `latest` that were sent."""
        last = max(0, self.frontier - 1)
        needs = receiver.needs.total(last, self._geometry.block_packets)
        needs += receiver.needs.of(last, self._stream.packets_in(last))
        return max(0, needs - round((receiver.since.total() - latest) * _arriving(receiver)))

    def code(self, portions: Sequence[Portion], stride: int) -> Iterator[Packets]:
        """Unless losses are known to be independent, blocks take turns, `stride` packets at a time."""
        if self._spread:
            return self._coder.all_interleaved(portions)
        losses = [each.loss for each in self._audience.values() if each.loss is not UNINFORMED]
        if self._silent_loss is not None or not losses or max(losses).memory > 0:
            return self._coder.interleaved(portions, stride)
        return self._coder.in_order(portions)


def _arriving(receiver: Recipient) -> float:
    return 1 if receiver.loss is UNINFORMED else 1 - receiver.loss.mean
