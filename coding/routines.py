"""The inner loops for GF(2^8), in vector instructions.

Multiplying by a constant is linear over GF(2), so a vector of bytes takes two 16-entry look-ups (AVX2's
pshufb, one for each half of a byte) or one 8x8 bit matrix (GFNI's gf2p8affineqb). The instruction sets differ
only in their width, and in `_prepare`, `_factor` and `_add_product`.

The routines trust their callers for the sizes of buffers. `vector_kernel` is the only one.
"""

from collections.abc import Sequence
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

from llvmlite import ir

from turncast.coding.assembler import BYTE, INT32, INT64, Buffer, Routine, Word, Writer
from turncast.coding.hash_routines import checksums, squeeze

ENTRY = 32  # bytes of table for one coefficient

_INVERSES = 256 * ENTRY  # where they follow the tables
_HEIGHT = 4  # outputs in a tile: its eight sums and their operands just fit sixteen registers


class InstructionSet(NamedTuple):
    vector: int  # bytes in a register
    features: Sequence[str]

    @property
    def strip(self) -> int:
        """The columns in a tile."""
        return 2 * self.vector

    @property
    def affine(self) -> bool:
        return "gfni" in self.features


INSTRUCTION_SETS = {  # fastest first
    "gfni-512": InstructionSet(64, ("avx2", "pclmul", "gfni", "avx512f", "avx512bw")),
    "gfni": InstructionSet(32, ("avx2", "pclmul", "gfni")),
    "avx2": InstructionSet(32, ("avx2", "pclmul")),
}


