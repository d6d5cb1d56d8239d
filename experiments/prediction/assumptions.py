"""Which of the model's assumptions a scenario breaks, in plain words."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from turncast.channel import Direction, Fades, LossTable, LossTrace
from turncast.experiments.prediction.fades import has_fades
from turncast.experiments.scenario.definition import Scenario


def broken_by_channel(scenario: Scenario, *, fades: bool = False) -> tuple[str, ...]:
    """One sentence for each way in which the links are not steady. `fades` says that the model has those."""
    found = []
    if scenario.out_of_range:
        found.append("A receiver lacks a link from or to the sender; the model assumes that all have both.")
    for link in {id(link): link for link in scenario.links}.values():
        found += [*_broken(link.forward, "data frames", fades), *_broken(link.back, "ACKs", fades)]
    if scenario.common_loss_of(0):
        found.append("Receivers share a common loss; the model assumes that each loses frames by itself.")
    if scenario.access != "none" or scenario.duty_cycle:
        found.append("The modems hold frames back; the model assumes that a burst goes at once.")
    if scenario.rates.trace or scenario.ack_rates.trace:
        found.append("The rate follows a trace; the model assumes a constant rate.")
    elif not (scenario.rates.steady and scenario.ack_rates.steady):
        found.append("The rate changes during the run; the model assumes a constant rate.")
    return tuple(dict.fromkeys(found))


def broken_by_cycling(scenario: Scenario, packet: float, ack: float, answers: Sequence[float]) -> list[str]:
    """What disturbs round robin in full duplex, where any frame may be answered. Times are seconds."""
    found = []
    phases = sorted(answer % packet for answer in answers)
    if any(later - earlier < ack - 1e-10 for earlier, later in pairwise([*phases, phases[0] + packet])):
        found.append("ACKs that answer different frames can collide; the model assumes that they never do.")
    if (scenario.ack_interference and scenario.receivers > 1) or scenario.overheard:
        found.append("ACKs jam the data of a sender that never pauses; the model assumes that they do not.")
    return found


def broken_by_side_link(scenario: Scenario) -> tuple[str, ...]:
    """What may keep neighbours from sharing a burst in the time that they are given."""
    way = Direction(scenario.side_delay, scenario.side_loss, outages=scenario.side_outages)
    return tuple(each.replace("The link", "The side link") for each in _broken(way, "side frames", False))


def _broken(direction: Direction, frames: str, fades: bool) -> Iterator[str]:
    loss = direction.loss
    if isinstance(loss, LossTrace):
        yield f"The loss of {frames} follows a trace; the model assumes independent losses."
    if isinstance(loss, Fades) or (has_fades(loss) and not fades):
        yield f"The loss of {frames} comes in bursts; the model assumes independent losses."
    if isinstance(loss, LossTable) or any(change.loss is not None for change in direction.changes):
        yield f"The loss of {frames} changes during the run; the model assumes that it stays as it began."
    if direction.outages:
        yield "The link has outages; the model assumes that it is always up."
    if len(set(direction.delays)) > 1:
        yield "The delay changes during the run; the model assumes a constant delay."
    if direction.jitter:
        yield "The link has jitter; the model assumes a constant delay."
    if direction.reorder:
        yield "The link reorders frames; the model assumes that they arrive in order."
