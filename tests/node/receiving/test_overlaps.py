"""An earlier transfer never undoes a later one, and transfers that are dead keep no live one out."""

import os
from contextlib import closing

import pytest

from support.cores import KEY, Bench, file_sender, noise, receiver
from support.inbox import ONE_WAY, Inbox
from turncast.node import Radio, ReceiveEnded, Status
from turncast.node.core import SECOND

COMPLETE = [Status.COMPLETE]
LARGE = noise(150_000)
either_release = pytest.mark.parametrize("stamped", [True, False], ids=["stamped", "released sender"])


@pytest.fixture
def inbox(tmp_path):
    with closing(Inbox(tmp_path)) as inbox:
        inbox.write("large", LARGE)
        inbox.write("small", b"old")
        yield inbox


@pytest.fixture
def keyed(tmp_path):
    with closing(Inbox(tmp_path, KEY)) as inbox:
        inbox.write("prices", b"old")
        yield inbox


def begin_without_the_middle(inbox, **plan):
    """A transfer whose small file has come, and waits behind a gap in the large one."""
    link, name = inbox.bench.link, inbox.start(**plan)

    def losing(time, source, target, frame):
        return [] if LARGE[100_000:100_020] in frame else link(time, source, target, frame)

    inbox.bench.link = losing
    inbox.bench.run(stop=lambda: any(b"old" in frame[:520] for _, _, frame in inbox.bench.aired[-3:]))
    while inbox.bench.aired[-1][0] > inbox.bench.now:
        inbox.wait(0.001)
    inbox.cut_off.add(name)
    inbox.wait(1)
    inbox.bench.link = link
    assert not (inbox.copy / "small").exists() or (inbox.copy / "small").read_bytes() != b"old"
    return name


@either_release
@pytest.mark.parametrize("later", ["writes", "finds it unchanged", "is taken away"])
def test_a_dead_transfer_that_times_out_puts_nothing_back_and_leaves_nothing(inbox, stamped, later):
    if later == "finds it unchanged":
        inbox.copy.mkdir()
        (inbox.copy / "small").write_bytes(b"new")
    inbox.kill(begin_without_the_middle(inbox, stamped=stamped))
    inbox.write("small", b"new")
    assert inbox.send(stamped=stamped) == COMPLETE
    if later == "is taken away":
        (inbox.copy / "small").unlink()
    inbox.wait(60)
    held = {path.name: path.read_bytes() for path in inbox.copy.iterdir()}
    assert held == {"large": LARGE} | ({} if later == "is taken away" else {"small": b"new"})
    assert os.listdir(inbox.into) == ["set"]


def test_a_dead_transfer_still_keeps_its_whole_files_when_nothing_later_has_come(inbox):
    inbox.kill(begin_without_the_middle(inbox))
    inbox.wait(60)
    assert (inbox.copy / "small").read_bytes() == b"old" and len(inbox.work_folders()) == 1


@either_release
@pytest.mark.parametrize("restart", [None, "before", "after"])
def test_a_slow_transfer_that_ends_last_leaves_the_later_file_and_says_so(inbox, stamped, restart):
    slow = begin_without_the_middle(inbox, stamped=stamped, timeout=300 * SECOND)
    if restart == "before":
        inbox.restart(killed=True)
    inbox.write("small", b"new")
    assert inbox.send(stamped=stamped) == COMPLETE
    if restart == "after":
        inbox.restart(killed=True)
    inbox.cut_off.clear()
    assert inbox.finish(slow) == [Status.EXISTS]
    assert "set/small has since come in a later transfer" in inbox.bench.ended(slow).results[0].detail
    assert (inbox.copy / "small").read_bytes() == b"new" and not inbox.work_folders()


@pytest.mark.parametrize("skew", [0, -3_600, 3_600])
def test_a_transfer_that_is_first_heard_after_a_later_one_is_still_the_earlier(inbox, skew):
    inbox.cut_off.add(unheard := inbox.start(skew=skew, timeout=300 * SECOND))
    inbox.wait(20)
    inbox.write("small", b"new")
    assert inbox.send(skew=skew) == COMPLETE
    inbox.cut_off.clear()
    assert inbox.finish(unheard) == [Status.EXISTS] and (inbox.copy / "small").read_bytes() == b"new"


@pytest.mark.parametrize(("first", "second"), [(0, -86_400), (86_400, 0), (-60, -86_400)])
@pytest.mark.parametrize("host", [1, 2], ids=["set back", "another host"])
def test_a_new_two_way_transfer_is_the_later_whatever_the_clocks_say(inbox, host, first, second):
    assert inbox.send(skew=first) == COMPLETE
    inbox.write("small", b"new")
    assert inbox.send(host=host, skew=second) == COMPLETE and (inbox.copy / "small").read_bytes() == b"new"


def test_a_partial_that_is_resumed_on_purpose_takes_no_newer_file_for_its_own(inbox, tmp_path):
    inbox.kill(begin_without_the_middle(inbox))
    inbox.wait(60)
    (other := tmp_path / "other/set").mkdir(parents=True)
    (other / "small").write_bytes(b"new")
    (other / "unreadable\n").touch()  # so that the transfer is incomplete, and the partial is kept
    assert inbox.send(other) == [Status.INCOMPLETE] and inbox.work_folders()
    assert inbox.send() == COMPLETE and (inbox.copy / "small").read_bytes() == b"old"