class _Arithmetic:
    """Writes products with the coefficients whose tables start at `tables`."""

    def __init__(self, writer: Writer, isa: InstructionSet, tables: Buffer) -> None:
        self._writer, self._builder, self._isa, self._tables = writer, writer.builder, isa, tables.start
        self._bytes = ir.VectorType(BYTE, isa.vector)

    def _repeat(self, address: Word, size: int) -> Any:
        """A register filled with copies of the `size` bytes at `address`."""
        part, words = self._writer.load(address, ir.VectorType(INT64, size // 8)), self._isa.vector // 8
        order = ir.VectorType(INT32, words)([word % (size // 8) for word in range(words)])
        return self._builder.bitcast(self._builder.shuffle_vector(part, part, order), self._bytes)

    def _prepare(self, address: Word) -> list[Any]:
        """A vector, with the part of a product done that does not depend on the coefficient."""
        vector, lanes = self._writer.load(address, self._bytes), self._isa.vector
        if self._isa.affine:
            return [vector]
        low = self._builder.and_(vector, self._bytes([15] * lanes))
        return [low, self._builder.lshr(vector, self._bytes([4] * lanes))]

    def _factor(self, coefficient: Word) -> list[Any]:
        entry = self._tables + coefficient * ENTRY
        return (
            [self._repeat(entry, 8)] if self._isa.affine else [self._repeat(entry + at, 16) for at in (0, 16)]
        )

    def _add_product(self, total: Any, factor: list[Any], prepared: list[Any]) -> Any:
        if self._isa.affine:
            name = f"llvm.x86.vgf2p8affineqb.{8 * self._isa.vector}"
            terms = [self._writer.intrinsic(name, prepared[0], factor[0], BYTE(0))]
        else:
            pairs = zip(factor, prepared, strict=True)
            terms = [self._writer.intrinsic("llvm.x86.avx2.pshuf.b", *pair) for pair in pairs]
        return reduce(self._builder.xor, terms, total)

    def _tile(self, factors: Sequence[Word], count: Word, strip: Word, targets: Sequence[Word]) -> None:
        """Multiply rows of coefficients by a strip, keeping the sums in registers."""
        writer, columns = self._writer, range(0, self._isa.strip, self._isa.vector)
        sums = [self._bytes(None)] * (len(targets) * len(columns))
        with writer.loop(0, count, 1, sums) as index:
            row, earlier = strip + index * self._isa.strip, iter(sums)
            operands, later = [self._prepare(row + column) for column in columns], []
            for line in factors:
                factor = self._factor(writer.byte(line + index))
                later += [self._add_product(next(earlier), factor, operand) for operand in operands]
            sums[:] = later
        for address, total in zip(
            [each + column for each in targets for column in columns], sums, strict=True
        ):
            writer.store(address, total)

    def multiply(
        self,
        coefficients: Word,
        pitch: Word,
        outputs: Word,
        rows: Buffer,
        count: Word,
        scratch: Word,
        result: Word,
    ) -> None:
        """Rows are at least a strip long, and `scratch` holds a strip more than there are rows."""
        writer, width, length = self._writer, self._isa.strip, rows.size // count
        strip, tall = scratch + (width - 1) & -width, outputs & -_HEIGHT
        with writer.loop(0, length, width) as column:
            # The last strip overlaps the one before instead of running past the end.
            left = writer.choose(column > length - width, length - width, column)
            # Its part of each row is brought together, so that no row length can make them evict each other.
            with writer.loop(0, count, 1) as row:
                part = writer.load(rows.start + row * length + left, ir.VectorType(BYTE, width))
                writer.store(strip + row * width, part)
            for height, first, stop in (_HEIGHT, writer.word(0), tall), (1, tall, outputs):
                with writer.loop(first, stop, height) as top:
                    lines = [top + below for below in range(height)]
                    targets = [result + line * length + left for line in lines]
                    self._tile([coefficients + line * pitch for line in lines], count, strip, targets)

    def _add_multiple(self, coefficient: Word, source: Word, target: Word, length: Word) -> None:
        """The two may be the same row."""
        writer, factor = self._writer, self._factor(coefficient)
        with writer.loop(0, length, self._isa.vector) as at:
            total = writer.load(target + at, self._bytes)
            writer.store(target + at, self._add_product(total, factor, self._prepare(source + at)))

    def exchange(self, rows: Word, count: Word, length: Word, free: Buffer, pivots: Word) -> None:
        """Rows are padded to whole vectors. A pivot takes eight bytes."""
        writer = self._writer
        with writer.loop(0, count, 1) as index:
            row = rows + index * length
            column = writer.last(
                free.size, lambda at: (writer.byte(free.start + at) > 0) & (writer.byte(row + at) > 0)
            )
            writer.store(pivots + index * 8, column.value)
            with writer.when(column > -1):
                writer.set_byte(free.start + column, 0)
                # Adding (s + 1) times a row to itself scales it by s.
                factor = writer.byte(self._tables + _INVERSES + writer.byte(row + column)) ^ 1
                writer.set_byte(row + column, 1)
                self._add_multiple(factor, row, row, length)
                # With 1 added at the pivot, the sum also takes the factor out of the other row.
                writer.set_byte(row + column, writer.byte(row + column) ^ 1)
                with writer.loop(0, count, 1) as other, writer.when((other ^ index) > 0):
                    target = rows + other * length
                    self._add_multiple(writer.byte(target + column), row, target, length)
                writer.set_byte(row + column, writer.byte(row + column) ^ 1)

    def recover(self, absent: Buffer, known: Buffer, vectors: Buffer, coded: Buffer, block: Buffer) -> Word:
        """See `Kernel.recover`. The sizes agree, and packets are at least a strip long. 0 if it fails."""
        writer, count, width = self._writer, absent.size, self._isa.vector
        lost, size, pitch = vectors.size // count, block.size // count, count + (width - 1) & -width
        sizes = lost * pitch, count, lost * 8, coded.size, (count + 1) * self._isa.strip
        *offsets, total = accumulate(sizes, initial=writer.word(0))
        succeeded = writer.room(1)
        writer.set_byte(succeeded, 0)
        with writer.memory(total) as memory:
            rows, free, pivots, solved, scratch = (memory + offset for offset in offsets)

            def pivot(row: Word) -> Word:
                return writer.word(writer.load(pivots + row * 8, INT64))

            with writer.loop(0, lost, 1) as row:
                writer.copy(rows + row * pitch, vectors.start + row * count, count)
            writer.copy(free, absent.start, count)
            self.exchange(rows, lost, pitch, Buffer(free, count), pivots)
            with writer.when(writer.last(lost, lambda row: pivot(row) < 0) < 0):
                source = [known.start.value]
                with writer.loop(0, count, 1, source) as index:
                    length = writer.choose(writer.byte(absent.start + index) > 0, 0, size)
                    writer.copy(block.start + index * size, writer.word(source[0]), length)
                    source[0] = (length + writer.word(source[0])).value
                with writer.loop(0, lost, 1) as row:
                    writer.copy(block.start + pivot(row) * size, coded.start + row * size, size)
                self.multiply(rows, pitch, lost, block, count, scratch, solved)
                with writer.loop(0, lost, 1) as row:
                    writer.copy(block.start + pivot(row) * size, solved + row * size, size)
                writer.set_byte(succeeded, 1)
        return writer.byte(succeeded)


def routines(isa: InstructionSet) -> list[Routine]:
    """`multiply`, `exchange`, `recover`, `checksums` and `squeeze`."""

    def multiply(
        writer: Writer,
        tables: Buffer,
        factors: Buffer,
        rows: Buffer,
        count: Word,
        scratch: Buffer,
        result: Buffer,
    ) -> None:
        arithmetic, outputs = _Arithmetic(writer, isa, tables), factors.size // count
        with writer.unlocked():
            arithmetic.multiply(factors.start, count, outputs, rows, count, scratch.start, result.start)

    def exchange(writer: Writer, tables: Buffer, rows: Buffer, free: Buffer, pivots: Buffer) -> None:
        arithmetic, count = _Arithmetic(writer, isa, tables), pivots.size // 8
        with writer.unlocked():
            arithmetic.exchange(rows.start, count, rows.size // count, free, pivots.start)

    def recover(writer: Writer, tables: Buffer, *buffers: Buffer) -> Word:
        return _Arithmetic(writer, isa, tables).recover(*buffers)

    return [
        Routine("rrrnww", multiply),
        Routine("rwww", exchange),
        Routine("rrrrrw", recover),
        Routine("rnnnw", checksums),
        Routine("rnw", partial(squeeze, isa.vector // 8)),
    ]
