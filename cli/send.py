"""`turncast send`"""

import json
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from turncast.cli import station
from turncast.cli.console import Console, showing
from turncast.cli.main import asked_to_stop
from turncast.cli.modem import modem_options
from turncast.cli.options import ADDRESS, PROBABILITY, RATE, SIZE, TIME
from turncast.cli.own_code import policy_option
from turncast.cli.station import Address, Options
from turncast.node.quantities import format_rate, format_size, format_time, printable

if TYPE_CHECKING:
    from turncast.node import Result, SendEnded
    from turncast.node.delivery.interfaces import Source

# Its scenario sets the other options.
_SAID_TO_A_CHANNEL = {
    *("rate", "timeout", "receivers", "silent_loss"),
    *("ack_rate", "delay", "mtu", "max_burst", "wire", "encrypt", "repeat", "latency"),
}
_OF_THE_LINK = ("kiss", "rate", "interface", "ttl", "bind")  # the other options make the plan


@click.command("send")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=click.Path(readable=False))
@click.option("--to", type=ADDRESS, multiple=True, help="A receiver's address. Repeat it for each.")
@click.option("--rate", type=RATE, help="The capacity reserved for this transfer, shared by all of --to.")
@click.option("--receivers", type=int, metavar="N", help="How many must confirm; 0 on a one-way link.  "
              "[default: one for each --to; in a group, whoever answers]")  # fmt: skip
@click.option(
    "--silent-loss", type=PROBABILITY, help="Add redundancy for silent receivers that lose this much."
)
@click.option(
    "--timeout", type=TIME, help="Give up on a receiver after this much silence.  [default: 30 s or more]"
)
@click.option("--repeat", is_flag=True, default=None,
              help="Go on until stopped, for silent receivers that tune in at any time.")  # fmt: skip
@click.option("--latency", type=TIME, help="From a pipe, send what has come once it has waited this long.")
@click.option("--name", help="The name under which standard input is sent.  [default: stdin]")
@click.option(
    "--ttl", type=click.IntRange(0, 255), help="The hops that frames to --group may make.  [default: 1]"
)
@click.option("--bind", type=ADDRESS, help="Send from this address, so that a firewall can admit answers.")
@click.option("--ack-rate", type=RATE, help="The receivers' rate, if it differs.")
@click.option("--delay", type=TIME, help="The one-way delay to the farthest receiver, if you know it.")
@click.option("--mtu", type=SIZE, help="The largest frame that the link carries, without --overhead.")
@click.option("--max-burst", type=TIME, help="The longest to stay on the air without a pause.")
@click.option("--wire", type=click.IntRange(1, 2), metavar="1|2", help="Use only this version of the frames.")
@click.option("--payload", type=SIZE, help="File bytes in a frame.  [default: 1408 B, or what --mtu allows]")
@click.option("--block-packets", type=int, metavar="M", help="Packets coded together.  [default: to suit]")
@click.option("--overhead", type=SIZE, help="What the link adds to each frame, counted against --rate.")
@click.option("--turnaround", type=TIME, help="What a station needs to switch between talking and listening.")
@click.option("--guard", type=TIME, help="The gap between ACK slots.  [default: 2 ms; more with --kiss]")
@click.option("--encrypt", is_flag=True, default=None, help="Hide contents and names, with --key-file.")
@policy_option
@station.station_options
@modem_options
def command(
    paths: tuple[str, ...],
    channel: Address | None,
    group: Address | None,
    to: tuple[Address, ...],
    name: str | None,
    key_file: Path | None,
    log: Path | None,
    patience: float,
    quiet: bool,
    as_json: bool,
    **settings: Any,
) -> None:
    """Send files and folders, or standard input as -, and wait until every receiver has verified them.

    It slows down to a bottleneck, but does not share a path fairly. Use it on capacity that is reserved
    for you.
    """
    import asyncio

    from turncast.node.keys import read_key
    from turncast.node.links.addressing import resolve, takes_interface
    from turncast.node.wire.versions import require_encryption

    station.require_one(channel=channel, to=to, group=group, kiss=settings["kiss"])
    key = read_key(key_file)
    require_encryption(key, bool(settings["encrypt"]))
    if "-" not in paths:
        station.refuse_with("files, which keep their names", name=name)
    elif len(paths) > 1:
        raise click.UsageError("standard input must be sent alone")
    given = {name: value for name, value in settings.items() if value is not None}
    with showing("sent", quiet, log) as console, _source(paths, name, "latency" in given) as source:
        if channel:
            sending = _through_channel(source, channel, patience, key, given, console)
        else:
            way = "--kiss" if settings["kiss"] else "--to"
            station.refuse_with(
                "a real link, where a turn has many blocks", policy_from=settings["policy_from"]
            )
            needed = "interface" in given and any(takes_interface(resolve(each)[1]) for each in to)
            interface = None if needed else settings["interface"]
            station.require_group(group, way, ttl=settings["ttl"], interface=interface)
            sending = _through_network(source, [group] if group else to, key, given, console)
        try:
            ended = asyncio.run(sending)
        except KeyboardInterrupt:
            if settings["repeat"] and asked_to_stop():  # which is the only way for it to end
                return
            raise
    _print_results(ended, as_json)
    sys.exit(0 if ended.succeeded else 1)


