"""Traces that are tables: read by their headers, or refused with a choice that then works."""

import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT
from turncast.cli.main import execute
from turncast.experiments.scenario.loading import load_scenario, parse_scenario
from turncast.experiments.scenario.saving import save_scenario, to_toml
from turncast.experiments.scenario.traces.choices import NONE
from turncast.experiments.scenario.traces.delays import read_delays
from turncast.experiments.scenario.traces.loss_tables import read_loss
from turncast.experiments.scenario.traces.rates import read_rates
from turncast.experiments.scenario.traces.tables import TraceFile

FILES = ROOT / "tests/data/traces"
LOST = (False, True, True, False, False, False)


@pytest.fixture
def read(tmp_path):
    def reading(key, text, choices=""):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return load_scenario("paper", {key: f"trace:{tmp_path / 't.csv'} {choices}"}).value(key)

    return reading


def table(header, row, no="0", yes="1", first=1):
    return header + "".join(row.format(n, yes if lost else no) + "\n" for n, lost in enumerate(LOST, first))


LOSSES = {
    "pandas": (table(",time,lost\n", "{0},2025-01-02 03:04:0{0},{1}", "False", "True", 0), ""),
    "an unnamed series": (table(",0\n", "{},{}", first=0), ""),
    "an unnamed series without its index": (table("0\n", "{1}", "False", "True"), ""),
    "a printed data frame": (table("   seq   lost\n", "{0}    {0}  {1}", "False", "True", 0), ""),
    "write.csv": (table('"","x"\n', '"{}",{}', "FALSE", "TRUE"), ""),
    "write.csv2": (table('"";"rtt";"lost"\n', '"{}";41,5;{}', "FALSE", "TRUE"), ""),
    "write.table": (table('"site" "is.lost"\n', '"{}" "far ship" {}', "F", "T"), ""),
    "savetxt": (table("# seq,received\n", "{}.0e+00,{}.0e+00", "1", "0"), ""),
    "a German sheet": (table("sep=;\nMessung, Tag 2;;\n;;\nNr;Verloren;\n", "{};{};", "FALSCH", "WAHR"), ""),
    "a sheet from B2": (table(",,\n,Packet,Lost?\n", ",{},{}", "no", "yes"), ""),
    "tabs": (table("Time (s)\tPacket lost\n", "{},5\t{}"), ""),
    "quoted notes": (table("seq,note,lost\n", '{},"rain, ""heavy""\n#2",{}'), ""),
    "Markdown": (table("| seq | lost |\n|---|---|\n", "| {} | {} |"), ""),
    "no header": (table("", "{},{}"), ""),
    "deliveries": (table("seq,received\n", "{},{}", "1", "0"), ""),
    "deliveries alone": (table("delivered\n", "{1}", "1", "0"), ""),
    "heard": (table("seq,heard\n", "{},{}", "1", "0"), ""),
    "notes like a status": ("lost,note\n0,ok\n1,rain\n1,rain\n0,ok\n0,ok\n0,ok\n", ""),
    "free of errors": (table("seq,error_free\n", "{},{}", "1", "0"), ""),
    "an unknown heading, explained": (table("seq,good\n", "{},{}", "1", "0"), "lost=0"),
    "an unknown heading alone, explained": (table("good\n", "{1}", "1", "0"), "lost=0"),
    "a negation": (table("not_received\n", "{1}"), ""),
    "a status": (table("icmp_seq,status\n", "{},{}", "Success", "timed out"), ""),
    "both ways of saying it": (table("lost,ok\n", "{1}", "0,1", "1,0"), ""),
    "another flag": (table("seq,dup,lost\n", "{},0,{}"), ""),
    "sorted by loss": ("seq,lost\n2,1\n3,1\n1,0\n4,0\n5,0\n6,0\n", ""),
    "two files joined": ("seq,lost\n1,0\n2,1\n3,1\nseq,lost\n1,0\n2,0\n3,0\n", ""),
    "by name": (table("Up link,Down link\n", "0,{1}"), "column=down link"),
    "by number": (table("", "0,{1}"), "Column = 2"),
    "row after row": ("a,b\n0,1\n1,0\n0,0\n", "column=all"),
    "the other convention": ("1 0 0 1 1 1", "lost=0"),
    "times with holes": (table("seq,rtt\n", "{},{}", "41.5", ""), "column=rtt lost=NA"),
    "a column of times with holes": (table("rtt\n", "{1}", "41.5", '""'), "lost=NA"),
    "times with a mark": (table("seq,rtt\n", "{},{}", "41.5", "-1.0"), "column=rtt lost=-1"),
    "only what arrived": ("seq,rtt\n7,41\n11,40\n10,45\n12,41\n12,41\n", "lost=gaps"),
}


