"""What the measured points of a reproduction show, and whether they are enough to tell."""

import math
from collections.abc import Collection
from typing import Literal, NamedTuple

from turncast.experiments.paper.reproduction import Reproduction, known
from turncast.experiments.sweeps.trial import Outcome

Holds = Literal["yes", "partly", "no", "unsure"]

FALSE_ALARM = 0.005  # of one verdict
_PRECISE = 0.1  # the widest interval that tests a model, as a share of the mean


class Estimate(NamedTuple):
    value: float
    error: float | None  # half the width of its 95% interval, if that is known

    def within(self, least: float = -math.inf, most: float = math.inf) -> Holds:
        """Yes or no only if the whole interval says so."""
        if self.error is None:
            return "unsure"
        low, high = self.value - self.error, self.value + self.error
        return "yes" if least <= low and high <= most else "no" if high < least or low > most else "unsure"

    @property
    def share(self) -> str:
        return f"{self.value:+z.1%}" + ("" if self.error is None else f" ± {self.error:.1%}")

    @property
    def seconds(self) -> str:
        return f"{self.value:.3f}" + ("" if self.error is None else f" ± {self.error:.2g}") + " s"


class Evidence(NamedTuple):
    text: str
    holds: Holds


def mean_time(outcome: Outcome) -> Estimate:
    return Estimate(known(outcome.mean_seconds), outcome.error_seconds)


def excess(outcome: Outcome, base: Outcome) -> Estimate:
    """How much longer than `base`, as a share of it."""
    ratio = known(outcome.mean_seconds) / known(base.mean_seconds)
    shares = [share for each in (outcome, base) if (share := _relative_error(each)) is not None]
    if len(shares) < 2:
        return Estimate(ratio - 1, None)
    return Estimate(ratio - 1, ratio * math.hypot(*shares))


def _relative_error(outcome: Outcome) -> float | None:
    """If none of K blocks took a second round, at most 3 in K would, and that round is the shorter one."""
    if outcome.error_seconds is not None:
        return outcome.error_seconds / known(outcome.mean_seconds)
    return 3 / outcome.blocks if outcome.most_rounds == 1 else None


def compare(
    results: Reproduction,
    series: str,
    base: str,
    *,
    near: float,
    losses: tuple[float, float],
    least: float = -math.inf,
    most: float = math.inf,
) -> Evidence | None:
    """Whether the excess of `series` is from `least` to `most`, at the point that is nearest to `near`.

    None if no point lies in the range of `losses` that the claim is about.
    """
    ours, theirs = results.points(series), results.points(base)
    if not (shared := sorted(loss for loss in ours.keys() & theirs.keys() if losses[0] <= loss <= losses[1])):
        return None
    loss = min(shared, key=lambda each: abs(each - near))
    gap = excess(ours[loss], theirs[loss])
    return Evidence(f"{gap.share} at Pe = {loss:g}", gap.within(least, most))


def are_precise(points: Collection[Outcome]) -> bool:
    """Whether most of them would show it if the nodes were a tenth off."""
    errors = [error for error in map(_relative_error, points) if error is not None]
    return sum(error <= _PRECISE for error in errors) > len(points) / 2


def agreement(misses: int, points: Collection[Outcome]) -> Holds:
    """No if correct nodes would miss this often in under one reproduction of a thousand."""
    count = len(points)
    fewer = (math.comb(count, k) * FALSE_ALARM**k * (1 - FALSE_ALARM) ** (count - k) for k in range(misses))
    if 1 - sum(fewer) < 0.001:
        return "no"
    return "yes" if are_precise(points) else "unsure"
