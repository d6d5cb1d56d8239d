"""Selective repeat over a whole file: what the file protocol would be without coding.

    turncast run geo-file --protocol-from selective_repeat.py:selective_repeat --blocks 20 --clock virtual

The sender transmits every piece, and polls. Each receiver answers in its own slot with a bitmap of the
pieces that it lacks, and the next burst has every piece that anyone lacks.
"""

import struct
import zlib

DATA, POLL, REPORT = range(3)
HEADER = struct.Struct("!BII")  # the kind, and two numbers
CHECK = 4  # bytes of CRC
POLLS = 4  # copies of each, since a lost one costs a round trip


async def selective_repeat(station):
    await (receiver if station.number else sender)(station)


async def sender(station):
    size = station.mtu - HEADER.size - CHECK
    pieces = [station.data[at : at + size] for at in range(0, len(station.data) or 1, size)]
    waiting, wanted = set(range(1, station.receivers + 1)), range(len(pieces))
    timeout, spread, turn, repeats = 1.0, 0.0, 0, -len(pieces)
    while waiting:
        turn, repeats = turn + 1, repeats + len(wanted)
        burst = [pack(DATA, index, len(pieces), pieces[index]) for index in sorted(wanted)]
        polls = [pack(POLL, turn, len(pieces), struct.pack("!Bf", left, spread)) for left in range(POLLS)]
        await station.send(*burst, *reversed(polls))
        asked = station.now
        reports = await collect(station, waiting, turn, asked + timeout)
        if reports.keys() >= waiting:
            timeout = 1.2 * (station.now - asked)
        # Silence may mean a longer delay than we thought, or that answers collide.
        timeout, spread = (timeout, 0.0) if reports else (min(2 * timeout, 3600), timeout / 2)
        waiting -= {number for number, lacks in reports.items() if not lacks}
        wanted = set().union(*reports.values())
    station.record("repeats", repeats)


async def collect(station, waiting, turn, until):
    """The pieces that each receiver lacks, of those that answer in time."""
    reports = {}
    while waiting - reports.keys() and (frame := await station.receive(until - station.now)):
        kind, answered, first, body = unpack(frame)
        if kind == REPORT and answered == turn and (number := int.from_bytes(body[:2])) in waiting:
            bitmap = int.from_bytes(body[2:])
            reports[number] = {first + bit for bit in range(bitmap.bit_length()) if bitmap >> bit & 1}
    return reports


async def receiver(station):
    pieces, answered = {}, None
    while frame := await station.receive():
        kind, number, count, body = unpack(frame)
        if kind == DATA and number not in pieces:
            pieces[number] = body
            if len(pieces) == count:
                station.deliver(b"".join(pieces[index] for index in range(count)))
        elif kind == POLL and number != answered:
            answered, (left, spread) = number, struct.unpack("!Bf", body)
            answer = report(station, number, pieces, count)
            slots = 1.1 * station.airtime(len(answer)) * station.number
            await station.sleep(left * station.airtime(len(frame)) + slots + spread * station.random.random())
            await station.send(answer)


def report(station, turn, pieces, count):
    """A bitmap from the first missing piece on, as far as a frame holds."""
    room = min(-(-count // 8), station.mtu - HEADER.size - CHECK - 2)
    lacks = [index for index in range(count) if index not in pieces]
    first = min(lacks, default=0)
    bitmap = sum(1 << index - first for index in lacks if index - first < 8 * room)
    return pack(REPORT, turn, first, station.number.to_bytes(2) + bitmap.to_bytes(room))


def pack(kind, first, second, body):
    frame = HEADER.pack(kind, first, second) + body
    return frame + zlib.crc32(frame).to_bytes(CHECK)


def unpack(frame):
    """The kind is None if the frame was damaged on its way."""
    if zlib.crc32(frame[:-CHECK]).to_bytes(CHECK) != frame[-CHECK:]:
        return None, 0, 0, b""
    return *HEADER.unpack_from(frame), frame[HEADER.size : -CHECK]
