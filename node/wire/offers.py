"""The fields of an offer, in version 2."""

from collections.abc import Iterator
from typing import Any

from turncast.node.settings import FILE_FIELDS, MAX_RECEIVERS
from turncast.node.wire.encoding import offered_geometry
from turncast.node.wire.fields import Reader, coarse, encode_stamp, field, microseconds, numbers, parse_stamp
from turncast.node.wire.frames import (
    MAX_COPIES,
    NO_FINGERPRINT,
    SEQUENCES,
    Answer,
    FrameError,
    Offer,
    OpenSlots,
    Parameters,
    Patience,
    Slot,
    Timetable,
)

PARAMETERS, PIECE, PATIENCE, TIMETABLE, OPEN, SLOTS, RELEASES = range(1, 8)
_SIZED, _RESUMABLE, _ONE_WAY, _REPEATS, _REQUIRED = 0x04, 0x08, 0x10, 0x20, 0xC0  # after the field's two bits
_RANGE, _NONCE = 1, 2  # below a slot's receiver
_PIECE_HEAD = 4  # the most that a piece spends on its field's head, its total and its offset
_MOST_GATHERED = 16
_ONE_BYTE = 0x7F  # the largest number that takes no more


def offer_fields(offer: Offer, room: int) -> Iterator[bytes]:
    """Each within `room` bytes."""
    if offer.parameters:
        parameters = _parameters(offer.parameters)
        if len(whole := field(PARAMETERS, parameters)) <= room:
            yield whole
        else:
            step = room - _PIECE_HEAD
            for at in range(0, len(parameters), step):
                yield field(PIECE, bytes([len(parameters), at]) + parameters[at : at + step])
    if offer.patience:
        yield field(PATIENCE, bytes(map(coarse, offer.patience)))
    if offer.timetable:
        sequence, frames, spacing, tail = offer.timetable
        timetable = (sequence % SEQUENCES).to_bytes(2) + numbers(frames, spacing, microseconds(tail))
        if len(whole := field(TIMETABLE, timetable)) <= room:  # or else the offers alone time the burst
            yield whole
    answer = numbers(offer.answer.room * MAX_COPIES + offer.answer.copies - 1) if offer.answer else b""
    if offer.open:
        start, length, number = offer.open
        times = answer + numbers(microseconds(start), microseconds(length))
        whole = field(OPEN, times + numbers(number))
        yield whole if len(whole) <= room else field(OPEN, times + numbers(min(number, _ONE_BYTE)))
    yield from _listing(SLOTS, answer, [slot for slot in offer.slots if slot.wait is not None], room)
    yield from _listing(RELEASES, b"", [slot for slot in offer.slots if slot.wait is None], room)


def _parameters(parameters: Parameters) -> bytes:
    geometry, resumable = parameters.geometry, parameters.fingerprint != NO_FINGERPRINT
    flags = (
        FILE_FIELDS.index(geometry.field_bits)
        | _SIZED * (parameters.size is not None)
        | _RESUMABLE * resumable
    )
    flags |= _ONE_WAY * parameters.one_way | _REPEATS * parameters.repeats
    size = b"" if parameters.size is None else numbers(parameters.size)
    shape = numbers(geometry.block_packets, geometry.payload)
    # The stamp ends them, where earlier releases skip it and nobody can take it off a recording.
    return bytes([flags]) + shape + size + parameters.fingerprint * resumable + encode_stamp(parameters.stamp)


def _listing(kind: int, head: bytes, slots: list[Slot], room: int) -> Iterator[bytes]:
    body, pending = head, slots[::-1]
    while pending:
        slot = pending.pop()
        entry = _entry(slot)
        if len(field(kind, head + entry)) > room and slot.receivers > 1:
            pending += slot.singly()[::-1]
            continue
        if body != head and len(field(kind, body + entry)) > room:
            yield field(kind, body)
            body = head
        body += entry
    if slots:
        yield field(kind, body)


def _entry(slot: Slot) -> bytes:
    ranged = slot.receivers > 1
    values = [slot.receiver << 2 | _RANGE * ranged | _NONCE * bool(slot.nonce), *[slot.receivers] * ranged]
    if slot.wait is not None:
        values += map(microseconds, (slot.wait, slot.step)[: 1 + ranged])
    return numbers(*values) + slot.nonce.to_bytes(8) * bool(slot.nonce)


class OfferReader:
    """Keeps the pieces of a few transfers' parameters. An offer has them once the last piece has come."""

    def __init__(self) -> None:
        self._gathered: dict[tuple[int, int], dict[int, int]] = {}  # by transfer and length: byte by offset

    def read(self, offer: Offer, reader: Reader) -> Offer:
        parts: dict[str, Any] = {}
        slots: list[Slot] = []
        for kind, body in reader.fields():
            if kind in (OPEN, SLOTS):
                room, copies = divmod(body.number(19), MAX_COPIES)
                parts["answer"] = Answer(room, copies + 1)
            if kind == PARAMETERS:
                parts["parameters"] = _read_parameters(body)
            elif kind == PIECE and (parameters := self._gather(offer.transfer, body)):
                parts["parameters"] = _read_parameters(Reader(parameters))
            elif kind == PATIENCE:
                parts["patience"] = Patience(body.coarse(), body.coarse())
            elif kind == TIMETABLE:
                parts["timetable"] = Timetable(body.fixed(2), body.number(), body.number(49), body.time())
            elif kind == OPEN:
                slots_open = OpenSlots(body.time(), body.time(), body.number(16))
                parts["open"] = slots_open if slots_open.number else None
            while kind in (SLOTS, RELEASES) and body:
                slots.append(_read_slot(body, timed=kind == SLOTS))
        return offer._replace(slots=tuple(slots), **parts)

    def _gather(self, transfer: int, piece: Reader) -> bytes | None:
        total, at = piece.take(2)
        known = self._gathered[transfer, total] = self._gathered.pop((transfer, total), {})
        if len(self._gathered) > _MOST_GATHERED:
            del self._gathered[next(iter(self._gathered))]
        known.update(enumerate(piece.rest()[: max(0, total - at)], at))
        return bytes(known[at] for at in range(total)) if len(known) == total else None


def _read_parameters(reader: Reader) -> Parameters:
    flags, packets, payload = reader.fixed(1), reader.number(), reader.number()
    if flags & _REQUIRED:
        raise FrameError("offers a transfer that needs a later release")
    size = reader.number(63) if flags & _SIZED else None
    fingerprint = reader.take(16) if flags & _RESUMABLE else NO_FINGERPRINT
    geometry = offered_geometry(packets, payload, FILE_FIELDS[flags & 3], size)
    one_way, repeats = bool(flags & _ONE_WAY), bool(flags & _REPEATS)
    return Parameters(fingerprint, size, geometry, None, one_way, repeats, parse_stamp(reader.rest()))


def _read_slot(reader: Reader, *, timed: bool) -> Slot:
    receiver, flags = divmod(reader.number(34), 4)
    receivers = reader.number(MAX_RECEIVERS.bit_length()) if flags & _RANGE else 1
    wait = reader.time() if timed else None
    step = reader.time() if timed and flags & _RANGE else 0
    return Slot(receiver, wait, reader.fixed(8) if flags & _NONCE else 0, receivers, step)
