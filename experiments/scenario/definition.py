"""A scenario: one sender, its receivers, the links between them and the protocol's settings.

Times are nanoseconds of link time, rates bit/s and sizes bytes. Every default below is the paper's value.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

from turncast.channel import (
    Bernoulli,
    Change,
    Csma,
    DelayTable,
    Direction,
    DutyCycle,
    Graph,
    LinkSettings,
    LossTrace,
    MediumSettings,
    Outage,
    RateChange,
    RateTable,
    RateTrace,
    SideSettings,
    Tdma,
)
from turncast.channel.air.transmitter import airtime
from turncast.channel.loss import Loss
from turncast.channel.rate_schedule import RateSchedule
from turncast.channel.settings import DEFAULT_QUEUE, MILLISECOND
from turncast.experiments.scenario.keys import KEYS
from turncast.experiments.scenario.link_tables import Pair
from turncast.model.lora import Lora

_USUAL_MTU = 1_500
_GUARDS_IN_A_SLOT = 4  # of TDMA, as the time for frames beside the one that stays idle

_T = TypeVar("_T")
Values = dict[int, dict[str, Any]]  # by receiver, with the top level under 0
LinkKeys = tuple[tuple[str, Any], ...]  # what a link's table sets, in the order of the names
# The keys that describe one direction. Each has a twin for the way back, which starts with "ack_".
ONE_WAY_KEYS = tuple(name for name, key in KEYS.items() if key.per_link and not name.startswith("ack_"))


@dataclass(frozen=True, kw_only=True)
class Link:
    """The keys that may differ between receivers. An `ack_` key that is None follows its twin."""

    delay: int | DelayTable = 125 * MILLISECOND  # T_rt / 2
    ack_delay: int | DelayTable | None = None
    loss: Loss = field(default=Bernoulli(0.5))  # Pe
    ack_loss: Loss = field(default=Bernoulli(0.0))  # Pe_ack
    jitter: int = 0
    ack_jitter: int = 0
    reorder: float = 0.0
    ack_reorder: float = 0.0
    reorder_delay: int = 10 * MILLISECOND
    ack_reorder_delay: int | None = None
    duplicate: float = 0.0
    ack_duplicate: float = 0.0
    corrupt: float = 0.0
    ack_corrupt: float = 0.0
    outages: tuple[Outage, ...] = ()
    ack_outages: tuple[Outage, ...] | None = None
    loss_changes: tuple[Change, ...] = ()
    ack_loss_changes: tuple[Change, ...] = ()
    delay_changes: tuple[Change, ...] = ()
    ack_delay_changes: tuple[Change, ...] | None = None

    @property
    def first_delay(self) -> int:
        return Direction(self.delay).first_delay

    @property
    def forward(self) -> Direction:
        """What data frames meet."""
        return Direction(
            delay=self.delay,
            loss=self.loss,
            jitter=self.jitter,
            reorder=self.reorder,
            reorder_delay=self.reorder_delay,
            duplicate=self.duplicate,
            corrupt=self.corrupt,
            outages=self.outages,
            changes=_in_order(self.loss_changes + self.delay_changes),
        )

    @property
    def back(self) -> Direction:
        """What ACKs meet."""
        delay_changes = self.delay_changes if self.ack_delay is None else ()
        return Direction(
            delay=_own_or(self.ack_delay, self.delay),
            loss=self.ack_loss,
            jitter=self.ack_jitter,
            reorder=self.ack_reorder,
            reorder_delay=_own_or(self.ack_reorder_delay, self.reorder_delay),
            duplicate=self.ack_duplicate,
            corrupt=self.ack_corrupt,
            outages=_own_or(self.ack_outages, self.outages),
            changes=_in_order(self.ack_loss_changes + _own_or(self.ack_delay_changes, delay_changes)),
        )

    @property
    def turned(self) -> "Link":
        """A link whose way out is this one's way back."""
        back = self.back
        plain = {name: getattr(back, name) for name in ONE_WAY_KEYS if not name.endswith("_changes")}
        return Link(
            **plain,
            loss_changes=self.ack_loss_changes,
            delay_changes=tuple(change for change in back.changes if change.delay is not None),
        )


