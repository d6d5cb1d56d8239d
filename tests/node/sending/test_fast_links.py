"""What only happens where frames come in batches, and a host is the limit rather than the link."""

import random
from itertools import groupby

import pytest

from support.cores import DELAY, KEY, Bench, file_sender, noise, receiver
from turncast.coding import prepare_kernels
from turncast.node import Geometry, MemoryStore, Radio
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.stores.target import Target
from turncast.node.events import BurstSent, Dropped
from turncast.node.flow import buffers
from turncast.node.turns import costs
from turncast.node.wire.batch import Batch
from turncast.node.wire.frames import Data
from turncast.node.wire.versions import Versions

pytestmark = pytest.mark.usefixtures("wire")


def abused(frames, key, version, draws):
    """The frames with some lost, doubled, damaged, cut, or out of range under a valid check."""
    wire = Versions(key)[version]
    for frame in frames:
        parsed = wire.parse(frame)
        odd = [[], [frame] * 2, [frame[:-1]], [frame[:12] + bytes([frame[12] ^ 1]) + frame[13:]], [b""]]
        if isinstance(parsed, Data):
            odd += [
                [wire.encode(parsed._replace(row=b"short"))],
                [wire.encode(parsed._replace(block=99))] * 3,
            ]
        yield from draws.choice(odd) if draws.random() < 0.1 else [frame]


def batched(frames):
    """As a socket hands them over."""
    return [Batch(b"".join(alike), size) if size else list(alike) for size, alike in groupby(frames, len)]


def first_burst(sender):
    burst = []
    while not any(isinstance(event, BurstSent) for event in sender.take_events()):
        burst += [frame for each in sender.advance(sender.deadline) for frame in each.frames]
    return burst


def test_a_batch_is_a_sequence_of_its_frames():
    frames = [b"ab", b"cd", b"ef", b"gh"]
    batch = Batch(b"".join(frames), 2)
    assert (len(batch), batch[1], batch[-1]) == (4, b"cd", b"gh")
    for part in (slice(None), slice(1, 3), slice(3, 1), slice(-2, 9), slice(0, 4, 2), slice(None, None, -1)):
        assert list(batch[part]) == frames[part]
    with pytest.raises(IndexError):
        batch[4]


@pytest.mark.parametrize(("key", "row"), [(None, 10), (KEY, 10), (None, 100)])
def test_one_wrong_bit_anywhere_in_a_run_is_noticed(key, row, wire):
    prepare_kernels(wait=True)  # which checks frames of 64 bytes and more
    encode, wire = Versions(key)[wire].encode, Versions(key)
    frames = [
        encode(Data(7, 1, 1_000 * (100 - packet), 3, packet, noise(row, packet), packet, 1 << 16))
        for packet in range(4)
    ]
    data, size = b"".join(frames), len(frames[0])
    rows = b"".join(noise(row, packet) for packet in range(4))
    assert wire.parse_run(Batch(data, size))[:3] == (wire.parse(frames[-1]), [0, 1, 2, 3], rows)
    for bit in range(8 * len(data)):
        assert wire.parse_run(Batch((int.from_bytes(data) ^ 1 << bit).to_bytes(len(data)), size)) is None


def test_a_repeat_at_the_end_of_a_run_does_not_put_the_report_off():
    sender = file_sender({"f": noise(20_000)}, numbered=True, geometry=Geometry(256, 100))
    bench = Bench(s=sender).run(until=200 * MILLISECOND)
    offer, *frames = (frame for _, _, frame in bench.aired)
    data = [frame for frame in frames if isinstance(Versions().parse(frame), Data)]
    deadlines = set()
    for batches in ([data[5:9] + data[:1]], [[frame] for frame in data[5:9]]):
        core, _ = receiver()
        core.receive([offer, data[0]], 0, "s")
        for batch in batches:
            core.receive(batch, 20 * MILLISECOND, "s")
        while core.deadline < 50 * MILLISECOND:  # single frames wait a moment for their neighbours
            core.advance(core.deadline)
        deadlines.add(core.deadline)
    assert len(deadlines) == 1


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("seed", range(4))
def test_frames_that_come_together_count_as_they_would_one_by_one(key, seed, wire):
    burst = first_burst(file_sender({"f": noise(20_000)}, key=key, receivers=1, numbered=True))
    frames = list(abused(burst[:-3], key, wire, random.Random(seed))) + burst[-3:]
    outcomes = []
    for batches in ([frames], batched(frames), [[frame] for frame in frames]):
        core, _ = receiver(key=key)
        for batch in batches:
            core.receive(batch, SECOND, "s")
        dropped = [event.reason for event in core.take_events() if isinstance(event, Dropped)]
        report = Versions(key).parse(core.advance(core.deadline)[0].frames[0])
        outcomes.append((dropped, report.heard, report.base, report.needs))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert outcomes[0][0] and 100 < outcomes[0][1] < 128


