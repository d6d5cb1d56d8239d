"""A protocol of the user's own in other processes: on the real clock, and on a sweep's workers."""

import json
import sys
from pathlib import Path

import pytest

from support import protocols
from support.dask_cluster import dask, dask_scheduler
from support.testbed import finish, start
from turncast.cli.main import execute
from turncast.experiments import ProtocolError, run, sweep

pytestmark = pytest.mark.slow
FILE = protocols.__file__
FAILURE = r"failing failed at station 2.*ZeroDivisionError.*\(protocols\.py, line \d+\)"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.mark.parametrize(
    "keys",
    [
        {"protocol_from": f"{FILE}:roll_call", "topology": "mesh", "loss": "20%", "turnaround": "5 ms"},
        # Stations begin to talk while frames reach them, and no delay hides the host's jitter.
        {"protocol": protocols.chatter, "topology": "mesh", "receivers": 4, "delay": 0, "rate": "20 kbit/s"},
        {"protocol": protocols.chatter, "rate_changes": "20 kbit/s at 200 ms", "jitter": "9 ms"},
        {"protocol": protocols.hurried},
    ],
    ids=["file", "contention", "changing rate", "short frames"],
)
def test_both_clocks_give_one_digest(keys):
    real, virtual = run(clock="real", speed=3, **keys), run(**keys)
    assert real.verdict == virtual.verdict
    assert real.problem is None
    assert (real.digest, real.recorded, real.link_seconds) == (
        virtual.digest,
        virtual.recorded,
        virtual.link_seconds,
    )


def test_a_function_that_is_not_rehearsed_is_still_stopped_on_the_real_clock():
    async def sleepy(station):
        while True:
            await station.sleep(0.1)

    for keys, words in (
        ({"protocol": protocols.waiting}, "nobody will send"),
        ({"protocol": sleepy, "time_limit": 0.2}, "time limit"),
    ):
        with pytest.raises(TimeoutError, match=words):
            run(clock="real", **keys)


def test_an_exception_on_the_real_clock_reads_as_on_the_virtual_one():
    with pytest.raises(ProtocolError, match=FAILURE):
        run(clock="real", protocol=protocols.failing)
    # It passes the rehearsal, which runs in this process.
    Path("mine.py").write_text("import sys\nasync def mine(station):\n  assert 'pytest' in sys.modules\n")
    with pytest.raises(ProtocolError, match=r"AssertionError \(mine\.py, line 3\)"):
        run(clock="real", protocol_from="mine.py:mine", receivers=1)


def test_a_channels_briefing_loads_no_protocol_and_the_flag_needs_a_scenario_that_expects_it():
    Path("mine.py").write_text("open('ran', 'w').close()\nasync def mine(station): ...\n")
    for protocol, command, words in (
        ("own:mine.py:mine", ["send", "mine.py"], "never loads code"),
        ("turncast", ["attach", "--id", "0", "--protocol-from", f"{FILE}:waiting"], "--protocol own:waiting"),
    ):
        with start("channel", "--listen", "127.0.0.1:0", "--once", "--protocol", protocol) as channel:
            try:
                status, _, errors = finish(
                    start(*command, "--channel", channel.stdout.readline().split()[-1])
                )
            finally:
                channel.kill()
        assert status == 2 and words in errors and not Path("ran").exists()


def test_a_sweep_resumes_with_its_records_and_notices_an_edit(capsys):
    def swept(factor):
        Path("mine.py").write_text(f"async def mine(s):\n  s.record('size', {factor} * s.receivers)\n")
        flags = ["--vary", "receivers=1,2", "--protocol-from", "mine.py:mine", "--jobs", "1", "--json"]
        assert execute(["sweep", *flags]) == 0
        printed = capsys.readouterr()
        return [row["size"] for row in json.loads(printed.out)["points"]], "Resuming" in printed.err

    assert [swept(3), swept(3), swept(5)] == [([3, 6], False), ([3, 6], True), ([5, 10], False)]


async def test_dask_workers_need_neither_the_protocols_file_nor_the_notebook(tmp_path):
    async def local(station):
        station.record("heard", 7)

    local.__module__ = "__main__"
    with dask_scheduler(tmp_path) as (_, address), dask(tmp_path, "worker", address, "--no-nanny"):
        keys = {"scheduler": address, "patience": 120}
        rows = sweep(protocol=local, protocol_from=f"{FILE}:roll_call", **keys).rows
        assert rows[0]["heard"] == 7 and rows[1]["digest"] == run(protocol=protocols.roll_call).digest
        with pytest.raises(ProtocolError, match=FAILURE):
            sweep(protocol_from=f"{FILE}:failing", **keys)
