"""How fast turncast is on this machine. Comparisons with other tools are in the repository's benchmarks/."""

import asyncio
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from turncast.coding import Decoder, Encoder, Field, prepare_kernels, seeded_coefficients
from turncast.coding.kernels import kernel_for
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.virtual import simulate
from turncast.node.settings import Geometry

TURNCAST = [sys.executable, "-m", "turncast.cli"]
UNLIMITED = "100Gbit/s"

_TRYING = 0.3  # seconds in which a job's best time is sought
_SAMPLES = 300  # blocks, or timers


@dataclass(frozen=True, slots=True)
class Loopback:
    seconds: float  # from starting `send` to its exit
    packets: int
    sender_memory: int  # peak resident bytes
    receiver_memory: int


def _best(job: Callable[[], object]) -> float:
    best, end = float("inf"), time.perf_counter() + _TRYING
    while (start := time.perf_counter()) < end:
        job()
        best = min(best, time.perf_counter() - start)
    return best


def coding_rates() -> tuple[str, float, float]:
    """The kernel, and the file bits a second that it encodes and decodes, in default blocks at 10% loss."""
    geometry, field = Geometry(), Field(8)
    count, payload = geometry.block_packets, geometry.payload
    prepare_kernels(wait=True)
    block = os.urandom(geometry.block_bytes)
    kept = [(i, block[i * payload : (i + 1) * payload]) for i in range(count) if i % 10]
    vectors = [seeded_coefficients(field, i.to_bytes(2), count) for i in range(count - len(kept) + 2)]
    rows = [row.tobytes() for row in Encoder(field, block, count).combine(vectors)]

    def decode() -> bytearray:
        decoder = Decoder(field, count, payload)
        for index, packet in kept:
            decoder.add_source(index, packet)
        for vector, row in zip(vectors, rows, strict=True):
            decoder.add_coded(vector, row)
        return decoder.decode()

    encoding = _best(lambda: Encoder(field, block, count).combine(vectors))
    kernel = kernel_for(field.polynomial, 0).name.partition("-")[0]  # `bench --json` tells no width
    return kernel, 8 * len(block) / encoding, 8 * len(block) / _best(decode)


def virtual_speed() -> float:
    """Link seconds for each second on the virtual clock, in the paper's scenario."""
    scenario = load_scenario("paper", {})
    simulate(scenario, 0, 1)
    start = time.perf_counter()
    return (simulate(scenario, 0, _SAMPLES).link_seconds or 0) / (time.perf_counter() - start)


def timer_lateness() -> list[float]:
    """How late asyncio's timers fire, in seconds, sorted. The testbed's slack has to cover this."""

    async def measure() -> list[float]:
        late = []
        for _ in range(_SAMPLES):
            due = time.perf_counter() + 0.002
            await asyncio.sleep(0.002)
            late.append(time.perf_counter() - due)
        return sorted(late)

    return asyncio.run(measure())


def write_random(path: Path, size: int) -> Path:
    piece = os.urandom(1 << 20)
    with path.open("xb") as file:
        for at in range(0, size, len(piece)):
            file.write((at.to_bytes(8) + piece)[: min(len(piece), size - at)])
    return path


def warm_memory(folder: Path, size: int) -> None:
    """A virtual machine may give idle memory back to its host, and a write that needs it is then slow.

    Twice the size is touched, since some of it goes back even during a transfer.
    """
    write_random(folder / "warming", 2 * size).unlink()


@contextmanager
def running(command: Sequence[object]) -> Iterator["subprocess.Popen[str]"]:
    words = [str(word) for word in command]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def receiving(
    into: Path, port: int = 0, turncast: Sequence[str] = TURNCAST
) -> Iterator[tuple["subprocess.Popen[str]", str]]:
    """A receiver for one transfer on loopback, and its address."""
    with running(
        [*turncast, "receive", "--listen", f"127.0.0.1:{port}", "--into", into, "--once"]
    ) as receiver:
        assert receiver.stderr is not None
        said = receiver.stderr.readline()
        if not (found := re.search(r"Listening on (\S+)", said)):
            raise OSError(f"The receiver did not start: {said.strip()}")
        time.sleep(1.5)  # as one that waits for a sender would, it loads its kernels meanwhile
        yield receiver, found[1]


def _peak_memory(process: "subprocess.Popen[str]") -> int:
    """Waits for the process, which must succeed."""
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise OSError(f"The transfer failed: {process.communicate()[1].strip()}")
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def loopback(file: Path, into: Path, port: int = 0, turncast: Sequence[str] = TURNCAST) -> Loopback:
    """`send` to `receive` as two processes, with no limit on the rate. The copy is verified, then removed."""
    with receiving(into, port, turncast) as (receiver, address):
        warm_memory(into, file.stat().st_size)
        start = time.perf_counter()
        with running(
            [*turncast, "send", file, "--to", address, "--rate", UNLIMITED, "--json", "-q"]
        ) as sender:
            memory = _peak_memory(sender)
            seconds = time.perf_counter() - start
            packets = json.loads(sender.communicate()[0])["packets"]
        result = Loopback(seconds, packets, memory, _peak_memory(receiver))
    (into / file.name).unlink()
    return result
