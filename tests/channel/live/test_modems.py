"""`turncast channel --kiss`, with plain sockets and with our own stations as its programs."""

import contextlib
import json
import random
import signal
import socket
import time

import pytest

from support.stations import listening, send, started


@contextlib.contextmanager
def channel(*arguments):
    with started("channel", "packet-radio", "--kiss", "127.0.0.1:0", "--json", *arguments) as process:
        line = process.stdout.readline()
        assert line, process.stderr.read()
        process.port = int(line.rpartition(b":")[2])
        yield process


def summary(process):
    process.send_signal(signal.SIGINT)
    return json.loads(process.communicate(timeout=30)[0])


def test_any_kiss_program_meets_the_links_delay_and_collisions():
    frame = b"\xc0\x00any\xdb\xdcbytes\xdb\xdd\xc0"
    flags = "--receivers", 2, "--loss", 0, "--ack-loss", 0, "--turnaround", "0", "--delay", "100ms"
    with channel(*flags, "--rate", 600, "--overhead", "0B") as process, contextlib.ExitStack() as stack:
        sender, *receivers = [
            stack.enter_context(socket.create_connection(("127.0.0.1", process.port + k), 30))
            for k in range(3)
        ]
        began = time.monotonic()
        sender.sendall(b"\xc0\x02\xff\xc0" + frame)  # a setting, which must not go on the air
        assert [receiver.recv(100) for receiver in receivers] == [frame, frame]
        assert time.monotonic() - began > 0.1 + 9 * 8 / 600
        for receiver in receivers:
            receiver.sendall(frame)
        receivers[0].sendall(b"\xc0\x00" + bytes(20) + b"\xc0\xc0\x00alone\xc0")
        heard = b""
        while b"alone" not in heard:
            heard += sender.recv(100)
        assert frame not in heard and summary(process)["collisions"] >= 2


@pytest.mark.slow
def test_our_stations_rehearse_a_lossy_transfer(tmp_path):
    (tmp_path / "file").write_bytes(data := random.Random(0).randbytes(10_000))
    link = "--rate", "200k", "--turnaround", "2ms", "--guard", "20ms"
    with channel("--receivers", 2, "--delay", "1ms", *link) as process:
        modems = [f"127.0.0.1:{process.port + k}" for k in range(3)]
        with (
            listening(tmp_path / "a", way="--kiss", address=modems[1]),
            listening(tmp_path / "b", "--call", "N0CALL", way="--kiss", address=modems[2]),
        ):
            sent = send(tmp_path / "file", "--kiss", modems[0], "--receivers", 2, *link)
        assert sent.returncode == 0, sent.stderr
        assert summary(process)["forward"]["erased"] > 0
    assert (tmp_path / "a/file").read_bytes() == (tmp_path / "b/file").read_bytes() == data


def test_a_port_that_is_taken_is_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with started("channel", "--kiss", f"127.0.0.1:{port}") as process:
            assert f"Cannot listen on 127.0.0.1:{port}".encode() in process.communicate(timeout=30)[1]


def test_along_a_line_a_modem_hears_only_its_neighbours():
    first, second = b"\xc0\x00first\xc0", b"\xc0\x00second\xc0"
    flags = "--receivers", 2, "--topology", "line", "--loss", 0, "--turnaround", "0", "--rate", "100k"
    with channel(*flags) as process, contextlib.ExitStack() as stack:
        far, middle, sender = [
            stack.enter_context(socket.create_connection(("127.0.0.1", process.port + k), 30))
            for k in (2, 1, 0)
        ]
        sender.sendall(first)
        assert middle.recv(100) == first
        middle.sendall(second)
        assert far.recv(100) == sender.recv(100) == second


def test_tdma_keeps_kiss_programs_that_talk_at_once_from_colliding():
    flags = "--receivers", 2, "--loss", 0, "--ack-loss", 0, "--turnaround", "0", "--mtu", "20B"
    modems = "--lora", "SF7 125 kHz 4/5", "--access", "tdma", "--duty-cycle", "10%"
    with channel(*flags, *modems) as process, contextlib.ExitStack() as stack:
        sender, *receivers = [
            stack.enter_context(socket.create_connection(("127.0.0.1", process.port + k), 30))
            for k in range(3)
        ]
        sender.sendall(b"\xc0\x00call\xc0")
        for receiver in receivers:
            assert b"call" in receiver.recv(100)
        for receiver in receivers:
            receiver.sendall(b"\xc0\x00answer\xc0")
        heard = b""
        while heard.count(b"answer") < 2:
            heard += sender.recv(100)
