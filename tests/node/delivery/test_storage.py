import errno
import hashlib
import os
import random
import struct
import threading
import time

import pytest

from support.cores import Bench, file_sender, lossy, noise, receiver
from support.testbed import wait_until
from turncast.node import (
    FileSource,
    FolderStore,
    Geometry,
    MemorySource,
    ReceiveEnded,
    Status,
)
from turncast.node.core import SECOND
from turncast.node.delivery.interfaces import Refusal
from turncast.node.delivery.pipes import PipeSource, PipeStore
from turncast.node.delivery.sources import packing
from turncast.node.delivery.stores import unpacking
from turncast.node.settings import MAX_WINDOW_BYTES
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import Entry, Kind, encode_manifest

BLOCKS = Geometry(32, 1_000)


def tree(root):
    return {
        str(path.relative_to(root)): path.read_bytes() if path.is_file() else None for path in root.rglob("*")
    }


def send(source, into, link=None, **options):
    core, _ = receiver(store=FolderStore(into, **options), once=True)
    return Bench(link, s=file_sender(source, geometry=BLOCKS), r=core).run()


def raw_stream(*entries):
    """A stream made by hand, as a sender that ignores the rules would."""
    body = b"".join(struct.pack(">BQH", kind, size, len(name)) + name for name, kind, size in entries)
    manifest = b"TCM1" + struct.pack(">I", len(body)) + body
    return manifest + hashlib.sha256(manifest).digest() + hashlib.sha256(b"").digest()


@pytest.fixture
def sent(tmp_path):
    root = tmp_path / "from" / "set"
    (root / "deep" / "empty").mkdir(parents=True)
    files = {"a": 200_000, "deep/b é": 300_000, "nothing": 0, "z": 400_000}
    for seed, (name, size) in enumerate(files.items()):
        (root / name).write_bytes(noise(size, seed))
    (root / "z").chmod(0o755)
    return root


def test_folders_arrive_whole_with_their_empty_members(sent, tmp_path):
    with FileSource([sent]) as source:
        assert send(source, tmp_path / "to", lossy(0.1)).statuses() == [Status.COMPLETE]
    assert tree(tmp_path / "to") == tree(sent.parent)
    assert [os.access(tmp_path / "to/set" / name, os.X_OK) for name in "az"] == [False, True]


def test_an_empty_folder_alone_arrives(tmp_path):
    (tmp_path / "void").mkdir()
    assert send(FileSource([tmp_path / "void"]), tmp_path / "to").statuses() == [Status.COMPLETE]
    assert tree(tmp_path / "to") == {"void": None}


def test_two_paths_with_one_name_are_refused(sent, tmp_path):
    (tmp_path / "a").touch()
    with pytest.raises(ValueError, match='"a" is there twice'):
        FileSource([sent / "a", tmp_path / "a"])


def test_what_is_no_file_in_a_folder_is_left_out_aloud(sent, caplog):
    os.mkfifo(sent / "fifo")
    (sent / "circle").symlink_to(sent)
    FileSource([sent])
    assert sorted(record.args[0] for record in caplog.records) == [str(sent / "circle"), str(sent / "fifo")]


@pytest.mark.parametrize("old", [b"old", noise(5_000, 9)])
def test_an_existing_file_is_replaced_only_on_request(old, tmp_path):
    (tmp_path / "f").write_bytes(old)
    assert send({"f": noise(5_000)}, tmp_path).statuses() == [Status.EXISTS]
    assert tree(tmp_path) == {"f": old}
    assert send({"f": noise(5_000)}, tmp_path, overwrite=True).statuses() == [Status.COMPLETE]
    assert tree(tmp_path) == {"f": noise(5_000)}


def test_sending_the_same_file_again_succeeds(tmp_path):
    assert [send({"f": noise(5_000)}, tmp_path).statuses() for _ in "12"] == [[Status.COMPLETE]] * 2


@pytest.mark.parametrize(
    "name",
    [
        b"../x",
        b"/tmp/x",
        b"a/../../x",
        b"..",
        b"",
        b"a//b",
        b"x\x1b[2J",
        b"x\0",
        b".turncast-seen",
        b"x" * 256,
    ],
)
def test_a_hostile_name_writes_nothing_and_is_shown_escaped(name, tmp_path):
    sink = FolderStore(tmp_path / "to").open(NO_FINGERPRINT)
    with pytest.raises(Refusal) as refusal:
        sink.write(raw_stream((name, Kind.FILE, 0)))
    sink.close()
    assert refusal.value.status is Status.UNACCEPTABLE and str(refusal.value).isprintable()
    assert tree(tmp_path) == {"to": None}


