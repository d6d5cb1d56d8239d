"""One UDP socket, with offload, stamps, counts and error reports where the system has them."""

import errno
import fcntl
import socket
import struct
import sys
import termios
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

from turncast.node.core import SECOND
from turncast.node.links import bulk
from turncast.node.links.bulk import Note
from turncast.node.links.bulk import SocketAddress as SocketAddress
from turncast.node.quantities import format_address
from turncast.node.wire.batch import Batch

_LINUX = sys.platform == "linux"
# From the systems' headers; the socket module does not name them.
_UDP_SEGMENT, _UDP_GRO, _SO_RCVBUFFORCE, _SO_TIMESTAMPNS, _SO_MEMINFO = 103, 104, 33, 35, 55
_IP_PKTINFO = {"linux": 8, "darwin": 26}.get(sys.platform)
_IPV6_RECVPKTINFO = getattr(socket, "IPV6_RECVPKTINFO", None)
_IPV6_PKTINFO = getattr(socket, "IPV6_PKTINFO", None)
_RECVERR = {socket.AF_INET: (socket.IPPROTO_IP, 11), socket.AF_INET6: (socket.IPPROTO_IPV6, 25)}
_MTU = {socket.AF_INET: (socket.IPPROTO_IP, 14), socket.AF_INET6: (socket.IPPROTO_IPV6, 24)}
_TIMESPEC = struct.Struct("@ll")
_MEMINFO = struct.Struct("@II24xI")  # bytes queued, the room for them, and datagrams dropped

_HEADERS = {socket.AF_INET: 28, socket.AF_INET6: 48}
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
_SHORT = 256  # bytes of a frame that is seldom data
_BUFFER = 16 << 20
READ_BYTES = 400_000  # taken at a time: timers need their turn, and more would not stay in the cache
_FEW = 8  # datagrams for which a call each costs less than setting up one for all


class Received(NamedTuple):
    """Datagrams of one size that came together."""

    time: int  # of the last, by `time.monotonic_ns`
    frames: Sequence[bytes]
    source: SocketAddress
    way_back: Note | None  # makes an answer leave from the address that was asked


def describe(address: SocketAddress) -> str:
    host = scoped_host(address).removeprefix("::ffff:") if "." in address[0] else scoped_host(address)
    return format_address((host, address[1]))


def scoped_host(address: SocketAddress) -> str:
    """A link-local address means nothing without its interface, as in fe80::1%eth0."""
    host: str = address[0]
    if len(address) < 4 or not address[3] or "%" in host:
        return host
    try:
        return f"{host}%{socket.if_indextoname(address[3])}"
    except OSError:
        return f"{host}%{address[3]}"


def largest_datagram(probe: socket.socket) -> int | None:
    """The most that a connected socket sends unfragmented, as far as this host knows."""
    with suppress(OSError):
        return probe.getsockopt(*_MTU[probe.family]) - _HEADERS[probe.family] if _LINUX else None
    return None


def leaving_by(index: int = 0, source: bytes = bytes(4)) -> Note | None:
    """The note that chooses a datagram's interface or source address, if this system has one."""
    if len(source) == 16:
        return (
            (socket.IPPROTO_IPV6, _IPV6_PKTINFO, struct.pack("16sI", source, index))
            if _IPV6_PKTINFO
            else None
        )
    return (socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("I4s4x", index, source)) if _IP_PKTINFO else None


@lru_cache(maxsize=1_024)
def _way_back(arrival: bytes, peer: str) -> Note | None:
    """From a struct in_pktinfo or in6_pktinfo. Routing picks the interface, except between link-locals."""
    if len(arrival) == 12:
        index, ours, asked = struct.unpack("I4s4s", arrival)
        is_link_local = peer.removeprefix("::ffff:").startswith("169.254.")
        return leaving_by(index * is_link_local, ours if any(ours) else asked)
    asked, index = struct.unpack("16sI", arrival)
    return None if asked[0] == 0xFF else leaving_by(index * asked.startswith(b"\xfe\x80"), asked)


