"""Runs cores against each other on a link that the test scripts frame by frame."""

import hashlib
import heapq
import itertools
import random

from turncast.model import TablePolicy
from turncast.node import (
    BlockPlan,
    BlockSender,
    FilePlan,
    FileSender,
    Geometry,
    MemorySource,
    MemoryStore,
    Radio,
    Receiver,
    SendEnded,
)
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.delivery.sources.packing import stream_size
from turncast.node.wire.fields import encode_number
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import (
    PIPE_END,
    Entry,
    Kind,
    encode_manifest,
    encode_manifest_2,
)
from turncast.node.wire.version1 import block_sizes
from turncast.node.wire.versions import Versions

RADIO = Radio(rate=1_000_000)
SMALL = Geometry(block_packets=16, payload=100)
TINY = Geometry(4, 50, 16)
SLOT = 8_000 * 24  # for an ACK of the block protocol
DELAY = 50 * MILLISECOND
WIRE = None  # of `file_sender`; the fixture `wire` sets it to each version in turn
KEY = b"sixteen or more bytes of key"


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def file_sender(source, seed=b"a", key=None, stamp=None, **plan):
    source = MemorySource(source) if isinstance(source, dict) else source
    plan = {"radio": RADIO, "geometry": SMALL, "receivers": 1, "wire": WIRE} | plan
    return FileSender(source, FilePlan(**plan), seed=seed, key=key, stamp=stamp)


def receiver(number=1, store=None, **options):
    store = MemoryStore() if store is None else store
    return Receiver(
        store, number, seed=random.Random(options.pop("run", number)).randbytes(8), **options
    ), store


def block_stations(blocks, receivers=2, scheme="coded", source=None, **plan):
    """The cores of a transfer of the block protocol, and a function that says which receivers have it."""
    packet = RADIO.airtime(block_sizes(TINY, scheme)[0])
    plan = BlockPlan(geometry=TINY, packet=packet, wait=2 * DELAY + receivers * SLOT, scheme=scheme, **plan)
    data = noise(blocks * 200 - stream_size("f", 0))
    source = source(data) if source else MemorySource({"f": data})
    policy = TablePolicy([2, 3, 5, 6]) if scheme == "coded" else None
    cores = {"s": BlockSender(source, plan, policy, receivers=receivers, seed=b"")}
    stores = []
    for number in range(1, receivers + 1):
        cores[f"r{number}"], store = receiver(number, plan=plan, ack_wait=(number - 1) * SLOT, once=True)
        stores.append(store)
    return cores, lambda: [store.files == {"f": data} for store in stores]


def lossy(loss, seed=0):
    draws = random.Random(seed)
    return lambda time, source, target, frame: [] if draws.random() < loss else [(DELAY, frame)]


class ScriptedPipe:
    """A pipe with no thread: `share()` says how much of `data` its writer has written by now."""

    fingerprint, files, left_out, index, head = NO_FINGERPRINT, (), (), (), 0
    all_left_out = False

    def __init__(self, name, data, share):
        piece = len(data).to_bytes(4) + data if data else b""
        manifest = encode_manifest([Entry(name, Kind.PIPE)])
        self._stream = manifest + piece + bytes(4) + hashlib.sha256(data).digest()
        self._share = share
        self.size, self.floor = None, 0

    def for_wire(self, version):
        return self

    def explain(self, note):
        return ""

    def available(self, offset):
        if self._share() >= 1:
            self.size = len(self._stream)
        return self.size or int(self._share() * len(self._stream))

    def read(self, offset, size):
        assert offset >= self.floor, "read what it had released"
        return self._stream[offset : offset + size]

    def release(self, offset):
        self.floor = max(self.floor, min(offset, len(self._stream)))


class ScriptedLivePipe(ScriptedPipe):
    """In version 2 of the stream, which a sender may pad between the pieces."""

    def __init__(self, name, data, share):
        super().__init__(name, data, share)
        self._stream = encode_manifest_2([Entry(name, Kind.PIPE)])
        self._data, self._written = data, 0

    def available(self, offset):
        if self.size is None:
            share = self._share()
            if piece := self._data[self._written : int(share * len(self._data))]:
                self._stream += encode_number(len(piece) + PIPE_END) + piece
                self._written += len(piece)
            if share >= 1:
                self._stream += encode_number(PIPE_END) + hashlib.sha256(self._data).digest()
                self.size = len(self._stream)
        return len(self._stream)

    def align(self, block_bytes):
        """It marks no blocks, like the released senders."""

    def pad(self, multiple):
        end = len(self._stream)
        self._stream += bytes(-end % multiple)
        return end


class Bench:
    """Stations are named; those whose name starts with "s" are senders, and reach all the others.

    `link(time, source, target, frame)` gives the copies of a frame that arrive, as (delay, bytes).
    """

    def __init__(self, link=None, key=None, radio=RADIO, **stations):
        self.link = link or (lambda time, source, target, frame: [(DELAY, frame)])
        self.stations = stations
        self.now = 0
        self.events = []  # (station, event)
        self.aired = []  # (time, station, frame)
        self._wire, self._radio = Versions(key), radio
        self._arrivals = []
        self._order = itertools.count()

    def run(self, until=3_600 * SECOND, stop=lambda: False):
        for _ in range(2_000_000):
            due = [
                (max(core.deadline, self.now), name)
                for name, core in self._live()
                if core.deadline is not None
            ]
            time, name = min(due, default=(until + 1, None))
            if self._arrivals and self._arrivals[0][0] <= min(time, until):
                self.now, _, name, source, frame = heapq.heappop(self._arrivals)
                if name not in self.stations or self.stations[name].done:
                    continue
                self.stations[name].receive([frame], self.now, source)
            elif time <= until:
                self.now = time
                for transmission in self.stations[name].advance(time):
                    self._air(name, transmission)
            else:
                return self
            self.events += [(name, event) for event in self.stations[name].take_events()]
            if stop():
                return self
        raise AssertionError("the stations never came to rest")

    def inject(self, target, frame, source="stranger", delay=0):
        heapq.heappush(self._arrivals, (self.now + delay, next(self._order), target, source, frame))

    def _live(self):
        return [(name, core) for name, core in self.stations.items() if not core.done]

    def _air(self, source, transmission):
        time = transmission.start
        everyone = [name for name in self.stations if not name.startswith("s")]
        for frame in transmission.frames:
            time += self._radio.airtime(len(frame))
            self.aired.append((time, source, frame))
            for target in everyone if transmission.to is None else [transmission.to]:
                for delay, copy in self.link(time, source, target, frame):
                    heapq.heappush(self._arrivals, (time + delay, next(self._order), target, source, copy))

    def of(self, station, kind):
        return [event for name, event in self.events if name == station and isinstance(event, kind)]

    def frames(self, station, kind):
        parsed = (self._wire.parse(frame) for _, name, frame in self.aired if name == station)
        return [frame for frame in parsed if isinstance(frame, kind)]

    def ended(self, station="s"):
        (event,) = self.of(station, SendEnded)
        return event

    def statuses(self, station="s"):
        return [result.status for result in self.ended(station).results]
