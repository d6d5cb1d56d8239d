"""The expected time of a file, from running the real stations on the virtual clock a few times.

A transfer too large for that is rehearsed in miniature, and taken to reach the same share of the limit.
"""

import math
import statistics
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from turncast.channel import RateTable
from turncast.experiments.prediction.limit import capacity, limit
from turncast.experiments.runs.efficiency import efficiency
from turncast.experiments.runs.measures import Measured
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.testbed.random_payload import filler_source
from turncast.experiments.testbed.virtual import run_virtual
from turncast.node.core import SECOND

# Work is counted in frames, once for each receiver. All of it takes a few seconds.
_ALL_WORK, _RUN_WORK = 40_000, 16_000
_STATION_WORK = 60  # to set one up and see it out
_PRODUCTS_A_FRAME = 4_000_000  # of GF(2^8), that cost as much as handling a frame
_FEWEST_RUNS, _MOST_RUNS = 3, 64
_FIRST_SEED = 10**6  # apart from those that people run
# A miniature keeps at least these: receivers, packets in the file and in a block, and frames in a round trip.
_RECEIVERS, _PACKETS, _BLOCK_PACKETS, _IN_FLIGHT = 8, 100, 16, 16


@dataclass(frozen=True, slots=True, kw_only=True)
class TransferPrediction:
    """Times are seconds of link time. They are None if the transfer is not expected to succeed."""

    seconds: float | None = None
    error: float | None = None  # the standard error of `seconds`
    deviation: float | None = None  # of one transfer's time
    rounds: float | None = None
    limit: float | None = None
    note: str


@lru_cache(maxsize=32)
def predict_transfer(scenario: Scenario, size: int) -> TransferPrediction:
    """For a file of `size` bytes, from the first frame to the end of the last wait."""
    if not limit(scenario, size, scenario.mtu or scenario.payload):
        return TransferPrediction(note="Some receiver's link would never carry a file of this size.")
    small, small_size = _miniature(scenario, size)
    count = min(max(round(_ALL_WORK / _work(small, small_size)), _FEWEST_RUNS), _MOST_RUNS)
    if scenario.duty_cycle and small_size != size:
        return TransferPrediction(note="This is too large to rehearse, and a duty cycle has no miniature.")
    runs: list[Measured] = []
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        try:
            runs.append(run_virtual(small, seed, filler_source(seed, small_size)))
        except TimeoutError as stuck:
            return TransferPrediction(note=f"A rehearsal of the transfer failed. {stuck}")
        if problem := runs[-1].problem:
            return TransferPrediction(note=f"A rehearsal of the transfer failed: {problem}")
    graded = efficiency(small, runs[0])
    best = efficiency(scenario, replace(runs[0], file_bytes=size, source_packets=1))
    if not graded or not best:
        return TransferPrediction(note="Some receiver's link would never carry a file of this size.")
    scale = best.limit / graded.limit
    times = [scale * (run.link_seconds or 0) for run in runs]
    note = f"This is the mean of {count} runs of the real stations, on the virtual clock."
    if (small, small_size) != (scenario, size):
        note += " They ran in miniature, which may put it off by a few per cent."
    return TransferPrediction(
        seconds=statistics.fmean(times),
        error=statistics.stdev(times) / math.sqrt(count),
        # Of a longer run, as of a sum of shorter ones.
        deviation=statistics.stdev(times) * math.sqrt(max(small_size, 1) / max(size, 1)),
        rounds=statistics.fmean(run.rounds for run in runs) * (scale if scenario.blocks_per_turn else 1),
        limit=best.limit,
        note=note,
    )


def transfer_object(scenario: Scenario, size: int) -> dict[str, Any]:
    """The same, as `turncast model` prints it."""
    whole = predict_transfer(scenario, size)
    room = whole.seconds and capacity(scenario, whole.seconds)
    return {
        "bytes": size,
        "link_seconds": whole.seconds,
        "error_seconds": whole.error,
        "deviation_seconds": whole.deviation,
        "rounds": whole.rounds,
        "capacity_share": 8 * size / room if room else None,
        "limit_seconds": whole.limit,
        "broken_assumptions": [],
        "notes": [whole.note],
    }


