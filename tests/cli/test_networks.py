"""The commands on networks that are no star."""

import csv
import json
import re

import pytest

from support.pages import ParsedPage
from support.testbed import punctual_run
from turncast.cli.main import execute

HILL = 'receivers = 3\nloss = 0\noverhead = "10 B"\n[link.0-1]\n[link.1-2]\n[link.0-to-3]\nloss = "1%"\n'


def virtual(capsys, out, *arguments):
    status = execute(["run", *map(str, arguments), "--clock", "virtual", "--json", "--out", str(out)])
    return status, json.loads(capsys.readouterr().out)


def test_a_run_says_who_was_out_of_range_and_what_each_station_spent(tmp_path, capsys):
    (tmp_path / "hill.toml").write_text(HILL)
    out = tmp_path / "out"
    status, result = virtual(capsys, out, tmp_path / "hill.toml", "--blocks", 1, "--transmit-power", "2 W")
    assert status == 1 and result["capacity_share"] is None
    assert [(k["verified"], k["confirmed"]) for k in result["receivers"]] == [(1, 1), (0, 0), (1, 0)]

    events = [json.loads(line) for line in (out / "channel.jsonl").read_text().splitlines()[1:]]
    for k, spent in enumerate(result["stations"]):
        sizes = [
            size + 10 for e in events if e["event"] == "Aired" and e["station"] == k for size in e["sizes"]
        ]
        seconds = 8 * sum(sizes) / 1.5e6
        expected = {"station": k, "frames": len(sizes), "bytes": sum(sizes), "air_seconds": seconds}
        assert spent == pytest.approx(expected | {"joules": 2 * seconds}, 1e-4)

    page = ParsedPage(out / "report.html")
    assert "receiver 3 has the data, but no link to the sender" in page.text
    assert ["2", "no link", "–", "no link", "–"] in [row[:5] for row in page.rows]
    assert ["Station", "Frames", "Bytes", "Airtime (s)", "Energy (J)"] in page.rows
    drawing = re.search(r"<svg.*?</svg>", (out / "report.html").read_text(), re.S)[0]
    assert drawing.count("<path") == 3 and {"0", "1", "2", "3", "1%"} <= set(
        re.findall(r">([^<]+)<", drawing)
    )

    assert execute(["report", str(out), "--json", "--no-html", "--transmit-power", "6 W"]) == 0
    again = json.loads(capsys.readouterr().out)["stations"][0]
    assert again["joules"] == pytest.approx(3 * result["stations"][0]["joules"])


def test_a_sweep_varies_one_link_and_plots_the_energy(tmp_path):
    keys = "--topology mesh --loss 0 --transmit-power 1W --blocks 5 --plot joules --vary Link.0-2.loss=0,50%"
    assert execute(["sweep", *keys.split(), "--out", str(tmp_path / "out")]) == 0
    clean, lossy = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert (clean["link.0-2.loss"], clean["rounds"]) == ("0", "5")
    assert float(lossy["joules"]) == pytest.approx(float(lossy["air_seconds"]))
    assert float(lossy["sender_joules"]) > 1.5 * float(clean["sender_joules"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        "--blocks 2",
        "--blocks 2 --blocks-per-turn auto --block-packets 32",
        "--blocks 1 --rate 4800 --payload 40B --delay 60ms --turnaround 30ms",
    ],
)
def test_a_mesh_is_one_run_on_both_clocks(tmp_path, capsys, keys):
    arguments = ("--topology", "mesh", "--receivers", 3, "--loss", "15%", *keys.split())
    real = punctual_run(tmp_path, *arguments)
    assert real["verified"] and all(check["passed"] for check in real["checks"])
    assert real["digest"] == virtual(capsys, tmp_path / "virtual", *arguments)[1]["digest"]
