"""95% intervals of mean times. Each holds the true mean in 95 sweeps of 100, or else there is none.

An interval is a mean and some multiple of its standard error, and both of those come from the runs alone.
Student's multiple is for normal values, which times are not: most blocks take one round, and a few meet a
fade and take a hundred. A sample that lacks those has too low a mean and too small an error at once. So the
multiple is found by drawing many such samples from the model, as in a parametric bootstrap-t. Only the shape
of the model's distribution counts, and neither its mean nor its spread.

Where the model is of another policy, or there is none, the shape is a guess. It may then widen Student's
interval, but never narrow it. Nor does a guess know that times come in whole rounds. A few runs often take
the same number of them, and then show far less spread than there is. So the deviation is taken to be at least
that of rounding to a whole round.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from turncast.channel import LossTrace
from turncast.channel.loss import Loss
from turncast.experiments.prediction.expectation import predict
from turncast.experiments.prediction.fades import has_fades
from turncast.experiments.runs.measures import Measured
from turncast.experiments.scenario.definition import Scenario

Floats = NDArray[np.float64]

_SAMPLES = 4_000
_LARGEST_SAMPLE = 1_000  # a larger one gets this one's multiple, which errs on the wide side
_RUN_MEANS = 10_000  # drawn from the model, for samples of runs to be drawn from in turn
_MOST_BLOCKS = 400  # in one of those; a longer run is put together from several
_GUESSED_SKEW = 1.0
_MARGIN = 1.03
_TIE = 1e-9  # a spread of this share of the mean is only rounding
# Student's t at 97.5%, for 1 to 10 degrees of freedom.
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


class Interval(NamedTuple):
    low: float
    high: float


class Shape(NamedTuple):
    """Values that are distributed like those of a sample, but for a shift and a scale."""

    values: Floats
    exact: bool


def mean_interval(values: Sequence[float], shape: Shape, step: float = 0.0) -> Interval | None:
    """For independent values, such as one from each seed. None if they show no spread.

    `step` is about what one more round makes of a value.
    """
    mean, count = statistics.fmean(values), len(values)
    if count < 2 or (deviation := statistics.stdev(values)) <= _TIE * abs(mean):
        return None
    samples = np.random.default_rng(0).choice(shape.values, (_SAMPLES, min(count, _LARGEST_SAMPLE)))
    scores = _scores(samples, samples.std(axis=1, ddof=1), shape.values.mean())
    below, above = (_multiple(side, 0.975, count, exact=shape.exact) for side in (scores, -scores))
    least = 0.0 if shape.exact else step / math.sqrt(12)
    error = max(deviation, least) / math.sqrt(count)
    floor = 0.0 if min(values) >= 0 else -math.inf  # a protocol of the user's own may record any number
    return Interval(max(floor, mean - below * error), mean + above * error)


def guessed_shape(*, long_tail_below: bool = False) -> Shape:
    """Mildly skewed, as the time of a whole transfer is. A share of the link falls as that rises."""
    values = np.random.default_rng(0).gamma(4 / _GUESSED_SKEW**2, size=_RUN_MEANS)
    return Shape(-values if long_tail_below else values, exact=False)


@lru_cache(maxsize=16)
def run_shape(scenario: Scenario, blocks: int) -> Shape:
    """Of the times of whole runs of so many blocks."""
    prediction = predict(scenario) if scenario.block_protocol else None
    if prediction is None or (model := prediction.completion) is None or not model.deviation:
        return guessed_shape()
    random, independent = np.random.default_rng(0), max(1, round(blocks / model.clumping))
    parts = -(-independent // _MOST_BLOCKS)
    times = _block_times(scenario, (_RUN_MEANS, independent // parts)).mean(axis=1)
    if parts > 1:
        times = random.choice(times, (_RUN_MEANS, min(parts, _MOST_BLOCKS))).mean(axis=1)
    return Shape(times, exact=not prediction.broken)


def run_error(scenario: Scenario, measured: Measured) -> float | None:
    """Half the width of an interval for one run's mean, from its own blocks."""
    blocks, deviation = measured.completed, measured.block_deviation
    # Second rounds make most of the spread, so a run that has none shows nothing of it.
    if not deviation or measured.rounds == blocks or not has_independent_blocks(scenario):
        return None
    return _run_multiple(scenario, min(blocks, _LARGEST_SAMPLE)) * deviation / math.sqrt(blocks)


def replays_a_trace(scenario: Scenario) -> bool:
    """Whether some losses are the same with every seed, so that the seeds are no sample of the link."""
    return any(isinstance(loss, LossTrace) for loss in _losses(scenario))


def has_independent_blocks(scenario: Scenario) -> bool:
    """Whether each block's time is a fresh draw. A fade, a schedule or a policy's memory spans blocks."""
    ways = [way for link in scenario.links for way in (link.forward, link.back)]
    rates = scenario.rate_trace, scenario.ack_rate_trace, scenario.rate_changes, scenario.ack_rate_changes
    scheduled = any(rates) or scenario.side_outages or any(w.outages or len(set(w.delays)) > 1 for w in ways)
    remembers = scenario.own_policy or replays_a_trace(scenario) or any(map(has_fades, _losses(scenario)))
    return scenario.block_protocol and not scheduled and not remembers


@lru_cache(maxsize=16)
def _run_multiple(scenario: Scenario, blocks: int) -> float:
    prediction = predict(scenario)
    if prediction.completion is None:
        return _student(blocks - 1)
    samples = _block_times(scenario, (_SAMPLES, blocks))
    deviations = np.sqrt((np.diff(samples) ** 2).mean(axis=1) / 2)  # as `Measured.block_deviation`
    scores = _scores(samples, deviations, prediction.completion.mean)
    return _multiple(abs(scores), 0.95, blocks, exact=not prediction.broken)


def _block_times(scenario: Scenario, size: tuple[int, int]) -> Floats:
    model = predict(scenario).completion
    assert model is not None
    return np.random.default_rng(0).choice(model.seconds, size, p=model.chances / model.chances.sum())


def _scores(samples: Floats, deviations: Floats, true_mean: float) -> Floats:
    """By how many standard errors each sample is too high, of those that would be given an interval."""
    varied = deviations > _TIE * abs(true_mean)
    scores: Floats = (samples[varied].mean(axis=1) - true_mean) / deviations[varied]
    return scores * math.sqrt(samples.shape[1])


def _multiple(scores: Floats, share: float, count: int, *, exact: bool) -> float:
    """The multiple of the standard error that this share of samples of `count` values stay within."""
    if not len(scores):
        return _student(count - 1)
    # Times come in whole rounds, so many samples score alike. The margin keeps those at the edge inside.
    drawn = _MARGIN * float(np.quantile(scores, share))
    return max(drawn, 0.0 if exact else _student(count - 1))


def _student(freedom: int) -> float:
    return _STUDENT[freedom - 1] if freedom <= len(_STUDENT) else 1.96 + 2.6 / freedom


def _losses(scenario: Scenario) -> Iterator[Loss]:
    if scenario.side:
        yield scenario.side_loss
    for link in scenario.links:
        for way in (link.forward, link.back):
            yield way.loss
            yield from (change.loss for change in way.changes if change.loss is not None)