def _work(scenario: Scenario, size: int) -> float:
    packets = -(-size // scenario.payload)
    frames = packets / max(1 - max(link.loss.mean for link in scenario.links), 0.05)
    products = min(scenario.block_packets, packets) * scenario.payload * max(scenario.field_bits / 8, 1) ** 4
    return scenario.receivers * (_STATION_WORK + frames * (1 + products / _PRODUCTS_A_FRAME))


def _miniature(scenario: Scenario, size: int) -> tuple[Scenario, int]:
    """Fewer receivers, and then a smaller file at a lower rate, so that each part takes as long as before."""
    if _work(scenario, size) > _RUN_WORK and scenario.receivers > _RECEIVERS:
        scenario = _fewer_receivers(scenario)
    shrink = min(_work(scenario, size) / _RUN_WORK, size / (_PACKETS * scenario.payload))
    if shrink <= 1:
        return scenario, size
    trip = max(link.first_delay + link.back.first_delay for link in scenario.links) + scenario.turnaround
    slower = min(shrink, trip / SECOND * scenario.rates.first / (8 * scenario.payload) / _IN_FLIGHT)
    if scenario.blocks_per_turn:
        slower = min(slower, scenario.block_packets / _BLOCK_PACKETS)
    keeps_rate = slower <= 1 or scenario.lora or scenario.access != "none"
    return scenario if keeps_rate else _slowed(scenario, slower), round(size / shrink)


def _fewer_receivers(scenario: Scenario) -> Scenario:
    """The farthest, and an even choice by loss that starts at the worst. Their ACKs last as long as all's."""
    links, crowding = scenario.links, scenario.receivers / _RECEIVERS
    by_loss = sorted(range(len(links)), key=lambda k: -links[k].loss.mean)
    kept = [by_loss[int(place * crowding)] for place in range(_RECEIVERS)]
    farthest = max(range(len(links)), key=lambda k: (links[k].first_delay, k in kept))
    kept[-1] = kept[-1] if farthest in kept else farthest
    places = {k + 1: place for place, k in enumerate(kept, 1)}
    stations = places | {0: 0}
    return replace(
        scenario,
        receivers=_RECEIVERS,
        receiver_keys=tuple(
            (places[k], key, value) for k, key, value in scenario.receiver_keys if k in places
        ),
        link_keys=tuple(
            sorted(
                ((stations[source], stations[listener]), keys)
                for (source, listener), keys in scenario.link_keys
                if source in stations and listener in stations
            )
        ),
        ack_rate=max(1, round(scenario.ack_rates.lowest / crowding)),
        ack_rate_trace=None,
        ack_rate_changes=(),
        guard=round(scenario.guard * crowding),
    )


def _slowed(scenario: Scenario, factor: float) -> Scenario:
    def lower(rate: int) -> int:
        return max(1, round(rate / factor))

    window = round(scenario.block_packets / factor) if scenario.blocks_per_turn else scenario.block_packets
    table = scenario.rate_trace if isinstance(scenario.rate_trace, RateTable) else None
    follows = scenario.ack_rates is scenario.rates
    return replace(
        scenario,
        rate=lower(scenario.rate),
        rate_trace=table and replace(table, values=tuple(rate and lower(rate) for rate in table.values)),
        rate_changes=tuple(replace(change, rate=lower(change.rate)) for change in scenario.rate_changes),
        ack_rate=scenario.ack_rate or scenario.rate,
        ack_rate_trace=scenario.ack_rate_trace if scenario.ack_rate else table,
        ack_rate_changes=scenario.rate_changes if follows else scenario.ack_rate_changes,
        side_rate=scenario.side_rate and lower(scenario.side_rate),
        block_packets=window,
    )
