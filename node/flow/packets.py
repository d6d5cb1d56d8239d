"""Codes the packets of a burst, a few at a time, in the order in which they go on the air."""

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from turncast.coding import Encoder, Field
from turncast.coding.encoder import seeded_vectors
from turncast.node.layers import Packets, Portion
from turncast.node.settings import Geometry
from turncast.node.wire.frames import repair_seed

_MOST_CODED = 64  # repair packets at once, which is enough for the kernel and stalls nothing
_INTERLEAVED_BYTES = 16 << 20  # of the blocks that take turns, which both ends hold in memory


def interleaved_blocks(geometry: Geometry) -> int:
    return max(1, _INTERLEAVED_BYTES // geometry.block_bytes)


def split(portions: Sequence[Portion], packets: int) -> tuple[list[Portion], list[Portion]]:
    """The first so many packets, and the rest."""
    for index, portion in enumerate(portions):
        if packets < portion.packets:
            repairs = max(0, packets - len(portion.source))
            head = portion._replace(source=portion.source[:packets], repair=portion.repair[:repairs])
            rest = portion._replace(source=portion.source[packets:], repair=portion.repair[repairs:])
            return [*portions[:index], *[head] * bool(packets)], [rest, *portions[index + 1 :]]
        packets -= portion.packets
    return list(portions), []


class Coder:
    def __init__(self, read: Callable[[int, int], bytes], geometry: Geometry, transfer: int) -> None:
        """`read` takes an offset and a size. Repair packets' coefficients follow from the `transfer`."""
        self._read, self._geometry, self._transfer = read, geometry, transfer
        self._field = Field(geometry.field_bits)

    def in_order(self, portions: Iterable[Portion]) -> Iterator[Packets]:
        for portion in portions:
            yield from self._code(portion)

    def interleaved(self, portions: Sequence[Portion], stride: int) -> Iterator[Packets]:
        """Each block's packets are spread evenly among its neighbours', so that a fade falls on all alike."""
        together = interleaved_blocks(self._geometry)
        for first in range(0, len(portions), together):
            group = portions[first : first + together]
            if len(group) == 1:
                yield from self._code(group[0])
            else:
                yield from _spread(group, [self._code(portion) for portion in group], stride)

    def all_interleaved(self, portions: Sequence[Portion]) -> Iterator[Packets]:
        """For a few packets each of any number of blocks, of which none may stay in memory."""

        def copied(portion: Portion) -> Iterator[Packets]:
            yield from [packets._replace(rows=np.array(packets.rows)) for packets in self._code(portion)]

        return _spread(portions, [copied(portion) for portion in portions], 1)

    def _code(self, portion: Portion) -> Iterator[Packets]:
        block, count, source, repair = portion
        payload, row_size = self._geometry.payload, self._field.coded_size(self._geometry.payload)
        data = self._read(block * self._geometry.block_bytes, count * payload).ljust(count * payload, b"\0")
        rows = np.frombuffer(data, np.uint8).reshape(count, payload)[source.start : source.stop]
        rows = rows if row_size == payload else np.pad(rows, ((0, 0), (0, row_size - payload)))
        yield Packets(block, count, source, rows)
        if repair:
            encoder = Encoder(self._field, data, count)
            for at in range(0, len(repair), _MOST_CODED):
                numbers = repair[at : at + _MOST_CODED]
                seeds = [repair_seed(self._transfer, block, number) for number in numbers]
                yield Packets(
                    block, count, numbers, encoder.combine(seeded_vectors(self._field, seeds, count))
                )


def _spread(
    portions: Sequence[Portion], coded: Sequence[Iterator[Packets]], stride: int
) -> Iterator[Packets]:
    """`stride` packets at a time, of the portion that is least far on. A block is read when first due."""
    pieces = [_in_strides(each, stride) for each in coded]
    queue = sorted((stride / 2 / portion.packets, index, 0) for index, portion in enumerate(portions))
    while queue:
        _, index, done = heapq.heappop(queue)
        yield (packets := next(pieces[index]))
        if (done := done + len(packets.numbers)) < portions[index].packets:
            heapq.heappush(queue, ((done + stride / 2) / portions[index].packets, index, done))


def _in_strides(coded: Iterable[Packets], stride: int) -> Iterator[Packets]:
    for block, sources, numbers, rows in coded:
        for at in range(0, len(numbers), stride):
            yield Packets(block, sources, numbers[at : at + stride], rows[at : at + stride])
