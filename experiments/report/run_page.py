"""A run's report as one HTML page. Its size does not grow with the blocks, and hardly with the receivers."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import accumulate
from pathlib import Path

from turncast.experiments.prediction.fades import with_common_loss
from turncast.experiments.report import figures
from turncast.experiments.report.documents import Page, is_our_page, replace_file
from turncast.experiments.report.run_figures import (
    draw_distributions,
    draw_losses,
    draw_ranks,
    draw_time_spent,
)
from turncast.experiments.report.stations import add_links, add_network, add_spending, realised
from turncast.experiments.report.time_space import draw_time_space
from turncast.experiments.runs.checks import Check
from turncast.experiments.runs.efficiency import Efficiency
from turncast.experiments.runs.logs import LogFollower
from turncast.experiments.runs.saved_run import SavedRun
from turncast.experiments.runs.summary import summary_lines
from turncast.experiments.runs.timeline import read_timeline
from turncast.experiments.runs.verdict import Judgement
from turncast.experiments.scenario.description import describe
from turncast.experiments.scenario.saving import to_toml
from turncast.node.quantities import format_size, format_time

_MOST_ROWS = 16
_MOST_CHECKS = 24
_MOST_LINES = 200
_TITLE_WIDTH = 10  # of the summary's lines
_PARTS = {
    "limit": "A sender that never pauses, adds no header, has a perfect code and knows when to stop",
    "headers": "Bytes of data frames that are not the files' own",
    "surplus_repair": "Data frames beyond those that the last receiver needs on average",
    "waiting": "The sender's silence, but for the last round trip and outages",
    "control_frames": "The sender's frames that carry no data",
}


def write_page(path: Path, run: SavedRun, judgement: Judgement, overrides: Mapping[str, str]) -> None:
    """Only an earlier page of ours is replaced. `overrides` are the keys that changed the model's side."""
    if os.path.lexists(path) and not is_our_page(path):
        raise ValueError(f"{path} exists, and is not a turncast report. Remove it, or name another file.")
    replace_file(path, build_page(run, judgement, overrides).encoded())


def build_page(run: SavedRun, judgement: Judgement, overrides: Mapping[str, str]) -> Page:
    page, drawing = Page(run.scenario.title or "A turncast run"), figures.available()
    good = {"agrees": True, "disagrees": False, "host too slow": False}.get(judgement.verdict)
    if problem := run.problem:
        page.banner("The transfer failed:", problem, False)
    page.banner(f"Verdict: {judgement.verdict}.", judgement.reason, good)
    if overrides:
        changed = ", ".join(f"{key} = {value}" for key, value in overrides.items())
        page.banner("The model is of another scenario:", changed, None)
    for warning in run.warnings[:_MOST_ROWS]:
        page.banner("Warning:", warning, None)
    lines = summary_lines(run, judgement)
    rows = [(line[:_TITLE_WIDTH].strip(), line[_TITLE_WIDTH:]) for line in lines]
    rows = [(title, judgement.verdict if title == "Verdict" else text) for title, text in rows]
    setting = [
        line for line in describe(run.scenario, protocol=not run.outside) if line != run.scenario.title
    ][:_MOST_ROWS]
    page.table([], [*(("" if at else "Scenario", line) for at, line in enumerate(setting)), *rows])
    add_network(page, run)
    if judgement.checks:
        _checks(page, judgement.checks)
    if not drawing:
        page.banner("This page lacks its plots.", f"{figures.MISSING} Then run turncast report.", None)
    if drawing:
        _opening(page, run)
    if not run.outside:
        _transfer(page, run, judgement, drawing)
    if None in run.logs:
        _losses(page, run, judgement, drawing)
        add_links(page, run)
        add_spending(page, run)
    _timing(page, run)
    _inputs(page, run)
    return page


def write_time_space(path: Path, run: SavedRun) -> None:
    """The report's first figure as a new file, of the kind that its name ends in."""
    kind = figures.kind_of(path)
    if os.path.lexists(path):
        raise ValueError(f"{path} exists already. Remove it, or name another file.")
    if not (timeline := read_timeline(run)):
        raise ValueError(f"{run.folder} has no burst to draw. That takes the channel's log.")
    replace_file(path, figures.render(partial(draw_time_space, timeline=timeline), kind))


