"""The seeded random bytes that a run sends when it is given no file."""

import hashlib
from functools import lru_cache
from pathlib import Path

from turncast.experiments.runs.run_folder import PAYLOAD_NAME
from turncast.experiments.scenario.definition import Scenario
from turncast.node.delivery.sources.packing import Packer, stream_size
from turncast.node.settings import MAX_BLOCKS
from turncast.node.wire.manifest import Entry, Kind

_PIECE = 64 << 10


def filler_size(scenario: Scenario, blocks: int) -> int:
    """The size of the file that, with its name and its hash, fills exactly this many blocks.

    A protocol of the user's own sends no name and no hash.
    """
    if not 1 <= blocks <= MAX_BLOCKS:
        raise ValueError(f"blocks must be from 1 to {MAX_BLOCKS:,}, not {blocks:,}.")
    room = blocks * scenario.block_packets * scenario.payload
    if scenario.own_protocol:
        return room
    if blocks < (fewest := fewest_blocks(scenario)):
        raise ValueError(f"{room} bytes do not hold a file's name and hash. Send at least {fewest} blocks.")
    size = room - stream_size(PAYLOAD_NAME, 0)
    if scenario.block_protocol or scenario.wire == 1:
        return size

    def excess(size: int) -> int:
        zeros = Packer([Entry(PAYLOAD_NAME, Kind.FILE, size)], lambda _, at, count: bytes(count))
        return zeros.for_wire(2).size - room

    # Version 2's stream is shorter, by an amount that depends a little on the size.
    size -= excess(size)
    return size - max(0, excess(size))


def fewest_blocks(scenario: Scenario) -> int:
    return -(-stream_size(PAYLOAD_NAME, 0) // (scenario.block_packets * scenario.payload))


def filler_source(seed: int, size: int) -> Packer:
    """A source whose bytes are made as they are read."""
    return Packer([Entry(PAYLOAD_NAME, Kind.FILE, size)], lambda _, at, count: _read(seed, at, count))


def filler_bytes(seed: int, size: int) -> bytes:
    return _read(seed, 0, size)


def write_filler(folder: Path, seed: int, size: int) -> Path:
    """The same bytes, as a new file."""
    with (folder / PAYLOAD_NAME).open("xb") as file:
        for at in range(0, size, _PIECE):
            file.write(_read(seed, at, min(_PIECE, size - at)))
    return folder / PAYLOAD_NAME


def _read(seed: int, at: int, count: int) -> bytes:
    first, skipped = divmod(at, _PIECE)
    pieces = [_piece(seed, index) for index in range(first, -(-(at + count) // _PIECE))]
    return b"".join(pieces)[skipped : skipped + count]


@lru_cache(maxsize=2)
def _piece(seed: int, index: int) -> bytes:
    return hashlib.shake_128(f"filler {seed} {index}".encode()).digest(_PIECE)
