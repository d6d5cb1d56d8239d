"""How time and memory grow with a network's links: `python benchmarks/networks.py [STATIONS...]`.

Station 0 sends numbered frames down a line, and every other station passes each one on. Each size runs in a
process of its own, on the virtual clock and with the verdict's checks, but with no logs on disk.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.own_virtual import run_own

FRAMES = 50
HOP = 0.002  # seconds, which is more than a frame and its delay
KEYS = {"topology": "line", "loss": "0", "delay": "1 ms", "protocol": "own:flood"}


async def flood(station):
    if station.number == 0:
        for number in range(FRAMES):
            await station.send(number.to_bytes(100))
            await station.sleep(4 * HOP)
        await station.sleep(station.receivers * HOP)
        return
    latest = b""
    while True:
        if (frame := await station.receive()) > latest:
            await station.send(latest := frame)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def measure(stations):
    began, before = time.process_time(), peak_megabytes()
    scenario = load_scenario("paper", KEYS | {"receivers": str(stations - 1)})
    measured = run_own(scenario, 1, OwnProtocol.from_object(flood), None).measured
    frames = sum(each.frames for each in measured.stations)
    assert frames == FRAMES * stations and not measured.collisions
    return (
        f"{stations:,} stations, {len(scenario.network):,} links, {frames:,} frames: "
        f"{time.process_time() - began:.2f} s, {peak_megabytes() - before:.1f} MB"
    )


if __name__ == "__main__":
    for size in map(int, sys.argv[1:] or (100, 1000)):
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(measure, size).result())
