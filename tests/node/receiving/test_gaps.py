"""What a receiver that cannot ask makes of a stream with holes in it."""

import os

import pytest

from support.cores import KEY, Bench, file_sender, noise, receiver
from support.storing import tree
from support.testbed import wait_until
from turncast.node import FolderStore, Gap, Geometry, Radio, ReceiveEnded, Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.delivery.pipes import PipeSource, PipeStore
from turncast.node.events import BurstSent
from turncast.node.wire.versions import Versions

RADIO = Radio(rate=1_000_000)
ONE_WAY = {"receivers": 0, "silent_loss": 0.1}
LINES = [b"line %d\n" % second for second in range(10)]


def fading(start, stop):
    return lambda time, source, target, frame: [] if start <= time / SECOND < stop else [(MILLISECOND, frame)]


class Live:
    """A real pipe into a sender, to which one chunk is written in each second of link time."""

    def __init__(self, link, store, key=None, plan=ONE_WAY, latency=100 * MILLISECOND, **options):
        reading, self._writing = os.pipe()
        self._source = PipeSource(reading, "log", 1 if latency is None else 2)
        self.sender = file_sender(self._source, key=key, geometry=Geometry(8, 100), latency=latency, **plan)
        self.core, _ = receiver(store=store, key=key, once=True, **options)
        self.bench = Bench(link, key, RADIO, s=self.sender, r=self.core)

    def write(self, chunks):
        for chunk in chunks:
            before = self._source.available(0)
            os.write(self._writing, chunk)
            wait_until(lambda before=before: self._source.available(0) > before)
            self.bench.run(until=(self.bench.now // SECOND + 1) * SECOND)
            self.bench.now = -(-self.bench.now // SECOND) * SECOND
        return self

    def finish(self):
        os.close(self._writing)
        wait_until(lambda: self._source.files)
        self.bench.run(until=self.bench.now + 60 * SECOND)
        return self.ended

    @property
    def ended(self):
        (ended,) = self.bench.of("r", ReceiveEnded)
        return ended


@pytest.fixture(params=["pipe", "folder"])
def output(request, tmp_path):
    """A store, and a function that reads what it has kept under a name."""
    if request.param == "folder":
        yield FolderStore(tmp_path), lambda name: (tmp_path / name).read_bytes()
    else:
        with (tmp_path / "out").open("wb") as file:
            yield PipeStore(file.fileno()), lambda name: (tmp_path / "out").read_bytes()


def test_a_gap_ends_a_one_way_stream_with_the_next_data(output):
    store, kept = output
    live = Live(fading(3, 4), store).write(LINES[:6])
    assert live.ended.status is Status.BEHIND and live.ended.time < 5 * SECOND and live.core.done
    assert "log has a gap after 21 bytes" in live.ended.detail and "--skip-gaps" in live.ended.detail
    assert kept("log.unverified") == b"".join(LINES[:3])


@pytest.mark.parametrize("size", [7, 790, 797, 3_000])
def test_with_skip_gaps_only_what_fell_into_the_fade_is_missing(output, size):
    store, kept = output
    chunks = [noise(size, second) for second in range(8)]
    live = Live(fading(3, 5), store, skip_gaps=True).write(chunks)
    ended = live.finish()
    assert (ended.status, ended.files, [each.name for each in ended.left_out]) == (Status.BEHIND, (), ["log"])
    assert len(live.bench.of("r", Gap)) == 1 and kept("log.unverified") == b"".join(chunks[:3] + chunks[5:])


@pytest.mark.parametrize("key", [None, KEY])
def test_a_stream_is_joined_in_the_middle_of_a_long_write(output, key):
    store, kept = output
    data = noise(60_000)

    def link(time, source, target, frame):
        return [] if getattr(Versions(key).parse(frame), "block", 30) < 30 else [(MILLISECOND, frame)]

    Live(link, store, key, skip_gaps=True).write([data, *LINES]).finish()
    tail = kept("stream.unverified")
    assert (data + b"".join(LINES)).endswith(tail) and 36_000 < len(tail) < 37_000  # less 30 blocks


def test_a_stream_is_joined_far_beyond_the_window(output):
    store, kept = output
    chunks = [noise(30_000, second) for second in range(10)]  # 38 blocks each, and the window has 256
    Live(fading(0, 9), store, skip_gaps=True).write(chunks + LINES).finish()
    tail = kept("stream.unverified")
    assert b"".join(chunks + LINES).endswith(tail) and len(tail) > 30_000


def test_a_latecomer_is_told_how_to_join_and_can_then_do_so_under_a_key(tmp_path):
    live = Live(fading(0, 2), FolderStore(tmp_path), KEY).write(LINES[:4])
    assert live.ended.status is Status.BEHIND and "--skip-gaps" in live.ended.detail
    live.bench.events.clear()
    live.bench.stations["r"], _ = receiver(store=FolderStore(tmp_path), key=KEY, skip_gaps=True)
    live.write(LINES[4:]).finish()
    assert (tmp_path / "stream.unverified").read_bytes() == b"".join(LINES[4:])


def test_a_keyed_stream_that_ended_on_a_gap_can_be_joined_again_but_not_replayed_after_that(tmp_path):
    live = Live(fading(3, 4), FolderStore(tmp_path), KEY).write(LINES[:6])
    assert "--skip-gaps" in live.ended.detail
    live.bench.events.clear()
    live.bench.stations["r"], _ = receiver(store=FolderStore(tmp_path), key=KEY, skip_gaps=True)
    live.write(LINES[6:]).finish()
    live.bench.stations["r"], _ = receiver(store=FolderStore(tmp_path), key=KEY, skip_gaps=True)
    for time, _, frame in list(live.bench.aired):
        live.bench.inject("r", frame, delay=time)
    live.bench.run()
    kept = {name: data for name, data in tree(tmp_path).items() if not name.startswith(".")}
    assert kept == {"log.unverified": b"".join(LINES[:3]), "stream.unverified": b"".join(LINES[6:])}


def test_a_stream_with_no_gap_is_verified_in_spite_of_the_flag(output):
    store, kept = output
    assert Live(None, store, skip_gaps=True).write(LINES).finish().status is Status.COMPLETE
    assert kept("log") == b"".join(LINES)


def test_a_pipe_with_no_latency_is_never_taken_up_at_a_guess(output):
    store, kept = output
    chunks = [noise(2_000, second) for second in range(6)]
    ended = Live(fading(2, 3), store, latency=None, skip_gaps=True).write(chunks).finish()
    assert "--latency" in ended.detail and b"".join(chunks).startswith(kept("log.unverified"))


def test_a_silent_receiver_beside_one_that_answers_goes_on_too(tmp_path):
    def link(time, source, target, frame):
        return [] if target == "r" and 3 <= time / SECOND < 4 else [(MILLISECOND, frame)]

    live = Live(link, FolderStore(tmp_path), plan={"receivers": 1}, silent=True, skip_gaps=True)
    live.bench.stations["r2"], _ = receiver(2)
    live.write(LINES).finish()
    assert tree(tmp_path) == {"log.unverified": b"".join(LINES[:3] + LINES[4:])}


def test_a_live_stream_flows_into_a_folder_that_holds_other_files(tmp_path):
    (tmp_path / "other").touch()
    Live(None, FolderStore(tmp_path), plan={"receivers": 1}).write(LINES[:3])
    assert b"".join(LINES[:3]) in tree(tmp_path).values()


@pytest.mark.parametrize("plan", [ONE_WAY, {"receivers": 1}], ids=["one way", "answering"])
@pytest.mark.parametrize("how", ["receiver stopped", "sender stopped", "sender killed"])
def test_what_came_of_a_stream_that_is_cut_short_is_kept_beside_what_was_there(tmp_path, plan, how):
    (tmp_path / "log.unverified").write_bytes(b"earlier")
    live = Live(None, FolderStore(tmp_path, overwrite=True), plan=plan).write(LINES[:3])
    if how == "receiver stopped":
        live.core.close(live.bench.now)
        live.bench.events += [("r", event) for event in live.core.take_events()]
    else:
        closing = live.sender.close(live.bench.now)
        if how == "sender stopped":
            live.bench.inject("r", closing[0].frames[0], "s")
        live.bench.run()
    assert tree(tmp_path) == {"log.unverified": b"earlier", "log.2.unverified": b"".join(LINES[:3])}
    assert not live.ended.files and "log.2.unverified" in live.ended.left_out[0].reason


@pytest.mark.parametrize("geometry", [Geometry(512, 1_000), Geometry(64, 1_000)], ids=["1 block", "4 blocks"])
@pytest.mark.parametrize("start", [0, 0.6])
def test_a_fade_that_is_too_long_costs_only_the_files_in_it_and_they_are_named(
    wire, tmp_path, geometry, start
):
    files = {f"{index}": noise(20_000, index) for index in range(10)}
    sender = file_sender(files, geometry=geometry, receivers=0, silent_loss=0.05)
    core, _ = receiver(store=FolderStore(tmp_path, flush=False), silent=True)
    (ended,) = Bench(fading(start, start + 0.8), s=sender, r=core).run().of("r", ReceiveEnded)
    kept, named = {file.name for file in ended.files}, {each.name for each in ended.left_out}
    assert ended.status is Status.BEHIND and kept and named and named == files.keys() - kept
    assert tree(tmp_path) == {name: files[name] for name in kept}


def test_even_a_few_tiny_files_are_named_when_their_burst_is_lost(wire):
    sender = file_sender(
        {name: noise(1_000) for name in "abcde"}, geometry=Geometry(), receivers=0, silent_loss=0.1
    )

    def link(time, source, target, frame):  # which loses the data of the first burst
        return [] if len(frame) > 1_000 and not bench.of("s", BurstSent) else [(MILLISECOND, frame)]

    bench = Bench(link, s=sender, r=receiver(silent=True)[0])
    (ended,) = bench.run().of("r", ReceiveEnded)
    assert [each.name for each in ended.left_out] == list("bcde")  # the first lies beside the manifest


def test_files_far_beyond_a_lost_block_are_still_kept(wire):
    files = {
        f"{index:02}": noise(10_000, index) for index in range(40)
    }  # in 500 blocks, of which 256 are held
    sender = file_sender(files, geometry=Geometry(8, 100), receivers=0, silent_loss=0.01)

    def link(time, source, target, frame):
        lost = getattr(Versions(None).parse(frame), "block", None) == 33
        return [] if lost else [(MILLISECOND, frame)]

    core, store = receiver(silent=True)
    bench = Bench(link, s=sender, r=core)
    (ended,) = bench.run().of("r", ReceiveEnded)
    assert [each.name for each in ended.left_out] == ["02"] and len(store.files) == 39
