import pickle
import re
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT
from turncast.channel import Bernoulli, Change, Csma, Direction, DutyCycle, GilbertElliott, Outage, RateChange
from turncast.channel.settings import SideSettings
from turncast.experiments.scenario.burst_tables import save_table
from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.experiments.scenario.description import describe
from turncast.experiments.scenario.keys import KEYS
from turncast.experiments.scenario.loading import (
    built_in_scenarios,
    load_scenario,
    parse_scenario,
    with_overrides,
)
from turncast.experiments.scenario.saving import save_scenario, to_toml

MS, S = 10**6, 10**9
UNEVEN = """\
rate = "2 Mbit/s"
receivers = 3
delay = "90 ms"
ack_loss = "5%"

[receiver.3]
delay = "140 ms"
loss = 0.25
"""
EVERY_KEY = {
    "title": 'A "test" \\ é',
    "rate": "1234567",
    "ack_rate": "9.6k",
    "receivers": "3",
    "topology": "Star",
    "delay": "1.000000001 s",
    "ack_delay": "2 s",
    "loss": "gemodel 1% 30% 90% 0.1%",
    "ack_loss": "ber 1e-5",
    "block_packets": "3",
    "payload": "800 bit",
    "field_bits": "1",
    "policy": "2,4,6",
    "scheme": "Coded",
    "protocol": "Turncast",
    "time_limit": "90 min",
    "duplex": "full",
    "ack_interference": "yes",
    "blocks_per_turn": "1",
    "turnaround": "3 ms",
    "guard": "4 ms",
    "timeout": "2 min",
    "timing": "strict",
    "speed": "0.25",
    "overhead": "28 B",
    "queue": "50",
    "mtu": "1 kB",
    "max_burst": "3 s",
    "wire": "1",
    "transmit_power": "1.2 W",
    "receive_power": "40 mW",
    "idle_power": "0,5 µW",
    "lora": "none",  # it does not go with a rate
    "access": "CSMA",
    "persistence": "50%",
    "slot_time": "7 ms",
    "duty_cycle": "10% of 10 min",
    "common_loss": "3%",
    "side_rate": "20M",
    "side_delay": "2 ms",
    "side_loss": "5%",
    "side_outages": "1 s at 3 s",
    "jitter": "1 ms",
    "ack_jitter": "2 ms",
    "reorder": "1%",
    "ack_reorder": "2%",
    "reorder_delay": "5 ms",
    "ack_reorder_delay": "6 ms",
    "duplicate": "3%",
    "ack_duplicate": "4%",
    "corrupt": "5%",
    "ack_corrupt": "6%",
    "outages": "50 ms at 20 s every 15 s; 2 s at 10 s",
    "ack_outages": "none",
    "loss_changes": "100% at 5 s, 0,5 at 7,5 s",
    "ack_loss_changes": "0 at 1 s",
    "delay_changes": "9 ms by 6 s",
    "ack_delay_changes": "8 ms at 2 s",
    "rate_changes": "500k at 10 s",
    "ack_rate_changes": "1k at 11 s",
}


def flags(**overrides):
    return load_scenario("paper", overrides)


def test_the_default_is_the_papers_link():
    paper = load_scenario()
    assert (paper.rate, paper.receivers, paper.delay, paper.blocks_per_turn) == (1_500_000, 2, 125 * MS, 1)
    assert (paper.block_packets, paper.payload, paper.field_bits, paper.policy) == (5, 1250, 20, "optimal")
    assert [(link.loss.mean, link.ack_loss.mean) for link in paper.links] == [(0.5, 0)] * 2
    assert paper.timeout is None


def test_many_blocks_a_turn_bring_the_defaults_of_send():
    for scenario in (load_scenario("geo-file"), flags(blocks_per_turn="auto"), flags(blocks_per_turn="4")):
        assert (scenario.block_packets, scenario.payload, scenario.field_bits) == (512, 1408, 8)
        assert scenario.policy == "adaptive"
    assert parse_scenario('blocks_per_turn = "auto"\npayload = "100 B"').payload == 100


