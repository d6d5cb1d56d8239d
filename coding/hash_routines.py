"""The inner loops of CRC-32 and SHAKE-128, for many short messages in one call."""

from functools import reduce
from typing import Any

from llvmlite import ir

from turncast.coding.assembler import BYTE, INT32, INT64, Buffer, Word, Writer

FOLD = 64  # bytes that a CRC takes in at a time, and so the fewest
RATE = 21  # words that SHAKE-128 takes in, or gives out, for each permutation

_CRC_POLYNOMIAL = 0x1_04C1_1DB7
_INT128, _LANE = ir.IntType(128), ir.VectorType(INT64, 2)
_ROUNDS = 24


def _reflected(value: int, bits: int) -> int:
    return int(f"{value:0{bits}b}"[::-1], 2)


def _divide(power: int) -> tuple[int, int]:
    """x to this power by the CRC's polynomial: the quotient and the remainder, in the CRC's order of bits."""
    quotient, rest = 0, 1 << power
    while (shift := rest.bit_length() - 33) >= 0:
        quotient, rest = quotient | 1 << shift, rest ^ _CRC_POLYNOMIAL << shift
    return _reflected(quotient, 33), _reflected(rest, 33)


def checksums(writer: Writer, data: Buffer, stride: Word, length: Word, blank: Word, sums: Buffer) -> None:
    """The CRC-32 of the first `length` bytes of each row, given that of so many zeros.

    The rest of a CRC is linear, and zeros in front do not change it. So a row is taken in whole steps, in
    which four lanes are each moved on by a multiplication with a power of x.
    """
    builder, lanes = writer.builder, range(0, FOLD, 16)

    def times(value: Any, constant: int, half: int = 0) -> Any:
        operands = builder.bitcast(value, _LANE), _LANE([constant, 0]), BYTE(half)
        return writer.intrinsic("llvm.x86.pclmulqdq", *operands)

    def fold(value: Any, bits: int, following: Any) -> Any:
        halves = times(value, _divide(bits + 32)[1]), times(value, _divide(bits - 32)[1], 1)
        return reduce(builder.xor, halves, following)

    def low(value: Any) -> Any:
        return builder.and_(value, _LANE([0xFFFF_FFFF, 0]))

    def shifted(value: Any, bits: int) -> Any:
        return builder.bitcast(builder.lshr(builder.bitcast(value, _INT128), _INT128(bits)), _LANE)

    staged, head, step = writer.room(2 * FOLD // 8), length & FOLD - 1, ir.VectorType(BYTE, FOLD)
    writer.store(staged, step(None))
    with writer.loop(0, sums.size // 4, 1) as index:
        row = data.start + index * stride
        writer.store(staged + FOLD, writer.load(row, step))
        state = [writer.load(staged + head + lane, _LANE) for lane in lanes]
        with writer.loop(row + head, row + length, FOLD, state) as at:
            pairs = zip(state, lanes, strict=True)
            state[:] = [fold(value, 8 * FOLD, writer.load(at + lane, _LANE)) for value, lane in pairs]
        value = reduce(lambda value, following: fold(value, 128, following), state)
        value = builder.xor(shifted(value, 64), times(value, _divide(96)[1]))
        value = builder.xor(shifted(value, 32), times(low(value), _divide(64)[1]))
        quotient = low(times(low(value), _divide(64)[0]))  # Barrett's reduction
        value = builder.xor(value, times(quotient, _reflected(_CRC_POLYNOMIAL, 33)))
        crc = writer.word(builder.extract_element(shifted(value, 32), INT32(0))) ^ blank
        writer.store(sums.start + index * 4, builder.trunc(crc.value, INT32))


def _round_constants() -> list[int]:
    """From the shift register of FIPS 202."""
    constants, register = [0] * _ROUNDS, 1
    for step in range(7 * _ROUNDS):
        constants[step // 7] |= (register & 1) << (1 << step % 7) - 1
        register = register << 1 ^ 0x171 * (register >> 7)
    return constants


def _keccak_round(builder: Any, state: list[Any]) -> list[Any]:
    """All but the constant. Word x + 5y of the state is a vector, with a lane for each message."""

    def turned(value: Any, bits: int) -> Any:
        left, right = (value.type([each] * value.type.count) for each in (bits, 64 - bits))
        return builder.or_(builder.shl(value, left), builder.lshr(value, right))

    parities = [reduce(builder.xor, state[x::5]) for x in range(5)]
    mixes = [builder.xor(parities[x - 1], turned(parities[(x + 1) % 5], 1)) for x in range(5)]
    mixed = [builder.xor(word, mixes[at % 5]) for at, word in enumerate(state)]
    moved, x, y = mixed.copy(), 1, 0
    for step in range(1, 25):
        word, x, y = mixed[x + 5 * y], y, (2 * x + 3 * y) % 5
        moved[x + 5 * y] = turned(word, step * (step + 1) // 2 % 64)
    rows = [moved[first : first + 5] for first in range(0, 25, 5)]
    return [
        builder.xor(row[x], builder.and_(builder.not_(row[(x + 1) % 5]), row[(x + 2) % 5]))
        for row in rows
        for x in range(5)
    ]


def squeeze(lanes: int, writer: Writer, padded: Buffer, turns: Word, output: Buffer) -> None:
    """For each group of `lanes` messages, RATE vectors are read, and `turns` times as many written."""
    builder, vector, size = writer.builder, ir.VectorType(INT64, lanes), 8 * lanes
    constants = writer.room(_ROUNDS)
    for at, value in enumerate(_round_constants()):
        writer.store(constants + 8 * at, INT64(value))
    with writer.loop(0, padded.size, RATE * size) as group:
        state = [writer.load(padded.start + group + at * size, vector) for at in range(RATE)]
        state += [vector(None)] * (25 - RATE)
        with writer.loop(0, turns, 1, state) as turn:
            with writer.loop(0, _ROUNDS, 1, state) as number:
                state[:] = _keccak_round(builder, state)
                constant = writer.load(constants + number * 8, ir.VectorType(INT64, 1))
                spread = builder.shuffle_vector(constant, constant, ir.VectorType(INT32, lanes)(None))
                state[0] = builder.xor(state[0], spread)
            target = output.start + group * turns + turn * (RATE * size)
            for at in range(RATE):
                writer.store(target + at * size, state[at])
