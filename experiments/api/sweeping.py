"""`sweep`: a grid of runs."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from turncast.experiments.api import arguments
from turncast.experiments.api.arguments import PathName, Policy
from turncast.experiments.api.result import Record, Result
from turncast.experiments.report import figures
from turncast.experiments.report.documents import Page, csv_bytes, replace_file
from turncast.experiments.runs.run_folder import DEFAULT_PARENT
from turncast.experiments.sweeps import dask_cluster, pool
from turncast.experiments.sweeps.grid import Axis, Grid, axis_key, build_grid, policy_values
from turncast.experiments.sweeps.journal import Journal, identity
from turncast.experiments.sweeps.results import (
    COLUMNS,
    CSV_NAME,
    PLOT_NAME,
    draw_sweep,
    mean_rows,
    sweep_rows,
)
from turncast.experiments.sweeps.trial import Outcome
from turncast.experiments.testbed.own_policy import OwnPolicy, Ready
from turncast.node.quantities import parse_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("seed", "verdict", "mean_seconds", "model_seconds", "link_seconds", "rounds", "packets", "problem")
_MOST_ROWS = 40


class SweepResult(Result):
    """A finished sweep. `column` is plotted, and `numbers` the varied values that were numbers."""

    def __init__(
        self,
        folder: Path,
        grid: Grid,
        outcomes: Mapping[int, Outcome],
        column: str,
        numbers: Mapping[tuple[str, str], float],
    ) -> None:
        self._grid, self._outcomes, self._column = grid, outcomes, column

        def with_numbers(row: Record) -> Record:
            return row | {
                axis.key: numbers.get((axis.key, row[axis.key]), row[axis.key]) for axis in grid.axes
            }

        points = list(map(with_numbers, sweep_rows(grid, outcomes)))
        means = list(map(with_numbers, mean_rows(grid, outcomes, column)))
        super().__init__({"folder": str(folder), "points": points, "means": means})

    @property
    def rows(self) -> list[Record]:
        """One record for each run, as in results.csv."""
        rows: list[Record] = self.points
        return rows

    def save_plot(self, path: PathName, column: str | None = None) -> None:
        """Write or replace a .png, .svg or .pdf."""
        path = Path(path)
        replace_file(path, figures.render(self._drawing(column), figures.kind_of(path)))

    def __repr__(self) -> str:
        failed = sum(bool(row["problem"]) for row in self.rows)
        varied = ", ".join(axis.key for axis in self._grid.axes) or "seed"
        return (
            f"A sweep of {len(self.rows):,} runs over {varied}, of which {failed:,} failed, in {self.folder}"
        )

    def _drawing(self, column: str | None = None) -> Callable[["Figure"], None]:
        chosen = _checked(column or self._column)
        return partial(draw_sweep, grid=self._grid, outcomes=self._outcomes, column=chosen)

    def _page(self) -> Page:
        page = Page(self._grid.points[0].scenario.title or "A turncast sweep")
        page.paragraph(f"{self!r}.")
        if figures.available():
            caption = "Means over the seeds, with 95% intervals where those can be known."
            page.figure(figures.render(self._drawing()), "The sweep's plot", caption)
        else:
            page.note(figures.MISSING)
        names = [*(axis.key for axis in self._grid.axes), *_SHOWN]
        page.table(names, ([_cell(row[name]) for name in names] for row in self.rows[:_MOST_ROWS]))
        if len(self.rows) > _MOST_ROWS:
            page.note(f"The first {_MOST_ROWS} rows.")
        return page


def sweep(
    scenario: PathName = "paper",
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    policy: Policy | None = None,
    seeds: int = 1,
    seed: int = 0,
    blocks: int | None = None,
    size: int | str | None = None,
    plot: str = "mean_seconds",
    jobs: int | None = None,
    scheduler: str | None = None,
    patience: float = 10,
    out: PathName | None = None,
    policy_from: str | Iterable[str] = (),
    **keys: Any,
) -> SweepResult:
    """Run every combination of the values in `vary` on the virtual clock, as `turncast sweep` does.

    `vary` gives each key's values, such as {"loss": [0.1, 0.3], "policy": ["optimal", Mine]}. A policy of
    your own joins those that it lists. Without `out`, the files last until Python exits.
    """
    if blocks is not None and size is not None:
        raise ValueError("Give either blocks or size.")
    if jobs is not None and scheduler is not None:
        raise ValueError("Give either jobs or scheduler.")
    if not isinstance(vary := vary or {}, Mapping):
        raise ValueError('vary maps keys to their values. Write, say, vary={"loss": [0.1, 0.3]}.')
    listed = [(axis_key(name), _listed(name, values)) for name, values in vary.items()]
    objects = [each for key, values in listed if key == "policy" for each in values if arguments.is_own(each)]
    extra, keys = arguments.split_policy(policy, keys)
    extra += map(OwnPolicy.from_file, [policy_from] if isinstance(policy_from, str) else policy_from)
    arguments.naming(extra[0] if extra else None, keys)
    own = policy_values(map(_fresh_each_run, [*map(OwnPolicy.from_object, objects), *extra]))
    for each in own.values():
        each.start()
    names = iter(own)

    def text(key: str, value: object) -> str:
        return next(names) if key == "policy" and arguments.is_own(value) else arguments.key_text(key, value)

    first = arguments.whole("seed", seed)
    grid = build_grid(
        arguments.scenario_from(scenario, keys),
        [Axis(key, tuple(text(key, each) for each in values)) for key, values in listed],
        range(first, first + arguments.whole("seeds", seeds, 1)),
        blocks=None if blocks is None else arguments.whole("blocks", blocks, 1),
        size=arguments.quantity("size", size, parse_size),
        own=own,
    )
    return sweep_grid(
        grid,
        _record,
        out=arguments.folder_from(out),
        column=_checked(plot),
        plotted=out is not None,
        jobs=None if jobs is None else arguments.whole("jobs", jobs, 1),
        scheduler=scheduler,
        patience=patience,
        numbers={
            (key, text(key, v)): _number(v)
            for key, values in listed
            for v in values
            if isinstance(v, Real | timedelta)
        },
    )


def sweep_grid(
    grid: Grid,
    record: Callable[[Journal, pool.Finished], None],
    *,
    out: Path | None,
    column: str,
    plotted: bool,
    jobs: int | None,
    scheduler: str | None,
    patience: float,
    numbers: Mapping[tuple[str, str], float] | None = None,
) -> SweepResult:
    """`record` puts the outcomes into the journal as they come."""
    trials = [point.trial for point in grid.points]
    folder = out or DEFAULT_PARENT / f"sweep-{identity(trials)[:10]}"
    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(dask_cluster.connect(scheduler, patience))
        journal = stack.enter_context(Journal(folder, "sweep", trials, [CSV_NAME, PLOT_NAME]))
        if client is None:
            record(journal, pool.run_locally(journal.unfinished, jobs or pool.cores()))
        else:
            record(journal, dask_cluster.run_on_cluster(client, journal.unfinished))
        result = SweepResult(folder, grid, journal.outcomes, column, numbers or {})
        replace_file(folder / CSV_NAME, csv_bytes(result.rows))
        if plotted and figures.available():
            result.save_plot(folder / PLOT_NAME)
    return result


def _record(journal: Journal, finished: pool.Finished) -> None:
    with contextlib.closing(finished):
        for number, outcome in finished:
            journal.add(number, outcome)


def _listed(name: str, values: Iterable[Any]) -> Sequence[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ValueError(f"vary needs a list of values for {name}, such as [0.1, 0.3].")
    return values


def _fresh_each_run(own: OwnPolicy) -> OwnPolicy:
    """What a policy learns in one run must not help it in the next."""
    return replace(own, make=partial(copy.deepcopy, own.make.policy)) if isinstance(own.make, Ready) else own


def _number(value: Real | timedelta) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    return value if isinstance(value, bool) else int(value) if isinstance(value, Integral) else float(value)


def _checked(column: str) -> str:
    if column not in COLUMNS:
        raise ValueError(f"{column!r:.60} cannot be plotted. Give one of {', '.join(COLUMNS)}.")
    return column


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