@pytest.mark.parametrize(("text", "choices"), LOSSES.values(), ids=LOSSES)
def test_a_table_of_losses_is_read_by_its_header_or_by_choice(read, text, choices):
    assert read("loss", text, choices).lost == LOST


# 240 kbit/s for a second, then a second of nothing, and one of 120 kbit/s.
RATES = {
    "units in brackets": ("Time (s),Rate [kbit/s]\n0,240\n1,0\n2,120\n", ""),
    "units in names": (",t_ms,rtt_ms,rx_Mbps\n0,5000,9,0.24\n1,6000,9,0\n2,7000,9,0.12\n", ""),
    "R's names": ('"","time.s","rate.kB.s"\n"1",0,30\n"2",1,0\n"3",2,15\n', ""),
    "a row of units": ("time;rate\ns;Mbit/s\n0;0,24\n1;0\n2;0,12\n", ""),
    "units in cells": ("0 s,240 kbit/s\n1 s,0 bit/s\n2 s,0.12 Mbps\n", ""),
    "thousands": ('bits_per_second,seconds\n"240,000.0",0\n0,1\n"120,000",2\n', ""),
    "dates": ("time,kbps\n2025-01-01T23:59:59Z,240\n2025-01-02T00:00:00Z,0\n2025-01-02T00:00:01Z,120\n", ""),
    "local dates": ("Zeit;kbps\n2.1.2025 9:00:00;240\n2.1.2025 9:00:01;0\n2.1.2025 9:00:02;120\n", ""),
    "uneven rows": ("s,kbps\n0,240\n0.5,240\n1,0\n2,120\n", ""),
    "no header": ("1 240\n2 0\n3 120\n", "time-unit=s unit=kbit/s"),
    "one of two": ("s,up,down\n0,1,240\n1,1,0\n2,1,120\n", "column=down unit=kbps"),
    "rates alone": ("kbit/s\n240\n0\n120\n", "step=1 s"),
    "a chosen mark": ("s;bit/s\n0;240.000\n1;0\n2;120.000\n", "decimal=comma"),
    "dotted dates": ("t,kbps\n2020.12.31_23.59.59,240\n2021.01.01_00.00.00,0\n2021.01.01_00.00.01,120\n", ""),
    "slashes": ("time,kbps\n2021/1/31 23:59:59,240\n2021/2/1 0:00:00,0\n2021/2/1 0:00:01,120\n", ""),
    "seconds since 1970": ("epoch_s,kbps\n1700000000.1,240\n1700000001.1,0\n1700000002.1,120\n", ""),
    "blanks": ("s,kbps,note\n4,,a\n5,240,\n5,,b\n6,0,\n6.5,,c\n7,120,\n9,,d\n", ""),
    "blanks and a step": ("kbps,note\n240,a\n,b\n0,c\n,d\n120,e\n,f\n", "step=500ms"),
    "a blank at first": ("kbps,note\n,a\n240,b\n0,c\n120,d\n", "step=1s"),
    "another kind of time": ("response_time_ms,s,kbps\n7,0,240\n8,1,0\n9,2,120\n", ""),
}


@pytest.mark.parametrize(("text", "choices"), RATES.values(), ids=RATES)
def test_each_rate_of_a_table_holds_until_the_next(read, text, choices):
    rates = read("rate", text, choices)
    assert (rates.values, rates.durations) == ((240_000, 0, 120_000), [10**9] * 3)


CHANCES = (*range(50, 1001, 50), *range(2100, 3001, 100))


