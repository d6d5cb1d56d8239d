"""Works out every station's briefing from a scenario. It needs the model, which stations are spared."""

import hashlib
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import accumulate, pairwise

from turncast.channel import RateTrace
from turncast.experiments.prediction.expectation import ClusterPrediction, burst_table, predict, schedule
from turncast.experiments.prediction.fades import longest_fade, patience, timeout
from turncast.experiments.prediction.side_schedule import holds
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.testbed.briefing import Briefing, from_fields
from turncast.node.core import MILLISECOND
from turncast.node.neighbours.sharing import Sharing
from turncast.node.settings import BlockPlan, Geometry, Radio
from turncast.node.wire.version1 import block_sizes


def briefings(scenario: Scenario, seed: int | None) -> list[Briefing]:
    """One for each station, the sender's first."""
    geometry = Geometry(scenario.block_packets, scenario.payload, scenario.field_bits)
    # A key and the radio's field of the same name are one thing.
    radio = from_fields(Radio, vars(scenario) | {"delay": max(link.delay for link in scenario.links)})
    own_seed = None if seed is None else hashlib.sha256(f"sender {seed}".encode()).hexdigest()
    receiver = Briefing(geometry=geometry)
    sender = replace(receiver, receivers=scenario.receivers, radio=radio, seed=own_seed)
    if not scenario.block_protocol:
        sender = replace(sender, window=scenario.blocks_per_turn, timeout=scenario.timeout)
        sender = replace(sender, wire=scenario.wire, choose=scenario.choose)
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
    traces = [trace for trace in (scenario.rate_trace, scenario.ack_rate_trace) if trace]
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
