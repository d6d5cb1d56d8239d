"""Streams that go round for latecomers, repair spread over time, and pipes that are sent as they come."""

import os
import random
import statistics

import pytest

from support.cores import KEY, Bench, file_sender, lossy, noise, receiver
from support.testbed import wait_until
from turncast.node import FileSource, FolderStore, Geometry, MemorySource, Radio, ReceiveEnded, Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.delivery.pipes import PipeSource
from turncast.node.events import BurstSent, Dropped, Progress

FAST = Radio(rate=10_000_000)
CHOSEN = {"geometry": Geometry(), "choose": ("payload", "block_packets")}


def carousel(source, key=None, seed=b"a", **plan):
    return file_sender(
        source, seed, key, **{"radio": FAST, "receivers": None, "repeat": True} | CHOSEN | plan
    )


def frames_of(sender):
    while True:
        now = sender.deadline
        for transmission in sender.advance(now):
            yield from ((transmission.start, frame) for frame in transmission.frames)
        sender.take_events()


def listen(core, frames, draws, most=None):
    """Bytes heard, at 20% loss in fades of 50 frames, until it has an outcome or has heard `most`."""
    heard, fading = 0, False
    for now, frame in frames:
        fading = draws.random() < (0.98 if fading else 0.005)
        if fading:
            continue
        heard += len(frame)
        core.receive([frame], now, "s")
        while core.deadline is not None and core.deadline <= now:
            assert core.advance(now) == []
        if any(isinstance(event, ReceiveEnded) for event in core.take_events()) or heard >= (
            most or heard + 1
        ):
            return heard


@pytest.mark.parametrize("mtu", [None, 200])
def test_short_rounds_share_one_max_burst_and_one_pause(mtu):
    radio = Radio(rate=400_000, mtu=mtu, max_burst=SECOND)
    sender, spans = carousel(MemorySource({"a": noise(60_000)}), radio=radio), []
    while sender.deadline < 20 * SECOND:
        for each in sender.advance(sender.deadline):
            joined = spans and each.start - spans[-1][1] < SECOND // 16
            spans.append((spans.pop()[0] if joined else each.start, each.end))
    assert max(end - start for start, end in spans) <= SECOND
    assert sum(end - start for start, end in spans) > 0.88 * spans[-1][1]


def test_a_latecomer_finishes_having_heard_little_more_than_the_file():
    data, ratios = noise(3_000_000), []
    frames = frames_of(carousel({"f": data}))
    for seed in range(3):
        draws = random.Random(seed)
        for _ in range(draws.randrange(1_500)):
            next(frames)
        core, store = receiver(silent=True)
        ratios.append(listen(core, frames, draws) / len(data))
        assert store.files == {"f": data}
    assert statistics.fmean(ratios) < 1.1


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "set").mkdir()
    for index in range(6):
        (tmp_path / f"set/{index}").write_bytes(noise(100_000, index))
    return tmp_path / "set"


def arrived(into):
    return {path.name: path.read_bytes() for path in into.glob("set/*")}


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("sender_restarts", [False, True])
def test_a_restarted_receiver_keeps_what_it_heard(folder, tmp_path, key, sender_restarts):
    small, draws, heard = {"geometry": Geometry(128, 1_000), "choose": ()}, random.Random(1), 0
    frames = frames_of(carousel(FileSource([folder]), key, **small))
    for run, most in enumerate([250_000, 200_000, None]):
        core, _ = receiver(store=FolderStore(tmp_path / "into"), key=key, silent=True, run=run)
        heard += listen(core, frames, draws, most)
        core.close(0)
        if sender_restarts and not run:
            frames = frames_of(carousel(FileSource([folder]), key, b"again", **small))
            for _ in range(1_000):
                next(frames)
    assert arrived(tmp_path / "into") == arrived(tmp_path) and heard < 1.2 * 600_000


def test_a_replay_goes_on_with_an_unfinished_transfer_and_rewrites_no_finished_file(folder, tmp_path):
    into, small = tmp_path / "into", {"geometry": Geometry(128, 1_000), "choose": ()}
    frames = frames_of(carousel(FileSource([folder]), KEY, **small))
    recording = [next(frames) for _ in range(2_500)]

    def play(run, wanted=lambda frame: True):
        core, _ = receiver(store=FolderStore(into, overwrite=True), key=KEY, silent=True, run=run)
        for now, frame in recording:
            if wanted(core._station.wire.parse(frame)):
                core.receive([frame], now, "s")
                core.advance(now)
        core.close(now)
        return core.take_events()

    play(1, lambda frame: getattr(frame, "block", 0) < 2)
    assert sorted(arrived(into)) == ["0", "1"]
    (into / "set/0").write_bytes(b"newer")
    play(2)
    assert arrived(into) == arrived(tmp_path) | {"0": b"newer"}
    (into / "set/5").unlink()
    assert any(isinstance(event, Dropped) and "replays" in event.reason for event in play(3))
    assert "5" not in arrived(into)


