"""The packets and blocks that a receiver holds for one transfer, in bounded memory.

Packets are only counted as they come. A decoder is made when a block may be complete, and it lives on only
if some of them then prove dependent. Past the budget, the blocks that are wanted last go to the shelf.
"""

import struct
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby

from turncast.coding import Decoder, Field
from turncast.coding.encoder import seeded_vectors
from turncast.node.settings import Geometry
from turncast.node.storage.shelf import Form, Parcel, Shelf

BUDGET = 40 << 20
_PARCEL_WEIGHT = 200  # bytes that the objects around its rows take
_FEW_PACKETS = 8  # in a parcel, so that a call for it costs more than copying it
_SPARE_CODED = 64  # beyond twice a block's count, more than bad luck makes dependent


def _numbers(parcel: Parcel) -> tuple[int, ...]:
    return struct.unpack(f">{parcel.packets}H", parcel.labels)


def _is_run(numbers: tuple[int, ...]) -> bool:
    return len(numbers) == 1 or numbers == tuple(range(numbers[0], numbers[0] + len(numbers)))


def _mask(numbers: tuple[int, ...]) -> int:
    if _is_run(numbers):
        return (1 << len(numbers)) - 1 << numbers[0]
    return sum(1 << number for number in set(numbers))


def _labels(parcel: Parcel) -> list[bytes]:
    size = len(parcel.labels) // parcel.packets
    return [parcel.labels[at : at + size] for at in range(0, len(parcel.labels), size)]


def _joined(parcels: list[Parcel]) -> Iterator[Parcel]:
    """Source packets first, and the many small parcels of one form as one: a decoder takes that faster."""
    for (form, _), group in groupby(sorted(parcels, key=_sort), _sort):
        alike = list(group)
        if len(alike) * _FEW_PACKETS <= (packets := sum(parcel.packets for parcel in alike)):
            yield from alike
        else:
            labels, rows = b"".join([each.labels for each in alike]), b"".join([each.rows for each in alike])
            yield Parcel(form, packets, labels, rows)


def _sort(parcel: Parcel) -> tuple[Form, int]:
    return parcel.form, len(parcel.labels) // parcel.packets


class Pile:
    """What has come of one block."""

    __slots__ = "coded count decoder dependent saved seeds shelved sources unsaved weight whole".split()  # noqa: SIM905

    def __init__(self, count: int) -> None:
        self.count = count
        self.sources = 0  # a bit for each source packet
        self.coded = self.dependent = 0
        self.seeds = b""  # four bytes of a hash of each, to know a repeat by
        self.whole = False
        self.decoder: Decoder | None = None
        self.unsaved: list[Parcel] = []
        self.saved: list[Parcel] | None = []  # None once they are on the shelf alone
        self.shelved = False
        self.weight = 0

    def need(self, known: int) -> int:
        """`known` has a bit for each source packet that can be recalled."""
        if self.decoder is not None:
            return self.decoder.missing
        held = (self.sources | known).bit_count() + self.coded - self.dependent
        return 0 if self.whole else max(0, self.count - held)

    def note(self, parcel: Parcel) -> int:
        """Count a parcel in, and say how many of its packets are new."""
        before = self.sources.bit_count() + self.coded
        if parcel.form is Form.SOURCE:
            self.sources |= _mask(_numbers(parcel))
        elif parcel.form is Form.WHOLE:
            self.whole = True
        elif parcel.form is Form.CODED:
            self.coded += parcel.packets
        else:
            for seed in _labels(parcel):
                if (tag := zlib.crc32(seed).to_bytes(4)) not in self.seeds:
                    self.seeds += tag
                    self.coded += 1
        return self.sources.bit_count() + self.coded - before


