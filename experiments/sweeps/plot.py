"""A finished sweep as a figure, at the size that it has on a printed page."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from turncast.experiments.report.figures import COLOURS, GREY, MARKERS, label, make_logarithmic
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.link_tables import LinkName
from turncast.experiments.sweeps.axes import CONFIG, SEED, Axis
from turncast.experiments.sweeps.grid import Grid, Point
from turncast.experiments.sweeps.results import COLUMNS, Results
from turncast.experiments.sweeps.trial import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH, _HEIGHT, _LEGEND_ROW = 6.5, 3.7, 0.2  # inches
_LINE = 80  # characters that fit across the figure
_MOST_SERIES = 16
_MOST_TICKS = 12
_WIDE_X, _WIDE_Y = 30, 100  # from this ratio of its ends on, an axis is logarithmic

_Series = dict[str, list[int]]  # the numbers of the runs at each place along x


def draw_sweep(figure: "Figure", results: Results, column: str) -> None:
    """The first axis runs along x, and each combination of the others is a series."""
    grid = results.grid
    series, firsts = _grouped(grid)
    key = grid.axes[0].key if grid.axes else SEED
    numbers = None if key in (SEED, CONFIG) else _positions(key, firsts)
    places = numbers or {text: float(index) for index, text in enumerate(firsts)}
    places = dict(sorted(places.items(), key=lambda place: place[1]))

    axes = figure.subplots()
    shown = list(series.items())[:_MOST_SERIES]
    handles, heights, modelled = [], [], False
    for index, (values, cells) in enumerate(shown):
        # Where x is not a number, the series stand side by side and do not hide each other.
        xs = np.array(list(places.values())) + (0 if numbers else 0.6 * ((index + 0.5) / len(shown) - 0.5))
        runs = [cells[text] for text in places]
        # None becomes NaN, which is not drawn.
        _, means, lows, highs = np.array([results.mean(each, column) for each in runs], float).T
        model = np.array([_model(results.outcomes[each[0]], column) for each in runs])
        colour, name = COLOURS[index % len(COLOURS)], _series_name(grid.axes[1:], values)
        style = MARKERS[(index + index // len(COLOURS)) % len(MARKERS)]
        style += ":" if numbers and np.isnan(model).any() else ""
        errors = [means - lows, highs - means]
        handles.append(axes.errorbar(xs, means, errors, fmt=style, color=colour, capsize=3, label=name))
        axes.plot(xs, model, "-" if numbers and len(xs) > 1 else "_", color=colour, linewidth=1.2, ms=22)
        heights += [each for each in means if not math.isnan(each)]
        modelled |= not np.isnan(model).all()

    title = label(grid.points[0].scenario.title, _LINE)
    axes.set(xlabel="" if key == CONFIG else key, ylabel=label(COLUMNS.get(column, column)), title=title)
    _mark_x(axes, places, numeric=bool(numbers))
    if heights and 0 < _WIDE_Y * min(heights) <= max(heights):
        make_logarithmic(axes, "y")
    axes.grid()
    of_model = axes.plot([], [], color=GREY, label="model") if modelled else []
    cut = f"the first {_MOST_SERIES} of {len(series):,} series" if len(series) > _MOST_SERIES else None
    _add_legend(figure, [*handles, *of_model], cut)


def _grouped(grid: Grid) -> tuple[dict[tuple[str, ...], _Series], dict[str, Point]]:
    """The series by the other axes' values, and the first point at each place along x."""
    series: dict[tuple[str, ...], _Series] = {}
    firsts: dict[str, Point] = {}
    for number, point in enumerate(grid.points):
        across = point.values[0] if point.values else str(point.trial.seed)
        firsts.setdefault(across, point)
        series.setdefault(point.values[1:], {}).setdefault(across, []).append(number)
    return series, firsts


def _series_name(axes: Sequence[Axis], values: Sequence[str]) -> str:
    """What all series share is left out, unless there is only one."""
    parts = [
        value if axis.key in (CONFIG, "protocol") else f"{axis.key} = {value}"
        for axis, value in zip(axes, values, strict=True)
        if len(axis.values) > 1 or all(len(each.values) == 1 for each in axes)
    ]
    return label(", ".join(parts) or "measured", _LINE)


def _mark_x(axes: "Axes", places: Mapping[str, float], *, numeric: bool) -> None:
    """The ticks are the values as they were typed, with their units."""
    low, high = min(places.values()), max(places.values())
    if not numeric:
        axes.set_xlim(low - 0.5, high + 0.5)
    elif 0 < _WIDE_X * low <= high:
        make_logarithmic(axes, "x")
    along = axes.xaxis.get_transform().transform(np.array(list(places.values())))
    least, last, ticks = (along[-1] - along[0]) / (1.5 * _MOST_TICKS) * numeric, -math.inf, []
    for text, position in zip(places, along, strict=True):
        if position - last >= least:  # or their labels would overlap
            ticks.append(text)
            last = position
    ticks = ticks[:: -(-len(ticks) // _MOST_TICKS)]
    crowded = len(ticks) * max(map(len, ticks)) > 0.7 * _LINE
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if crowded else {}
    axes.set_xticks([places[text] for text in ticks], [label(text, 24) for text in ticks], **slant)


def _add_legend(figure: "Figure", handles: Sequence[Any], title: str | None) -> None:
    """Below the plot, in as many columns as fit. The figure grows with its rows."""
    columns = max(1, _LINE // (max(len(each.get_label()) for each in handles) + 8))
    figure.set_size_inches(_WIDTH, _HEIGHT + _LEGEND_ROW * -(-len(handles) // columns))
    figure.set_layout_engine("constrained")
    names = [each.get_label() for each in handles]
    figure.legend(handles, names, loc="outside lower center", ncols=columns, title=title)


def _model(outcome: Outcome, column: str) -> float:
    if outcome.model_seconds is None or outcome.model_is_reference or outcome.verdict == "no model":
        return math.nan
    return outcome.model_seconds * {"mean_seconds": 1, "link_seconds": outcome.blocks}.get(column, math.nan)


def _value(scenario: Scenario, key: str) -> Any:
    match key.split("."):
        case ["receiver", receiver, name]:
            return getattr(scenario.links[int(receiver) - 1], name)
        case ["link", link, name]:
            return getattr(scenario.network[LinkName.parse(link).pairs[0]], name)
    return getattr(scenario, key)


def _positions(key: str, points: Mapping[str, Point]) -> dict[str, float] | None:
    """Each value as a number, if all have one of their own."""
    found = {}
    for text, point in points.items():
        value = _value(point.scenario, key)
        value = getattr(value, "mean", value)
        if type(value) not in (int, float):
            return None
        found[text] = float(value)
    return found if len(set(found.values())) == len(found) else None
