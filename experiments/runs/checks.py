"""What an audit found: expected against observed, and whether chance explains each difference."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from turncast.channel import BitErrors
from turncast.channel.events import Aired
from turncast.experiments.prediction import course
from turncast.experiments.runs.chance import Draws, dependence
from turncast.experiments.runs.sharing import Sharing
from turncast.experiments.runs.way import Way
from turncast.experiments.scenario.definition import Scenario
from turncast.node.events import Heard
from turncast.node.quantities import format_time

Subject = Literal["timing", "loss", "burstiness", "sharing", "access", "rank", "ACKs"]
LOST = "were lost"


class _Alarms(NamedTuple):
    """The share of correct runs that each kind of check may fail, however many receivers share it."""

    own_loss: float
    pooled_loss: float
    stretch: float
    burstiness: float  # for the receivers one by one, and again for all together


# In a star, these add up to 0.22%. Half goes to one receiver's loss, where a fault is hardest to tell from
# chance.
_FORWARD = _Alarms(1.1e-3, 2e-4, 4e-4, 1.25e-4)
_BACK = _Alarms(5e-5, 5e-5, 2e-5, 2e-5)  # and again for the links among receivers
_RANK = 5e-5
_SHARING = 1e-4
_JITTER = 2e-5  # in each direction
_SHORT_FRAMES = 0.25  # of all frames, at most


@dataclass(frozen=True, slots=True)
class Check:
    subject: Subject
    receiver: int | None  # None for all together
    counted: str  # what `expected` and `observed` are numbers of
    among: int
    expected: float
    observed: float
    deviation: float  # of `observed`, by chance
    surprise: float  # minus the logarithm of the chance of so large a difference
    passed: bool
    remark: str = ""
    source: int | None = None  # the receiver that sent the frames, on a link between two receivers

    @property
    def sentence(self) -> str:
        who = f"receiver {self.receiver}" if self.receiver else "all receivers"
        who += f", from receiver {self.source}" * bool(self.source)
        expected = f"{self.expected:,.{0 if self.expected >= 10 or not self.expected else 2}f}"
        against = f", against {expected} expected" * (self.surprise < math.inf)
        return (
            f"{self.subject[0].upper()}{self.subject[1:]} at {who}: {self.observed:,.0f} of {self.among:,} "
            f"{self.counted}{against}{self.remark}."
        )


@dataclass(frozen=True, slots=True)
class Findings:
    scenario: Scenario  # what the logs were held against
    checks: tuple[Check, ...]
    frames: int  # those examined, once for each listener: the sender's, or in the user's own protocol all
    notes: tuple[str, ...]


@dataclass(slots=True)
class Pace:
    """Whether a station's frames fitted the link, and lasted as long as the scenario's rate makes them."""

    frames: int = 0
    off: int = 0
    too_long: int = 0  # for the scenario's mtu
    uncleared: int = 0  # outside the station's TDMA slots, or beyond its duty cycle
    remark: str = ""

    def add(self, aired: Aired, edges: Sequence[int]) -> None:
        self.frames += len(aired.ends)
        if tuple(edges[1:]) == aired.ends:
            return
        lengths = zip(pairwise((aired.start, *aired.ends)), pairwise(edges), strict=True)
        for (start, end), (due_start, due_end) in lengths:
            if end - start != due_end - due_start:
                self.off += 1
                self.remark = self.remark or (
                    f". The first, at {format_time(start)}, took {format_time(end - start)} "
                    f"and not {format_time(due_end - due_start)}"
                )


@dataclass(slots=True)
class Intake:
    """What became of a receiver's packets, up to the end of its transfer."""

    complete: bool = False
    needed: int = 0  # those that it did not know to be spare
    rank: int = 0
    blocks: int = 0

    def add(self, heard: Heard) -> None:
        if not self.complete:
            self.needed += heard.packets - heard.spare
            self.rank += heard.rank
            self.blocks += heard.blocks


