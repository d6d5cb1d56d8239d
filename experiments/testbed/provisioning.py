"""Works out every station's briefing from a scenario. It needs the model, which stations are spared."""

import hashlib
import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import accumulate, pairwise

import numpy as np

from turncast.channel import RateTrace
from turncast.channel.live.envelope import MAX_FRAME
from turncast.channel.settings import CHANCE_SIZE
from turncast.coding.field import check_available
from turncast.experiments.own.station import StationSettings
from turncast.experiments.prediction.course import bits_between
from turncast.experiments.prediction.expectation import ClusterPrediction, burst_table, predict, schedule
from turncast.experiments.prediction.fades import longest_fade, patience, timeout
from turncast.experiments.prediction.side_schedule import holds
from turncast.experiments.scenario.consistency import frame_sizes
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.modems import MAX_TIMEOUT, air_share, csma_wait, forced_silence, tdma_cycle
from turncast.experiments.scenario.schedule import slot_guard
from turncast.experiments.testbed.briefing import Briefing, from_fields
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.neighbours.sharing import Sharing
from turncast.node.quantities import MAX_RATE, MAX_TIME
from turncast.node.settings import BlockPlan, Geometry, Radio, default_timeout
from turncast.node.turns.silence import SLOWEST
from turncast.node.wire.version1 import block_sizes

_MOST_OVERHEAD, _MOST_GUARD = 65_535, 600 * SECOND  # that a radio can be told
# What a transfer takes at the most, as a rule: so many times its size, and so many frames besides.
_MOST_REPAIR, _CONTROL_FRAMES = 3, 8
_FEWEST_CHANCES = 20  # that show a rate
_MOST_OVERSTATED = SLOWEST // 2  # the other half is for the calls that queue up behind the burst


def briefings(scenario: Scenario, seed: int | None) -> list[Briefing]:
    """One for each station, the sender's first."""
    check_available(scenario.field_bits)
    geometry = Geometry(scenario.block_packets, scenario.payload, scenario.field_bits)
    if scenario.own_protocol:
        return [Briefing(geometry=geometry, own=each) for each in station_settings(scenario, seed)]
    own_seed = _derived_seed("sender", seed)
    receiver = Briefing(geometry=geometry)
    sender = replace(receiver, receivers=scenario.receivers, radio=_radio(scenario), seed=own_seed)
    if not scenario.block_protocol:
        sender = replace(sender, window=scenario.blocks_per_turn, timeout=_file_timeout(scenario))
        sender = replace(sender, wire=scenario.wire, choose=scenario.choose, unpaced=_unpaced(scenario))
        receiver = replace(receiver, sharing=Sharing() if scenario.side else None)
        return [sender, *[receiver] * scenario.receivers]

    table = burst_table(scenario) if scenario.scheme == "coded" else None
    bursts = None if table is None else list(table.bursts)
    # Members of a cluster can go unheard for long only once it has failed, and then their bursts are these.
    lone = cluster.alone.table if isinstance(cluster := predict(scenario), ClusterPrediction) else table
    shortest = min(lone.bursts) if lone else 1
    rounds = patience(scenario, shortest)
    plan, ack_waits = _agree(scenario, geometry, rounds, 0)
    longer = block_sizes(geometry, "coded", keyed=True)[1] - block_sizes(geometry, "coded")[1]
    keyed_plan, keyed_waits = _agree(scenario, geometry, rounds, longer)
    keyed = {"plan": asdict(keyed_plan)}
    del keyed["plan"]["longest_fade"]
    plan = replace(plan, longest_fade=longest_fade(scenario, shortest))
    told = [replace(sender, plan=plan, bursts=bursts, own_policy=scenario.own_policy, keyed=keyed)] + [
        replace(receiver, plan=plan, ack_wait=ack_wait, keyed=keyed | {"ack_wait": keyed_wait})
        for ack_wait, keyed_wait in zip(ack_waits, keyed_waits, strict=True)
    ]
    return _with_neighbours(scenario, told)


def station_settings(scenario: Scenario, seed: int | None) -> list[StationSettings]:
    """For a protocol of the user's own, the sender's first. A station knows no schedule of rates."""
    sender = StationSettings(
        protocol=scenario.own_protocol or "",
        receivers=scenario.receivers,
        rate=scenario.rates.first,
        lora=str(scenario.lora) if scenario.lora else None,
        overhead=scenario.overhead,
        mtu=min(scenario.mtu or frame_sizes(scenario)[0], MAX_FRAME),
        longest_frame=min(scenario.mtu or MAX_FRAME, MAX_FRAME),
        block_bytes=scenario.block_packets * scenario.payload,
        linger=_longest_way(scenario),
        seed=_derived_seed("station 0", seed),
    )
    return [sender] + [
        replace(sender, rate=scenario.ack_rates.first, seed=_derived_seed(f"station {k}", seed))
        for k in range(1, scenario.receivers + 1)
    ]


def latest_end(scenario: Scenario) -> float:
    """The link time by which a run of the user's own protocol is over, if station 0 keeps the time limit."""
    return scenario.time_limit + _longest_way(scenario) + 1 if scenario.time_limit else math.inf


def _longest_way(scenario: Scenario) -> int:
    """From the end of a frame until it has been handed over everywhere."""
    ways = [link.forward for link in {id(link): link for link in scenario.network.values()}.values()]
    return max(max(way.delays) + way.jitter + way.reorder_delay * bool(way.reorder) for way in ways)


def _derived_seed(owner: str, seed: int | None) -> str | None:
    """One from which the channel's draws do not follow."""
    return None if seed is None else hashlib.sha256(f"{owner} {seed}".encode()).hexdigest()