def _source(paths: Sequence[str], name: str | None, live: bool) -> AbstractContextManager["Source"]:
    from turncast.node import FileSource
    from turncast.node.delivery.pipes import PipeSource

    if "-" in paths:
        return nullcontext(
            PipeSource(sys.stdin.fileno(), "stdin" if name is None else name, 2 if live else 1)
        )
    return FileSource(paths)


async def _through_network(
    source: "Source", to: Sequence[Address], key: bytes | None, given: Options, console: Console
) -> "SendEnded":
    """Each option goes to `send` under its own name."""
    from turncast.node import arguments, send
    from turncast.node.transfers import usual_radio

    if "rate" not in given:
        raise click.UsageError(
            "give --rate, the modem's speed on the air, such as --rate 1200"
            if "kiss" in given
            else "give --rate, the capacity reserved for this transfer, such as --rate 10Mbit/s"
        )
    if given.get("receivers") == 0 and not given.keys() & {"silent_loss", "repeat"}:
        raise click.UsageError("with --receivers 0 nobody reports the loss, so give --silent-loss")

    given |= {name: given[name] / 1e9 for name in arguments.TIMES if name in given}
    planned = {name: value for name, value in given.items() if name not in _OF_THE_LINK}
    plan = arguments.file_plan(usual_radio(given["rate"], given.get("kiss")), None, planned)
    configuration = {"to": to, "radio": plan.radio, "geometry": plan.geometry, "timeout": None, **given}
    with console.observing("sender", 0, configuration) as observe:
        console.opening = f"Sending at {format_rate(plan.radio.rate)}."
        return await send(source, to, key=key, on_event=observe, **given)


async def _through_channel(
    source: "Source", channel: Address, patience: float, key: bytes | None, given: Options, console: Console
) -> "SendEnded":
    from turncast.channel.live.client import ChannelLink
    from turncast.experiments.own.policy import OwnPolicy
    from turncast.experiments.testbed.briefing import Briefing, sender_core, warm_up
    from turncast.node import FileSender, FileSource
    from turncast.node.repeating import Repeater
    from turncast.node.transfers import run_repeater, run_sender

    policy = OwnPolicy.from_file(given.pop("policy_from")) if "policy_from" in given else None
    others = {name: value for name, value in given.items() if name not in _SAID_TO_A_CHANNEL}
    station.refuse_with("--channel, whose scenario sets it", **others)
    cores = []

    def prepare(encoded: bytes) -> None:  # before link time starts, and so that a refusal starts no run
        told = warm_up(encoded)
        if policy and not told.own_policy:  # or the run would be judged by the table of another policy
            raise ValueError(
                f"The channel's scenario has another policy. Give it --policy own:{policy.name}."
            )
        # A keyed transfer that repeated a seed would be a replay of the last one.
        told = told if key is None else replace(told, seed=None)
        cores.append(sender_core(told, source, key=key, policy=policy.start() if policy else None, **given))

    link = await ChannelLink.attach(*channel, 0, prepare, patience)
    with closing(link), console.observing("sender", 0, json.loads(link.briefing)) as observe:
        if Briefing.decode(link.briefing).plan:
            console.inform(
                "The channel's scenario sends one block a turn. For speed, give it --blocks-per-turn auto."
            )

        def renew(later: "Source") -> FileSender:
            core = sender_core(replace(Briefing.decode(link.briefing), seed=None), later, key=key, **given)
            assert isinstance(core, FileSender)
            return core

        try:
            if given.get("repeat") and isinstance(source, FileSource) and isinstance(cores[0], FileSender):
                await run_repeater(Repeater(cores[0], source, renew), link, observe, link.origin)
            return await run_sender(cores[0], link, observe, link.origin)
        except EOFError:
            raise ConnectionError("The channel was stopped before the transfer was over.") from None


def _detail(result: "Result") -> str:
    return f"{result.status.meaning}: {result.detail.rstrip('.')}" if result.detail else result.status.meaning


def _print_results(ended: "SendEnded", as_json: bool) -> None:
    from turncast.node import Status

    seconds = (ended.time - ended.start) / 1e9
    size = sum(file.size for file in ended.files)
    if as_json:
        receivers = [asdict(result) | {"detail": _detail(result)} for result in ended.results]
        summary = {"succeeded": ended.succeeded, "seconds": seconds, "bytes": size, "packets": ended.packets}
        lists = {"files": list(map(asdict, ended.files)), "left_out": list(map(asdict, ended.left_out))}
        click.echo(json.dumps(summary | lists | {"receivers": receivers}))
    for result in ended.results:
        who = "a receiver" if result.receiver is None else f"receiver {result.receiver}"
        line = printable(f"{who}{f' at {result.address}' if result.address else ''} {_detail(result)}")
        if result.status is not Status.COMPLETE:
            click.echo(f"turncast: {line}.", err=True)
        elif not as_json:
            click.echo(line)
    if ended.results and all(result.receiver is None for result in ended.results):
        click.echo("turncast: Nobody answered. Check the address, and that both ends have one key.", err=True)
    for each in ended.left_out:
        click.echo(printable(f"turncast: {each.name} was not sent: it {each.reason}."), err=True)
    if ended.succeeded and not as_json:
        ending = "" if ended.results else ", with nobody to confirm it"
        took = format_time(ended.time - ended.start)
        click.echo(f"Sent {format_size(size)} in {took}, as {ended.packets:,} packets{ending}.")
