"""Version 1 of the wire format: fields of fixed width. The block protocol has no other."""

import struct
from collections.abc import Sequence
from itertools import chain, islice, repeat

from turncast.node.core import MICROSECOND, MILLISECOND, ceil_div
from turncast.node.layers import Rows
from turncast.node.settings import MAX_WINDOW_BLOCKS, Geometry, Scheme
from turncast.node.wire.encoding import STATUSES, Encoding, offered_geometry, row_size, status_of
from turncast.node.wire.fields import encode_stamp, parse_stamp
from turncast.node.wire.frames import (
    MAX_COPIES,
    Answer,
    BlockAck,
    BlockData,
    Close,
    Data,
    Frame,
    FrameError,
    Offer,
    OpenSlots,
    Page,
    Parameters,
    Patience,
    Report,
    Slot,
    need_runs,
)

CODED, PLAIN, BLOCK_ACK, DATA, OFFER, REPORT, CLOSE = range(7)
_U32 = 0xFFFF_FFFF
_UNKNOWN_SIZE = (1 << 64) - 1
_KNOWN_STATUSES = 8
_NOBODY = bytes(4)  # no receiver has this number, so its slots can carry the stamp past earlier releases
_LINGER_SHARE = 4  # of the timeout: senders of this version poll at least twice in that time

_CLOSE = struct.Struct(">BI")
_BLOCK = struct.Struct(">BIIHH")
_BLOCK_ACK = struct.Struct(">BIIHHHHB")
_DATA = struct.Struct(">BIIIIH")
_DATA_COLUMNS = (*range(9), *range(13, 17)), 17, None  # type, transfer and round, then block
_OFFER = struct.Struct(">BIII16sQHHBHHBIIHI")
_REPORT = struct.Struct(">BIIIBBIIIIBI")


def _ticks(time: int, tick: int = MICROSECOND) -> int:
    return min(ceil_div(time, tick), _U32)


def block_sizes(geometry: Geometry, scheme: Scheme, *, keyed: bool = False) -> tuple[int, int]:
    """The bytes of a data frame and of an ACK in the block protocol."""
    check = 16 if keyed else 4
    if scheme == "coded":
        body = ceil_div(geometry.block_packets * geometry.field_bits, 8) + row_size(geometry)
    else:
        body = 2 + geometry.payload
    bitmap = ceil_div(geometry.block_packets, 8) if scheme == "selective-repeat" else 0
    return _BLOCK.size + body + check, _BLOCK_ACK.size + bitmap + check


