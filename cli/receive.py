"""`turncast receive`"""

import functools
import json
import os
import sys
from contextlib import closing, suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from turncast.cli import station
from turncast.cli.console import Console, showing
from turncast.cli.main import asked_to_stop
from turncast.cli.modem import modem_options
from turncast.cli.options import ADDRESS, PATH_AS_TYPED, Command
from turncast.cli.station import Address, Options
from turncast.node.quantities import format_size, printable

if TYPE_CHECKING:
    from turncast.node import Modem, ReceiveEnded
    from turncast.node.delivery.interfaces import Store


def _stoppable(command: Command) -> Command:
    """To be stopped is how a service ends well. With one transfer to take, status 0 still means verified."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        verified: list[ReceiveEnded] = []
        once = options.pop("once") or options["into"] == "-"
        try:
            command(verified=verified, once=once, **options)
        except KeyboardInterrupt:
            if not (verified if once else asked_to_stop()):
                raise

    return run


@click.command("receive")
@click.option("--listen", type=ADDRESS, help="Listen at this local address.")
@click.option(
    "--into",
    type=PATH_AS_TYPED,
    required=True,
    metavar="DIR",
    help="The folder for the files, or - for standard output.",
)
@click.option("--id", "number", type=click.IntRange(1, 0xFFFF_FFFF), metavar="N",
              help="The number by which senders know this receiver.")  # fmt: skip
@click.option("--once", is_flag=True, help="Exit after one transfer, with status 0 if it was verified.")
@click.option("--overwrite", is_flag=True, help="Replace existing files that differ.")
@click.option("--silent", is_flag=True, help="Never transmit. Give the sender --repeat or --silent-loss.")
@click.option(
    "--skip-gaps", is_flag=True, help="Go on with a one-way live stream after a gap, or join one late."
)
@click.option("--neighbours", type=ADDRESS, metavar="GROUP:PORT",
              help="Recode for other receivers, and they for us, over this multicast group.")  # fmt: skip
@click.option("--neighbours-interface", metavar="NAME", help="The interface that leads to them.")
@click.option("--encrypt", is_flag=True, help="Refuse transfers that are not encrypted. Needs --key-file.")
@station.station_options
@modem_options
@_stoppable
def command(
    verified: list["ReceiveEnded"],
    channel: Address | None,
    listen: Address | None,
    group: Address | None,
    kiss: "Modem | None",
    interface: str | None,
    into: str,
    number: int | None,
    once: bool,
    overwrite: bool,
    silent: bool,
    skip_gaps: bool,
    neighbours: Address | None,
    neighbours_interface: str | None,
    encrypt: bool,
    key_file: Path | None,
    log: Path | None,
    patience: float,
    quiet: bool,
    as_json: bool,
) -> None:
    """Receive files. Each appears under its name only when its SHA-256 matches."""
    import asyncio

    from turncast.node import FolderStore, Status, receive
    from turncast.node.delivery.pipes import PipeStore
    from turncast.node.keys import read_key
    from turncast.node.wire.versions import require_encryption

    station.require_one(channel=channel, listen=listen, group=group, kiss=kiss)
    if channel:
        station.refuse_with("--channel, whose side link is its --side-rate", neighbours=neighbours)
    if neighbours is None:
        station.refuse_with("anything but --neighbours", neighbours_interface=neighbours_interface)
    station.require_group(
        group, "anything but --group or --neighbours", interface=None if neighbours else interface
    )
    piped = into == "-"
    if piped and sys.stdout is None:
        raise click.UsageError("--into - needs a standard output, which is closed")
    if piped and log and log.exists() and os.path.samestat(log.stat(), os.fstat(1)):
        raise click.UsageError("--log and --into - would both write to standard output")
    options: Options = {
        "key": read_key(key_file, whole=True),
        "once": once,
        "silent": silent,
        "skip_gaps": skip_gaps,
        "encrypt": encrypt,
    }
    require_encryption(options["key"], encrypt)
    with showing("received", quiet, log) as console:

        def on_result(ended: "ReceiveEnded") -> None:
            if once and ended.status is Status.COMPLETE:
                verified.append(ended)
            _print_result(ended, console, as_json, piped)

        console.on_result = on_result
        pipe = PipeStore(sys.stdout.fileno()) if piped else None
        if channel:
            # Link time must not depend on the disk, so nothing waits for it.
            store = pipe or FolderStore(into, overwrite=overwrite, flush=False)
            ended = asyncio.run(_through_channel(store, channel, number, patience, options, console))
        else:
            address = listen or group
            with console.observing(
                "receiver", number, {"kiss": kiss} if kiss else {"listen": address}
            ) as observe:
                options |= {"overwrite": overwrite, "number": number, "interface": interface, "kiss": kiss}
                options |= {"neighbours": neighbours, "neighbours_interface": neighbours_interface}
                ended = asyncio.run(receive(pipe or into, address, on_event=observe, **options))
    if ended is None and once:
        raise ConnectionError("The channel has ended, and no transfer came.")
    sys.exit(1 if once and not verified else 0)


async def _through_channel(
    store: "Store", channel: Address, number: int | None, patience: float, options: Options, console: Console
) -> "ReceiveEnded | None":
    from turncast.channel.live.client import ChannelLink
    from turncast.experiments.testbed.briefing import Briefing, receiver_core, warm_up
    from turncast.node.transfers import run_receiver

    with closing(await ChannelLink.attach(*channel, number, warm_up, patience)) as link:
        core = receiver_core(Briefing.decode(link.briefing), link.station, store, **options)
        console.inform(f"Attached to the channel as receiver {link.station}.")
        with console.observing("receiver", link.station, json.loads(link.briefing)) as observe:
            with suppress(EOFError):
                return await run_receiver(core, link, observe, link.origin)
            return None


def _print_result(ended: "ReceiveEnded", console: Console, as_json: bool, piped: bool) -> None:
    from turncast.node import Status

    if as_json:
        result = {"status": ended.status, "detail": ended.detail, "files": list(map(asdict, ended.files))}
        console.result(json.dumps(result | {"left_out": list(map(asdict, ended.left_out))}), err=piped)
    else:
        for file in ended.files:
            line = printable(f"{file.name}: {format_size(file.size)}, SHA-256 {file.sha256}")
            if piped:
                console.inform(line)
            else:
                console.result(line)
    if ended.status is not Status.COMPLETE:
        console.say(f"turncast: {ended.detail}")