def findings(
    scenario: Scenario,
    ways: Sequence[Way],
    paces: Sequence[Pace],
    intakes: Sequence[Intake],
    sharings: Mapping[int, Sharing],
) -> Findings:
    forward = [way for way in ways if way.source == 0]
    back = [way for way in ways if way.listener == 0]
    among = [way for way in ways if way.source and way.listener]
    checks = []
    for station, pace in enumerate(paces):
        if pace.off or (pace.frames and not station):
            counted = f"{'ACKs' if station else 'frames'} were sent at another rate"
            checks.append(_certain("timing", station or None, counted, pace.frames, pace.off, pace.remark))
        if pace.too_long:
            counted = f"{'ACKs' if station else 'frames'} were carried, though longer than the mtu"
            checks.append(_certain("loss", station or None, counted, pace.frames, pace.too_long))
    checks += _access(scenario, ways, paces)
    checks += _direction(forward, "frames", "loss", "burstiness", _FORWARD)
    checks += _direction(back, "ACKs", "ACKs", "ACKs", _BACK)
    checks += _direction(among, "overheard frames", "loss", "burstiness", _BACK)
    checks += _shared_losses(sharings, checks.copy())
    checks += _ranks(scenario, intakes)
    notes = []
    if any(way.switches.count < way.losses.count / 2 for way in forward if way.hold and way.blur):
        notes.append(
            "Jitter hides which of its neighbours a frame is, so the runs of loss were hardly tested."
        )
    frames = sum(way.losses.count for way in (ways if scenario.own_protocol else forward))
    return Findings(scenario, tuple(checks), frames, tuple(notes))


def channel_account(scenario: Scenario, counts: Sequence[tuple[int, int]]) -> tuple[Check, ...]:
    """For logs without `Heard`: each steady link's frames and erasures, as the channel counted them."""
    checks = []
    for receiver, (link, (frames, erased)) in enumerate(zip(scenario.links, counts, strict=True), 1):
        # Bit errors spare short frames, and only the data frames' loss is known.
        slack = round(_SHORT_FRAMES * frames * link.loss.mean) * isinstance(link.loss, BitErrors)
        draws = Draws(erased, slack, [0, frames, 0, 0], [0, frames * link.loss.mean, 0, 0])
        checks.append(_losses("loss", receiver, "frames", draws, _FORWARD.own_loss / len(counts)))
    return tuple(check for check in checks if check.among)


def _losses(subject: Subject, receiver: int | None, frames: str, draws: Draws, alarm: float) -> Check:
    return _drawn(subject, receiver, f"{frames} {LOST}", draws, alarm)


def _direction(
    ways: Sequence[Way], frames: str, loss: Subject, runs: Subject, alarms: _Alarms
) -> Iterator[Check]:
    switched = f"{frames} fared otherwise than the one before"
    all_losses, all_switches, pooled, count = Draws(), Draws(), 0, len(ways)
    for way in ways:
        if not way.heard and not way.losses.count:
            continue
        receiver, source = way.listener or way.source, way.source if way.listener and way.source else None
        yield from _from(source, _timing(way, receiver, frames, _JITTER / count))
        if way.untimely:
            continue  # without the right times, arrivals cannot be told apart
        # The log may end among frames that jitter blurs.
        losses = replace(way.losses, slack=way.losses.slack + way.blur)
        if way.ignored > losses.slack:
            counted = f"{frames} were handed over by the channel and not taken by the station"
            yield replace(_certain(loss, receiver, counted, losses.count, way.ignored), source=source)
        likeliest = _likeliest_cause(
            _losses(loss, receiver, frames, losses, alarms.own_loss / count),
            _drawn(runs, receiver, switched, way.switches, alarms.burstiness / count),
            *_stretch(way, loss, receiver, frames, alarms.stretch / count),
        )
        yield from _from(source, likeliest)
        if not way.shares_loss:  # or else the links' draws are not independent, and cannot be pooled
            all_losses += losses
            all_switches += way.switches
            pooled += 1
    if pooled > 1:
        yield from _likeliest_cause(
            _losses(loss, None, frames, all_losses, alarms.pooled_loss),
            _drawn(runs, None, switched, all_switches, alarms.burstiness),
        )


def _access(scenario: Scenario, ways: Sequence[Way], paces: Sequence[Pace]) -> Iterator[Check]:
    """Whether the modems kept to their rules. The sender's checks are for no one receiver."""
    rules = ["its TDMA slots"] * (scenario.access == "tdma") + ["its duty cycle"] * bool(scenario.duty_cycle)
    for station, pace in enumerate(paces):
        if pace.uncleared or (rules and pace.frames and not station):
            counted = f"frames of station {station} did not keep to {' and '.join(rules)}"
            yield _certain("access", station or None, counted, pace.frames, pace.uncleared)
    for way in ways:
        if way.talked_over:
            counted = (
                f"frames of station {way.source} were talked over by station {way.listener}, in spite of CSMA"
            )
            yield _certain("access", way.listener or None, counted, way.position, way.talked_over)


