"""The protocols in docs/examples do what they say."""

import math
import re
import shlex
import sys
from pathlib import Path

import pytest

from support import ROOT
from turncast.cli.main import execute
from turncast.experiments import run

PAGE = ROOT / "docs/own-protocol.md"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def example(name):
    return f"{ROOT}/docs/examples/{name}.py:{name}"


def test_stop_and_wait_takes_as_many_tries_as_the_loss_says():
    result = run(protocol_from=example("stop_and_wait"), blocks=2, receivers=1, loss="20%", mtu=30)
    pieces = 2 * 5 * 1250 // 25 + 1
    deviation = math.sqrt(pieces * 0.2) / 0.8
    assert result.verified and result.verdict == "agrees"
    assert abs(result.packets - pieces / 0.8) < 3 * deviation


@pytest.mark.slow
def test_the_docs_go_from_under_25_lines_of_stop_and_wait_to_a_plot_in_one_command():
    code, command = re.search(r"```python\n(.*?)```.*?```\n(.*?)```", PAGE.read_text(), re.S).groups()
    assert code == (ROOT / "docs/examples/stop_and_wait.py").read_text() and code.count("\n") < 25
    Path("stop_and_wait.py").write_text(code)
    assert execute([*shlex.split(command.replace("\\\n", " "))[1:], "--jobs", "1"]) == 0
    assert Path("waiting/plot.png").read_bytes().startswith(b"\x89PNG")


def test_aloha_has_abramsons_throughput():
    result = run(protocol_from=example("aloha"), receivers=50, loss=0)
    # About 1,840 frames get through, so chance alone is 2%.
    assert result.recorded["throughput"] == pytest.approx(0.5 * math.exp(-1), rel=0.07)
    assert result.verdict == "agrees"


@pytest.mark.parametrize(
    "keys",
    [
        {"ack_loss": "30%", "corrupt": "5%", "ack_corrupt": "5%", "duplicate": "5%"},
        {"topology": "mesh", "turnaround": "20 ms"},
        {"mtu": 20, "receiver": {2: {"delay": "9 s"}}},
    ],
    ids=["damage", "mesh", "small frames and a far receiver"],
)
def test_selective_repeat_delivers(keys):
    result = run(protocol_from=example("selective_repeat"), blocks=1, loss="20%", **{"mtu": 100} | keys)
    assert result.verified and result.verdict == "agrees"


def test_selective_repeat_sends_a_piece_until_the_last_receiver_has_it():
    result = run(protocol_from=example("selective_repeat"), blocks=20, receivers=4, loss="20%", mtu=138)
    tries = sum(1 - (1 - 0.2**k) ** 4 for k in range(40))  # the mean of the largest of four geometric draws
    assert 1000 + result.recorded["repeats"] == pytest.approx(1000 * tries, rel=0.05)
