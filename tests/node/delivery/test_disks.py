"""The disks and folders that people have. One bad member never costs the rest."""

import errno
import os
import shutil
import stat
import subprocess
import sys
import time

import pytest

from support import ROOT, need
from support.cores import noise
from support.storing import Delivery, tree
from turncast.node import FileSource, FolderStore, MemorySource, Status
from turncast.node.delivery.sources import packing
from turncast.node.delivery.stores import disk
from turncast.node.wire.frames import NO_FINGERPRINT

COMPLETE = Status.COMPLETE
both_wires = pytest.mark.parametrize("wire", [1, 2])


def make(root, files):
    for name, data in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(data)
    return root


def deliver(path, into, wire=2, **options):
    source = MemorySource(path) if isinstance(path, dict) else FileSource([path])
    return Delivery(source, FolderStore(into, **options), wire=wire).run()


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.fixture
def caseless(monkeypatch):
    """Stands in for a disk that keeps case but ignores it, as those of macOS and Windows do."""

    def spelt(name, folder):
        if folder is None:
            return name
        return next((each for each in os.listdir(folder) if each.lower() == name.lower()), name)

    def one(call):
        return lambda name, *more, dir_fd=None, **rest: call(
            spelt(name, dir_fd), *more, dir_fd=dir_fd, **rest
        )

    def two(call):
        return lambda old, new, dst_dir_fd=None, **rest: call(
            old, spelt(new, dst_dir_fd), dst_dir_fd=dst_dir_fd, **rest
        )

    for name, wrap in {"open": one, "lstat": one, "mkdir": one, "link": two, "rename": two}.items():
        monkeypatch.setattr(os, name, wrap(getattr(os, name)))


@both_wires
@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("second", [b"lower", b"UPPER"])
def test_names_that_a_disk_takes_for_one_are_named_and_no_success(
    tmp_path, caseless, wire, overwrite, second
):
    files = {"README": b"UPPER", "readme": second, "z": b"z"}
    for _ in "12":
        delivery = deliver(files, tmp_path, wire, overwrite=overwrite)
        assert delivery.status is Status.UNWRITABLE and delivery.left_out == ["readme"]
        assert tree(tmp_path) == {"README": b"UPPER", "z": b"z"}
    assert delivery.source.explain(delivery.assembly.note(2)) == delivery.detail
    assert delivery.detail.startswith("readme clashes")


def test_folders_that_a_disk_takes_for_one_are_not_merged(tmp_path, caseless):
    root = make(tmp_path / "set", {"Docs/a": b"1", "docs/a": b"2"})
    assert deliver(root, tmp_path / "to", overwrite=True).left_out == ["set/docs", "set/docs/a"]
    assert tree(tmp_path / "to/set") == {"Docs": None, "Docs/a": b"1"}


def test_such_names_and_hard_links_are_no_trouble_on_other_disks(tmp_path):
    (tmp_path / "A").write_bytes(b"old")
    os.link(tmp_path / "A", tmp_path / "a")
    assert deliver({"A": b"1", "a": b"2"}, tmp_path, overwrite=True).status is COMPLETE
    assert tree(tmp_path) == {"A": b"1", "a": b"2"}


@both_wires
def test_a_member_with_a_name_that_we_refuse_is_named(tmp_path, wire):
    root = make(tmp_path / "set", {"Icon\r": b"", "odd\n/inner": b"1", "photo": b"2"})
    delivery = deliver(root, tmp_path / "to", wire)
    assert tree(tmp_path / "to/set") == {"photo": b"2"}
    assert sorted(each.name for each in delivery.source.left_out) == ["set/Icon\r", "set/odd\n"]
    if wire == 2:
        assert delivery.status is Status.INCOMPLETE and sorted(delivery.left_out) == [
            "set/Icon\\r",
            "set/odd\\n",
        ]


