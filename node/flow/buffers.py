"""The packets and blocks that a receiver holds for one transfer, in bounded memory.

Packets are only counted as they come. A decoder is made when a block may be complete, and it lives on only
if some of them then prove dependent. Past the budget, the blocks that are wanted last go to the cache.
"""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from itertools import groupby
from typing import NamedTuple, Protocol

from turncast.coding import Decoder, Field
from turncast.coding.encoder import seeded_vectors
from turncast.node.settings import Geometry

BUDGET = 40 << 20  # bytes: a few bursts of a fast link, and little enough for a small computer
_AFTER_SPILL = 3 / 4  # of the budget, so that each block's packets are written many at a time
_GROUP_WEIGHT = 200  # bytes that the objects around its rows take
_FEW_PACKETS = 8  # in a group, so that a call for it costs more than copying it
_SPARE_CODED = 64  # beyond twice a block's count, more than bad luck makes dependent


class Form(IntEnum):
    SOURCE = 1  # labelled by number, in two bytes
    SEEDED = 2  # by the seed of their coefficients, which outlasts the transfer that chose it
    CODED = 3  # by their coefficients
    WHOLE = 4  # the decoded block


class PacketGroup(NamedTuple):
    """Packets of one block and one form, side by side."""

    form: Form
    packets: int
    labels: bytes
    rows: bytes | bytearray


class BlockCache(Protocol):
    """Room outside the memory for the packets of blocks. Any call may raise OSError."""

    def add(self, block: int, count: int, groups: Iterable[PacketGroup], *, alone: bool = False) -> None:
        """With `alone`, they take the place of what the block had."""

    def read(self, block: int) -> list[PacketGroup]: ...

    def survey(self) -> Iterator[tuple[int, int, PacketGroup]]:
        """All that it holds: each group without its rows, after its block and that block's count."""

    def drop(self, block: int) -> None: ...


def _numbers(group: PacketGroup) -> tuple[int, ...]:
    return struct.unpack(f">{group.packets}H", group.labels)


def _is_run(numbers: tuple[int, ...]) -> bool:
    return len(numbers) == 1 or numbers == tuple(range(numbers[0], numbers[0] + len(numbers)))


def _mask(numbers: tuple[int, ...]) -> int:
    if _is_run(numbers):
        return (1 << len(numbers)) - 1 << numbers[0]
    return sum(1 << number for number in set(numbers))


def _labels(group: PacketGroup) -> list[bytes]:
    size = len(group.labels) // group.packets
    return [group.labels[at : at + size] for at in range(0, len(group.labels), size)]


def _joined(groups: list[PacketGroup]) -> Iterator[PacketGroup]:
    """Source packets first, and the many small groups of one form as one: a decoder takes that faster."""
    for (form, _), run in groupby(sorted(groups, key=_kind), _kind):
        alike = list(run)
        if len(alike) * _FEW_PACKETS <= (packets := sum(group.packets for group in alike)):
            yield from alike
        else:
            labels, rows = b"".join([each.labels for each in alike]), b"".join([each.rows for each in alike])
            yield PacketGroup(form, packets, labels, rows)


def _kind(group: PacketGroup) -> tuple[Form, int]:
    return group.form, len(group.labels) // group.packets