def test_a_huge_manifest_or_file_is_refused_on_its_word(tmp_path):
    for stream, status in [
        (b"TCM1\xff\xff\xff\xff", Status.UNACCEPTABLE),
        (raw_stream((b"f", Kind.FILE, 2**63)), Status.UNWRITABLE),
    ]:
        sink = FolderStore(tmp_path).open(NO_FINGERPRINT)
        with pytest.raises(Refusal) as refusal:
            sink.write(stream)
        sink.close()
        assert refusal.value.status is status and tree(tmp_path) == {}


@pytest.mark.parametrize("overwrite", [False, True])
def test_nothing_is_written_through_a_symbolic_link(sent, tmp_path, overwrite):
    outside, into = tmp_path / "outside", tmp_path / "to"
    outside.mkdir()
    into.mkdir()
    (outside / "kept").write_bytes(b"kept")
    (into / "set").symlink_to(outside)
    (into / "f").symlink_to(outside / "kept")
    assert send(FileSource([sent]), into, overwrite=overwrite).statuses() == [Status.UNACCEPTABLE]
    assert send({"f": b"new!"}, into, overwrite=overwrite).ended().succeeded == overwrite
    assert tree(outside) == {"kept": b"kept"}


def test_a_full_disk_leaves_the_old_file_and_tells_the_sender(tmp_path, monkeypatch):
    (tmp_path / "f").write_bytes(b"old")
    write = os.write

    def fill_up(descriptor, data):
        if os.fstat(descriptor).st_size > 50_000:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data)

    monkeypatch.setattr(os, "write", fill_up)
    bench = send({"f": noise(200_000)}, tmp_path, overwrite=True)
    assert bench.statuses() == [Status.UNWRITABLE]
    assert "No space left" in bench.of("r", ReceiveEnded)[0].detail
    assert tree(tmp_path) == {"f": b"old"}


def test_a_file_that_changes_under_the_sender_is_never_delivered(tmp_path):
    files = {"f": noise(300_000)}
    bench = Bench(
        lossy(0.2), s=file_sender(files, geometry=BLOCKS), r=receiver(store=FolderStore(tmp_path))[0]
    )
    bench.run(until=SECOND)
    files["f"] = noise(300_000, 1)
    assert bench.run().statuses() == [Status.CORRUPT]
    assert tree(tmp_path) == {}


def interrupted(sent, into):
    core, _ = receiver(store=FolderStore(into))
    bench = Bench(s=file_sender(FileSource([sent]), geometry=BLOCKS), r=core)
    bench.run(stop=lambda: any(part.stat().st_size > 250_000 for part in into.glob(".*/*.part")))
    assert (into / "set/a").exists() and not (into / "set/deep/b é").exists()
    return bench, core


@pytest.mark.parametrize("killed", ["s", "r", "sr"])
def test_a_transfer_resumes_without_what_is_on_disk(sent, tmp_path, killed, monkeypatch):
    for module in (packing, unpacking):  # so that catching up on the hash takes several steps
        monkeypatch.setattr(module, "HASH_STEP", 100_000)
        monkeypatch.setattr(module, "HASH_PIECE", 50_000)
    bench, core = interrupted(sent, tmp_path / "to")
    if "r" in killed:
        core.close(bench.now, "killed")
        bench.stations["r"] = receiver(store=FolderStore(tmp_path / "to"))[0]
    if "s" in killed:
        bench.stations["s"] = file_sender(FileSource([sent]), geometry=Geometry(50, 1_000), seed=b"again")
    assert bench.run().statuses() == [Status.COMPLETE]
    assert tree(tmp_path / "to") == tree(sent.parent)
    # 450 of the 900 packets were on disk. A new sender's first 128 leave before it can know that.
    assert bench.ended().packets < (450 + 128 + 60 if "s" in killed else 900 + 150)


