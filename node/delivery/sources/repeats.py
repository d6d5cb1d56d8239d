"""What is sent again though nobody has asked, for receivers that cannot."""

from turncast.node.core import ceil_div
from turncast.node.layers import PACKET_NUMBERS, Portion, copies_for_silent
from turncast.node.settings import Geometry

_BURSTS = 32  # for one stream's worth of packets, so that the offers, which a newcomer needs, come often
_FEWEST = 16  # packets in a burst, or it would be mostly offers
_MOST_BYTES, _ROW_WEIGHT = 48 << 20, 128  # of a burst, which is held in memory, and of a row beside its bytes
# The manifest's copies may add one part in so many to a burst, and a single copy more.
_MANIFEST_SHARE, _FIRST_COPY_SHARE = 20, 4


class Carousel:
    """Chooses the packets of a stream that is repeated for whoever tunes in.

    Every block's packets are numbered on without end: its source packets, then repair. All blocks advance
    together, a packet at a time, so whatever stretch of the air a receiver hears, fades and all, it has about
    as much of each.
    """

    def __init__(self, geometry: Geometry, size: int, most: int | None) -> None:
        """`most` is how many packets a burst should have, if it is limited."""
        self._counts = [geometry.packets_in(block, size) for block in range(geometry.blocks(size))]
        blocks, self._longest = len(self._counts), self._counts[0]
        wanted = max(self._longest // _BURSTS, ceil_div(_FEWEST, blocks))
        room = min(_MOST_BYTES // (geometry.payload + _ROW_WEIGHT), most or _MOST_BYTES)
        self._step = max(1, min(wanted, room // blocks))
        self._sent = 0  # of each full block

    def next(self) -> list[Portion]:
        start, self._sent = self._sent, self._sent + self._step
        portions = []
        for block, count in enumerate(self._counts):
            first, stop = (each * count // self._longest for each in (start, self._sent))
            stop, first = stop - first + first % PACKET_NUMBERS, first % PACKET_NUMBERS
            if first < stop:
                source = range(min(first, count), min(stop, count))
                portions.append(
                    Portion(block, count, source, range(max(first, count), min(stop, PACKET_NUMBERS)))
                )
        return portions


def manifest_again(geometry: Geometry, size: int | None, head: int, burst: int, loss: float) -> list[Portion]:
    """The first `head` bytes, to follow a `burst` of so many packets for silent receivers.

    A fade that is too long leaves blocks short. The files that lie in the packets which did come can still be
    kept, and the others named, but only by a receiver that has the manifest.
    """
    if not (packets := ceil_div(head, geometry.payload)):
        return []
    once = []
    for block in range(geometry.blocks(head)):
        count = geometry.packets_in(block, size)
        once.append(Portion(block, count, range(min(count, packets - block * geometry.block_packets)), []))
    affordable = max(burst // packets // _MANIFEST_SHARE, min(1, burst // packets // _FIRST_COPY_SHARE))
    return once * min(copies_for_silent(loss), affordable)
