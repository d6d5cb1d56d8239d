"""The plain values that the turns, the flow and the delivery hand each other.

A round of a sender goes through them in this order:

    turns -> flow     the audience, each with its `Loss`, and an `Allowance`
    flow  -> turns    a `Load`: how much it would send, and whose reports it needs
    flow  -> wire     as many of its `Portion`s as the turn has room for, coded into `Packets`
    flow  -> delivery the `Advance` that they make
    turns -> flow     `Feedback`, for each report that was heard
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.uint8]  # a packet in each
PACKET_NUMBERS = 1 << 16  # in a block


class Loss(NamedTuple):
    """An estimate of a link's loss, and the number of frames that it rests on."""

    mean: float
    weight: float
    memory: float = 0  # the correlation of one frame's fate with the next one's; above 0, losses are fades

    @property
    def dispersion(self) -> float:
        """How many times the variance of independent losses that of a long count is."""
        return (1 + self.memory) / (1 - self.memory)


# One link in twenty loses over 40%. As weak as seven frames, so that the first report replaces it.
UNINFORMED = Loss(0.12, 6)


def copies_for_silent(loss: float) -> int:
    """So many that a receiver which cannot ask misses all once in 100,000 times, at 5% loss or more."""
    return math.ceil(math.log(1e-5) / math.log(max(loss, 0.05)))


class Allowance(NamedTuple):
    """What a burst may carry, and what a round costs. All but `blocks` count packets."""

    usual: int
    last: int  # it may grow so far, before repair, if that makes it the last burst
    most: int
    wait: float  # the cost of another round
    slot: float  # and of each receiver that it calls
    blocks: int  # how many a report can tell of
    blind: int = 0  # the first burst may be so long, since waiting to hear of the link would cost more
    wait_known: bool = True  # or else the round trip is neither told nor measured, and may be long


class Load(NamedTuple):
    """What the flow has for the next burst."""

    packets: int = 0
    blocks: int = 0
    finishes: bool = False  # some receiver will probably have everything after it
    awaited: frozenset[int] | None = None  # the receivers whose reports it needs; None for all
    lacking: Mapping[int, int] = {}  # about how many packets each receiver lacks


class Portion(NamedTuple):
    """The packets of one block that a burst carries."""

    block: int
    sources: int  # source packets in the block
    source: range
    repair: Sequence[int]

    @property
    def packets(self) -> int:
        return len(self.source) + len(self.repair)


class Packets(NamedTuple):
    """Some packets of one block, side by side."""

    block: int
    sources: int
    numbers: Sequence[int]
    rows: Rows


class Advance(NamedTuple):
    """What a burst does for the slowest receiver, in bytes of the stream."""

    held: int | None  # before it, if reports tell
    gain: int
    reach: int  # the end of the last block of which anything has been sent


class Feedback(NamedTuple):
    """What a receiver lacked after the first `sent` packets of the transfer."""

    receiver: int
    sent: int
    base: int = 0  # no earlier block is wanted
    needs: Sequence[tuple[int, int]] = ()  # from `base` on: a need, and how many blocks in a row have it
    wants_rest: bool = True  # all of every later block; or else none of them, for now
    overflowed: bool = False  # its own host dropped packets