class Endpoint:
    def __init__(self, family: socket.AddressFamily, *, report_errors: bool = False) -> None:
        self.socket = socket.socket(family, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.overflows = 0  # datagrams for which there was no room, until somebody resets it
        self.read_to = time.monotonic_ns()  # whatever came before this has been read
        self.drained = True
        self.crowded = False  # the socket was over half full before the last read
        self._drops, self._next_read = 0, _FEW
        self._segmenting = _LINUX and self._try(socket.IPPROTO_UDP, _UDP_SEGMENT, 0)
        self._reporting = _LINUX and report_errors and self._try(*_RECVERR[family], 1)
        self._stamping = _LINUX and self._try(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._bulk_reads = self._stamping and bulk.AVAILABLE and not report_errors  # a sender hears little
        for option in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            # Linux grants what it can; other systems refuse what is too much.
            any(self._try(socket.SOL_SOCKET, option, _BUFFER >> halvings) for halvings in range(7))
        if _LINUX:
            self._try(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
            self._try(socket.IPPROTO_UDP, _UDP_GRO, 1)
        self._try(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        if family == socket.AF_INET6:
            self._try(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)  # whatever the host's default
            self._try(socket.IPPROTO_IPV6, _IPV6_RECVPKTINFO, 1)

    def _try(self, level: int, option: int | None, value: int) -> bool:
        if option is not None:
            with suppress(OSError):
                self.socket.setsockopt(level, option, value)
                return True
        return False

    @cached_property
    def _reader(self) -> bulk.BulkReader:
        return bulk.BulkReader()

    @cached_property
    def _writer(self) -> bulk.BulkWriter:
        return bulk.BulkWriter()

    def receive(self) -> list[Received]:
        """Some of what waits. `drained` says whether that was all."""
        # Linux has one count for overflows and bad checksums. But it finds the latter only as we read,
        # and the former leaves the queue full until we do.
        drops, self.crowded = self._new_drops()
        before = time.monotonic_ns()
        came = self._take(self._next_read)
        while_reading, _ = self._new_drops()
        if drops and self.crowded:
            self.overflows += drops + while_reading
        count = sum(len(data) // length if length else 1 for data, length, _, _ in came)
        self.drained = count < self._next_read
        if not self.drained:
            longest = max(length for _, length, _, _ in came)
            self._next_read = min(2 * count, bulk.MOST, READ_BYTES // (longest or 1))
        received = self._gather(came)
        if self.drained:
            self.read_to = max(self.read_to, before)
        return received

    def _new_drops(self) -> tuple[int, bool]:
        """How many datagrams the kernel has dropped since the last call, and whether the queue is full."""
        with suppress(OSError, struct.error):
            if _LINUX:
                queued, room, drops = _MEMINFO.unpack(
                    self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                )
                new, self._drops = (drops - self._drops) % (1 << 32), drops
                return new, queued > min(room // 2, room - 2 * bulk.LONGEST)
        return 0, False

    def _take(self, most: int) -> list[bulk.Alike]:
        if self._bulk_reads:
            try:
                return list(self._reader.receive(self.socket, most))
            except BlockingIOError:
                return []
            except OSError:
                self._bulk_reads = False  # a sandbox may forbid the call
        came: list[bulk.Alike] = []
        for _ in range(2 * most):
            try:
                data, notes, _, source = self.socket.recvmsg(bulk.LONGEST, bulk.NOTES_SIZE)
            except BlockingIOError:
                break
            except OSError:
                continue  # an ICMP error, whose details are in the error queue
            came.append((data, len(data), notes, source))
            if len(came) == most:
                break
        return came

    def _gather(self, came: list[bulk.Alike]) -> list[Received]:
        # In this order, a stall between the two readings makes an arrival later and never earlier.
        date, now = time.time_ns(), time.monotonic_ns()
        runs: list[tuple[tuple[int, SocketAddress, bytes | None], list[bytes | memoryview], list[int]]] = []
        for data, length, notes, source in came:
            size, arrival, asked = length, now, None
            for level, kind, value in notes:
                if level == socket.SOL_SOCKET and kind == _SO_TIMESTAMPNS and self._stamping:
                    seconds, nanoseconds = _TIMESPEC.unpack(value)
                    arrival -= max(0, date - seconds * SECOND - nanoseconds)
                elif level == socket.IPPROTO_UDP and kind == _UDP_GRO:
                    size = min(length, int.from_bytes(value, sys.byteorder))
                elif level == socket.IPPROTO_IP and kind == _IP_PKTINFO:
                    asked = value  # where both come, only this one names our own address for a broadcast
                elif level == socket.IPPROTO_IPV6 and kind == _IPV6_PKTINFO:
                    asked = asked or value
            # The kernel stamps with the date, which someone may have set since.
            self.read_to = arrival = max(arrival, self.read_to)
            for piece, each in _split(data, length, size):
                if (
                    not runs
                    or runs[-1][0] != (each, source, asked)
                    or arrival - runs[-1][2][0] > bulk.TOGETHER
                ):
                    runs.append(((each, source, asked), [], []))
                runs[-1][1].append(piece)
                runs[-1][2].append(arrival)
        return [
            Received(
                times[-1],
                Batch(b"".join(pieces), size) if size else [b""] * len(pieces),
                source,
                _way_back(asked, source[0]) if asked else None,
            )
            for (size, source, asked), pieces, times in runs
        ]

    def take_errors(self) -> list[tuple[int, SocketAddress, int]]:
        """ICMP's word on earlier datagrams: an errno, where they were going, and for EMSGSIZE what fits."""
        errors = []
        with suppress(OSError):
            while self._reporting:
                _, notes, _, address = self.socket.recvmsg(1, 512, socket.MSG_ERRQUEUE)
                for level, kind, value in notes:
                    if address and (level, kind) in _RECVERR.values():
                        code, mtu = struct.unpack_from("I4xI", value)
                        errors.append((code, address, mtu - _HEADERS[self.socket.family]))
        return errors

    def holds_unsent(self) -> bool:
        with suppress(OSError):
            return _LINUX and any(fcntl.ioctl(self.socket, termios.TIOCOUTQ, bytes(4)))
        return False

    def send(
        self, frames: Sequence[bytes], address: SocketAddress, way: Note | None = None
    ) -> tuple[int, int]:
        """How many frames were sent, and the errno that stopped the rest, or 0."""
        sent, notes, segmenting = 0, [way] if way else [], self._segmenting
        for data, size in _side_by_side(frames):
            at, retried = 0, False
            # A queue may drop a segmented datagram whole, and with it every copy of an offer or a report.
            joined = size >= _SHORT or isinstance(frames, Batch)
            while at < len(data):
                try:
                    count = self._send_some(data[at:], size, address, notes, segmenting and joined)
                except OSError as error:
                    if segmenting and joined and error.errno in (errno.EIO, errno.EINVAL, errno.EMSGSIZE):
                        segmenting = False  # perhaps the device cannot, or the frames need fragmenting
                    elif retried or error.errno == errno.EAGAIN:
                        return sent, error.errno or errno.EIO
                    else:
                        retried = True  # the error may be ICMP's word on an earlier datagram
                else:
                    sent, at, retried, self._segmenting = sent + count, at + count * size, False, segmenting
        return sent, 0

    def _send_some(
        self, data: memoryview, size: int, address: SocketAddress, notes: list[Note], segmenting: bool
    ) -> int:
        count = min(len(data) // size, _MOST_SEGMENTS, _MOST_BYTES // size) if segmenting else 1
        if count > 1:
            notes = [*notes, (socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", size))]
        elif _LINUX and bulk.AVAILABLE and len(data) > _FEW * size and not notes:
            with suppress(OSError):  # then the plain call says why, unless only this one is forbidden
                return self._writer.send(self.socket, data, size, address)
        self.socket.sendmsg([data[: max(1, count) * size]], notes, 0, address)
        return max(1, count)


def _split(data: bytes | memoryview, length: int, size: int) -> Iterator[tuple[bytes | memoryview, int]]:
    """Part frames by size. Each `length` bytes are frames of `size`, and perhaps a shorter last one."""
    if size == length or not (short := length % size):
        yield data, size
        return
    for end in range(length, len(data) + 1, length):
        yield data[end - length : end - short], size
        yield data[end - short : end], short


def _side_by_side(frames: Sequence[bytes]) -> list[tuple[memoryview, int]]:
    """Each run of frames of one size, in one buffer."""
    if isinstance(frames, Batch):
        return [(memoryview(frames.data), frames.size)]
    return [(memoryview(b"".join(run)), size) for size, run in groupby(frames, len)]
