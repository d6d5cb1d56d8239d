"""What no protocol can beat on a scenario's links.

The ideal sender never pauses, uses a perfect code and knows when to stop. So a receiver is done after n
frames if it has heard enough of them, and the chance of that comes from the characteristic function of the
count. That serves ten frames and ten billion alike, and involves no random draw.

A common loss is the same luck for all receivers. So it is taken at its mean for them, and what its luck costs
a single listener is added.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from turncast.channel import BitErrors, Direction, Fades, GilbertElliott, LossTable, LossTrace, Tdma
from turncast.experiments.prediction import course
from turncast.experiments.scenario.consistency import frame_sizes
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.modems import tdma_cycle
from turncast.model.erasures import Floats
from turncast.node.core import SECOND

_MOST_STEPS = 1 << 16  # a longer transfer is followed several frames at a step
_MOST_FRAMES = 10**6  # for each one needed; a link that takes more is dead
_POINTS = 64  # frame counts at which a receiver's chance is worked out; it is interpolated between them
_WAVES = 2 * np.arange(128) + 1
# Smooths the cut-off series, at the price of blurring a count by a hundredth of its span.
_WEIGHTS = np.exp(-((np.pi * _WAVES / 100) ** 2) / 2) * 2 / (np.pi * _WAVES)
_LEVELS = 16  # of loss, into which the rows of a table are sorted
_DEVIATIONS = 7
_FADES = 16  # the tail of a fade's length is exponential, which standard deviations understate

Model = float | GilbertElliott  # an independent chance of loss, or a chain


@dataclass(frozen=True, slots=True)
class Limit:
    seconds: float  # the mean time until the sender can know that all have the file
    idle: float  # the part of that which is the last round trip and turnaround, or an outage


@dataclass(frozen=True, slots=True)
class _Steps:
    """Back-to-back frames, `stride` at a step."""

    starts: Floats  # of a frame in the middle of the step
    ends: Floats
    done: Floats  # the end of its last
    stride: int
    size: int  # of a frame on the air
    spared: Floats | float = 1.0  # the share of its frames that the common loss leaves


def limit(scenario: Scenario, size: int, frame: int, start: int = 0) -> Limit | None:
    """For `size` bytes in frames of `frame` bytes with no header. None if someone would never have them."""
    if scenario.out_of_range:
        return None
    needed = max(1, -(-size // frame))
    distinct = {id(link): link for link in scenario.links}
    ways: Counter[tuple[Direction, Direction]] = Counter()
    for key, count in Counter(map(id, scenario.links)).items():
        ways[distinct[key].forward, distinct[key].back] += count
    frames = 2 * needed + 64
    while frames < _MOST_FRAMES * (needed + 64):
        steps = _steps(scenario, frames, frame + scenario.overhead, start)
        common, luck = _common_loss(scenario, steps, needed)
        found = _mean_finish(ways, replace(steps, spared=common), needed, shared=scenario.side is not None)
        if found and luck is not None:
            end, idle = found[0] + luck, found[1]
            return Limit((end - start + scenario.turnaround) / SECOND, (idle + scenario.turnaround) / SECOND)
        frames *= 2 if steps.stride == 1 else 4
    return None


def capacity(scenario: Scenario, seconds: float, start: int = 0) -> float:
    """The bits that the worst link could carry in this time, at its mean loss of the moment.

    With a side link, the bits that reach anyone.
    """
    if scenario.out_of_range:
        return 0
    common = 1 - scenario.common_loss.mean
    shares = [1.0] + [
        (seconds * SECOND // period * allowed + min(seconds * SECOND % period, allowed)) / (seconds * SECOND)
        for allowed, period in _allowances(scenario)
        if seconds
    ]
    return _capacity_of_links(scenario, seconds, start) * common * min(shares)


def _capacity_of_links(scenario: Scenario, seconds: float, start: int) -> float:
    ways = {id(link): link.forward for link in scenario.links}
    links, lost = (
        ([ways[id(k)] for k in scenario.links], math.prod) if scenario.side else ([*ways.values()], max)
    )
    if scenario.rates.steady and not any(
        k.outages or k.changes or isinstance(k.loss, LossTable) for k in links
    ):
        return scenario.rates.first * (1 - lost([link.loss.mean for link in links])) * seconds
    bits = course.bits_between(scenario, start, start + round(seconds * SECOND))
    times = course.time_to_send(scenario, (np.arange(_MOST_STEPS) + 0.5) * (bits / _MOST_STEPS), start)

    def share(link: Direction) -> float:
        up = ~course.in_outage(link, times, times + 1)
        periods = course.loss_periods(link, times)
        losses = [
            (course.tabled(loss, times[part]) if isinstance(loss, LossTable) else loss.mean, part)
            for _, loss, part in periods
        ]
        return sum(float(((1 - loss) * up[part]).sum()) for loss, part in losses) / _MOST_STEPS

    return bits * (1 - lost([1 - share(link) for link in links]))


def _steps(scenario: Scenario, frames: int, size: int, start: int) -> _Steps:
    stride = -(-frames // _MOST_STEPS)
    firsts = np.arange(-(-frames // stride)) * float(stride)
    starts, ends, done = (
        _time_to_send(scenario, firsts + offset, size, start)
        for offset in (stride // 2, stride // 2 + 1, stride)
    )
    return _Steps(starts, ends, done, stride, size)


def _time_to_send(scenario: Scenario, frames: Floats, size: int, start: int) -> Floats:
    """When so many frames have been sent. Frames of the right sizes could use all of a slot or a budget."""
    bits = scenario.lora.airtime(size) * scenario.rate / SECOND if scenario.lora else 8 * size
    times = course.time_to_send(scenario, bits * frames, start, math.ceil(bits))
    airtimes = bits * frames * SECOND / scenario.rates.highest
    for allowed, period in _allowances(scenario):
        waits = np.maximum(np.ceil(airtimes / allowed - 1e-9) - 1, 0)
        times = np.maximum(times, start + airtimes + waits * (period - allowed))
    return times


def _allowances(scenario: Scenario) -> Iterator[tuple[int, int]]:
    """So much airtime in so long a period, by each rule of the sender's modem."""
    if scenario.duty_cycle:
        yield scenario.duty_cycle.budget, scenario.duty_cycle.window
    if isinstance(tdma := scenario.access_rule, Tdma):
        lone_frame = scenario.airtime(scenario.mtu or frame_sizes(scenario)[0])
        yield min(max(tdma.slot_time - tdma.guard, lone_frame), tdma.slot_time), tdma_cycle(scenario)


