"""`turncast run` on the real clock."""

import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from support import need
from support.testbed import TURNCAST, finish, processes_of, punctual_run, start, wait_for_transfer, wait_until
from turncast.cli.main import execute

QUICK = ("--delay", "20 ms", "--json")


def virtual_digest(capsys, out, *arguments):
    assert execute(["run", *map(str, arguments), "--clock", "virtual", "--json", "--out", str(out)]) == 0
    return json.loads(capsys.readouterr().out)["digest"]


@pytest.fixture
def under_way(tmp_path):
    """Starts a run, and gives it with its processes' ids by log name once a block has been sent."""
    need(Path("/proc/self/cmdline").exists(), "finding a run's processes needs /proc")
    started = []

    def begin(*arguments):
        out = tmp_path / str(len(started))
        started.append(start("run", *QUICK, *arguments, "--out", out))
        wait_for_transfer(out)
        ids = {Path(words[words.index("--log") + 1]).stem: pid for pid, words in processes_of(out).items()}
        return started[-1], out, ids

    yield begin
    for process in started:
        process.kill()
        process.wait()


def test_the_paper_scenario_sends_a_file_in_link_time_as_the_virtual_clock_does(tmp_path, capsys):
    data = random.Random(0).randbytes(25_000)
    (tmp_path / "file").write_bytes(data)
    arguments = ("--file", tmp_path / "file", "--seed", 4)
    result = punctual_run(tmp_path, *arguments)
    assert result["verified"] and (result["collisions"], result["late_frames"]) == (0, 0)
    assert [Path(result["folder"], f"receiver-{k}/file").read_bytes() for k in (1, 2)] == [data, data]
    # Either end can be late by less than the delay, or frames would have been.
    assert result["wall_seconds"] * result["speed"] == pytest.approx(result["link_seconds"], abs=0.25)
    assert result["digest"] == virtual_digest(capsys, tmp_path / "virtual", *arguments)


@pytest.mark.parametrize(
    "keys",
    [
        "--scheme round-robin --ack-interference true",
        "--scheme round-robin --duplex full",
        "--scheme selective-repeat --ack-loss 20%",
        "--blocks-per-turn auto --block-packets 32 --field-bits 16",
        "--topology mesh --access csma --persistence 80% --common-loss 10%",
        "--blocks-per-turn auto --block-packets 32 --access tdma --duty-cycle 20%",
    ],
)
@pytest.mark.slow
def test_every_scheme_and_protocol_is_one_run_on_both_clocks(tmp_path, capsys, keys):
    arguments = ("--blocks", 2, "--loss", "15%", *keys.split())
    real = punctual_run(tmp_path, *arguments)
    assert real["digest"] == virtual_digest(capsys, tmp_path / "virtual", *arguments)


@pytest.mark.slow
def test_sixty_four_receivers_share_the_papers_link_without_a_collision(tmp_path, capsys):
    arguments = ("--receivers", 64, "--blocks", 3)
    result = punctual_run(tmp_path, *arguments)
    assert result["verified"] and len(result["receivers"]) == 64
    assert (result["collisions"], result["late_frames"], result["host_drops"]) == (0, 0, 0)
    assert result["digest"] == virtual_digest(capsys, tmp_path / "virtual", *arguments)


