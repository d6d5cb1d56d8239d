"""`sweep`: a grid of runs."""

import contextlib
import copy
import itertools
import logging
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from turncast.experiments.api import arguments
from turncast.experiments.api.arguments import PathName, Policy
from turncast.experiments.api.result import Record, Result
from turncast.experiments.own.code import OwnCode, Ready
from turncast.experiments.own.policy import is_policy
from turncast.experiments.own.protocol import ProtocolFunction
from turncast.experiments.report import figures
from turncast.experiments.report.documents import Page, csv_bytes, replace_file
from turncast.experiments.runs.run_folder import DEFAULT_PARENT
from turncast.experiments.sweeps import dask_cluster, pool
from turncast.experiments.sweeps.axes import Axis, axis_key, config_keys, distinctly_named
from turncast.experiments.sweeps.grid import Grid, build_grid
from turncast.experiments.sweeps.journal import Journal, identity
from turncast.experiments.sweeps.plot import draw_sweep
from turncast.experiments.sweeps.results import COLUMNS, CSV_NAME, SUMMARY_NAME, Results
from turncast.node.quantities import parse_size

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = ("seed", "verdict", "mean_seconds", "model_seconds", "link_seconds", "rounds", "packets", "problem")
_MOST_ROWS = 40


class SweepResult(Result):
    """A finished sweep. `column` is plotted, and `numbers` the varied values that were numbers."""

    def __init__(
        self, folder: Path, results: Results, column: str | None, numbers: Mapping[tuple[str, str], float]
    ) -> None:
        self._results, self._grid = results, results.grid
        self._column = _checked(column or results.usual_column, results.columns)
        tables = {
            "points": results.run_rows(),
            "means": results.mean_rows(self._column),
            "summary": results.summary_rows(),
        }
        for row in itertools.chain(*tables.values()):
            row |= {
                axis.key: numbers.get((axis.key, row[axis.key]), row[axis.key]) for axis in self._grid.axes
            }
        super().__init__({"folder": str(folder), **tables})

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
        chosen = _checked(column or self._column, self._results.columns)
        return partial(draw_sweep, results=self._results, column=chosen)

    def _page(self) -> Page:
        page = Page(self._grid.points[0].scenario.title or "A turncast sweep")
        page.paragraph(f"{self!r}.")
        if figures.available():
            caption = "Means over the seeds, with 95% intervals where those can be known."
            page.figure(figures.render(self._drawing()), "The sweep's plot", caption)
        else:
            page.note(figures.MISSING)
        names = [*(axis.key for axis in self._grid.axes), *_SHOWN, *self._results.recorded]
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
    plot: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    patience: float = 10,
    out: PathName | None = None,
    policy_from: str | Iterable[str] = (),
    protocol: ProtocolFunction | str | None = None,
    protocol_from: str | Iterable[str] = (),
    configs: Mapping[str, Mapping[str, Any]] | None = None,
    **keys: Any,
) -> SweepResult:
    """Run every combination of the values in `vary` on the virtual clock, as `turncast sweep` does.

    `vary` gives each key's values, such as {"loss": [0.1, 0.3], "policy": ["optimal", Mine]}. `configs` names
    sets of keys that change together, such as {"far": {"delay": "1 s", "loss": 0.3}}. A policy or a protocol
    of your own joins those that `vary` lists. Without `out`, the files last until Python exits.
    """
    if blocks is not None and size is not None:
        raise ValueError("Give either blocks or size.")
    if jobs is not None and scheduler is not None:
        raise ValueError("Give either jobs or scheduler.")
    if not isinstance(vary := vary or {}, Mapping):
        raise ValueError('vary maps keys to their values. Write, say, vary={"loss": [0.1, 0.3]}.')
    configs = configs or {}
    if not isinstance(configs, Mapping) or not all(isinstance(each, Mapping) for each in configs.values()):
        raise ValueError('configs maps names to keys. Write, say, configs={"far": {"delay": "1 s"}}.')
    listed = [(axis_key(name), _listed(name, values)) for name, values in vary.items()]
    files = ([each] if isinstance(each, str) else each for each in (policy_from, protocol_from))
    extra, keys = arguments.split_code(keys | {"policy": policy, "protocol": protocol}, *files)
    for code in extra:
        arguments.naming(code, keys)
    given = [(key, value) for key, values in listed for value in values]
    given += [pair for config in configs.values() for pair in config.items()]
    codes, names = _codes_among(given, extra)

    def text(key: str, value: object) -> str:
        return names.get(id(value)) or arguments.key_text(key, value)

    def texts(name: str, config: Mapping[str, Any]) -> dict[str, str]:
        named = {key: names.get(id(value), value) for key, value in config.items()}
        return config_keys(name, arguments.key_texts(named).items())

    first = arguments.whole("seed", seed)
    grid = build_grid(
        arguments.scenario_from(scenario, keys, stations=arguments.needs_stations(codes)),
        [Axis(key, tuple(text(key, each) for each in values)) for key, values in listed],
        range(first, first + arguments.whole("seeds", seeds, 1)),
        blocks=None if blocks is None else arguments.whole("blocks", blocks, 1),
        size=arguments.quantity("size", size, parse_size),
        configs={str(name): texts(name, config) for name, config in configs.items()},
        codes=codes,
    )
    return sweep_grid(
        grid,
        _record,
        out=arguments.folder_from(out),
        column=plot,
        formats=["png"] * (out is not None),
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
    column: str | None,
    formats: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
    patience: float,
    numbers: Mapping[tuple[str, str], float] | None = None,
) -> SweepResult:
    """`record` puts the outcomes into the journal as they come. The plot is saved in each of `formats`."""
    if column and not any(
        point.scenario.own_protocol for point in grid.points
    ):  # or it may be a recorded one
        _checked(column, COLUMNS)
    plots = plot_names(formats)
    trials = [point.trial for point in grid.points]
    folder = out or DEFAULT_PARENT / f"sweep-{identity(trials)[:10]}"
    with contextlib.ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(dask_cluster.connect(scheduler, patience))
        journal = stack.enter_context(Journal(folder, "sweep", trials, [CSV_NAME, *plots]))
        if client is None:
            record(journal, pool.run_locally(journal.unfinished, jobs or pool.cores()))
        else:
            record(journal, dask_cluster.run_on_cluster(client, journal.unfinished))
        results = Results(grid, journal.outcomes)
        tables = SweepResult(folder, results, None, numbers or {})
        replace_file(folder / CSV_NAME, csv_bytes(tables.rows))
        _write_summary(folder / SUMMARY_NAME, tables.summary)
        result = SweepResult(folder, results, column, numbers or {}) if column else tables
        for name in plots if figures.available() else ():
            result.save_plot(folder / name)
    return result


