import contextlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT
from turncast.experiments.scenario.burst_tables import load_table, parse_table, save_table

VERSION_1 = ROOT / "tests/data/table-version-1.json"
QUICK = settings(derandomize=True, deadline=None, database=None, max_examples=60)


def test_table_saved_by_the_first_release_still_loads():
    assert load_table(VERSION_1) == (5, 8, 10, 13, 17)


def test_table_loads_back_as_it_was_saved(tmp_path):
    save_table(tmp_path / "t", [3, 1, 65_535], {"title": 'line\nbreak "é"'})
    assert load_table(tmp_path / "t") == (3, 1, 65_535)


def test_table_survives_a_windows_editor(tmp_path):
    (tmp_path / "t").write_bytes(VERSION_1.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_table(tmp_path / "t") == (5, 8, 10, 13, 17)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "format version 2"),
        ({"version": "1"}, "in quotes"),
        ({"format": "other"}, "not a burst table"),
        ({"bursts": []}, "one for each need"),
        ({"bursts": [1] * 5000}, "4,096"),
        ({"bursts": [1, 0]}, "need of 2"),
        ({"bursts": [1.5]}, "whole number"),
        ({"bursts": [True]}, "whole number"),
    ],
)
def test_faulty_table_is_refused_with_its_name_and_the_cause(tmp_path, change, words):
    path = tmp_path / "geo.json"
    path.write_text(json.dumps(json.loads(VERSION_1.read_text()) | change))
    with pytest.raises(ValueError, match=rf"geo\.json: .*{words}"):
        load_table(path)


@pytest.mark.parametrize(
    "text",
    [
        VERSION_1.read_text().replace("[5, 8,", "[5.0, 8e0,"),
        "[5, 8, 10, 13, 17]",
        '{"bursts": [5.0, 8.0, 10.0, 13.0, 17.0]}',
        "5, 8, 10, 13, 17\n",
        "[ 5  8 10 13 17]",
        "5.000e+00\n8.000e+00\n1.000e+01\n1.300e+01\n1.700e+01\n",
        "need;burst\n1;5\n2;8\n3;10\n4;13\n5;17\n",
        "burst,missing\n5,1\n8,2\n10,3\n13,4\n17,5\n",
        "burst,note\n5,few\n8,some\n10,more\n13,many\n17,all\n",
        ",N\n0,5\n1,8\n2,10\n3,13\n4,17\n",
    ],
)
def test_bursts_read_as_other_programs_write_them(text):
    assert parse_table(text) == (5, 8, 10, 13, 17)


def test_bursts_whose_needs_are_out_of_order_are_refused():
    with pytest.raises(ValueError, match="the needs 1, 2, 3"):
        parse_table("need,burst\n2,8\n1,5\n")


def test_a_table_for_blocks_of_one_packet_has_one_burst():
    assert parse_table("need,burst\n1,5\n") == (5,)


@pytest.mark.parametrize("text", ["need,seconds\n1,5\n2,8\n", "missing\n1\n2\n", "a,b\n1,5\n2,8\n"])
def test_an_unknown_heading_is_not_taken_for_the_bursts(text):
    with pytest.raises(ValueError, match='Name one of them "burst"'):
        parse_table(text)


def test_a_slip_in_an_edited_table_is_refused_with_its_line():
    with pytest.raises(ValueError, match="line 4 is not JSON"):
        parse_table(VERSION_1.read_text().replace("17]", "17,]"))


def test_deep_nesting_is_refused():
    with pytest.raises(ValueError, match="not a burst table"):
        parse_table("[" * 100_000)


@QUICK
@given(st.integers(0, 90), st.integers(0, 8), st.text('0123456789-.e,[]{}" nul', max_size=6))
def test_damaged_table_is_refused_or_usable(at, cut, junk):
    text = VERSION_1.read_text()
    with contextlib.suppress(ValueError):
        bursts = parse_table(text[:at] + junk + text[at + cut :])
        assert bursts
        assert all(type(burst) is int and 1 <= burst <= 65_535 for burst in bursts)
