"""What a scenario's modems mean for the stations behind them, and which frames they could never send."""

import bisect
import math

from turncast.channel import Csma, Tdma
from turncast.experiments.scenario.definition import Scenario
from turncast.node.quantities import format_probability, format_time

MAX_TIMEOUT = 10**15
_UNLUCKY = 0.1  # of the waits for a CSMA slot, which may outlast what is allowed for them


def air_share(scenario: Scenario, airtime: int) -> float:
    """The share of the time that a station can keep up with frames this long."""
    shares = [1.0]
    if isinstance(tdma := scenario.access_rule, Tdma):
        shares.append(max((tdma.slot_time - tdma.guard) // airtime, 1) * airtime / tdma_cycle(scenario))
    if scenario.duty_cycle:
        shares.append(scenario.duty_cycle.share)
    return min(shares)


def tdma_cycle(scenario: Scenario) -> int:
    """From one of a station's slots to its next, or 0 without TDMA."""
    rule = scenario.access_rule
    return rule.slot_time * (scenario.receivers + 1) if isinstance(rule, Tdma) else 0


def csma_wait(scenario: Scenario) -> int:
    """The time in which nine in ten transmissions win a clear channel, or 0 without CSMA."""
    if not isinstance(csma := scenario.access_rule, Csma):
        return 0
    slots = math.log(_UNLUCKY) / math.log1p(-csma.persistence) if csma.persistence < 1 else 1
    return math.ceil(slots) * csma.slot_time


def forced_silence(scenario: Scenario) -> int:
    """How long a duty cycle may keep an answer away: a window for the call, and one for the answer."""
    return min(2 * scenario.duty_cycle.window, MAX_TIMEOUT) if scenario.duty_cycle else 0


def check_modems(scenario: Scenario, frame: int | None, ack: int | None) -> None:
    """`frame` and `ack` are the bytes in the sender's and the receivers' longest frames, where known."""
    rule, duty = scenario.access_rule, scenario.duty_cycle
    for size, is_ack in ((frame, False), (ack, True)):
        if size is None:
            continue
        airtime = scenario.airtime(size, ack=is_ack)
        if duty and airtime > duty.budget:
            stated = f"{format_probability(duty.share)} of {format_time(duty.window)}"
            window = format_time(math.ceil(airtime / duty.share * 1.001))  # rounding must not shorten it
            raise ValueError(
                f'duty_cycle = "{stated}" allows {format_time(duty.budget)} on the air, but '
                f"{_too_long(scenario, size, is_ack, duty.budget)} a window of at least {window}."
            )
        if isinstance(rule, Tdma) and airtime > rule.slot_time:
            raise ValueError(
                f'slot_time = "{format_time(rule.slot_time)}" is too short, since '
                f"{_too_long(scenario, size, is_ack, rule.slot_time)} a longer slot_time, or leave it out."
            )


def _too_long(scenario: Scenario, size: int, ack: bool, room: int) -> str:
    fits = bisect.bisect_right(range(1, size), room, key=lambda each: scenario.airtime(each, ack=ack))
    smaller = f"Keep frames within {fits} B, with mtu and payload, or give" if fits and not ack else "Give"
    return f"a frame of {size} B takes {format_time(scenario.airtime(size, ack=ack))}. {smaller}"
