"""What a scenario has in store for many frames at once: their delays, loss models and outages.

This restates the channel's rules from the settings alone, so a run that it describes bears the channel out.
Times are nanoseconds.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from functools import lru_cache
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from turncast.channel import DelayTable, Direction, GilbertElliott, LossTable, LossTrace, RateTable
from turncast.channel.loss import Loss
from turncast.channel.rate_schedule import FOR_EVER
from turncast.channel.settings import CHANCE_SIZE, MILLISECOND, SECOND, Rate
from turncast.experiments.scenario.definition import Scenario
from turncast.model.erasures import Floats, Ints

Times = Ints | Floats
Flags = NDArray[np.bool_]

_STEPS_BY_FRAME = 1_000  # of a table. After these, a frame more or less at each step no longer shows


def delays(direction: Direction, starts: Times) -> Ints:
    """The delay of frames that start at these times."""
    since, delay = 0, direction.first_delay
    table = direction.delay if isinstance(direction.delay, DelayTable) else None
    result = tabled(table, starts) if table else np.full(len(starts), delay)
    for change in direction.changes:
        if change.delay is None:
            continue
        if change.ramp and change.at > since:
            on_ramp = slice(*np.searchsorted(starts, [since, change.at]))
            share = (starts[on_ramp] - since) / (change.at - since)
            result[on_ramp] = delay + np.floor((change.delay - delay) * share)
        since, delay = change.at, change.delay
        result[np.searchsorted(starts, since) :] = delay
    return result


def delay_range(direction: Direction, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """Bounds on the delay of frames that are sent in each of these spans."""
    first, last = delays(direction, starts), delays(direction, ends)
    least, most = np.minimum(first, last), np.maximum(first, last)
    if isinstance(table := direction.delay, DelayTable):
        rows, _ = _columns(table)
        begun = [
            t // table.period * len(rows) + np.searchsorted(rows, t % table.period, "right")
            for t in (starts, ends)
        ]
        many = begun[1] - begun[0] > 1
        least[many], most[many] = min(direction.delays), max(direction.delays)
    return least, most


def tabled(table: DelayTable | LossTable, times: Times) -> NDArray[Any]:
    """The table's value at each time."""
    starts, values = _columns(table)
    return values[np.searchsorted(starts, times.astype(np.int64) % table.period, "right") - 1]


@lru_cache(maxsize=16)
def _columns(table: DelayTable | LossTable) -> tuple[Ints, NDArray[Any]]:
    return np.array(table.starts), np.array(table.values)


def loss_periods(direction: Direction, starts: Times) -> Iterator[tuple[int, Loss, slice]]:
    """Each loss model that frames meet: its place in the schedule, itself, and which frames."""
    changes = [(change.at, change.loss) for change in direction.changes if change.loss is not None]
    bounds = [0, *np.searchsorted(starts, [at for at, _ in changes]).tolist(), len(starts)]
    for place, loss in enumerate([direction.loss, *(loss for _, loss in changes)]):
        if bounds[place] < bounds[place + 1]:
            yield place, loss, slice(bounds[place], bounds[place + 1])


