"""A policy that learns each link's loss and looks at every receiver's need.

Let W be the number of frames after which every receiver could decode. A burst longer than W wastes
the difference, and a shorter one costs another round. The policy works out the distribution of W
from the needs and the estimated losses, and picks the burst with the least expected waste.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from turncast.model.broadcast import Link
from turncast.model.erasures import Floats, ample_burst, surplus
from turncast.model.timing import Timing

_LONG_MEMORY = 4000  # frames
_SHORT_MEMORY = 60
_SURPRISE = 5.0  # the log-likelihood ratio at which the short memory replaces the long one
_ACK_MEMORY = 100  # rounds
_STEPS = 16  # losses are rounded to this many steps per unit of log-odds, so that curves can be reused
_HIGHEST_LOSS = 0.995


@dataclass(slots=True)
class _Tally:
    """Losses among trials, fading with age."""

    memory: int
    trials: float = 0.0
    losses: float = 0.0

    def add(self, trials: int, losses: int) -> None:
        kept = math.exp(-trials / self.memory)
        self.trials = self.trials * kept + trials
        self.losses = self.losses * kept + losses

    @property
    def rate(self) -> float:
        return (self.losses + 0.5) / (self.trials + 1)


class _Estimate:
    """What the ACKs have shown of one link, over a long memory that restarts when a short one disagrees."""

    def __init__(self) -> None:
        self._long, self._short = _Tally(_LONG_MEMORY), _Tally(_SHORT_MEMORY)
        self._acks = _Tally(_ACK_MEMORY)
        self.step = 0  # the loss, as rounded log-odds
        self.unreported = 0  # frames that the receiver probably had a chance at since its last ACK

    def observe(self, sent: int, heard: int | None) -> None:
        if heard is None:
            # Silence is not counted as loss of data: a dead receiver would inflate every burst.
            if _loss(self.step) ** sent < self._acks.rate:
                self.unreported += sent
            self._acks.add(1, 1)
            return
        self._acks.add(1, 0)
        self.unreported = 0
        long, short = self._long, self._short
        for tally in (long, short):
            tally.add(sent, sent - min(heard, sent))
        surprise = short.losses * math.log(short.rate / long.rate)
        surprise += (short.trials - short.losses) * math.log((1 - short.rate) / (1 - long.rate))
        if surprise > _SURPRISE:
            long.trials, long.losses = short.trials, short.losses
        loss = min(long.rate, _HIGHEST_LOSS)
        self.step = round(_STEPS * math.log(loss / (1 - loss)))


class AdaptivePolicy:
    """Choose each burst from all the needs, with no prior knowledge of the loss.

    `packet` is T_p and `wait` is T_w, in seconds.
    """

    def __init__(
        self, block_packets: int, receivers: int, packet: float, wait: float, field_bits: int
    ) -> None:
        if min(block_packets, receivers, field_bits) < 1:
            raise ValueError("block_packets, receivers and field_bits must each be at least 1.")
        timing = Timing(packet, wait)
        self._block_packets = block_packets
        self._wait = timing.wait / timing.packet  # in frames
        self._field_bits = field_bits
        self._links = [_Estimate() for _ in range(receivers)]

    def observe(self, receiver: int, sent: int, heard: int | None) -> None:
        """Update one link's estimate with a round's outcome."""
        self._links[receiver].observe(sent, heard)

    def burst(self, needs: Sequence[int]) -> int:
        """The burst that is expected to waste least, or 0 when nobody needs anything."""
        groups: Counter[tuple[int, int, int]] = Counter()
        for need, link in zip(needs, self._links, strict=False):
            if need:
                groups[link.step, need, link.unreported] += 1
            else:
                link.unreported = 0
        if not groups:
            return 0
        worst = max(step for step, _, _ in groups)
        longest = len(_log_finished(worst, max(needs), self._field_bits))
        logs = np.zeros(longest)
        for (step, need, unreported), count in groups.items():
            curve = _log_finished(step, need, self._field_bits)[unreported : unreported + longest]
            logs[: len(curve)] += count * curve
            if unreported:
                # Even a receiver that has finished must hear one frame to answer again.
                curve = _log_finished(step, 1, None)[:longest]
                logs[: len(curve)] += count * curve
        finished = np.exp(logs)
        waste = finished.cumsum() - finished
        cost = waste + (1 - finished) * _round_cost(worst, self._wait, self._field_bits)
        # Frames that are certainly needed waste nothing, so a tie goes to the longer burst.
        best = longest - 1 - int(cost[:0:-1].argmin())
        # Whatever the silent receivers have, those that did answer still lack their whole need.
        return max([best, *(need for _, need, unreported in groups if not unreported)])


def _loss(step: int) -> float:
    return 1 / (1 + math.exp(-step / _STEPS))


@lru_cache(maxsize=512)
def _log_finished(step: int, need: int, field_bits: int | None) -> Floats:
    """[n]: the log of the chance that n frames meet a need, up to where that is all but certain."""
    loss = _loss(step)
    longest = ample_burst(need, Link(loss, 0.0, field_bits))
    lost = np.arange(longest + 1 - need)
    ways = np.log((lost + need - 1).clip(1) / lost.clip(1))
    ways[0] = 0.0
    # The chance that the last of `packets` arrivals comes after exactly `lost` erasures.
    last = np.exp(ways.cumsum() + need * math.log1p(-loss) + lost * math.log(loss))
    exactly = np.zeros(longest + 1)
    for packets, chance in enumerate(surplus(np.array([need]), field_bits)[:, 0], need):
        exactly[packets:] += chance * last[: max(longest + 1 - packets, 0)]
        last = last * (1 - loss) * (packets + lost) / packets
    return np.asarray(np.log(exactly.cumsum().clip(1e-300, 1.0)))


@lru_cache(maxsize=512)
def _round_cost(step: int, wait: float, field_bits: int) -> float:
    """What falling short costs, in frames: the waits and the waste in serving a typical straggler."""
    finished = np.exp(_log_finished(step, 1 if step < 0 else 2, field_bits))
    return float(((wait + finished.cumsum() - finished) / finished.clip(1e-12))[1:].min())
