"""Stations of each release, taken from this repository's history, work with today's, both ways."""

import importlib.util
import io
import json
import shutil
import subprocess
import sys
import tarfile
from contextlib import ExitStack

import pytest

from support import ROOT, need
from support.cores import noise
from support.stations import Relay, free_port, listening, send, started
from support.testbed import TURNCAST, wait_until

pytestmark = pytest.mark.slow

FIRST, SECOND = "5c01fb04f57f77aea7603f3334aa57c01fa25b5c", "658cbf0fe89fa3e3e6aced2a948b4f38e95ec078"
PACKAGES = ("channel", "cli", "coding", "experiments", "model", "node")
FILES = {"set/large": noise(900_000), "set/empty": b"", "set/inner/é": b"small"}
BOTH_WAYS = pytest.mark.parametrize(("sender", "receiver"), [("old", "new"), ("new", "old")])


@pytest.fixture(scope="module")
def first_release(tmp_path_factory):
    return beside_ours(FIRST, tmp_path_factory)


@pytest.fixture(scope="module")
def second_release(tmp_path_factory):
    return beside_ours(SECOND, tmp_path_factory)


@pytest.fixture(params=["first_release", "second_release"])
def programs(request):
    return request.getfixturevalue(request.param)


def beside_ours(release, tmp_path_factory):
    """The release is laid out as pip would, but shares our dependencies, and so needs no network."""
    need(shutil.which("git"), "git is not installed")
    archive = subprocess.run(
        ["git", "archive", "--prefix=turncast/", release, *PACKAGES], cwd=ROOT, capture_output=True
    )
    need(archive.returncode == 0, f"this clone lacks release {release[:7]}: git fetch --unshallow")
    site = tmp_path_factory.mktemp("release")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(site)
    (site / "turncast/__init__.py").touch()  # or it would merge with ours, as a namespace
    python = ["env", f"PYTHONPATH={site}", sys.executable, "-P"]
    where = subprocess.check_output([*python, "-c", "import turncast.node as n; print(n.__file__)"])
    assert where.decode().strip() == str(site / "turncast/node/__init__.py")
    return {"old": [*python, "-m", "turncast.cli"], "new": TURNCAST}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(data)
    (tmp_path / "key").write_bytes(b" " + noise(30) + b"\n")


def held(inbox):
    return {path.relative_to(inbox).as_posix(): path.read_bytes() for path in files_in(inbox / "set")}


def files_in(folder):
    return (path for path in folder.rglob("*") if path.is_file())


def succeeds(sent, *receivers):
    assert sent.returncode == 0, sent.stderr
    for each in receivers:
        assert each.wait(20) == 0, each.stderr.read()


@BOTH_WAYS
@pytest.mark.parametrize(
    ("sending", "receiving"),
    [
        ("", ""),
        ("--key-file key", "--key-file key"),
        ("--key-file key --silent-loss 10% --receivers 0", "--key-file key --silent"),
    ],
    ids=["plain", "keyed", "silent"],
)
def test_a_folder_arrives(programs, tmp_path, sender, receiver, sending, receiving):
    with listening("inbox", "--once", *receiving.split(), program=programs[receiver]) as station:
        to = "--to", station.address, "--rate", "10M"
        succeeds(send("set", *to, *sending.split(), program=programs[sender]), station)
    assert held(tmp_path / "inbox") == FILES


@BOTH_WAYS
def test_a_pipe_arrives(programs, sender, receiver):
    data = FILES["set/large"]
    with (
        listening("-", program=programs[receiver]) as station,
        started(
            "send", "-", "--to", station.address, "--rate", "20M", program=programs[sender], stdin=-1
        ) as pipe,
    ):
        pipe.stdin.write(data)
        pipe.stdin.close()
        assert station.stdout.read() == data
        assert [pipe.wait(60), station.wait(20)] == [0, 0]


@BOTH_WAYS
@pytest.mark.parametrize(
    ("sending", "receiving"),
    [
        ("--encrypt", "--encrypt"),
        ("--encrypt --silent-loss 10% --receivers 0", "--silent"),
    ],
    ids=["answering", "silent"],
)
def test_an_encrypted_folder_arrives(second_release, tmp_path, sender, receiver, sending, receiving):
    need(importlib.util.find_spec("cryptography"), "cryptography is not installed")
    key, programs = ("--key-file", "key"), second_release
    with listening("inbox", "--once", *key, *receiving.split(), program=programs[receiver]) as station:
        to = "--to", station.address, "--rate", "10M"
        succeeds(send("set", *to, *key, *sending.split(), program=programs[sender]), station)
    assert held(tmp_path / "inbox") == FILES


@BOTH_WAYS
def test_a_repeated_folder_reaches_a_latecomer(second_release, tmp_path, sender, receiver):
    address, key, programs = f"127.0.0.1:{free_port()}", ("--key-file", "key"), second_release
    flags = "--to", address, "--rate", "10M", "--repeat", *key
    with started("send", "set", *flags, program=programs[sender]) as repeating:
        assert any(b"Sending at" in line for line in repeating.stderr)
        with listening(
            "inbox", "--once", "--silent", *key, address=address, program=programs[receiver]
        ) as late:
            assert late.wait(60) == 0
    assert held(tmp_path / "inbox") == FILES


@BOTH_WAYS
def test_a_live_stream_arrives_line_by_line(second_release, sender, receiver):
    with listening("-", program=second_release[receiver]) as station:
        flags = "--to", station.address, "--rate", "1M", "--latency", "20ms"
        with started("send", "-", *flags, program=second_release[sender], stdin=-1, bufsize=0) as pipe:
            for line in (b"one\n", b"two\n" * 1_000, b"three\n"):
                pipe.stdin.write(line)
                assert station.stdout.read(len(line)) == line
            pipe.stdin.close()
            assert [pipe.wait(60), station.wait(20)] == [0, 0]