@dataclass(frozen=True, kw_only=True)
class Scenario(Link):
    """All the keys. Those inherited from Link are the top-level values; `links` has each receiver's."""

    title: str = ""
    rate: int = 1_500_000  # R; the mean of `rate_trace`, when there is one
    rate_trace: RateTrace | RateTable | None = None
    ack_rate: int | None = None
    ack_rate_trace: RateTrace | RateTable | None = None
    rate_changes: tuple[RateChange, ...] = ()
    ack_rate_changes: tuple[RateChange, ...] = ()
    lora: Lora | None = None  # gives the airtime. `rate` is then that of a frame's bytes
    receivers: int = 2  # N
    common_loss: Loss = field(default=Bernoulli(0.0))
    topology: Literal["star", "mesh", "line"] = "star"
    block_packets: int = 5  # M
    payload: int = 1250  # n
    field_bits: int = 20  # g
    policy: str | tuple[int, ...] = "optimal"  # a name, or N_1 to N_M
    scheme: Literal["coded", "round-robin", "selective-repeat"] = "coded"
    protocol: str = "turncast"  # or "own:NAME", with which the keys of turncast's protocols do nothing
    time_limit: int | None = None
    duplex: Literal["half", "full"] = "half"
    ack_interference: bool = False
    blocks_per_turn: int | None = 1  # None is "auto"
    turnaround: int = 0
    guard: int = 0
    timeout: int | None = None  # None leaves the choice to the nodes
    timing: Literal["exact", "strict"] = "exact"
    speed: float = 1.0
    overhead: int = 0
    mtu: int | None = None
    max_burst: int | None = None
    wire: int | None = None  # None leaves the choice to the sender
    queue: int = DEFAULT_QUEUE
    transmit_power: float | None = None  # watts
    receive_power: float | None = None
    idle_power: float | None = None
    access: Literal["none", "csma", "tdma"] = "none"
    persistence: float = 0.25
    slot_time: int | None = None  # None for one that suits the links
    duty_cycle: DutyCycle | None = None
    side_rate: int | None = None  # None for no side link
    side_delay: int = 0
    side_loss: Loss = field(default=Bernoulli(0.0))
    side_outages: tuple[Outage, ...] = ()
    # Which of "block_packets" and "payload" nobody gave, with many blocks a turn.
    defaulted: tuple[str, ...] = field(default=(), compare=False)
    # The same if there is an `mtu`. The sender chooses these, and their values here are only its likely ones.
    choose: tuple[str, ...] = ()
    # The [receiver.K] tables, as (K, key, value) in order.
    receiver_keys: tuple[tuple[int, str, Any], ...] = ()
    # The [link.A-B] and [link.A-to-B] tables, with an entry for each way, in order. They replace `topology`.
    link_keys: tuple[tuple[Pair, LinkKeys], ...] = ()

    @property
    def is_star(self) -> bool:
        """Whether the receivers' paths make the network, each with its ack_ keys for the way back."""
        return self.topology == "star" and not self.link_keys

    @functools.cached_property
    def network(self) -> dict[Pair, Link]:
        """Every link, by its source and its listener. A value's way out is what frames meet there."""
        if self.is_star:
            turned = {id(link): link.turned for link in {id(link): link for link in self.links}.values()}
            outward = {(0, k): link for k, link in enumerate(self.links, 1)}
            return outward | {(k, 0): turned[id(link)] for k, link in enumerate(self.links, 1)}
        own = dict(self.link_keys) or dict.fromkeys(self._pairs(), ())
        for k, name, value in self.receiver_keys:
            for pair in own.keys() & {(0, k), (k, 0)}:
                own[pair] += ((name, value),)
        link = functools.cache(self._link)
        return {pair: link(keys) for pair, keys in own.items()}

    @functools.cached_property
    def links(self) -> tuple[Link, ...]:
        """The path between the sender and receiver k is `links[k - 1]`.

        Where a way is missing, the top-level values stand in for it: stations plan without knowing.
        """
        usual, receivers = self._link(()), range(1, self.receivers + 1)
        if self.is_star:
            own: dict[int, LinkKeys] = {}
            for k, name, value in self.receiver_keys:
                own[k] = (*own.get(k, ()), (name, value))
            return tuple(self._link(own[k]) if k in own else usual for k in receivers)
        ways = [(self.network.get((0, k), usual), self.network.get((k, 0), usual)) for k in receivers]
        distinct = {(id(out), id(back)): (out, back) for out, back in ways}
        paths = {key: _both_ways(*pair) for key, pair in distinct.items()}
        return tuple(paths[id(out), id(back)] for out, back in ways)

    @functools.cached_property
    def out_of_range(self) -> tuple[int, ...]:
        """The receivers that have no link from the sender, or none to it."""
        if self.is_star:
            return ()
        return tuple(k for k in range(1, self.receivers + 1) if not {(0, k), (k, 0)} <= self.network.keys())

    @functools.cached_property
    def overheard(self) -> dict[Pair, Link]:
        """The links on which one receiver hears another's answers to the sender."""
        if self.is_star:
            return {}
        answering = {listener for source, listener in self.network if source == 0}
        return {pair: link for pair, link in self.network.items() if answering.issuperset(pair)}

    @functools.cached_property
    def rates(self) -> RateSchedule:
        """The sender's rate over time, whichever keys gave it."""
        return RateSchedule(self.value("rate"), self.rate_changes)

    @functools.cached_property
    def ack_rates(self) -> RateSchedule:
        """The receivers'."""
        if self.ack_rate is None and not self.ack_rate_changes:
            return self.rates
        return RateSchedule(self.value("ack_rate") or self.value("rate"), self.ack_rate_changes)

    @functools.cached_property
    def access_rule(self) -> Csma | Tdma | None:
        """Unless `slot_time` says otherwise, slots suit the time after which everyone can answer a frame."""
        if self.access == "none":
            return None
        links = {id(link): link for link in self.network.values()}.values()
        quiet = max((max(link.forward.delays) for link in links), default=0) + self.turnaround
        if self.access == "csma":
            return Csma(self.slot_time or max(quiet, MILLISECOND), self.persistence)
        size = self.mtu or max(_USUAL_MTU, 2 * self.payload)
        frame = max(self.airtime(size), self.airtime(size, ack=True) if self.mtu else 0)
        slot = self.slot_time or quiet + frame * max(-(-_GUARDS_IN_A_SLOT * quiet // frame), 1)
        return Tdma(slot, quiet if quiet < slot else 0)

    def common_loss_of(self, station: int) -> Loss | None:
        """What hits this station's frames at all their listeners. In a star, that is only for the data."""
        return self.common_loss if self.common_loss.mean and not (station and self.is_star) else None

    def airtime(self, size: int, *, ack: bool = False) -> int:
        """Of a frame of `size` bytes, with its overhead. Where the rate varies, this is at the lowest."""
        if self.lora:
            return self.lora.airtime(size + self.overhead)
        return airtime(size + self.overhead, (self.ack_rates if ack else self.rates).lowest)

    @property
    def block_protocol(self) -> bool:
        """Whether the stations speak the paper's protocol, and not the file protocol or the user's own."""
        return self.blocks_per_turn == 1 and not self.own_protocol

    @property
    def own_protocol(self) -> str | None:
        """The name of the user's own protocol, if the stations run it. Its code is no part of a scenario."""
        return self.protocol.removeprefix("own:") if self.protocol.startswith("own:") else None

    @property
    def side(self) -> SideSettings | None:
        """The side link, if there is one and a neighbour to reach on it."""
        if self.side_rate is None or self.receivers == 1:
            return None
        return SideSettings(self.side_rate, self.side_delay, self.side_loss, self.side_outages)

    @property
    def own_policy(self) -> str | None:
        """The name of the user's own policy, if that sizes the bursts. Its code is no part of a scenario."""
        own = isinstance(self.policy, str) and self.policy.startswith("own:") and self.scheme == "coded"
        return str(self.policy).removeprefix("own:") if own and not self.own_protocol else None

    def value(self, name: str) -> Any:
        """What a top-level key was set to: for a rate that is a trace, the trace and not its mean."""
        return getattr(self, f"{name}_trace", None) or getattr(self, name)

    def _link(self, own: LinkKeys) -> Link:
        common = {each.name: getattr(self, each.name) for each in dataclasses.fields(Link)}
        return _simplified(Link(**common | dict(own)))

    def _pairs(self) -> Iterable[Pair]:
        stations = range(self.receivers + 1)
        if self.topology == "mesh":
            return itertools.permutations(stations, 2)
        return (pair for hop in itertools.pairwise(stations) for pair in (hop, hop[::-1]))


def _medium_links(scenario: Scenario) -> tuple[LinkSettings, ...] | Graph:
    """Links that are alike share their settings, so that thousands cost little."""
    if scenario.is_star:
        paths = {id(link): link for link in scenario.links}
        settings = {key: LinkSettings(link.forward, link.back) for key, link in paths.items()}
        return tuple(settings[id(link)] for link in scenario.links)
    distinct = {id(link): link for link in scenario.network.values()}
    directions = {key: link.forward for key, link in distinct.items()}
    links = {pair: directions[id(link)] for pair, link in scenario.network.items()}
    return Graph(scenario.receivers + 1, links)


def medium_settings(scenario: Scenario, seed: int) -> MediumSettings:
    """The channel's side of the scenario."""
    ack_rate = scenario.value("ack_rate")
    if ack_rate is None and scenario.ack_rate_changes:
        ack_rate = scenario.value("rate")
    return MediumSettings(
        rate=scenario.lora or scenario.value("rate"),
        links=_medium_links(scenario),
        seed=seed,
        ack_rate=ack_rate,
        rate_changes=scenario.rate_changes,
        ack_rate_changes=scenario.ack_rate_changes,
        duplex=scenario.duplex,
        ack_interference=scenario.ack_interference,
        turnaround=scenario.turnaround,
        overhead=scenario.overhead,
        queue=scenario.queue,
        mtu=scenario.mtu,
        side=scenario.side,
        notices=bool(scenario.own_protocol),
        access=scenario.access_rule,
        duty_cycle=scenario.duty_cycle,
        common_loss=scenario.common_loss_of(0),
        ack_common_loss=scenario.common_loss_of(1),
    )


def key_values(scenario: Scenario) -> Values:
    values: Values = {0: {name: scenario.value(name) for name in KEYS}}
    if scenario.lora:
        del values[0]["rate"]
    for receiver, name, value in scenario.receiver_keys:
        values.setdefault(receiver, {})[name] = value
    return values


def _both_ways(out: Link, back: Link) -> Link:
    """A receiver's path, from the ways out of two links."""
    keys = {name: getattr(out, name) for name in ONE_WAY_KEYS}
    return Link(**keys, **{f"ack_{name}": getattr(back, name) for name in ONE_WAY_KEYS})


def _simplified(link: Link) -> Link:
    """The same link in its plainest form, so that a schedule which changes nothing runs as a constant."""
    loss, loss_changes = _simplified_loss(link.loss, link.loss_changes)
    ack_loss, ack_loss_changes = _simplified_loss(link.ack_loss, link.ack_loss_changes)
    delay, ack_delay = _first_delay(link.forward), _first_delay(link.back)
    follows = link.ack_delay is None and ack_delay == delay
    return dataclasses.replace(
        link,
        loss=loss,
        loss_changes=loss_changes,
        ack_loss=ack_loss,
        ack_loss_changes=ack_loss_changes,
        delay=delay,
        ack_delay=None if follows else ack_delay,
    )


def _simplified_loss(first: Loss, changes: tuple[Change, ...]) -> tuple[Loss, tuple[Change, ...]]:
    kept: list[Change] = []
    for change in changes:
        if change.at == 0 and change.loss and change.loss.mean < 1:  # total loss is no loss to plan for
            first = change.loss
        # A trace that is given again starts again.
        elif change.loss != (kept[-1].loss if kept else first) or isinstance(change.loss, LossTrace):
            kept.append(change)
    return first, tuple(kept)


def _first_delay(direction: Direction) -> int | DelayTable:
    at_once = (change.delay for change in direction.changes if change.at == 0 and change.delay is not None)
    return next(at_once, direction.delay)


def _own_or(own: _T | None, twin: _T) -> _T:
    return twin if own is None else own


def _in_order(changes: tuple[Change, ...]) -> tuple[Change, ...]:
    return tuple(sorted(changes, key=lambda change: change.at))
