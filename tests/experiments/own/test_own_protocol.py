"""What a protocol of the user's own sees of its station, and what the run makes of it."""

import json
import random
import sys
from pathlib import Path

import pytest

from support import protocols
from turncast.cli.main import execute
from turncast.experiments import load, predict, run, sweep

FILE = protocols.__file__
# A frame of 100 B takes 0.1 s, and then 1 s to arrive.
LINK = {"rate": "8 kbit/s", "delay": "1 s", "loss": 0, "receivers": 1}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_send_returns_when_the_last_frame_has_left_and_frames_wait_until_they_are_taken():
    seen = []

    async def protocol(station):
        if station.number == 0:
            await station.send(b"a" * 100, bytearray(b"b" * 200))
            seen.append(("sent", station.now))
            await station.sleep(5)
        else:
            seen.append((await station.receive(timeout=0.5), station.now))
            seen.append(((await station.receive())[:1], station.now))
            await station.sleep(2)
            seen.append(((await station.receive(timeout=0))[:1], station.now))

    result = run(protocol=protocol, **LINK)
    assert seen == [("sent", 0.3), (None, 0.5), (b"a", 1.1), (b"b", 3.1)]
    assert result.link_seconds == 5.3 and result.problem is None


def test_send_follows_a_rate_that_the_station_is_not_told_of():
    async def protocol(station):
        if station.number == 0:
            await station.sleep(2)
            await station.send(bytes(100))

    assert run(protocol=protocol, **LINK, rate_changes="800 bit/s at 1 s").link_seconds == 3


def test_a_station_knows_its_modem_and_only_station_0_the_data():
    seen = {}

    async def protocol(station):
        seen[station.number] = station.receivers, station.mtu, station.airtime(90), station.data
        assert isinstance(station.random, random.Random)

    Path("note").write_bytes(b"hello")
    run(protocol=protocol, **LINK, ack_rate="800 bit/s", overhead=10, mtu=200, file="note")
    assert seen == {0: (1, 200, 0.1, b"hello"), 1: (1, 200, 1.0, None)}
    run(protocol=protocol, **LINK, blocks=3, payload=10, block_packets=4)
    assert len(seen[0][3]) == 120
    run(protocol=protocol, **LINK)
    assert seen[0][3] is None


def test_an_answer_waits_for_the_turnaround():
    async def protocol(station):
        if station.number == 0:
            await station.send(bytes(100))
        await station.receive()
        if station.number:
            await station.send(bytes(100))

    assert run(protocol=protocol, **LINK, turnaround="300 ms").link_seconds == 2.5


def test_each_station_and_seed_has_its_own_random_numbers_which_repeat():
    async def protocol(station):
        station.record(f"draw {station.number}", station.random.random())

    first, again, other = (run(protocol=protocol, seed=seed).recorded for seed in (1, 1, 2))
    assert first == again and len({*first.values(), *other.values()}) == 6


def test_the_last_value_at_any_station_is_recorded_and_is_read_back_from_the_logs():
    async def protocol(station):
        station.record("last", -1)
        await station.sleep([3, 2, 1][station.number])
        if station.number:
            station.record("last", station.number + 0.5)

    result = run(protocol=protocol)
    assert result.recorded == load(result.folder).recorded == {"last": 1.5} and "last = 1.5" in repr(result)


def test_every_copy_is_verified_and_the_last_frames_still_arrive():
    async def protocol(station):
        if station.number == 0:
            return await station.send(station.data)
        data = await station.receive()
        if station.number < 3:
            station.deliver(data if station.number == 1 else data[::-1])

    Path("note").write_bytes(b"hello")
    result = run(protocol=protocol, **LINK | {"receivers": 3}, file="note", out="out")
    problems = [None, "holds other bytes than the sender's", "delivered nothing"]
    assert [each["problem"] for each in result.receivers] == problems
    assert not result.verified and result.limit_share is None
    assert Path("out/receiver-1/note").read_bytes() == b"hello"


def test_the_share_of_the_limit_is_against_a_sender_that_never_pauses():
    async def protocol(station):
        if station.number:
            station.deliver(b"".join([await station.receive() for _ in range(10)]))
            return await station.send(bytes(100))
        await station.sleep(0.9)
        await station.send(*(station.data[at : at + 100] for at in range(0, 1000, 100)))
        await station.receive()

    result = run(protocol=protocol, **LINK, mtu=100, blocks=1, payload=100, block_packets=10)
    # A second on the air and two on the way, against that with the pause and the answer's airtime.
    assert result.verified and result.limit_share == pytest.approx(3 / 4)


@pytest.mark.parametrize(
    "keys", [{}, {"topology": "mesh"}, {"topology": "line"}, {"corrupt": "30%"}], ids=str
)
def test_the_verdict_tells_the_link_that_was_run_from_another(keys):
    async def protocol(station):
        await station.sleep(station.number)
        await station.send(*[bytes(100)] * 400)
        await station.sleep(4)

    result = run(protocol=protocol, loss="20%", **keys)
    assert result.verdict == "agrees" and load(result.folder, loss="50%").verdict == "disagrees"


def test_receivers_that_never_stop_do_not_keep_the_run_going():
    result = run(protocol_from=f"{FILE}:chatter", delay="50 ms")
    # Each sends every 20 to 30 ms.
    assert result.link_seconds == 0.5 and 2 * 16 <= sum(result.fates["back"].values()) <= 2 * 25


def test_the_command_keeps_what_a_protocol_prints_out_of_the_json_and_writes_the_page(capsys):
    Path("mine.py").write_text("async def mine(s):\n  print('chatter')\n  s.record('answer', 42)\n")
    assert (
        execute(["run", "--clock", "virtual", "--protocol-from", "mine.py:mine", "--out", "o", "--json"]) == 0
    )
    printed = capsys.readouterr()
    assert json.loads(printed.out)["recorded"] == {"answer": 42} and "chatter" in printed.err
    assert "answer = 42" in Path("o/report.html").read_text()


def test_no_scenario_or_run_folder_ever_loads_a_protocol():
    Path("mine.py").write_text("open('ran', 'w').close()\nasync def mine(station): ...\n")
    first = run(protocol_from="mine.py:mine")
    Path("ran").unlink()
    Path("theirs.toml").write_text('protocol = "own:mine.py:mine"\n')
    assert load(first.folder).digest == first.digest
    for scenario in (f"{first.folder}/scenario.toml", "theirs.toml"):
        for begin in (run, sweep):
            with pytest.raises(ValueError, match="a scenario never loads code"):
                begin(scenario)
        with pytest.raises(ValueError, match="no model"):
            predict(scenario)
    for line in ('protocol_from = "mine.py:mine"', 'protocol = "mine.py:mine"'):
        Path("theirs.toml").write_text(line)
        with pytest.raises(ValueError, match=r"theirs\.toml"):
            run("theirs.toml")
    assert not Path("ran").exists()


def test_a_sweep_has_a_column_for_each_record_and_one_that_is_taken_is_prefixed():
    async def protocol(station):
        station.record("rounds", 7)
        if station.receivers > 1:
            station.record("gain", -station.random.random())

    result = sweep(protocol=protocol, vary={"receivers": [1, 2]}, seeds=3)
    assert [(row["rounds"], row["recorded_rounds"]) for row in result.rows] == [(0, 7)] * 6
    assert [row["gain"] is None for row in result.rows] == [True] * 3 + [False] * 3
    point = result.summary[1]
    assert point["gain"] == pytest.approx(sum(row["gain"] for row in result.rows[3:]) / 3)
    assert point["gain_low"] < point["gain"] < point["gain_high"]