class Stock:
    """Without a shelf everything stays in memory, and the caller must bound it."""

    def __init__(self, geometry: Geometry) -> None:
        self.piles: dict[int, Pile] = {}
        self.shelf: Shelf | None = None
        self.weight = 0
        self._payload, self._field = geometry.payload, Field(geometry.field_bits)
        self._in_memory: dict[int, Pile] = {}
        self._at_last_save: set[int] = set()

    def use(self, shelf: Shelf) -> None:
        """Take up what an earlier attempt left there. What is on the shelf used so far moves over."""
        for block, count, parcel in shelf.survey():
            pile = self.piles.setdefault(block, Pile(count))
            if parcel.form is Form.WHOLE:
                self._unload(block, pile)
                pile.unsaved = []
            pile.shelved, pile.saved, pile.decoder = True, None, None
            pile.note(parcel)
        if self.shelf is not None:
            shelf.take_over(self.shelf)
        self.shelf = shelf

    def add(self, block: int, pile: Pile, parcel: Parcel) -> int:
        """Returns how many of its packets were there already."""
        repeats = parcel.packets - pile.note(parcel)
        if repeats == parcel.packets:
            return repeats
        weight = len(parcel.rows) + len(parcel.labels) + _PARCEL_WEIGHT
        if pile.decoder is not None:
            self._feed(pile.decoder, pile.count, parcel)
            weight += self._decoder_weight(pile.count, parcel.packets)
            if parcel.form is not Form.SOURCE and pile.coded > 2 * pile.count + _SPARE_CODED:
                pile.coded -= parcel.packets
                pile.seeds = pile.seeds[: 4 * pile.coded]
                return repeats
        pile.unsaved.append(parcel)
        self._weigh(block, pile, weight)
        return repeats

    def solve(self, block: int, pile: Pile, recalled: Iterable[tuple[int, bytes]]) -> None:
        """Decode the block if it can be. If not, its need is exact from now on.

        `recalled` are runs of source packets from elsewhere, each as the first one's number and their rows.
        """
        if pile.decoder is None:
            pile.decoder = Decoder(self._field, pile.count, self._payload)
            for first, rows in recalled:
                pile.decoder.add_sources(first, rows)
                self._weigh(block, pile, len(rows))
            for parcel in _joined(self._parcels(block, pile)):
                self._feed(pile.decoder, pile.count, parcel)
            self._weigh(block, pile, self._decoder_weight(pile.count, pile.coded))
        if pile.decoder.complete:
            self.put_whole(block, pile, pile.decoder.decode())

    def put_whole(self, block: int, pile: Pile, data: bytearray) -> None:
        self._unload(block, pile)
        pile.whole, pile.sources, pile.seeds = True, 0, b""
        pile.saved, pile.unsaved = [], [Parcel(Form.WHOLE, pile.count, b"", data)]
        self._weigh(block, pile, len(data) + _PARCEL_WEIGHT)

    def readable(self, block: int, first: int) -> tuple[int, bytes | bytearray] | None:
        """The next run of source packets from number `first` on: where it starts, and its bytes."""
        pile = self.piles[block]
        if pile.whole:
            whole = [parcel for parcel in self._parcels(block, pile) if parcel.form is Form.WHOLE]
            if not whole:
                raise OSError("a block that was put aside has been damaged")
            return 0, whole[0].rows
        if not (later := pile.sources >> first):
            return None
        first += (later & -later).bit_length() - 1
        later = pile.sources >> first
        rows = {
            number: parcel.rows[place * self._payload : (place + 1) * self._payload]
            for parcel in self._parcels(block, pile)
            if parcel.form is Form.SOURCE
            for place, number in enumerate(_numbers(parcel))
        }
        run = range(first, first + (~later & later + 1).bit_length() - 1)
        return first, b"".join(rows.get(number) or bytes(self._payload) for number in run)

    def forget_decoders(self) -> None:
        for pile in self.piles.values():
            pile.decoder, pile.dependent = None, 0

    def drop(self, block: int, *, keep_shelved: bool = False) -> None:
        pile = self.piles.pop(block)
        if keep_shelved:
            self._save(block, pile)
        elif pile.shelved and self.shelf is not None:
            self.shelf.drop(block)
        self._unload(block, pile)

    def save(self, *, everything: bool = True) -> None:
        """Put on the shelf what is not there yet, so that it outlasts this process.

        A fast link soon finishes most blocks. So short of `everything`, only those of the last call go.
        """
        for block, pile in self._in_memory.items():
            if everything or block in self._at_last_save:
                self._save(block, pile)
        self._at_last_save = set(self._in_memory)

    def spill(self, known: Callable[[int, int], int]) -> None:
        """Make room, and enough of it that each block's packets are written many at a time."""
        for block, pile in sorted(self._in_memory.items(), reverse=True):
            if self.weight <= BUDGET * 3 // 4:
                return
            if pile.decoder is not None:
                held = (pile.sources | known(block, pile.count)).bit_count() + pile.coded
                pile.dependent = held - pile.decoder.rank
            self._save(block, pile)
            self._unload(block, pile)
            pile.saved = None

    def _save(self, block: int, pile: Pile) -> None:
        if pile.unsaved and self.shelf is not None:
            self.shelf.add(block, pile.count, pile.unsaved, alone=pile.whole or not pile.shelved)
            if pile.saved is not None:
                pile.saved += pile.unsaved
            pile.unsaved, pile.shelved = [], True

    def _parcels(self, block: int, pile: Pile) -> list[Parcel]:
        if pile.saved is None:
            assert self.shelf is not None
            pile.saved = self.shelf.read(block)
            self._weigh(block, pile, sum(len(parcel.rows) + _PARCEL_WEIGHT for parcel in pile.saved))
        return pile.saved + pile.unsaved

    def _weigh(self, block: int, pile: Pile, weight: int) -> None:
        pile.weight += weight
        self.weight += weight
        self._in_memory[block] = pile

    def _unload(self, block: int, pile: Pile) -> None:
        self.weight -= pile.weight
        pile.weight, pile.decoder = 0, None
        self._in_memory.pop(block, None)

    def _decoder_weight(self, count: int, coded: int) -> int:
        """Each packet's coefficients are held packed, and again as a row of the elimination."""
        return 3 * coded * self._field.packed_size(count) + _PARCEL_WEIGHT

    def _feed(self, decoder: Decoder, count: int, parcel: Parcel) -> None:
        if parcel.form is not Form.SOURCE:
            labels = _labels(parcel)
            seeded = parcel.form is Form.SEEDED
            decoder.add_coded_rows(
                seeded_vectors(self._field, labels, count) if seeded else labels, parcel.rows
            )
        elif parcel.packets == 1:
            decoder.add_source(int.from_bytes(parcel.labels), parcel.rows)
        elif _is_run(numbers := _numbers(parcel)):
            decoder.add_sources(numbers[0], parcel.rows)
        else:
            decoder.add_source_rows(numbers, parcel.rows)
