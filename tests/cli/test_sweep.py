import contextlib
import csv
import errno
import json
import os
import shutil
import signal
import socket
import sys
from pathlib import Path

import pytest

from support import ROOT
from support.dask_cluster import dask, dask_scheduler
from support.testbed import finish, start, wait_until
from turncast.cli.main import execute
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.sweeps.axes import parse_axis
from turncast.experiments.testbed.virtual import simulate

GRID = ["--vary", "loss=10%,0.4", "--vary", "policy=worst-link,[2,4,6,8,10]", "--seeds", "2", "--blocks", "5"]
VERSION_1 = ROOT / "tests/data/sweep-version-1"


@pytest.fixture
def sweep(capsys, tmp_path, monkeypatch):
    """Runs in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        return execute(["sweep", *map(str, arguments)]), *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    assert execute(["sweep", *GRID, "--jobs", "2", "--out", str(folder)]) == 0
    return folder


def rows(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def children(process):
    return list(map(int, Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()))


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


def test_each_row_is_the_run_that_its_values_and_seed_give(reference):
    found = rows(reference)
    assert [(row["loss"], row["policy"], row["seed"]) for row in found] == [
        (loss, policy, seed)
        for loss in ("10%", "0.4")
        for policy in ("worst-link", "2,4,6,8,10")
        for seed in "01"
    ]
    for row in found:
        link = load_scenario("paper", {"loss": row["loss"], "policy": row["policy"]})
        measured = simulate(link, int(row["seed"]), 5)
        assert (row["digest"], float(row["mean_seconds"])) == (measured.digest, measured.mean_seconds)
    assert (reference / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_every_column_is_documented(reference):
    manual = (ROOT / "docs/experiments.md").read_text()
    assert [name for name in list(rows(reference)[0])[2:] if f"`{name}`" not in manual] == []


def test_a_resumed_sweep_runs_only_what_is_missing_and_gives_the_same_file(reference, sweep, tmp_path):
    lines = (reference / "journal.jsonl").read_bytes().splitlines(keepends=True)
    (tmp_path / "journal.jsonl").write_bytes(b"".join(lines[:6]) + lines[6][:40])
    status, _, errors = sweep(*GRID, "--jobs", 1, "--out", tmp_path)
    assert status == 0 and "Resuming with 5 of 8 points" in errors and "] 8 of 8 points" in errors
    assert (tmp_path / "results.csv").read_bytes() == (reference / "results.csv").read_bytes()
    assert len((tmp_path / "journal.jsonl").read_bytes().splitlines()) == 1 + 5 + 1 + 3


def test_a_sweep_begun_by_the_first_release_resumes_in_a_later_one(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr("turncast.experiments.sweeps.journal.version", lambda _: "99.0")
    shutil.copytree(VERSION_1, tmp_path / "old")
    status, output, errors = sweep(
        "old/link.toml", "--vary", "loss=10%,30%,50%", "--blocks", 4, "--out", "old", "--json"
    )
    assert status == 0 and "Resuming with 2 of 3" in errors and "begun by turncast 0.1.0" in errors
    points = json.loads(output)["points"]
    for record in map(json.loads, (VERSION_1 / "journal.jsonl").read_text().splitlines()[1:]):
        assert points[record["trial"]].items() >= record["outcome"].items()
    assert points[2]["verified"]


@pytest.mark.parametrize(
    ("victim", "number", "status", "words"),
    [
        ("group", signal.SIGINT, 130, "1 of 2 points are kept"),
        ("sweep", signal.SIGKILL, -signal.SIGKILL, ""),
        ("worker", signal.SIGKILL, 1, "A worker died"),
    ],
)
def test_however_a_sweep_ends_its_points_stay_and_its_workers_go(tmp_path, victim, number, status, words):
    # The sender gives up on the first point at once, and the second would take hours.
    endless = ["--vary", "outages=1 h at 0 s,1 ms at 9 h", "--policy", "worst-link", "--blocks", 10**7]
    process = start("sweep", *endless, "--jobs", 1, "--out", tmp_path, start_new_session=True)
    journal = tmp_path / "journal.jsonl"
    try:
        wait_until(lambda: journal.exists() and journal.read_text().count("\n") == 2)
        (worker,) = children(process)
        os.kill({"group": -process.pid, "sweep": process.pid, "worker": worker}[victim], number)
        ended, _, errors = finish(process)
    finally:
        process.kill()
    assert ended == status and words in errors
    wait_until(lambda: not is_running(worker), 10)
    assert json.loads(journal.read_text().splitlines()[1])["trial"] == 0


@pytest.mark.parametrize(
    ("fault", "status", "kept"), [(KeyboardInterrupt(), 130, 2), (OSError(errno.EIO, "I/O error"), 1, 1)]
)
def test_a_point_being_synced_counts_as_kept_unless_the_disk_fails(
    sweep, tmp_path, monkeypatch, fault, status, kept
):
    def fail_at_the_second_point(_):
        if (tmp_path / "out/journal.jsonl").read_text().count("\n") == 3:
            raise fault

    monkeypatch.setattr(os, "fsync", fail_at_the_second_point)
    ended, _, errors = sweep(*GRID, "--jobs", 1, "--out", "out")
    assert ended == status and f"{kept} of 8 points are kept" in errors


def test_a_failed_point_is_a_row_and_text_stays_text_without_matplotlib(sweep, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    titles, outages = 'title==1+1,"a,b",é\x1b[2J', "outages=1 ms at 9 h,1 h at 0 s"
    status, _, errors = sweep("--vary", titles, "--vary", outages, "--blocks", 1, "--jobs", 1, "--quiet")
    assert status == 1 and "turncast[plot]" in errors and "3 of 6 points failed" in errors
    (folder,) = tmp_path.glob("turncast-runs/sweep-*")
    found = rows(folder)
    assert [row["title"] for row in found[::2]] == ["'=1+1", "a,b", "é\\x1b[2J"]
    assert [(row["verified"], bool(row["problem"])) for row in found[:2]] == [
        ("true", False),
        ("false", True),
    ]
    assert not (folder / "plot.png").exists()


@pytest.mark.parametrize(
    ("text", "key", "values"),
    [
        ("Ack-Loss = 10 %, 0.2", "ack_loss", ("10 %", "0.2")),
        ('policy=[1,2], "3,4",optimal', "policy", ("1,2", "3,4", "optimal")),
        ("receiver.02.delay=1 ms", "receiver.2.delay", ("1 ms",)),
    ],
)
def test_an_axis_is_read_as_people_type_it(text, key, values):
    axis = parse_axis(text)
    assert (axis.key, axis.values) == (key, values)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--vary loss", "KEY=V1,V2"),
        ("--vary los=0.1", "Did you mean loss"),
        ("--vary loss=0.1,,0.2", "empty value"),
        ("--vary loss=0.1,0.1", "twice"),
        ("--vary loss=0.1 --vary LOSS=0.2", "twice"),
        ("--vary policy=[1,2", "bracket"),
        ("--vary loss=0.1,10", "At loss = 10"),
        ("--vary seed=1,x", "whole number"),
        ("--vary seed=1,2 --seeds 2", "either"),
        ("--vary loss=0.1,0.2 --seeds 60000", "120,000 points"),
        ("--vary loss=0.1 --blocks 1 --size 1kB", "either"),
        ("--vary loss=0.1 --jobs 1 --scheduler tcp://127.0.0.1:1", "either"),
        ("--vary loss=0.1 --scheduler=", "empty"),
    ],
)
def test_bad_input_gets_one_line_before_anything_is_run(sweep, tmp_path, arguments, words):
    status, output, errors = sweep(*arguments.split())
    assert (status, output, errors.count("\n")) == (2, "", 1) and words in errors
    assert list(tmp_path.iterdir()) == []


def test_a_scheduler_without_dask_names_the_extra(sweep, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, errors = sweep(*GRID, "--scheduler", "tcp://127.0.0.1:1")
    assert status == 2 and "turncast[cluster]" in errors


def test_a_scheduler_that_is_not_there_is_named(sweep):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        status, _, errors = sweep(*GRID, "--scheduler", address, "--patience", 0.2)
    assert status == 1 and f"No Dask scheduler answered at {address}" in errors


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_file_as_the_pool(reference, sweep, tmp_path):
    from distributed import Client

    with contextlib.ExitStack() as stack:
        scheduler, address = stack.enter_context(dask_scheduler(tmp_path))
        status, _, errors = sweep(*GRID, "--scheduler", address, "--patience", 1)
        assert status == 1 and "has no workers" in errors

        for _ in range(2):
            stack.enter_context(dask(tmp_path, "worker", address, "--no-nanny", "--nthreads=2"))
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            assert sweep(*GRID, "--scheduler", address, "--out", "far")[0] == 0
            assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        assert (tmp_path / "far/results.csv").read_bytes() == (reference / "results.csv").read_bytes()

        long = [*GRID[:4], "--seeds", 100, "--blocks", 20, "--patience", 1, "--quiet"]
        process = start("sweep", *long, "--scheduler", address, "--out", "cut")
        journal = tmp_path / "cut/journal.jsonl"
        stack.callback(process.kill)
        wait_until(lambda: journal.exists() and journal.read_text().count("\n") > 1)
        scheduler.kill()
        status, _, errors = finish(process)
        assert status == 1 and "points are kept" in errors and "scheduler went away" in errors
        assert errors.count("\n") == 2
