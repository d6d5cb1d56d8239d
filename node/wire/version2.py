"""Version 2 of the wire format: compact, and open to fields that come later.

Offers, closes and side frames state their transfer. Data and reports are many, so without a key they hide it
in their CRC, and carry one byte by which damage is told from another transfer.
"""

import struct
from collections.abc import Sequence

import numpy as np

from turncast.node.core import MICROSECOND, MILLISECOND, ceil_div
from turncast.node.layers import Rows
from turncast.node.wire.encoding import Encoding, row_size
from turncast.node.wire.fields import Reader, numbers
from turncast.node.wire.frames import (
    ROUNDS,
    SEQUENCES,
    Close,
    Data,
    Frame,
    FrameError,
    Offer,
    Page,
    Parameters,
    Report,
    Side,
)
from turncast.node.wire.offers import OfferReader, offer_fields
from turncast.node.wire.reports import read_report, report_body

NARROW, MEDIUM, WIDE, REPORT, OFFER, CALL, CLOSE, SIDE = range(8)
# Sequence, block, packet, and the block's count of source packets, as far as each kind has them.
_DATA = struct.Struct(">BH"), struct.Struct(">HHH"), struct.Struct(">HIHH")
_WRAPS = 256, SEQUENCES, SEQUENCES
_MANY = 16  # frames that repay being made in one table
_IN_MILLISECONDS = 1 << 31  # in `remaining`
_LEAST_MTU, _LEAST_KEYED_MTU = 32, 56
_USUAL_REPORT = 13  # flags, the time held, counts, and the head and base of the needs


def _data_kind(parameters: Parameters) -> int:
    blocks = None if parameters.size is None else parameters.geometry.blocks(parameters.size)
    return WIDE if blocks is None or blocks > 1 << 16 else MEDIUM if blocks > 1 else NARROW


def _place(kind: int, frame: Data, sequence: int, packet: int) -> bytes:
    block, sources = [frame.block] * (kind != NARROW), [frame.sources] * (kind == WIDE)
    return _DATA[kind].pack(sequence % _WRAPS[kind], *block, packet, *sources)


def _folded(transfer: int) -> int:
    half = transfer ^ transfer >> 16
    return (half ^ half >> 8) & 0xFF


