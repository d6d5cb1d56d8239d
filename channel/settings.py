"""What a medium is made of. Times are nanoseconds of link time, rates bit/s and sizes bytes."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from turncast.channel.access import Access, DutyCycle, Modulation
from turncast.channel.loss import Bernoulli, Loss, check_probability
from turncast.channel.step_table import StepTable

SECOND = 10**9
MILLISECOND = 10**6
CHANCE_SIZE = 1500  # what one line of a Mahimahi trace can carry
DEFAULT_QUEUE = 10_000
MAX_LINKS = 100_000  # in a graph, counting each way
MAX_CLUSTER = 256  # receivers on a side link, where every pair has a path
NEIGHBOURS = "neighbours"  # what a receiver addresses frames to, to send them on the side link


def _check_not_negative(**values: int | None) -> None:
    for name, value in values.items():
        if value is not None and value < 0:
            raise ValueError(f"{name} = {value} is negative. Give 0 or more.")


@dataclass(frozen=True, slots=True)
class RateTrace:
    """A Mahimahi trace: each entry is a chance to send 1,500 bytes, and the last is also the period.

    Each transmitter that uses the trace has all of its chances.
    """

    milliseconds: tuple[int, ...] = field(repr=False)
    source: str = ""  # where the entries came from, for messages

    def __post_init__(self) -> None:
        name, times = self.source or "The rate trace", self.milliseconds
        if not times or times[-1] <= 0:
            raise ValueError(f"{name} must end with a timestamp above 0, which is its period.")
        if times[0] < 0 or any(a > b for a, b in itertools.pairwise(times)):
            raise ValueError(f"{name} has timestamps that go back. Give them in rising order, from 0 up.")

    @property
    def period(self) -> int:
        return self.milliseconds[-1] * MILLISECOND

    @property
    def mean(self) -> int:
        """The mean rate, in bit/s."""
        return max(1, round(len(self.milliseconds) * CHANCE_SIZE * 8 * SECOND / self.period))

    @property
    def longest_gap(self) -> int:
        """The longest time without a chance to send."""
        return max(b - a for a, b in itertools.pairwise((0, *self.milliseconds))) * MILLISECOND


@dataclass(frozen=True)
class RateTable(StepTable[int]):
    """Rates over time. While a rate is 0, frames wait."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not round(self.mean):
            raise ValueError(f"{self.source or 'The table of rates'} carries nothing. Check its units.")


Rate: TypeAlias = int | RateTable | RateTrace


@dataclass(frozen=True)
class DelayTable(StepTable[int]):
    """One-way delays over time."""


@dataclass(frozen=True, slots=True)
class RateChange:
    """Frames that start at `at` or later are sent at `rate`."""

    at: int
    rate: int

    def __post_init__(self) -> None:
        _check_not_negative(at=self.at)
        if self.rate <= 0:
            raise ValueError(f"rate = {self.rate} cannot carry anything. For a break, schedule an outage.")


@dataclass(frozen=True, slots=True)
class Change:
    """Frames that start at `at` or later meet a new loss, a new delay, or both."""

    at: int
    loss: Loss | None = None
    delay: int | None = None
    ramp: bool = False  # the delay moves in a straight line from its last value and arrives at `at`

    def __post_init__(self) -> None:
        _check_not_negative(at=self.at, delay=self.delay)


@dataclass(frozen=True, slots=True)
class Outage:
    """Frames that are being sent during any part of it are lost. With `period`, it recurs."""

    start: int
    duration: int
    period: int | None = None

    def __post_init__(self) -> None:
        _check_not_negative(start=self.start)
        if self.duration <= 0:
            raise ValueError("An outage needs a duration above 0.")
        if self.period is not None and self.period <= self.duration:
            raise ValueError("A recurring outage never ends. Make its period longer than its duration.")


@dataclass(frozen=True, slots=True)
class Direction:
    """One direction of one link."""

    delay: int | DelayTable  # one way, until the first of the `changes` of delay
    loss: Loss = field(default_factory=Bernoulli)
    jitter: int = 0  # frames are handed over up to this much later, uniformly, and stay in order
    reorder: float = 0.0  # the share of frames that are held back while later ones pass
    reorder_delay: int = 10 * MILLISECOND  # how long they are held
    duplicate: float = 0.0  # the share of frames that are handed over twice
    corrupt: float = 0.0  # the share of frames that are handed over with one bit flipped
    outages: tuple[Outage, ...] = ()
    changes: tuple[Change, ...] = ()

    def __post_init__(self) -> None:
        _check_not_negative(delay=self.first_delay, jitter=self.jitter, reorder_delay=self.reorder_delay)
        later = [(change.at, change.ramp) for change in self.changes if change.delay is not None]
        if isinstance(self.delay, DelayTable) and later and min(later)[1]:
            raise ValueError('a ramp cannot start from a trace of delays. Put a step, with "at", before it.')
        for name in ("reorder", "duplicate", "corrupt"):
            check_probability(name, getattr(self, name))

    @property
    def first_delay(self) -> int:
        return self.delay.values[0] if isinstance(self.delay, DelayTable) else self.delay

    @property
    def delays(self) -> list[int]:
        """The first delay, or the least and the most of its table, and every scheduled one."""
        first = (
            [self.delay.lowest, self.delay.highest] if isinstance(self.delay, DelayTable) else [self.delay]
        )
        return [*first, *(change.delay for change in self.changes if change.delay is not None)]


