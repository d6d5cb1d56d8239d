"""The smaller figures of a run's report. Their margins are fixed, since a layout engine draws twice."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from turncast.channel.loss import Bernoulli, Loss
from turncast.experiments.report.figures import BLUE, COLOURS, GREY, INK, RED, make_logarithmic
from turncast.experiments.report.time_space import HEARD
from turncast.experiments.runs.checks import LOST
from turncast.experiments.runs.saved_run import SavedRun
from turncast.experiments.runs.timeline import Lane, Timeline, frames_of
from turncast.experiments.runs.verdict import Judgement
from turncast.node.core import SECOND

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_STEPS = 500  # in one curve


def draw_ranks(figure: "Figure", timeline: Timeline) -> None:
    axes = _panels(figure, 1)[0]
    for index, lane in enumerate(timeline.lanes):
        colour, name = COLOURS[index], f"receiver {lane.receiver}"
        if timeline.by_block:
            times, ranks = _ranks(timeline, lane)
            # A small offset keeps receivers of equal rank from hiding each other.
            offset = 0.24 * ((index + 0.5) / len(timeline.lanes) - 0.5)
            _steps(axes, times, np.array(ranks) + offset, colour, name)
            continue
        arrivals = [
            frame.end + frame.delay - timeline.start
            for aired in timeline.aired
            if aired.station == 0 and lane.receiver in aired.heard_by
            for frame in frames_of(aired, aired.heard_by.index(lane.receiver))
            if frame.fate in HEARD
        ]
        heard = np.sort([0, *arrivals]) / SECOND
        _steps(axes, heard, np.arange(len(heard)), colour, None, ":")
        stored = [(timeline.start, 0), *lane.stored]
        times = [(time - timeline.start) / SECOND for time in (*(time for time, _ in stored), timeline.end)]
        _steps(axes, times, [done / timeline.payload for _, done in (*stored, stored[-1])], colour, name)
    if not timeline.by_block:
        axes.plot([], [], ":", color=GREY, label="frames heard")
    axes.set(xlim=(0, (timeline.end - timeline.start) / SECOND * 1.005), xlabel="Link time (s)")
    axes.set_ylabel("Rank of the current block" if timeline.by_block else "Packets decoded")
    if axes.get_ylim()[1] < 1:  # nobody got anything
        axes.set_ylim(-0.2, 1.2)
    axes.locator_params(axis="y", integer=True)
    figure.legend(loc="upper center", ncols=9, columnspacing=0.9, handlelength=1.2, handletextpad=0.4)


def draw_distributions(figure: "Figure", run: SavedRun, judgement: Judgement) -> None:
    counts, curves = run.measured.completions, []
    if model := judgement.completion:
        # The model's tail goes on for ever; a tenth of one block's chance is as far as a run can test it.
        shown = model.seconds <= max([model.quantile(1 - min(0.01, 0.1 / sum(counts.values()))), *counts])
        name = "model, only as a reference" if judgement.broken else "model"
        curves.append((model.seconds[shown], model.chances.cumsum()[shown], GREY, name, 4.0))
    shares = np.cumsum(list(counts.values())) / sum(counts.values())
    curves.append((np.array(list(counts)), shares, BLUE, "measured", 1.5))
    first, last = min(each[0][0] for each in curves), max(each[0][-1] for each in curves)
    margin = 0.05 * (last - first) or 0.05 * last or 1.0
    left, right = _panels(figure, 2)
    for seconds, done, colour, name, width in curves:
        times, done = np.r_[first - margin, seconds, last + margin], np.r_[0, done, done[-1]]
        _steps(left, times, done, colour, name, width=width)
        _steps(right, times, (1 - done).clip(1e-12), colour, None, width=width)
    left.set_ylabel("Share of blocks complete")
    for axes in (left, right):
        axes.set_xlabel("Completion time of a block (s)")
    decades = range(max(2, len(str(run.measured.completed))) + 1)
    right.set(ylim=(0.7 * 0.1 ** decades[-1], 1.4), ylabel="Share still incomplete")
    make_logarithmic(right, "y")
    right.set_yticks([0.1**each for each in decades], [f"{0.1**each:.{each}f}" for each in decades])
    figure.legend(loc="upper center", ncols=2)


def draw_time_spent(figure: "Figure", parts: dict[str, float]) -> None:
    """Each part begins where the one above it ends."""
    axes = _panels(figure, 1)[0]
    figure.subplots_adjust(left=0.13, top=0.97)
    seconds = np.array(list(parts.values()))
    bars = axes.barh(list(parts), seconds, left=seconds.cumsum() - seconds, color=[GREY, *COLOURS])
    axes.bar_label(bars, [f"{each / seconds.sum():.1%}" for each in seconds], padding=4)
    axes.set(xlabel="Link time (s)", xlim=(0, 1.08 * seconds.cumsum().max()))
    axes.invert_yaxis()
    axes.grid(axis="y", visible=False)


def draw_losses(figure: "Figure", run: SavedRun, judgement: Judgement) -> None:
    """What the stations logged, where it was checked, and elsewhere what the channel counted."""
    pairs = list(zip(run.scenario.links, run.measured.links, strict=True))
    sides = {
        "frames": [_erasures(link.loss, counts.erased, counts.frames) for link, counts in pairs],
        "ACKs": [_erasures(link.ack_loss, counts.acks_erased, counts.acks) for link, counts in pairs],
    }
    for check in judgement.checks:
        what, _, fate = check.counted.partition(" ")
        if check.receiver and fate == LOST and not check.remark:
            sides[what][check.receiver - 1] = check.expected, check.deviation, check.observed, check.among
    receivers, few = np.arange(1, len(pairs) + 1), len(pairs) <= 40
    for axes, (what, rows) in zip(_panels(figure, 2), sides.items(), strict=True):
        *counts, frames = np.array(rows, float).T
        mean, deviation, realised = 100 * np.array(counts) / np.where(frames > 0, frames, np.nan)
        mean, chance = np.nan_to_num(mean), np.nan_to_num(2 * deviation)
        edges = np.arange(len(pairs) + 1) + 0.5
        low, high = (mean - chance).clip(0, 100), (mean + chance).clip(0, 100)
        axes.stairs(high, edges, baseline=low, fill=True, color="#dde3ea", label="± 2 standard deviations")
        axes.stairs(mean, edges, baseline=None, color=INK, label="expected")
        # Thousands of markers would swell the page, and would hide each other anyway.
        some = slice(None, None, -(-len(pairs) // 1000))
        axes.plot(receivers[some], realised[some], "o", color=RED, ms=5 if few else 1.5, label="realised")
        top = 1.25 * max(high.max(), np.nan_to_num(realised).max(), 0.8)
        axes.set(xlabel="Receiver", ylabel=f"Lost {what} (%)", ylim=(-0.04 * top, min(top, 104)))
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3)


def _erasures(loss: Loss, erased: int, frames: int) -> tuple[float, float, float, int]:
    """The deviation is known only for independent losses."""
    variance = max(frames, 0) * loss.mean * (1 - loss.mean) if isinstance(loss, Bernoulli) else np.nan
    return frames * loss.mean, variance**0.5, erased, frames


def _panels(figure: "Figure", count: int) -> list["Axes"]:
    figure.set_size_inches(10, 3)
    figure.subplots_adjust(left=0.1, right=0.985, bottom=0.17, top=0.87, wspace=0.24)
    panels: list[Axes] = list(figure.subplots(1, count, squeeze=False)[0])
    for axes in panels:
        axes.grid(axis="y")
    return panels


def _ranks(timeline: Timeline, lane: Lane) -> tuple[list[float], list[int]]:
    """A receiver's rank falls to nothing when the sender moves on to another block."""
    resets = [(done.time, 0) for done in timeline.block_ends if done.time < timeline.end]
    steps = sorted([(timeline.start, 0), *resets, *((time, rank) for time, _, rank in lane.ranks)])
    steps = [step for step in steps if step[0] <= timeline.end]
    steps.append((timeline.end, steps[-1][1]))
    return [(time - timeline.start) / SECOND for time, _ in steps], [rank for _, rank in steps]


def _steps(
    axes: "Axes",
    x: ArrayLike,
    y: ArrayLike,
    colour: str,
    name: str | None,
    dashes: str = "-",
    width: float = 1.5,
) -> None:
    x, y = np.asarray(x), np.asarray(y)
    kept = np.unique(np.linspace(0, len(x) - 1, min(len(x), _MOST_STEPS)).round().astype(int))
    alpha = 0.5 if width > 2 else 1
    axes.step(x[kept], y[kept], dashes, where="post", color=colour, label=name, linewidth=width, alpha=alpha)
