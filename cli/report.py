"""`turncast report`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from turncast.cli.options import key_options
from turncast.node.quantities import printable

if TYPE_CHECKING:
    from turncast.experiments.api.running import RunResult

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("report")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print the results as one JSON object.")
@click.option("--html", type=_FILE, metavar="FILE", help="Write the page here.  [default: DIR/report.html]")
@click.option("--no-html", is_flag=True, help="Write no page.")
@click.option("--timeline", type=_FILE, metavar="FILE", help="Save the time-space diagram: .png, .svg, .pdf.")
@key_options
def command(
    folder: Path,
    as_json: bool,
    html: Path | None,
    no_html: bool,
    timeline: Path | None,
    overrides: dict[str, str],
) -> None:
    """Compare the logs that a run left in DIR with the scenario and its model.

    DIR may also be one log. For that of `channel --forward` or `--kiss`, it tells what the link did.

    The scenario's flags change the model's side only: `--loss 40%` asks whether the logs look like a
    run at that loss. The run's own page is then left as it is.
    """
    from turncast.experiments.api.running import RunResult

    if html and no_html:
        raise click.UsageError("give either --html or --no-html.")
    result = RunResult(folder, overrides)
    if timeline:
        result.save_timeline(timeline)
    present(result, as_json, html or not (no_html or overrides))


def present(result: "RunResult", as_json: bool, page: Path | bool = True) -> None:
    """Print the results, as both `run` and `report` do. True puts the page in the run's folder."""
    from turncast.experiments.runs.run_folder import PAGE_NAME

    for warning in result.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
    if as_json and result.verdict == "host too slow":
        click.echo(f"warning: {result.reason}", err=True)
    click.echo(json.dumps(result.as_dict()) if as_json else repr(result))
    if not page:
        return
    path = Path(result.folder, PAGE_NAME) if page is True else page
    try:
        result.save_page(path)
    except (OSError, ValueError) as error:
        if page is not True:
            raise
        # Nobody asked for it by name, and the logs may well be in a folder that is read-only.
        click.echo(f"warning: no page was written: {printable(str(error))}", err=True)
    else:
        if not as_json:
            click.echo(f"{'Report':10}{printable(str(path))}")
