"""`turncast sweep`."""

import json
import sys
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import click

from turncast.cli.batch import work_through
from turncast.cli.options import PATH, SIZE, format_option, key_options, scenario_argument, seconds
from turncast.node.quantities import printable

_COLUMNS = [
    *("mean_seconds", "link_seconds", "capacity_share", "limit_share", "rounds", "packets"),
    *("frames", "bytes", "air_seconds", "joules"),
    *("sender_air_seconds", "sender_joules", "receiver_air_seconds", "receiver_joules"),
]


class _Column(click.Choice):  # type: ignore[type-arg,unused-ignore]
    """Offers the usual columns, and lets others pass, since only the runs tell what a protocol records."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


@click.command("sweep")
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=V1,V2,...",
    help="A scenario key and its values. May be repeated; the first runs along the plot's x axis.",
)
@click.option(
    "--config",
    "configs",
    multiple=True,
    metavar="NAME:KEY=VALUE,...",
    help="Keys that change together, under a name for the tables and the plot. May be repeated.",
)
@click.option(
    "--policy-from",
    multiple=True,
    metavar="FILE.py:NAME",
    help="A burst policy of your own, beside those that --vary policy lists. May be repeated.",
)
@click.option(
    "--protocol-from",
    multiple=True,
    metavar="FILE.py:NAME",
    help="A protocol of your own, beside those that --vary protocol lists. May be repeated.",
)
@click.option("--seeds", type=click.IntRange(1, 100_000), default=1, metavar="N", help="Seeds at each point.")
@click.option("--seed", type=int, default=0, show_default=True, help="The first of them.")
@click.option(
    "--blocks", type=click.IntRange(1), metavar="K", help="Blocks in each run.  [default: 200, up to 2 MiB]"
)
@click.option("--size", type=SIZE, help="Send a file of this size instead, whatever the blocks' size.")
@click.option(
    "--plot",
    "column",
    type=_Column(_COLUMNS),
    metavar="COLUMN",
    help=f"What to plot: {', '.join(_COLUMNS)}, or a name that your protocol records.",
)
@format_option
@click.option("--jobs", type=click.IntRange(1, 1024), metavar="N", help="Processes.  [default: one a core]")
@click.option("--scheduler", metavar="ADDRESS", help="Use this Dask scheduler instead: tcp://HOST:PORT.")
@click.option(
    "--patience",
    type=seconds(0.1),
    default=10,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for the scheduler, and for its first worker.",
)
@click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    help="For the results.  [default: turncast-runs/sweep-HASH]",
)
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@click.option("--json", "as_json", is_flag=True, help="Also print the rows, in one JSON object.")
@scenario_argument
@key_options
def command(
    scenario: str,
    overrides: dict[str, str],
    vary: tuple[str, ...],
    configs: tuple[str, ...],
    policy_from: tuple[str, ...],
    protocol_from: tuple[str, ...],
    seeds: int,
    seed: int,
    blocks: int | None,
    size: int | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Run every combination of some keys' values on the virtual clock, into tables and a plot.

    results.csv has a row for each run, and summary.csv one for each point. Finished runs are kept, so the
    same command resumes an interrupted sweep. Put a value that holds commas in brackets:
    --vary 'policy=optimal,[2,4,6,8,10]'.
    """
    from turncast.experiments.api.arguments import naming, needs_stations, split_code
    from turncast.experiments.api.sweeping import plot_names, sweep_grid
    from turncast.experiments.report import figures
    from turncast.experiments.scenario.loading import load_scenario
    from turncast.experiments.sweeps.axes import distinctly_named, parse_axis, parse_configs
    from turncast.experiments.sweeps.grid import build_grid
    from turncast.experiments.sweeps.results import CSV_NAME, SUMMARY_NAME

    if not (vary or configs or protocol_from):
        raise click.UsageError("give --vary, --config or --protocol-from.")
    if blocks and size is not None:
        raise click.UsageError("give either --blocks or --size.")
    if options["jobs"] and options["scheduler"] is not None:
        raise click.UsageError("give either --jobs or --scheduler.")
    with redirect_stdout(sys.stderr):  # what the user's code prints must not garble the results
        codes = distinctly_named(split_code({}, policy_from, protocol_from)[0])
    for code in codes:
        naming(code, overrides)
    grid = build_grid(
        load_scenario(scenario, overrides, stations=needs_stations(codes)),
        [parse_axis(text) for text in vary],
        range(seed, seed + seeds),
        blocks=blocks,
        size=size,
        configs=parse_configs(configs),
        codes=codes,
    )
    result = sweep_grid(grid, partial(work_through, quiet=quiet), **options)
    written = [CSV_NAME, *plot_names(options["formats"]) * figures.available(), SUMMARY_NAME]
    if not figures.available():
        click.echo(f"warning: there is no plot. {figures.MISSING}", err=True)
    if as_json:
        click.echo(json.dumps(result.as_dict()))
    else:
        click.echo("\n".join(printable(str(Path(result.folder, name))) for name in written))
    if failed := [row["problem"] for row in result.rows if row["problem"]]:
        raise ChildProcessError(
            f"{len(failed):,} of {len(result.rows):,} points failed. The first: {failed[0]}"
        )