def _shared_losses(sharings: Mapping[int, Sharing], others: Sequence[Check]) -> Iterator[Check]:
    """For each station, the group of its listeners whose joint losses are the most surprising."""
    groups = sum(len(sharing.groups) for sharing in sharings.values())
    # A link that is wrong by itself is wrong in any group too.
    explained = 2 * max((check.surprise for check in others if not check.passed), default=0)
    for station, sharing in sharings.items():
        found = []
        for (*firsts, last), draws in sharing.groups.items():
            listeners = f"{', '.join(map(str, firsts))} and {last}"
            counted = f"frames of station {station} were lost to stations {listeners} at once"
            found.append(_drawn("sharing", None, counted, draws, _SHARING / groups))
        worst = max(found, key=lambda check: check.surprise, default=None)
        if worst and worst.among and (worst.passed or worst.surprise > explained):
            yield worst


def _from(source: int | None, checks: Iterator[Check]) -> Iterator[Check]:
    return (replace(check, source=source) for check in checks) if source else checks


def _likeliest_cause(*checks: Check) -> Iterator[Check]:
    """Wrong fades upset the total, and a wrong total the runs. So only the clearest failure is kept."""
    clearest = max((check for check in checks if not check.passed), key=_clarity, default=None)
    return (check for check in checks if check.among and (check.passed or check is clearest))


def _clarity(check: Check) -> float:
    """Where the scenario leaves nothing to chance, as a trace does, it is the loss itself that is wrong."""
    return check.surprise if check.deviation or check.subject != "burstiness" else 0


def _timing(way: Way, receiver: int, frames: str, alarm: float) -> Iterator[Check]:
    remark = ""
    if way.first_untimely is not None:
        remark = f". The first came at {format_time(way.first_untimely)}"
        start, delay = way.first_delay or (0, 0)
        if abs((due := int(course.delays(way.direction, np.array([start]))[0])) - delay) > 1:
            remark = f". The delay was {format_time(delay)}, and not {format_time(due)}"
    yield _certain("timing", receiver, f"{frames} arrived when none was due", way.heard, way.untimely, remark)
    if (jitter := way.direction.jitter) and way.heard and not way.untimely:
        # Hoeffding's bound, for uniform draws; keeping frames in order only holds them longer.
        mean = way.held / way.heard
        surprise = 6 * way.heard * max(0.5 - mean / jitter, 0) ** 2
        if surprise > -math.log(alarm):
            remark = f". They were held for {format_time(mean)} on average, and not {format_time(jitter / 2)}"
            yield _certain(
                "timing", receiver, f"{frames} met too little jitter", way.heard, way.heard, remark
            )


def _stretch(way: Way, subject: Subject, receiver: int, frames: str, alarm: float) -> Iterator[Check]:
    if (worst := way.worst) and worst.clarity > -math.log(alarm / way.stretches):
        check = _losses(subject, receiver, frames, worst.draws, alarm * worst.length / way.stretches)
        yield replace(check, remark=f", between {format_time(worst.start)} and {format_time(worst.end)}")


def _ranks(scenario: Scenario, intakes: Sequence[Intake]) -> Iterator[Check]:
    for receiver, (intake, link) in enumerate(zip(intakes, scenario.links, strict=True), 1):
        if intake.needed <= 0 or not (intake.complete or scenario.block_protocol):
            continue
        # An unfinished block holds packets that no event has counted as rank.
        unfinished = not intake.complete
        idle = max(intake.needed - intake.rank - unfinished * scenario.block_packets, 0)
        blocks = max(intake.blocks + unfinished, 0) * (scenario.scheme == "coded")
        expected, surprise = dependence(idle, blocks, scenario.field_bits, link.duplicate * intake.needed)
        passed = surprise <= -math.log(_RANK / len(intakes))
        counted = "packets of unfinished blocks added no rank"
        deviation = math.sqrt(expected)
        yield Check(
            "rank", receiver, counted, intake.needed, expected, idle, deviation, surprise, passed, " at most"
        )


def _drawn(subject: Subject, receiver: int | None, counted: str, draws: Draws, alarm: float) -> Check:
    surprise = draws.surprise()
    figures = draws.count, draws.expected, draws.observed, draws.deviation
    return Check(subject, receiver, counted, *figures, surprise, surprise <= -math.log(alarm))


def _certain(
    subject: Subject, receiver: int | None, counted: str, among: int, found: int, remark: str = ""
) -> Check:
    """Of something that never happens in the scenario."""
    return Check(subject, receiver, counted, among, 0, found, 0, math.inf if found else 0, not found, remark)
