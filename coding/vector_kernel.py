"""GF(2^8), CRC-32 and SHAKE-128 on the processor's vector instructions: tables, buffers and a check.

Importing this imports llvmlite, so only `kernels` does, and only when it pays.
"""

import hashlib
import os
import zlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from turncast.coding.assembler import assemble, host_features
from turncast.coding.hash_routines import FOLD, RATE
from turncast.coding.numpy_kernel import NumpyKernel
from turncast.coding.routines import ENTRY, INSTRUCTION_SETS, routines
from turncast.coding.symbols import BytesLike, Octets, Symbols

_FEWEST_SEEDS = 8  # that repay laying them out


def instruction_sets() -> list[str]:
    """The vector kernels that can run here, fastest first."""
    present = set() if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0") else host_features()
    return [name for name, isa in INSTRUCTION_SETS.items() if present.issuperset(isa.features)]


def tables_for(affine: bool, products: Symbols) -> bytes:
    """What the instructions need for each coefficient, and then the inverses, from the field's products."""
    tables = np.zeros((256, ENTRY), np.uint8)
    if affine:
        # Byte 7 - i of a matrix names the input bits whose parity is output bit i.
        images = np.unpackbits(products[:, 1 << np.arange(8), None], axis=2)
        tables[:, :8] = np.packbits(images, axis=1, bitorder="little")[:, 0]
    else:
        tables[:, :16] = products[:, :16]
        tables[:, 16:] = products[:, ::16]
    return tables.tobytes() + bytes((products == 1).argmax(axis=1).tolist())


class VectorKernel:
    """One instruction set's kernel. Making it compiles, for a processor with these `features` if given."""

    batch = 64

    def __init__(self, name: str, reference: NumpyKernel, features: Sequence[str] | None = None) -> None:
        self.name, isa = name, INSTRUCTION_SETS[name]
        self._vector, self._strip = isa.vector, isa.strip
        elements = np.arange(256, dtype=np.uint8)
        products = reference.multiply(elements[:, None], elements[None, :])
        self._tables = tables_for(isa.affine, products)
        made = assemble(routines(isa), isa.features if features is None else features)
        self._multiply, self._exchange, self._recover, self._checksums, self._squeeze = made
        self._check(reference, products)

    def multiply(self, coefficients: Symbols, rows: Symbols) -> Symbols:
        """The matrix product."""
        (count, length), strip = rows.shape, self._strip
        if not count:
            return np.zeros((len(coefficients), length), np.uint8)
        if length < strip:
            padded = np.zeros((count, strip), np.uint8)
            padded[:, :length] = rows
            rows = padded
        result = np.empty((len(coefficients), rows.shape[1]), np.uint8)
        scratch = np.empty((count + 1, strip), np.uint8)
        coefficients, rows = np.ascontiguousarray(coefficients), np.ascontiguousarray(rows)
        self._multiply(self._tables, coefficients, rows, count, scratch, result)
        return result[:, :length].copy() if length < strip else result

    def exchange(self, rows: Symbols, free: NDArray[np.uint8]) -> list[int]:
        """See `Kernel.exchange`."""
        count, length = rows.shape
        if not count:
            return []
        padded = rows
        if length % self._vector or not rows.flags.c_contiguous:
            padded = np.zeros((count, length + -length % self._vector), np.uint8)
            padded[:, :length] = rows
        pivots = np.empty(count, np.int64)
        self._exchange(self._tables, padded, free, pivots)
        if padded is not rows:
            rows[:] = padded[:, :length]
        found: list[int] = pivots.tolist()
        return found

    def recover(
        self, absent: bytearray, known: bytes, vectors: bytearray, coded: bytearray
    ) -> bytearray | None:
        """See `Kernel.recover`."""
        block = bytearray(len(known) + len(coded))
        count, lost = len(absent), len(absent) - absent.count(0)
        size = len(block) // count
        sizes_agree = (len(block), len(coded), len(vectors)) == (count * size, lost * size, lost * count)
        if size < self._strip or not sizes_agree:
            return None
        return block if self._recover(self._tables, absent, known, vectors, coded, block) else None

    def checksums(self, data: BytesLike, size: int, length: int) -> NDArray[np.uint32] | None:
        """See `kernels.checksums`."""
        if not FOLD <= length <= size:
            return None
        sums = np.empty(memoryview(data).nbytes // size, np.uint32)
        self._checksums(data, size, length, zlib.crc32(bytes(length)), sums)
        return sums

    def shake(self, seeds: Sequence[bytes], size: int) -> Octets | None:
        """See `kernels.shake`."""
        count, lanes, block = len(seeds), self._vector // 8, 8 * RATE
        if (
            count < _FEWEST_SEEDS
            or len(lengths := set(map(len, seeds))) > 1
            or (length := lengths.pop()) >= block
        ):
            return None
        groups, turns = -(-count // lanes), -(-size // block)
        padded = np.zeros((groups * lanes, block), np.uint8)
        padded[:count, :length] = np.frombuffer(b"".join(seeds), np.uint8).reshape(count, length)
        padded[:, length] = 0x1F
        padded[:, -1] |= 0x80
        output = np.empty((groups, turns * RATE, lanes), np.uint64)
        self._squeeze(
            padded.view(np.uint64).reshape(groups, lanes, RATE).swapaxes(1, 2).copy(), turns, output
        )
        return output.swapaxes(1, 2).copy().view(np.uint8).reshape(groups * lanes, -1)[:count, :size].copy()

    def _check(self, reference: NumpyKernel, products: Symbols) -> None:
        """Refuse to serve unless products, an elimination, a block and both hashes come out right."""
        elements = np.arange(256, dtype=np.uint8)
        factors, rows = products[200:207, 90:99], products[77:86, 100:241] ^ elements[:141]
        ours, theirs = rows.copy(), rows.copy()
        free = np.ones((2, rows.shape[1]), np.uint8)
        coded = bytearray(reference.multiply(rows[:2, :9], rows).tobytes())
        absent, vectors = bytearray([1] * 2 + [0] * 7), bytearray(rows[:2, :9].tobytes())
        sums = self.checksums(rows.tobytes(), 141, 139)
        seeds = [row.tobytes() for row in rows]
        shaken = self.shake(seeds, 200)
        if not (
            np.array_equal(self.multiply(elements[:, None], elements[None, :]), products)
            and np.array_equal(self.multiply(factors, rows), reference.multiply(factors, rows))
            and self.exchange(ours, free[0]) == reference.exchange(theirs, free[1])
            and np.array_equal(ours, theirs)
            and self.recover(absent, rows[2:].tobytes(), vectors, coded) == bytearray(rows.tobytes())
            and shaken is not None
            and shaken.tobytes() == b"".join(hashlib.shake_128(seed).digest(200) for seed in seeds)
            and sums is not None
            and sums.tolist() == [zlib.crc32(row[:139].tobytes()) for row in rows]
        ):
            raise ArithmeticError("its results differ from the numpy kernel's")
