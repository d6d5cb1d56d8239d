"""A protocol of the user's own on the real clock: stations that attach to a live channel."""

import asyncio
import contextlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from turncast.channel.live.client import ChannelLink
from turncast.channel.notices import ANSWER, TURN
from turncast.experiments.own.core import ProtocolCore
from turncast.experiments.own.protocol import OwnProtocol, ProtocolFunction
from turncast.experiments.own.watchdog import Watchdog
from turncast.experiments.runs.logs import LogWriter
from turncast.experiments.testbed.briefing import Briefing
from turncast.node.events import Event


@dataclass(frozen=True, slots=True)
class Seat:
    """Which station to be, and its files."""

    number: int
    file: Path | None  # station 0's data, or where a receiver's copy goes
    log: Path | None


async def attach(
    address: tuple[str, int], patience: float, protocol: OwnProtocol, seats: Sequence[Seat]
) -> None:
    """Run these stations until the run is over. The first that fails ends the others."""
    function = protocol.start()
    await asyncio.gather(*(_run_station(address, patience, protocol, function, seat) for seat in seats))


async def _run_station(
    address: tuple[str, int], patience: float, protocol: OwnProtocol, function: ProtocolFunction, seat: Seat
) -> None:
    data = seat.file.read_bytes() if seat.file and seat.number == 0 else None

    def check(encoded: bytes) -> None:  # before link time starts, so that a refusal starts no run
        if Briefing.decode(encoded).own is None:
            raise ValueError(
                f"The channel's scenario has another protocol. Give it --protocol own:{protocol.name}."
            )

    with contextlib.ExitStack() as stack:
        link = await ChannelLink.attach(*address, seat.number, check, patience)
        stack.callback(link.close)
        if link.origin:
            raise ValueError(
                "The channel's run has begun already. Start the channel and every station again."
            )
        settings = Briefing.decode(link.briefing).own
        assert settings
        core = ProtocolCore(seat.number, settings, protocol, function, stack.enter_context(Watchdog()), data)
        stack.callback(core.close)
        role, told = "receiver" if seat.number else "sender", json.loads(link.briefing)
        log = stack.enter_context(LogWriter(seat.log, role, seat.number, told)) if seat.log else None
        try:
            await _take_turns(core, link, log.write if log else lambda event: None)
        except EOFError:
            raise ConnectionError("The channel was stopped before station 0 had returned.") from None
    if seat.file and core.copy is not None:
        with seat.file.open("xb") as copy:
            copy.write(core.copy)


async def _take_turns(core: ProtocolCore, link: ChannelLink, on_event: Callable[[Event], None]) -> None:
    """The channel keeps the core's deadline, and says when to act: see channel/live/lockstep.py."""
    while not core.done:
        await link.wait(None)
        for now, frames, origin in link.read():
            if origin != link.station or frames[0] != TURN:
                core.receive(frames, now, origin)
                continue
            for transmission in core.advance(now):
                link.send(*transmission)
            deadline = -1 if core.deadline is None else core.deadline
            link.send(deadline, deadline, [b""], ANSWER)
        for event in core.take_events():
            on_event(event)
