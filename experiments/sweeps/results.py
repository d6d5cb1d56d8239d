"""A finished sweep as rows, as means over its seeds, and as a plot."""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from turncast.experiments.report.figures import COLOURS, GREY, MARKERS, label
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.sweeps import intervals
from turncast.experiments.sweeps.grid import Grid, Point
from turncast.experiments.sweeps.trial import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CSV_NAME, PLOT_NAME = "results.csv", "plot.png"

COLUMNS = {  # that can be plotted, with their titles
    "mean_seconds": "Mean completion time of a block (s)",
    "link_seconds": "Link time of the transfer (s)",
    "capacity_share": "Share of the link's capacity",
    "limit_share": "Share of the limit",
    "rounds": "Rounds",
    "packets": "Packets sent",
}
_MOST_SERIES = 16
_MOST_TICKS = 12


class Mean(NamedTuple):
    """Of one column, over the seeds that succeeded. `low` and `high` bound its 95% interval."""

    runs: int
    mean: float | None
    low: float | None = None
    high: float | None = None


def sweep_rows(grid: Grid, outcomes: Mapping[int, Outcome]) -> list[dict[str, object]]:
    """In the grid's order, whichever worker finished first."""
    keys = [axis.key for axis in grid.axes]
    return [
        {**dict(zip(keys, point.values, strict=True)), "seed": point.trial.seed}
        | dataclasses.asdict(outcomes[number])
        # A journal of an earlier release has an interval for every run, even where none can be known.
        | ({} if intervals.has_independent_blocks(point.scenario) else {"error_seconds": None})
        for number, point in enumerate(grid.points)
    ]


def mean_rows(grid: Grid, outcomes: Mapping[int, Outcome], column: str) -> list[dict[str, object]]:
    """One for each combination of the varied keys."""
    cells: dict[tuple[str, ...], list[int]] = {}
    for number, point in enumerate(grid.points):
        cells.setdefault(point.values, []).append(number)
    return [
        dict(zip((axis.key for axis in grid.axes), values, strict=True))
        | {"column": column}
        | mean_over_seeds(grid.points[runs[0]].scenario, [outcomes[run] for run in runs], column)._asdict()
        for values, runs in cells.items()
    ]


def mean_over_seeds(scenario: Scenario, outcomes: Sequence[Outcome], column: str) -> Mean:
    """Each run counts as one value, so it does not matter how its blocks depend on each other."""
    values = [value for each in outcomes if not each.problem and (value := getattr(each, column)) is not None]
    if not values:
        return Mean(0, None)
    interval = None
    fair = len(values) == len(outcomes) and not intervals.replays_a_trace(scenario)  # failed runs were slow
    shows_spread = len(values) > 1 and any(each.most_rounds != 1 for each in outcomes)
    if fair and shows_spread:
        interval = intervals.mean_interval(values, _shape(scenario, outcomes[0].blocks, column))
    return Mean(len(values), statistics.fmean(values), *(interval or ()))


def _shape(scenario: Scenario, blocks: int, column: str) -> intervals.Shape:
    if column.endswith("share"):
        return intervals.guessed_shape(long_tail_below=True)
    times = intervals.run_shape(scenario, blocks)
    return times if column.endswith("seconds") else times._replace(exact=False)


def draw_sweep(figure: "Figure", grid: Grid, outcomes: Mapping[int, Outcome], column: str) -> None:
    """The first axis runs along x, and each combination of the others is a series."""
    series: dict[tuple[str, ...], dict[str, list[int]]] = {}
    firsts: dict[str, Point] = {}
    for number, point in enumerate(grid.points):
        across = point.values[0] if point.values else str(point.trial.seed)
        firsts.setdefault(across, point)
        series.setdefault(point.values[1:], {}).setdefault(across, []).append(number)
    key = grid.axes[0].key if grid.axes else "seed"
    numbers = _positions(key, firsts) if grid.axes else None
    places = numbers or {text: float(index) for index, text in enumerate(firsts)}
    order = sorted(places, key=places.__getitem__)
    xs = [places[text] for text in order]

    figure.set_size_inches(9, 5)
    figure.set_layout_engine("constrained")
    axes = figure.subplots()
    handles: list[Any] = []
    modelled = False
    shown = list(series.items())[:_MOST_SERIES]
    for index, (values, cells) in enumerate(shown):
        # Where x is not a number, the series stand side by side and do not hide each other.
        own = xs if numbers else [x + 0.6 * ((index + 0.5) / len(shown) - 0.5) for x in xs]
        colour = COLOURS[index % len(COLOURS)]
        name = ", ".join(f"{axis.key} = {value}" for axis, value in zip(grid.axes[1:], values, strict=True))
        found = [
            mean_over_seeds(grid.points[runs[0]].scenario, [outcomes[run] for run in runs], column)
            for runs in map(cells.__getitem__, order)
        ]
        _, means, lows, highs = np.array(found, float).T  # None becomes NaN, which is not drawn
        errors = [means - lows, highs - means]
        model = [_model(outcomes[cells[text][0]], column) for text in order]
        own_model = not all(map(math.isnan, model))
        modelled |= own_model
        joined = ":" if numbers and any(map(math.isnan, model)) else ""
        style = MARKERS[index % len(MARKERS)] + joined
        name = label(name or "measured", 60)
        handles.append(axes.errorbar(own, means, errors, fmt=style, color=colour, capsize=3, label=name))
        axes.plot(own, model, "-" if numbers and len(xs) > 1 else "_", color=colour, linewidth=1.2, ms=22)
    if modelled:
        handles += axes.plot([], [], color=GREY, label="model")
    if not numbers:
        axes.set_xlim(-0.5, len(xs) - 0.5)
    elif xs[0] > 0 and xs[-1] / xs[0] >= 30:
        axes.set_xscale("log")
        axes.minorticks_off()
    ticks = order[:: -(-len(order) // _MOST_TICKS)]
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if sum(map(len, ticks)) > 60 else {}
    axes.set_xticks([places[text] for text in ticks], [label(text, 24) for text in ticks], **slant)
    axes.set(xlabel=key, ylabel=COLUMNS[column], title=label(grid.points[0].scenario.title, 80))
    axes.grid()
    cut = f"the first {_MOST_SERIES} of {len(series):,} series" if len(series) > _MOST_SERIES else None
    figure.legend(handles=handles, loc="outside lower center", ncols=2, title=cut)


def _model(outcome: Outcome, column: str) -> float:
    if outcome.model_seconds is None or outcome.model_is_reference or outcome.verdict == "no model":
        return math.nan
    return outcome.model_seconds * {"mean_seconds": 1, "link_seconds": outcome.blocks}.get(column, math.nan)


def _positions(key: str, points: Mapping[str, Point]) -> dict[str, float] | None:
    """Each value as a number, if all have one of their own."""
    *table, name = key.split(".")
    found = {}
    for text, point in points.items():
        value = getattr(point.scenario.links[int(table[1]) - 1] if table else point.scenario, name)
        value = getattr(value, "mean", value)
        if type(value) not in (int, float):
            return None
        found[text] = float(value)
    return found if len(set(found.values())) == len(found) else None
