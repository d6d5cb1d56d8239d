"""Turns a case into one whose link slows, keeps breaking, grows longer, or fails as the receivers leave.

Each link stays survivable, which means that no silence need outlast the timeout. The soak's timeout is at
least 60 pulses, so a hardship that makes a round longer makes the pulse longer by as much.
"""

import random
from dataclasses import replace

from turncast.experiments.scenario.schedule import schedule, slowest_rates
from turncast.experiments.testbed.provisioning import briefings
from turncast.node.core import SECOND
from turncast.node.settings import DEFAULT_TIMEOUT

_LONGEST_FRAME = 300  # bytes, whatever the sender chooses
_SMALL_FRAME = 50
_BURST_GROWTH = 3  # by headers and repair, in the smallest frames
_PULSES_IN_BURST = 30  # at most, which is half of the timeout
_ROUNDS_IN_DEFAULT_TIMEOUT = 10  # at least, on a slowed link that is left with it


def _ns(time):
    return f"{round(time)} ns"


def _on_the_air(case):
    """The part of the pulse that follows the rate."""
    return case.pulse - 2 * case.scenario.delay


def slowed(case, draws):
    """The rate falls by up to fifty times, and may recover."""
    factor, rate = draws.choice([50, draws.uniform(2, 10), draws.uniform(10, 50)]), case.keys["rate"]
    rate = rate if isinstance(rate, int) else case.scenario.rate
    pulse = round(case.pulse + (factor - 1) * _on_the_air(case))
    # No report can come while a burst is on the air, and one burst may carry all the files.
    growth = _BURST_GROWTH * (1 + case.scenario.overhead / _SMALL_FRAME)
    whole = 8 * SECOND * sum(map(len, case.files.values())) * growth / rate
    pulse = max(pulse, round(factor * whole) // _PULSES_IN_BURST)
    first_burst = case.scenario.block_packets * case.scenario.payload * 8 * SECOND // rate
    at = draws.choice([0, draws.uniform(0, first_burst), draws.uniform(0, 4 * case.pulse)])
    changes = f"{-int(-rate // factor)} bit/s at {_ns(at)}"
    if draws.random() < 0.4:
        changes += f"; {rate} bit/s at {_ns(at + draws.uniform(0.5, 6) * pulse)}"
    keys = case.keys | {"rate_changes": changes}
    if "every" in keys.get("outages", ""):  # a slowed frame might not fit between two of them
        keys["outages"] = keys["outages"].partition(" every")[0]
    # While its first burst may still be queued, the file protocol's sender needs no timeout to be stated.
    early = case.protocol == "file" and at <= first_burst
    if early and pulse * _ROUNDS_IN_DEFAULT_TIMEOUT <= DEFAULT_TIMEOUT and draws.random() < 0.7:
        return replace(case, keys=keys, pulse=pulse, default_timeout=True)
    return replace(case, keys=keys, pulse=pulse)


def _exchange(case):
    """How long a call and its answers take."""
    scenario = case.scenario
    timing, (rate, _) = schedule(scenario), slowest_rates(scenario)
    call = (_LONGEST_FRAME + scenario.overhead) * 8 * SECOND // rate
    # The block protocol's stations agree on a longer wait where there is a rate trace or a side link.
    wait = briefings(scenario, None)[0].plan.wait if scenario.block_protocol else timing.wait
    return max(case.pulse, call + wait + scenario.receivers * timing.ack)


def interrupted(case, draws):
    """The link is out for up to 70% of each period. The rest has room for a call and its answers."""
    out = draws.choice([0.7, draws.uniform(0.2, 0.7)])
    period = round(draws.uniform(1.2, 3) * _exchange(case) / (1 - out))
    outages = f"{_ns(out * period)} at {_ns(draws.choice([0, draws.uniform(0, period)]))} every {_ns(period)}"
    return replace(case, keys=case.keys | {"outages": outages}, pulse=period)


def lengthened(case, draws):
    """The delay grows, at once or by degrees, beyond what the sender was told, if it was told any."""
    growth = draws.uniform(0.5, 3) * case.pulse
    if not case.unpaused:  # which would have millions of frames in flight
        growth = draws.choice([growth, 7 * growth, draws.uniform(0.2, 3) * SECOND])
    turnaround = round(draws.choice([0, draws.uniform(0, 0.5) * growth]))
    when = draws.choice(
        ["at 0 ns", *(f"{how} {_ns(draws.uniform(0.1, 6) * case.pulse)}" for how in ("at", "by"))]
    )
    keys = case.keys | {"delay_changes": f"{_ns(case.scenario.delay + growth)} {when}"}
    if turnaround > case.scenario.turnaround:
        keys["turnaround"] = _ns(turnaround)
    pulse = round(case.pulse + 2 * growth + 2 * turnaround)
    return replace(case, keys=keys, pulse=pulse, blind=case.protocol == "file" and draws.random() < 0.7)


def cut_at_the_end(case, draws):
    """Receivers leave when they are done, though their confirmations or the sender's close are lost."""
    lost = draws.choice([("confirmation",), ("close",), ("confirmation", "close"), ("confirmation", "calls")])
    return replace(case, lost_at_the_end=lost, cut_share=draws.uniform(0.01, 0.3))


HARDSHIPS = (slowed, interrupted, lengthened, cut_at_the_end)


def harder(case):
    draws = random.Random(f"hardship {case.seed}")
    hardship = draws.choice(HARDSHIPS)
    case = hardship(case, draws)
    if hardship is not cut_at_the_end and not case.default_timeout and draws.random() < 0.15:
        return cut_at_the_end(case, draws)
    return case
