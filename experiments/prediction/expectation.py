"""From a scenario to the model: the bursts that nodes are given, and the times that a run is judged by."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TypeVar

from turncast.channel import BitErrors, Direction
from turncast.experiments.prediction.assumptions import (
    broken_by_channel,
    broken_by_cycling,
    broken_by_side_link,
)
from turncast.experiments.prediction.fades import (
    fading_broadcast,
    longest_fade,
    patience,
    planned_loss,
    timeout,
    with_common_loss,
)
from turncast.experiments.prediction.side_schedule import sharing_terms, sharing_time
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.schedule import ack_slots, frame_bits, schedule, slowest_rates
from turncast.model import baselines, coded
from turncast.model.broadcast import Broadcast, Link, TooLargeError
from turncast.model.cluster import cluster_completion, cluster_link
from turncast.model.completion import Completion
from turncast.model.fading.links import FadingBroadcast
from turncast.model.fading.long_run import Patience, Scheme, fading_completion
from turncast.model.fading.table import fading_table
from turncast.model.heuristics import combined_table, worst_link_table
from turncast.model.optimal import optimal_table
from turncast.model.stops import Stops, count_stops
from turncast.model.timing import Timing
from turncast.node.core import SECOND
from turncast.node.neighbours.sharing import Sharing
from turncast.node.quantities import format_time

__all__ = [
    "BurstTable",
    "Prediction",
    "burst_table",
    "predict",
    "schedule",
]

_T = TypeVar("_T")

# A link that starts dead may come alive through a scheduled change, so its nodes still need a table.
_DEAD_LINK = 0.99
_RISK = 0.08  # of a block's time: what a wait for sharing may cost once the side link has failed
_TOO_LARGE = "The model is too large to solve, and even to simulate."


@dataclass(frozen=True, slots=True)
class BurstTable:
    """The burst for each need."""

    bursts: tuple[int, ...]  # N_1 ... N_M
    policy: str  # "optimal", "optimal-fades", "worst-link", "combined" or "given"
    approximate: bool = False  # an optimum found without the exact chain


def burst_table(scenario: Scenario) -> BurstTable | None:
    """The sender's table, or None for the uncoded schemes and for policies that have none."""
    if scenario.scheme != "coded" or scenario.policy == "adaptive" or scenario.own_policy:
        return None
    return predict(scenario).table


@lru_cache(maxsize=32)
def predict(scenario: Scenario, header_bits: int | None = None, ack_bits: int | None = None) -> "Prediction":
    """The model's view of one block. Each figure is worked out when it is first read.

    Frames have their real sizes, unless `header_bits` (h) or `ack_bits` give others.
    """
    packet, ack, waits, wait = schedule(scenario)
    rate, ack_rate = slowest_rates(scenario)
    bits, real_ack_bits = frame_bits(scenario)
    packet_seconds, scale = packet / SECOND, 1
    if header_bits is not None:
        bits = header_bits + 8 * scenario.payload + scenario.field_bits * scenario.block_packets
        packet_seconds = bits / rate
    if ack_bits is not None:
        # In units of 1/ack_rate ns, an airtime is a whole number and nothing is rounded.
        ack, scale = ack_bits * SECOND, ack_rate
        waits, wait = ack_slots(scenario, ack, scale)
    timing = Timing(packet_seconds, wait / (scale * SECOND))
    alone = Prediction(
        scenario=scenario,
        broadcast=Broadcast(scenario.block_packets, model_links(scenario), timing),
        frame_bits=bits,
        ack_bits=real_ack_bits if ack_bits is None else ack_bits,
        ack_seconds=ack / (scale * SECOND),
        ack_waits=tuple(each / (scale * SECOND) for each in waits),
    )
    return (scenario.block_protocol and _in_cluster(alone)) or alone


def _in_cluster(alone: "Prediction") -> "ClusterPrediction | None":
    """None unless sharing saves more time than it takes, with enough over to risk the side link failing."""
    scenario, timing = alone.scenario, alone.broadcast.timing
    if (terms := sharing_terms(scenario)) is None:
        return None
    link, time = cluster_link(alone.broadcast.links), 0
    packet_bytes = alone.frame_bits // 8 - scenario.overhead
    while True:  # a longer wait calls for longer bursts, which take longer to share
        slower = Timing(timing.packet, timing.wait + time / SECOND)
        together = ClusterPrediction(
            scenario=scenario,
            broadcast=Broadcast(scenario.block_packets, (link,), slower),
            frame_bits=alone.frame_bits,
            ack_bits=alone.ack_bits,
            ack_seconds=alone.ack_seconds,
            ack_waits=tuple(wait + time / SECOND for wait in alone.ack_waits),
            alone=alone,
            terms=terms,
            sharing_time=time,
        )
        assert together.table is not None
        needed = sharing_time(scenario, terms, max(together.table.bursts), link.loss, packet_bytes)
        if needed <= time:
            break
        time = needed
    lone, shared = alone.model_seconds, together.model_seconds
    if lone is None or shared is None:
        return together if shared is not None else None
    return together if shared + max(0.0, time / SECOND - _RISK * lone) < lone else None


