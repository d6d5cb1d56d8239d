import asyncio
import contextlib
import json
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support.air import MS, attached, collect, numbered
from support.tshark import dissect
from turncast.cli.main import execute

CLEAN = ["--loss", "0", "--receivers", "1", "--rate", "8 Mbit/s"]


@contextlib.contextmanager
def channel(*arguments):
    command = [sys.executable, "-m", "turncast.cli", "channel", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            ready = process.stdout.readline()
            assert ready.startswith("listening on 127.0.0.1:"), process.stderr.read()
            process.address = "127.0.0.1", int(ready.rpartition(":")[2])
            yield process
        finally:
            process.kill()


def finish(process, number=signal.SIGINT):
    process.send_signal(number)
    out, err = process.communicate(timeout=30)
    assert process.returncode == 0, err
    return out, err


@pytest.fixture
def program():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(20)
        yield sock


async def test_a_once_channel_ends_after_its_sender_with_a_log_a_capture_and_a_summary(tmp_path):
    log, pcap = tmp_path / "channel.jsonl", tmp_path / "air.pcapng"
    options = ["--once", "--json", "--seed", 7, "--log", log, "--pcap", pcap]
    with channel(*CLEAN, "--listen", "127.0.0.1:0", *options) as process:
        async with attached(process.address, 0, 1) as (sender, receiver):
            assert json.loads(sender.briefing) != json.loads(receiver.briefing)
            sender.send(300 * MS, 0, numbered(2, 1000), None)
            sender.close()
            assert [due for due, _ in await collect(receiver, 2)] == [426 * MS, 427 * MS]
        out, err = process.communicate(timeout=30)
    assert process.returncode == 0
    assert "8 Mbit/s" in err and "Receiver 1 attached" in err
    header, *events = map(json.loads, log.read_text().splitlines())
    summary = json.loads(out)
    assert header["configuration"]["seed"] == 7
    assert events[-1] == summary | {"event": "Summary", "wall": events[-1]["wall"]}
    assert summary["forward"]["delivered"] == 2
    assert [event["fates"] for event in events if event["event"] == "Aired"] == [[".."]]
    assert dissect(pcap, ["frame.time_epoch"]) == [["0.300000000"], ["0.301000000"]]


async def test_a_channel_that_is_paused_for_longer_than_the_delay_counts_late_frames_and_goes_on():
    with channel(*CLEAN, "--listen", "127.0.0.1:0", "--json") as process:
        async with attached(process.address, 0, 1) as (sender, receiver):
            process.send_signal(signal.SIGSTOP)
            sender.send(sender.now(), 0, numbered(10), None)
            resume = time.monotonic() + 2.5
            while time.monotonic() < resume:
                assert sender.read() == receiver.read() == []
                await asyncio.sleep(0.05)
            process.send_signal(signal.SIGCONT)
            assert [frame for _, frame in await collect(receiver, 10)] == numbered(10)
            out, err = finish(process, signal.SIGTERM)
            with pytest.raises(EOFError):
                await collect(receiver, 1)
    summary = json.loads(out)
    assert (summary["late_frames"], summary["host_drops"]) == (10, 0)
    assert "--speed below 1" in err


async def test_killing_one_channel_ends_its_stations_with_a_clear_line_and_leaves_another_unharmed():
    arguments = [*CLEAN, "--listen", "127.0.0.1:0"]
    with channel(*arguments) as doomed, channel(*arguments) as other:
        async with (
            attached(doomed.address, 1) as (orphan,),
            attached(other.address, 0, 1) as (sender, receiver),
        ):
            doomed.kill()
            with pytest.raises(ConnectionError, match=r"^The channel at 127\.0\.0\.1:\d+ has gone[^\n]*$"):
                await collect(orphan, 1)
            sender.send(sender.now(), 0, [b"unharmed"], None)
            assert (await collect(receiver, 1))[0][1] == b"unharmed"
    with socket.socket(type=socket.SOCK_DGRAM) as successor:
        successor.bind(doomed.address)


def test_forwarding_prints_its_traces_as_understood_and_on_exit_what_it_carried(tmp_path, program):
    (tmp_path / "loss.txt").write_text("1\n0\n0\n0\n")
    (tmp_path / "absurd.up").write_text("1\n" * 1000)
    port = program.getsockname()[1]
    link = ["--loss", f"trace:{tmp_path}/loss.txt", "--rate", f"trace:{tmp_path}/absurd.up"]
    route = f"127.0.0.1:0=127.0.0.1:{port}"
    with channel("--forward", route, *link, "--pcap", tmp_path / "air.pcapng") as process:
        for datagram in numbered(4):
            program.sendto(datagram, process.address)
        assert [program.recv(200) for _ in range(3)] == numbered(4)[1:]
        out, err = finish(process)
    assert "1 receiver," in err and "12 Gbit/s" in err and "25%" in err
    assert "3 delivered, 1 erased" in out and "0 early" in out
    assert dissect(tmp_path / "air.pcapng", ["udp.dstport"]) == [[str(port)]] * 4


def test_a_once_channel_that_nobody_joins_fails_and_names_who_is_missing(capsys):
    assert execute(["channel", "--listen", "127.0.0.1:0", "--once", "--patience", "0.1", "--quiet"]) == 1
    assert capsys.readouterr().err.endswith("for the sender, receiver 1, receiver 2.\n")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "either --listen"),
        ("--listen 127.0.0.1:0 --forward 127.0.0.1:0={taken}", "either --listen"),
        ("--listen {taken} --log new", "in use"),
        ("--listen 9000", "HOST:PORT"),
        ("--forward {taken}", "no target"),
        ("--forward 127.0.0.1:0=127.0.0.1:0", "no port"),
        ("--forward 127.0.0.1:0={taken} --once", "--once needs --listen"),
        ("--forward 127.0.0.1:0={taken} --receivers 3", "--receivers disagrees"),
        ("--listen 127.0.0.1:0 --log new --pcap old", "old exists already"),
        ("--listen 127.0.0.1:0 --log new --pcap nowhere/new", "no folder nowhere"),
        ("--listen 127.0.0.1:0 --log new --pcap new", "its own file"),
        ("--listen 127.0.0.1:0 --guard=-1ms", "guard"),
    ],
)
def test_bad_input_gets_one_line_and_touches_no_file(
    arguments, words, program, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    Path("old").write_text("precious")
    taken = f"127.0.0.1:{program.getsockname()[1]}"
    assert execute(["channel", *arguments.format(taken=taken).split()]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert words in err
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old": "precious"}


def test_the_dissector_can_be_found(capsys):
    assert execute(["channel", "--dissector"]) == 0
    assert 'Proto("turncast"' in Path(capsys.readouterr().out.strip()).read_text()


@pytest.mark.parametrize("release", ["this", "earlier"])
def test_a_report_on_another_programs_traffic_tells_what_the_link_did(tmp_path, program, capsys, release):
    log, route = tmp_path / "air.jsonl", f"127.0.0.1:0=127.0.0.1:{program.getsockname()[1]}"
    with channel("--forward", route, "--loss", 0, "--delay", "1ms", "--mtu", 100, "--log", log) as process:
        for size in (200, 10, 10, 10):
            program.sendto(bytes(size), process.address)
        for _ in range(3):
            program.recv(100)
        finish(process)
    if release == "earlier":
        log.write_text(log.read_text().replace(',"outside":true', ""))
    assert execute(["report", str(log)]) == 0
    output, errors = capsys.readouterr()
    assert (
        "nothing to verify" in output and "4 frames to receivers, 75.0% delivered, 25.0% too long" in output
    )
    assert "NOT" not in output + errors and "no log of" not in errors
    page = (tmp_path / "report.html").read_text()
    assert "nothing to verify" in page and "failed" not in page
    assert execute(["report", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["verified"] is None


def test_a_report_on_emulated_modems_has_nothing_to_verify(tmp_path, capsys):
    with channel("packet-radio", "--kiss", "127.0.0.1:0", "--log", tmp_path / "air.jsonl") as process:
        finish(process)
    assert execute(["report", str(tmp_path), "--no-html"]) == 0
    assert "nothing to verify" in capsys.readouterr().out