@pytest.mark.parametrize(
    "text",
    [
        ",0\n" + "".join(f"{n},{ms}\n" for n, ms in enumerate(CHANCES)),
        "time (s)\n" + "".join(f"{ms / 1000}\n" for ms in CHANCES),
    ],
    ids=["from pandas", "in seconds"],
)
def test_a_column_of_times_alone_is_a_mahimahi_trace(read, text):
    assert read("rate", text).milliseconds == CHANCES


@pytest.mark.parametrize(
    ("name", "kilobits", "seconds"),
    [
        ("rate-dotted-dates.csv column=DL_kbps", [4100, 3900, 5200, 6100, 800, 0, 1500, 4400, 4800, 5000], 1),
        ("rate-blank-cells.csv column=download_mbps", [4100, 5200, 800, 1500, 4800], 2),
        ("rate-blank-cells.csv column=upload_mbps", [390, 610, 0, 440, 500], 2),
        ("rate-iperf3.txt", [4190, 5240, 0, 786, 10_500], 1),
    ],
)
def test_files_that_people_have_give_their_rates(name, kilobits, seconds):
    rates = load_scenario("paper", {"rate": f"trace:{FILES}/{name}"}).rate_trace
    assert list(rates.values) == [1000 * each for each in kilobits]
    assert set(rates.durations) == {seconds * 10**9}


def test_a_break_at_the_end_of_a_table_counts_in_its_period(read):
    assert read("rate", "s,kbps\n0,1200\n1,0\n").mean == 600_000