def test_a_store_in_memory_keeps_the_later_file_too():
    core, store = receiver()
    bench = Bench(s1=file_sender({"a": noise(200_000), "f": b"old"}, b"1"), r=core).run(SECOND // 2)
    bench.stations["s2"] = file_sender({"f": b"new"}, b"2")
    assert bench.run().statuses("s1") == [Status.EXISTS] and store.files["f"] == b"new"


@pytest.mark.parametrize("wire", [{}, {"wire": 2}, {"encrypt": True}, {"radio": Radio(rate=10**6, mtu=56)}])
@pytest.mark.parametrize("skew", [0, -3_600, 3_600])
def test_a_recorded_one_way_send_rolls_nothing_back_and_fresh_ones_still_work(keyed, wire, skew):
    plan = ONE_WAY | wire | {"skew": skew, "choose": ["payload"] * ("radio" in wire)}
    recording = keyed.record(**plan)
    keyed.write("prices", b"newer")
    assert keyed.send(skew=skew) == COMPLETE
    keyed.restart()
    keyed.replay(recording)
    keyed.wait(5)
    assert (keyed.copy / "prices").read_bytes() == b"newer"
    assert [each.name for each in keyed.bench.of("r", ReceiveEnded)[-1].left_out] == ["set/prices"]
    keyed.write("prices", b"newest")
    keyed.send(**plan)
    assert (keyed.copy / "prices").read_bytes() == b"newest"


@pytest.mark.parametrize("skew", [-3_600, 3_600])
def test_another_senders_wrong_clock_lets_no_recording_in_and_keeps_no_fresh_send_out(keyed, skew):
    recording = keyed.record(**ONE_WAY)
    keyed.write("prices", b"newer")
    assert keyed.send(host=2, skew=skew) == COMPLETE
    keyed.replay(recording)
    keyed.wait(5)
    assert (keyed.copy / "prices").read_bytes() == b"newer"
    keyed.write("prices", b"newest")
    keyed.send(**ONE_WAY)
    assert (keyed.copy / "prices").read_bytes() == b"newest"


def test_a_recording_brings_back_no_file_that_was_taken_away(keyed):
    recording = keyed.record(**ONE_WAY)
    keyed.write("prices", b"newer")
    keyed.send()
    (keyed.copy / "prices").unlink()
    keyed.restart()
    keyed.replay(recording)
    keyed.wait(5)
    assert not (keyed.copy / "prices").exists()


def test_a_released_senders_recording_is_told_by_its_files_times(keyed):
    plan = ONE_WAY | {"stamped": False, "wire": 2}
    recording = keyed.record(**plan)
    keyed.write("prices", b"newer")
    keyed.send(stamped=False)
    keyed.replay(recording)
    keyed.wait(5)
    assert (keyed.copy / "prices").read_bytes() == b"newer"
    for wire in (2, 1):
        keyed.write("prices", b"newest in %d" % wire)
        keyed.send(**plan | {"wire": wire})
        assert (keyed.copy / "prices").read_bytes() == b"newest in %d" % wire


@pytest.mark.parametrize("restart", [False, True])
def test_a_fresh_send_that_draws_an_old_number_is_no_replay(keyed, restart):
    keyed.send(seed=b"same", **ONE_WAY)
    if restart:
        keyed.restart()
    keyed.write("prices", b"newer")
    keyed.send(seed=b"same", **ONE_WAY)
    assert (keyed.copy / "prices").read_bytes() == b"newer"


@either_release
@pytest.mark.parametrize("plan", [{}, ONE_WAY], ids=["two-way", "one-way"])
@pytest.mark.parametrize("frames", [1, 12], ids=["offers", "with data"])
def test_twelve_recordings_every_twenty_seconds_do_not_slow_a_live_transfer(tmp_path, stamped, plan, frames):
    def seconds(recordings):
        with closing(Inbox(tmp_path / str(recordings), KEY, Radio(rate=1_200), 4 * SECOND)) as inbox:
            inbox.write("f", noise(20_000))
            recorded = [inbox.record(stamped=stamped, **plan) for _ in range(recordings)]
            began, live = inbox.bench.now, inbox.start(stamped=stamped, seed=b"live")
            while not inbox.bench.stations[live].done:
                inbox.wait(10)
                for name in recorded:
                    inbox.replay(name, frames)
                inbox.wait(10)
            assert inbox.bench.statuses(live) == COMPLETE
            return (inbox.bench.ended(live).time - began) / SECOND

    assert seconds(12) <= seconds(0) + 0.001


def fill(inbox, tmp_path, size):
    """Eight transfers that are being stored."""
    for number in range(8):
        (tmp_path / f"f{number}").write_bytes(noise(size, number))
    names = [inbox.start(tmp_path / f"f{number}") for number in range(8)]
    inbox.wait(0.5)
    assert len(inbox.work_folders()) == 8
    return names


@pytest.mark.parametrize("plan", [{}, ONE_WAY], ids=["two-way", "one-way"])
@pytest.mark.parametrize("key", [None, KEY], ids=["no key", "key"])
def test_a_ninth_sender_waits_until_eight_that_were_killed_give_way(tmp_path, key, plan):
    with closing(Inbox(tmp_path, key)) as inbox:
        inbox.write("small", b"ninth")
        for name in fill(inbox, tmp_path, 200_000):
            inbox.kill(name)
        ninth = inbox.start(**plan)
        inbox.wait(10)
        assert inbox.bench.ended(ninth).succeeded and (inbox.copy / "small").read_bytes() == b"ninth"
        assert len(inbox.work_folders()) == 8  # so each can still be resumed


def test_a_ninth_sender_is_refused_when_its_timeout_passes_with_no_room(inbox, tmp_path):
    eight = fill(inbox, tmp_path, 500_000)
    began, ninth = inbox.bench.now, inbox.start(timeout=2 * SECOND)
    assert inbox.finish(ninth) == [Status.BUSY]
    assert 2 * SECOND <= inbox.bench.ended(ninth).time - began < 4 * SECOND
    inbox.wait(10)
    assert [inbox.bench.statuses(name) for name in eight] == [COMPLETE] * 8
