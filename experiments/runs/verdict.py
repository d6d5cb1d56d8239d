"""Whether a run was the one that a scenario describes: frame by frame, and in its completion time."""

from dataclasses import dataclass, replace
from typing import Literal

from turncast.experiments.prediction.assumptions import broken_by_channel
from turncast.experiments.prediction.expectation import predict
from turncast.experiments.runs.checks import Check, channel_account
from turncast.experiments.runs.efficiency import Efficiency, efficiency
from turncast.experiments.runs.measures import Measured
from turncast.experiments.scenario.definition import Scenario
from turncast.model.completion import Completion

Verdict = Literal["agrees", "disagrees", "too few blocks", "host too slow", "no model"]

# Passing a test is agreement only if the test could have shown a wrong scenario up.
Z_95 = 1.96
FEWEST_BLOCKS = 10
FEWEST_FRAMES = 100  # counted once for each receiver
WIDEST_RANGE = 0.5  # as a share of the model's mean
_FALSE_ALARM = 0.0005  # of the completion time; the checks have their own
_MOST_NAMED = 3
_UNLOGGED = "No arrivals could be tested, as when logs are missing or an earlier release wrote them."


@dataclass(frozen=True, slots=True, kw_only=True)
class Judgement:
    """Seconds are those of one block, like `Measured.mean_seconds`."""

    verdict: Verdict
    reason: str
    checks: tuple[Check, ...] = ()
    model_seconds: float | None = None
    paper_seconds: float | None = None
    range_seconds: tuple[float, float] | None = None  # holds the mean of all but 1 in 2,000 correct runs
    completion: Completion | None = None  # of a block, in the block protocol
    efficiency: Efficiency | None = None  # in the file protocol
    broken: tuple[str, ...] = ()  # assumptions that do not hold, which leave those seconds a mere reference
    notes: tuple[str, ...] = ()  # approximations, which do not


def judge(scenario: Scenario, measured: Measured) -> Judgement:
    """Frames are tested as logs are read, so for a scenario other than the run's give `read_run` its keys."""
    found = measured.findings if measured.findings and measured.findings.scenario == scenario else None
    same_receivers = scenario.receivers == len(measured.links)
    timed = _block_times(scenario, measured) if scenario.block_protocol else _file_times(scenario, measured)
    if found and found.frames:
        timed, frames = replace(timed, checks=found.checks, notes=timed.notes + found.notes), found.frames
    elif scenario.block_protocol:
        frames = 0
    elif (broken := broken_by_channel(scenario)) or measured.unconfirmed or not same_receivers:
        timed, frames = replace(timed, broken=broken), 0
    else:
        counts = [(link.frames, link.erased) for link in measured.links]
        note = f"{_UNLOGGED} So only the channel's own count of its losses was tested."
        timed = replace(timed, checks=channel_account(scenario, counts), notes=(*timed.notes, note))
        frames = sum(check.among for check in timed.checks)
    verdict, reason = _decide(timed, measured, frames, scenario.block_protocol)
    return replace(timed, verdict=verdict, reason=reason)


def judge_outside(measured: Measured) -> Judgement:
    """For other programs' frames. The channel's log alone tells only whether the host kept up."""
    if lateness := _lateness(measured):
        return Judgement(verdict="host too slow", reason=f"{lateness} Try less traffic or a quieter machine.")
    return Judgement(verdict="no model", reason="The model is of turncast's own stations.")


def _lateness(measured: Measured) -> str | None:
    if not measured.late_frames and not measured.host_drops:
        return None
    return (
        f"The host made {measured.late_frames:,} frames late and dropped {measured.host_drops:,}, so "
        "this was not the link described."
    )


def _block_times(scenario: Scenario, measured: Measured) -> Judgement:
    block = predict(scenario)
    completion, broken, span = block.completion, block.broken, None
    if measured.finished and measured.unconfirmed:
        broken += ("The sender gave up on a receiver; the model assumes that all stay to the end.",)
    if completion is not None and not broken and measured.mean_seconds is not None:
        span = completion.mean_range(max(measured.completed or measured.blocks, 1), _FALSE_ALARM)
    return Judgement(
        verdict="no model",
        reason="",
        model_seconds=block.model_seconds,
        paper_seconds=block.paper_seconds,
        range_seconds=span,
        completion=completion,
        broken=broken,
        notes=block.notes,
    )


def _file_times(scenario: Scenario, measured: Measured) -> Judgement:
    """A whole transfer is one draw, and depends on the sender's choices. Its time is graded, not tested."""
    graded = efficiency(scenario, measured)
    ideal = graded.ideal / measured.blocks if graded and graded.ideal and measured.blocks else None
    return Judgement(verdict="no model", reason="", model_seconds=ideal, efficiency=graded)


def _decide(timed: Judgement, measured: Measured, frames: int, by_block: bool) -> tuple[Verdict, str]:
    if lateness := _lateness(measured):
        return "host too slow", f"{lateness} Try --speed below 1, such as 0.5, or --clock virtual."
    faults = _named([check for check in timed.checks if not check.passed])
    time, narrow = "", False
    if timed.range_seconds and timed.model_seconds and measured.mean_seconds is not None:
        (low, high), model = timed.range_seconds, timed.model_seconds
        gap, inside = measured.mean_seconds / model - 1, low <= measured.mean_seconds <= high
        time = (
            f"The measured time is {abs(gap):.1%} {'above' if gap > 0 else 'below'} the model's, which is "
            f"{'within what' if inside else 'more than'} chance explains "
            f"({low / model - 1:+.1%} to {high / model - 1:+.1%})."
        )
        faults += [] if inside else [time]
        narrow = high - low <= WIDEST_RANGE * model
    if faults:
        return "disagrees", " ".join(faults)
    if not frames and not time:
        if by_block and not timed.broken and measured.mean_seconds is None:
            return "too few blocks", "No block was timed to its end."
        reference = " The model's figure is only a reference." * (timed.model_seconds is not None)
        return "no model", f"{_UNLOGGED} Nor could the completion time.{reference}"
    fits = f"What became of {frames:,} frames is as the scenario says." if frames else ""
    if (by_block and measured.completed < FEWEST_BLOCKS) or (frames < FEWEST_FRAMES and not narrow):
        return "too few blocks", " ".join(filter(None, [fits, time, "But so short a run shows little."]))
    return "agrees", " ".join(filter(None, [fits, time]))


def _named(failed: list[Check]) -> list[str]:
    """The clearest fault of each kind comes first, and one receiver's before that of all together."""
    failed = sorted(
        failed, key=lambda check: (check.receiver is None and check.subject != "timing", -check.surprise)
    )
    firsts = list({check.subject: check for check in reversed(failed)}.values())
    named = sorted(failed, key=lambda check: check not in firsts)[: max(_MOST_NAMED, len(firsts))]
    more = len(failed) - len(named)
    return [check.sentence for check in named] + [f"{more:,} more of the checks failed."] * (more > 0)
