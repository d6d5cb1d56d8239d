"""Blocks in any order, files that are held already, and what outlasts a restart."""

import os
import random
import shutil
import subprocess
import sys
import threading
import time

import pytest

from support import ROOT
from support.cores import Bench, file_sender, lossy, noise, receiver
from support.storing import BLOCKS, Delivery, tree
from turncast.coding import Encoder, Field
from turncast.node import FileSource, FolderStore, Geometry, MemorySource, MemoryStore, Radio, Status
from turncast.node.core import SECOND
from turncast.node.delivery.folders import background
from turncast.node.delivery.folders.background import BackgroundStore
from turncast.node.delivery.pipes import PipeStore
from turncast.node.delivery.sources import packing
from turncast.node.flow import buffers

COMPLETE = Status.COMPLETE


@pytest.fixture(params=["ahead", "behind"])
def layout(request, monkeypatch):
    """Hashes come behind in a large transfer, which a low threshold stands in for."""
    if request.param == "behind":
        monkeypatch.setattr(packing, "_HASHED_AHEAD", -1)
    return request.param


@pytest.fixture(params=["inline", "thread"])
def deliver(request, tmp_path, monkeypatch):
    monkeypatch.setattr(background, "_NAMING_INTERVAL", 0.005)

    def start(*paths, overwrite=True, **options):
        store = FolderStore(tmp_path / "to", overwrite=overwrite, flush=False)
        threaded = request.param == "thread"
        return Delivery(
            FileSource(paths), BackgroundStore(store) if threaded else store, patient=threaded, **options
        )

    return start


def folder(tmp_path, sizes):
    root = tmp_path / "from" / "set"
    root.mkdir(parents=True)
    for index, size in enumerate(sizes):
        (root / f"{index:03}").write_bytes(noise(size, index))
    return root


def shuffled(items):
    items = list(items)
    random.Random(len(items)).shuffle(items)
    return items


@pytest.mark.parametrize("geometry", [BLOCKS, Geometry(300, 16), Geometry(20, 333, 1), Geometry(9, 101, 20)])
@pytest.mark.parametrize("kind", ["memory", "folder"])
def test_blocks_arrive_in_any_order_within_the_budget(tmp_path, monkeypatch, layout, geometry, kind):
    monkeypatch.setattr(buffers, "BUDGET", 20_000)
    files = {"a": noise(50_001), "empty": b"", "b": noise(70_000, 1), "c": b"c"}
    store = MemoryStore() if kind == "memory" else FolderStore(tmp_path, flush=False)
    delivery = Delivery(MemorySource(files), store, geometry, loss=0.3).serve(shuffled)
    assert delivery.assembly.limit == delivery.blocks and delivery.assembly.weight <= 20_000
    assert delivery.run(shuffled).status is COMPLETE
    assert (store.files if kind == "memory" else tree(tmp_path)) == files
    assert delivery.sent < 1.65 * delivery.source.size / geometry.payload  # 1.43 is the least at this loss


def test_repeated_and_dependent_packets_do_not_lower_the_need():
    delivery = Delivery(MemorySource({"f": noise(100_000)}), MemoryStore())
    assembly, data = delivery.assembly, delivery.source.read(32_000, 32_000)
    for _ in "12":
        delivery._repairs.clear()
        delivery.send(1, range(10), repairs=5)
    assert assembly.need(1, 32) == 17
    for last, need in [(9, 17), (10, 16), (10, 16)]:
        vector = (b"\7" * (last + 1)).ljust(32, b"\0")
        assembly.add_coded(1, 32, vector, bytes(Encoder(Field(8), data, 32).combine([vector])[0]), 0)
        assert assembly.need(1, 32) == need
    assert delivery.run().status is COMPLETE


def test_a_pipe_as_output_takes_only_a_window_of_blocks():
    reader, writer = os.pipe()
    delivery = Delivery(MemorySource({"f": noise(40_000)}), PipeStore(writer), Geometry(4, 16), patient=True)
    delivery.send(300, range(4))
    assert (delivery.assembly.limit, delivery.assembly.need(300, 4)) == (256, 4)
    assert delivery.run(shuffled).status is COMPLETE and os.read(reader, 50_000) == noise(40_000)
    os.close(reader)
    os.close(writer)


