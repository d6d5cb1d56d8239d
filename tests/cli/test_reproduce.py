import csv
import dataclasses
import json
import shutil
import sys

import pytest

from support import geo_example as known
from support.pages import ParsedPage
from turncast.cli.main import execute
from turncast.experiments.paper.claims import check_claims
from turncast.experiments.paper.reproduction import Reproduction, paper_points
from turncast.experiments.sweeps import pool
from turncast.experiments.sweeps.trial import Outcome

SMALL = ["reproduce", "--losses", "0,80%", "--blocks", "4", "--jobs", "2"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paper")
    assert execute([*SMALL, "--out", str(out)]) == 0
    return out


@pytest.fixture(scope="module")
def results(folder):
    return json.loads((folder / "results.json").read_text())


def claim(claims, words):
    (found,) = (each for each in claims if words in each["claim"])
    return found


@pytest.mark.slow
def test_the_papers_claims_hold_but_for_its_formula_and_the_combined_heuristic(results):
    doubted = [each for each in results["claims"] if each["holds_in_model"] not in ("yes", None)]
    assert doubted == [claim(results["claims"], "better of the two"), claim(results["claims"], "As printed")]
    assert [each["holds"] for each in doubted] == ["partly", "no"]
    assert claim(results["claims"], "full duplex takes longer")["ours"].startswith("+20.5%")


@pytest.mark.slow
def test_so_short_a_run_does_not_claim_what_it_cannot_show(results):
    assert claim(results["claims"], "Coded nodes take")["holds"] == "unsure"
    assert claim(results["claims"], "within 3%")["holds"] == "unsure"
    assert claim(results["claims"], "is close to optimal")["holds"] == "unsure"


@pytest.mark.parametrize(
    ("seconds", "error", "answer"),
    [(1.02, 0.01, "yes"), (1.02, 0.11, "cannot tell"), (1.02, None, "cannot tell"), (1.3, 0.11, "no")],
)
@pytest.mark.slow
def test_a_claim_holds_only_if_the_whole_of_its_measured_interval_says_so(seconds, error, answer):
    """Worst-link is to be within 5% of optimal, as it is in the model."""
    optimal = Outcome(blocks=9, mean_seconds=1.0, error_seconds=0.01, model_seconds=1.0, most_rounds=1)
    outcomes = optimal, dataclasses.replace(optimal, mean_seconds=seconds, error_seconds=error)
    runs = zip(paper_points([0.9], 9, 0, real=False), outcomes, strict=False)
    assert check_claims(Reproduction(tuple(runs)))[0].answer.startswith(answer)


@pytest.mark.slow
def test_the_curves_are_those_of_an_independent_implementation(folder):
    with (folder / "curves.csv").open(newline="") as file:
        rows = {(row["frames"], row["series"], float(row["loss"])): row for row in csv.DictReader(file)}
    tables = {"optimal": known.OPTIMAL, "worst-link": known.WORST_LINK, "combined": known.COMBINED}
    for series, table in tables.items():
        for loss, (bursts, seconds) in table.items():
            row = rows["paper", series, loss]
            assert (int(row["n_1"]), int(row["n_5"])) == (bursts[0], bursts[-1])
            assert float(row["paper_seconds"]) == pytest.approx(seconds, abs=6e-8)


@pytest.mark.slow
def test_the_page_has_every_figure_claim_and_point(folder, results):
    page = ParsedPage(folder / "index.html")
    assert len(page.figures) == len(list(folder.glob("*.png"))) == 5
    assert {each["claim"] for each in results["claims"]} <= {row[0] for row in page.rows}
    assert sum(row[0] == "paper" for row in page.rows) == 2 * 6
    assert all(point["verified"] and point["digest"] for point in results["points"])


@pytest.mark.slow
def test_a_second_call_runs_nothing_and_prints_the_claims_without_matplotlib(
    folder, tmp_path, capsys, monkeypatch
):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    shutil.copy(folder / "journal.jsonl", tmp_path)
    assert execute([*SMALL, "--out", str(tmp_path)]) == 0
    output, errors = capsys.readouterr()
    assert "Resuming with 28 of 28" in errors and "tables only" in errors
    assert "  paper     +20%\n  ours      +20.5%" in output
    assert (tmp_path / "points.csv").read_bytes() == (folder / "points.csv").read_bytes()
    assert ParsedPage(tmp_path / "index.html").figures == []


@pytest.mark.parametrize(
    ("verdict", "holds"), [("agrees", ["yes"]), ("disagrees", ["no"]), ("host too slow", [])]
)
@pytest.mark.slow
def test_the_claim_about_the_nodes_follows_their_verdicts(results, verdict, holds):
    points = {point["series"]: point for point in results["points"] if point["loss"] == 0.8}
    runs = [
        (
            setup,
            dataclasses.replace(
                Outcome.from_json(points[setup.series]), verdict=verdict, error_seconds=0.001
            ),
        )
        for setup in paper_points([0.8], 4, 0, real=False)
    ]
    claims = check_claims(Reproduction(tuple(runs)))
    assert [each.holds for each in claims if "Coded nodes take" in each.claim] == holds


@pytest.mark.slow
def test_a_point_on_the_real_clock_comes_from_processes_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    ((_, outcome),) = pool.run_locally({0: paper_points([0.1], 2, 0, real=True)[0].trial}, 1)
    assert outcome.verified and outcome.blocks == 2 and outcome.mean_seconds > 0.25
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("losses", "words"), [("0.95", "end at 0.9"), ("10", "10%"), ("0.1,,0.2", "--losses")]
)
def test_bad_losses_get_one_line(capsys, losses, words):
    assert execute(["reproduce", "--losses", losses]) == 2
    errors = capsys.readouterr().err
    assert words in errors and errors.count("\n") == 1
