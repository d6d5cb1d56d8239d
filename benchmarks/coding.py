"""Coding speed against its peers: `python benchmarks/coding.py`.

Each ratio comes from one run, in which the two sides take turns so that both meet the same noise. A side's
time is its best turn. Results are compared before anything is timed. ISA-L is Debian's `libisal2`.
"""

import ctypes
import ctypes.util
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from turncast.coding import Decoder, Encoder, Field, prepare_kernels, seeded_coefficients
from turncast.coding.kernels import kernel_for, numpy_kernel

PACKETS = (32, 64, 128, 256)
PAYLOAD = 1280
FILE_BLOCKS = ((512, 1408, 0.1), (1500, 1420, 0.1), (1500, 1420, 0.5), (1500, 40, 0.3))  # with their loss
FIELD = Field(8)
TURN_SECONDS = 0.005


@dataclass(frozen=True)
class Comparison:
    """The seconds that one job takes on each side."""

    ours: float
    peer: float
    output: int  # bytes that the job produces

    @property
    def speedup(self) -> float:
        return self.peer / self.ours


def take_turns(ours: Callable[[], object], peer: Callable[[], object], seconds: float) -> tuple[float, float]:
    """The best time for one call of each, over at least three turns."""
    best = [math.inf, math.inf]
    turns, end = 0, time.perf_counter() + seconds
    while turns < 3 or time.perf_counter() < end:
        for side, job in enumerate((ours, peer)):
            calls = 1 + int(TURN_SECONDS / best[side])
            start = time.perf_counter()
            for _ in range(calls):
                job()
            best[side] = min(best[side], (time.perf_counter() - start) / calls)
        turns += 1
    return best[0], best[1]


def fastest_kernel() -> str:
    """Load the fastest kernel, and name it."""
    prepare_kernels(wait=True)
    return kernel_for(FIELD.polynomial, 0).name


def _operands(packets: int, payload: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(packets)
    return (
        random.integers(0, 256, (packets, packets), np.uint8),
        random.integers(0, 256, (packets, payload), np.uint8),
    )


def _require(same: bool, peer: str) -> None:
    if not same:
        raise ArithmeticError(f"The result differs from {peer}, so there is nothing to time.")


def against_isal(packets: int, payload: int = PAYLOAD, seconds: float = 1.0) -> Comparison:
    """`Field(8).matmul` against ec_init_tables + ec_encode_data, whose buffers are made beforehand."""
    path = ctypes.util.find_library("isal")
    if path is None:
        raise FileNotFoundError("ISA-L is not installed. On Debian: apt install libisal2.")
    isal = ctypes.CDLL(path)
    coefficients, rows = _operands(packets, payload)
    result = np.empty_like(rows)
    tables = ctypes.create_string_buffer(32 * coefficients.size)
    matrix = ctypes.c_void_p(coefficients.ctypes.data)
    sources, targets = ((ctypes.c_void_p * packets)(*(row.ctypes.data for row in a)) for a in (rows, result))

    def peer() -> None:
        isal.ec_init_tables(packets, packets, matrix, tables)
        isal.ec_encode_data(payload, packets, packets, tables, sources, targets)

    fastest_kernel()
    peer()
    _require(np.array_equal(FIELD.matmul(coefficients, rows), result), "ISA-L's")
    return Comparison(*take_turns(lambda: FIELD.matmul(coefficients, rows), peer, seconds), result.size)


def against_galois(packets: int, payload: int = PAYLOAD, seconds: float = 1.0) -> Comparison:
    """The numpy kernel against galois's `@`, already compiled and with its arrays made beforehand."""
    import galois

    coefficients, rows = _operands(packets, payload)
    left, right = (galois.GF(2**8)(array) for array in (coefficients, rows))
    kernel = numpy_kernel(FIELD.polynomial)
    _require(np.array_equal(kernel.multiply(coefficients, rows), np.asarray(left @ right)), "galois's")
    times = take_turns(lambda: kernel.multiply(coefficients, rows), lambda: left @ right, seconds)
    return Comparison(*times, rows.size)


def decoding_against_encoding(
    packets: int, payload: int = PAYLOAD, loss: float = 0.1, seconds: float = 1.0, *, bulk: bool = True
) -> Comparison:
    """A new Decoder, every packet added and `decode`, against a new Encoder and the repair packets.

    The packets are added in one call for each kind, or else in one call each.
    """
    random = np.random.default_rng(packets)
    block = random.bytes(packets * payload)
    lost = set(random.choice(packets, math.ceil(loss * packets), replace=False).tolist())
    sources = [(i, block[i * payload : (i + 1) * payload]) for i in range(packets) if i not in lost]
    indices, arrived = [i for i, _ in sources], b"".join(data for _, data in sources)
    vectors: list[bytes] = []
    repair: list[tuple[bytes, bytes]] = []
    coded = b""

    def encode() -> np.ndarray:
        return Encoder(FIELD, block, packets).combine(vectors)

    def collect() -> Decoder:
        decoder = Decoder(FIELD, packets, payload)
        if bulk:
            decoder.add_source_rows(indices, arrived)
            decoder.add_coded_rows(vectors, coded)
            return decoder
        for index, data in sources:
            decoder.add_source(index, data)
        for vector, data in repair:
            decoder.add_coded(vector, data)
        return decoder

    fastest_kernel()
    while missing := collect().missing:
        vectors += [seeded_coefficients(FIELD, random.bytes(8), packets) for _ in range(missing)]
        repair[:], coded = zip(vectors, map(bytes, encode()), strict=True), encode().tobytes()
    _require(collect().decode() == block, "the block")
    return Comparison(*take_turns(lambda: collect().decode(), encode, seconds), len(lost) * payload)


def _print_speedups(title: str, measure: Callable[[int], Comparison]) -> None:
    print(f"\n{title}\n{'packets':>12} {'ours MB/s':>10} {'peer MB/s':>10} {'ratio':>7}")
    for packets in PACKETS:
        found = measure(packets)
        ours, peer = (found.output / seconds / 1e6 for seconds in (found.ours, found.peer))
        print(f"{f'{packets} x {PAYLOAD}':>12} {ours:10.1f} {peer:10.1f} {found.speedup:7.2f}")


def main() -> None:
    kernel = fastest_kernel()
    print(f"GF(2^8), as many coded packets as source packets. Fastest kernel here: {kernel}.")
    target = 1.5 if kernel.startswith("gfni") else 1.0
    try:
        _print_speedups(f"Field(8).matmul against ISA-L (target: at least {target})", against_isal)
    except FileNotFoundError as error:
        print(error)
    print("\nDecoding against encoding the repair (target: at most 2 for 32 packets)")
    print(f"{'packets':>12} {'lost':>5} {'decode µs':>10} {'encode µs':>10} {'ratio':>7} {'one by one':>11}")
    for packets, payload, loss in [*((packets, PAYLOAD, 0.1) for packets in PACKETS), *FILE_BLOCKS]:
        found, single = (decoding_against_encoding(packets, payload, loss, bulk=way) for way in (True, False))
        times = f"{found.ours * 1e6:10.0f} {found.peer * 1e6:10.0f}"
        ratios = f"{1 / found.speedup:7.2f} {1 / single.speedup:11.2f}"
        print(f"{f'{packets} x {payload}':>12} {loss:5.0%} {times} {ratios}")
    _print_speedups("The numpy kernel against galois's @ (target: at least 6)", against_galois)


if __name__ == "__main__":
    main()