def plot_names(formats: Sequence[str]) -> list[str]:
    return [f"plot.{kind}" for kind in dict.fromkeys(formats)]


def _write_summary(path: Path, rows: Sequence[Record]) -> None:
    """Earlier releases wrote no such file, so one that is there may be the user's own."""
    if os.path.lexists(path) and not (path.is_file() and b"runs,failed," in path.read_bytes()):
        logging.getLogger("turncast").warning("%s is not turncast's, and is left as it is.", path)
    else:
        replace_file(path, csv_bytes(rows))


def _codes_among(
    given: Iterable[tuple[str, Any]], extra: Sequence[OwnCode]
) -> tuple[list[OwnCode], dict[int, str]]:
    """The code among these keys' values, then `extra`. Also the name of each such value, by its `id`."""
    objects = {
        id(value): arguments.OWN_KINDS[key].from_object(value)
        for key, value in given
        if key in arguments.OWN_KINDS and arguments.is_own(value)
    }
    codes = distinctly_named(map(_fresh_each_run, [*objects.values(), *extra]))
    for code in codes:
        code.start()
    return codes, {place: code.name for place, code in zip(objects, codes, strict=False)}


def _record(journal: Journal, finished: pool.Finished) -> None:
    with contextlib.closing(finished):
        for number, outcome in finished:
            journal.add(number, outcome)


def _listed(name: str, values: Iterable[Any]) -> Sequence[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable) or not (values := list(values)):
        raise ValueError(f"vary needs a list of values for {name}, such as [0.1, 0.3].")
    return values


def _fresh_each_run(own: OwnCode) -> OwnCode:
    """What a policy learns in one run must not help it in the next."""
    if isinstance(own.load, Ready) and is_policy(own.load.given):
        return replace(own, load=partial(copy.deepcopy, own.load.given))
    return own


def _number(value: Real | timedelta) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    return value if isinstance(value, bool) else int(value) if isinstance(value, Integral) else float(value)


def _checked(column: str, columns: Collection[str]) -> str:
    if column not in columns:
        raise ValueError(f"{column!r:.60} cannot be plotted. Give one of {', '.join(columns)}.")
    return column


def _cell(value: object) -> str:
    return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)