@dataclass(frozen=True, slots=True)
class LinkSettings:
    """The link between the sender and one receiver."""

    forward: Direction  # data
    back: Direction  # ACKs


@dataclass(frozen=True, slots=True)
class Graph:
    """Who hears whom. Stations count from 0, and `links[a, b]` is what a's frames meet on the way to b.

    The `interferers` disturb each other without being understood: while one talks, the rest hear nothing.
    """

    stations: int
    links: Mapping[tuple[int, int], Direction] = field(hash=False)
    interferers: Collection[int] = ()

    def __post_init__(self) -> None:
        for source, listener in self.links:
            if source == listener or not (0 <= source < self.stations and 0 <= listener < self.stations):
                raise ValueError(
                    f"There can be no link from {source} to {listener}. "
                    f"Give two different stations, from 0 to {self.stations - 1}."
                )
            if source in self.interferers and listener in self.interferers:
                raise ValueError(f"Stations {source} and {listener} have a link, so they are no interferers.")

    @classmethod
    def star(cls, links: Sequence[LinkSettings], ack_interference: bool = False) -> "Graph":
        """Receivers that hear only the sender: `links[k - 1]` leads to station k."""
        outward = {(0, k): link.forward for k, link in enumerate(links, 1)}
        homeward = {(k, 0): link.back for k, link in enumerate(links, 1)}
        return cls(len(links) + 1, outward | homeward, range(1, len(links) + 1) if ack_interference else ())

    @property
    def delays(self) -> set[int]:
        """Every delay that some link has at some time."""
        distinct = {id(direction): direction for direction in self.links.values()}
        return {delay for direction in distinct.values() for delay in direction.delays}


@dataclass(frozen=True, slots=True)
class SideSettings:
    """A broadcast link that the receivers share. Each pair of them has its own draws of `loss`."""

    rate: int
    delay: int = 0
    loss: Loss = field(default_factory=Bernoulli)
    outages: tuple[Outage, ...] = ()

    def __post_init__(self) -> None:
        _check_not_negative(delay=self.delay)
        if self.rate <= 0:
            raise ValueError(
                f"The side link's rate = {self.rate} cannot carry anything. Give a rate above 0."
            )


@dataclass(frozen=True, slots=True)
class MediumSettings:
    """A sender (station 0) and its receivers. `links` is any `Graph`, or the links of `Graph.star`.

    Rates belong to transmitters, since one broadcast frame has one airtime on all links.
    """

    rate: Rate | Modulation  # R
    links: tuple[LinkSettings, ...] | Graph
    seed: int = 0
    ack_rate: Rate | None = None  # every receiver's transmitter; None means `rate`, with its changes
    rate_changes: tuple[RateChange, ...] = ()
    ack_rate_changes: tuple[RateChange, ...] = ()
    duplex: Literal["half", "full"] = "half"
    ack_interference: bool = False
    turnaround: int = 0  # a station is deaf from this long before it transmits until this long after
    overhead: int = 0  # added to every frame's size on the air
    queue: int = DEFAULT_QUEUE  # frames that may wait behind a station's earlier transmissions
    mtu: int | None = None  # a longer frame is dropped; `overhead` does not count
    side: SideSettings | None = None
    notices: bool = False  # stations are told when their frames have left, as in notices.py
    access: Access | None = None  # None takes the air at once
    duty_cycle: DutyCycle | None = None
    common_loss: Loss | None = None  # of the sender's frames, at all their listeners at once
    ack_common_loss: Loss | None = None  # the same for each receiver's, with draws of its own

    def __post_init__(self) -> None:
        if self.receivers < 1:
            raise ValueError("A medium needs at least one receiver.")
        if self.side and self.receivers > MAX_CLUSTER:
            raise ValueError(f"A side link joins at most {MAX_CLUSTER} receivers, not {self.receivers:,}.")
        if isinstance(self.links, Graph):
            if (count := len(self.links.links)) > MAX_LINKS:
                raise ValueError(
                    f"A graph has at most {MAX_LINKS:,} links, counting each way, not {count:,}."
                )
            if self.ack_interference:
                raise ValueError(
                    "ack_interference belongs to a star. Give the graph its interferers instead."
                )
        for name, rate in (("rate", self.rate), ("ack_rate", self.ack_rate)):
            if isinstance(rate, int) and rate <= 0:
                raise ValueError(f"{name} = {rate} cannot carry anything. Give a rate above 0.")
        if not isinstance(self.rate, Rate) and (
            self.rate_changes or (self.ack_rate_changes and not self.ack_rate)
        ):
            raise ValueError("A modulation has no rate to change. Give a rate, or leave out its changes.")
        if self.duplex not in ("half", "full"):
            raise ValueError(f'duplex = {self.duplex!r} is unknown. Write "half" or "full".')
        _check_not_negative(
            turnaround=self.turnaround, overhead=self.overhead, queue=self.queue, mtu=self.mtu
        )

    @property
    def receivers(self) -> int:
        return self.links.stations - 1 if isinstance(self.links, Graph) else len(self.links)

    @property
    def graph(self) -> Graph:
        return self.links if isinstance(self.links, Graph) else Graph.star(self.links, self.ack_interference)

    @property
    def shortest_delay(self) -> int:
        main = min(self.graph.delays, default=0)
        return min(main, self.side.delay) if self.side else main
