"""The inbox and its disk change under a receiver that runs on."""

import os
import shutil
from collections import namedtuple
from contextlib import closing

import pytest

from support import need
from support.cores import KEY, noise
from support.inbox import ONE_WAY, Inbox
from support.storing import tree
from turncast.node import Geometry, ReceiveEnded, Status

COMPLETE = [Status.COMPLETE]
Usage = namedtuple("Usage", "total used free")


@pytest.fixture
def inbox(tmp_path):
    with closing(Inbox(tmp_path)) as inbox:
        yield inbox


@pytest.fixture
def small_disk(inbox, monkeypatch):
    """Stands in for a disk of 300 kB that holds only the inbox."""

    def usage(path):
        used = sum(each.stat().st_blocks * 512 for each in inbox.into.rglob("*") if each.is_file())
        return Usage(300_000, used, 300_000 - used)

    monkeypatch.setattr(shutil, "disk_usage", usage)


def kill_late(inbox, name):
    inbox.write(name, noise(200_000))
    sender = inbox.start(inbox.source / name)
    inbox.bench.run(stop=lambda: any(each.stat().st_size > 160_000 for each in inbox.into.glob(".*/*.part")))
    inbox.kill(sender)


@pytest.mark.parametrize("pause", [0, 60], ids=["at once", "after it has timed out"])
@pytest.mark.parametrize("name", ["f", "another"])
def test_our_own_partial_gives_way_on_a_full_disk(inbox, small_disk, pause, name):
    kill_late(inbox, "f")
    inbox.wait(pause)
    inbox.write(name, noise(200_000, 1))
    assert inbox.send(inbox.source / name) == COMPLETE
    assert tree(inbox.into) == {name: noise(200_000, 1)}


def test_a_file_that_only_just_fits_is_not_crowded_out_by_copies_of_its_blocks(inbox, small_disk):
    inbox.write("f", noise(270_000))
    sender, free = inbox.start(inbox.source / "f", geometry=Geometry(100, 1_000)), []
    inbox.wait(10, watch=lambda: free.append(shutil.disk_usage(inbox.into).free))
    assert inbox.finish(sender) == COMPLETE and min(free) > 0


def test_a_partial_stays_if_its_room_would_not_be_enough(inbox, small_disk):
    kill_late(inbox, "f")
    inbox.write("huge", noise(400_000))
    assert inbox.send(inbox.source / "huge") == [Status.UNWRITABLE]
    assert sum(each.stat().st_size for each in inbox.into.glob(".*/*.part")) > 160_000


@pytest.mark.parametrize("plan", [{}, ONE_WAY], ids=["two-way", "one-way"])
def test_an_inbox_that_is_removed_is_made_again_and_still_knows_its_recordings(tmp_path, plan):
    with closing(Inbox(tmp_path, KEY)) as inbox:
        inbox.write("first", b"1")
        inbox.finish(first := inbox.start(inbox.source / "first", **plan))
        shutil.rmtree(inbox.into)
        inbox.write("second", b"2")
        inbox.send(inbox.source / "second", **plan)
        inbox.restart()
        inbox.replay(first)
        inbox.wait(5)
        assert sorted(os.listdir(inbox.into)) == [".turncast-seen", "second"]


@pytest.mark.parametrize("wire", [1, 2])
@pytest.mark.parametrize("how", ["removed", "moved away"])
def test_a_transfer_whose_inbox_goes_from_under_it_starts_over(inbox, wire, how):
    inbox.write("a", b"1")
    inbox.write("b", noise(200_000))
    sender = inbox.start(wire=wire)
    inbox.wait(1)
    assert (inbox.copy / "a").exists()
    shutil.rmtree(inbox.into) if how == "removed" else inbox.into.rename(inbox.into.with_name("old"))
    assert inbox.finish(sender) == COMPLETE and tree(inbox.into) == tree(inbox.source.parent)


def test_a_one_way_transfer_whose_inbox_is_removed_is_no_success(inbox):
    inbox.write("a", b"1")
    inbox.write("b", noise(200_000))
    sender = inbox.start(**ONE_WAY)
    inbox.bench.run(stop=inbox.work_folders)
    shutil.rmtree(inbox.into)
    inbox.finish(sender)
    assert [ended.status for ended in inbox.bench.of("r", ReceiveEnded)] == [Status.UNWRITABLE]


@pytest.mark.parametrize("shared", ["", "set", "set/inner"])
def test_files_get_the_group_that_their_folder_would_give_them(inbox, shared):
    groups = set(os.getgroups()) - {os.getegid()} if os.geteuid() else {12_345}
    need(groups, "needs a second group")
    (inbox.copy / "inner").mkdir(parents=True)
    os.chown(inbox.into / shared, -1, min(groups))
    (inbox.into / shared).chmod(0o2775)
    for name in ("a", "inner/b", "inner/new/c", "new/d"):
        inbox.write(name, b"1")
    assert inbox.send() == COMPLETE and tree(inbox.copy) == tree(inbox.source)
    for file in [path for path in inbox.copy.rglob("*") if path.is_file()]:
        (made_there := file.with_name("made there")).touch()
        assert file.stat().st_gid == made_there.stat().st_gid, file
    assert (inbox.into / shared).stat().st_mode & 0o2000


@pytest.mark.parametrize("wire", [1, 2])
def test_a_file_becomes_a_folder_and_back(inbox, wire):
    for names in (["x"], ["x/a", "x/deep/b"], ["x"]):
        for name in names:
            inbox.write(name, name.encode())
        assert inbox.send(wire=wire) == COMPLETE and tree(inbox.copy) == tree(inbox.source)
        inbox.restart()


@pytest.mark.parametrize(
    ("sent", "theirs", "then"),
    [("x/a", "x/notes", "x"), ("x/a", "x/a", "x"), ("x", "x", "x/a"), ("y", "x", "x/a")],
    ids=["added to the folder", "edited in the folder", "edited", "never sent"],
)
def test_what_no_transfer_brought_is_not_removed_to_make_way(inbox, sent, theirs, then):
    inbox.write(sent, b"sent")
    inbox.send()
    (inbox.copy / theirs).write_bytes(b"mine")
    before = tree(inbox.copy)
    inbox.write(then, b"new")
    assert inbox.send() == [Status.UNACCEPTABLE] and tree(inbox.copy) == before


def test_without_overwrite_nothing_is_removed_to_make_way(tmp_path):
    with closing(Inbox(tmp_path, overwrite=False)) as inbox:
        inbox.write("x", b"file")
        inbox.send()
        inbox.write("x/a", b"1")
        assert inbox.send() == [Status.UNACCEPTABLE] and tree(inbox.copy) == {"x": b"file"}
