"""Chooses which packets of the stream go into each burst.

Blocks go in order of their number, among those that someone lacks. A window that is *bounded* runs from the
first of them, so all receivers go on together. Otherwise it is the whole stream.

A receiver that cannot answer is *silent*. Each block is sent once with enough repair for its stated loss.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from turncast.node.core import ceil_div
from turncast.node.flow import planner
from turncast.node.flow.needs import Recipient
from turncast.node.flow.packets import interleaved_blocks
from turncast.node.layers import PACKET_NUMBERS, UNINFORMED, Allowance, Portion
from turncast.node.settings import MAX_BLOCKS, Geometry

_SPOTLESS = 4_096  # frames without a loss, after which even the last burst risks going without repair
_MOST_REPAIR = 4  # times its length that a burst which may be the last can grow by repair
_MOST_SILENT = 16  # times its packets that a block takes, at the highest loss that can be stated


class Stream(Protocol):
    """The bytes that a flow sends."""

    @property
    def size(self) -> int | None:
        """None while more may come."""

    @property
    def floor(self) -> int:
        """Bytes before this offset are gone."""

    @property
    def resumable(self) -> bool:
        """Whether receivers may hold some of it already."""

    @property
    def index(self) -> Sequence[range]:
        """The stretches from which a receiver learns which of the rest it holds."""

    def available(self, offset: int) -> int:
        """How far it can be read from `offset` on without a long stall."""

    def read(self, offset: int, size: int) -> bytes: ...

    def packets_in(self, block: int) -> int: ...


class Choice(NamedTuple):
    portions: list[Portion]
    finishes: Sequence[bool] = ()  # for each receiver, whether it will probably have everything after them


class Window:
    def __init__(
        self, stream: Stream, geometry: Geometry, width: int | None, silent_loss: float | None
    ) -> None:
        self._stream, self._geometry, self._silent_loss = stream, geometry, silent_loss
        most = geometry.widest_window if stream.size is None else MAX_BLOCKS
        self.width = min(width or MAX_BLOCKS, most, self.blocks)
        self.bounded = self.width < self.blocks
        self.frontier = 0  # no packet of this block or a later one has been sent
        self.silent_next = 0 if silent_loss is not None else MAX_BLOCKS  # block, for the silent receivers
        self._cut_at: dict[int, int] = {}  # the next source packet of blocks that a burst ended in
        self._repairs = 0
        self._spent_on_index: Counter[int] = Counter()  # in packets, by block

    @property
    def blocks(self) -> int:
        size = self._stream.size
        return MAX_BLOCKS if size is None else self._geometry.blocks(size)

    def choose(self, receivers: Sequence[Recipient], allowance: Allowance) -> Choice:
        allowance = self._within_bounds(allowance)
        blocks, everything = self._candidates(receivers, allowance)
        if not blocks:
            return Choice([])
        demand = self._demand(receivers, blocks)
        packets = planner.frugal(demand, [b < self.frontier and b not in self._cut_at for b in blocks])
        if not everything or sum(packets) > allowance.last:
            return self._fill(
                receivers, blocks, demand, planner.Plan(packets, []), allowance.usual, allowance
            )
        plan = planner.Plan(packets, [True] * len(receivers))
        # No spare packets, and so no coding, for links that have never lost one. Before the very end, that
        # takes a long record.
        final = blocks[-1] == self.blocks - 1 or not self.bounded
        record = min(loss.weight for loss in demand.losses)
        if any(loss.mean for loss in demand.losses) or (final and record < max(_SPOTLESS, allowance.wait)):
            plan = planner.generous(demand, allowance.wait, allowance.slot, allowance.most)
        return self._fill(receivers, blocks, demand, plan, allowance.most, allowance)

    def take_back(self, portions: Sequence[Portion]) -> None:
        """These were chosen, but will not be sent."""
        self._cut_at.update((each.block, each.source.start) for each in portions if each.source)

    def _within_bounds(self, allowance: Allowance) -> Allowance:
        usual, last, most, _, _, blocks, *_ = allowance
        if (left := self.blocks - self.silent_next) > 0:
            # A silent receiver's only guard against a fade is that each block is spread over a long time.
            # So a burst has as many as can be interleaved, and none is left much shorter than the others.
            blocks = ceil_div(left, ceil_div(left, min(interleaved_blocks(self._geometry), 1_024)))
            usual = last = max(usual, _MOST_SILENT * blocks * self._geometry.block_packets)
        most = min(most, _MOST_REPAIR * max(usual, last))
        return allowance._replace(
            usual=min(usual, most), last=min(last, most), most=most, blocks=min(blocks, self.width)
        )

    def _fill(
        self,
        receivers: Sequence[Recipient],
        blocks: Sequence[int],
        demand: planner.Demand,
        plan: planner.Plan,
        room: int,
        allowance: Allowance,
    ) -> Choice:
        """The plan's packets, as far as there is `room` for them."""
        portions, finishes = list[Portion](), plan.finishes
        for block, number, certain in zip(
            blocks, plan.packets, planner.certain(demand).tolist(), strict=True
        ):
            if room <= 0:
                return Choice(portions)
            count = self._stream.packets_in(block)
            if number and (part := self._index_part(receivers, block, count, allowance.wait)):
                portions.append(Portion(block, count, part, []))
                room, finishes = room - len(part), []
                continue
            number = min(number, room)
            if block == self.silent_next and self._silent_loss is not None:
                silent = planner.packets_for_silent(count, self._silent_loss, self._geometry.field_bits)
                number, certain = max(number, silent), count
                self.silent_next += 1
            if number:
                portions.append(self._portion(block, count, number, certain))
                room -= number
        return Choice(portions, finishes)

    def _index_part(
        self, receivers: Sequence[Recipient], block: int, count: int, wait: float
    ) -> range | None:
        """The source packets with a stretch of the index, if the rest of their block may not be needed.

        That is so for receivers that want nothing else yet. Repair would have to bring them the whole block,
        so these packets are repeated for as long as that costs under half as much.
        """
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        askers = [each.needs for each in receivers if each.needs.of(block, count)]
        for stretch in self._stream.index if block != self.silent_next else ():
            first, stop = max(stretch.start - start, 0), min(stretch.stop - start, count * payload)
            part, beside = range(first // payload, ceil_div(stop, payload)), block + (-1 if first else 1)
            if first >= stop or any(needs.wants_rest or needs.of(beside, count) for needs in askers):
                continue
            spent = self._spent_on_index[block] + len(part) + round(wait)
            if 2 * spent < max((needs.of(block, count) for needs in askers), default=0):
                self._spent_on_index[block] = spent
                return part
        return None

    def _wanted(self, receivers: Sequence[Recipient]) -> Iterator[int]:
        # Not from a receiver's base, which waits for the whole index. That may be longer than the window.
        lacked = [next(each.needs.wanted(self.blocks), range(self.blocks, 0)).start for each in receivers]
        block = max(
            min([self.silent_next, *lacked]), ceil_div(self._stream.floor, self._geometry.block_bytes)
        )
        stop = min(block + self.width, self.blocks)
        runs = [range(self.silent_next, stop)], *(each.needs.wanted(stop) for each in receivers)
        for run in heapq.merge(*runs, key=lambda run: run.start):
            yield from range(max(block, run.start), run.stop)
            block = max(block, run.stop if run else 0)

    def _candidates(self, receivers: Sequence[Recipient], allowance: Allowance) -> tuple[list[int], bool]:
        """The first blocks that are wanted and can be read, and whether they are all that can be sent now."""
        stream, size, blocks = self._stream, self._geometry.block_bytes, list[int]()
        readable = fresh = 0
        for block in self._wanted(receivers):
            if not blocks or block != blocks[-1] + 1:
                available = stream.available(block * size)
                readable = self.blocks if available == stream.size else available // size
            if block >= readable:
                return blocks, stream.size is None or block >= self.blocks
            if len(blocks) >= allowance.blocks or fresh > allowance.last:
                return blocks, False
            blocks.append(block)
            if block >= self.frontier:
                count = stream.packets_in(block)
                fresh += max((each.needs.of(block, count) for each in receivers), default=count)
        return blocks, True

    def _demand(self, receivers: Sequence[Recipient], blocks: Sequence[int]) -> planner.Demand:
        if not receivers:  # only silent ones are left
            nothing = np.zeros((1, len(blocks)), np.int64)
            return planner.Demand(nothing, nothing, [UNINFORMED])
        counts = [self._stream.packets_in(block) for block in blocks]
        needs = np.array([list(map(each.needs.of, blocks, counts)) for each in receivers])
        since = np.array([[each.since.get(block, 0) for block in blocks] for each in receivers])
        if not any(each.loss.mean for each in receivers) and any(each.overflowed for each in receivers):
            # A host is the limit and not the link, so whole blocks again cost less than coding.
            sent = np.array(blocks) < self.frontier
            needs = np.where(sent & (needs > 0) & (since == 0), counts, needs)
        return planner.Demand(needs, since, [each.loss for each in receivers])

    def _portion(self, block: int, count: int, packets: int, certain: int) -> Portion:
        """Source packets come first while someone is sure to lack them all: they cost no decoding."""
        first = self._cut_at.pop(block, count)
        first = 0 if certain == count else first if certain >= count - first else count
        source = range(first, min(count, first + packets))
        if source.stop < count:
            self._cut_at[block] = source.stop
        # One counter for all blocks: no state to keep, and a repeat within a block is rare and harmless.
        numbers = range(self._repairs, self._repairs + packets - len(source))
        self._repairs = numbers.stop
        self.frontier = max(self.frontier, block + 1)
        return Portion(
            block, count, source, [count + number % (PACKET_NUMBERS - count) for number in numbers]
        )
