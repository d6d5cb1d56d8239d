"""A protocol that goes wrong is stopped with one line, which names the user's own."""

import asyncio
import sys
from pathlib import Path

import pytest

from support import protocols
from turncast.cli.main import execute
from turncast.experiments import ProtocolError, run, sweep


@pytest.fixture(autouse=True)
def impatient(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("turncast.experiments.testbed.own_virtual.MOST_FRAMES", 200)
    monkeypatch.setattr("turncast.experiments.testbed.own_virtual.MOST_WAITS", 200)
    monkeypatch.setattr("turncast.experiments.own.core._MOST_WAITS_AT_ONCE", 200)


def complaint(capsys, body, *flags):
    """The exit status and the message, for a protocol whose third line is `body`."""
    Path("mine.py").write_text(f"import asyncio, sys\nasync def mine(station):\n  {body}\n")
    status = execute(["run", "--protocol-from", "mine.py:mine", "--quiet", *flags])
    errors = capsys.readouterr().err
    assert errors.count("\n") == 1, errors
    return status, errors


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("[][1]", "failed at station 0, at 0 ms of link time: IndexError"),
        ("sys.exit(0)", "SystemExit"),
        ("len(station.data)", "Without --file or --blocks"),
        ("await station.send('text')", "takes bytes, not str"),
        ("await station.send([b'a'])", "send(*frames)"),
        ("await station.send(bytes(101))", "longer than the mtu of 100 B"),
        ("await station.sleep('1 s')", "takes a number"),
        ("await station.receive(float('nan'))", "not nan"),
        ("station.record('share', float('inf'))", "finite"),
        ("station.record(3, 3)", "takes a name"),
        ("station.deliver(b'')", "for receivers"),
        ("while True: station.sleep(1)", "without await"),
        ("await asyncio.sleep(1)", "without asyncio"),
        ("await asyncio.sleep(0)", "without asyncio"),
        ("while True: await station.sleep(0)", "lets no time pass"),
        ("while True: await station.receive(timeout=0)", "lets no time pass"),
        ("while True: await station.send()", "lets no time pass"),
        ("while True: await station.send(b'')", "lets no time pass"),
    ],
)
def test_a_slip_is_told_with_the_users_line_before_any_process_starts(capsys, body, words):
    status, errors = complaint(capsys, body, "--mtu", "100")
    assert status == 2 and words in errors and "(mine.py, line 3)" in errors
    assert not Path("turncast-runs").exists()


def test_a_last_send_that_is_never_awaited_is_noticed(capsys):
    assert "station.send() was called without await" in complaint(capsys, "station.send(b'a')")[1]


@pytest.mark.parametrize("clock", ["virtual", "real"])
@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("await station.receive()", "nobody will send"),
        ("while True: await station.sleep(1)", "--time-limit"),
        ("while True: await station.send(b'a')", "--time-limit"),
        ("while True: await (station.sleep(1) if station.number else station.receive())", "--time-limit"),
    ],
)
def test_a_protocol_that_never_ends_is_stopped(capsys, clock, body, words):
    status, errors = complaint(capsys, body, "--clock", clock)
    assert status == 1 and "does not end" in errors and words in errors and "(mine.py, line 3)" in errors


def test_a_time_limit_takes_the_place_of_the_bounds():
    async def long(station):
        for _ in range(500):
            await station.send(b"a")
            await station.sleep(1)

    assert run(protocol=long, time_limit="10 min").problem is None
    with pytest.raises(TimeoutError, match="time limit"):
        run(protocol=long, time_limit="1 min")


def test_a_loop_without_await_is_interrupted_though_it_catches_exceptions(monkeypatch):
    async def spinning(station):
        while True:
            try:  # noqa: SIM105
                sum(range(100))
            except Exception:
                pass

    monkeypatch.setattr("turncast.experiments.own.watchdog.PATIENCE", 0.1)
    with pytest.raises(ProtocolError, match=r"lets no time pass .* without awaiting .*faults\.py, line \d+"):
        run(protocol=spinning)


async def test_in_a_notebook_a_future_of_the_running_loop_is_refused_too():
    async def sleeping(station):
        await asyncio.sleep(1)

    with pytest.raises(ProtocolError, match=r"awaits something else \(test_protocol_faults\.py"):
        run(protocol=sleeping)


def test_an_exception_is_kept_as_the_cause():
    with pytest.raises(
        ProtocolError, match=r"failing failed at station 2, at 250 ms .*protocols\.py"
    ) as caught:
        run(protocol=protocols.failing)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_point_that_never_ends_does_not_stop_a_sweep():
    rows = sweep(vary={"protocol": [protocols.waiting, protocols.roll_call]}).rows
    assert "does not end" in rows[0]["problem"] and rows[1]["problem"] is None


@pytest.mark.parametrize(
    ("code", "flags", "words"),
    [
        ("def mine(station): ...", "", "is no coroutine function"),
        ("async def mine(): ...", "", "just one argument"),
        ("async def Mine(station): ...", "", "Did you mean Mine?"),
        ("\nasync def mine(:", "", "line 2"),
        ("async def mine(station): ...", "--file mine.py --file other", "one file"),
        ("async def mine(station): ...", "--protocol turncast", "Keep one"),
        ("async def mine(station): ...", "--side-rate 1Mbit/s", "no side link"),
    ],
)
def test_a_protocol_that_cannot_run_gets_one_line_and_no_folder(capsys, code, flags, words):
    Path("mine.py").write_text(code)
    Path("other").write_text("more")
    assert execute(["run", "--out", "out", "--protocol-from", "mine.py:mine", *flags.split()]) == 2
    errors = capsys.readouterr().err
    assert words in errors and errors.count("\n") == 1 and not Path("out").exists()