@pytest.mark.parametrize(
    "then", [noise(40_000), noise(40_000, 1), noise(40_000)[:9]], ids=["same", "other", "cut"]
)
def test_a_transfer_into_a_pipe_can_start_over_only_with_the_same_bytes(then):
    reader, writer = os.pipe()
    store = PipeStore(writer)
    first = Delivery(MemorySource({"f": noise(40_000)}), store, patient=True)
    first.send(0, range(32))
    first.assembly.close(Status.RECEIVING)
    again = Delivery(MemorySource({"f": then}), store, wire=1, patient=True).run()
    assert again.status is (COMPLETE if then == noise(40_000) else Status.BUSY)
    got = os.read(reader, 50_000)
    assert noise(40_000).startswith(got) and (len(got) == 40_000) == (again.status is COMPLETE)
    os.close(reader)
    os.close(writer)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_folder_sent_again_takes_a_small_share_of_the_packets_on_a_lossy_link(tmp_path, layout, seed):
    """With the real cores, and blocks that are a third of the stream."""
    root = folder(tmp_path, [3_000] * 100)
    shutil.copytree(root, tmp_path / "to/set")
    (root / "050").write_bytes(noise(3_000, 999))
    core, _ = receiver(store=FolderStore(tmp_path / "to", overwrite=True, flush=False), once=True)
    sender = file_sender(FileSource([root]), geometry=Geometry(1_000, 100), radio=Radio(rate=100_000))
    bench = Bench(lossy(0.1, seed), radio=Radio(rate=100_000), s=sender, r=core).run()
    assert bench.statuses() == [COMPLETE] and tree(tmp_path / "to") == tree(root.parent)
    assert bench.ended().packets < 600  # of 3,000. The opening is 128, and the list of files about 45


@pytest.mark.parametrize("loss", [0, 0.2])
def test_only_what_has_changed_is_sent_again_whatever_the_times_say(tmp_path, deliver, layout, loss):
    root = folder(tmp_path, [20_000] * 60)
    first = deliver(root, loss=loss).run()
    was = (root / "007").stat()
    (root / "007").write_bytes(noise(20_000, 99))
    os.utime(root / "007", ns=(was.st_atime_ns, was.st_mtime_ns))
    (root / "030").write_bytes(b"shorter")
    (root / "059").unlink()
    for path in root.glob("04*"):
        os.utime(path, (5, 5))
    again = deliver(root, loss=loss).run()
    assert again.status is COMPLETE and len(again.files) == 59
    assert tree(tmp_path / "to") == tree(root.parent) | {"set/059": noise(20_000, 59)}
    assert (tmp_path / "to/set/041").stat().st_mtime == 5
    # The changed file's 20 packets, and at most the blocks of the manifest and of the table.
    assert first.sent > 1_200 and again.sent < (22 + 32 + 35 * (layout == "behind")) / (1 - 1.5 * loss)


def test_a_receiver_with_other_files_is_pending_only_until_it_has_the_manifest(tmp_path, deliver):
    (tmp_path / "to").mkdir()
    (tmp_path / "to/other").touch()
    delivery = deliver(folder(tmp_path, [100_000]))
    assert delivery.assembly.pending and delivery.needs() == {0: 32, 1: 0, 2: 0, 3: 0}
    delivery.send(0, [0])
    assert not delivery.rest().assembly.pending and delivery.needs() == {0: 31, 1: 32, 2: 32, 3: 5}


def test_a_large_transfer_costs_the_sender_no_reading_up_front(monkeypatch):
    monkeypatch.setattr(packing, "_HASHED_AHEAD", 1_000)
    reads = []
    source = MemorySource({"a": noise(90_000), "b": noise(90_000)})
    read = source._contents._read_file
    source._contents._read_file = lambda name, at, size: reads.append(size) or read(name, at, size)
    delivery = Delivery(source, MemoryStore())
    assert not reads
    assert delivery.serve().status is COMPLETE and sum(reads) == 180_000


def test_a_held_file_that_changes_under_the_receiver_costs_no_neighbour(tmp_path, deliver, layout):
    root = folder(tmp_path, [50_000] * 4)
    deliver(root).run()
    (root / "002").write_bytes(b"new" * 5_000)
    delivery = deliver(root)
    delivery.send(0, range(8))
    if layout == "behind":
        delivery.rest().serve()
    delivery.rest()
    (tmp_path / "to/set/001").write_bytes(bytes(50_000))
    assert delivery.run().status is COMPLETE and (tmp_path / "to/set/002").read_bytes() == b"new" * 5_000


@pytest.mark.parametrize("wire", [1, 2])
@pytest.mark.parametrize("then", [1, 2])
def test_a_transfer_resumes_in_either_version(tmp_path, deliver, layout, wire, then):
    root = folder(tmp_path, [100_000, 400_000])
    first = deliver(root, wire=wire)
    for block in range(10):
        first.send(block, range(32))
    first.rest().end(0, Status.SILENT)
    again = deliver(root, wire=then, transfer=2, overwrite=False).run()
    assert again.status is COMPLETE and tree(tmp_path / "to") == tree(root.parent)
    assert again.sent < 181 + 2 * 32 + 8 + 2


def test_an_unchanged_file_resumes_though_its_neighbour_has_changed(tmp_path, deliver, layout):
    root = folder(tmp_path, [10_000, 400_000])
    first = deliver(root)
    for block in range(10):
        first.send(block, range(32))
    first.rest().end(0, Status.SILENT)
    (root / "000").write_bytes(b"changed")
    again = deliver(root, transfer=2).run()
    assert again.status is COMPLETE and again.sent < 91 + 2 * 32 + 2
    assert tree(tmp_path / "to") == tree(root.parent)


