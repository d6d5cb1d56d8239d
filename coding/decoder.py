"""A block from any sufficient set of its source and coded packets.

Adding a packet only stores it. Arithmetic waits until the rank is asked for, or until there are enough
packets that the block may be complete. It then involves only the coded packets' coefficients. Payloads are
first touched by `decode`, which works out only the source packets that are absent. In a small
block the calls would cost more than the arithmetic, so there the kernel does both at once if it can.
"""

from collections.abc import Sequence

import numpy as np

from turncast.coding.elimination import Elimination
from turncast.coding.field import Field, to_packets, to_rows
from turncast.coding.kernels import kernel_for
from turncast.coding.symbols import BytesLike, Octets, join_vectors, unpack

_SMALL_JOB = 4_000_000  # products
_COPY_COST = 30  # the products that take as long as copying a byte to fresh memory
_GAP = 2  # in `_absent`, for a packet that was missing from the middle of a batch


class Decoder:
    """Collects one block of `count` packets of `payload` bytes.

    Packets may come in any order, and duplicate or dependent ones are dropped. Except in the `_rows`
    methods, the decoder keeps the source packets' buffers, so the caller must not reuse them.
    """

    __slots__ = (
        "_absent",
        "_coded",
        "_coded_size",
        "_count",
        "_elimination",
        "_field",
        "_payload",
        "_room",
        "_sources",
        "_vector_size",
        "_vectors",
    )

    def __init__(self, field: Field, count: int, payload: int) -> None:
        if count < 1:
            raise ValueError(f"Argument 'count' must be at least 1, not {count}.")
        if payload < 1:
            raise ValueError(f"Argument 'payload' must be at least 1, not {payload}.")
        self._field = field
        self._count = count
        self._payload = payload
        octets = field.bits == 8
        self._vector_size = count if octets else field.packed_size(count)
        self._coded_size = payload if octets else field.coded_size(payload)
        # Packets that came together stand in the first one's place, so joining all gives them in order.
        self._sources: list[BytesLike] = [b""] * count
        self._absent = bytearray(b"\1") * count
        self._vectors = bytearray()  # the coded packets' coefficients, side by side
        self._coded = bytearray()  # and the packets
        # `count` less the packets held. Reaching 0 forces a check, so 0 between calls means complete.
        self._room = count
        # Covers the coded packets from the first on, one for each of its pivots.
        self._elimination: Elimination | None = None

    def add_source(self, index: int, data: BytesLike) -> None:
        """Take the block's packet number `index`, uncoded."""
        if not 0 <= index < self._count:
            raise ValueError(f"Argument 'index' must be from 0 to {self._count - 1}, not {index}.")
        if type(data) is not bytes:
            data = _flat(data)
        if len(data) != self._payload:
            raise ValueError(f"Argument 'data' must be {self._payload} bytes, not {len(data)}.")
        if self._room and (absent := self._absent[index]):
            if absent == _GAP:
                self._split(self._sources, index)
            self._absent[index] = 0
            self._sources[index] = data
            if self._elimination is not None and not self._elimination.withdraw(index):
                self._elimination = None
            self._room -= 1
            if not self._room:
                self._drop_dependent()

    def add_sources(self, first: int, data: BytesLike) -> None:
        """Take uncoded packets from number `first` on, side by side in `data`. Faster than one by one."""
        count, left_over = divmod(len(data := _flat(data)), self._payload)
        if left_over or not count:
            raise ValueError(
                f"Argument 'data' must hold packets of {self._payload} bytes, not {len(data)} bytes."
            )
        if not 0 <= first <= self._count - count:
            raise ValueError(f"Packets {first} to {first + count - 1} are not in a block of {self._count}.")
        self._add_batch(range(first, first + count), data)

    def add_source_rows(self, indices: Sequence[int], data: BytesLike | Octets) -> None:
        """Take the uncoded packets with these numbers, which are side by side in `data`, or its rows."""
        if type(data) is not bytes or len(data) != len(indices) * self._payload:
            data = _own(data, len(indices), self._payload)
        numbers = indices.tolist() if isinstance(indices, np.ndarray) else list(indices)
        if not (ordered := sorted(numbers)):
            return
        if ordered[0] < 0 or ordered[-1] >= self._count:
            wrong = ordered[0] if ordered[0] < 0 else ordered[-1]
            raise ValueError(f"Each of 'indices' must be from 0 to {self._count - 1}, not {wrong}.")
        if ordered == numbers:
            self._add_batch(numbers, data)
        else:
            self._add_each(numbers, data)

    def _add_batch(self, indices: Sequence[int], data: BytesLike) -> None:
        """The indices do not fall. If all are new, and no earlier packet is among them, they stay whole."""
        absent, first, stop, count = self._absent, indices[0], indices[-1] + 1, len(indices)
        if (
            count > self._room
            or self._elimination is not None
            or self._coded_size > self._payload
            or absent.count(1, first, stop) < stop - first
        ):
            return self._add_each(indices, data)
        absent[first:stop] = b"\2" * (stop - first)  # _GAP
        for index in indices:
            absent[index] = 0
        if absent.count(0, first, stop) < count:  # some came twice
            absent[first:stop] = b"\1" * (stop - first)
            return self._add_each(indices, data)
        self._sources[first] = data
        self._room -= count
        if not self._room:
            self._drop_dependent()

    def _add_each(self, indices: Sequence[int], data: BytesLike) -> None:
        for index, at in zip(indices, range(0, len(data), self._payload), strict=True):
            self.add_source(index, data[at : at + self._payload])

    def _split(self, packets: list[BytesLike], gap: int) -> None:
        """Cut the batch that spans a gap in two, so that a packet can go between."""
        start = gap - 1
        while not packets[start]:
            start -= 1
        batch, cut = memoryview(packets[start]), self._absent.count(0, start, gap) * self._payload
        if 0 < cut < len(batch):
            packets[start], packets[self._absent.find(0, gap)] = batch[:cut], batch[cut:]

    def add_coded(self, coefficients: bytes, data: BytesLike) -> None:
        """Take a coded packet, with its packed coefficients."""
        if type(data) is not bytes:
            data = _flat(data)
        if len(coefficients) != self._vector_size:
            raise ValueError(
                f"Argument 'coefficients' must be {self._vector_size} bytes, not {len(coefficients)}."
            )
        if len(data) != self._coded_size:
            raise ValueError(f"Argument 'data' must be {self._coded_size} bytes, not {len(data)}.")
        if self._room:
            self._vectors.extend(coefficients)
            self._coded.extend(data)
            self._room -= 1
            if not self._room:
                self._drop_dependent()

    def add_coded_rows(self, coefficients: Sequence[bytes] | Octets, data: BytesLike | Octets) -> None:
        """Take a coded packet for each packed vector. They are side by side in `data`, or its rows."""
        count, size, length = len(coefficients), self._coded_size, self._vector_size
        vectors = join_vectors(coefficients, length)
        if type(data) is not bytes or len(data) != count * size:
            data = _own(data, count, size)
        first = 0
        while self._room and first < count:
            stop = first + self._room if first + self._room < count else count
            self._vectors += vectors[first * length : stop * length]
            self._coded += data[first * size : stop * size]
            self._room -= stop - first
            first = stop
            if not self._room:
                self._drop_dependent()

    @property
    def complete(self) -> bool:
        """Whether the block can be decoded."""
        return not self._room

    @property
    def missing(self) -> int:
        """The degrees of freedom still needed."""
        self._drop_dependent()
        return self._room

    @property
    def rank(self) -> int:
        """The degrees of freedom held."""
        return self._count - self.missing

    def decode(self) -> bytearray:
        """The block's `count * payload` bytes, in a new buffer."""
        if self._room:
            raise ValueError(
                f"The block lacks {self.missing} of its {self._count} degrees of freedom. "
                "Add packets until `complete` is true."
            )
        elimination = self._elimination
        if elimination is None or not self._coded:
            return bytearray().join(self._sources)
        field, payload, size = self._field, self._payload, self._coded_size
        packets = self._sources.copy()
        if size > payload:
            packets = [bytes(data).ljust(size, b"\0") for data in packets]
        coded = memoryview(self._coded)
        for pivot, at in sorted(zip(elimination.pivots, range(0, len(coded), size), strict=True)):
            if self._absent[pivot] == _GAP:
                self._split(packets, pivot)
            packets[pivot] = coded[at : at + size]
        block = bytearray().join(packets)
        table = np.ndarray((self._count, size), np.uint8, block)
        solved = to_packets(field, elimination.solve(to_rows(field, table, payload))).data.cast("B")
        places, at = memoryview(block), 0
        for pivot in elimination.pivots:
            places[pivot * size : (pivot + 1) * size] = solved[at : (at := at + size)]
        return bytearray(table[:, :payload].tobytes()) if size > payload else block

    def _drop_dependent(self) -> None:
        """Make `_room` exact. A packet in the span of the others stays so, whatever comes later."""
        if not self._coded:
            return
        if self._elimination is None:
            if not self._room and self._recovered():
                return
            self._elimination = Elimination(self._field, self._absent, narrow=self._worth_narrowing())
        first, length, size = len(self._elimination.pivots), self._vector_size, self._coded_size
        fresh = len(self._coded) // size - first
        if not fresh:
            return
        packed = np.ndarray((fresh, length), np.uint8, self._vectors[first * length :])
        kept = self._elimination.add(unpack(packed, self._field.bits, self._count))
        for index in sorted(set(range(fresh)).difference(kept), reverse=True):
            del self._coded[(first + index) * size : (first + index + 1) * size]
            del self._vectors[(first + index) * length : (first + index + 1) * length]
        self._room += fresh - len(kept)

    def _worth_narrowing(self) -> bool:
        """Whether the products that it saves outweigh its extra calls, and its copy of the known packets."""
        known = self._absent.count(0)
        return (self._count - known) ** 2 * known > _SMALL_JOB + _COPY_COST * known * self._payload

    def _recovered(self) -> bool:
        """Try to work out a small block in one call. It then stands for its source packets."""
        if self._field.bits != 8 or len(self._coded) * self._count > _SMALL_JOB:
            return False
        kernel = kernel_for(self._field.polynomial, 0)
        block = kernel.recover(self._absent, b"".join(self._sources), self._vectors, self._coded)
        if block is not None:
            self._sources, self._coded = [block], bytearray()
        return block is not None


def _flat(data: BytesLike) -> BytesLike:
    """The same buffer, with a length that counts bytes."""
    view = memoryview(data)
    return data if view.nbytes == len(data) else view.cast("B") if view.c_contiguous else view.tobytes()


def _own(data: BytesLike | Octets, count: int, size: int) -> bytes:
    """`count` packets side by side, in a buffer that nobody can change."""
    if type(data) is not bytes:
        if isinstance(data, np.ndarray) and (data.dtype != np.uint8 or data.shape[1:] not in ((), (size,))):
            raise ValueError(
                f"Argument 'data' must have rows of {size} uint8, not {data.shape} {data.dtype}."
            )
        data = data.tobytes() if isinstance(data, np.ndarray) else bytes(data)
    if len(data) != count * size:
        raise ValueError(f"Argument 'data' must hold {count} packets of {size} bytes, not {len(data)} bytes.")
    return data