def test_a_member_that_cannot_be_read_is_left_out(tmp_path, monkeypatch):
    root = make(tmp_path / "set", {"a": b"1", "locked": b"2", "shut/b": b"3"})
    access, scandir = os.access, os.scandir  # as root, which CI is, modes stop nobody

    def listing(path):
        if str(path).endswith("shut"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return scandir(path)

    monkeypatch.setattr(
        os, "access", lambda path, how: not str(path).endswith("locked") and access(path, how)
    )
    monkeypatch.setattr(os, "scandir", listing)
    delivery = deliver(root, tmp_path / "to")
    assert delivery.left_out == ["set/locked", "set/shut"] and tree(tmp_path / "to/set") == {"a": b"1"}
    with pytest.raises(PermissionError):
        FileSource([root / "locked"])


@pytest.mark.parametrize("ahead", [0, 1 << 30])
@pytest.mark.parametrize("when", ["before it is read", "between its packets and their repair"])
@pytest.mark.parametrize("how", ["removed", "cut"])
def test_a_member_that_vanishes_costs_no_other(tmp_path, monkeypatch, ahead, when, how):
    monkeypatch.setattr(packing, "_HASHED_AHEAD", ahead)
    files = {name: noise(40_000, seed) for seed, name in enumerate("abc")}
    root = make(tmp_path / "set", files)
    delivery = Delivery(FileSource([root]), FolderStore(tmp_path / "to"), loss=0.2)
    if when != "before it is read":
        delivery.serve()
    (root / "b").unlink() if how == "removed" else os.truncate(root / "b", 5)
    delivery.run()
    assert delivery.status is not COMPLETE and delivery.left_out == ["set/b"]
    assert [each.name for each in delivery.source.left_out] == ["set/b"]
    assert tree(tmp_path / "to") == {"set": None, "set/a": files["a"], "set/c": files["c"]}


@both_wires
def test_a_name_that_the_disk_refuses_is_named(tmp_path, monkeypatch, wire):
    root = make(tmp_path / "set", {"12:30.log": b"1", "a:b/inner": b"2", "plain": b"3"})

    def refusing(call, place):  # as exFAT does
        def checked(*arguments, **keywords):
            if ":" in str(arguments[place]):
                raise OSError(errno.EINVAL, "Invalid argument")
            return call(*arguments, **keywords)

        return checked

    monkeypatch.setattr(os, "link", refusing(os.link, 1))
    monkeypatch.setattr(os, "mkdir", refusing(os.mkdir, 0))
    delivery = deliver(root, tmp_path / "to", wire)
    assert delivery.status is Status.UNWRITABLE and tree(tmp_path / "to") == {"set": None, "set/plain": b"3"}
    assert delivery.left_out == ["set/12:30.log", "set/a:b", "set/a:b/inner"]
    assert "set/12:30.log was refused by the disk: Invalid argument" in delivery.detail


@both_wires
def test_files_in_the_way_cost_only_themselves(tmp_path, wire):
    root = make(tmp_path / "set", {"a": noise(90_000), "b": b"other size", "c/d": b"1", "e": b"2"})
    there = {"a": noise(90_000, 1), "b": b"old", "c": b"a file"}
    make(tmp_path / "to/set", there)
    delivery = deliver(root, tmp_path / "to", wire)
    assert delivery.status is Status.EXISTS and delivery.left_out == ["set/a", "set/b", "set/c", "set/c/d"]
    assert tree(tmp_path / "to/set") == there | {"e": b"2"}
    short = delivery.source.explain(delivery.assembly.note(2))
    assert short.startswith("set/a exists") and short.endswith("4 left out in all.")
    assert delivery.source.explain(b"\xff" * 30) == ""


_IN_MOUNTS = """
import os, pathlib, subprocess, sys
from support.storing import Delivery, tree
from turncast.node import FileSource, FolderStore, Status

root, into = map(pathlib.Path, sys.argv[1:3])
subprocess.run(sys.argv[3], shell=True, check=True, cwd=into)
first = Delivery(FileSource([root]), FolderStore(into))
for block in range(8):
    first.send(block, range(32))
assert not (into / "set/sub/b").exists()
first.end(0, Status.SILENT)
again = Delivery(FileSource([root]), FolderStore(into), transfer=2).run()
assert again.status is Status.COMPLETE and again.sent < 100, again.detail
assert tree(into) == tree(root.parent)
assert (into / "set/sub/b").stat().st_mtime_ns == (root / "sub/b").stat().st_mtime_ns
"""


@pytest.mark.parametrize(
    "mount",
    [
        "mkdir -p set/sub && mount -t tmpfs none set/sub",
        "mount -t tmpfs -o size=200k none $PWD && cd $PWD && mkdir -p set/sub && mount -t tmpfs none set/sub",
        "mkdir -p set/sub ../elsewhere && mount --bind ../elsewhere set/sub",
        "mount -t ramfs none $PWD",
    ],
    ids=[
        "another mount",
        "larger than the inbox's own",
        "bound from the same disk",
        "no free space reported",
    ],
)
@pytest.mark.slow
def test_files_arrive_and_resume_on_any_mount(tmp_path, mount):
    unshare = ["unshare", "--map-root-user", "--mount"]
    need(
        shutil.which("unshare") and not subprocess.run([*unshare, "true"]).returncode,
        "needs mount namespaces",
    )
    root = make(tmp_path / "from/set", {"a": b"1", "sub/b": noise(300_000), "sub/deep/c": b"3"})
    (tmp_path / "to").mkdir()
    command = [*unshare, sys.executable, "-c", _IN_MOUNTS, root, tmp_path / "to", mount]
    done = subprocess.run(command, cwd=ROOT / "tests", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("count", [3, 200])
def test_complete_means_flushed_and_many_files_share_a_flush(tmp_path, monkeypatch, count):
    """A power cut is stood in for by a record of what each flush has made safe."""
    root = make(tmp_path / "set", {f"deep/{index}": b"%d" % index for index in range(count)})
    into, safe, flushes, link = tmp_path / "to", {}, [], os.link

    def state(path):
        return (
            sorted(name for name in os.listdir(path) if name[0] != ".")
            if path.is_dir()
            else path.read_bytes()
        )

    def flush(file, everything=False):
        flushes.append(file)
        for path in [into, *into.rglob("*")]:
            if everything or path.stat().st_ino == os.fstat(file).st_ino:
                safe[path.stat().st_ino] = state(path)

    def checked_link(part, name, **places):
        assert os.lstat(part, dir_fd=places["src_dir_fd"]).st_ino in safe, "named before it was flushed"
        link(part, name, **places)

    monkeypatch.setattr(os, "fsync", flush)
    monkeypatch.setattr(disk, "_syncfs", lambda: lambda file: flush(file, everything=True))
    monkeypatch.setattr(os, "link", checked_link)
    assert deliver(root, into).status is COMPLETE
    assert all(safe[path.stat().st_ino] == state(path) for path in [into, *into.rglob("*")])
    assert len(flushes) <= 6


def test_a_flush_that_fails_is_no_success(tmp_path, monkeypatch):
    def fail(file):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "fsync", fail)
    assert deliver({"f": b"1"}, tmp_path).status is Status.UNWRITABLE and tree(tmp_path) == {}


def test_modes_and_times_are_kept_but_no_set_id_bit(tmp_path):
    root = make(tmp_path / "set", {"private/key": noise(100_000), "shared": b"2", "tool": b"3"})
    modes = {"private/key": 0o600, "shared": 0o666, "tool": 0o6751, "private": 0o700}
    for step, (name, bits) in enumerate(modes.items()):
        (root / name).chmod(bits)
        os.utime(root / name, ns=(0, 1_234_567_891 * 10**9 * (1 - step) + 123_456_789))
    delivery = Delivery(FileSource([root]), FolderStore(tmp_path / "to"))
    delivery.send(0, range(32))
    assert [mode(path) & 0o077 for path in tmp_path.glob("to/.*")] == [0]
    assert delivery.run().status is COMPLETE
    for name, bits in modes.items():
        copy = tmp_path / "to/set" / name
        assert (mode(copy), copy.stat().st_mtime_ns) == (bits & 0o777, (root / name).stat().st_mtime_ns)


@both_wires
def test_a_source_with_no_fingerprint_shows_nothing_of_its_host(tmp_path, wire):
    streams = []
    for place, bits in [("one", 0o600), ("two", 0o644)]:
        root = make(tmp_path / place / "set", {"f": b"same"})
        (root / "f").chmod(bits)
        os.utime(root / "f", (bits, bits))
        source = FileSource([root])
        source.fingerprint = NO_FINGERPRINT
        streams.append(source.for_wire(wire).read(0, 1_000))
    assert streams[0] == streams[1]


def test_without_overwrite_a_file_that_is_there_only_becomes_more_private(tmp_path):
    root = make(tmp_path / "set", {"a": b"1", "b": b"2"})
    copies = make(tmp_path / "to/set", {"a": b"1", "b": b"2"})
    for path, bits in [
        (root / "a", 0o600),
        (copies / "a", 0o644),
        (root / "b", 0o666),
        (copies / "b", 0o600),
    ]:
        path.chmod(bits)
    assert deliver(root, tmp_path / "to").status is COMPLETE
    assert [mode(copies / name) for name in "ab"] == [0o600, 0o600]


@both_wires
def test_holes_stay_holes(tmp_path, wire):
    with (tmp_path / "image").open("wb") as file:
        for at in (5, 1_000_003, 2_500_000):
            file.seek(at)
            file.write(b"\0data\0" * 1_000)
        file.truncate(4_000_000)
    assert deliver(tmp_path / "image", tmp_path / "to", wire).status is COMPLETE
    assert (tmp_path / "to/image").read_bytes() == (tmp_path / "image").read_bytes()
    assert (tmp_path / "to/image").stat().st_blocks * 512 < 100_000


def test_abandoned_transfers_are_cleared_by_the_rule_and_nothing_else_is(tmp_path):
    into, works = tmp_path / "to", {}
    for name in ("old", "recent", "running", "shared", "again"):
        make(tmp_path, {name: noise(100_000)})
        before = set(into.glob(".*"))
        delivery = Delivery(FileSource([tmp_path / name]), FolderStore(into))
        delivery.send(0, range(32))
        delivery.send(2, range(5))
        if name != "running":
            delivery.end(0, Status.SILENT)
        (works[name],) = set(into.glob(".*")) - before
    theirs = [works["shared"] / "notes.txt", into / ".turncast-notes/0.part", into / "0.part"]
    make(into, dict.fromkeys(theirs, b"a user's"))
    for path in into.rglob("*"):
        days = 6 if works["recent"] in (path, *path.parents) else 0 if works["again"] in path.parents else 8
        os.utime(path, (0, time.time() - days * 86_400))
    make(tmp_path, {"again": b"a newer version"})
    assert deliver(tmp_path / "again", into).status is COMPLETE
    assert [name for name, work in works.items() if work.exists()] == ["recent", "running", "shared"]
    assert all(path.exists() for path in theirs) and os.listdir(works["shared"]) == ["notes.txt"]
