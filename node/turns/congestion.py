"""Tells the loss that our own haste causes from the loss that a link has anyway.

Both look alike in a report. What tells them apart is a trial: one burst at the rate that got through. If the
loss goes away, it was ours. If it stays, it is the link's, and only loss beyond it is suspected from then on.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from turncast.node.turns.losses import Count, total

_TOLERATED = 0.15  # loss that is never put to a trial: repair costs less than the trials would
TOLERATED_THEN = 0.04  # once the path has been seen to drop for our haste
_SIGNIFICANT = 2.5  # standard deviations, which chance reaches once in 160 rounds
_ALIKE = 1.25  # receivers that get no more than so many times what the worst does may share its bottleneck
_TRIAL_FRAMES, _TRIAL_LOSSES = 32, 16  # a trial has so many at least, and would lose so many at the old rate
_TRIAL_COST = 0.025  # of the time to go, where nothing but the loss suggests a trial
_HEAVY, _HEAVY_COST = 0.65, 0.15  # loss that few links have by nature, and what a trial is worth then


class Trial(NamedTuple):
    receivers: frozenset[int]
    before: Count
    through: float  # the share of frames that the bottleneck passed, if there is one
    frames: int | None  # the length of the burst, if it must be short
    dispersion: float


class Congestion:
    def __init__(self) -> None:
        self.drops = False  # whether the path has been seen to drop for our haste
        self._random_loss = 0.0
        self._calm = Count(1, 1, None)  # the bursts that raised no suspicion, which show the link's own fades

    def through(self, loss: float) -> float:
        """The share of frames that a bottleneck passed, if all loss beyond the link's own is its doing."""
        return (1 - loss) / (1 - self._random_loss)

    def suspect(
        self, counts: Mapping[int, Count], *, queued: bool, wait: float, to_go: float
    ) -> Trial | None:
        """A trial, if the receivers that fared worst lost more than is known to be random, and it pays.

        `wait` and `to_go` are a round's cost and the rest of the transfer, in frames.
        """
        worst = max(count.loss for count in counts.values())
        suspects = {k: count for k, count in counts.items() if 1 - count.loss <= _ALIKE * (1 - worst)}
        seen, everyone = total(list(suspects.values())), total(list(counts.values()))
        dispersion = max(seen.dispersion, everyone.dispersion, self._calm.dispersion)
        noise = _SIGNIFICANT * math.sqrt(dispersion * max(seen.loss, 0.01) * (1 - seen.loss) / seen.sent)
        if seen.loss < self._random_loss - noise:
            self._random_loss = seen.loss
        through, tolerated = self.through(seen.loss), TOLERATED_THEN if self.drops else _TOLERATED
        if through > 1 - tolerated or seen.loss - noise < self._random_loss:
            self._calm = total([self._calm, everyone])
            return None
        if self.drops:
            return Trial(frozenset(suspects), seen, through, None, dispersion)
        frames = math.ceil(max(_TRIAL_FRAMES, _TRIAL_LOSSES * dispersion * through / (1 - through)))
        cost = wait + frames * (1 / through - 1)
        if cost > to_go * (_HEAVY_COST if queued or seen.loss > _HEAVY else _TRIAL_COST):
            return None
        return Trial(frozenset(suspects), seen, through, frames, dispersion)

    def judge(self, trial: Trial, counts: Mapping[int, Count]) -> float | None:
        """None if the loss was the link's. Otherwise how many times more got through than was supposed."""
        if not (tried := [count for k, count in counts.items() if k in trial.receivers]):
            return None
        before, seen = trial.before, total(tried)
        loss = total([before, seen]).loss
        noise = math.sqrt(loss * (1 - loss) * (1 / before.sent + 1 / seen.sent) * trial.dispersion)
        fell = before.loss - seen.loss > (1 if self.drops else _SIGNIFICANT) * noise
        if not fell or seen.loss >= (self._random_loss + 2 * before.loss) / 3:
            self._random_loss = before.loss
            return None
        self.drops = True
        if seen.loss <= self._random_loss + _SIGNIFICANT * math.sqrt(0.25 / seen.sent):
            return 1
        # Some of the loss was random, and not the bottleneck's.
        gain, self._random_loss = 1 / self.through(seen.loss), seen.loss
        return gain