@pytest.mark.parametrize(
    ("key", "text", "choices", "message"),
    [
        ("loss", table("", "0,{1}"), "", "columns 1 and 2. .*column=1.*column=all"),
        ("loss", table("lost,ack_lost\n", "{1},0"), "", '"lost" and "ack_lost"'),
        ("loss", table("seq,dup,rtt\n", "{0},0,4{0}.5"), "", "could be in any of the columns"),
        ("loss", table("seq,rtt\n", "{},{}", "41.5", "NA"), "", "column=rtt lost=NA"),
        ("loss", table("seq,status\n", "{},{}"), "", '"status" does not tell.*lost=0'),
        ("loss", "seq,lost\n1,0\n2,NA\n3,1\n", "", 'line 3 has "NA" in column "lost".*lost=1\\+NA'),
        ("loss", "seq,lost\n1,oops\n2,0\n3,1\n4,0\n", "", 'line 2 has "oops"'),
        ("loss", 'lost\n0.0\n""\n1.0\n', "", "line 3"),
        ("loss", "seq,lost\n1,0\n2,1\n5,0\n", "", "line 4 has 5 .* after 2.*lost=gaps"),
        ("loss", "seq,ship,lost\n1,a,0\n1,b,1\n2,a,0\n2,b,0\n", "", "line 3 .* of one link"),
        ("loss", "time,lost\n1,0\n2,1\n3,0\nTotal,1\n", "", 'line 5 starts with "Total"'),
        ("loss", "seq,lost\n1,0\n2,1,1\n3,0\n", "", "line 3.* more cells"),
        ("loss", "a,b\n0,1\n1,0\n", "column=c", 'no column "c". The columns are "a" and "b"'),
        ("loss", "a,b\n0,up\n1,down\n", "column=b lost=dwon", 'no cell of column "b" is "dwon"'),
        ("loss", "0\n1\n", "colum=2", "has no colum=. It takes column=, lost="),
        ("rate", "s,up (kbps),down (kbps)\n0,1,2\n1,1,2\n", "", r"rates could be .*column=up \(kbps\)"),
        ("rate", "s,bytes\n0,90000\n1,90000\n", "", 'does not tell the units.*FILE unit=kbit/s"'),
        ("rate", "Mbps\n1\n2\n3\n", "", "step=1s"),
        ("rate", "s;kbps\n0;1,547\n1;1,560\n", "", "thousands or decimals.*decimal=comma"),
        ("rate", "s,kbps\n0,500\n1,NA\n2,500\n", "", 'line 3 has "NA"'),
        ("rate", "s,kbps\n0,500\n2,500\n1,500\n", "", "line 4 .* goes back"),
        ("rate", "s,kbps\n0,500\n0,600\n1,500\n", "", "line 3 .* again"),
        ("rate", "s,bps\n0,0\n1,0\n", "", "carries nothing"),
        ("rate", "s,Gbps\n0,3000\n1,600\n", "", "limit of 1 Tbit/s"),
        ("rate", "s,kbps,note\n0,,a\n1,,b\n", "", '"kbps" is blank'),
        ("rate", "rtt_ms,kbps\n20,500\n30,600\n", "", "no heading .* tells when"),
        ("rate", "duration_s,kbps\n1,500\n2,600\n", "", "no heading .* tells when"),
        ("rate", "throughput\n500\n600\n700\n", "", "unit=kbit/s step=1s"),
        ("rate", "debit\n500\n600\n700\n", "", "unit=kbit/s step=1s"),
        ("loss", table("seq,good\n", "{},{}"), "", '"good" does not tell.*lost=0'),
        ("loss", "lost,note\nNaN,ok\n1,ok\n0,ok\n0,ok\n", "", 'line 2 has "NaN" in column "lost"'),
        ("loss", table("seq,x\n", "{},{}"), "", '"x" does not tell'),
        ("loss", table("good\n", "{1}"), "", '"good" does not tell'),
        ("loss", table("# good\n", "{1}"), "", '"good" does not tell'),
        ("loss", table("good,fast\n", "{1},0"), "column=good", "column=good lost=0"),
        ("loss", table("1 = received\n", "{1}"), "", "does not tell"),
        ("rate", "0,500\n1,600\n", "time_unit=s unit=furlongs", '"furlongs" is not a unit of rate'),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(read, key, text, choices, message):
    with pytest.raises(ValueError, match=message):
        read(key, text, choices)


def advised(capsys, flag, name):
    """The refusal of a file, and the value that it suggests."""
    assert execute(["scenarios", "paper", flag, f"trace:{name}", "--describe"]) == 2
    message = capsys.readouterr().err
    return message, re.search(r'"(trace:FILE [^"]*)"', message)[1].replace("FILE", name)


def test_the_choice_that_a_refusal_suggests_works_in_flags_and_files_and_once_saved(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(shutil.copytree(FILES, tmp_path / "my traces"))
    message, loss = advised(capsys, "--loss", "loss-two-flags.csv")
    assert '"forward" and "back"' in message
    _, rate = advised(capsys, "--rate", "rate-seconds-kbit.csv")
    keys = {"loss": loss, "rate": rate, "loss_changes": f"{loss.replace('forward', 'back')} at 5 s"}
    flagged = load_scenario("paper", keys | {"title": "T"})
    assert flagged.loss.lost == tuple(entry in (3, 7, 8) for entry in range(20))
    assert flagged.loss_changes[0].loss.lost == (False,) * 20
    assert (flagged.rate, flagged.rate_trace.period) == ((547 + 638) * 1000 // 2, 8 * 10**9)

    text = 'title = "T"\n' + "".join(f'{key} = "{value}"\n' for key, value in keys.items())
    assert parse_scenario(text) == parse_scenario(text.replace('"', "")) == flagged
    saved = save_scenario(flagged, tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("my traces")
    assert load_scenario(saved) == parse_scenario(to_toml(flagged)) == flagged


def test_a_file_whose_name_looks_like_a_choice_is_read(tmp_path):
    (tmp_path / "run lost=0").write_text("0 0 1")
    assert load_scenario("paper", {"loss": f"trace:{tmp_path}/run lost=0"}).loss.lost == (False, False, True)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.sampled_from([text for text, _ in (LOSSES | RATES).values()]),
    st.integers(0, 60),
    st.integers(0, 60),
    st.text(',;"\n\t #|019.e-:s', max_size=5),
)
def test_a_damaged_table_is_read_or_refused_in_our_words(text, at, cut, junk):
    for reader in (read_loss, read_delays, read_rates):
        try:
            reader(TraceFile(text[:at] + junk + text[at + cut :]), NONE, 10_000)
        except ValueError as error:
            assert str(error).endswith("."), error
