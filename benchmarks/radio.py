"""turncast and Reticulum's rncp through real Dire Wolf modems: `python benchmarks/radio.py [CASE...]`.

It needs direwolf, unshare and ip, and for the peer `pip install rns`. Every run has a network namespace of
its own, with only loopback. A figure is the median time from starting the sender until it exits with
confirmation. The modems work in real time, and in noise four of them need most of a processor. On a
busy host, Dire Wolf then hands frames up seconds late.
"""

import argparse
import json
import os
import random
import re
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.ether import ISOLATED, ether
from support.stations import listening, started

RNCP = Path(sys.executable).with_name("rncp")
PATIENCE = float(os.environ.get("PATIENCE", 600))  # seconds, after which a run counts as infinitely long


class Case(NamedTuple):
    baud: int
    noise: float
    size: int
    flags: tuple[str, ...] = ()  # for every station


CASES = {
    "clean": Case(9_600, 0.25, 30_000),
    "noisy": Case(9_600, 0.42, 30_000),
    "clean-persist": Case(9_600, 0.25, 30_000, ("--persist", "255")),
    "noisy-persist": Case(9_600, 0.42, 30_000, ("--persist", "255")),
    "slow": Case(1_200, 0.25, 5_000),
}
RETICULUM = """\
[reticulum]
share_instance = No
[interfaces]
[[modem]]
type = TCPClientInterface
enabled = yes
kiss_framing = True
target_host = 127.0.0.1
target_port = {port}
bitrate = {baud}
fixed_mtu = 500
"""


def turncast(case, modems, file, stack):
    folders = [file.with_name(f"into-{k}") for k in range(1, len(modems))]
    for folder, modem in zip(folders, modems[1:], strict=True):
        stack.enter_context(listening(folder, *case.flags, way="--kiss", address=modem.address))
    flags = "--kiss", modems[0].address, "--rate", case.baud, "--receivers", len(folders), *case.flags
    return timed(lambda: started("send", file, *flags), folders)


def rncp(case, modems, file, stack):
    homes = [file.with_name(f"reticulum-{k}") for k in range(2)]
    for home, modem in zip(homes, modems, strict=True):
        home.mkdir()
        (home / "config").write_text(RETICULUM.format(port=modem.address.split(":")[1], baud=case.baud))
    (folder := file.with_name("into")).mkdir()
    sender, receiver = ([RNCP, "--config", home, "-i", home / "identity"] for home in homes)
    identity = subprocess.run([*receiver, "--print-identity"], capture_output=True, text=True, check=True)
    destination = re.findall("<([0-9a-f]{32})>", identity.stdout)[-1]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    listener = stack.enter_context(subprocess.Popen([*receiver, "-l", "-n", "-s", folder], **quiet))
    stack.callback(listener.kill)
    time.sleep(5)
    command = [*sender, "-S", "-w", str(PATIENCE), file, destination]
    return timed(lambda: subprocess.Popen(command, **quiet), [folder])


def timed(start, folders):
    """Seconds, which are infinite for a sender that failed."""
    began = time.monotonic()
    with start() as sender:
        try:
            failed = sender.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            sender.kill()
            failed = True
    return float("inf") if failed else time.monotonic() - began, folders


def run_once(tool, case, seed):
    stations = 4 if tool is turncast else 2
    with ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "file")
        file.write_bytes(random.Random(seed).randbytes(case.size))
        modems = stack.enter_context(ether(stations, case.baud, case.noise, seed))
        seconds, folders = tool(case, modems, file, stack)
        if seconds < PATIENCE:
            assert all((folder / "file").read_bytes() == file.read_bytes() for folder in folders)
        return {"seconds": seconds, "keyings": [modem.keyings for modem in modems]}


def isolated(tool, name, seed):
    command = [*ISOLATED, sys.executable, __file__, name, "--tool", tool, "--inside", str(seed)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--tool", choices=["turncast", "rncp"], help="only this one")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    parser.add_argument("--keyings", action="store_true", help="show when each station transmitted")
    parser.add_argument("--inside", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    if options.inside is not None:
        tool = {"turncast": turncast, "rncp": rncp}[options.tool]
        return print(json.dumps(run_once(tool, CASES[options.cases[0]], options.inside)))
    tools = [options.tool] if options.tool else ["turncast", "rncp"]
    if "rncp" in tools and not RNCP.exists():
        parser.error("rncp is missing: pip install rns, or give --tool turncast")
    pairs = [(t, n) for n in options.cases or CASES for t in tools if t == "turncast" or not CASES[n].flags]
    with ThreadPoolExecutor(options.jobs) as pool:
        runs = {pair: [pool.submit(isolated, *pair, seed) for seed in range(options.runs)] for pair in pairs}
        for (tool, name), futures in runs.items():
            report(f"{name:14} {tool:9}", [future.result() for future in futures], options.keyings)


def report(title, runs, keyings):
    times = [run["seconds"] for run in runs]
    longest = max((end - start for run in runs for start, end in run["keyings"][0]), default=0)
    each = ", ".join(f"{seconds:.1f}" for seconds in times)
    print(f"{title} {statistics.median(times):6.1f} s  ({each}); longest keying {longest:.1f} s", flush=True)
    for run in runs if keyings else ():
        spells = sorted((*spell, k) for k, spells in enumerate(run["keyings"]) for spell in spells)
        print("   ", *(f"{k}:{a - spells[0][0]:.1f}-{b - spells[0][0]:.1f}" for a, b, k in spells))


if __name__ == "__main__":
    main()
