"""`turncast channel`: the emulated link as a process of its own."""

import contextlib
import dataclasses
import json
import os
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from turncast.cli.options import ADDRESS, complete_scenario, key_options, seconds
from turncast.node.quantities import format_address, format_time, parse_address

if TYPE_CHECKING:
    from turncast.channel.events import Summary
    from turncast.channel.live.server import Server
    from turncast.experiments.scenario.definition import Scenario

_Address = tuple[str, int]
_Route = tuple[_Address, list[_Address]]
_NEW_FILE = click.Path(dir_okay=False, path_type=Path)
_PRIORITY = 10
_GONE = {"left": "has left", "silent": "fell silent, and is taken for dead", "replaced": "was replaced"}


def _parse_route(context: click.Context, parameter: click.Parameter, text: str | None) -> _Route | None:
    if text is None:
        return None
    listen, _, targets = text.partition("=")
    if not targets:
        raise click.BadParameter("it names no target. Write it like 127.0.0.1:9000=127.0.0.1:9001.")
    try:
        return parse_address(listen), [parse_address(target) for target in targets.split(",")]
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _print_dissector(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted:
        from importlib.resources import files

        click.echo(files("turncast.node") / "data" / "turncast.lua")
        context.exit()


@click.command("channel")
@click.argument("name", metavar="[SCENARIO]", default="paper", shell_complete=complete_scenario)
@click.option("--listen", type=ADDRESS, help="Serve turncast's stations here. Port 0 takes any free one.")
@click.option(
    "--forward",
    metavar="LISTEN=TARGET[,TARGET...]",
    callback=_parse_route,
    help="Carry any UDP program: broadcast what comes to LISTEN to the targets, and return their replies.",
)
@click.option(
    "--kiss", type=ADDRESS, help="Be a KISS modem for the sender here, and K ports up for receiver K."
)
@click.option("--once", is_flag=True, help="Start when every station has come, and end after the sender.")
@click.option(
    "--patience",
    type=seconds(0.001),
    default=60.0,
    metavar="SECONDS",
    show_default=True,
    help="With --once, how long to wait for the next station.",
)
@click.option("--seed", type=int, default=0, show_default=True, help="Decides every loss and impairment.")
@click.option("--log", type=_NEW_FILE, help="Add every frame's fate to this JSON Lines file.")
@click.option("--pcap", type=_NEW_FILE, help="Write a capture for Wireshark to this new file.")
@click.option(
    "--dissector",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_dissector,
    help="Print the path of the Wireshark dissector for turncast's frames, and exit.",
)
@click.option("--quiet", "-q", is_flag=True, help="Do not describe the link, or say who comes and goes.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one line of JSON.")
@key_options
def command(
    name: str,
    overrides: dict[str, str],
    listen: _Address | None,
    forward: _Route | None,
    kiss: _Address | None,
    once: bool,
    patience: float,
    seed: int,
    log: Path | None,
    pcap: Path | None,
    quiet: bool,
    as_json: bool,
) -> None:
    """Emulate a link for turncast's stations (--listen), or any UDP (--forward) or KISS (--kiss) program.

    SCENARIO is a TOML file or a built-in name. Ctrl-C ends the channel, which then prints what it
    carried, what it dropped and why, and its own timing error.
    """
    from turncast.channel.capture import PORT, Capture
    from turncast.channel.events import Attached, Detached, Event
    from turncast.experiments.runs.logs import LogWriter
    from turncast.experiments.scenario.description import describe
    from turncast.experiments.scenario.loading import load_scenario
    from turncast.experiments.scenario.saving import to_toml

    if sum(map(bool, (listen, forward, kiss))) != 1:
        raise click.UsageError("give either --listen HOST:PORT, --forward LISTEN=TARGET or --kiss HOST:PORT.")
    if once and not listen:
        raise click.UsageError("--once needs --listen: an outside program does not say when it is done.")
    _check_new(log, pcap)
    keys = _with_targets(overrides, len(forward[1])) if forward else overrides
    scenario = load_scenario(name, keys, stations=not forward)
    if forward and scenario.side:
        raise ValueError(
            "Only turncast's receivers can use a side link. With --forward, give --side-rate none."
        )

    with contextlib.ExitStack() as stack:
        server = _open_server(scenario, seed, listen, forward, kiss, once, patience)
        stack.enter_context(server)
        stack.enter_context(_stopped_by_signals(server.stop))
        configuration = {"scenario": to_toml(scenario), "seed": seed, "outside": not listen}
        writer = stack.enter_context(LogWriter(log, "channel", None, configuration)) if log else None
        # Wireshark picks an outside program's dissector by its port.
        capture = stack.enter_context(Capture(pcap, forward[1][0][1] if forward else PORT)) if pcap else None

        def report(event: Event) -> None:
            if writer:
                writer.write(event)
            if not quiet and isinstance(event, Attached | Detached):
                who = f"Receiver {event.station}" if event.station else "The sender"
                what = (
                    f"attached from {event.address}" if isinstance(event, Attached) else _GONE[event.reason]
                )
                click.echo(f"{who} {what}.", err=True)

        if not quiet:
            click.echo("\n".join([*describe(scenario, protocol=bool(listen)), f"Seed: {seed}"]), err=True)
        click.echo(f"listening on {format_address(server.address)}")
        if listen:
            stack.enter_context(_ahead_of_the_stations())
        summary = server.serve(report, capture.add if capture else None)

    click.echo(
        json.dumps(dataclasses.asdict(summary))
        if as_json
        else "\n".join(_in_words(summary, scenario.is_star))
    )
    if not quiet and (summary.late_frames or summary.host_drops):
        remedy = "--speed below 1" if listen else "less traffic or a quieter machine"
        click.echo(
            f"The host did not keep up, so this was not quite the link described. Try {remedy}.", err=True
        )
    if failure := getattr(server, "failure", None):
        raise ConnectionError(failure)


def _check_new(log: Path | None, pcap: Path | None) -> None:
    """Refuse before either is made, so that a refused command leaves nothing behind."""
    if log and pcap and log.resolve() == pcap.resolve():
        raise ValueError(f"--log and --pcap both name {log}. Give each its own file.")
    for path in filter(None, (log, pcap)):
        if path is pcap and os.path.lexists(path):
            raise ValueError(f"{path} exists already. Remove it, or name another file.")
        if not path.parent.is_dir():
            raise ValueError(f"{path}: there is no folder {path.parent}. Make it first.")


def _with_targets(overrides: dict[str, str], targets: int) -> dict[str, str]:
    if overrides.get("receivers", str(targets)).strip() != str(targets):
        raise ValueError(f"--receivers disagrees with the {targets} targets of --forward. Leave it out.")
    return overrides | {"receivers": str(targets)}


def _open_server(
    scenario: "Scenario",
    seed: int,
    listen: _Address | None,
    forward: _Route | None,
    kiss: _Address | None,
    once: bool,
    patience: float,
) -> "Server":
    from turncast.experiments.scenario.definition import medium_settings

    settings = medium_settings(scenario, seed)
    if forward:
        from turncast.channel.live.forward import Forwarder

        return Forwarder(settings, *forward, speed=scenario.speed)
    if kiss:
        from turncast.channel.live.modems import Framing, Modems
        from turncast.node.links.kiss.framing import Deframer, encode

        return Modems(settings, kiss, Framing(encode, lambda: Deframer().feed), speed=scenario.speed)
    from turncast.channel.live.proxy import Proxy
    from turncast.channel.timing import Timing
    from turncast.experiments.testbed.provisioning import briefings

    assert listen is not None
    timing = Timing(scenario.speed, scenario.timing == "strict", scenario.guard)
    told = [each.encode() for each in briefings(scenario, seed if once else None)]
    if scenario.own_protocol:
        from turncast.channel.live.lockstep import Lockstep
        from turncast.experiments.testbed.provisioning import latest_end

        if not once:
            raise ValueError("A channel carries one run of a protocol of your own. Add --once.")
        until = latest_end(scenario)
        return Lockstep(settings, *listen, told, speed=scenario.speed, patience=patience, until=until)
    return Proxy(settings, *listen, told, timing=timing, once=once, patience=patience)


@contextlib.contextmanager
def _stopped_by_signals(stop: Callable[[], None]) -> Iterator[None]:
    """An exception could strike in the middle of a frame, and the summary would not add up."""
    before = {number: signal.signal(number, lambda *_: stop()) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def _ahead_of_the_stations() -> Iterator[None]:
    """Raise our priority if allowed: one fair share among dozens of receivers makes all of them late."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, AttributeError):
            os.nice(-_PRIORITY)
            stack.callback(os.nice, _PRIORITY)
        yield


def _in_words(summary: "Summary", star: bool) -> Iterator[str]:
    yield f"Frames:        {summary.frames:,} in {format_time(summary.time)} of link time"
    side = [("To neighbours:", summary.side)] if summary.side else []
    back = "To the sender:" if star else "By receivers: "
    for title, counts in (("To receivers: ", summary.forward), (back, summary.back), *side):
        fates = [f"{count:,} {fate.replace('_', ' ')}" for fate, count in counts.items() if count]
        yield f"{title} {', '.join(reversed(fates)) or 'nothing'}"
    yield f"Collisions:    {summary.collisions:,}"
    yield f"Host:          {summary.late_frames:,} frames late, {summary.host_drops:,} dropped"
    if error := summary.timing_error:
        median, p99, most = (f"{error[name] / 1e6:.3f} ms" for name in ("median", "p99", "most"))
        yield f"Timing error:  median {median}, 99th percentile {p99}, worst {most}, {error['early']} early"
    yield f"Digest:        {summary.digest}"
