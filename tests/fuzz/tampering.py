"""Runs a transfer in which some frames have their fields overwritten, and their checksums put right."""

import itertools
import struct
import zlib
from dataclasses import replace

from support.cores import DELAY, RADIO, Bench, ScriptedPipe, block_stations, file_sender, noise, receiver
from turncast.node import Geometry
from turncast.node.core import SECOND
from turncast.node.delivery.sources.packing import stream_size

PATCH = struct.Struct(">BBBI")  # which frame of its direction, the offset, flags, and the new value
_STEPS = 500  # a forged timeout can be weeks, so a run need not end
_DATA = noise(3 * 200 - stream_size("f", 0))


def sealed(body, transfer=0):
    """Version 2 hides the `transfer` in the CRC of data and reports."""
    return body + (zlib.crc32(body) ^ transfer).to_bytes(4, "little")


def _stations(setup, share):
    def pipe(data):
        return ScriptedPipe("f", data, share)

    piped, kind = setup & 1, setup >> 1 & 7
    if kind < 4:
        scheme = ("coded", "selective-repeat", "round-robin", "round-robin")[kind]
        return block_stations(3, 1, scheme, pipe if piped else None, full_duplex=kind == 3)[0]
    plan = [{}, {"numbered": True, "window": 2}, {"receivers": None}, {"silent_loss": 0.1}][kind - 4]
    plan |= [{}, {"wire": 1}, {"wire": 2}, {"radio": replace(RADIO, mtu=72, max_burst=SECOND // 50)}][
        setup >> 4 & 3
    ]
    sender = file_sender(pipe(_DATA) if piped else {"f": _DATA}, geometry=Geometry(4, 50), **plan)
    return {"s": sender, "r1": receiver(once=kind < 6)[0]}


def cores(data):
    """The first byte chooses the protocol, and each `PATCH` after it alters one frame."""
    patches = {}
    for number, offset, flags, value in PATCH.iter_unpack(data[1:][: (len(data) - 1) // 7 * 7]):
        towards_sender = bool(flags & 4)
        place = towards_sender, number % (16 if towards_sender else 48)
        patches.setdefault(place, []).append(
            (offset, value.to_bytes(4)[~(flags & 3) :], flags & 8, flags >> 4 & 1)
        )
    counters = {True: itertools.count(), False: itertools.count()}

    def link(time, source, target, frame):
        number = next(counters[target == "s"])
        body, also_intact = bytearray(frame[:-4]), False
        for offset, value, keep, grows in patches.get((target == "s", number), ()):
            offset %= len(body) + 1
            # A number of version 2 can also grow, and push the rest along.
            body[offset : offset + (1 if grows else len(value))] = b"\xff" * 3 * grows + value
            also_intact |= bool(keep)
        if body == frame[:-4]:
            return [(DELAY, frame)] * (number % 3 != 2)
        hidden = zlib.crc32(frame[:-4]) ^ int.from_bytes(frame[-4:], "little")
        return [(DELAY, sealed(bytes(body), hidden)), *[(DELAY, frame)] * also_intact]

    stations = _stations(data[0] if data else 0, lambda: 4 * bench.now / SECOND)
    bench, steps = Bench(link, **stations), itertools.count()
    bench.run(until=2**62, stop=lambda: next(steps) > _STEPS)
    assert stations["r1"]._station.store.files in ({}, {"f": _DATA})