def test_a_part_that_has_rotted_is_fetched_again(tmp_path, deliver, layout):
    root = folder(tmp_path, [200_000, 10_000])
    first = deliver(root)
    first.send(0, range(32))
    first.rest().end(0, Status.SILENT)
    with next(tmp_path.glob("to/.*/*.part")).open("r+b") as part:
        part.write(b"rot")
    assert deliver(root, transfer=2).run().status is COMPLETE and tree(tmp_path / "to") == tree(root.parent)


@pytest.mark.parametrize("stop", ["closed", "killed"])
def test_packets_of_unfinished_blocks_outlast_both_stations(tmp_path, layout, stop):
    root = folder(tmp_path, [150_000, 169_000])
    first = Delivery(FileSource([root]), FolderStore(tmp_path / "to"))
    first.send(0, range(32))
    for block in range(1, 10):
        first.send(block, range(3, 9), repairs=14)
    if stop == "closed":
        first.end(0, Status.SILENT)
    else:
        first.now += SECOND
        first.send(9, range(3, 4))
        with next(tmp_path.glob("to/.*/blocks-*/5")).open("ab") as file:
            file.write(b"\2\0\x20\0\1\0\0\0\x0a\0\0\3\xe8half a record")
        os.close(first.assembly.sink._target._parts.top)  # as the end of the process releases its lock
    again = Delivery(FileSource([root]), FolderStore(tmp_path / "to"), transfer=2).rest()
    assert again.needs() == dict.fromkeys(range(1, 10), 12)
    assert again.serve().status is COMPLETE and tree(tmp_path / "to") == tree(root.parent)


def test_files_that_arrived_whole_are_kept_when_the_transfer_ends_short(tmp_path, deliver, layout):
    root = folder(tmp_path, [10_000] * 12)
    delivery = deliver(root)
    for block in range(4):
        # Packet 35 lies in the fourth file, and 75 in the eighth.
        delivery.send(block, [n for n in range(delivery.count(block)) if 32 * block + n not in (35, 75)])
    delivery.rest().end(0, Status.BEHIND)
    assert delivery.left_out == ["set/003", "set/007"] and len(delivery.files) == 10
    assert tree(tmp_path / "to/set") == {k: v for k, v in tree(root).items() if k not in ("003", "007")}
    again = deliver(root, transfer=2).rest()
    assert again.serve().status is COMPLETE and again.sent == 2
    assert tree(tmp_path / "to") == tree(root.parent)


def test_packets_are_taken_while_the_disk_is_stuck_and_complete_waits_for_it(tmp_path, monkeypatch):
    flushing, free = threading.Event(), threading.Event()
    monkeypatch.setattr(os, "fsync", lambda file: flushing.set() or free.wait(20))
    files = {"a": noise(1_000), "b": noise(300_000)}
    delivery = Delivery(MemorySource(files), BackgroundStore(FolderStore(tmp_path)), patient=True)
    delivery.send(0, range(32))
    while not flushing.wait(0.01):
        delivery.assembly.advance(0)
    for block in range(1, delivery.blocks):
        delivery.send(block, range(delivery.count(block)))
    time.sleep(0.05)
    delivery.assembly.advance(0)
    assert not any(delivery.needs().values()) and delivery.status is Status.RECEIVING
    assert not (tmp_path / "a").exists()
    free.set()
    assert delivery.rest().status is COMPLETE and tree(tmp_path) == files


_EVERY_BLOCK_UNFINISHED = """
import re, sys
from support.storing import Delivery
from turncast.coding import prepare_kernels
from turncast.node import FileSource, FolderStore, Geometry
from turncast.node.delivery.folders.background import BackgroundStore

prepare_kernels(wait=True)
store = BackgroundStore(FolderStore(sys.argv[2], flush=False))
delivery = Delivery(FileSource([sys.argv[1]]), store, Geometry(), patient=True)
for block in range(delivery.blocks):
    delivery.send(block, range(2, delivery.count(block)))
assert set(delivery.needs().values()) == {2}
delivery.run(lambda needs: list(needs)[::-1])
# getrusage would count the peak of the process that started this one.
print(delivery.status, re.search(r"VmHWM:.*?([0-9]+)", open("/proc/self/status").read())[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has /proc/self/status")
def test_a_receiver_stays_under_250_mb_with_every_block_of_a_large_file_unfinished(tmp_path):
    size = int(os.environ.get("TURNCAST_TEST_BYTES", 600_000_000))
    with (tmp_path / "f").open("wb") as file:
        file.truncate(size)
    command = [sys.executable, "-c", _EVERY_BLOCK_UNFINISHED, tmp_path / "f", tmp_path / "to"]
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    status, kibibytes = done.stdout.split()
    print(f"{int(kibibytes) * 1.024e-3:.0f} MB")
    assert status == "complete" and int(kibibytes) * 1_024 < 250e6
    assert (tmp_path / "to/f").stat().st_size == size
