"""What a receiver of the file protocol has to do with its neighbours, for one transfer.

It gives the cluster every packet that it hears, and takes those that the cluster recovers. Without a key, a
neighbour's packet may be wrong, which only a file's hash shows. So packets are taken only where a spoiled
file can be had again, and never again once one has been.

A receiver that has finished stays for as long as a neighbour may need its packets, or its echo of a call.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

from turncast.node.neighbours.cluster import Cluster
from turncast.node.neighbours.sharing import Sharing
from turncast.node.settings import MAX_UNCALLED
from turncast.node.wire.frames import ENCRYPTED, DataRun, Offer, follows
from turncast.node.wire.side import MAX_ENCRYPTED_PIECE, Group


class Recovered(NamedTuple):
    """Packets of one block."""

    block: int
    sources: int  # in the block, or 0 where the stream's size tells
    packets: list[int]
    rows: bytes


class Neighbourhood:
    cluster: Cluster

    def __init__(self, number: int, transfer: int, sharing: Sharing) -> None:
        self.given = 0  # packets that were taken from neighbours
        self.helped = False  # some of those are in the stream as it is now being stored
        self.leaving = False  # the sender has let us go
        self._number = number
        self._sharing = replace(sharing, piece=MAX_ENCRYPTED_PIECE) if transfer & ENCRYPTED else sharing
        self._distrusted = False
        self._row_size = self._version = 0
        self._direct_round: int | None = None  # of the latest offer that came from the sender itself
        self._neighbour_called: int | None = None  # the latest round in which one was

    def join(self, row_size: int, version: int, *, taking: bool) -> None:
        """Begin afresh, for a stream that is laid out anew."""
        self._row_size, self._version, self.helped = row_size, version, False
        self.cluster = Cluster(self._number, row_size, self._sharing, self._is_ours)
        self.cluster.taking = taking and not self._distrusted

    def go_on_in(self, version: int) -> None:
        """The same stream now comes in this version of the wire format."""
        self._version = version

    def _is_ours(self, group: int) -> bool:
        return Group.numbered(group).version == self._version

    def distrust(self) -> bool:
        """Something was spoiled. Returns whether neighbours may be to blame, for the first time."""
        if not self.helped or self._distrusted:
            return False
        self._distrusted = True
        self.join(self._row_size, self._version, taking=False)
        return True

    def hear_data(self, run: DataRun, now: int) -> None:
        group, size = Group(self._version, run.last.block, run.last.sources).number, self._row_size
        for index, packet in enumerate(run.packets):
            self.cluster.hear_packet(group, packet, bytes(run.rows[index * size : (index + 1) * size]), now)

    def hear_offer(self, offer: Offer, *, direct: bool) -> None:
        if direct:
            self._direct_round = offer.round
        calls = (slot for slot in offer.slots if slot.wait is not None)
        if any(self.cluster.knows(range(slot.receiver, slot.receiver + slot.receivers)) for slot in calls):
            self._neighbour_called = offer.round

    def stands_in(self, echoed: Offer, now: int) -> bool:
        """An echo is late, so it stands in for an offer only where the sender is hardly heard."""
        if self.cluster.turn <= echoed.round:
            self.cluster.hear_burst(echoed.round + 1, now + echoed.remaining, now)
        direct = self._direct_round
        return direct is None or direct == echoed.round or follows(echoed.round - 1, direct)

    def recovered(self) -> Iterator[Recovered]:
        """For as long as the same cluster is still taken from."""
        cluster = self.cluster
        for number, alike in groupby(cluster.take_recovered(), itemgetter(0)):
            _, packets, rows = zip(*alike, strict=True)
            if cluster is self.cluster and cluster.taking and max(packets) <= 0xFFFF:
                _, block, sources = Group.numbered(number)
                yield Recovered(block, sources, list(packets), b"".join(rows))

    def took(self, packets: int) -> None:
        self.given, self.helped = self.given + packets, True

    def needs_us(self, round: int) -> bool:
        called = self._neighbour_called
        awaited = called is not None and not follows(round, called + MAX_UNCALLED + 1)
        return bool(self.cluster.takers) or awaited