def _radio(scenario: Scenario) -> Radio:
    """What an operator knows of the modems: the range of their rates, but not when each holds.

    The file protocol never sends faster than its stated rate, and follows a slower link by itself. So it is
    told the highest. ACK slots do not follow the link, so they are laid out for the lowest.
    """
    rate = scenario.rates.first if scenario.block_protocol else _top_rate(scenario)
    ack_rate = scenario.ack_rates.lowest
    known = {
        "rate": rate,
        "ack_rate": None if ack_rate == rate else ack_rate,
        "delay": max(link.first_delay for link in scenario.links),
        "guard": slot_guard(scenario),
    }
    # A key and the radio's field of the same name are one thing.
    return _behind_modems(scenario, from_fields(Radio, vars(scenario) | known))


def _behind_modems(scenario: Scenario, radio: Radio) -> Radio:
    """A station cannot see its modem hold frames back. So it is told a rate that the modem can keep up."""
    share = air_share(scenario, scenario.airtime(scenario.mtu or frame_sizes(scenario)[0]))
    rate, ack_rate = max(math.floor(radio.rate * share), 1), radio.ack_rate or radio.rate
    return replace(
        radio,
        rate=rate,
        ack_rate=None if ack_rate == rate else ack_rate,
        overhead=min(radio.overhead + (scenario.lora.overhead if scenario.lora else 0), _MOST_OVERHEAD),
        guard=min(radio.guard + csma_wait(scenario), _MOST_GUARD),
        delay=min((radio.delay or 0) + tdma_cycle(scenario) + csma_wait(scenario) // 2, MAX_TIME),
    )


def _unpaced(scenario: Scenario) -> tuple[int, int] | None:
    """The largest transfer that is all but sure to fit one window of the duty cycle, and the rate for it."""
    if not scenario.duty_cycle:
        return None
    frame = scenario.mtu or frame_sizes(scenario)[0]
    frames = scenario.duty_cycle.budget // scenario.airtime(frame)
    size = (frames - _CONTROL_FRAMES) * frame // _MOST_REPAIR
    return size, _radio(replace(scenario, duty_cycle=None)).rate


def _file_timeout(scenario: Scenario) -> int | None:
    """None leaves it to the sender, which knows nothing of a duty cycle."""
    if scenario.timeout or not scenario.duty_cycle:
        return scenario.timeout
    radio = _radio(scenario)
    wait = 2 * (radio.delay or 0) + scenario.receivers * (
        radio.guard + radio.ack_airtime(frame_sizes(scenario)[1])
    )
    usual = default_timeout(wait + radio.airtime(scenario.mtu or frame_sizes(scenario)[0]))
    return min(max(usual, forced_silence(scenario)), MAX_TIMEOUT)


def _top_rate(scenario: Scenario) -> int:
    """The link's highest rate, unless it opens so slowly that the sender would give up on its first burst."""
    rates, patience = scenario.rates, timeout(scenario, schedule(scenario).wait)
    opening = round(bits_between(scenario, 0, patience) * SECOND / patience)
    return max(rates.first, min(max(rates.highest, _peak(rates.trace)), _MOST_OVERSTATED * opening))


def _peak(trace: RateTrace | None) -> int:
    """The highest rate that a Mahimahi trace keeps up for an average second's worth of its chances."""
    if trace is None:
        return 0
    times = np.array(trace.milliseconds)
    chances = max(trace.mean // (8 * CHANCE_SIZE), _FEWEST_CHANCES)
    laps, later = np.divmod(np.arange(len(times)) + chances, len(times))
    shortest = int((laps * times[-1] + times[later] - times).min())
    return min(chances * 8 * CHANCE_SIZE * 1000 // max(shortest, 1), MAX_RATE)


def _with_neighbours(scenario: Scenario, told: list[Briefing]) -> list[Briefing]:
    if not isinstance(cluster := predict(scenario), ClusterPrediction) or cluster.alone.table is None:
        return told
    lone_loss = max(link.loss for link in cluster.alone.broadcast.links)
    fallback = cluster.broadcast.links[0].loss, cluster.alone.table.bursts, lone_loss
    return [replace(told[0], fallback=fallback)] + [
        replace(each, sharing=replace(cluster.terms, hold=hold))
        for each, hold in zip(told[1:], holds(scenario), strict=True)
    ]


def _agree(
    scenario: Scenario, geometry: Geometry, patience: int, longer: int
) -> tuple[BlockPlan, Sequence[int]]:
    """The block protocol's plan and every t_btA, for frames that are `longer` by so many bytes."""
    traces = [trace for trace in (scenario.rates.trace, scenario.ack_rates.trace) if trace]
    guard = scenario.guard + max(map(_usual_gap, traces), default=0)
    packet, _, ack_waits, wait = schedule(replace(scenario, overhead=scenario.overhead + longer, guard=guard))
    if scenario.side and isinstance(cluster := predict(scenario), ClusterPrediction):
        ack_waits, wait = (
            tuple(each + cluster.sharing_time for each in ack_waits),
            wait + cluster.sharing_time,
        )
    plan = BlockPlan(
        geometry=geometry,
        packet=packet,
        wait=wait,
        scheme=scenario.scheme,
        full_duplex=scenario.duplex == "full",
        patience=patience,
        timeout=timeout(scenario, wait),
    )
    return plan, ack_waits


def _usual_gap(trace: RateTrace) -> int:
    """Three quarters of the trace's time lies in gaps no longer than this.

    ACKs that are due within one gap all leave at its end, and collide. Allowing for the longest gap would
    make every round as slow as the worst outage.
    """
    gaps = sorted(later - earlier for earlier, later in pairwise((0, *trace.milliseconds)))
    return gaps[bisect_left(list(accumulate(gaps)), 0.75 * trace.milliseconds[-1])] * MILLISECOND
