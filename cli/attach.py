"""`turncast attach`."""

import asyncio
import os
import sys
from contextlib import redirect_stdout
from pathlib import Path

import click

from turncast.cli.options import ADDRESS, PATH, seconds


@click.command("attach")
@click.option("--protocol-from", required=True, metavar="FILE.py:NAME", help="An `async def NAME(station)`.")
@click.option("--channel", type=ADDRESS, required=True, help="The address of a `turncast channel --once`.")
@click.option("--id", "number", type=click.IntRange(0), required=True, metavar="K", help="The sender is 0.")
@click.option("--file", type=PATH, help="Station 0's data, or a new file for what a receiver delivers.")
@click.option(
    "--patience",
    type=seconds(0),
    default=10.0,
    metavar="SECONDS",
    help="How long to look for the channel.  [default: 10]",
)
@click.option("--log", type=PATH, metavar="FILE", help="Add every event to this file, as JSON Lines.")
@click.option("--quiet", "-q", is_flag=True, help="Print only what the protocol does.")
def command(
    protocol_from: str,
    channel: tuple[str, int],
    number: int,
    file: Path | None,
    patience: float,
    log: Path | None,
    quiet: bool,
) -> None:
    """Run one station of a protocol of your own on a channel, as `run --protocol-from` does for each.

    Start the channel with --listen, --once and --protocol own:NAME.
    """
    from turncast.experiments.own.protocol import OwnProtocol
    from turncast.experiments.testbed.own_station import Seat, attach

    if number and file and os.path.lexists(file):
        raise ValueError(f"{file} exists already. Remove it, or name another file.")
    with redirect_stdout(sys.stderr):  # which is what a testbed passes on
        asyncio.run(
            attach(channel, patience, OwnProtocol.from_file(protocol_from), [Seat(number, file, log)])
        )
    if not quiet:
        click.echo("The run is over.", err=True)