@pytest.mark.parametrize("sender", ["old", "new"])
def test_a_mixed_fleet_shares_a_channel_of_kiss_modems(second_release, tmp_path, sender):
    (tmp_path / "file").write_bytes(data := noise(10_000))
    link, programs = (
        ("--receivers", 2, "--rate", "200k", "--turnaround", "2ms", "--guard", "20ms"),
        second_release,
    )
    with started("channel", "packet-radio", "--kiss", "127.0.0.1:0", "--delay", "1ms", *link) as channel:
        port = int(channel.stdout.readline().rpartition(b":")[2])
        modems = [f"127.0.0.1:{port + k}" for k in range(3)]
        with (
            listening("old", "--call", "N0CALL-1", way="--kiss", address=modems[1], program=programs["old"]),
            listening("new", way="--kiss", address=modems[2]),
        ):
            succeeds(send("file", "--kiss", modems[0], "--call", "N0CALL", *link, program=programs[sender]))
    assert (tmp_path / "old/file").read_bytes() == (tmp_path / "new/file").read_bytes() == data


@pytest.mark.parametrize("sender", ["old", "new"])
def test_a_mixed_fleet_shares_one_lossy_broadcast_with_a_silent_receiver(programs, tmp_path, sender):
    with ExitStack() as stack:
        fleet = {
            inbox: stack.enter_context(listening(inbox, "--once", *flags, program=programs[inbox[:3]]))
            for inbox, flags in {"old": [], "new": [], "old-silent": ["--silent"]}.items()
        }
        air = f"127.0.0.1:{free_port()}"
        forward = f"{air}={','.join(each.address for each in fleet.values())}"
        link = "--rate", "10Mbit/s", "--delay", "10ms", "--loss", "10%"
        stack.enter_context(started("channel", "geo-file", "--forward", forward, *link)).stdout.readline()
        flags = "--to", air, "--rate", "9M", "--receivers", 2, "--silent-loss", "30%"
        succeeds(send("set", *flags, program=programs[sender]), *fleet.values())
    assert all(held(tmp_path / inbox) == FILES for inbox in fleet)


@pytest.mark.parametrize(("early", "late"), [("new", "old"), ("old", "new")])
def test_a_receiver_of_the_other_release_may_join_late(programs, tmp_path, early, late):
    address, key, log = f"127.0.0.1:{free_port()}", ("--key-file", "key"), tmp_path / "log"
    with (
        listening(early, "--once", "--log", log, *key, program=programs[early]) as first,
        started("send", "set", "--to", first.address, "--to", address, "--rate", "10M", *key) as sender,
    ):
        wait_until(lambda: "AckSent" in log.read_text())
        with listening(late, "--once", *key, address=address, program=programs[late]) as second:
            assert [sender.wait(60), first.wait(20), second.wait(20)] == [0, 0, 0], sender.stderr.read()
    assert held(tmp_path / "old") == held(tmp_path / "new") == FILES


@pytest.mark.parametrize(
    ("scenario", "key", "channel", "sender"),
    [
        ("paper", "--key-file key", "old", "new"),
        ("paper", "--key-file key", "new", "old"),
        ("geo-file", "", "old", "new"),
        ("geo-file", "", "new", "old"),
        ("geo-file", "--key-file key", "new", "new"),
    ],
)
def test_a_mixed_fleet_meets_through_either_channel(programs, tmp_path, scenario, key, channel, sender):
    address = f"127.0.0.1:{free_port()}"
    common = "--channel", address, "--patience", 60, *key.split()
    link = "--listen", address, "--once", "--receivers", 2, "--delay", "10ms"
    (tmp_path / "file").write_bytes(data := noise(30_000))
    with (
        started("channel", scenario, *link, program=programs[channel]),
        started("receive", *common, "--once", "--into", "old", program=programs["old"]) as first,
        started("receive", *common, "--once", "--into", "new") as second,
    ):
        succeeds(send("file", *common, program=programs[sender]), first, second)
    assert (tmp_path / "old/file").read_bytes() == (tmp_path / "new/file").read_bytes() == data


@pytest.mark.parametrize(
    ("began", "sender", "receiver"),
    [("old", "new", "new"), ("old", "new", "old"), ("old", "old", "new"), ("new", "old", "new")],
)
def test_a_transfer_is_resumed_after_either_end_has_changed_its_release(
    programs, tmp_path, began, sender, receiver
):
    (tmp_path / "set/z").write_bytes(data := noise(4_000_000, 1))
    inbox, blocks = tmp_path / "inbox", ("--block-packets", 512)
    with (
        listening(inbox, program=programs[began]) as station,
        Relay(station.address, blocks=4) as relay,
        started("send", "set", "--to", relay.address, "--rate", "16M", *blocks, program=programs[began]),
    ):
        wait_until(lambda: (inbox / "set/large").exists() and stored(inbox) > 1_500_000)
    lacking = len(data) - stored(inbox)
    assert lacking > 0
    with listening(inbox, "--once", program=programs[receiver]) as station:
        sent = send("set", "--to", station.address, "--rate", "20M", "--json", program=programs[sender])
        succeeds(sent, station)
    assert held(inbox) == FILES | {"set/z": data} and not list(inbox.glob(".*/*.part"))
    # A sender starts before it can know what is there, but sends no more than one block in vain.
    assert json.loads(sent.stdout)["packets"] < lacking / 1_408 + 512


def stored(inbox):
    return sum(part.stat().st_size for part in inbox.glob(".*/*.part"))