def test_a_link_that_never_loses_a_frame_is_sent_no_repair_packets():
    core, store = receiver(once=True)
    data, geometry = noise(100_000), Geometry(block_packets=64, payload=16)
    bench = Bench(s=file_sender({"f": data}, geometry=geometry, window=8), r=core).run()
    assert store.files == {"f": data}
    assert bench.ended().packets == -(-bench.ended().stream_bytes // 16)


def test_what_a_host_dropped_goes_again_uncoded():
    core, store = receiver(once=True)
    dropped = []

    def link(time, source, target, frame):
        parsed = Versions().parse(frame)
        if isinstance(parsed, Data) and parsed.block == 12 and parsed.packet > 9 and len(dropped) < 6:
            dropped.append(parsed)
            core.overflowed()
            return []
        return [(DELAY, frame)]

    data = noise(100_000)
    bench = Bench(link, s=file_sender({"f": data}, window=8), r=core).run()
    assert store.files == {"f": data}
    assert [each.packet for each in bench.frames("s", Data) if each.block == 12] == [*range(16)] * 2


def test_frames_are_the_same_with_and_without_the_vector_kernel(monkeypatch):
    prepare_kernels(wait=True)
    bursts = []
    for _ in range(2):
        sender = file_sender({"f": noise(20_000)}, radio=Radio(rate=10**9), geometry=Geometry(64, 100))
        bursts.append(first_burst(sender))
        monkeypatch.setattr("turncast.coding.kernels._vector", None)
    assert bursts[0] == bursts[1] and len(bursts[0]) > 128


class SlowHost:
    """Takes 4 µs to make a frame, whatever the link could carry."""

    def __init__(self, core):
        self._core, self._busy_until = core, 0

    def __getattr__(self, name):
        return getattr(self._core, name)

    @property
    def deadline(self):
        return None if self._core.deadline is None else max(self._core.deadline, self._busy_until)

    def advance(self, now):
        made = self._core.advance(now)
        self._busy_until = now + 4_000 * sum(len(each.frames) for each in made)
        return made


@pytest.mark.parametrize(("delay", "short"), [(MILLISECOND, True), (20 * MILLISECOND, False)])
def test_a_host_at_its_limit_gives_a_near_receiver_only_what_it_can_hold_unread(monkeypatch, delay, short):
    monkeypatch.setattr(costs, "_UNREAD_BYTES", 200_000)
    radio, data, (core, store) = Radio(rate=10**11), noise(1_500_000), receiver(once=True)
    sender = SlowHost(file_sender({"f": data}, radio=radio, geometry=Geometry(64, 100)))
    bench = Bench(lambda time, source, target, frame: [(delay, frame)], radio=radio, s=sender, r=core).run()
    assert store.files == {"f": data}
    assert (max(burst.packets for burst in bench.of("s", BurstSent)) * 100 <= 1.25 * 200_000) is short


def test_a_receiver_whose_disk_falls_behind_asks_for_no_more_until_it_has_caught_up(monkeypatch, wire):
    monkeypatch.setattr(buffers, "BUDGET", 400_000)
    monkeypatch.setattr(costs, "_SHORTEST_BURST", 0)
    monkeypatch.setattr(costs, "_WAITS_PER_BURST", 4)
    monkeypatch.setattr(
        DiskCache, "add", lambda *_, **__: pytest.fail("blocks were cached on that slow disk")
    )
    monkeypatch.setattr(Target, "ready", lambda self: not 20 * MILLISECOND < bench.now < 2 * SECOND)
    radio, data, (core, store) = Radio(rate=10**7), noise(1_000_000), receiver(1, MemoryStore(), once=True)
    sender = file_sender(
        {"f": data}, radio=radio, geometry=Geometry(16, 1_000), window=16 if wire == 1 else None
    )
    bench = Bench(lambda time, source, target, frame: [(MILLISECOND, frame)], radio=radio, s=sender, r=core)
    bench.run()
    assert store.files == {"f": data}
    assert bench.ended().time < 2 * SECOND + 1.5 * radio.airtime(len(data))  # waits take a fifth
