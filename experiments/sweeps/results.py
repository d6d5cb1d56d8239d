"""A finished sweep as tables: a row for each run, and a row for each point with its means over the seeds."""

import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.sweeps import intervals
from turncast.experiments.sweeps.grid import Grid
from turncast.experiments.sweeps.trial import Outcome
from turncast.node.core import SECOND

CSV_NAME, SUMMARY_NAME = "results.csv", "summary.csv"

COLUMNS = {  # that can be plotted, with their titles
    "mean_seconds": "Mean completion time of a block (s)",
    "link_seconds": "Link time of the transfer (s)",
    "capacity_share": "Share of the link's capacity",
    "limit_share": "Share of the limit",
    "rounds": "Rounds",
    "packets": "Packets sent",
    "frames": "Frames sent by all stations",
    "bytes": "Bytes sent by all stations",
    "air_seconds": "Airtime of all stations (s)",
    "joules": "Energy of all stations (J)",
    "sender_air_seconds": "Airtime of the sender (s)",
    "sender_joules": "Energy of the sender (J)",
    "receiver_air_seconds": "Airtime of the busiest receiver (s)",
    "receiver_joules": "Energy of the receiver that spent the most (J)",
}


class Mean(NamedTuple):
    """Of one column, over the seeds that succeeded. `low` and `high` bound its 95% interval."""

    runs: int
    mean: float | None
    low: float | None = None
    high: float | None = None


class Results:
    """The outcomes of a grid's runs, by their numbers. Rows are in the grid's order."""

    def __init__(self, grid: Grid, outcomes: Mapping[int, Outcome]) -> None:
        self.grid, self.outcomes = grid, outcomes
        self._keys = [axis.key for axis in grid.axes]
        self._runs: dict[tuple[str, ...], list[int]] = {}  # at each point
        for number, point in enumerate(grid.points):
            self._runs.setdefault(point.values, []).append(number)
        self._means: dict[tuple[int, str], Mean] = {}
        # What a protocol recorded, by its column, which is the name unless that is taken.
        self.recorded: dict[str, str] = {}
        taken = {*self._keys, "seed", "runs", "failed", *Outcome().columns}
        for name in sorted({name for outcome in outcomes.values() for name in outcome.recorded}):
            column = name
            while taken & {column, f"{column}_low", f"{column}_high"}:
                column = f"recorded_{column}"
            self.recorded[column] = name
            taken |= {column, f"{column}_low", f"{column}_high"}

    @property
    def columns(self) -> list[str]:
        """Those that have means, and can be plotted."""
        return [*COLUMNS, *self.recorded]

    @property
    def usual_column(self) -> str:
        """A protocol of the user's own has no blocks, and without data it has only what it records."""
        if not any(point.scenario.own_protocol for point in self.grid.points):
            return "mean_seconds"
        has_data = all(point.trial.size is not None for point in self.grid.points)
        return "link_seconds" if has_data else next(iter(self.recorded), "link_seconds")

    def run_rows(self) -> list[dict[str, Any]]:
        return [
            {**dict(zip(self._keys, point.values, strict=True)), "seed": point.trial.seed}
            | self.outcomes[number].columns
            # A journal of an earlier release has an interval for every run, even where none can be known.
            | ({} if intervals.has_independent_blocks(point.scenario) else {"error_seconds": None})
            | {column: self.outcomes[number].recorded.get(name) for column, name in self.recorded.items()}
            for number, point in enumerate(self.grid.points)
        ]

    def mean_rows(self, column: str) -> list[dict[str, Any]]:
        return [
            dict(zip(self._keys, values, strict=True))
            | {"column": column}
            | self.mean(runs, column)._asdict()
            for values, runs in self._runs.items()
        ]

    def summary_rows(self) -> list[dict[str, Any]]:
        """One for each point, with the mean and the interval of every column."""
        rows = []
        for values, runs in self._runs.items():
            row: dict[str, Any] = dict(zip(self._keys, values, strict=True))
            row |= {"runs": len(runs), "failed": sum(bool(self.outcomes[run].problem) for run in runs)}
            for column in self.columns:
                _, mean, low, high = self.mean(runs, column)
                row |= {column: mean, f"{column}_low": low, f"{column}_high": high}
            rows.append(row)
        return rows

    def mean(self, runs: Sequence[int], column: str) -> Mean:
        """Over all the runs of one point."""
        if (runs[0], column) not in self._means:
            scenario, outcomes = self.grid.points[runs[0]].scenario, [self.outcomes[run] for run in runs]
            recorded = self.recorded.get(column)
            self._means[runs[0], column] = mean_over_seeds(scenario, outcomes, column, recorded)
        return self._means[runs[0], column]


def mean_over_seeds(
    scenario: Scenario, outcomes: Sequence[Outcome], column: str, recorded: str | None = None
) -> Mean:
    """Each run counts as one value, so it does not matter how its blocks depend on each other.

    `recorded` is the name under which a protocol recorded the column, if it did.
    """
    found = [each.recorded.get(recorded) if recorded else getattr(each, column) for each in outcomes]
    values = [
        value for value, each in zip(found, outcomes, strict=True) if value is not None and not each.problem
    ]
    if not values:
        return Mean(0, None)
    interval = None
    fair = len(values) == len(outcomes) and not intervals.replays_a_trace(scenario)  # failed runs were slow
    shows_spread = len(values) > 1 and any(each.most_rounds != 1 for each in outcomes)
    if fair and shows_spread:
        step = statistics.fmean(values) * _share_of_a_round(scenario, outcomes, column)
        interval = intervals.mean_interval(values, _shape(scenario, outcomes[0].blocks, column), step)
    return Mean(len(values), statistics.fmean(values), *(interval or ()))


def _share_of_a_round(scenario: Scenario, outcomes: Sequence[Outcome], column: str) -> float:
    """By what share one more round would change this column of a run, as far as that is known."""
    if not (rounds := statistics.fmean(each.rounds for each in outcomes)):
        return 0.0
    if scenario.block_protocol:
        return 1 / rounds
    # With many blocks a turn, a late round carries little, and costs only its wait.
    seconds = statistics.fmean(each.link_seconds or 0 for each in outcomes)
    if not seconds or column not in ("mean_seconds", "link_seconds", "capacity_share", "limit_share"):
        return 0.0
    trips = (min(link.forward.delays) + min(link.back.delays) for link in scenario.links)
    return (max(trips, default=0) + 2 * scenario.turnaround) / SECOND / seconds


def _shape(scenario: Scenario, blocks: int, column: str) -> intervals.Shape:
    if column.endswith("share"):
        return intervals.guessed_shape(long_tail_below=True)
    times = intervals.run_shape(scenario, blocks)
    return times if column in ("mean_seconds", "link_seconds") else times._replace(exact=False)
