import csv
import re
import statistics
from pathlib import Path

import pytest

from turncast.cli.main import execute
from turncast.experiments import run, sweep
from turncast.experiments.report import figures
from turncast.experiments.sweeps.axes import parse_configs

SMALL = {"payload": "40 B", "field_bits": 8, "blocks": 4}
needs_plot = pytest.mark.skipif(not figures.available(), reason="matplotlib is not installed")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


async def sleeper(station):
    """Runs in this process, and takes next to no time."""
    await station.sleep(station.receivers**2 * (1 + station.random.random()))


def test_a_configuration_is_read_with_spaces_brackets_and_no_keys_at_all():
    texts = ["as it is", "far: Delay=1 s, policy=[2,4,6], receiver.02.loss=trace:a.csv"]
    far = {"delay": "1 s", "policy": "2,4,6", "receiver.2.loss": "trace:a.csv"}
    assert parse_configs(texts) == {"as it is": {}, "far": far}


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--config loss=1%", "is not NAME:KEY=VALUE"),
        ("--config a:loss=1%,2%", "does not fit NAME:KEY=VALUE"),
        ("--config a:los=1%", "Did you mean loss?"),
        ("--config a:loss=1%,loss=2%", "twice"),
        ("--config a --config a", "twice"),
        ("--config a:seed=1", "Use --seed"),
        ("--config a:loss=1% --vary loss=2%", "which --vary does too"),
        ("--config a:loss=7", 'At config = "a"'),
        ("--config a --plot speed", "cannot be plotted"),
    ],
)
def test_a_faulty_configuration_is_refused_before_anything_runs(capsys, flags, words):
    assert execute(["sweep", *flags.split(), "--out", "out"]) == 2
    assert words in capsys.readouterr().err and not Path("out").exists()


def test_a_configuration_is_the_run_with_its_keys_and_may_choose_a_protocol():
    far = {"delay": 2, "receiver": {2: {"loss": 0.1}}}
    rows = sweep(configs={"far": far, "mine": {"protocol": sleeper}}, jobs=1, **SMALL).rows
    assert [row["config"] for row in rows] == ["far", "mine"]
    assert rows[0]["digest"] == run(**far, **SMALL).digest and rows[1]["packets"] == 0


def test_the_summary_has_one_row_a_point_with_the_mean_of_its_runs(monkeypatch):
    monkeypatch.setattr(figures, "available", lambda: False)
    result = sweep(protocol=sleeper, vary={"receivers": [1, 3]}, seeds=4, out="out")
    with open("out/summary.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(row["receivers"], row["runs"], row["failed"]) for row in rows] == [
        ("1", "4", "0"),
        ("3", "4", "0"),
    ]
    mean = statistics.fmean(row["link_seconds"] for row in result.rows[4:])
    low, found, high = (float(rows[1][f"link_seconds{end}"]) for end in ("_low", "", "_high"))
    assert low < found == pytest.approx(mean) and found < high


def test_a_summary_of_the_users_own_is_not_replaced(monkeypatch):
    monkeypatch.setattr(figures, "available", lambda: False)
    Path("out").mkdir()
    Path("out/summary.csv").write_text("my own notes")
    sweep(protocol=sleeper, out="out")
    assert Path("out/summary.csv").read_text() == "my own notes"


@needs_plot
def test_a_plot_has_real_text_and_says_which_axes_are_logarithmic():
    def texts(receivers):
        result = sweep(protocol=sleeper, vary={"receivers": receivers}, configs={"Orbit λ": {}})
        result.save_plot("plot.svg")
        return result, re.findall(r">([^<>]+)</text>", Path("plot.svg").read_text())

    assert not any("log" in text for text in texts([1, 2, 3])[1])
    result, wide = texts([1, 6, 40])
    assert {"receivers (log scale)", "(log scale)", "Orbit λ, sleeper", "100"} <= set(wide)
    result.save_plot("plot.pdf")
    assert b"/FontFile2" in Path("plot.pdf").read_bytes() and b"/Type3" not in Path("plot.pdf").read_bytes()