@pytest.mark.parametrize("start", [0, 0.5, 2, 3.5])
def test_a_fade_costs_a_silent_receiver_no_file(wire, start):
    files, steady = {f"{index}": noise(75_000, index) for index in range(40)}, lossy(0.1)

    def link(time, source, target, frame):
        return [] if start <= time / SECOND < start + 0.3 else steady(time, source, target, frame)

    core, store = receiver(silent=True)
    sender = file_sender(files, radio=FAST, receivers=0, silent_loss=0.2, **CHOSEN)
    Bench(link, None, FAST, s=sender, r=core).run()
    assert store.files == files


@pytest.mark.parametrize(
    ("source", "plan", "said"),
    [
        (lambda: PipeSource(os.open(os.devnull, os.O_RDONLY), "f"), {"repeat": True}, "pipe cannot"),
        (lambda: MemorySource({"f": b""}), {"repeat": True, "receivers": 2}, "nobody is asked"),
        (lambda: MemorySource({"f": b""}), {"repeat": True, "wire": 1}, "version 2"),
        (lambda: MemorySource({"f": b""}), {"latency": SECOND}, "no meaning with files"),
    ],
)
def test_what_cannot_be_repeated_or_hurried_is_refused(source, plan, said):
    with pytest.raises(ValueError, match=said):
        file_sender(source(), **{"receivers": None} | plan)


class Live:
    """A real pipe into a sender on the paper's link, written at chosen link times."""

    def __init__(self, loss, **plan):
        reading, self._writing = os.pipe()
        self.source, draws, radio = PipeSource(reading, "log", 2), random.Random(1), Radio(rate=1_500_000)
        sender = file_sender(self.source, radio=radio, latency=100 * MILLISECOND, **CHOSEN, **plan)
        self.core, self.store = receiver(once=True, silent=plan.get("receivers") == 0)

        def link(time, source, target, frame):
            return [] if draws.random() < loss else [(125 * MILLISECOND, frame)]

        self.bench = Bench(link, None, radio, s=sender, r=self.core)
        self.written, self._end = b"", self.source.available(0)

    def write(self, at, line):
        """Where the line ends in the stream, not counting its padding."""
        self.bench.run(until=at)
        before = self.source.available(0)
        os.write(self._writing, line)
        self.written += line
        wait_until(lambda: self.source.available(0) > before)
        self._end += self.source.available(0) - before
        return self._end

    def finish(self):
        os.close(self._writing)
        wait_until(lambda: self.source.files)
        self.bench.run(until=self.bench.now + 60 * SECOND)
        assert self.bench.ended().succeeded and self.store.files == {"log": self.written}


@pytest.mark.parametrize("plan", [{}, {"receivers": 0, "silent_loss": 0.1}], ids=["answering", "silent"])
def test_nine_lines_in_ten_arrive_within_a_second(plan):
    live, draws, at, lines = Live(0.1, **plan), random.Random(2), SECOND, []
    for index in range(60):
        at += round(draws.expovariate(1 / 0.7) * SECOND)
        lines.append((at, live.write(at, b"line %d\n" % index)))
    live.bench.run(until=at + 5 * SECOND)
    stored = live.bench.of("r", Progress)
    delays = [next(event.time for event in stored if event.done >= end) - at for at, end in lines]
    assert sorted(delays)[54] < SECOND
    for station in "sr":
        assert max(event.done for event in live.bench.of(station, Progress)) == lines[-1][1]
    live.finish()


@pytest.mark.slow
def test_an_idle_stream_stays_up_for_hours_and_leaves_the_link_alone():
    live = Live(0.1, timeout=300 * SECOND)
    live.write(SECOND, b"first\n")
    live.write(2 * 3_600 * SECOND, b"second\n")
    assert len(live.bench.of("s", BurstSent)) < 2 * 3_600 / 10
    live.finish()
    assert [event.status for event in live.bench.of("r", ReceiveEnded)] == [Status.COMPLETE]