def model_links(scenario: Scenario) -> tuple[Link, ...]:
    """Each receiver's link, reduced to its mean losses."""

    def loss(direction: Direction, station: int) -> float:
        # A corrupted frame fails its checksum, which makes it one more independent erasure.
        erased = with_common_loss(scenario, station, planned_loss(direction.loss))
        mean = erased + (1 - erased) * direction.corrupt
        return mean if mean < 1 else _DEAD_LINK

    def for_acks(back: Direction) -> Direction:
        """Outside a star, a bit error rate holds both ways, and its mean is that of a data frame."""
        if scenario.is_star or not isinstance(back.loss, BitErrors):
            return back
        return replace(back, loss=BitErrors(back.loss.rate, frame_bits(scenario)[1] // 8))

    distinct = {id(link): link for link in scenario.links}
    links = {
        key: Link(loss(each.forward, 0), loss(for_acks(each.back), 1), scenario.field_bits)
        for key, each in distinct.items()
    }
    return tuple(links[id(link)] for link in scenario.links)


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """What the model says of one block, in seconds; None where it has no figure."""

    scenario: Scenario
    broadcast: Broadcast  # its `timing` has T_p and T_w
    frame_bits: int
    ack_bits: int
    ack_seconds: float
    ack_waits: tuple[float, ...]  # t_btA

    @cached_property
    def fading(self) -> FadingBroadcast | None:
        """The links with their fades, if any has some that the model can follow."""
        return fading_broadcast(self.scenario, self.broadcast)

    @cached_property
    def table(self) -> BurstTable | None:
        """The table behind the figures. The optimal one stands in for a policy that has none."""
        table, longest = self._uncut_table(), self.scenario.max_burst
        if table is None or longest is None:
            return table
        most = max(1, longest // schedule(self.scenario).packet)
        return replace(table, bursts=tuple(min(burst, most) for burst in table.bursts))

    def _uncut_table(self) -> BurstTable | None:
        policy = self.scenario.policy
        if self.scenario.scheme != "coded":
            return None
        if not isinstance(policy, str):
            return BurstTable(policy, "given")
        if policy == "worst-link":
            return BurstTable(worst_link_table(self.broadcast), policy)
        if policy == "combined":
            return BurstTable(combined_table(self.broadcast), policy)
        if policy == "optimal-fades" and self.fading:
            return BurstTable(fading_table(self.fading), policy, approximate=True)
        optimum = optimal_table(self.broadcast)
        return BurstTable(optimum.bursts, "optimal", approximate=not optimum.exact)

    @cached_property
    def completion(self) -> Completion | None:
        """The protocol's model, which logs are judged against."""
        if fading := self.fading:
            return _unless_too_large(lambda: self._with_fades(fading))
        if table := self.table:
            return _unless_too_large(lambda: coded.protocol_completion(self.broadcast, table.bursts))
        if self.scenario.scheme == "selective-repeat":
            return _unless_too_large(lambda: baselines.selective_repeat(self.broadcast))
        if self.scenario.duplex == "half":
            return _unless_too_large(lambda: baselines.round_robin_tdd(self.broadcast))
        return _unless_too_large(lambda: baselines.round_robin_full_duplex(self.broadcast, self._answers))

    def _with_fades(self, fading: FadingBroadcast) -> Completion:
        scenario = self.scenario
        scheme: Scheme = "round-robin" if scenario.scheme == "round-robin" else "selective-repeat"
        shortest = min(self.table.bursts) if self.table else 1
        seconds = timeout(scenario, round(self.broadcast.timing.wait * SECOND)) / SECOND
        bears = Patience(patience(scenario, shortest), seconds, longest_fade(scenario, shortest))
        return fading_completion(fading, self.table.bursts if self.table else scheme, bears)

    @property
    def _answers(self) -> list[float]:
        """From the end of a frame at the sender to the arrival of each receiver's answer to it."""
        return [
            (link.first_delay + link.back.first_delay) / SECOND + wait + self.ack_seconds
            for link, wait in zip(self.scenario.links, self.ack_waits, strict=True)
        ]

    @cached_property
    def paper(self) -> Completion | None:
        """The paper's chain, for the coded scheme."""
        if table := self.table:
            return _unless_too_large(lambda: coded.paper_completion(self.broadcast, table.bursts))
        return None

    @property
    def model_seconds(self) -> float | None:
        """The mean of `completion`."""
        return None if self.completion is None else self.completion.mean

    @property
    def paper_seconds(self) -> float | None:
        """The mean of `paper`."""
        return None if self.paper is None else self.paper.mean

    @cached_property
    def round_robin(self) -> tuple[float, tuple[float, float]] | None:
        """The paper's formulas at this T_p and T_w: the mean in TDD, and the bounds in full duplex."""
        return _unless_too_large(lambda: baselines.round_robin_formulas(self.broadcast))

    def stops(self, epsilon: float = 1e-6) -> Stops | None:
        """Lemma 1, for the coded scheme."""
        return None if self.table is None else count_stops(self.broadcast, self.table.bursts, epsilon)

    @cached_property
    def broken(self) -> tuple[str, ...]:
        """The assumptions that the scenario breaks. If there is any, the figures are only a reference."""
        scenario = self.scenario
        found = list(broken_by_channel(scenario, fades=self.fading is not None))
        if not scenario.block_protocol:
            found.append(
                "A turn carries many blocks; the model of a block assumes that it has turns to itself."
            )
        elif scenario.scheme == "coded" and scenario.policy == "adaptive":
            found.append("The adaptive policy chooses its own bursts; the model assumes the optimal table.")
        elif scenario.own_policy:
            found.append(
                f"{scenario.own_policy} chooses its own bursts; the model assumes the optimal table."
            )
        longest = max(self.table.bursts) if self.table else scenario.block_packets
        if longest > scenario.queue + 1:
            found.append("A burst can overflow the transmit queue; the model assumes that all of it is sent.")
        if scenario.scheme == "round-robin" and scenario.duplex == "full":
            found += broken_by_cycling(
                scenario, self.broadcast.timing.packet, self.ack_seconds, self._answers
            )
        return tuple(found)

    @property
    def notes(self) -> tuple[str, ...]:
        """What is approximate or missing. Unlike `broken`, an approximation does not stop a verdict."""
        found = []
        if self.table and self.table.policy == "optimal-fades":
            found.append("The table is approximately optimal: it was searched for by simulation.")
        elif self.table and self.table.approximate:
            found.append("The table is approximately optimal: the exact chain is too large to search.")
        if self.scenario.side and self.scenario.block_protocol and type(self) is Prediction:
            found.append("The side link stays idle, since sharing would take more time than it saves.")
        if (completion := self.completion) is None:
            found.append(_TOO_LARGE)
            return tuple(found)
        if completion.error:
            found.append(
                f"The model's mean is a Monte Carlo estimate from {completion.samples:,} blocks, "
                f"with a standard error of {_rounded(completion.error)}."
            )
        elif completion.samples:
            found.append(f"The model's quantiles are estimated from {completion.samples:,} simulated blocks.")
        if self.fading:
            found.append("The model follows the fades. The paper's figures are for the mean loss.")
        if completion.given_up and self.scenario.block_protocol and not self.broken:
            blocks = max(1, float(f"{1 / completion.given_up:.1g}"))
            found.append(
                f"About once in {blocks:,.0f} blocks, a fade makes the sender give up on a receiver. "
                "A longer timeout helps, and so does the policy optimal-fades."
            )
        if completion.floor is not None:
            gap = max(1 - completion.floor.mean / completion.mean, 0.001)
            found.append(
                "Receivers hear the same coefficients, so their independence is an approximation in this "
                f"field. The true mean may be up to {gap:.1%} lower, and a verdict allows for that."
            )
        return tuple(found)


@dataclass(frozen=True, eq=False, kw_only=True)
class ClusterPrediction(Prediction):
    """Neighbours share each burst before they answer, so `broadcast` has one link and a longer wait."""

    alone: Prediction  # the same receivers without their side link
    terms: Sharing
    sharing_time: int  # added to T_w and to every t_btA, in nanoseconds

    @cached_property
    def fading(self) -> None:
        return None

    @cached_property
    def completion(self) -> Completion | None:
        assert self.table is not None
        bursts, ack_losses = self.table.bursts, [link.ack_loss for link in self.alone.broadcast.links]
        return _unless_too_large(lambda: cluster_completion(self.broadcast, ack_losses, bursts))

    @cached_property
    def round_robin(self) -> tuple[float, tuple[float, float]] | None:
        return self.alone.round_robin

    @cached_property
    def broken(self) -> tuple[str, ...]:
        return super().broken + broken_by_side_link(self.scenario)

    @property
    def notes(self) -> tuple[str, ...]:
        cluster = (
            f"The receivers share each burst in {format_time(self.sharing_time)} of the wait, which makes "
            f"them one receiver with loss {self.broadcast.links[0].loss:.3g}."
        )
        return (cluster, *super().notes)


def _rounded(seconds: float) -> str:
    return format_time(float(f"{seconds * SECOND:.2g}"))


def _unless_too_large(solve: Callable[[], _T]) -> _T | None:
    try:
        return solve()
    except TooLargeError:
        return None
