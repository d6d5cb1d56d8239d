"""A scenario's fades as the model takes them, and the silence that the block protocol's sender bears."""

import math

from turncast.channel import Fades as TimedFades
from turncast.channel import GilbertElliott, LossTable, LossTrace
from turncast.channel.loss import Loss
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.modems import MAX_TIMEOUT, forced_silence
from turncast.model.broadcast import Broadcast
from turncast.model.fading.links import Fades, FadingBroadcast
from turncast.node.settings import default_timeout

_FALSE_ALARM = 1e-9


def has_fades(loss: Loss) -> bool:
    """Whether it is a Gilbert-Elliott chain in which one frame's fate says something of the next one's."""
    return (
        isinstance(loss, GilbertElliott)
        and min(loss.p, loss.r) > 0
        and abs(loss.p + loss.r - 1) > 1e-9
        and loss.bad_loss != loss.good_loss
    )


def planned_loss(loss: Loss) -> float:
    """What the paper's protocol is told. Of a table, as of a schedule, that is the first loss below 1."""
    return next((each for each in loss.values if each < 1), 1.0) if isinstance(loss, LossTable) else loss.mean


def with_common_loss(scenario: Scenario, station: int, loss: float) -> float:
    """The mean loss of a station's frames, on a link that loses this much by itself."""
    common = scenario.common_loss_of(station)
    return loss + (1 - loss) * common.mean if common else loss


def fading_broadcast(scenario: Scenario, broadcast: Broadcast) -> FadingBroadcast | None:
    """None if no link has fades. The model with fades also leaves out a common loss, and a sender that never
    pauses.
    """
    continuous = scenario.scheme == "round-robin" and scenario.duplex == "full"
    fading = any(has_fades(link.loss) or has_fades(link.ack_loss) for link in scenario.links)
    if continuous or scenario.common_loss_of(0) or not fading:
        return None
    pairs = list(zip(scenario.links, broadcast.links, strict=True))
    return FadingBroadcast(
        broadcast,
        tuple(_fades(link.loss, link.corrupt, mean.loss) for link, mean in pairs),
        tuple(_fades(link.ack_loss, link.ack_corrupt, mean.ack_loss) for link, mean in pairs),
    )


def patience(scenario: Scenario, shortest_burst: int, *, told: bool = False) -> int:
    """How many rounds in a row a live receiver goes unheard about once in 10^9 times.

    Only the policy that is told of fades allows for them. The others know the mean loss, as in the paper.
    """

    def again(loss: Loss, station: int) -> float:
        knows = told or scenario.policy == "optimal-fades"
        own = _fades(loss, 0.0, loss.mean).persistence if knows and has_fades(loss) else planned_loss(loss)
        return with_common_loss(scenario, station, own)

    unheard = max(
        1 - (1 - again(link.ack_loss, 1)) * (1 - again(link.loss, 0) ** shortest_burst)
        for link in scenario.links
    )
    return 2 + math.ceil(math.log(_FALSE_ALARM) / math.log(min(max(unheard, _FALSE_ALARM), 0.999)))


def longest_fade(scenario: Scenario, shortest_burst: int) -> int:
    """In rounds, where fades or a trace can outlast the patience and no timeout is stated. Otherwise 0."""
    losses = [loss for link in scenario.links for loss in (link.loss, link.ack_loss)]
    gaps = [2 * loss.longest_gap + 2 for loss in losses if isinstance(loss, LossTrace) and loss.mean < 1]
    rounds = max([patience(scenario, shortest_burst, told=True), *gaps])
    return rounds if scenario.timeout is None and rounds > patience(scenario, shortest_burst) else 0


def timeout(scenario: Scenario, wait: int) -> int:
    """The least silence after which the sender gives up, if T_w is `wait`. Both are nanoseconds.

    Unless the scenario states one, it outlasts all but one in 10^9 of the fades that run on time.
    """
    losses = [loss for link in scenario.links for loss in (link.loss, link.ack_loss)]
    spells = [loss.bad for loss in (*losses, scenario.common_loss) if isinstance(loss, TimedFades)]
    longest = min(round(-math.log(_FALSE_ALARM) * max(spells, default=0)), MAX_TIMEOUT)
    return scenario.timeout or max(default_timeout(wait), longest, forced_silence(scenario))


def _fades(loss: Loss, corrupt: float, mean: float) -> Fades:
    if not (isinstance(loss, GilbertElliott) and has_fades(loss)):
        return Fades.steady(mean)
    return Fades(loss.p, loss.r, *(each + (1 - each) * corrupt for each in (loss.bad_loss, loss.good_loss)))
