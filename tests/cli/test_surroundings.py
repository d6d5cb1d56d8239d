"""A receiver outlives its outputs, and the commands deal with live streams that break."""

import json
import os
import signal
import subprocess

import pytest

from support import need
from support.stations import free_port, listening, send, started
from support.storing import tree
from support.testbed import TURNCAST, wait_until
from turncast.cli.progress import ProgressLine


@pytest.mark.parametrize(
    ("redirection", "complaint"),
    [
        (">/dev/full", b"Cannot write to standard output: No space left"),
        pytest.param("--json >&-", b"Cannot write to standard output: it is closed", marks=pytest.mark.slow),
        pytest.param("--log /dev/full", b"Nothing more is logged", marks=pytest.mark.slow),
        pytest.param("2>/dev/full", None, marks=pytest.mark.slow),
        pytest.param(">&- 2>&-", None, marks=pytest.mark.slow),
    ],
)
def test_a_receiver_goes_on_without_an_output_and_says_so_once(tmp_path, redirection, complaint):
    need(os.path.exists("/dev/full"), "there is no /dev/full")
    address, shell = f"127.0.0.1:{free_port()}", ["sh", "-c", f'exec "$@" {redirection}', "sh", *TURNCAST]
    with started("receive", "--listen", address, "--into", tmp_path, program=shell) as receiver:
        for name in "ab":
            assert send("-", "--name", name, "--to", address, "--rate", "9M", input=b"x").returncode == 0
        receiver.terminate()
        assert receiver.wait(60) == 0 and tree(tmp_path) == {"a": b"x", "b": b"x"}
        assert complaint is None or receiver.stderr.read().count(complaint) == 1


@pytest.mark.slow
def test_a_receiver_goes_on_when_the_reader_of_its_results_has_left(tmp_path):
    with listening(tmp_path, "--once") as receiver:
        receiver.stdout.close()
        assert send("-", "--to", receiver.address, "--rate", "9M", input=b"x").returncode == 0
        assert receiver.wait(60) == 0 and receiver.stderr.read().count(b"Broken pipe") == 1


def live_sender(address, *flags):
    arguments = "send", "-", "--name", "log", "--latency", "20ms", "--to", address, "--rate", "1M", *flags
    return started(*arguments, stdin=subprocess.PIPE, bufsize=0)


@pytest.mark.slow
@pytest.mark.parametrize("end", ["sender", "receiver"])
def test_ctrl_c_at_either_end_of_a_live_stream_keeps_what_came(tmp_path, end):
    with listening(tmp_path, "--once", "--json") as receiver, live_sender(receiver.address) as sender:
        sender.stdin.write(b"a line\n")
        wait_until(lambda: any(part.stat().st_size for part in tmp_path.glob(".*/*.part")))
        (sender if end == "sender" else receiver).send_signal(signal.SIGINT)
        assert receiver.wait(60) == (1 if end == "sender" else 130)
        assert "log.unverified" in json.load(receiver.stdout)["left_out"][0]["reason"]
    assert tree(tmp_path) == {"log.unverified": b"a line\n"}


@pytest.mark.slow
@pytest.mark.parametrize("into", ["-", "inbox"])
def test_a_live_stream_is_joined_late_only_with_skip_gaps(tmp_path, monkeypatch, into):
    monkeypatch.chdir(tmp_path)
    address = f"127.0.0.1:{free_port()}"
    with (
        listening("-", address=address) as first,
        live_sender(address, "--receivers", 0, "--silent-loss", "1%") as sender,
    ):
        sender.stdin.write(b"one\n")
        assert first.stdout.readline() == b"one\n"
        first.kill()
        first.wait()
        with listening(into, "--once", address=address) as second:
            sender.stdin.write(b"two\n")
            assert second.wait(60) == 1 and b"--skip-gaps" in second.stderr.read()
        with listening(into, "--once", "--skip-gaps", address=address) as third:
            sender.stdin.write(b"three\n")
            assert any(b"Joining it here" in line for line in third.stderr)
            sender.stdin.close()
            assert third.wait(60) == 1
            kept = third.stdout.read() if into == "-" else (tmp_path / "inbox/stream.unverified").read_bytes()
    assert kept == b"three\n"


def seconds_left(line, now):
    minutes, seconds = line.text(now).rpartition(", ")[2].split()[0].split(":")
    return 60 * int(minutes) + int(seconds)


def test_the_estimate_is_steady_though_frames_and_pauses_are_long():
    line, now, ends = ProgressLine("sent"), 0, []
    for frame in range(101):  # ten seconds each, and as long again after every tenth
        line.note(now, 1_000 * frame, 100_000)
        if frame > 20:
            ends += [now + later + seconds_left(line, now + later) for later in (0, 5, 9)]
        now += 20 if frame % 10 == 9 else 10
    assert all(abs(end - 1_100) < 35 for end in ends)


def test_what_a_resumed_transfer_skips_does_not_count_as_speed():
    line = ProgressLine("sent")
    for second, done in enumerate([0, 100, 200, 50_000, 50_100, 50_200]):
        line.note(second, done, 60_200)
    assert seconds_left(line, 5) == 100
