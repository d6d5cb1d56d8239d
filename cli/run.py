"""`turncast run`."""

import sys
import time
from contextlib import redirect_stdout
from typing import Any

import click

from turncast.cli.options import PATH, key_options, scenario_argument
from turncast.cli.own_code import policy_option, protocol_option, with_own_code
from turncast.cli.report import present
from turncast.node.quantities import format_size, printable

_BAR = 24


@click.command("run")
@click.option("--file", "paths", type=PATH, multiple=True, help="A file or folder to send. May be repeated.")
@click.option("--blocks", type=click.IntRange(1), metavar="K", help="Send K blocks of seeded random bytes.")
@click.option(
    "--clock",
    type=click.Choice(["real", "virtual"], case_sensitive=False),
    default="real",
    show_default=True,
    help="Processes over UDP in real time, or the same stations in one process, without waiting.",
)
@click.option("--containers", is_flag=True, help="Give the channel and each station a Docker container.")
@click.option("--seed", type=int, default=0, show_default=True, help="Decides every loss and coefficient.")
@click.option(
    "--out", type=PATH, metavar="DIR", help="For the logs and copies.  [default: turncast-runs/TIME]"
)
@policy_option
@protocol_option
@click.option("--pcap", type=PATH, help="Also write a capture for Wireshark to this new file.")
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as one JSON object.")
@scenario_argument
@key_options
def command(
    scenario: str,
    overrides: dict[str, str],
    policy_from: str | None,
    protocol_from: str | None,
    quiet: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Broadcast over an emulated link, verify every copy, and judge whether the run was the scenario's.

    SCENARIO is a TOML file or a built-in name, and is `paper` by default. With neither --file nor
    --blocks, it sends enough random bytes for about 15 s of link time, or more if a verdict takes more.
    A protocol of your own then gets no data.
    """
    from turncast.experiments.api.running import run_scenario

    if options["paths"] and options["blocks"]:
        raise click.UsageError("give either --file or --blocks.")
    if options["containers"] and options["clock"] == "virtual":
        raise click.UsageError("give either --containers or --clock virtual.")
    display = _Display(quiet)
    try:
        with redirect_stdout(sys.stderr):  # what the user's code prints must not garble the results
            loaded, code = with_own_code(scenario, overrides, policy_from, protocol_from)
            result = run_scenario(loaded, display, code=code, **options)
    finally:
        display.clear()
    present(result, as_json)
    if result.problem:
        raise ChildProcessError(f"The run failed: {result.problem}")


class _Display:
    """Progress on standard error: one line that is redrawn on a terminal, and elsewhere a line at times."""

    def __init__(self, quiet: bool) -> None:
        self._quiet, self._redraws = quiet, sys.stderr.isatty()
        self._due = 0.0
        self._drawn = 0

    def progress(self, done: int, total: int | None) -> None:
        if self._quiet or not total or (time.monotonic() < self._due and done < total):
            return
        self._quiet = done >= total
        self._due = time.monotonic() + (0.1 if self._redraws else 3)
        line = f"{100 * done // total:3d}%  {format_size(done)} of {format_size(total)}"
        if self._redraws:
            line = f"[{'#' * (_BAR * done // total):{_BAR}}] {line}".ljust(self._drawn)
            self._drawn = len(line)
            click.echo(f"\r{line}", nl=False, err=True)
        else:
            click.echo(line, err=True)

    def inform(self, message: str) -> None:
        if not self._quiet:
            self.warn(printable(message))

    def warn(self, message: str) -> None:
        self.clear()
        click.echo(message, err=True)

    def clear(self) -> None:
        if self._drawn:
            click.echo(f"\r{' ' * self._drawn}\r", nl=False, err=True)
            self._drawn = 0
