"""A protocol of the user's own on the virtual clock, and when it is taken never to end.

No rule can tell a long run from an endless one. So a run is stopped once it has done far more than any
transfer of its data would need, unless the scenario's `time_limit` says how long it may take.
"""

import contextlib
import io
import math
import sys
import time
from dataclasses import dataclass

from turncast.channel import Medium
from turncast.channel.air.medium import Tap
from turncast.channel.events import Aired
from turncast.experiments.own.core import ProtocolCore
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.own.watchdog import Watchdog
from turncast.experiments.runs.measures import Measured, Tally
from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.experiments.testbed.provisioning import latest_end, station_settings
from turncast.experiments.testbed.virtual import Listener, VirtualClock

MOST_FRAMES = 200_000  # from all stations together
MOST_WAITS = 3_000_000
_FOR_EACH_FRAME = 100  # more of both, for each station and each frame that the data fills
_SHOWN_OUTPUT = 10_000  # characters


@dataclass(frozen=True, slots=True)
class OwnRun:
    measured: Measured
    copies: dict[int, bytes]  # what receivers delivered


def run_own(
    scenario: Scenario,
    seed: int,
    protocol: OwnProtocol,
    data: bytes | None,
    *,
    listen: Listener | None = None,
    tap: Tap | None = None,
) -> OwnRun:
    """Raises TimeoutError if station 0 does not return."""
    settings, function, tally = station_settings(scenario, seed), protocol.start(), Tally(scenario)
    filled = -(-len(data or b"") // settings[0].mtu)
    allowance = math.inf if scenario.time_limit else _FOR_EACH_FRAME * filled * len(settings)
    frames = 0

    def note(station: int | None, event: object) -> None:
        nonlocal frames
        if type(event) is Aired and (frames := frames + len(event.ends)) > MOST_FRAMES + allowance:
            raise clock.stalled(f"the stations have sent {frames:,} frames")
        tally.add(station, event, time.monotonic_ns())
        if listen:
            listen(station, event)

    with Watchdog() as watchdog, contextlib.ExitStack() as stack:
        cores = [
            ProtocolCore(number, each, protocol, function, watchdog, None if number else data)
            for number, each in enumerate(settings)
        ]
        for core in cores:
            stack.callback(core.close)
        medium = Medium(medium_settings(scenario, seed), tap=tap)
        clock = VirtualClock(
            medium, cores, note, idle_steps=MOST_WAITS + allowance, until=latest_end(scenario)
        )
        try:
            clock.run()
        except TimeoutError as stuck:
            remedy = " If the run is only long, give a longer --time-limit." * (not clock.deadlocked)
            raise TimeoutError(
                f"The protocol {protocol.name} does not end: station 0 has not returned ({cores[0].place}). "
                f"{stuck}{remedy}"
            ) from None
    copies = {number: core.copy for number, core in enumerate(cores) if core.copy is not None}
    return OwnRun(tally.measured(), copies)


def rehearse(scenario: Scenario, seed: int, protocol: OwnProtocol, data: bytes | None) -> None:
    """Raise now what a run on the real clock would. There, an endless one would take weeks to be noticed.

    What the protocol prints is shown only if it fails, since it would otherwise appear twice.
    """
    printed = io.StringIO()
    try:
        with contextlib.redirect_stdout(printed):
            run_own(scenario, seed, protocol, data)
    except (ValueError, TimeoutError):
        sys.stdout.write(printed.getvalue()[-_SHOWN_OUTPUT:])
        raise
