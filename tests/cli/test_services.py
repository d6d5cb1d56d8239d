"""Signals, restarts and logs, as systemd and Docker expect them."""

import json
import os
import resource
import shutil
import signal
import socket
import subprocess
from contextlib import ExitStack

import pytest

from support import ROOT, need
from support.cores import noise
from support.stations import free_port, listening, send, started
from support.testbed import TURNCAST, wait_until
from turncast.cli.main import execute

DATA = noise(3_000_000)
UNIT = ROOT / "docs/examples/turncast-receive.service"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    return tmp_path / "file"


def events(log):
    return [json.loads(line).get("event", "opening") for line in log.read_text().splitlines()]


@pytest.mark.parametrize(
    ("number", "into", "flags", "status"),
    [
        (signal.SIGTERM, "inbox", [], 0),
        (signal.SIGTERM, "inbox", ["--once"], 130),
        pytest.param(signal.SIGTERM, "-", [], 130, marks=pytest.mark.slow),
        pytest.param(signal.SIGHUP, "inbox", [], 0, marks=pytest.mark.slow),
        pytest.param(signal.SIGINT, "inbox", [], 130, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_receiver_exits_0_unless_that_would_mean_verified(
    tmp_path, monkeypatch, number, into, flags, status
):
    monkeypatch.chdir(tmp_path)
    with listening(into, *flags) as receiver:
        receiver.send_signal(number)
        assert receiver.wait(60) == status
        assert receiver.stderr.read() == (b"turncast: interrupted.\n" if status else b"")


@pytest.mark.slow
def test_a_service_that_is_stopped_in_a_transfer_finishes_it_when_started_again(file, tmp_path):
    address, log, into = f"127.0.0.1:{free_port()}", tmp_path / "log", tmp_path / "inbox"
    with (
        listening(into, "--log", log, address=address) as first,
        started("send", file, "--to", address, "--rate", "8M", "--json") as sender,
    ):
        wait_until(lambda: '"Progress"' in log.read_text())
        first.terminate()
        assert first.wait(60) == 0 and events(log)[-1] == "ReceiveEnded"
        earlier = log.read_text()
        with listening(into, "--log", log, address=address) as second:
            assert sender.wait(60) == 0 and len(json.load(sender.stdout)["receivers"]) == 1
    assert first.said == second.said  # the same number
    assert (into / "file").read_bytes() == DATA
    assert log.read_text().startswith(earlier) and events(log).count("opening") == 2


def test_a_log_is_kept_across_a_kill_but_not_shared_with_a_live_station(tmp_path, capsys):
    log = tmp_path / "log"
    with listening(tmp_path / "a", "--log", log):
        again = ["receive", "--listen", "127.0.0.1:0", "--into", str(tmp_path / "b"), "--log", str(log)]
        assert execute(again) == 2 and "another process is writing" in capsys.readouterr().err
    with listening(tmp_path / "a", "--log", log):
        assert events(log) == ["opening", "Listening"] * 2


@pytest.mark.slow
def test_a_log_can_go_to_a_standard_output_that_is_a_socket(tmp_path):
    journal, output = socket.socketpair()
    command = "receive", "--listen", "127.0.0.1:0", "--into", tmp_path, "--log", "/dev/stdout"
    with journal, output, started(*command, stdout=output), journal.makefile() as lines:
        journal.settimeout(60)
        assert json.loads(next(lines))["role"] == "receiver"
        assert json.loads(next(lines))["event"] == "Listening"


@pytest.mark.slow
def test_a_log_that_is_rotated_or_fills_its_disk_does_not_end_the_service(tmp_path):
    log = tmp_path / "log"
    with listening(tmp_path / "inbox", "--log", log) as receiver:
        os.truncate(log, 0)  # as logrotate's copytruncate does
        assert send("-", "--name", "a", "--to", receiver.address, "--rate", "9M", input=b"a").returncode == 0
        wait_until(lambda: '"ReceiveEnded"' in log.read_text())
        assert log.read_text().startswith('{"event":')
        # A limit on the size of files stands in for a full disk that the inbox is not on.
        resource.prlimit(receiver.pid, resource.RLIMIT_FSIZE, (log.stat().st_size,) * 2)
        assert send("-", "--name", "b", "--to", receiver.address, "--rate", "9M", input=b"b").returncode == 0
        receiver.terminate()
        assert receiver.wait(60) == 0 and receiver.stderr.read().count(b"Nothing more is logged") == 1


@pytest.mark.slow
@pytest.mark.parametrize("protocol", [[], ["--blocks-per-turn", "auto"]])
def test_a_second_keyed_run_through_a_seeded_channel_arrives_in_the_same_folder(tmp_path, protocol):
    (tmp_path / "key").write_text("a key as someone types it")
    for name in ("first", "second"):
        (tmp_path / name).write_text(name)
        address = f"127.0.0.1:{free_port()}"
        common = "--channel", address, "--key-file", tmp_path / "key", "--patience", 60
        link = "--receivers", 1, "--delay", "5ms", "--log", tmp_path / "channel.jsonl", *protocol
        with (
            started("channel", "--listen", address, "--once", *link),
            started("receive", *common, "--once", "--into", tmp_path / "inbox") as receiver,
        ):
            assert [send(tmp_path / name, *common).returncode, receiver.wait(60)] == [0, 0]
        assert (tmp_path / "inbox" / name).read_text() == name


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["real", "virtual"])
def test_a_report_tells_a_run_that_is_still_going_from_one_that_died(tmp_path, capsys, clock):
    out, report = tmp_path / "run", ["report", str(tmp_path / "run"), "--no-html"]
    with started("run", "-q", "--clock", clock, "--blocks", 3_000, "--out", out) as run:
        wait_until(lambda: (out / "sender.jsonl").exists() and "Done" in (out / "sender.jsonl").read_text())
        run.send_signal(signal.SIGSTOP)
        assert execute(report) == 0
        said = capsys.readouterr()
        assert "still running" in said.out and "NOT verified" not in said.out and "warning" not in said.err
    wait_until(
        lambda: execute([*report, "--json"]) == 0 and not json.loads(capsys.readouterr().out)["running"]
    )
    assert execute(report) == 0 and "NOT verified" in capsys.readouterr().out


@pytest.mark.slow
def test_the_unit_file_is_valid(tmp_path):
    need(shutil.which("systemd-analyze"), "systemd-analyze is not installed")
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/opt/turncast/bin/turncast", TURNCAST[0]))
    checked = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (checked.returncode, checked.stderr) == (0, "")


@pytest.mark.slow
def test_the_unit_files_command_takes_a_file_and_then_its_update(file, tmp_path):
    line = UNIT.read_text().partition("ExecStart=")[2].splitlines()[0].replace("0.0.0.0:5000", "127.0.0.1:0")
    (tmp_path / "key").write_bytes(DATA[:32])
    (tmp_path / "key").chmod(0o600)
    line = line.replace("/srv/", f"{tmp_path}/").replace("/etc/turncast/", f"{tmp_path}/")
    with started(*line.split()[1:]) as service:
        address = service.stderr.readline().split()[2].decode()
        for version in (b"the first version", DATA):
            file.write_bytes(version)
            assert (
                send(file, "--to", address, "--rate", "100M", "--key-file", tmp_path / "key").returncode == 0
            )
        service.terminate()
        assert service.wait(60) == 0
    assert (tmp_path / "inbox/file").read_bytes() == DATA


@pytest.mark.slow
@pytest.mark.parametrize("way", ["network", "paper", "geo-file"])
def test_a_receiver_is_told_when_its_sender_is_stopped(file, tmp_path, way):
    address, log = f"127.0.0.1:{free_port()}", tmp_path / "log"
    receiving, sending = ("--listen", address), ("--to", address, "--rate", "1M")
    with ExitStack() as stack:
        if way != "network":
            stack.enter_context(started("channel", way, "--listen", address, "--receivers", 1))
            receiving = sending = "--channel", address, "--patience", 60
        receiver = stack.enter_context(started("receive", *receiving, "--once", "--into", tmp_path / "inbox"))
        receiver.stderr.readline()
        sender = stack.enter_context(started("send", file, *sending, "--log", log))
        wait_until(lambda: log.exists() and '"AckHeard"' in log.read_text())
        sender.terminate()
        assert [sender.wait(60), receiver.wait(60)] == [130, 1]
        assert b"The sender ended the transfer" in receiver.stderr.read()