def test_stations_whose_monotonic_clocks_have_other_origins_make_the_same_run(tmp_path, capsys):
    def shifted(seconds):
        return ["unshare", "--map-root-user", "--time", f"--monotonic={seconds}", "--fork", "--kill-child"]

    usable = shutil.which("unshare") and not subprocess.run([*shifted(1), "true"]).returncode
    need(usable, "another clock needs unshare, and a kernel with time namespaces")
    file = tmp_path / "file"
    file.write_bytes(random.Random(0).randbytes(15_000))
    for speed in (1, 0.4, 0.1):  # as punctual_run does
        out, started = tmp_path / str(speed), []
        out.mkdir()

        def begin(offset, name, *words, out=out, started=started):
            command = [*shifted(offset), *TURNCAST, *words, "--patience=60", f"--log={name}.jsonl"]
            started.append(subprocess.Popen(list(map(str, command)), cwd=out, stdout=subprocess.PIPE))
            return started[-1]

        try:
            channel = begin(10**6, "channel", "channel", "--listen=127.0.0.1:0", "--once", "--speed", speed)
            attach = ("--channel", channel.stdout.readline().split()[-1].decode())
            begin(10**9, "sender", "send", file, *attach)
            for k, offset in ((1, 0), (2, 10**7)):
                begin(offset, f"receiver-{k}", "receive", "--id", k, "--into", k, "--once", *attach)
            assert [process.wait(120) for process in started] == [0] * 4
        finally:
            for process in started:
                process.kill()
                process.communicate()
        assert execute(["report", str(out), "--json", "--no-html"]) == 0
        if (result := json.loads(capsys.readouterr().out))["verdict"] != "host too slow":
            break
    assert result["verified"] and result["late_frames"] == 0
    assert result["digest"] == virtual_digest(capsys, tmp_path / "virtual", "--file", file)


@pytest.mark.slow
def test_an_interrupted_testbed_leaves_nothing_and_harms_no_other(under_way):
    interrupted, out, _ = under_way("--blocks", 2_000)
    other, _, _ = under_way("--blocks", 12)
    interrupted.send_signal(signal.SIGINT)
    assert finish(interrupted)[0] == 130 and not processes_of(out)
    assert not list(out.glob("receiver-*/random.bin"))
    status, result, _ = finish(other)
    assert status == 0 and result["verified"]


def test_a_killed_testbed_takes_its_processes_with_it(under_way):
    testbed, out, ids = under_way("--blocks", 2_000)
    assert ids.keys() == {"channel", "sender", "receiver-1", "receiver-2"}
    os.kill(ids["receiver-1"], signal.SIGSTOP)
    testbed.kill()
    wait_until(lambda: not processes_of(out), seconds=30)


def test_a_process_ends_with_its_input_where_the_kernel_does_not_end_it():
    command = [
        sys.executable,
        "-m",
        "turncast.cli.testbed_child",
        "channel",
        "--listen",
        "127.0.0.1:0",
        "--quiet",
    ]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as channel:
        try:
            assert channel.stdout.readline().startswith(b"listening")
            channel.stdin.close()
            assert channel.wait(30) == 1
        finally:
            channel.kill()


@pytest.mark.slow
def test_a_dead_receiver_is_named_and_the_other_finishes(under_way):
    testbed, out, ids = under_way("--blocks", 30, "--loss", "0", "--timeout", "0.5 s")
    os.kill(ids["receiver-1"], signal.SIGKILL)
    status, result, errors = finish(testbed)
    assert status == 1 and "receiver 1 died: it was killed by SIGKILL" in errors.splitlines()[-1]
    assert "sender: receiver 1 did not confirm" in errors
    assert [each["verified"] for each in result["receivers"]] == [False, True]
    assert (out / "receiver-2/random.bin").read_bytes() == (out / "random.bin").read_bytes()


@pytest.mark.slow
def test_a_dead_channel_is_named_and_ends_the_run(under_way):
    testbed, out, ids = under_way("--blocks", 2_000)
    os.kill(ids["channel"], signal.SIGKILL)
    status, result, errors = finish(testbed)
    assert status == 1 and "the channel died" in errors and not result["verified"]
    assert not processes_of(out)


@pytest.mark.slow
def test_a_paused_channel_makes_the_verdict_host_too_slow(under_way):
    testbed, _, ids = under_way("--blocks", 20)
    os.kill(ids["channel"], signal.SIGSTOP)
    time.sleep(0.5)
    os.kill(ids["channel"], signal.SIGCONT)
    status, result, errors = finish(testbed)
    assert (status, result["verdict"]) == (0, "host too slow") and result["late_frames"] > 0
    assert result["verified"] and "--speed" in errors
