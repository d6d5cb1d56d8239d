"""The figures of a reproduction. Lines are the model's, with the real frames; points are measured."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from turncast.experiments.paper.claims import EPSILON
from turncast.experiments.paper.reproduction import (
    ALONE,
    CHANGING,
    CLUSTER_LOSS,
    CLUSTER_SIZES,
    CODED,
    CROWD,
    CURVE_LOSSES,
    FULL_DUPLEX,
    SELECTIVE,
    SERIES,
    SHARING,
    STEADY,
    TDD,
    Reproduction,
    known,
    measured_energy,
    model_energy,
    with_paper_frames,
    with_real_frames,
)
from turncast.experiments.report.figures import BLUE, COLOURS, GREY, INK, MARKERS, RED, make_logarithmic
from turncast.experiments.sweeps.trial import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LOOKS: dict[str, dict[str, Any]] = {
    series: {"color": COLOURS[index], "marker": MARKERS[index]} for index, series in enumerate(SERIES)
}
_SECONDS = "Mean completion time of a block (s)"


def draw_heuristics(results: Reproduction, figure: "Figure") -> None:
    times, bursts = _panels(figure, "(a) Completion time", "(b) Frames in a burst")
    _times(times, results, CODED)
    _logarithmic(times, (0.3, 0.4, 0.5, 0.7, 1, 1.5, 2, 3))
    times.legend()
    for series in CODED:
        tables = [known(with_paper_frames(series, loss).table).bursts for loss in CURVE_LOSSES]
        given = {loss: known(with_real_frames(series, loss).table).bursts for loss in results.points(series)}
        for entry, dashes in (-1, "-"), (0, "--"):
            bursts.plot(CURVE_LOSSES, [each[entry] for each in tables], dashes, color=_LOOKS[series]["color"])
            bursts.plot(list(given), [each[entry] for each in given.values()], ls="", **_LOOKS[series])
    bursts.plot([], [], "-", color=GREY, label="N₅, for a need of 5")
    bursts.plot([], [], "--", color=GREY, label="N₁, for a need of 1")
    bursts.set_ylabel("Frames")
    _logarithmic(bursts, (1, 2, 5, 10, 20, 50, 100, 200))
    bursts.legend()


def draw_baselines(results: Reproduction, figure: "Figure") -> None:
    whole, close = _panels(figure, "(a) All schemes", "(b) Close-up, against full duplex")
    _times(whole, results, (TDD, SELECTIVE, FULL_DUPLEX, "worst-link", "optimal"))
    _logarithmic(whole, (0.3, 0.5, 1, 2, 3, 5, 8))
    whole.legend()
    _times(close, results, (FULL_DUPLEX, "worst-link", "optimal"))
    lows, highs = zip(
        *(known(with_real_frames(FULL_DUPLEX, loss).round_robin)[1] for loss in CURVE_LOSSES), strict=True
    )
    band = "the paper's bounds, γ = 1/2 to 1"
    close.fill_between(
        CURVE_LOSSES, lows, highs, color=_LOOKS[FULL_DUPLEX]["color"], alpha=0.2, lw=0, label=band
    )
    close.set(xlim=(-0.02, 0.83), ylim=(0.25, 0.76))
    close.legend()


def draw_stops_and_energy(results: Reproduction, figure: "Figure") -> None:
    stops, energy = _panels(figure, f"(a) Lemma 1, for the optimal table and ε = {EPSILON:g}", "(b) Energy")
    found = [known(with_real_frames("optimal", loss).stops(EPSILON)) for loss in CURVE_LOSSES]
    bounds = [each.bound or float("nan") for each in found]
    stops.step(CURVE_LOSSES, bounds, where="mid", color=RED, lw=4, alpha=0.4, label="the lemma's bound")
    stops.step(CURVE_LOSSES, [known(each.stops) for each in found], where="mid", color=BLUE, label="needed")
    points = results.points("optimal")
    most = [known(each.most_rounds) for each in points.values()]
    stops.plot(list(points), most, "o", color=INK, label="the most that a measured block took")
    stops.set(ylabel="Stops", ylim=(0, None))
    stops.legend()
    for series in ("combined", TDD, SELECTIVE, "optimal"):
        points, losses = results.points(series), _curve_losses(results, series)
        joules = [model_energy(with_real_frames(series, loss)) for loss in losses]
        energy.plot(losses, joules, color=_LOOKS[series]["color"], lw=1.2)
        spent = [measured_energy(series, loss, outcome) for loss, outcome in points.items()]
        energy.plot(list(points), spent, ls="", label=series, **_LOOKS[series])
    energy.set_ylabel("Joules a block, with transmitters of 1 W")
    _logarithmic(energy, (0.05, 0.1, 0.2, 0.5, 1, 2))
    energy.legend()


def draw_policies(results: Reproduction, figure: "Figure") -> None:
    figure.set_size_inches(10, 3.6)
    figure.set_layout_engine("constrained")
    panels = figure.subplots(1, 3, sharey=True, width_ratios=[1, 1, 1.7])
    panels[0].set_ylabel(_SECONDS)
    for axes, name in zip(panels, (CROWD, STEADY, CHANGING), strict=True):
        study = results.study(name)
        bars = axes.bar(
            [series.replace(" for", "\nfor") for series in study],
            [each.mean_seconds for each in study.values()],
            0.6,
            yerr=_errors(study.values()),
            color=[{"optimal": BLUE, "worst-link": RED, "adaptive": COLOURS[2]}.get(s, GREY) for s in study],
            capsize=3,
        )
        axes.bar_label(bars, fmt="%.3f", padding=2)
        axes.set_title(name.capitalize())
        axes.grid(axis="y")
        axes.margins(y=0.1)


def draw_clusters(results: Reproduction, figure: "Figure") -> None:
    figure.set_size_inches(7, 4.2)
    figure.set_layout_engine("constrained")
    axes = figure.subplots()
    for name, colour, marker in ((ALONE, RED, "s"), (SHARING, BLUE, "o")):
        study = results.study(name)
        sizes = sorted(map(int, study))
        points = [study[str(size)] for size in sizes]
        axes.plot(sizes, [known(each.model_seconds) for each in points], color=colour, lw=1.2)
        means, errors = [known(p.mean_seconds) for p in points], _errors(points)
        axes.errorbar(sizes, means, errors, ls="", capsize=2.5, color=colour, marker=marker, label=name)
    axes.set(xlabel="Receivers, N", ylabel=_SECONDS, xticks=CLUSTER_SIZES)
    axes.set_title(f"Beyond the paper: clusters, at Pe = {CLUSTER_LOSS}")
    axes.grid()
    axes.legend()


BEYOND_THE_PAPER = ("policies", "clusters")
FIGURES: dict[str, tuple[Callable[[Reproduction, "Figure"], None], str]] = {
    "heuristics": (
        draw_heuristics,
        "The optimal table and the two heuristics. In (b), lines are the tables for the paper's frames, and "
        "points are those that the nodes ran with.",
    ),
    "baselines": (draw_baselines, "Coding against the uncoded schemes."),
    "stops-and-energy": (
        draw_stops_and_energy,
        "Stops to listen for ACKs, and the energy of all frames and ACKs of a block.",
    ),
    "policies": (draw_policies, "Policies beyond the paper, measured on the virtual clock."),
    "clusters": (
        draw_clusters,
        "Beyond the paper, which only proposes it: receivers that recode for each other over a side link of "
        "20 Mbit/s, 2 ms and 5% loss, on the virtual clock. The model is one receiver with loss ΠPe.",
    ),
}


def _errors(points: Iterable[Outcome]) -> list[float]:
    """NaN, which is not drawn, for an interval that is not known."""
    return [math.nan if each.error_seconds is None else each.error_seconds for each in points]


def _panels(figure: "Figure", *titles: str) -> list["Axes"]:
    figure.set_size_inches(10, 4.4)
    figure.set_layout_engine("constrained")
    panels: list[Axes] = list(figure.subplots(1, len(titles)))
    for axes, title in zip(panels, titles, strict=True):
        axes.set(title=title, xlabel="Loss, Pe")
        axes.grid()
    return panels


def _curve_losses(results: Reproduction, series: str) -> Sequence[float]:
    # Selective repeat's model simulates a distribution for every loss, which is slow.
    return list(results.points(series)) if series == SELECTIVE else CURVE_LOSSES


def _times(axes: "Axes", results: Reproduction, chosen: Sequence[str]) -> None:
    for series in chosen:
        points, losses = results.points(series), _curve_losses(results, series)
        seconds = [known(with_real_frames(series, loss).model_seconds) for loss in losses]
        axes.plot(losses, seconds, color=_LOOKS[series]["color"], lw=1.2)
        axes.errorbar(
            list(points),
            [known(each.mean_seconds) for each in points.values()],
            _errors(points.values()),
            ls="",
            capsize=2.5,
            elinewidth=1,
            label=series,
            **_LOOKS[series],
        )
    axes.set_ylabel(_SECONDS)


def _logarithmic(axes: "Axes", ticks: Sequence[float]) -> None:
    make_logarithmic(axes, "y")
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
