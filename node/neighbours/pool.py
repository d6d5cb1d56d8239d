"""The sender's recent packets as one member holds them, and what its neighbours have said of theirs.

A packet is named by a group and a number, and is opaque here. It is cut into as few equal pieces as fit a
side frame, and the pieces of consecutive packets make a batch. Neighbours recode within a batch, so a
combination's coefficients take ten bytes however large the sender's blocks are.
"""

import hashlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

from turncast.coding.recoder import Recoder, members
from turncast.node.neighbours.sharing import Sharing
from turncast.node.wire.frames import FrameError
from turncast.node.wire.side import BATCH, MAX_ENTRIES, BatchEntry, Combination, Name

_MOST_BATCHES = 256  # at most 23 MB of packets
EXCHANGE_PIECES = 256  # listed at once, which bounds what a slow side link is asked to carry
_TRIES = 12  # fruitless listings of a batch, after which a neighbour is taken not to hear us

Packet = tuple[int, int, bytes]  # group, number and bytes


@dataclass(slots=True)
class _Batch:
    recoder: Recoder
    theirs: dict[int, BatchEntry] = field(default_factory=dict)  # each neighbour's latest
    due: bool = False  # it is time to share it, or a neighbour thinks so
    asked: bool = False  # a neighbour waits for our entry
    told: int = 0  # what we held when we last listed it
    tries: int = 0

    @property
    def known(self) -> int:
        """The pieces that any member is known to hold."""
        return reduce(or_, (entry.held for entry in self.theirs.values()), self.recoder.held)


