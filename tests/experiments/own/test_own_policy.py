import json
import subprocess
import sys

import numpy as np
import pytest

from support import ROOT, policies
from support.dask_cluster import dask, dask_scheduler
from support.policies import TABLE, Failing, Growing, Triple
from support.testbed import finish, start
from turncast.cli.main import execute
from turncast.experiments import PolicyError, load, predict, run, sweep

FILE = policies.__file__
SMALL = {"payload": "40 B", "field_bits": 8, "blocks": 12}
FLAGS = ["--payload", "40B", "--field-bits", "8", "--blocks", "12"]
FAILURE = r"The policy Failing failed in round 3: burst\(\[.*ZeroDivisionError.*\(policies.py, line \d+\)"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_a_policy_runs_as_the_table_that_it_imitates_and_is_told_of_each_round():
    mine = Triple()
    result = run(policy=mine, **SMALL)
    assert result.digest == run(policy=TABLE, **SMALL).digest == run(policy=Triple, **SMALL).digest
    assert result.verdict == "agrees" and "Triple" in result.broken_assumptions[0]
    assert [sent for receiver, sent, _ in mine.rounds[:2]] == [15, 15] and len(mine.rounds) >= 24


def test_the_flag_gives_the_same_run_and_what_a_policy_prints_stays_out_of_the_json(capsys):
    assert execute(["run", "--clock", "virtual", *FLAGS, "--policy-from", f"{FILE}:Growing", "--json"]) == 0
    printed = capsys.readouterr()
    assert json.loads(printed.out)["digest"] == run(policy=Growing(), **SMALL).digest
    assert "chatter" in printed.err and "policy own:Growing" in printed.err


def test_a_file_may_import_its_neighbours(tmp_path):
    (tmp_path / "beside_mine.py").write_text("from turncast.model import TablePolicy\n")
    (tmp_path / "mine.py").write_text("from beside_mine import *\nmake = lambda: TablePolicy([7] * 5)\n")
    assert {row["packets"] for row in run(policy_from="mine.py:make", **SMALL).rows} == {7}


def test_an_exception_is_named_with_its_policy_round_and_line_and_kept_as_the_cause():
    with pytest.raises(PolicyError, match=FAILURE) as caught:
        run(policy=Failing, **SMALL)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("nonsense", [0, -1, 65_536, 2.5, float("nan"), None, "7", True, [3]], ids=repr)
def test_nonsense_is_refused(nonsense):
    class Odd(Triple):
        def burst(self, needs):
            needs.clear()
            return nonsense

    with pytest.raises(PolicyError, match=r"Odd failed in round 1: burst\(\[5, 5\]\) returned .*an int"):
        run(policy=Odd(), **SMALL)


def test_numpy_integers_will_do_and_a_policy_cannot_end_the_program():
    class Leaving(Triple):
        name = "leaver"

        def burst(self, needs):
            return np.int64(40)

        def observe(self, receiver, sent, heard):
            sys.exit(0)

    with pytest.raises(
        PolicyError, match=r"leaver failed in round 1: observe\(0, 40, \d+\) raised SystemExit"
    ):
        run(policy=Leaving(), **SMALL)


@pytest.mark.parametrize(
    ("code", "arguments", "words"),
    [
        ("", "mine.py", "is not FILE.py:NAME"),
        ("", "other.py:Mine", "no such file"),
        ("class Mine: ...", "mine.py:mine", "Did you mean Mine?"),
        ("\nclass Mine(:", "mine.py:Mine", "line 2"),
        ("import no_such_thing", "mine.py:Mine", "no_such_thing' (mine.py, line 1)"),
        ("def Mine(margin): ...", "mine.py:Mine", "Mine could not be made: TypeError"),
        ("class Mine:\n  burst = max", "mine.py:Mine", "lacks observe(receiver, sent, heard)"),
        ("", f"{FILE}:Triple --policy adaptive", "Keep one"),
        ("", f"{FILE}:Triple --blocks-per-turn auto", "blocks_per_turn = 1"),
        ("", f"{FILE}:Triple --scheme round-robin", "asks no policy"),
    ],
)
def test_a_policy_that_cannot_run_gets_one_line_and_no_folder(tmp_path, capsys, code, arguments, words):
    (tmp_path / "mine.py").write_text(code)
    assert execute(["run", "--out", "out", "--policy-from", *arguments.split()]) == 2
    errors = capsys.readouterr().err
    assert words in errors and errors.count("\n") == 1 and not (tmp_path / "out").exists()


def test_no_scenario_or_run_folder_ever_loads_code(tmp_path):
    (tmp_path / "mine.py").write_text("open('ran', 'w').close()\nfrom support.policies import Triple\n")
    first = run(policy_from="mine.py:Triple", **SMALL)
    (tmp_path / "ran").unlink()
    (tmp_path / "theirs.toml").write_text('policy = "own:mine.py:Triple"\n')
    assert load(first.folder).verdict == "agrees"
    for scenario in (f"{first.folder}/scenario.toml", "theirs.toml"):
        assert predict(scenario).broken_assumptions
        for begin in (run, sweep):
            with pytest.raises(ValueError, match="a scenario never loads code"):
                begin(scenario)
    for line in ('policy_from = "mine.py:Triple"', 'policy = "mine.py:Triple"'):
        (tmp_path / "theirs.toml").write_text(line)
        with pytest.raises(ValueError, match=r"theirs\.toml"):
            run("theirs.toml")
    assert not (tmp_path / "ran").exists()