def _common_loss(scenario: Scenario, steps: _Steps, needed: int) -> tuple[Floats | float, float | None]:
    """The share of each step that it spares, and the time that its luck adds. None if `steps` are too few."""
    if not (loss := scenario.common_loss_of(0)):
        return 1.0, 0.0
    lossy, clean = Direction(0, loss), Direction(0)
    spared = _share_heard(lossy, steps)
    by_luck = _mean_finish(Counter([(lossy, clean)]), steps, needed, shared=False)
    at_its_mean = _mean_finish(Counter([(clean, clean)]), replace(steps, spared=spared), needed, shared=False)
    return spared, by_luck[0] - at_its_mean[0] if by_luck and at_its_mean else None


def _mean_finish(
    ways: Counter[tuple[Direction, Direction]], steps: _Steps, needed: int, shared: bool
) -> tuple[float, float] | None:
    """When the last answer is in, and for how long no data could flow. None if `steps` are too few."""
    together = _chance_done(_heard_by_anyone(ways, steps), needed) if shared else None
    times, jumps, idle = [], [], []
    for (forward, back), count in ways.items():
        found = together if shared else _chance_done(_exposure(forward, steps), needed)
        if found is None:
            return None
        first, chances = found
        within = slice(first, first + len(chances))
        arrivals = steps.done[within] + course.delays(forward, steps.starts[within])
        answers = arrivals + course.delays(back, np.maximum.accumulate(arrivals))
        dark = np.diff(steps.done, prepend=steps.done[0]) * course.in_outage(
            forward, steps.starts, steps.ends
        )
        times.append(answers)
        idle.append(answers - steps.done[within] + dark.cumsum()[within])
        # Each receiver's chance falls from 1 by these factors, going back in time.
        weight = 1 / len(ways) if shared else count
        jumps.append(weight * np.diff(np.log(chances), prepend=math.log(1e-300) / min(weight, 1)))
    order = np.argsort(np.concatenate(times))[::-1]
    falls = -np.diff(np.exp(-np.concatenate(jumps)[order].cumsum()), prepend=1.0)
    return float(falls @ np.concatenate(times)[order]), float(falls @ np.concatenate(idle)[order])


def _exposure(link: Direction, steps: _Steps) -> list[tuple[Model, slice, Floats]]:
    """Each loss model, with the steps that meet it, and how many frames of each are not sure to be lost."""
    up: Floats = np.where(course.in_outage(link, steps.starts, steps.ends), 0.0, steps.stride * steps.spared)
    parts: list[tuple[Model, slice, Floats]] = []
    for _, loss, part in course.loss_periods(link, steps.starts):
        frames, chance = up[part], loss.loss(steps.size) if isinstance(loss, BitErrors) else loss.mean
        if isinstance(loss, LossTable):
            levels = _levels(course.tabled(loss, steps.starts[part]), frames)
            parts += [(each + (1 - each) * link.corrupt, part, own) for each, own in levels]
            continue
        if isinstance(loss, Fades):
            loss = loss.chain(max(float(np.median(steps.ends[part] - steps.starts[part])), 1))
        if isinstance(loss, LossTrace):
            lost = np.diff(course.traced_losses(loss, np.arange(len(frames) + 1) * steps.stride))
            frames, chance = frames * (1 - lost / steps.stride), 0.0
        if chain := course.fades(loss, link.corrupt):
            # The chain also steps for the frames that the common loss takes.
            pace = min(1 / max(float(np.mean(steps.spared)), 1e-9), 1 / (chain.p + chain.r))
            parts.append((replace(chain, p=chain.p * pace, r=chain.r * pace), part, frames))
        else:
            parts.append((chance + (1 - chance) * link.corrupt, part, frames))
    return parts


