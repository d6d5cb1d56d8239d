"""The distribution of a completion time, and what it says about the mean of a run."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from turncast.model.erasures import Floats

_RUNS = 20_000
_BINS = 96
_ROUNDING = 1e-6  # relative; link time is whole nanoseconds, and the model's is not


@dataclass(frozen=True, eq=False, kw_only=True)
class Completion:
    """How long a block takes. All times are seconds."""

    mean: float
    variance: float
    seconds: Floats  # the possible times, rising
    chances: Floats  # of each of them
    rounds: float  # the mean number of rounds
    frames: float  # the mean number of data frames
    error: float = 0.0  # the standard error of `mean`; 0 when that is exact
    samples: int = 0  # the simulated draws behind `chances`; 0 when they are exact
    # Where the model may err on the slow side: a bound on the truth from the fast side.
    floor: "Completion | None" = None
    clumping: float = 1.0  # slow draws come together, so that it takes this many to tell as much as one
    given_up: float = 0.0  # how often in a draw the sender gives up on a receiver that is alive

    @classmethod
    def from_chances(cls, seconds: Floats, chances: Floats, *, rounds: float, frames: float) -> "Completion":
        """From times in any order, which may repeat."""
        seconds, places = np.unique(seconds, return_inverse=True)
        chances = np.bincount(places, weights=chances) / chances.sum()
        mean = float(seconds @ chances)
        possible = chances > 0
        return cls(
            mean=mean,
            variance=float((seconds - mean) ** 2 @ chances),
            seconds=seconds[possible],
            chances=chances[possible],
            rounds=rounds,
            frames=frames,
        )

    @property
    def deviation(self) -> float:
        """The standard deviation of one completion time."""
        return math.sqrt(self.variance)

    def quantile(self, share: float) -> float:
        """The least time by which at least this share is complete."""
        if not 0 <= share <= 1:
            raise ValueError(f"share = {share} must be from 0 to 1.")
        return float(self.seconds[np.searchsorted(self.chances.cumsum()[:-1], share - 1e-12)])

    def mean_range(self, count: int, false_alarm: float = 0.005) -> tuple[float, float]:
        """Where the mean of `count` completion times falls, in all but `false_alarm` of correct runs.

        Most blocks take one round and a few take several, so a normal interval would raise too
        many alarms on short runs. Whole runs are drawn from the distribution instead, with a fixed seed.
        A short run often ends exactly on a bound, so the likely times must stay where they are: where
        `chances` were simulated and miss an exact `mean`, it is the chances that are corrected.
        """
        if count < 1 or not 0 < false_alarm < 1:
            raise ValueError("mean_range needs a count of at least 1 and a false_alarm between 0 and 1.")
        seconds, chances, blocks = self.seconds, self.chances, count
        count = max(1, round(blocks / self.clumping))
        if self.samples:
            # The simulation may have missed a rare slow case altogether.
            seconds = np.append(seconds, seconds[-1] + min(seconds[0], 2 * self.deviation or seconds[0]))
            chances = np.append(chances, 1 / self.samples)
        seconds, chances, blur = _coarsen(seconds, chances / chances.sum())
        chances = _tilt(seconds, chances, self.mean - float(self.seconds @ self.chances))
        means = np.random.default_rng(count).multinomial(count, chances, _RUNS) @ seconds / count
        below = self.mean - float(np.quantile(means, false_alarm / 2, method="lower"))
        above = float(np.quantile(means, 1 - false_alarm / 2, method="higher")) - self.mean
        unsure = NormalDist().inv_cdf(1 - false_alarm / 2) * self.error
        slack = blur / math.sqrt(count) + _ROUNDING * self.mean
        low = self.mean - math.hypot(below, unsure) - slack
        if self.floor is not None:
            low = min(low, self.floor.mean_range(blocks, false_alarm)[0])
        return max(low, 0.0), self.mean + math.hypot(above, unsure) + slack

    def energy(self, frame: float, acks: float) -> float:
        """The mean energy, if a data frame costs `frame` and one round's ACKs together cost `acks`."""
        return self.frames * frame + self.rounds * acks


def _tilt(seconds: Floats, chances: Floats, shift: float) -> Floats:
    """Chances of the same times, whose mean is later by `shift`."""
    mean = seconds @ chances
    variance = (seconds - mean) ** 2 @ chances + (_ROUNDING * mean) ** 2
    tilted: Floats = chances * np.maximum(1 + shift * (seconds - mean) / variance, 0)
    return tilted / float(tilted.sum())


def _coarsen(seconds: Floats, chances: Floats) -> tuple[Floats, Floats, float]:
    """Merge close times, keeping the mean. Also return the furthest that a likely time has moved."""
    if len(seconds) <= _BINS:
        return seconds, chances, 0.0
    # Times in the far tail share one bin, so that they do not stretch all the others.
    end = seconds[np.searchsorted(chances.cumsum()[:-1], 1 - 1e-6)]
    width = max(end - seconds[0], _ROUNDING * end) / (_BINS - 1)
    # The fastest time has a bin to itself, as it is the lower bound of most short runs.
    bins = np.unique(np.minimum(np.ceil((seconds - seconds[0]) / width), _BINS), return_inverse=True)[1]
    merged = np.bincount(bins, weights=chances)
    centres = np.bincount(bins, weights=chances * seconds) / merged
    return (
        centres,
        merged / merged.sum(),
        float(np.abs(centres[bins] - seconds)[chances > 1e-6].max(initial=0)),
    )