def test_each_run_of_a_sweep_gets_a_fresh_policy_and_namesakes_are_numbered():
    used = Growing([(0, 1, 1)] * 40)
    rows = sweep(vary={"policy": [Growing(), used, Growing]}, seeds=2, **SMALL).rows
    assert [row["policy"] for row in rows[::2]] == ["Growing", "Growing 2", "Growing 3"]
    digests = [row["digest"] for row in rows]
    assert digests[:2] == digests[4:] != digests[2:4] and len(used.rounds) == 40
    assert digests[1] == run(policy=Growing, seed=1, **SMALL).digest


def test_a_sweep_never_resumes_an_object_since_it_may_have_changed(tmp_path, monkeypatch):
    monkeypatch.setattr("turncast.experiments.report.figures.available", lambda: False)
    before, after = (sweep(policy=Growing([(0, 1, 1)] * seen), out="out", **SMALL).rows for seen in (0, 40))
    assert before[0]["digest"] != after[0]["digest"]


@pytest.mark.slow
def test_the_sweep_command_puts_a_file_beside_built_in_policies_and_notices_an_edit(tmp_path, capsys):
    def swept(factor, *more):
        code = f"from turncast.model import *\nMine = lambda: TablePolicy(range({factor}, 99, {factor}))"
        (tmp_path / "mine.py").write_text(code)
        vary = ["--vary", f"policy=[{TABLE}]", "--policy-from", "mine.py:Mine"]
        status = execute(["sweep", *FLAGS, *vary, *more, "--json", "--jobs", "1"])
        printed = capsys.readouterr()
        return json.loads(printed.out)["points"] if status == 0 else printed.err

    table, mine = swept(3)
    assert (mine["policy"], mine["digest"], mine["verdict"]) == ("Mine", table["digest"], "agrees")
    assert swept(4)[1]["digest"] != mine["digest"]
    assert "Failing failed in round 3" in swept(3, "--policy-from", f"{FILE}:Failing")


@pytest.mark.slow
@pytest.mark.parametrize("given", ["file", "object"])
def test_the_real_clock_gives_the_virtual_run_and_the_same_error(given):
    def own(kind):
        return {"policy_from": f"{FILE}:{kind.__name__}"} if given == "file" else {"policy": kind()}

    keys = SMALL | {"blocks": 3}
    runs = (run(clock="real", speed=speed, **own(Growing), **keys) for speed in (1, 0.4, 0.1))
    real = next(each for each in runs if each.verdict != "host too slow")
    assert real.verified and real.digest == run(policy=Growing, **keys).digest
    with pytest.raises(PolicyError, match=FAILURE):
        run(clock="real", **own(Failing), **keys)


@pytest.mark.slow
def test_a_channels_briefing_loads_no_code_and_the_flag_needs_a_scenario_that_expects_it(tmp_path):
    (tmp_path / "mine.py").write_text("open('ran', 'w').close()\nfrom support.policies import Triple\n")
    for policy, flags, words in (
        ("own:mine.py:Triple", [], "never loads code"),
        ("worst-link", ["--policy-from", f"{FILE}:Triple"], "Give it --policy own:Triple"),
    ):
        with start("channel", "--listen", "127.0.0.1:0", "--policy", policy) as channel:
            try:
                address = channel.stdout.readline().split()[-1]
                status, _, errors = finish(start("send", "mine.py", "--channel", address, *flags))
            finally:
                channel.kill()
        assert status == 2 and words in errors and not (tmp_path / "ran").exists()


@pytest.mark.slow
async def test_dask_workers_need_neither_the_file_nor_the_notebook(tmp_path):
    class Local:
        def burst(self, needs):
            return 3 * max(needs)

        def observe(self, receiver, sent, heard):
            pass

    Local.__module__ = "__main__"
    with dask_scheduler(tmp_path) as (_, address), dask(tmp_path, "worker", address, "--no-nanny"):
        keys = SMALL | {"scheduler": address, "patience": 120}
        rows = sweep(vary={"policy": [TABLE, Local, Local()]}, policy_from=f"{FILE}:Triple", **keys).rows
        assert [row["digest"] for row in rows] == [run(policy=TABLE, **SMALL).digest] * 4
        with pytest.raises(PolicyError, match=FAILURE):
            sweep(policy_from=f"{FILE}:Failing", **keys)
        with pytest.raises(PolicyError, match="Triple could not be made: ModuleNotFoundError"):
            sweep(policy=Triple, **keys)


@pytest.mark.slow
def test_the_example_goes_from_a_new_policy_to_a_plot(tmp_path):
    example = ROOT / "docs/examples/compare_policies.py"
    done = subprocess.run([sys.executable, example], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    rows = [line.split() for line in done.stdout.splitlines()[1:]]
    assert [row[1] for row in rows] == ["optimal", "adaptive", "Margin"] * 3
    assert {row[3] for row in rows} == {"agrees"}
    assert [path.read_bytes()[:4] for path in tmp_path.iterdir()] == [b"\x89PNG"]
