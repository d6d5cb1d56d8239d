"""What the parts of a round cost on this link, and how long a burst should therefore be."""

from typing import NamedTuple

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.layers import Allowance
from turncast.node.settings import MAX_WINDOW_BYTES, Radio
from turncast.node.turns.pace import Pace
from turncast.node.wire.bursts import Framing

# The first burst is a sample of the link, since nobody may be listening. So many packets tell the loss to a
# few points, and on a slow link so much time is enough to risk.
_SAMPLE_PACKETS, _SAMPLE_TIME = 128, 2 * SECOND
_FEWEST_PACKETS = 8  # or a burst would be mostly offers
_BLIND_WAITS = 8  # where rounds are costly, the first burst lasts so many, and its wait is then a small part
_CHEAP_WAIT = 200 * MILLISECOND  # slots that take no longer are not worth a blind burst
_WAITS_PER_BURST = 64  # so waiting takes under 2% of a long transfer
_WAITS_WHILE_SEARCHING = 16  # for the pace, which learns only once a round
_SHORTEST_BURST = 250 * MILLISECOND  # or planning the rounds would keep a host busy
_UNREAD_BYTES = 14 << 20  # what a receiver's socket, of 16 MiB, holds
_CATCHING_UP = 10 * MILLISECOND  # of a wait, which busy hosts do not spend idle
_LAST_BURST = 1.25  # times the usual length: a little more is better than a round for the remainder
_MOST_BLOCKS = 1_024  # in a burst, which bounds the work of planning it


class Costs(NamedTuple):
    """In nanoseconds. A *wait* is what a round costs beside its data."""

    frame: int  # a data frame's time on the link, or in this host if that is longer
    slot: int  # about one receiver's
    wait: int  # of a round that calls one receiver
    short_wait: int  # of a further round, for the few that a burst has left short
    full_wait: int  # of a round that calls everyone


def burst_time(costs: Costs, pace: Pace, frame_size: int) -> int:
    wait, waits, held = costs.full_wait, _WAITS_PER_BURST, MAX_WINDOW_BYTES
    if pace.host_limited:
        # A receiver may be no faster than we are. Near by, it is given no more than it can hold unread.
        wait, waits, held = wait - _CATCHING_UP, _WAITS_WHILE_SEARCHING, _UNREAD_BYTES
    elif pace.searching:
        waits = _WAITS_WHILE_SEARCHING
    shortest = min(_SHORTEST_BURST, held // frame_size * costs.frame)
    return max(waits * wait, shortest, _FEWEST_PACKETS * costs.frame)


def allowance(costs: Costs, pace: Pace, framing: Framing) -> Allowance:
    if (trial := pace.trial_frames) is not None:
        return _allowance(costs, framing, trial, 0)._replace(most=trial)
    usual = burst_time(costs, pace, framing.frame_size) // costs.frame
    return _allowance(costs, framing, usual, int(usual * _LAST_BURST))


def first_allowance(costs: Costs, radio: Radio, framing: Framing) -> Allowance:
    sample = max(_FEWEST_PACKETS, min(_SAMPLE_PACKETS, _SAMPLE_TIME // costs.frame))
    round_trip = 2 * (radio.delay or 0)
    costly = round_trip + max(0, costs.full_wait - round_trip - _CHEAP_WAIT)
    return _allowance(costs, framing, sample, sample)._replace(
        blind=_BLIND_WAITS * costly // costs.frame, wait_known=radio.delay is not None
    )


def _allowance(costs: Costs, framing: Framing, usual: int, last: int) -> Allowance:
    return Allowance(
        usual,
        last,
        most=framing.most_packets(costs.frame),
        wait=costs.short_wait / costs.frame,
        slot=costs.slot / costs.frame,
        blocks=min(framing.reported_blocks, _MOST_BLOCKS),
    )