def _transfer(page: Page, run: SavedRun, judgement: Judgement, drawing: bool) -> None:
    if run.against.block_protocol:
        _completion(page, run, judgement, drawing)
    elif not run.scenario.own_protocol:
        _time_spent(page, judgement.efficiency, drawing)


def _opening(page: Page, run: SavedRun) -> None:
    page.heading("Time-space diagram")
    if not (timeline := read_timeline(run)):
        page.note("There is no burst to draw: that takes the channel's log.")
        return
    part = "The whole run" if timeline.whole else f"The first {format_time(timeline.end - timeline.start)}"
    if len(timeline.lanes) < timeline.receivers:
        part += f", at the first {len(timeline.lanes)} of {timeline.receivers:,} receivers"
    page.figure(
        figures.render(partial(draw_time_space, timeline=timeline)),
        "Bursts, erasures and ACK slots against time",
        f"{part}. Where frames are too many to draw, a bar's colours show their shares.",
    )
    if not timeline.bursts:
        return
    page.heading("Rank against time")
    page.figure(
        figures.render(partial(draw_ranks, timeline=timeline)),
        "Each receiver's rank against time",
        f"{part}. "
        + (
            "Every innovative packet is one step up, and a block decodes at full rank."
            if timeline.by_block
            else "Many blocks are open at once, so this adds up those that are decoded and stored."
        ),
    )


def _checks(page: Page, checks: Sequence[Check]) -> None:
    page.heading("Expected and observed")
    page.paragraph(
        "What the scenario says should become of the frames sent, against what the stations logged."
    )
    shown = sorted(checks, key=lambda check: (check.passed, check.receiver is not None, -check.surprise))
    if len(shown) > _MOST_CHECKS:
        page.note(f"The totals and the least likely, of {len(shown):,}. turncast report --json lists all.")
    chosen = set(shown[:_MOST_CHECKS])
    page.table(
        ["Check", "Receiver", "How many", "Of", "Expected", "Observed", "Result"],
        (
            [
                check.subject,
                str(check.receiver or "all") + f", from {check.source}" * bool(check.source),
                check.counted,
                f"{check.among:,}",
                f"{check.expected:,.1f} ± {check.deviation:,.1f}"
                if check.deviation
                else f"{check.expected:,.0f}",
                f"{check.observed:,.0f}",
                "fits" if check.passed else "DOES NOT FIT",
            ]
            for check in checks
            if check in chosen
        ),
    )
    page.note(
        "± is one standard deviation. The expected number of packets that add no rank is an upper bound."
    )


def _time_spent(page: Page, graded: Efficiency | None, drawing: bool) -> None:
    page.heading("Where the time went")
    if not graded or not graded.excess:
        page.note("This takes a transfer that every receiver confirmed, and the channel's log.")
        return
    parts = {"limit": graded.limit, **graded.excess}
    named = {name.replace("_", " ").capitalize(): seconds for name, seconds in parts.items()}
    if drawing:
        page.figure(
            figures.render(partial(draw_time_spent, parts=named)),
            "The limit, and the four parts of the time above it",
            "The limit is a mean, so a run that was lucky with its losses can have a negative surplus.",
        )
    total = sum(parts.values())
    page.table(
        ["Part", "Seconds", "Share", "What it is"],
        (
            [name, f"{seconds:,.3f}", f"{seconds / total:.1%}", _PARTS[key]]
            for key, (name, seconds) in zip(parts, named.items(), strict=True)
        ),
    )


