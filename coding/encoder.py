"""Coded packets from a block."""

from collections.abc import Iterable, Sequence
from hashlib import shake_128

import numpy as np

from turncast.coding.field import Field, multiply, to_packets, to_rows
from turncast.coding.kernels import shake
from turncast.coding.symbols import BytesLike, Octets, join_vectors, unpack


def seeded_coefficients(field: Field, seed: bytes, count: int) -> bytes:
    """`count` uniform coefficients, packed: the start of SHAKE-128(seed), with the spare bits zeroed."""
    if count < 1:
        raise ValueError(f"Argument 'count' must be at least 1, not {count}.")
    packed = shake_128(seed).digest(field.packed_size(count))
    spare = -count * field.bits % 8
    return packed[:-1] + bytes([packed[-1] >> spare << spare]) if spare else packed


def seeded_vectors(field: Field, seeds: Iterable[bytes], count: int) -> Octets:
    """The `seeded_coefficients` of each seed, as the rows of an array."""
    if count < 1:
        raise ValueError(f"Argument 'count' must be at least 1, not {count}.")
    size, seeds = field.packed_size(count), list(seeds)
    if (vectors := shake(seeds, size)) is None:
        packed = bytearray().join([shake_128(seed).digest(size) for seed in seeds])
        vectors = np.ndarray((len(seeds), size), np.uint8, packed)
    if spare := -count * field.bits % 8:
        vectors[:, -1] &= 0xFF >> spare << spare
    return vectors


class Encoder:
    """Linear combinations of a block's `count` packets. The block must not change while this is in use."""

    __slots__ = ("_count", "_field", "_rows")

    def __init__(self, field: Field, block: BytesLike | Octets, count: int) -> None:
        if count < 1:
            raise ValueError(f"Argument 'count' must be at least 1, not {count}.")
        data = np.frombuffer(block, np.uint8)
        payload, left_over = divmod(len(data), count)
        if left_over or not payload:
            raise ValueError(
                f"Argument 'block' must hold {count} packets of one size, not {len(data)} bytes. "
                "Pad it with zeros."
            )
        self._field = field
        self._count = count
        self._rows = to_rows(field, data.reshape(count, payload), payload)

    def combine(self, coefficients: Sequence[bytes] | Octets) -> Octets:
        """One coded packet, as a row, for each packed vector. Many at once cost less than one by one."""
        field = self._field
        size = field.packed_size(self._count)
        packed = np.frombuffer(join_vectors(coefficients, size), np.uint8).reshape(-1, size)
        return to_packets(field, multiply(field, unpack(packed, field.bits, self._count), self._rows))