class Wire(Encoding):
    version = 1

    def __init__(self, key: bytes | None = None) -> None:
        super().__init__(key)
        self._slot = struct.Struct(">IIQ" if self.keyed else ">II")

    def data_size(self, parameters: Parameters) -> int:
        return _DATA.size + row_size(parameters.geometry) + self.check.size

    def report_size(self, blocks: int, receiver: int = 1, round: int = 0) -> int:
        return _REPORT.size + 8 * self.keyed + 2 * blocks + self.check.size

    def least_mtu(self) -> int:
        return _OFFER.size + self._slot.size + self.check.size

    def data_columns(self, first: int) -> tuple[Sequence[int], int, slice | None] | None:
        return _DATA_COLUMNS if first == self._type | DATA else None

    def encode_run(
        self,
        parameters: Parameters | None,
        first: Data,
        spacing: int,
        packets: Sequence[int],
        rows: Rows | list[bytes],
    ) -> Sequence[bytes]:
        head, start = _DATA.pack, (self._type | DATA, first.transfer, first.round & _U32)
        return self.check.seal(
            head(*start, _ticks(first.remaining - index * spacing), first.block, packet) + bytes(row)
            for index, (packet, row) in enumerate(zip(packets, rows, strict=True))
        )

    def pages(self, offer: Offer, most: int) -> list[Page]:
        slots = [each for slot in offer.slots for each in slot.singly()]
        each = 1 + max(0, most - self.least_mtu()) // self._slot.size
        # All of a transfer's offers have the stamp, or else none. One that calls must leave room for a slot.
        stamp, calls = self._stamp_slots(offer), not (offer.parameters and offer.parameters.one_way)
        if len(stamp) + calls > each:
            stamp = []
        each = max(1, each - len(stamp))
        return [self._page(offer, stamp, slots[at : at + each]) for at in range(0, len(slots) or 1, each)]

    def _stamp_slots(self, offer: Offer) -> list[bytes]:
        stamp, room = (
            encode_stamp(offer.parameters.stamp if offer.parameters else None),
            self._slot.size - len(_NOBODY),
        )
        return [_NOBODY + stamp[at : at + room].ljust(room, b"\0") for at in range(0, len(stamp), room)]

    def _page(self, offer: Offer, stamp: list[bytes], slots: Sequence[Slot]) -> Page:
        assert offer.parameters and offer.patience and offer.answer
        fingerprint, size, geometry, window, one_way, *_ = offer.parameters
        start, length, number = offer.open or (0, 0, 0)
        fields = (
            *(fingerprint, _UNKNOWN_SIZE if size is None else size),
            *(geometry.block_packets, geometry.payload, geometry.field_bits),
            *(window, min(self._span(offer.answer.room), window or 0), 0 if one_way else offer.answer.copies),
            *(_ticks(start), _ticks(length), number, _ticks(offer.patience.timeout, MILLISECOND)),
        )
        listed = b"".join(stamp) + b"".join(
            self._slot.pack(k, _U32 if wait is None else min(_ticks(wait), _U32 - 1), *[nonce] * self.keyed)
            for k, wait, nonce, *_ in slots
        )
        head = self._type | OFFER, offer.transfer, offer.round & _U32
        return lambda remaining: self.check.seal([_OFFER.pack(*head, _ticks(remaining), *fields) + listed])[0]

    def _span(self, room: int) -> int:
        return min(max(0, room - self.report_size(0)) // 2, MAX_WINDOW_BLOCKS)

    def encode_report(self, report: Report, room: int) -> bytes:
        held, unheard, drift = (
            min(time // MICROSECOND, _U32) for time in (report.held, report.unheard, report.drift)
        )
        seen = held, unheard, (report.heard or 0) & _U32, drift, report.overflowed, report.base
        body = _REPORT.pack(
            self._type | REPORT, *report[:3], STATUSES.index(report.status), report.copy, *seen
        )
        needs = list(islice(chain.from_iterable(repeat(*run) for run in report.needs), self._span(room)))
        nonce = report.nonce.to_bytes(8) if self.keyed else b""
        return self.check.seal([body + nonce + struct.pack(f">{len(needs)}H", *needs)])[0]

    def encode(self, frame: Frame) -> bytes:
        match frame:
            case Data():
                return self.encode_run(None, frame, 0, [frame.packet], [frame.row])[0]
            case Offer():
                return self._page(frame, self._stamp_slots(frame), frame.slots)(frame.remaining)
            case Report():
                return self.encode_report(frame, self.report_size(MAX_WINDOW_BLOCKS))
            case BlockData():
                body = _BLOCK.pack(self._type | (CODED if frame.coded else PLAIN), *frame[:4]) + frame.body
            case BlockAck():
                status = STATUSES.index(frame.status)
                body = _BLOCK_ACK.pack(self._type | BLOCK_ACK, *frame[:6], status) + frame.lacking
            case _:
                assert isinstance(frame, Close)
                body = _CLOSE.pack(self._type | CLOSE, frame.transfer)
        return self.check.seal([body])[0]

    def parse(self, frame: bytes) -> Frame:
        kind = self._kind(frame, CLOSE + 1, _CLOSE.size)
        try:
            return self._parse_body(kind, self.check.open(frame)[0])
        except struct.error:
            raise FrameError("wrong length for its kind") from None

    def _parse_body(self, kind: int, body: bytes) -> Frame:
        if kind == DATA and len(body) > _DATA.size:
            _, transfer, round, remaining, block, packet = _DATA.unpack_from(body)
            return Data(transfer, round, remaining * MICROSECOND, block, packet, body[_DATA.size :])
        if kind in (CODED, PLAIN):
            _, transfer, block, round, remaining = _BLOCK.unpack_from(body)
            return BlockData(transfer, block, round, remaining, kind == CODED, body[_BLOCK.size :])
        if kind == BLOCK_ACK:
            _, transfer, block, round, receiver, need, heard, code = _BLOCK_ACK.unpack_from(body)
            status, lacking = status_of(code, _KNOWN_STATUSES), body[_BLOCK_ACK.size :]
            return BlockAck(transfer, block, round, receiver, need, heard, status, lacking)
        if kind == OFFER:
            return self._parse_offer(body)
        if kind == REPORT:
            return self._parse_report(body)
        if kind == CLOSE:
            return Close(_CLOSE.unpack(body)[1])
        raise FrameError("wrong length for its kind")

    def _parse_offer(self, body: bytes) -> Offer:
        _, transfer, round, remaining, fingerprint, size, *rest = _OFFER.unpack_from(body)
        packets, payload, bits, window, span, copies, start, length, number, timeout = rest
        size = None if size == _UNKNOWN_SIZE else size
        geometry = offered_geometry(packets, payload, bits, size)
        if not 0 < window <= geometry.widest_window or span > window:
            raise FrameError("offers a window beyond the limits")
        if copies > MAX_COPIES:
            raise FrameError("asks for too many copies")
        listed, stamp = body[_OFFER.size :], b""
        while listed.startswith(_NOBODY) and len(listed) >= self._slot.size:
            listed, stamp = listed[self._slot.size :], stamp + listed[len(_NOBODY) : self._slot.size]
        return Offer(
            transfer,
            round,
            remaining * MICROSECOND,
            Parameters(fingerprint, size, geometry, window, one_way=not copies, stamp=parse_stamp(stamp)),
            Patience(timeout * MILLISECOND, timeout * MILLISECOND // _LINGER_SHARE),
            Answer(self.report_size(span), copies),
            tuple(
                Slot(receiver, None if wait == _U32 else wait * MICROSECOND, *nonce)
                for receiver, wait, *nonce in self._slot.iter_unpack(listed)
            ),
            OpenSlots(start * MICROSECOND, length * MICROSECOND, number) if number else None,
            version=1,
        )

    def _parse_report(self, body: bytes) -> Report:
        _, transfer, round, receiver, code, copy, *rest = _REPORT.unpack_from(body)
        held, unheard, heard, drift, overflowed, base = rest
        start = _REPORT.size + 8 * self.keyed
        count = (len(body) - start) // 2
        if not 0 <= count <= MAX_WINDOW_BLOCKS:
            raise FrameError("wrong length for its kind")
        return Report(
            transfer,
            round,
            receiver,
            status_of(code, _KNOWN_STATUSES),
            copy,
            held * MICROSECOND,
            unheard * MICROSECOND,
            heard,
            drift * MICROSECOND,
            overflowed > 0,
            base,
            int.from_bytes(body[_REPORT.size : start]),
            need_runs(struct.unpack(f">{count}H", body[start:])),
            version=1,
        )
