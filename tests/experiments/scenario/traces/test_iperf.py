"""The files are from iperf3 3.12, at two intervals of half a second. The JSON lacks its details."""

import json

import pytest

from support import ROOT
from turncast.experiments.scenario.traces import TraceReader
from turncast.experiments.scenario.traces.choices import NONE, Choices
from turncast.experiments.scenario.traces.rates import read_rates
from turncast.experiments.scenario.traces.tables import TraceFile

FILES = ROOT / "tests/data/traces/iperf3"
UDP = (FILES / "udp.txt").read_text()


@pytest.mark.parametrize(
    ("name", "column", "rates"),
    [
        ("reverse.txt", "", (2_020_000, 1_990_000)),
        ("parallel.txt", "", (4_030_000, 3_990_000)),
        ("udp.txt", "", (2_020_000, 1_990_000)),
        ("udp-reverse.txt", "", (2_020_000, 1_990_000)),
        ("omitted.txt", "", (1_990_000,)),
        ("both-ways.txt", "rx", (4_030_000, 3_990_000)),
        ("with-server-output.txt", "", (246 * 8192, 243 * 8192)),
        ("parallel-omitted.json", "", (3_986_451, 3_987_758)),
        ("both-ways.json", "RX", (2_015_673, 1_993_452)),
    ],
)
def test_the_intervals_of_a_test_are_its_rates(name, column, rates):
    table = TraceReader().read("rate", FILES / name, Choices(column=column))
    assert table.values == rates
    assert table.period == pytest.approx(10**9, rel=0.001)


def test_each_direction_has_its_own_rates():
    text = "[  5][TX-C] 0.00-1.00 sec 125 KBytes 1.00 Mbits/sec\n"
    text += "[  7][RX-C] 0.00-1.00 sec 1 MBytes 8 Mbits/sec\n"
    assert read_rates(TraceFile(text), Choices(column="TX"), 9).values == (1_000_000,)
    assert read_rates(TraceFile(text), Choices(column="RX"), 9).values == (8_000_000,)


def test_streamed_json_reads_as_the_whole_document_does():
    text = (FILES / "parallel-omitted.json").read_text()
    whole = json.loads(text)
    events = [("start", whole["start"]), *(("interval", each) for each in whole["intervals"])]
    lines = "\n".join(json.dumps({"event": name, "data": data}) for name, data in events)
    assert read_rates(TraceFile(lines), NONE, 9) == read_rates(TraceFile(text), NONE, 9)


def test_the_order_of_keys_in_json_does_not_matter():
    text = (FILES / "parallel-omitted.json").read_text()
    assert read_rates(TraceFile(json.dumps(json.loads(text), sort_keys=True)), NONE, 9).values == (
        3_986_451,
        3_987_758,
    )


def test_a_summary_that_bears_no_mark_is_no_interval():
    assert read_rates(TraceFile(UDP.replace("sender", "")), NONE, 9).values == (2_020_000, 1_990_000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((FILES / "both-ways.txt").read_text(), "both ways.*column=RX"),
        ((FILES / "both-ways.json").read_text(), "both ways.*column=RX"),
        (UDP + UDP, "more than one test"),
        (UDP.replace("0/179 (0%)  receiver", "90/179 (50%)  receiver"), "UDP was sent, and 50%"),
        ('{"start": {}, "intervals": [], "end": {}, "error": "unable to connect"}', "unable to connect"),
        ('{"start": {}, "intervals": [{"sum": 3}]}', "not as iperf3 writes it"),
        ('{"start": {},\n"intervals": [', "line 2 is not JSON"),
    ],
    ids=["both ways", "both ways in JSON", "two tests", "lossy UDP", "failed", "other JSON", "cut short"],
)
def test_output_that_does_not_give_one_links_rates_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read_rates(TraceFile(text), NONE, 9)
