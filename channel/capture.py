"""A pcapng capture of the air: every frame once, as it was sent, stamped with the link time of its start.

Frames are wrapped in made-up IPv4 and UDP headers, so that Wireshark's own dissectors read an outside
program's traffic. The sender is 10.0.0.1 and receiver K is 10.1.0.0 + K. A frame goes to 10.255.255.255,
unless the sender is its only listener. Side frames go to 10.1.255.255. Fates are packet comments.
"""

import heapq
import os
import struct
from collections.abc import Sequence
from typing import Self

from turncast.channel.events import Aired, Fate, SideAired

PORT = 42009  # where the dissector for turncast's own frames looks
_SENDER, _EVERYONE, _RECEIVERS = 0x0A00_0001, 0x0AFF_FFFF, 0x0A01_0000
_NEIGHBOURS = 0x0A01_FFFF
_SECTION, _INTERFACE, _PACKET = 0x0A0D_0D0A, 1, 6
_COMMENT, _TIME_RESOLUTION = 1, 9
_RAW_IP = 101
_MOST_NAMED = 16  # receivers for each fate in a comment
_LABELS = {fate.value: fate.label for fate in Fate}


class Capture:
    """Give `add` to a medium as its tap. An existing file is never touched."""

    def __init__(self, path: str | os.PathLike[str], port: int = PORT) -> None:
        try:
            self._file = open(path, "xb")  # noqa: SIM115 (closed by close)
        except FileExistsError:
            raise ValueError(f"{path}: this capture exists already. Remove it, or name another.") from None
        self._port = port
        # Frames are settled in the order that they end on their slowest link, and written as they began.
        self._held: list[tuple[int, int, int, bytes]] = []
        self._count = 0
        self._file.write(_block(_SECTION, struct.pack("<IHHq", 0x1A2B_3C4D, 1, 0, -1)))
        nanoseconds = _options(_TIME_RESOLUTION, b"\x09")
        self._file.write(_block(_INTERFACE, struct.pack("<HHI", _RAW_IP, 0, 0) + nanoseconds))
        self._file.flush()

    def add(self, aired: Aired | SideAired, frames: Sequence[bytes], complete_until: int) -> None:
        starts = (aired.start, *aired.ends[:-1])
        listeners = aired.heard_by
        for_sender = tuple(listeners) == (0,)
        destination = _NEIGHBOURS if type(aired) is SideAired else _SENDER if for_sender else _EVERYONE
        for index, (start, frame) in enumerate(zip(starts, frames, strict=True)):
            packet = self._datagram(aired.station, destination, frame)
            header = struct.pack("<5I", 0, *divmod(start, 2**32), len(packet), len(packet))
            comment = _options(_COMMENT, _describe(listeners, [way[index] for way in aired.fates]).encode())
            self._count += 1
            block = _block(_PACKET, header + _padded(packet) + comment)
            heapq.heappush(self._held, (start, aired.station, self._count, block))
        while self._held and self._held[0][0] < complete_until:
            self._file.write(heapq.heappop(self._held)[-1])

    def close(self) -> None:
        with self._file:
            self._file.writelines(block for *_, block in sorted(self._held))
            self._held.clear()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _datagram(self, station: int, destination: int, frame: bytes) -> bytes:
        frame = frame[: 65_535 - 28]  # IPv6 carries a little more than these headers can describe
        source = _RECEIVERS + station if station else _SENDER
        ip = struct.pack("!BBHIBBHII", 0x45, 0, 28 + len(frame), 0, 64, 17, 0, source, destination)
        checksum = -sum(struct.unpack("!10H", ip)) % 0xFFFF
        udp = struct.pack("!4H", self._port, self._port, 8 + len(frame), 0)
        return ip[:10] + checksum.to_bytes(2) + ip[12:] + udp + frame


def _describe(listeners: Sequence[int], fates: Sequence[str]) -> str:
    by_fate: dict[str, list[str]] = {}
    for listener, fate in zip(listeners, fates, strict=True):
        by_fate.setdefault(fate, []).append(str(listener or "the sender"))
    phrases = [
        f"{_LABELS[fate]} at {', '.join(names[:_MOST_NAMED])}"
        + (f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else "")
        for fate, names in by_fate.items()
    ]
    return "; ".join(phrases) or "nobody is in range"


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _options(code: int, value: bytes) -> bytes:
    """One option, and the mark that ends the list."""
    return struct.pack("<HH", code, len(value)) + _padded(value) + bytes(4)


def _block(kind: int, body: bytes) -> bytes:
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length
