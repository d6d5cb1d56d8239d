"""The fields GF(2^g), as galois defines them."""

from dataclasses import dataclass, field
from functools import cache
from importlib.util import find_spec

import numpy as np

from turncast.coding.kernels import kernel_for
from turncast.coding.symbols import Octets, Symbols, pack, symbol_type, unpack

MAX_BITS = 32

# galois's defaults (Conway polynomials) for the usual fields: importing it takes seconds and 190 MB.
_POLYNOMIALS = {1: 0x3, 8: 0x11D, 16: 0x1002D, 20: 0x1006F3}


def check_available(bits: int) -> None:
    """Refuse a field that takes galois where that is missing, without the cost of importing it."""
    if bits not in _POLYNOMIALS and find_spec("galois") is None:
        raise ValueError(
            f"GF(2^{bits}) needs galois, which is not installed. "
            "Use a field of 1, 8, 16 or 20 bits, or `pip install galois`."
        )


@cache
def _polynomial(bits: int) -> int:
    if bits in _POLYNOMIALS:
        return _POLYNOMIALS[bits]
    check_available(bits)
    import galois

    # In its usual mode galois first spends seconds compiling for GF(2), which a look-up never repays.
    mode = galois.GF2.ufunc_mode
    galois.GF2.compile("python-calculate")
    try:
        return int(galois.conway_poly(2, bits))
    finally:
        galois.GF2.compile(mode)


@dataclass(frozen=True, slots=True)
class Field:
    """GF(2^bits). A symbol is an integer whose binary digits are a polynomial's coefficients."""

    bits: int  # g
    polynomial: int = field(init=False, repr=False, compare=False)
    dtype: np.dtype[np.unsignedinteger] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.bits, bool) or not isinstance(self.bits, int | np.integer):
            raise TypeError(f"Argument 'bits' must be an integer, not {self.bits!r}.")
        if not 1 <= self.bits <= MAX_BITS:
            raise ValueError(f"Argument 'bits' must be from 1 to {MAX_BITS}, not {self.bits}.")
        object.__setattr__(self, "bits", int(self.bits))
        object.__setattr__(self, "polynomial", _polynomial(self.bits))
        object.__setattr__(self, "dtype", symbol_type(self.bits))

    def packed_size(self, count: int) -> int:
        """The bytes that `count` coefficients take in a frame."""
        return (count * self.bits + 7) // 8

    def coded_size(self, payload: int) -> int:
        """The bytes of a coded packet: `payload` bytes padded to whole symbols, then to whole bytes."""
        return self.packed_size(-(-8 * payload // self.bits))

    def matmul(self, coefficients: np.ndarray, rows: np.ndarray) -> Symbols:
        """The product of an (m, k) and a (k, n) array of symbols, as a new (m, n) array of `dtype`."""
        coefficients = self._checked("coefficients", coefficients)
        rows = self._checked("rows", rows)
        if coefficients.shape[1] != len(rows):
            raise ValueError(
                "Argument 'coefficients' must have one column for each row of 'rows', "
                f"not shape {coefficients.shape} against {rows.shape}."
            )
        return multiply(self, coefficients, rows)

    def _checked(self, name: str, array: object) -> Symbols:
        if not isinstance(array, np.ndarray):
            raise TypeError(f"Argument '{name}' must be a numpy array, not {type(array).__name__}.")
        if array.ndim != 2:
            raise ValueError(f"Argument '{name}' must have 2 dimensions, not shape {array.shape}.")
        # A subclass, such as galois's, would bring its own arithmetic into the kernels.
        plain = np.asarray(array)
        if plain.dtype == self.dtype and self.bits == 8 * plain.itemsize:
            return plain
        if plain.dtype.kind not in "iu":
            raise TypeError(f"Argument '{name}' must have an integer dtype, not {plain.dtype}.")
        for value in (int(plain.min(initial=0)), int(plain.max(initial=0))):
            if value >> self.bits:
                raise ValueError(
                    f"Argument '{name}' must hold elements of GF(2^{self.bits}), "
                    f"from 0 to {(1 << self.bits) - 1}, not {value}."
                )
        return plain.astype(self.dtype, copy=False)


def multiply(field: Field, coefficients: Symbols, rows: Symbols) -> Symbols:
    """`Field.matmul` for arguments that are known to be right."""
    return kernel_for(field.polynomial, len(coefficients) * rows.size).multiply(coefficients, rows)


def to_rows(field: Field, packets: Octets, payload: int) -> Symbols:
    """Source or coded packets of a block with `payload` bytes a packet, in the form the kernels take."""
    # In GF(2) the kernels only add rows, which works as well on eight symbols to a byte.
    if field.bits in (1, 8):
        return packets
    return unpack(packets, field.bits, -(-8 * payload // field.bits))


def to_packets(field: Field, rows: Symbols) -> Octets:
    """The inverse of `to_rows`, padded as coded packets are."""
    return rows.view(np.uint8) if field.bits in (1, 8) else pack(rows, field.bits)
