"""The receiving side of the flow: packets become blocks, and each block says what it still needs.

Whoever reads the stream takes it in rising order, and tells with `follow` where it is and what it `Wants`.
The *cursor* is the block in which it stands. Blocks that come before their turn wait in the buffers:

    base ......... reach ......... limit ......... blocks
    | needs differ | needed in full | not taken yet |

A block needs as many packets as it has, less those that have come, and less the source packets that the
reader can *recall*, because it has those bytes already. Repair packets then bring exactly the rest. A block
of which nothing is wanted needs none. A reader may change its mind, so needs can also rise.

Memory is bounded in one of two ways. With a cache to spill into, any block is taken. Without one, only a
window of blocks is.
"""

import struct
from collections.abc import Callable, Collection, Iterator
from itertools import groupby
from typing import NamedTuple, Protocol

from turncast.node.core import ceil_div
from turncast.node.flow.buffers import BlockBuffer, BlockCache, Buffers, Form, PacketGroup
from turncast.node.flow.wants import ENDLESS, Spans, Wants
from turncast.node.settings import MAX_BLOCKS, Geometry
from turncast.node.wire.frames import repair_seed

_MOST_BLOCKS, _MOST_PACKETS = 1 << 17, 1 << 23  # counted at once, which keeps the counting within 64 MB
_SWAMPED = 5 / 8  # of the memory budget, which leaves room for the burst that is on its way


class Tally(Protocol):
    """Is told what became of the packets."""

    def spare(self, packets: int, /) -> None:
        """So many were of no use."""

    def decoded(self, packets: int, /) -> None:
        """A block has become whole, for which so many were needed."""


class ReadMode(NamedTuple):
    """How the stream will be read."""

    window: int  # how many blocks are taken when not all can be
    any_order: bool = False  # it may skip any part, and come back to it
    selective: bool = False  # it may have much of the stream already, and will find out which
    start: int = 0  # the block that it wants first
    trails: bool = False  # `base` is never to be ahead of the blocks that were heard


class Piece(NamedTuple):
    """Bytes of the stream, and the offset of the first."""

    data: memoryview
    start: int


