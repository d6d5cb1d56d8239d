"""The parts of a run's page that are about its stations: who hears whom, and what each one spent."""

from turncast.experiments.prediction.fades import with_common_loss
from turncast.experiments.report.documents import Page
from turncast.experiments.report.network import draw_network, nearest
from turncast.experiments.runs.saved_run import SavedRun
from turncast.experiments.runs.spending import Spent
from turncast.node.quantities import format_size

_MOST_ROWS = 16


def add_network(page: Page, run: SavedRun) -> None:
    scenario = run.scenario
    losses = {
        pair: with_common_loss(scenario, pair[0], link.loss.mean) for pair, link in scenario.network.items()
    }
    stations = scenario.receivers + 1
    drawn = nearest(stations, losses)
    page.heading("The network")
    page.drawing(
        *draw_network({k: _state(run, k) for k in drawn}, losses),
        "The stations, and the links between them",
        f"The {len(drawn)} stations nearest to the sender, of {stations:,}. "
        * (len(drawn) < stations)
        + "A line is a link both ways, and an arrow one way. "
        "Thinner ones lose more, and a label is the mean loss.",
    )


def _state(run: SavedRun, station: int) -> str:
    if station == 0:
        return "sender"
    if not run.measured.finished or (run.scenario.own_protocol and not run.measured.file_bytes):
        return "receiver"
    return "lacks the data" if station in run.measured.lacking else "has the data"


def add_links(page: Page, run: SavedRun) -> None:
    """Those between receivers, which the table of each receiver's path leaves out."""
    counts = {pair: each for pair, each in run.measured.network.items() if 0 not in pair and each[0]}
    if not counts:
        return
    busiest = sorted(counts, key=lambda pair: -counts[pair][0])[:_MOST_ROWS]
    if len(busiest) < len(counts):
        page.note(f"These are the {len(busiest)} busiest of {len(counts):,} links in use between receivers.")
    page.table(
        ["From", "To", "Loss", "Realised"],
        (
            [
                *map(str, pair),
                f"{with_common_loss(run.scenario, pair[0], run.scenario.network[pair].loss.mean):.2%}",
                realised(*counts[pair]),
            ]
            for pair in sorted(busiest)
        ),
    )


def realised(frames: int, erased: int) -> str:
    return f"{erased / frames:.2%} ({erased:,} of {frames:,})" if frames else "–"


def add_spending(page: Page, run: SavedRun) -> None:
    sender, *receivers = stations = run.measured.stations
    page.heading("What each station spent")
    busiest = sorted(receivers, key=lambda each: (-(each.joules or 0), -each.air_seconds))[:_MOST_ROWS]
    if len(busiest) < len(receivers):
        page.note(
            f"These are the sender and the {len(busiest)} that spent the most, of {len(receivers):,}. "
            "turncast report --json lists all."
        )
    powered = sender.joules is not None
    shown = [sender, *sorted(busiest, key=lambda each: each.station)]
    rows = [
        [f"Receiver {each.station}" if each.station else "Sender", *_cells([each], powered)] for each in shown
    ]
    header = ["Station", "Frames", "Bytes", "Airtime (s)", *["Energy (J)"] * powered]
    page.table(header, [*rows, ["All", *_cells(list(stations), powered)]])


def _cells(stations: list[Spent], powered: bool) -> list[str]:
    joules = sum(each.joules or 0 for each in stations)
    return [
        f"{sum(each.frames for each in stations):,}",
        format_size(sum(each.bytes for each in stations)),
        f"{sum(each.air_seconds for each in stations):,.3f}",
        *[f"{joules:,.0f}" if joules >= 1000 else f"{joules:.4g}"] * powered,
    ]