def test_a_flag_replaces_the_top_level_and_leaves_a_receivers_own_value():
    for scenario in (
        parse_scenario(UNEVEN, overrides={"loss": "10%", "delay": "1 s"}),
        with_overrides(parse_scenario(UNEVEN), {"loss": "10%", "delay": "1 s"}),
    ):
        assert [link.loss.mean for link in scenario.links] == [0.1, 0.1, 0.25]
        assert [link.back.delay for link in scenario.links] == [S, S, 140 * MS]
    changed = with_overrides(parse_scenario(UNEVEN), {"receiver.2.ack-loss": "0"})
    assert [link.ack_loss.mean for link in changed.links] == [0.05, 0, 0.05]


def test_every_key_reaches_the_medium():
    assert EVERY_KEY.keys() == KEYS.keys()
    medium = medium_settings(flags(**EVERY_KEY), 7)
    assert (medium.seed, medium.rate, medium.ack_rate, medium.receivers) == (7, 1_234_567, 9600, 3)
    assert (medium.duplex, medium.ack_interference, medium.turnaround) == ("full", True, 3 * MS)
    assert (medium.overhead, medium.queue) == (28, 50) and medium.mtu == 1000
    assert medium.side == SideSettings(20_000_000, 2 * MS, Bernoulli(0.05), (Outage(3 * S, S),))
    assert (medium.access, medium.duty_cycle) == (Csma(7 * MS, 0.5), DutyCycle(0.1, 600 * S))
    assert (medium.common_loss, medium.ack_common_loss) == (Bernoulli(0.03), None)
    assert flags(scheme="Round Robin").scheme == "round-robin"
    assert medium.rate_changes == (RateChange(10 * S, 500_000),)
    assert medium.ack_rate_changes == (RateChange(11 * S, 1000),)
    assert medium.links[2].forward == Direction(
        delay=S + 1,
        loss=GilbertElliott(0.01, 0.3, 0.9, 0.001),
        jitter=MS,
        reorder=0.01,
        reorder_delay=5 * MS,
        duplicate=0.03,
        corrupt=0.05,
        outages=(Outage(10 * S, 2 * S), Outage(20 * S, 50 * MS, 15 * S)),
        changes=(
            Change(5 * S, loss=Bernoulli(1)),
            Change(6 * S, delay=9 * MS, ramp=True),
            Change(7500 * MS, loss=Bernoulli(0.5)),
        ),
    )
    back = medium.links[2].back
    changes = Change(S, loss=Bernoulli(0)), Change(2 * S, delay=8 * MS)
    assert back == Direction(2 * S, back.loss, 2 * MS, 0.02, 6 * MS, 0.04, 0.06, (), changes)


def test_the_return_link_shares_the_path_but_not_the_random_faults():
    link = flags(outages="1 s at 2 s", delay_changes="9 ms at 3 s", jitter="1 ms", loss_changes="1% at 1 s")
    expected = Direction(125 * MS, outages=(Outage(2 * S, S),), changes=(Change(3 * S, delay=9 * MS),))
    assert link.links[0].back == expected


def test_gemodel_has_netems_defaults():
    assert flags(loss="gemodel 25%").loss == GilbertElliott(0.25, 0.75, 1, 0)
    assert flags(loss="GEMODEL 1 % 10 % 100%").loss.mean == pytest.approx(1 / 11)


def test_a_netem_line_without_per_cent_signs_means_what_it_means_to_netem():
    assert flags(loss="gemodel 1 10 70 0.1").loss == GilbertElliott(0.01, 0.1, 0.7, 0.001)
    assert flags(loss="gemodel 0.5% 10% 100% 0").loss == GilbertElliott(0.005, 0.1, 1, 0)
    assert flags(loss="random 5").loss.mean == 0.05