class Wire(Encoding):
    version = 2

    def __init__(self, key: bytes | None = None) -> None:
        super().__init__(key)
        self._short_head = 5 if self.keyed else 2
        self._offers = OfferReader()

    def _kind_for(self, parameters: Parameters) -> int:
        # Under a key, a replayed frame must not pass for a new one after only 256 others.
        return max(_data_kind(parameters), MEDIUM if self.keyed else NARROW)

    def _head(self, kind: int, transfer: int) -> bytes:
        hidden = kind <= REPORT and not self.keyed
        return bytes([self._type | kind]) + (bytes([_folded(transfer)]) if hidden else transfer.to_bytes(4))

    def data_size(self, parameters: Parameters) -> int:
        return (
            self._short_head
            + _DATA[self._kind_for(parameters)].size
            + row_size(parameters.geometry)
            + self.check.size
        )

    def report_size(self, blocks: int, receiver: int = 1, round: int = 0) -> int:
        fixed = self._short_head + len(numbers(receiver, round % ROUNDS)) + 9 * self.keyed + self.check.size
        return fixed + _USUAL_REPORT + 2 * blocks

    def least_mtu(self) -> int:
        return _LEAST_KEYED_MTU if self.keyed else _LEAST_MTU

    def data_columns(self, first: int) -> tuple[Sequence[int], int, slice | None] | None:
        kind, at = first ^ self._type, self._short_head
        if kind == NARROW:
            return range(at), at + 1, slice(at, at + 1)
        if kind > WIDE:
            return None
        packet = at + (4 if kind == MEDIUM else 6)
        return (
            (*range(at), *range(at + 2, packet), *range(packet + 2, at + _DATA[kind].size)),
            packet,
            slice(at, at + 2),
        )

    def encode_run(
        self, parameters: Parameters, first: Data, spacing: int, packets: Sequence[int], rows: Rows
    ) -> Sequence[bytes]:
        kind, count = self._kind_for(parameters), len(packets)
        if count < _MANY:
            return self._data(kind, first, packets, [row.tobytes() for row in rows])
        head = self._head(kind, first.transfer) + _place(kind, first, 0, 0)
        _, packet, sequence = self.data_columns(head[0]) or ((), 0, None)
        assert sequence is not None
        table = np.empty((count, len(head) + rows.shape[1] + self.check.size), np.uint8)
        table[:, : len(head)] = np.frombuffer(head, np.uint8)
        sequences = np.arange(first.sequence, first.sequence + count) % _WRAPS[kind]
        table[:, sequence].view(f">u{sequence.stop - sequence.start}")[:, 0] = sequences
        table[:, packet : packet + 2].view(">u2")[:, 0] = packets
        table[:, len(head) : -self.check.size] = rows
        return self.check.seal_table(table, first.transfer)

    def _data(self, kind: int, first: Data, packets: Sequence[int], rows: Sequence[bytes]) -> list[bytes]:
        head = self._head(kind, first.transfer)
        bodies = (
            head + _place(kind, first, sequence, packet) + row
            for sequence, (packet, row) in enumerate(zip(packets, rows, strict=True), first.sequence)
        )
        return self.check.seal(bodies, first.transfer)

    def pages(self, offer: Offer, most: int) -> list[Page]:
        head = self._head(CALL if offer.closing else OFFER, offer.transfer) + numbers(offer.round % ROUNDS)
        room, bodies = most - len(head) - 4 - self.check.size, [b""]
        for each in offer_fields(offer, room):
            at = next((at for at, body in enumerate(bodies) if len(body) + len(each) <= room), len(bodies))
            bodies[at : at + 1] = [b"".join([*bodies[at : at + 1], each])]
        return [self._page(head, body) for body in bodies]

    def _page(self, head: bytes, fields: bytes) -> Page:
        def page(remaining: int) -> bytes:
            ticks = ceil_div(remaining, MICROSECOND)
            if ticks >= _IN_MILLISECONDS:
                ticks = _IN_MILLISECONDS | min(ceil_div(remaining, MILLISECOND), _IN_MILLISECONDS - 1)
            return self.check.seal([head + ticks.to_bytes(4) + fields])[0]

        return page

    def encode_report(self, report: Report, room: int) -> bytes:
        body = report_body(report, room - self._short_head - self.check.size)
        return self.check.seal([self._head(REPORT, report.transfer) + body], report.transfer)[0]

    def encode(self, frame: Frame) -> bytes:
        match frame:
            case Data():
                wide = frame.sources or frame.block >> 16
                kind = NARROW if frame.wrap < SEQUENCES else WIDE if wide else MEDIUM
                return self._data(kind, frame, [frame.packet], [frame.row])[0]
            case Offer():
                return self.pages(frame, 1 << 16)[0](frame.remaining)
            case Report():
                return self.encode_report(frame, 1 << 16)
            case Side():
                return self.check.seal([self._head(SIDE, frame.transfer) + frame.body])[0]
        assert isinstance(frame, Close)
        return self.check.seal([self._head(CLOSE, frame.transfer)])[0]

    def parse(self, frame: bytes) -> Frame:
        kind = self._kind(frame, SIDE + 1, 5)
        hidden = kind <= REPORT and not self.keyed
        body, transfer = self.check.open(frame, masked=hidden)
        if not hidden:
            transfer = int.from_bytes(body[1:5])
        elif body[1] != _folded(transfer):
            raise FrameError("bad checksum")
        at = 2 if hidden else 5
        if kind <= WIDE:
            row = body[at + _DATA[kind].size :]
            if not row:
                raise FrameError("wrong length for its kind")
            sequence, *place = _DATA[kind].unpack_from(body, at)
            if kind == NARROW:
                return Data(transfer, 0, 0, 0, place[0], row, sequence, _WRAPS[kind])
            return Data(transfer, 0, 0, place[0], place[1], row, sequence, SEQUENCES, *place[2:])
        reader = Reader(body, at)
        if kind == REPORT:
            return read_report(transfer, reader)
        if kind in (OFFER, CALL):
            round, (coarse, ticks) = reader.number(), divmod(reader.fixed(4), _IN_MILLISECONDS)
            remaining = ticks * (MILLISECOND if coarse else MICROSECOND)
            return self._offers.read(Offer(transfer, round, remaining, closing=kind == CALL), reader)
        return Close(transfer) if kind == CLOSE else Side(transfer, reader.rest())
