"""A judged run as one JSON object, and as a few lines of text."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from turncast.experiments.runs.checks import Check
from turncast.experiments.runs.efficiency import capacity_share
from turncast.experiments.runs.saved_run import SavedRun
from turncast.experiments.runs.verdict import Judgement
from turncast.node.quantities import format_size, format_time, printable

_MOST_NAMED = 8
_MOST_RECORDED = 24


def summary_object(run: SavedRun, judgement: Judgement) -> dict[str, Any]:
    measured, graded = run.measured, judgement.efficiency
    unconfirmed = set(measured.unconfirmed)
    return {
        "verified": None if run.outside else measured.verified,
        "running": run.running,
        "blocks": measured.blocks,
        "link_seconds": measured.link_seconds,
        "wall_seconds": measured.wall_seconds,
        "mean_seconds": measured.mean_seconds,
        "model_seconds": judgement.model_seconds,
        "paper_seconds": judgement.paper_seconds,
        "range_seconds": judgement.range_seconds,
        "verdict": judgement.verdict,
        "reason": judgement.reason,
        "broken_assumptions": judgement.broken,
        "notes": judgement.notes,
        "checks": list(map(_check_object, judgement.checks)),
        "capacity_share": capacity_share(run.scenario, measured),
        "limit_seconds": graded and graded.limit,
        "limit_share": graded and graded.share,
        "excess_seconds": graded and graded.excess,
        "collisions": measured.collisions,
        "late_frames": measured.late_frames,
        "host_drops": measured.host_drops,
        "digest": measured.digest,
        "seed": run.seed,
        "clock": run.clock,
        "folder": str(run.folder),
        "file_bytes": measured.file_bytes,
        "rounds": measured.rounds,
        "packets": measured.packets,
        "side_bytes": measured.side_bytes,
        "fates": {"forward": measured.forward, "back": measured.back},
        "receivers": [
            {
                "receiver": k,
                "verified": None if run.outside else measured.finished and k not in measured.lacking,
                "confirmed": None if run.outside else k not in unconfirmed,
                "problem": None if run.outside else measured.lacking.get(k),
                "realised_loss": _share(link.erased, link.frames),
                "realised_ack_loss": _share(link.acks_erased, link.acks),
            }
            for k, link in enumerate(measured.links, 1)
        ],
        "recorded": measured.recorded,
        "stations": [
            {name: value for name, value in asdict(spent).items() if value is not None}
            for spent in measured.stations
        ],
        "links": [
            {
                "source": source,
                "listener": listener,
                "frames": frames,
                "realised_loss": _share(erased, frames),
            }
            for (source, listener), (frames, erased) in measured.network.items()
        ],
        "warnings": run.warnings,
    }


def _check_object(check: Check) -> dict[str, Any]:
    return {
        "subject": check.subject,
        "receiver": check.receiver,
        "source": check.source,
        "counted": check.counted,
        "among": check.among,
        "expected": round(check.expected, 3),
        "observed": check.observed,
        "chance": float(f"{math.exp(-max(check.surprise, 0)):.3g}"),
        "passed": check.passed,
    }


def summary_lines(run: SavedRun, judgement: Judgement) -> list[str]:
    lines = []
    for title, texts in (
        *_sections(run, judgement),
        ("Verdict", [f"{judgement.verdict}. {judgement.reason}", *judgement.broken, *judgement.notes]),
        ("Digest", [run.measured.digest or "unknown"]),
        ("Folder", [f"{run.folder} ({run.clock} clock{f', seed {run.seed}' * (run.seed is not None)})"]),
    ):
        lines += [f"{'' if index else title:10}{printable(text)}" for index, text in enumerate(texts)]
    return lines


def _sections(run: SavedRun, judgement: Judgement) -> list[tuple[str, Iterable[str]]]:
    if run.outside:
        nothing = "nothing to verify: the channel carried other programs' frames, and never looks inside them"
        return [("Copies", [nothing]), ("Channel", _channel(run))]
    return [
        ("Copies", _copies(run)),
        ("Transfer", _transfer(run)),
        ("Channel", _channel(run)),
        *_times(run, judgement),
        ("Recorded", _recorded(run.measured.recorded)),
    ]


def _copies(run: SavedRun) -> Iterator[str]:
    measured = run.measured
    if run.running and not measured.verified:
        yield "still running: these are the figures so far"
        return
    if run.scenario.own_protocol and measured.verified and not measured.file_bytes:
        yield "nothing to verify: station 0 had no data"
        return
    receivers = len(measured.links)
    held = f"{receivers - len(measured.lacking):,} of {_counted(receivers, 'receiver')}"
    if measured.finished:
        yield f"{'verified' if measured.verified else 'NOT verified'}: the sender's SHA-256 matches at {held}"
    else:
        yield "NOT verified: the sender's log stops before the end of the transfer"
    problems = dict(measured.lacking)
    for k in measured.unconfirmed if measured.finished else ():
        why = "the sender never heard so" if (k, 0) in measured.network else "no link to the sender"
        problems.setdefault(k, f"has the data, but {why}")
    for k in sorted(problems)[:_MOST_NAMED]:
        yield f"receiver {k} {problems[k]}"
    if len(problems) > _MOST_NAMED:
        yield f"and {len(problems) - _MOST_NAMED:,} more, which --json lists"


def _transfer(run: SavedRun) -> Iterator[str]:
    measured = run.measured
    size = f"{format_size(measured.file_bytes)} in " if measured.file_bytes else ""
    counts = (measured.blocks, "block"), (measured.rounds, "round"), (measured.packets, "packet")
    if run.scenario.own_protocol:
        frames, bursts = _counted(measured.packets, "frame"), _counted(measured.rounds, "burst")
        yield f"{size}{frames} from station 0, in {bursts}"
    else:
        yield size + ", ".join(_counted(*count) for count in counts)
    if measured.link_seconds is not None and measured.wall_seconds is not None:
        share = capacity_share(run.scenario, measured)
        yield (
            f"{measured.link_seconds:,.3f} s of link time, {measured.wall_seconds:,.3f} s on the wall clock"
            + ("" if share is None else f", {share:.1%} of the link's capacity")
        )


def _channel(run: SavedRun) -> Iterator[str]:
    measured = run.measured
    if None not in run.logs:
        yield "unknown without its log"
        return
    back = "to the sender" if run.scenario.is_star else "from receivers"
    for what, fates in (("to receivers", measured.forward), (back, measured.back)):
        total = sum(fates.values())
        shares = [f"{count / total:.1%} {fate.replace('_', ' ')}" for fate, count in fates.items() if count]
        yield ", ".join([f"{_counted(total, 'frame')} {what}", *reversed(shares)])
    if run.scenario.side:
        yield f"{format_size(measured.side_bytes)} on the side link"
    host = f"{_counted(measured.collisions, 'collision')}, {_counted(measured.late_frames, 'late frame')}"
    if measured.host_drops:
        host += f", {measured.host_drops:,} dropped by the host"
    if (error := measured.timing_error) and "p99" in error:
        host += f"; 99% of hand-overs within {format_time(error['p99'])} of their time"
    yield host
    if (at_sender := measured.stations[0].joules) is not None:
        total_joules = sum(each.joules or 0 for each in measured.stations)
        yield f"{total_joules:,.3f} J spent, of which {at_sender:,.3f} J by the sender"


def _times(run: SavedRun, judgement: Judgement) -> Iterator[tuple[str, list[str]]]:
    if graded := judgement.efficiency:
        share = "" if graded.share is None else f", which is {graded.share:.1%} of the time taken"
        rest = [
            f"{seconds:,.3f} s {name.replace('_', ' ')}" for name, seconds in (graded.excess or {}).items()
        ]
        yield "Limit", [f"{graded.limit:,.3f} s{share}", *[f"the rest: {', '.join(rest)}"] * bool(rest)]
    if not run.against.block_protocol:
        return
    reference = ", only as a reference" * bool(judgement.broken)
    for title, seconds, remark in (
        ("Measured", run.measured.mean_seconds, ""),
        ("Model", judgement.model_seconds, reference),
        ("Paper", judgement.paper_seconds, f" in the paper's chain{reference}"),
    ):
        if seconds is not None:
            yield title, [f"{seconds:,.4f} s a block{remark}"]


def _recorded(recorded: dict[str, float]) -> Iterator[str]:
    for name, value in list(recorded.items())[:_MOST_RECORDED]:
        yield f"{name} = {value:,}" if isinstance(value, int) else f"{name} = {value:,.6g}"
    if len(recorded) > _MOST_RECORDED:
        yield f"and {len(recorded) - _MOST_RECORDED:,} more, which --json lists"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