def in_outage(direction: Direction, starts: Times, ends: Times) -> Flags:
    """Whether any part of each frame is sent during an outage."""
    hit = np.zeros(len(starts), bool)
    for outage in direction.outages:
        # The first that has not ended when the frame starts.
        begins: Times | int = outage.start
        if outage.period is not None:
            laps = np.maximum((starts - outage.start - outage.duration) // outage.period + 1, 0)
            begins = outage.start + laps * outage.period
        hit |= (starts < begins + outage.duration) & (begins < ends)
    return hit


def fades(loss: Loss, corrupt: float) -> GilbertElliott | None:
    """The chain, with corruption counted in, if its losses cluster. None for any other model."""
    if not isinstance(loss, GilbertElliott) or not (loss.p and loss.r) or loss.p + loss.r > 1 - 1e-9:
        return None
    chain = with_corruption(loss, corrupt)
    return chain if chain.bad_loss != chain.good_loss else None


def with_corruption(chain: GilbertElliott, corrupt: float) -> GilbertElliott:
    """A corrupted frame fails its check, which makes it one more loss."""
    bad, good = (each + (1 - each) * corrupt for each in (chain.bad_loss, chain.good_loss))
    return GilbertElliott(chain.p, chain.r, bad, good)


def traced_losses(trace: LossTrace, counts: Times) -> Ints:
    """How many of the trace's first `counts` entries are losses."""
    running = _running_losses(_Same(trace))
    laps, rest = np.divmod(counts.astype(np.int64), len(running) - 1)
    return np.asarray(laps * running[-1] + running[rest])


class _Same:
    """A cache key that spares hashing a long trace each time."""

    def __init__(self, trace: LossTrace) -> None:
        self.trace = trace

    def __hash__(self) -> int:
        return id(self.trace)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.trace is self.trace


@lru_cache(maxsize=16)
def _running_losses(key: _Same) -> Ints:
    return np.concatenate(([0], np.cumsum(key.trace.lost)))


def time_to_send(scenario: Scenario, bits: Floats, start: int = 0, frame: int = 1) -> Floats:
    """When a sender that never pauses from `start` on has sent each of these rising counts of bits.

    A frame, of `frame` bits, is finished at the rate at which it began, unless that step is brief.
    """
    times, sent, since = np.full(len(bits), float(start)), 0.0, start
    for rate, _, until, whole_frames in _rate_periods(scenario, start, frame):
        if (first := np.searchsorted(bits, sent, "right")) == len(bits):
            break
        before = _bits_by(rate, since)
        if until > since and (more := _bits_by(rate, until) - before):
            if whole_frames:
                more = math.ceil((sent + more) / frame) * frame - sent
            within = slice(first, np.searchsorted(bits, sent + more, "right"))
            times[within] = _time_of(rate, before + bits[within] - sent)
            if whole_frames and until < FOR_EVER:
                since = round(_time_of(rate, np.array([before + more]))[0])
            sent += more
        since = max(since, until)
    return times


def bits_between(scenario: Scenario, start: int, end: int) -> float:
    """What the sender's rate allows."""
    periods = takewhile(lambda period: period.since < end, _rate_periods(scenario, start, 1))
    return sum(_bits_by(rate, min(end, until)) - _bits_by(rate, since) for rate, since, until, _ in periods)


class _Period(NamedTuple):
    rate: Rate
    since: int
    until: int
    whole_frames: bool  # whether a frame that begins in it keeps its rate


def _rate_periods(scenario: Scenario, since: int, frame: int) -> Iterator[_Period]:
    """The steps of the sender's rate from `since` on. The far part of a table comes as one period."""
    table_ends = min((change.at for change in scenario.rate_changes), default=FOR_EVER)
    for number in count():
        if number == _STEPS_BY_FRAME and since < table_ends:
            period = _Period(scenario.value("rate"), since, table_ends, False)
        else:
            step = scenario.rates.step_at(since)
            period = _Period(step.rate, since, step.end, not step.is_brief(frame))
        yield period
        if (since := period.until) == FOR_EVER:
            return


@lru_cache(maxsize=4)
def _carried(table: RateTable) -> tuple[Floats, Floats]:
    """The edges of the table's steps, and the bits that it has carried by each."""
    edges = np.array([*table.starts, table.period], float)
    return edges, np.concatenate(([0], np.cumsum(np.diff(edges) * table.values / SECOND)))


def _bits_by(rate: Rate, time: int) -> float:
    if isinstance(rate, int):
        return rate * time / SECOND
    if isinstance(rate, RateTable):
        edges, carried = _carried(rate)
        laps, rest = divmod(time, rate.period)
        return float(float(laps) * carried[-1] + np.interp(rest, edges, carried))
    laps, rest = divmod(max(time - 1, 0), rate.period)
    earlier = bisect_right(rate.milliseconds, rest / MILLISECOND) if time else 0
    return 8.0 * CHANCE_SIZE * (laps * len(rate.milliseconds) + earlier)


def _time_of(rate: Rate, bits: Floats) -> Floats:
    if isinstance(rate, int):
        return bits * (SECOND / rate)
    if isinstance(rate, RateTable):
        edges, carried = _carried(rate)
        laps, rest = np.divmod(bits, carried[-1])
        return np.asarray(laps * rate.period + np.interp(rest, carried, edges))
    laps, index = np.divmod(np.ceil(bits / (8 * CHANCE_SIZE) - 1e-9) - 1, len(rate.milliseconds))
    return np.asarray(laps * rate.period + np.array(rate.milliseconds)[index.astype(int)] * MILLISECOND)