def _levels(chances: Floats, frames: Floats) -> Iterator[tuple[float, Floats]]:
    """Steps with a similar loss share one model. Each counts for as many frames as keep its own mean."""
    levels = np.ceil(chances * _LEVELS)
    for level in np.unique(levels):
        own = (levels == level) & (chances < 1)
        mean = float(chances[own].mean()) if own.any() else 0.0
        yield mean, own * frames * (1 - chances) / (1 - mean)


def _heard_by_anyone(
    ways: Counter[tuple[Direction, Direction]], steps: _Steps
) -> list[tuple[Model, slice, Floats]]:
    """The receivers as one. Fades hardly move a lone receiver's mean, so their mean loss stands for them."""
    missed = np.ones(len(steps.done))
    for (link, _), count in ways.items():
        missed *= (1 - _share_heard(link, steps)) ** count
    missed = missed.round(3)
    return [(float(each), slice(None), (missed == each) * float(steps.stride)) for each in np.unique(missed)]


def _share_heard(link: Direction, steps: _Steps) -> Floats:
    """Of each step's frames, on average."""
    share = np.zeros(len(steps.done))
    for model, part, frames in _exposure(link, steps):
        share[part] += (1 - _mean(model)) * frames / steps.stride
    return share


def _chance_done(parts: Sequence[tuple[Model, slice, Floats]], needed: int) -> tuple[int, Floats] | None:
    """The first step by which a receiver may be done, and the chance for each from there until it is sure."""
    length = max(part.stop or len(frames) for _, part, frames in parts)
    means, variances, longest = np.zeros(length), np.zeros(length), 1.0
    for model, part, frames in parts:
        loss = _mean(model)
        means[part] += frames * (1 - loss)
        variances[part] += frames * loss * (1 - loss)
        if isinstance(model, GilbertElliott):
            memory = 1 / (model.p + model.r)
            spread = (model.bad_loss - model.good_loss) ** 2 * model.bad_share * (1 - model.bad_share)
            variances[part] += frames * 2 * spread * (memory - 1)
            longest = max(longest, memory)
    means, variances = means.cumsum(), variances.cumsum()
    reach = _DEVIATIONS * np.sqrt(variances) + _FADES * longest * (variances > 0)
    if not (sure := means - reach >= needed - 1e-6)[-1]:
        return None
    first, last = int(np.argmax(means + reach >= needed - 1e-6)), int(np.argmax(sure))
    # Steps in which nothing can be heard change nothing, so the points are spread by the mean.
    points = first + np.unique(
        np.searchsorted(means[first:last], np.linspace(means[first], means[last], _POINTS))
    )
    span = np.abs(means[points] - needed) + reach[points] + 1
    angles = np.pi * _WAVES / span[:, None]
    waves = np.exp(-1j * angles * (needed - 0.5))
    for model, part, frames in parts:
        running = np.concatenate(([0], frames.cumsum()))
        waves *= _characteristic(
            model, running[(points + 1 - (part.start or 0)).clip(0, len(frames))], angles
        )
    chances = np.interp(means[first : last + 1], means[points], 0.5 + waves.imag @ _WEIGHTS)
    chances[-1] = 1
    return first, np.maximum.accumulate(chances.clip(1e-300, 1))


def _characteristic(model: Model, frames: Floats, angles: Floats) -> NDArray[np.complex128]:
    """E[exp(i × angle × heard)], for each count of frames and each of its angles."""
    turn, count = np.exp(1j * angles), frames.round()[:, None]
    if not isinstance(model, GilbertElliott):
        return np.asarray((model + (1 - model) * turn) ** count)
    good, bad = (loss + (1 - loss) * turn for loss in (model.good_loss, model.bad_loss))
    # The eigenvalues of the chain's matrix, with each row weighted by what its state does to a frame.
    half = ((1 - model.p) * good + (1 - model.r) * bad) / 2
    root = np.sqrt(half**2 - (1 - model.p - model.r) * good * bad) + 1e-14
    one = (1 - model.bad_share) * good + model.bad_share * bad
    high, low = half + root, half - root
    return np.asarray(((one - low) * high**count + (high - one) * low**count) / (2 * root))


def _mean(model: Model) -> float:
    return model.mean if isinstance(model, GilbertElliott) else model
