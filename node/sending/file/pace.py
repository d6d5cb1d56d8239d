"""How fast the sender of the file protocol hands out frames, and how fast it expects them to cross.

A link that is slower than stated may just queue our frames. Then they arrive stretched out, and all that we
need do is expect it: the queue follows the link, down and up again, sooner than any report could tell us.

Or it drops them, and that looks like random loss. What tells the two apart is a trial: one burst at the rate
that got through. If the loss goes away, it was ours, and we stay near that rate, climbing while nothing more
is lost. If it stays, it is the link's, and we go on as before.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from turncast.node.core import MILLISECOND
from turncast.node.sending.file.estimates import Count, total

_NOISE, _NOISE_SHARE = 5 * MILLISECOND, 16  # lag that hosts' timers explain: so long, or that part of a burst
_BUSY_NOISE_SHARE = 3  # on a host that cannot keep up, whose last frames leave well after their time
_TOLERATED = 0.15  # loss that is never put to a trial, until the link has been seen to drop for our haste
_TOLERATED_THEN = 0.04
_SIGNIFICANT = 2.5  # standard deviations
_MARGIN = 0.92  # of the rate that got through, so that the queue drains
_FIRST_STEP, _STEP_AFTER_OVERFLOW = 1 / 32, 1 / 8  # by which the pace climbs; it doubles each round
_LARGEST_CUT = 4  # for one overflow
_TRIAL_FRAMES, _TRIAL_LOSSES = 32, 16  # a trial has at least so many, and as many as would lose so many
_HOST_BOUND = 1.5  # times its announced length that a burst took to hand over, if our host is the limit
_TRIAL_COST = 0.025  # of the time to go, where nothing but the loss suggests one
_HEAVY, _HEAVY_COST = 0.65, 0.15  # loss that few links have by nature, and what a trial is worth then


class Lasted(NamedTuple):
    """How long a burst said that it would last, and how long the sender's host took to hand it over."""

    announced: int
    taken: int

    @property
    def host_bound(self) -> bool:
        return self.taken > _HOST_BOUND * self.announced


class Sample(NamedTuple):
    """What one receiver saw of a burst."""

    receiver: int
    frames: Count | None
    drift: int
    overflowed: bool


class _Trial(NamedTuple):
    receivers: frozenset[int]
    before: Count
    share: float  # to go back to
    frames: int | None
    dispersion: float