class Inflow:
    """`recall` gives the bytes between two offsets in `Wants.known`. A cache's OSError is passed on."""

    def __init__(
        self,
        transfer: int,
        geometry: Geometry,
        reading: ReadMode,
        tally: Tally,
        recall: Callable[[int, int], bytes],
    ) -> None:
        self.size: int | None = None  # of the stream, once the sender has told it
        self.cursor = reading.start
        self.wants = Wants(Spans([(0, 1)]), provisional=True)
        self.closed = False
        self._transfer, self._geometry, self._reading = transfer, geometry, reading
        self._tally, self._recall = tally, recall
        self._most_blocks = min(_MOST_BLOCKS, _MOST_PACKETS // geometry.block_packets)
        self._buffers = Buffers(geometry)
        self._spills = False
        self._offset = 0  # the reader's
        self._end = ENDLESS  # of the stream's last packet, once that has been read
        self._heard = 0  # no packet of this block or a later one has come
        self._mask: tuple[object, int] = None, 0  # the latest that `_known` worked out, and for what

    # What is needed

    @property
    def blocks(self) -> int:
        return MAX_BLOCKS if self.size is None else self._geometry.blocks(self.size)

    @property
    def undecided(self) -> bool:
        """Whether the reader has yet to find out which parts it lacks. Of an open pipe it lacks all."""
        return self._reading.selective and self.size is not None and self.wants.provisional

    @property
    def base(self) -> int:
        """No earlier block is wanted."""
        if self._reading.any_order:
            return 0 if self.wants.provisional else self.cursor
        return min(self.cursor, self._heard) if self._reading.trails else self.cursor

    @property
    def reach(self) -> int:
        """This block and all later ones are needed in full."""
        reach = max(self.base, max(self._buffers.blocks, default=-1) + 1)
        if not self._reading.any_order or self.size is None or self.closed:
            return reach
        if self.wants.provisional:
            return self.blocks if self.undecided else reach
        return max(reach, min(self.blocks, ceil_div(self.wants.wanted.tail, self._geometry.block_bytes)))

    @property
    def limit(self) -> int:
        """The first block that cannot be taken now."""
        if not self._reading.any_order:
            return self.base + self._reading.window
        if (self._spills or self._buffers.fullness < 1) and len(self._buffers.blocks) < self._most_blocks:
            return self.blocks
        return self.cursor + self._reading.window

    @property
    def swamped(self) -> bool:
        """Whether whole blocks queue up before the reader, so that more would only go to the cache."""
        return self.is_whole(self.cursor) and self._buffers.fullness > _SWAMPED

    def need(self, block: int, count: int) -> int:
        """How many more packets a block of `count` source packets needs."""
        if (buffer := self._buffers.blocks.get(block)) is not None:
            return buffer.need(self._known(block, count))
        if not self._is_wanted(block):
            return 0
        if self.undecided:
            return count if self._is_asked_for(block) else 0
        return count - self._known(block, count).bit_count()

    def _is_asked_for(self, block: int) -> bool:
        block_bytes = self._geometry.block_bytes
        return self.wants.wanted.next(block * block_bytes) < (block + 1) * block_bytes

    def _is_wanted(self, block: int) -> bool:
        if not self._reading.any_order:
            return block >= self.cursor
        return self.wants.provisional or (block >= self.cursor and self._is_asked_for(block))

    def _known_runs(self, block: int, count: int) -> Iterator[range]:
        """The numbers of the source packets that the reader can recall."""
        if self._reading.any_order:
            payload, start = self._geometry.payload, block * self._geometry.block_bytes
            for first, last in self.wants.known.within(start, start + count * payload):
                if run := range(ceil_div(first - start, payload), (last - start) // payload):
                    yield run

    def _known(self, block: int, count: int) -> int:
        """The same, as a bit for each."""
        if not self.wants.known:
            return 0
        if self._mask[0] != (self.wants, block):
            mask = sum((1 << len(run)) - 1 << run.start for run in self._known_runs(block, count))
            self._mask = (self.wants, block), mask
        return self._mask[1]

    # Packets come in. Each of these says whether the reader can now go on.

    def add(self, block: int, count: int, packets: list[int], rows: bytes) -> bool:
        """Take packets whose rows lie side by side. Numbers from `count` on are repair packets."""
        payload, size = self._geometry.payload, len(rows) // len(packets)
        first, readable = 0, False
        runs = groupby(packets, count.__le__) if max(packets) >= count else [(False, packets)]
        for is_repair, alike in runs:
            run = list(alike)
            while run:
                if is_repair:  # no more at once than may be needed, so that the rest is known to be spare
                    buffer = self._buffers.blocks.get(block)
                    most = (buffer.need(self._known(block, count)) if buffer else count) or len(run)
                else:  # padded rows are cut one by one
                    most = len(run) if size == payload else 1
                taken, run = run[:most], run[most:]
                piece = rows[first * size : (first + len(taken)) * size]
                first += len(taken)
                if is_repair:
                    seeds = b"".join([repair_seed(self._transfer, block, packet) for packet in taken])
                    group = PacketGroup(Form.SEEDED, len(taken), seeds, piece)
                else:
                    labels = struct.pack(f">{len(taken)}H", *taken)
                    group = PacketGroup(Form.SOURCE, len(taken), labels, piece[: len(taken) * payload])
                readable |= self._take(block, count, group)
        return readable

    def add_coded(self, block: int, count: int, coefficients: bytes, row: bytes) -> bool:
        return self._take(block, count, PacketGroup(Form.CODED, 1, coefficients, row))

    def add_block(self, block: int, data: bytearray) -> bool:
        """Take a block that was decoded elsewhere."""
        if buffer := self._admit(block, ceil_div(len(data), self._geometry.payload)):
            self._buffers.put_whole(block, buffer, data)
        return buffer is not None

    def missed(self, block: int) -> None:
        """The sender is past all blocks before this one, whether or not we heard of them."""
        self._heard = max(self._heard, block)

    def _admit(self, block: int, count: int) -> BlockBuffer | None:
        blocks = self._buffers.blocks
        if self.closed or block >= self.limit or (block < self.cursor and len(blocks) >= self._most_blocks):
            return None
        self._heard = max(self._heard, block + 1)
        return blocks.setdefault(block, BlockBuffer(count)) if self._is_wanted(block) else None

    def _take(self, block: int, count: int, group: PacketGroup) -> bool:
        buffer = self._buffers.blocks.get(block) or self._admit(block, count)
        if buffer is None or buffer.whole or buffer.count != count:
            self._tally.spare(group.packets)
            return False
        # A source packet may be sent again with good reason. Coefficients never should be.
        if (repeats := self._buffers.add(block, buffer, group)) and group.form is Form.SOURCE:
            self._tally.spare(repeats)
        # Neighbours' packets are often dependent, so counting them would not do.
        doubtful = group.form is Form.CODED and buffer.saved is not None
        if buffer.decoder is not None or doubtful or not buffer.need(self._known(block, count)):
            self._solve(block, buffer)
        self.make_room()
        return block == self.cursor and (buffer.whole or self._can_peek(block, buffer))

    def _solve(self, block: int, buffer: BlockBuffer) -> None:
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        recalled = (
            (run.start, self._recall(start + run.start * payload, start + run.stop * payload))
            for run in self._known_runs(block, buffer.count)
        )
        self._buffers.solve(block, buffer, recalled)
        if buffer.whole:
            self._tally.decoded(buffer.count - self._known(block, buffer.count).bit_count())

    def _solve_if_enough(self, block: int, buffer: BlockBuffer) -> None:
        """It may have become enough with no new packet, since the reader can now recall more."""
        if not buffer.whole and buffer.decoder is None and not buffer.need(self._known(block, buffer.count)):
            self._solve(block, buffer)

    # Bytes go out

    @property
    def end(self) -> int:
        """No byte from this offset on will ever be read."""
        return min(self._end, self.blocks * self._geometry.block_bytes)

    @property
    def held(self) -> Collection[int]:
        """The blocks of which anything is held."""
        return self._buffers.blocks.keys()

    def is_whole(self, block: int) -> bool:
        return block in self._buffers.blocks and self._buffers.blocks[block].whole

    def packets_ahead(self) -> int:
        """How many are held from the cursor on, but for a live stream's short blocks, which are padded."""
        return sum(
            buffer.count - buffer.need(0)
            for block, buffer in self._buffers.blocks.items()
            if block >= self.cursor and (self.size or buffer.count == self._geometry.block_packets)
        )

    def follow(self, wants: Wants, offset: int, size: int | None = None, keep: int = 0) -> None:
        """Move to where the reader is, in a stream of `size` bytes, and drop what it has no more use for.

        The first `keep` bytes stay in the cache until the reader is at the end.
        """
        buffers, block_bytes, before = self._buffers, self._geometry.block_bytes, self.cursor
        self._offset, self.cursor = offset, offset // block_bytes
        if size is not None and offset >= size:
            self.cursor, keep = ceil_div(size, block_bytes), 0
        changed, self.wants = wants is not self.wants, wants
        if changed:
            buffers.forget_decoders()
        if self._reading.any_order and wants.provisional:
            return
        afresh = changed and wants.afresh
        everything = changed or not 0 <= self.cursor - before < len(buffers.blocks)
        for block in list(buffers.blocks) if everything else range(before, self.cursor):
            stale = afresh or (not self._reading.any_order and block >= self.limit)
            if block in buffers.blocks and (stale or not self._is_wanted(block)):
                buffers.drop(block, keep_cached=block * block_bytes < keep)
        if afresh:
            self._end = ENDLESS

    def read(self, offset: int) -> Piece | None:
        """As much of the cursor's block as the reader can have. It may start before `offset`."""
        geometry, block = self._geometry, self.cursor
        if (buffer := self._buffers.blocks.get(block)) is None or offset >= self._end:
            return None
        self._solve_if_enough(block, buffer)
        if not buffer.whole and not self._can_peek(block, buffer):
            return None
        start = block * geometry.block_bytes
        first, data = self._buffers.readable(block, (offset - start) // geometry.payload) or (0, b"")
        if buffer.whole and block < self.blocks - 1:
            data = data.ljust(geometry.block_bytes, b"\0") if len(data) < geometry.block_bytes else data
        elif buffer.whole and not self.wants.provisional:
            self._end = start + len(data)
        return Piece(memoryview(data), start + first * geometry.payload)

    def _can_peek(self, block: int, buffer: BlockBuffer) -> bool:
        """Whether the source packets hold all that is asked of a block, whose rest may not be needed."""
        if not self.undecided:
            return False
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        for first, last in self.wants.wanted.within(max(start, self._offset), start + buffer.count * payload):
            asked = (1 << ceil_div(last - start, payload)) - (1 << (first - start) // payload)
            return buffer.sources & asked == asked
        return False

    def remains(self, block: int, offset: int) -> Piece | None:
        """Of a block that may never be whole, the next run of source packets that ends beyond `offset`."""
        payload, start = self._geometry.payload, block * self._geometry.block_bytes
        first = max(0, offset - start) // payload
        run = block in self._buffers.blocks and self._buffers.readable(block, first)
        if not run or start + run[0] * payload + len(run[1]) <= offset:
            return None
        return Piece(memoryview(run[1]), start + run[0] * payload)

    def sweep(self, wants: Wants) -> Iterator[int]:
        """Every block that is held, in order, and decoded if that can be done. None is dropped."""
        self.wants = wants
        for block, buffer in sorted(self._buffers.blocks.items()):
            self._solve_if_enough(block, buffer)
            yield block
            self.make_room()

    # Memory and the cache

    @property
    def weight(self) -> int:
        """The bytes that are held in memory."""
        return self._buffers.weight

    def use(self, cache: BlockCache, *, spills: bool) -> None:
        """Take up what is in a cache. Unless it `spills`, the cache only ever gets what is in memory too."""
        self._buffers.use(cache)
        self._spills = spills

    def make_room(self) -> None:
        if self._spills and self._buffers.fullness > 1:
            self._buffers.spill(self._known)

    def save(self, *, everything: bool = True) -> None:
        """Copy to the cache what is not there yet, or only those blocks that the last call saw too."""
        self._buffers.save(everything=everything)

    def discard(self) -> None:
        """Drop every block, from the cache too."""
        for block in list(self._buffers.blocks):
            self._buffers.drop(block)

    def forget(self) -> None:
        """Let go of the memory and of the cache, which stays as it is."""
        self._buffers, self._spills = Buffers(self._geometry), False

    def close(self) -> None:
        """Take no more packets. What is held can still be read."""
        self.closed = True
