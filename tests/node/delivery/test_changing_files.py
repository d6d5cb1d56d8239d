"""What is sent is what a reader of the file would get, or the file is named as left out."""

import os
import threading
from pathlib import Path

import pytest

from support import need
from support.cores import Bench, file_sender, lossy, noise, receiver
from support.storing import Delivery, tree
from turncast.node import FileSource, FolderStore, Geometry, MemoryStore, Status
from turncast.node.core import SECOND
from turncast.node.delivery.sources import packing

OLD = noise(100_000, 1)


def change(path, how, size, keep_time):
    """Returns the new content."""
    before, new = path.stat(), noise(size, 2)
    if how == "replaced":
        path.with_name("new").write_bytes(new)
        path.with_name("new").rename(path)
    else:
        with path.open("r+b") as file:
            file.write(new)
            file.truncate()
    if keep_time:
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    return new


@pytest.mark.parametrize("hashes", ["ahead", "behind", "wire 1"])
@pytest.mark.parametrize("when", ["before its turn", "in its reading", "before its repair"])
@pytest.mark.parametrize("how", ["replaced", "rewritten"])
@pytest.mark.parametrize(
    ("size", "keep_time"), [(100_000, False), (100_000, True), (150_000, True), (50_000, True)]
)
def test_a_receiver_gets_a_version_that_existed_or_keeps_its_own(
    tmp_path, monkeypatch, hashes, when, how, size, keep_time
):
    monkeypatch.setattr(packing, "_HASHED_AHEAD", 1 << 30 if hashes == "ahead" else 0)
    for folder, content in (("set", OLD), ("to/set", b"its own")):
        (tmp_path / folder).mkdir(parents=True)
        (tmp_path / folder / "b").write_bytes(content)
    (tmp_path / "set/a").write_bytes(noise(40_000))
    with FileSource([tmp_path / "set"]) as source:
        store = FolderStore(tmp_path / "to", overwrite=True, flush=False)
        delivery = Delivery(source, store, wire=1 if hashes == "wire 1" else 2)
        blocks = {"before its turn": 1, "in its reading": 3, "before its repair": delivery.blocks}[when]
        for block in range(blocks):
            delivery.send(block, range(delivery.count(block) - (block == 2)))
        new = change(tmp_path / "set/b", how, size, keep_time)
        delivery.run(opening=1)
    held = (tmp_path / "to/set/b").read_bytes()
    if held == b"its own":
        assert delivery.left_out == [each.name for each in source.left_out] == ["set/b"]
    else:
        assert held in (OLD, new) and delivery.status is Status.COMPLETE
    assert (tmp_path / "to/set/a").read_bytes() == noise(40_000)


def test_a_small_log_that_grows_during_its_transfer_arrives_as_it_was(tmp_path):
    (tmp_path / "log").write_bytes(OLD)
    with FileSource([tmp_path / "log"]) as source, (tmp_path / "log").open("ab", buffering=0) as log:
        delivery = Delivery(source, store := MemoryStore(), loss=0.2).serve()
        log.write(b"more")
        delivery.run()
    assert store.files == {"log": OLD} and not source.left_out


def test_a_file_that_is_held_for_repeating_outlasts_any_change(tmp_path):
    (tmp_path / "f").write_bytes(OLD)
    with FileSource([tmp_path / "f"]) as source:
        source.hold_small_files()
        change(tmp_path / "f", "rewritten", 50_000, keep_time=False)
        Delivery(source, store := MemoryStore(), loss=0.2).run()
    assert store.files == {"f": OLD}


def test_a_file_that_is_rewritten_all_the_time_never_arrives_as_a_mixture(tmp_path):
    path, stop = tmp_path / "f", threading.Event()
    versions = [bytes([letter]) * 4_000 for letter in b"ab"]
    path.write_bytes(versions[0])

    def rewrite():
        with path.open("r+b", buffering=0) as file:
            while not stop.wait(0.001):
                versions.reverse()
                os.pwrite(file.fileno(), versions[0], 0)

    (writer := threading.Thread(target=rewrite)).start()
    try:
        for _ in range(10):
            with FileSource([path]) as source:
                Delivery(source, store := MemoryStore(), Geometry(4, 100), wire=1).run()
            assert source.left_out or store.files["f"] in (b"a" * 4_000, b"b" * 4_000)
    finally:
        stop.set()
        writer.join()


def test_the_sender_of_a_single_file_stops_once_that_has_changed(tmp_path):
    (tmp_path / "f").write_bytes(noise(2_000_000))
    with FileSource([tmp_path / "f"]) as source:
        sender = file_sender(source, geometry=Geometry(32, 1_000), window=4)
        bench = Bench(lossy(0), s=sender, r=receiver(store=FolderStore(tmp_path / "to"))[0]).run(until=SECOND)
        change(tmp_path / "f", "rewritten", 2_000_000, keep_time=True)
        ended = bench.run().ended()
    assert not ended.succeeded and [each.name for each in ended.left_out] == ["f"]
    assert ended.packets < 500 and not (tmp_path / "to/f").exists()


@pytest.mark.parametrize("path", ["/proc/version", "/proc/filesystems", "/sys/class/net/lo/mtu"])
def test_a_file_whose_stated_size_is_wrong_arrives_as_cat_would_read_it(path):
    need(os.path.exists(path), f"there is no {path}")
    with FileSource([path]) as source:
        Delivery(source, store := MemoryStore()).run()
    assert store.files == {Path(path).name: Path(path).read_bytes()} and all(store.files.values())


def test_an_inbox_is_sent_on_without_its_receivers_own_files(tmp_path, caplog):
    work = tmp_path / "inbox" / f".turncast-{'0' * 32}"
    work.mkdir(parents=True)
    for path in (work / "0.part", work.with_name(".turncast-seen"), work.with_name(".profile")):
        path.write_bytes(b"x")
    with FileSource([tmp_path / "inbox"]) as source:
        assert Delivery(source, FolderStore(tmp_path / "to")).run().status is Status.COMPLETE
    assert tree(tmp_path / "to") == {"inbox": None, "inbox/.profile": b"x"} and not caplog.records
