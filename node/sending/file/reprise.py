"""Sends the manifest again, for silent receivers.

A fade that is too long leaves blocks short. The files that lie in the packets which did come can still be
kept, and the others named, but only by a receiver that has the manifest. So that follows each burst again.
"""

from collections.abc import Sequence

from turncast.node.core import ceil_div
from turncast.node.sending.file.burst import Carrier, Portion
from turncast.node.sending.file.copies import silent_offer_copies

_SHARE, _FIRST_SHARE = 20, 4  # it may add one part in so many to a burst, and for a single copy more


def manifest_again(carrier: Carrier, burst: Sequence[Portion], loss: float) -> list[Portion]:
    geometry, source = carrier.terms.geometry, carrier.source
    if not (packets := ceil_div(source.head, geometry.payload)):
        return []
    once = []
    for block in range(geometry.blocks(source.head)):
        count = geometry.packets_in(block, source.size)
        once.append(Portion(block, count, range(min(count, packets - block * geometry.block_packets)), []))
    length = sum(portion.packets for portion in burst) // packets
    affordable = max(length // _SHARE, min(1, length // _FIRST_SHARE))
    return once * min(silent_offer_copies(loss), affordable)
