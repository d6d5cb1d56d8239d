"""How long neighbours are given to share a burst in the block protocol, and what they are told for that."""

import math

from turncast.channel import BitErrors
from turncast.channel.air.transmitter import airtime
from turncast.experiments.scenario.definition import Scenario
from turncast.node.neighbours.pool import EXCHANGE_PIECES
from turncast.node.neighbours.sharing import Sharing
from turncast.node.wire.side import BATCH, MAX_PIECE

# Bytes on the side link at most, with a key.
_GIVEN, _HOLDINGS, _ENTRY, _COMBINATION = 28, 45, 26, 41
_HOPS = 3  # a member that heard nothing lists only once another has, and then come the combinations
_DEVIATIONS = 4
_MOST_LOSS = 0.9  # beyond it, the redundancy is out of all proportion


def sharing_terms(scenario: Scenario) -> Sharing | None:
    """What every member is told, but for its own `hold`. None if there is no side link to speak of."""
    if (side := scenario.side) is None:
        return None
    loss = side.loss
    if isinstance(loss, BitErrors):
        loss = BitErrors(loss.rate, min(scenario.payload, MAX_PIECE) + _COMBINATION)
    if loss.mean > _MOST_LOSS:
        return None
    copies = Sharing(loss=loss.mean).frames(1)
    listing = airtime(scenario.receivers * copies * (_HOLDINGS + _ENTRY), side.rate)
    patience = _HOPS * side.delay + listing + 4 * airtime(MAX_PIECE, side.rate)
    return Sharing(patience=patience, members=scenario.receivers, loss=loss.mean)


def holds(scenario: Scenario) -> list[int]:
    """How long after each receiver the farthest hears a burst end."""
    delays = [link.first_delay for link in scenario.links]
    farthest = max(delays)
    return [farthest - delay for delay in delays]


def sharing_time(scenario: Scenario, terms: Sharing, burst: int, loss: float, packet_bytes: int) -> int:
    """From a burst's end at any member until all hold all that any heard, if the cluster's loss is `loss`."""
    assert scenario.side is not None
    parts = -(-packet_bytes // MAX_PIECE)
    heard = burst * (1 - loss) + _DEVIATIONS * math.sqrt(burst * loss * (1 - loss))
    pieces, batches = parts * min(burst, math.ceil(heard)), -(-burst // (BATCH // parts))
    exchanges = -(-pieces // (EXCHANGE_PIECES - BATCH))
    # Redundancy costs most if the pieces are the charge of as many members as can be.
    charges = min(scenario.receivers * batches, pieces)
    combinations = charges * terms.combinations(-(-pieces // charges))
    talk = scenario.receivers * terms.frames(1) * (exchanges * (_HOLDINGS + _GIVEN) + 2 * batches * _ENTRY)
    size = talk + combinations * (-(-packet_bytes // parts) + _COMBINATION)
    return max(holds(scenario)) + exchanges * _HOPS * scenario.side_delay + airtime(size, scenario.side.rate)