class BlockBuffer:
    """What has come of one block."""

    __slots__ = "cached coded count decoder dependent saved seeds sources unsaved weight whole".split()  # noqa: SIM905

    def __init__(self, count: int) -> None:
        self.count = count
        self.sources = 0  # a bit for each source packet
        self.coded = self.dependent = 0
        self.seeds = b""  # four bytes of a hash of each, to know a repeat by
        self.whole = False
        self.decoder: Decoder | None = None
        self.unsaved: list[PacketGroup] = []
        self.saved: list[PacketGroup] | None = []  # None once they are in the cache alone
        self.cached = False
        self.weight = 0

    def need(self, known: int) -> int:
        """`known` has a bit for each source packet that can be recalled."""
        if self.decoder is not None:
            return self.decoder.missing
        held = (self.sources | known).bit_count() + self.coded - self.dependent
        return 0 if self.whole else max(0, self.count - held)

    def note(self, group: PacketGroup) -> int:
        """Count a group in, and say how many of its packets are new."""
        before = self.sources.bit_count() + self.coded
        if group.form is Form.SOURCE:
            self.sources |= _mask(_numbers(group))
        elif group.form is Form.WHOLE:
            self.whole = True
        elif group.form is Form.CODED:
            self.coded += group.packets
        else:
            for seed in _labels(group):
                if (tag := zlib.crc32(seed).to_bytes(4)) not in self.seeds:
                    self.seeds += tag
                    self.coded += 1
        return self.sources.bit_count() + self.coded - before