@pytest.mark.parametrize(
    "damage", ["source changed", "file removed", "file changed", "manifest cut", "part too long"]
)
def test_resuming_never_trusts_what_has_changed_since(sent, tmp_path, damage):
    into = tmp_path / "to"
    bench, core = interrupted(sent, into)
    core.close(bench.now, "killed")
    (work,) = into.glob(".turncast-*")
    if damage == "source changed":
        (sent / "deep/b é").write_bytes(noise(300_000, 7))
    elif damage == "file removed":
        (into / "set/a").unlink()
    elif damage == "file changed":
        (into / "set/a").write_bytes(noise(200_000, 7))
        os.utime(into / "set/a", (0, 0))  # the test is quicker than a file system's clock
    elif damage == "manifest cut":
        os.truncate(work / "manifest", 20)
    else:
        os.truncate(next(work.glob("*.part")), 10**6)
    replace = damage == "file changed"
    assert send(FileSource([sent]), into, overwrite=replace).statuses() == [Status.COMPLETE]
    assert tree(into / "set") == tree(sent)


def test_a_damaged_part_is_thrown_away_so_that_the_next_attempt_succeeds(wire, sent, tmp_path):
    into = tmp_path / "to"
    bench, core = interrupted(sent, into)
    core.close(bench.now, "killed")
    with next(into.glob(".*/*.part")).open("r+b") as part:
        part.write(b"rot")
    expected = [[Status.CORRUPT if wire == 1 else Status.COMPLETE], [Status.COMPLETE]]  # 2 fetches it again
    assert [send(FileSource([sent]), into).statuses() for _ in "12"] == expected
    assert tree(into) == tree(sent.parent)


def test_a_pipe_is_read_no_further_ahead_than_the_window():
    reader, writer = os.pipe()
    total, written = MAX_WINDOW_BYTES + (8 << 20), threading.Event()

    def write():
        with open(writer, "wb") as pipe:
            pipe.write(bytes(total))
        written.set()

    threading.Thread(target=write, daemon=True).start()
    source = PipeSource(reader, "zeros")
    while source.available(0) < MAX_WINDOW_BYTES:
        written.wait(0.01)
    assert not written.wait(0.2) and source.size is None
    source.release(16 << 20)
    while source.available(source.floor) != source.size:
        written.wait(0.01)
    assert source.files[0].sha256 == hashlib.sha256(bytes(total)).hexdigest()
    os.close(reader)


def test_a_slow_reader_of_the_output_holds_the_sink_back():
    reader, writer = os.pipe()
    data = noise(6 << 20)
    source = MemorySource({"f": data})
    sink = PipeStore(writer).open(NO_FINGERPRINT)
    while sink.ready():
        sink.write(source.read(sink.offset, 1 << 20))
    assert sink.offset < source.size
    sink.write(source.read(sink.offset, 6 << 20))
    with open(reader, "rb") as pipe:
        assert pipe.read(len(data)) == data
    sink.close()
    os.close(writer)


def test_a_pipe_that_its_writer_made_non_blocking_is_read_to_its_end():
    reader, writer = os.pipe()
    os.set_blocking(reader, False)
    source = PipeSource(reader, "f")
    time.sleep(0.1)  # so that the first read finds nothing
    os.write(writer, b"late")
    os.close(writer)
    wait_until(lambda: source.available(0) == source.size)
    assert source.files[0].sha256 == hashlib.sha256(b"late").hexdigest()
    os.close(reader)


def test_several_files_cannot_go_to_a_pipe():
    sink = PipeStore(1).open(NO_FINGERPRINT)
    with pytest.raises(Refusal, match="single file"):
        sink.write(encode_manifest([Entry("a", Kind.FILE), Entry("b", Kind.FILE)]))
    sink.close()


def test_large_files_that_are_read_in_any_order_get_their_own_hashes(monkeypatch):
    monkeypatch.setattr(packing, "_HASHED_AHEAD", -1)
    files = {name: random.Random(name).randbytes(3_000_001) for name in "abc"}
    source, step = MemorySource(files).for_wire(2), 400_000
    starts = list(range(0, source.size, step)) * 2
    random.Random(0).shuffle(starts)
    for start in starts:
        source.read(start, step)
    assert {each.name: each.sha256 for each in source.files} == {
        name: hashlib.sha256(data).hexdigest() for name, data in files.items()
    }


def test_a_large_file_is_hashed_where_no_thread_can_be_started(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    source = MemorySource({"f": (data := noise(3 << 20))})
    for start in range(0, source.size, 1 << 20):
        source.read(start, 1 << 20)
    assert source.files[0].sha256 == hashlib.sha256(data).hexdigest()