class Pool:
    """For packets of `size` bytes. `wants` says whether more packets of a group are of use to this member."""

    def __init__(self, member: int, size: int, sharing: Sharing, wants: Callable[[int], bool]) -> None:
        self._member, self._size, self._sharing, self._wants = member, size, sharing, wants
        self._parts = -(-size // sharing.piece)
        self._piece = -(-size // self._parts)
        self._packets = BATCH // self._parts  # in a batch
        self._batches: dict[Name, _Batch] = {}  # the oldest first
        self._open: set[Name] = set()  # those on which there may be something to say
        self._unsolved: set[Name] = set()
        self._listed: dict[Name, dict[int, BatchEntry]] = {}  # this exchange's entries, by member
        # Members that hold the same packets must not draw the same coefficients.
        self._seed = int.from_bytes(hashlib.sha256(b"%d" % member).digest()[:2])

    @property
    def backlog(self) -> float:
        """Packets that we have yet to tell of, or know of and have yet to get."""
        batches = map(self._batches.__getitem__, self._open)
        return sum((batch.known & ~batch.told).bit_count() for batch in batches) / self._parts

    def add(self, group: int, number: int, packet: bytes) -> None:
        """Take a packet from the sender."""
        place, index = divmod(number, self._packets)
        if (group, place) not in self._batches:
            self.make_due(lambda name: name[0] == group and name[1] < place)
        batch, piece = self._touch((group, place)), self._piece
        batch.tries, batch.due = 0, False
        packet = packet.ljust(self._parts * piece, b"\0")
        for part in range(self._parts):
            batch.recoder.add(index * self._parts + part, packet[part * piece : (part + 1) * piece])
        self._unsolved.add((group, place))

    def add_combination(self, combination: Combination) -> None:
        name, mask, seed, data = combination
        if len(data) != self._piece or not 0 < mask < 1 << self._packets * self._parts:
            raise FrameError("does not fit the transfer's packets")
        if self._wants(name[0]):
            self._touch(name).recoder.add_combination(mask, seed, data)
            self._unsolved.add(name)

    def note(self, member: int, entries: Collection[BatchEntry], *, current: bool) -> None:
        """Take a neighbour's entries. Those of the `current` exchange will be answered."""
        for entry in entries:
            batch = self._touch(entry.batch)
            if (known := batch.theirs.get(member)) is None or known[:3] != entry[:3]:
                batch.tries = 0
            batch.theirs[member], batch.due = entry, True
            listed = self._listed.setdefault(entry.batch, {}) if current else {}
            listed[member] = entry
            batch.asked |= entry.unsettled and self._member not in listed

    def make_due(self, which: Callable[[Name], bool] = lambda name: True) -> None:
        """Share these batches as they are."""
        for name in filter(which, self._open):
            self._batches[name].due = True

    def reopen(self) -> None:
        """A new neighbour may lack anything."""
        self._open.update(self._batches)

    def forget(self, before: int) -> None:
        """Groups before this one are over."""
        for name in [name for name in self._batches if name[0] < before]:
            self._drop(name)

    def begin_exchange(self) -> None:
        self._listed.clear()

    def pending(self, takers: Collection[int], *, early: bool = False) -> bool:
        """Whether there is something to say to the neighbours, of whom `takers` want anything at all."""
        return next(self._worth_listing(takers, early), None) is not None

    def entries(self, takers: Collection[int]) -> tuple[BatchEntry, ...]:
        """Ours for this exchange: first what others ask about, then the newest."""
        age = {name: index for index, name in enumerate(reversed(self._batches))}
        names = sorted(self._worth_listing(takers, False), key=lambda n: (not self._batches[n].asked, age[n]))
        entries, room = [], EXCHANGE_PIECES
        for name in names[:MAX_ENTRIES]:
            batch = self._batches[name]
            entry = BatchEntry(name, batch.recoder.held, self._wanted(name), self._unsettled(name, takers))
            batch.told, batch.asked, batch.tries = entry.held, False, batch.tries + 1
            self._listed.setdefault(name, {})[self._member] = entry
            entries.append(entry)
            if (room := room - batch.known.bit_count()) <= 0:
                break
        return tuple(entries)

    def combinations(self) -> Iterator[Combination]:
        """Our share of what this exchange has asked for.

        Each piece is assigned to the fullest member that holds it. A member sends as many combinations
        as the neediest listener wants of its assignment, and those serve every other listener too.
        """
        for name, listed in self._listed.items():
            if self._member not in listed or name not in self._batches:
                continue
            assigned = own = listed[self._member].held
            for member, entry in listed.items():
                if (entry.held.bit_count(), self._member) > (own.bit_count(), member):
                    assigned &= ~entry.held
            if wanted := max((entry.wanted & assigned).bit_count() for entry in listed.values()):
                first, recoder = self._seed, self._batches[name].recoder
                self._seed += self._sharing.combinations(wanted)
                seeds = [(seed & 0xFFFF).to_bytes(2) for seed in range(first, self._seed)]
                for seed, data in zip(seeds, recoder.combine(seeds), strict=True):
                    yield Combination(name, recoder.held, seed, data)

    def solve(self) -> Iterator[Packet]:
        """The packets that the combinations have newly made whole."""
        names, self._unsolved = sorted(self._unsolved), set()
        whole = (1 << self._parts) - 1
        for name in names:
            recoder = self._batches[name].recoder
            for index in sorted({piece // self._parts for piece in members(recoder.solve())}):
                first = index * self._parts
                if recoder.held >> first & whole == whole:
                    packet = b"".join([recoder[first + part] for part in range(self._parts)])
                    yield name[0], name[1] * self._packets + index, packet[: self._size]

    def _worth_listing(self, takers: Collection[int], early: bool) -> Iterator[Name]:
        for name in sorted(self._open):
            batch = self._batches[name]
            news = batch.recoder.held != batch.told
            if not (batch.asked or news or (batch.tries < _TRIES and self._unsettled(name, takers))):
                self._open.discard(name)
            elif batch.due or batch.asked or early:
                yield name

    def _unsettled(self, name: Name, takers: Collection[int]) -> bool:
        batch, wanted = self._batches[name], self._wanted(name)
        held, theirs = batch.recoder.held, batch.theirs
        if any(entry.held & wanted for entry in theirs.values()):
            return True
        return bool(held) and any(member not in theirs or theirs[member].wanted & held for member in takers)

    def _wanted(self, name: Name) -> int:
        return self._batches[name].recoder.wanted if self._wants(name[0]) else 0

    def _touch(self, name: Name) -> _Batch:
        if name not in self._batches:
            if len(self._batches) == _MOST_BATCHES:
                self._drop(next(iter(self._batches)))
            self._batches[name] = _Batch(Recoder(self._packets * self._parts, self._piece))
        self._open.add(name)
        return self._batches[name]

    def _drop(self, name: Name) -> None:
        del self._batches[name]
        self._open.discard(name)
        self._unsolved.discard(name)