class Buffers:
    """Without a cache everything stays in memory, and the caller must bound it."""

    def __init__(self, geometry: Geometry) -> None:
        self.blocks: dict[int, BlockBuffer] = {}
        self.cache: BlockCache | None = None
        self.weight = 0
        self._payload, self._field = geometry.payload, Field(geometry.field_bits)
        self._in_memory: dict[int, BlockBuffer] = {}
        self._at_last_save: set[int] = set()

    @property
    def fullness(self) -> float:
        """The share of the budget that is used."""
        return self.weight / BUDGET

    def use(self, cache: BlockCache) -> None:
        """Take up what an earlier attempt left there."""
        for block, count, group in cache.survey():
            buffer = self.blocks.setdefault(block, BlockBuffer(count))
            if group.form is Form.WHOLE:
                self._unload(block, buffer)
                buffer.unsaved = []
            buffer.cached, buffer.saved, buffer.decoder = True, None, None
            buffer.note(group)
        self.cache = cache

    def add(self, block: int, buffer: BlockBuffer, group: PacketGroup) -> int:
        """Returns how many of its packets were there already."""
        repeats = group.packets - buffer.note(group)
        if repeats == group.packets:
            return repeats
        weight = len(group.rows) + len(group.labels) + _GROUP_WEIGHT
        if buffer.decoder is not None:
            self._feed(buffer.decoder, buffer.count, group)
            weight += self._decoder_weight(buffer.count, group.packets)
            if group.form is not Form.SOURCE and buffer.coded > 2 * buffer.count + _SPARE_CODED:
                buffer.coded -= group.packets
                buffer.seeds = buffer.seeds[: 4 * buffer.coded]
                return repeats
        buffer.unsaved.append(group)
        self._weigh(block, buffer, weight)
        return repeats

    def solve(self, block: int, buffer: BlockBuffer, recalled: Iterable[tuple[int, bytes]]) -> None:
        """Decode the block if it can be. If not, its need is exact from now on.

        `recalled` are runs of source packets from elsewhere, each as the first one's number and their rows.
        """
        if buffer.decoder is None:
            buffer.decoder = Decoder(self._field, buffer.count, self._payload)
            for first, rows in recalled:
                buffer.decoder.add_sources(first, rows)
                self._weigh(block, buffer, len(rows))
            for group in _joined(self._groups(block, buffer)):
                self._feed(buffer.decoder, buffer.count, group)
            self._weigh(block, buffer, self._decoder_weight(buffer.count, buffer.coded))
        if buffer.decoder.complete:
            self.put_whole(block, buffer, buffer.decoder.decode())

    def put_whole(self, block: int, buffer: BlockBuffer, data: bytearray) -> None:
        self._unload(block, buffer)
        buffer.whole, buffer.sources, buffer.seeds = True, 0, b""
        buffer.saved, buffer.unsaved = [], [PacketGroup(Form.WHOLE, buffer.count, b"", data)]
        self._weigh(block, buffer, len(data) + _GROUP_WEIGHT)

    def readable(self, block: int, first: int) -> tuple[int, bytes | bytearray] | None:
        """The next run of source packets from number `first` on: where it starts, and its bytes."""
        buffer = self.blocks[block]
        if buffer.whole:
            whole = [group for group in self._groups(block, buffer) if group.form is Form.WHOLE]
            if not whole:
                raise OSError("a block that was put aside has been damaged")
            return 0, whole[0].rows
        if not (later := buffer.sources >> first):
            return None
        first += (later & -later).bit_length() - 1
        later = buffer.sources >> first
        rows = {
            number: group.rows[place * self._payload : (place + 1) * self._payload]
            for group in self._groups(block, buffer)
            if group.form is Form.SOURCE
            for place, number in enumerate(_numbers(group))
        }
        run = range(first, first + (~later & later + 1).bit_length() - 1)
        return first, b"".join(rows.get(number) or bytes(self._payload) for number in run)

    def forget_decoders(self) -> None:
        for buffer in self.blocks.values():
            buffer.decoder, buffer.dependent = None, 0

    def drop(self, block: int, *, keep_cached: bool = False) -> None:
        buffer = self.blocks.pop(block)
        if keep_cached:
            self._save(block, buffer)
        elif buffer.cached and self.cache is not None:
            self.cache.drop(block)
        self._unload(block, buffer)

    def save(self, *, everything: bool = True) -> None:
        """Put in the cache what is not there yet, so that it outlasts this process.

        A fast link soon finishes most blocks. So short of `everything`, only those of the last call go.
        """
        for block, buffer in self._in_memory.items():
            if everything or block in self._at_last_save:
                self._save(block, buffer)
        self._at_last_save = set(self._in_memory)

    def spill(self, known: Callable[[int, int], int]) -> None:
        """Make room, by moving the last blocks to the cache. `known` is as for `BlockBuffer.need`."""
        for block, buffer in sorted(self._in_memory.items(), reverse=True):
            if self.fullness <= _AFTER_SPILL:
                return
            if buffer.decoder is not None:
                held = (buffer.sources | known(block, buffer.count)).bit_count() + buffer.coded
                buffer.dependent = held - buffer.decoder.rank
            self._save(block, buffer)
            self._unload(block, buffer)
            buffer.saved = None

    def _save(self, block: int, buffer: BlockBuffer) -> None:
        if buffer.unsaved and self.cache is not None:
            self.cache.add(block, buffer.count, buffer.unsaved, alone=buffer.whole or not buffer.cached)
            if buffer.saved is not None:
                buffer.saved += buffer.unsaved
            buffer.unsaved, buffer.cached = [], True

    def _groups(self, block: int, buffer: BlockBuffer) -> list[PacketGroup]:
        if buffer.saved is None:
            assert self.cache is not None
            buffer.saved = self.cache.read(block)
            self._weigh(block, buffer, sum(len(group.rows) + _GROUP_WEIGHT for group in buffer.saved))
        return buffer.saved + buffer.unsaved

    def _weigh(self, block: int, buffer: BlockBuffer, weight: int) -> None:
        buffer.weight += weight
        self.weight += weight
        self._in_memory[block] = buffer

    def _unload(self, block: int, buffer: BlockBuffer) -> None:
        self.weight -= buffer.weight
        buffer.weight, buffer.decoder = 0, None
        self._in_memory.pop(block, None)

    def _decoder_weight(self, count: int, coded: int) -> int:
        """Each packet's coefficients are held packed, and again as a row of the elimination."""
        return 3 * coded * self._field.packed_size(count) + _GROUP_WEIGHT

    def _feed(self, decoder: Decoder, count: int, group: PacketGroup) -> None:
        if group.form is not Form.SOURCE:
            labels = _labels(group)
            seeded = group.form is Form.SEEDED
            decoder.add_coded_rows(
                seeded_vectors(self._field, labels, count) if seeded else labels, group.rows
            )
        elif group.packets == 1:
            decoder.add_source(int.from_bytes(group.labels), group.rows)
        elif _is_run(numbers := _numbers(group)):
            decoder.add_sources(numbers[0], group.rows)
        else:
            decoder.add_source_rows(numbers, group.rows)
