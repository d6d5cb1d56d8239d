"""The block protocol's timing for a scenario: what real nodes are given, and the model with them."""

import math
from typing import NamedTuple

from turncast.channel import Direction
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.modems import air_share, csma_wait, tdma_cycle
from turncast.model import ack_schedule
from turncast.node.settings import Geometry
from turncast.node.wire.version1 import block_sizes

_MOST_SLOTS_AHEAD = 4  # which keeps a slot from growing more than ninefold


class Schedule(NamedTuple):
    """Nanoseconds of link time."""

    packet: int  # T_p
    ack: int  # an ACK's airtime
    ack_waits: tuple[int, ...]  # t_btA, in the receivers' order
    wait: int  # T_w


def frame_bits(scenario: Scenario) -> tuple[int, int]:
    """The bits that a data frame and an ACK take on the air."""
    geometry = Geometry(scenario.block_packets, scenario.payload, scenario.field_bits)
    data, ack = block_sizes(geometry, scenario.scheme)
    return 8 * (data + scenario.overhead), 8 * (ack + scenario.overhead)


def slowest_rates(scenario: Scenario) -> tuple[int, int]:
    """The lowest rates of data and of ACKs, apart from breaks. A Mahimahi trace counts as its mean."""
    return scenario.rates.lowest, scenario.ack_rates.lowest


def schedule(scenario: Scenario) -> Schedule:
    """A schedule that holds throughout the scenario, however its delays and rates vary.

    Where modems hold frames back, a frame counts for as long as it takes them on average.
    """
    data, answer = (bits // 8 - scenario.overhead for bits in frame_bits(scenario))
    packet, ack = scenario.airtime(data), scenario.airtime(answer, ack=True)
    waits, wait = ack_slots(scenario, ack)
    if scenario.duty_cycle:
        wait = max(wait, math.ceil(ack / scenario.duty_cycle.share))
    return Schedule(math.ceil(packet / air_share(scenario, packet)), ack, waits, wait)


def slot_guard(scenario: Scenario) -> int:
    """The idle time in an ACK slot. Where receivers hear each other, it is more than the key `guard`.

    A radio that has just heard an ACK must turn around before it sends its own, or it would miss its slot.
    The slot also lets that ACK arrive first, unless the delay is so long that the next few have answered by
    then.
    """
    if not scenario.overheard or scenario.duplex == "full":
        return scenario.guard
    guard = scenario.guard + scenario.turnaround
    slot = scenario.airtime(frame_bits(scenario)[1] // 8 - scenario.overhead, ack=True) + guard
    # Slots are laid out as they reach the sender, so a receiver that is farther from it starts earlier.
    back = [0, *(link.back.first_delay for link in scenario.links)]
    lag = max(link.first_delay + back[j] - back[k] for (k, j), link in scenario.overheard.items())
    return guard + lag * (0 < lag <= 2 * slot * min(scenario.receivers - 1, _MOST_SLOTS_AHEAD))


def _overhang(scenario: Scenario) -> int:
    """How much later an ACK can reach another receiver than a burst that follows it from the sender would."""
    if not scenario.overheard:
        return 0
    out = [0, *(link.first_delay for link in scenario.links)]
    back = [0, *(link.back.first_delay for link in scenario.links)]
    return max(0, *(link.first_delay - back[k] - out[j] for (k, j), link in scenario.overheard.items()))


def ack_slots(scenario: Scenario, ack: int, scale: int = 1) -> tuple[tuple[int, ...], int]:
    """Every t_btA and T_w for ACKs of this airtime, all in units of 1/`scale` ns."""
    distinct = {id(link): link for link in scenario.links}
    paths = {key: (link.forward, link.back) for key, link in distinct.items()}
    # A receiver times its ACK from frames that may have been handed over late, and must wait for any
    # that are, or it would answer twice.
    spread = max(_longest_hold(forward) for forward, _ in paths.values())
    drift = 0
    if len({(_course(forward), _course(back)) for forward, back in paths.values()}) > 1:
        # Delays that all change together move the slots as one, and need no room between them.
        drift = max(sum(max(way.delays) - min(way.delays) for way in path) for path in paths.values())
    interference = scenario.ack_interference or bool(scenario.overheard)
    waits, wait = ack_schedule(
        [scale * max(paths[id(link)][0].delays) for link in scenario.links],
        ack,
        interference=interference,
        turnaround=scale * (scenario.turnaround + drift * interference),
        guard=scale * (slot_guard(scenario) + spread + drift + csma_wait(scenario)),
        ack_delays=[scale * max(paths[id(link)][1].delays) for link in scenario.links],
    )
    wait += scale * (spread + _overhang(scenario) + max(_longest_hold(back) for _, back in paths.values()))
    # The burst has to wait for the air, and with TDMA so has the last ACK.
    wait += scale * (csma_wait(scenario) + 2 * tdma_cycle(scenario))
    return tuple(each + scale * spread for each in waits), wait


def _longest_hold(direction: Direction) -> int:
    return direction.jitter + (direction.reorder_delay if direction.reorder else 0)


def _course(direction: Direction) -> tuple[object, ...]:
    changes = [(each.at, each.delay, each.ramp) for each in direction.changes if each.delay is not None]
    return direction.delay, *changes