def _completion(page: Page, run: SavedRun, judgement: Judgement, drawing: bool) -> None:
    measured, model = run.measured, judgement.completion
    page.heading("Completion time, measured and predicted")
    if not measured.completions:
        page.note("Nothing was timed to its end.")
        return
    if drawing:
        page.figure(
            figures.render(partial(draw_distributions, run=run, judgement=judgement)),
            "Measured and predicted distributions of completion time",
            f"{measured.completed:,} block{'s' * (measured.completed != 1)}. "
            "The logarithmic scale on the right shows the slow ones.",
        )
    shares = {"Median": 0.5, "90%": 0.9, "99%": 0.99}
    rows = {
        "Measured": [measured.mean_seconds, *(_quantile(measured.completions, q) for q in shares.values())]
    }
    if model:
        rows["Model"] = [model.mean, *map(model.quantile, shares.values())]
    page.table(
        ["Seconds a block", "Mean", *shares],
        ([name, *map(_four_digits, row)] for name, row in rows.items()),
    )


def _four_digits(seconds: float | None) -> str:
    """A run's completion times are tallied to no more."""
    if seconds is None:
        return "–"
    return f"{seconds:#.4g}" if seconds < 999.9 else f"{seconds:,.0f}"


def _quantile(counts: Mapping[float, int], share: float) -> float:
    enough = share * sum(counts.values())
    return next(
        time for time, done in zip(counts, accumulate(counts.values()), strict=True) if done >= enough
    )


def _losses(page: Page, run: SavedRun, judgement: Judgement, drawing: bool) -> None:
    page.heading("Loss, configured and realised")
    links, measured = run.scenario.links, run.measured
    if drawing:
        page.figure(
            figures.render(partial(draw_losses, run=run, judgement=judgement)),
            "Expected and realised loss on each link",
            "The figure counts outages and corruption too. The table has the channel's count of erasures.",
        )
    everyone, copy = range(1, len(links) + 1), "verified" if measured.finished else "unknown"
    chosen = sorted(everyone, key=lambda k: (k not in measured.lacking, -measured.links[k - 1].erased))
    if len(links) > _MOST_ROWS:
        page.note(f"The {_MOST_ROWS} that fared worst, of {len(links):,}. turncast report --json lists all.")
    page.table(
        ["Receiver", "Loss", "Realised", "ACK loss", "Realised", "Copy"],
        (
            [
                str(k),
                _configured(run, 0, k),
                realised(measured.links[k - 1].frames, measured.links[k - 1].erased),
                _configured(run, k, 0),
                realised(measured.links[k - 1].acks, measured.links[k - 1].acks_erased),
                "–" if run.outside else measured.lacking.get(k, copy),
            ]
            for k in sorted(chosen[:_MOST_ROWS])
        ),
    )


def _configured(run: SavedRun, source: int, listener: int) -> str:
    link = run.scenario.network.get((source, listener))
    return f"{with_common_loss(run.scenario, source, link.loss.mean):.2%}" if link else "no link"


def _timing(page: Page, run: SavedRun) -> None:
    page.heading("The host's timing error")
    measured = run.measured
    if run.clock == "virtual":
        page.paragraph("None: on the virtual clock, the host's timers play no part.")
        return
    error = measured.timing_error or {}
    names = {"least": "Least", "median": "Median", "p99": "99%", "most": "Most"}
    if names.keys() <= error.keys():
        page.paragraph("How long after its time on the wall clock the channel handed a frame over.")
        page.table(list(names.values()), [[f"{error[key] / 1e6:,.3f} ms" for key in names]])
    page.paragraph(
        f"Late frames: {measured.late_frames:,}. Dropped by the host: {measured.host_drops:,}. "
        "While both are 0, the error stayed inside the propagation delay."
    )


def _inputs(page: Page, run: SavedRun) -> None:
    page.heading("What was run")
    ended = LogFollower(run.logs[0]).latest("SendEnded") if 0 in run.logs else None
    if ended and (files := ended["files"]):
        rows = ([each["name"], format_size(each["size"]), each["sha256"]] for each in files[:_MOST_ROWS])
        page.table(["File", "Size", "SHA-256"], rows)
        if len(files) > _MOST_ROWS:
            page.note(f"And {len(files) - _MOST_ROWS:,} more files.")
    lines = to_toml(run.scenario).splitlines()
    cut = [f"# and {len(lines) - _MOST_LINES:,} more lines"] * (len(lines) > _MOST_LINES)
    page.listing("The resolved scenario", [*(figures.label(line, 200) for line in lines[:_MOST_LINES]), *cut])