def test_a_gemodel_of_many_digits_is_saved_with_its_per_cent_signs():
    scenario = flags(loss="gemodel 0.00123456789% 33.3333333%")
    assert parse_scenario(to_toml(scenario)) == scenario


def test_a_bit_error_rate_follows_the_size_of_the_frames():
    small = flags(loss="ber 1e-5", payload="1000 B")
    large = with_overrides(small, {"payload": "2000 B", "overhead": "100 B"})
    assert small.loss.mean == pytest.approx(1 - (1 - 1e-5) ** 8000, rel=0.05)
    assert (1 - large.links[0].loss.mean) / (1 - small.loss.mean) == pytest.approx((1 - 1e-5) ** 8800)


@pytest.mark.parametrize(
    "retype",
    [
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: ("Loss study over three links\n" + text).encode("utf-8-sig"),
        lambda text: text.replace("ack_loss", "ACK-Loss").replace("[receiver", "[Receiver").encode(),
        lambda text: text.replace("ack_loss", "ack loss").replace('"', "").encode(),
        lambda text: re.sub('"(.*)"', r"“\1”  # as measured", text).encode("cp1252"),
        lambda text: text.replace("0.25", "0,25").replace(" = ", "\u00a0=\t").encode(),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, retype):
    (tmp_path / "s.toml").write_bytes(retype(UNEVEN))
    assert load_scenario(tmp_path / "s.toml") == parse_scenario(UNEVEN)


REFUSALS = [
    ("recievers = 2", '"recievers" is not a scenario key. Did you mean receivers?'),
    ("[receiver.2]\nloss = 30", 'receiver.2.loss = 30 is above 1. For 30 per cent, write 0.3 or "30%".'),
    ("loss = 1", "loses every frame"),
    ('ack_loss = "100%"', "loses every frame"),
    ('loss = "gemodel 1% 0%"', "loses every frame"),
    ('loss = "gemodel 1 10%"', 'ambiguous.* "1%" or "100%"'),
    ('loss = "gemodel 0.01 0.3"', 'ambiguous.* "0.3%" or "30%"'),
    ('loss = "random 0.1"', 'ambiguous.* "0.1%" or "10%"'),
    ('loss = "ber 0.1"', "spoils every frame"),
    ("loss = nan", "is not a loss"),
    ("loss = [0.1, 0.2]", "is a list"),
    ("loss: 10%\nreceivers = 2", 'line 1, "loss: 10%", is not TOML'),
    ("delay = 125", "has no unit"),
    ("speed = inf", "not a number"),
    ("rate = 1e99999999999", "exponent"),
    ("loss = 0\nLoss = 0.1", "given twice"),
    ("loss = 0\nloss = 0.1", "line 2.*repeats"),
    ("[receiver.3]\nloss = 0", r"\[receiver.3\], but receivers = 2"),
    ("[receiver.0]\nloss = 0", "K from 1"),
    ("[receiver.1]\nrate = 9600", "cannot differ between receivers"),
    ("[[receiver]]\nloss = 0", "only tables are"),
    ("[link]\nloss = 0", "only tables are"),
    ("receivers = 4097", "limits are 1 and 4,096"),
    ("receivers = 2.5", "whole number"),
    ("block_packets = 4097", "limits are 1 and 4,096"),
    ("field_bits = 33", "limits are 1 and 32"),
    ('payload = "65001 B"', "limits are 1 B and 65000 B"),
    ('payload = "10001 bit"', "not whole bytes"),
    ('payload = "8 KiB"\nblock_packets = 4096', "16 MiB for a block. A payload of 4096 B fits"),
    ("policy = [1, 2, 3]", "lists 3 bursts, but block_packets = 5"),
    ("policy = [1, 2, 0, 4, 5]", "0 is out of range"),
    ("policy = [1, 2, 3, 4, 65536]", "65,535"),
    ('policy = "optimum"', "Did you mean optimal?"),
    ('policy = [1]\nblock_packets = 1\nblocks_per_turn = "auto"', "for one block a turn"),
    ('scheme = "round-robin"\nblocks_per_turn = "auto"', "Set blocks_per_turn = 1"),
    ('timeout = "0 s"', "out of range"),
    ('outages = ["2 s"]', 'Write it like "2 s at 10 s"'),
    ('outages = ["2 s at 0 every 1 s"]', "never ends"),
    ('loss_changes = ["1% at 1 s", "2% at 1000 ms"]', "two entries at 1 s"),
    ("version = 2", "version = 2 is a scenario format"),
    ("# nothing", "holds no keys"),
    ('loss = 0\n[traces]\nrate = "1k"', "Move it above"),
    ("policy = " + "[" * 100_000, "nested too deeply"),
    ("policy = [" + "9" * 100_000 + "]", "too long a number"),
    ("policy = [0x" + "f" * 100_000 + "]", "too long a number"),
    ("a" + ".a" * 100_000 + " = 1", "too many dotted parts"),
    ("#" * 2**21, "limit of 1 MiB"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=[text[:30] for text, _ in REFUSALS])
def test_a_faulty_scenario_gets_one_line_with_the_file_and_the_cause(text, message):
    with pytest.raises(ValueError, match=f"^geo.toml: .*{message}") as refusal:
        parse_scenario(text, label="geo.toml")
    assert str(refusal.value).isprintable()
    assert len(str(refusal.value)) < 300


def test_a_frame_beyond_udp_is_refused_with_the_largest_payload_that_fits():
    wide = {"block_packets": "250", "field_bits": "32"}
    with pytest.raises(ValueError, match="too large for UDP") as refusal:
        flags(payload="65000", **wide)
    fits = int(re.search(r"(\d+) B fits", str(refusal.value))[1])
    assert 65_507 - 1000 - 100 < flags(payload=str(fits), **wide).payload < 65_507 - 1000
    with pytest.raises(ValueError, match="too large for UDP"):
        flags(payload=str(fits + 1), **wide)


def test_a_file_hides_a_built_in_name_and_a_folder_does_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "leo").mkdir()
    (tmp_path / "hf").write_text("receivers = 9")
    assert (load_scenario("leo").rate, load_scenario("hf").receivers) == (256_000, 9)
    with pytest.raises(ValueError, match="Did you mean lunar"):
        load_scenario("luna")


@pytest.fixture
def traced(tmp_path, monkeypatch):
    """A scenario with two unlike traces of one name, and a third from a flag."""
    for name, text in {
        "in/s.toml": 'rate = "trace:sub\\up link"\nloss = "trace:t.txt"\n'
        '[receiver.2]\nloss = "trace:sub/t.txt"',
        "in/sub/up link": "1\n1\n4\n",
        "in/t.txt": "0 1 0 0",
        "in/sub/t.txt": "1 0",
        "t.txt": "0 0 0 0 1",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return load_scenario("in/s.toml", {"ack_loss_changes": "trace:t.txt at 1 s"})


def test_paths_start_from_the_file_and_a_flags_from_the_working_folder(traced):
    assert [link.loss.mean for link in traced.links] == [0.25, 0.5]
    assert traced.ack_loss_changes[0].loss.mean == 0.2
    assert traced.rate == 9_000_000
    assert medium_settings(traced, 0).rate.milliseconds == (1, 1, 4)
    assert sum(line.startswith("Trace ") for line in describe(traced)) == 4
    assert medium_settings(with_overrides(traced, {"rate": "1M"}), 0).rate == 10**6


def test_a_saved_scenario_outlives_its_traces_and_its_place(traced, tmp_path):
    save_scenario(traced, "out")
    shutil.rmtree("in")
    (tmp_path / "t.txt").unlink()
    shutil.move("out", "moved")
    assert load_scenario("moved/scenario.toml") == traced
    assert parse_scenario(to_toml(traced)) == traced
    assert pickle.loads(pickle.dumps(traced)) == traced


def test_a_table_is_read_from_beside_the_scenario_and_saved_as_its_bursts(tmp_path):
    save_table(tmp_path / "t.json", [3, 5, 7, 9, 11], {})
    scenario = parse_scenario('policy = "table:t.json"', tmp_path)
    assert scenario.policy == (3, 5, 7, 9, 11)
    assert "policy = [3, 5, 7, 9, 11]\n" in to_toml(scenario)


def test_saving_overwrites_nothing(tmp_path):
    path = save_scenario(flags(), tmp_path)
    assert save_scenario(flags(), tmp_path) == path
    with pytest.raises(ValueError, match="already holds something else"):
        save_scenario(flags(loss="1%"), tmp_path)
    assert load_scenario(path) == flags()


@pytest.mark.parametrize("name", built_in_scenarios())
def test_a_built_in_scenario_has_a_title_and_loads_back(name):
    scenario = load_scenario(name)
    assert scenario.title
    assert parse_scenario(to_toml(scenario)) == scenario


def test_a_long_title_that_is_cut_after_a_space_loads_back():
    scenario = flags(title="word " * 50)
    assert len(scenario.title) < 200 and parse_scenario(to_toml(scenario)) == scenario


def test_the_description_shows_values_as_understood():
    assert describe(parse_scenario(UNEVEN, overrides={"rate": "2 MB/s", "speed": "10x"})) == [
        "Link: 16 Mbit/s, half duplex, 3 receivers, delay 90 ms, loss 50%, ACK loss 5%",
        "Receiver 3: delay 140 ms, loss 25%",
        "Protocol: coded in GF(2^20), blocks of 5 x 1250 B, one block a turn, policy optimal",
        "Clock: speed 10",
    ]


def test_the_manual_names_every_key_and_its_examples_load():
    manual = (ROOT / "docs" / "scenarios.md").read_text(encoding="utf-8")
    assert [name for name in (*KEYS, *built_in_scenarios()) if f"`{name}`" not in manual] == []
    examples = re.findall(r"```toml\n(.*?)```", manual, re.S)
    assert examples
    assert all(parse_scenario(example) != Scenario() for example in examples)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    st.sets(st.sampled_from(list(KEYS)), min_size=1),
    st.sampled_from([*KEYS, "receiver.2.loss", "receiver.1.outages"]),
    st.sampled_from(list(EVERY_KEY.values())) | st.text(max_size=12),
)
def test_whatever_loads_can_be_described_saved_and_loaded_back(names, odd_name, odd_text):
    overrides = {name: EVERY_KEY[name] for name in {*names, "block_packets"}} | {odd_name: odd_text}
    try:
        scenario = with_overrides(Scenario(), overrides)
    except ValueError as error:
        assert "\n" not in str(error)
        return
    assert parse_scenario(to_toml(scenario)) == scenario
    assert all(line.isprintable() for line in describe(scenario))
    assert medium_settings(scenario, 0).receivers == scenario.receivers


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.integers(0, len(UNEVEN)), st.integers(0, 4), st.text("\"'[]{}=.,#\\\n 0ae“\x7f", max_size=5))
def test_a_damaged_file_loads_or_is_refused_in_one_line(position, cut, inserted):
    try:
        scenario = parse_scenario(UNEVEN[:position] + inserted + UNEVEN[position + cut :], label="s.toml")
    except ValueError as error:
        assert str(error).startswith("s.toml: ")
        assert str(error).isprintable()
    else:
        assert parse_scenario(to_toml(scenario)) == scenario


def test_a_refusal_escapes_the_odd_characters_in_a_traces_name(tmp_path):
    (tmp_path / "a\xadb").write_text("")
    with pytest.raises(ValueError, match=r"a\\xadb: this trace has no entries"):
        parse_scenario('loss = "trace:a\xadb"', tmp_path)