class Pace:
    def __init__(self) -> None:
        self.share = 1.0  # of the stated rate, at which frames are handed out
        self.link_speed = 1.0  # the share at which the link was last seen to carry them, if it queued any
        self.host_speed = 1.0  # the share at which our own host last made them, if that held it back
        self._drops = False  # whether the path has been seen to drop for our haste
        self.searching = False  # the pace may be too low, so bursts should be short
        self._deepest = 0  # the longest lag so far
        self._random_loss = 0.0
        self._calm = Count(1, 1, None)  # the bursts that raised no suspicion, which show the link's own fades
        self._step = _FIRST_STEP
        self._trial: _Trial | None = None
        self._overflowed = False  # a receiver's socket, in the last burst
        self._swamps = False  # and so often that the pace is still lowered for it

    @property
    def speed(self) -> float:
        """The share at which frames are expected to cross."""
        return min(self.share, self.link_speed)

    @property
    def host_limited(self) -> bool:
        """Whether our host or a receiver's sets the pace, and not the link."""
        return self.host_speed < 1 or self._swamps

    @property
    def stretch(self) -> float:
        """How many times its announced length a burst is expected to take."""
        return self.share / self.speed

    @property
    def trial_frames(self) -> int | None:
        """The next burst's length, if it is a trial that must be short."""
        return self._trial.frames if self._trial else None

    @staticmethod
    def lag(burst: Lasted, drift: int, jitter: int = 0) -> int:
        """How long the end of the burst spent in a queue."""
        lag = burst.announced + drift - burst.taken
        share = _BUSY_NOISE_SHARE if burst.host_bound else _NOISE_SHARE
        return lag if lag > max(_NOISE + jitter, burst.taken // share) else 0

    def update(
        self,
        burst: Lasted,
        samples: Sequence[Sample],
        *,
        jitter: int,
        wait: float,
        to_go: float,
        longest: int,
        least: float,
    ) -> None:
        """`wait` and `to_go` are a round's cost and the rest of the transfer, in frames.

        `longest` is how long the next burst may last, and `least` the lowest share.
        """
        if not samples:
            return
        # One that heard none of this burst still tells the drift of an earlier one.
        lags = [self.lag(burst, s.drift, jitter) * (not s.frames or s.frames.heard > 0) for s in samples]
        lag = max(lags)
        crossed = self.share * burst.announced / (burst.taken + lag)
        self.host_speed = crossed if burst.host_bound else 1.0
        expected = round(burst.announced * (self.stretch - 1))
        # A burst too short to show the lag that we expected says nothing against it.
        if lag:
            self.link_speed = crossed
        elif self.lag(burst, expected // 2, jitter):
            self.link_speed = self.share
        counted = [(s.receiver, s.frames) for s in samples if s.frames and s.frames.heard]
        overflowed = [s.frames for s in samples if s.overflowed and s.frames]
        # A single stall of a receiver's host can cause one, and says nothing of the pace that it bears.
        again, self._overflowed = self._overflowed, bool(overflowed)
        if overflowed and not again:
            self.share *= _MARGIN
        elif overflowed:
            share = crossed * (1 - max(frames.loss for frames in overflowed)) / (1 - self._random_loss)
            self.share = min(max(_MARGIN * share, crossed / _LARGEST_CUT), _MARGIN * crossed)
            self.searching, self._step, self._trial = True, _STEP_AFTER_OVERFLOW, None
            self._swamps = True
        elif self._trial:
            self._judge(self._trial, [frames for k, frames in counted if k in self._trial.receivers])
        else:
            before = self.share
            # A queue drops alike for all who are behind it. What some lose beyond that is their own.
            behind = [s.frames for s, own in zip(samples, lags, strict=True) if s.frames and 2 * own > lag]
            losses = [frames.loss for frames in behind] or [max((f.loss for _, f in counted), default=0)]
            through = (1 - min(losses)) / (1 - self._random_loss)
            self._follow(crossed, min(through, 1), lag, longest)
            self._suspect(counted, crossed, min(before, self.share), bool(lag), wait, to_go)
        self.share = min(max(self.share, least), 1.0)
        self._swamps &= self.share < 1
        self.searching = self.share < 1 and (self.searching or self._drops)

    def _follow(self, crossed: float, through: float, lag: int, longest: int) -> None:
        """Go by the lag. `through` is the share of frames that the queue may not have dropped."""
        self._deepest = max(self._deepest, lag)
        self._drops &= self.share < 1 or through < 1 - _TOLERATED_THEN  # or the bottleneck has gone
        self.searching = self._drops or not lag
        if not lag:
            self.share, self._step = self.share * (1 + self._step), min(2 * self._step, 1)
        elif self._drops:
            self.share, self._step = crossed, _FIRST_STEP
        elif crossed < 1 - _TOLERATED:
            # No more goes into the queue than it has been seen to hold.
            self.share = crossed * through / max(1 - self._deepest / longest, crossed * through)
            self._step = 2 * _STEP_AFTER_OVERFLOW

    def _suspect(
        self,
        counted: Sequence[tuple[int, Count]],
        crossed: float,
        former: float,
        queued: bool,
        wait: float,
        to_go: float,
    ) -> None:
        """Begin a trial, if the receivers that fared worst lost more than is known to be random."""
        if not counted:
            return
        worst = max(frames.loss for _, frames in counted)
        suspects = {k: frames for k, frames in counted if 1 - frames.loss <= 1.25 * (1 - worst)}
        seen = total(list(suspects.values()))
        everyone = total([frames for _, frames in counted])
        dispersion = max(seen.dispersion, everyone.dispersion, self._calm.dispersion)
        noise = _SIGNIFICANT * math.sqrt(dispersion * max(seen.loss, 0.01) * (1 - seen.loss) / seen.sent)
        if seen.loss < self._random_loss - noise:
            self._random_loss = seen.loss
        through = (1 - seen.loss) / (1 - self._random_loss)
        if (
            through > 1 - (_TOLERATED_THEN if self._drops else _TOLERATED)
            or seen.loss - noise < self._random_loss
        ):
            self._calm = total([self._calm, everyone])
            return
        frames = None
        if not self._drops:
            frames = math.ceil(max(_TRIAL_FRAMES, _TRIAL_LOSSES * dispersion * through / (1 - through)))
            cost = wait + frames * (1 / (_MARGIN * through) - 1)
            if cost > to_go * (_HEAVY_COST if queued or seen.loss > _HEAVY else _TRIAL_COST):
                return
        self._trial = _Trial(frozenset(suspects), seen, former, frames, dispersion)
        self.share = _MARGIN * crossed * through

    def _judge(self, trial: _Trial, counts: Sequence[Count]) -> None:
        self._trial = None
        if counts and (seen := total(counts)).loss < (self._random_loss + 2 * trial.before.loss) / 3:
            before = trial.before
            loss = total([before, seen]).loss
            noise = math.sqrt(loss * (1 - loss) * (1 / before.sent + 1 / seen.sent) * trial.dispersion)
            if before.loss - seen.loss > (1 if self._drops else _SIGNIFICANT) * noise:
                self._drops, self._step = True, _FIRST_STEP
                if seen.loss > self._random_loss + _SIGNIFICANT * math.sqrt(0.25 / seen.sent):
                    # Some of the loss was random, so more got through than we gave it credit for.
                    self.share = min(self.share * (1 - self._random_loss) / (1 - seen.loss), trial.share)
                    self._random_loss = seen.loss
                return
        self.share = trial.share
        if counts:
            self._random_loss = trial.before.loss
