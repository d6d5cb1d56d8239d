import pytest

from turncast.experiments.scenario.definition import medium_settings
from turncast.experiments.scenario.description import describe
from turncast.experiments.scenario.loading import load_scenario, parse_scenario, with_overrides
from turncast.experiments.scenario.saving import to_toml

MS = 10**6
HILL = """\
receivers = 3
loss = "10%"
delay = "5 ms"

[link.0-1]

[link.1-2]
loss = "30%"

[link.0-to-3]
delay = "20 ms"
"""


def links(scenario):
    """The loss and the milliseconds of delay that the medium is given for each link."""
    graph = medium_settings(scenario, 0).graph
    return {pair: (way.loss.mean, way.delay // MS) for pair, way in graph.links.items()}


def test_only_the_links_with_a_table_exist_and_they_default_to_the_top_level():
    expected = {(0, 1): (0.1, 5), (1, 0): (0.1, 5), (1, 2): (0.3, 5), (2, 1): (0.3, 5), (0, 3): (0.1, 20)}
    assert links(parse_scenario(HILL)) == links(parse_scenario('topology = "mesh"\n' + HILL)) == expected


@pytest.mark.parametrize(
    ("topology", "pairs"),
    [("line", "01 10 12 21"), ("mesh", "01 02 10 12 20 21")],
)
def test_outside_a_star_the_top_level_keys_hold_both_ways(topology, pairs):
    scenario = load_scenario("paper", {"topology": topology, "ack_loss": "7%"})
    assert links(scenario) == {(int(a), int(b)): (0.5, 125) for a, b in pairs.split()}
    assert any("Of no effect: ACK loss 7%" in line for line in describe(scenario))


def test_a_receivers_table_sets_its_link_with_the_sender_in_a_mesh():
    found = links(load_scenario("paper", {"topology": "mesh", "receiver.2.loss": "1%"}))
    assert {pair for pair, (loss, _) in found.items() if loss == 0.01} == {(0, 2), (2, 0)}


@pytest.mark.parametrize(
    "base",
    [HILL, 'topology = "line"', 'topology = "mesh"', 'ack_loss = "3%"\n[receiver.2]\nack_delay = "9 ms"'],
)
def test_setting_one_link_leaves_the_rest_of_the_network_as_it_was(base):
    before = links(parse_scenario(base))
    for name, pairs in (("link.0-1.loss", [(0, 1), (1, 0)]), ("link.1-to-0.loss", [(1, 0)])):
        expected = before | {pair: (0.77, before[pair][1]) for pair in pairs}
        assert links(with_overrides(parse_scenario(base), {name: "77%"})) == expected
        assert links(parse_scenario(base, overrides={name: "77%"})) == expected


def test_a_network_is_saved_whole_with_its_traces(tmp_path):
    (tmp_path / "drive.txt").write_text("0\n1\n0\n0\n")
    scenario = parse_scenario(HILL + 'loss = "trace:drive.txt"\n[link.3-to-0]\njitter = "1 ms"', tmp_path)
    text = to_toml(scenario)
    assert parse_scenario(text) == scenario and "[link.0-1]" in text and "[link.3-to-0]" in text
    assert any(line.startswith("Trace drive.txt") for line in describe(scenario))


@pytest.mark.parametrize(
    "table",
    ["[link.2-1]", "[ Link.1 - 2 ]", "[link.1–2]", '[link."1-2"]', "[link 01-02]", "[link]\n[link.1-2]"],
)
def test_a_table_is_understood_however_it_is_typed(table):
    assert links(parse_scenario(f"{table}\nloss = 0")) == {(1, 2): (0, 125), (2, 1): (0, 125)}


@pytest.mark.parametrize(
    ("added", "message"),
    [
        ("[link.3-4]", r"line 12: \[link.3-4\] names station 4.*Give at least 4 receivers"),
        ("[link.2-1]", r"line 12: \[link.2-1\] and \[link.1-2\] both describe.*Keep one"),
        ("[link.1-to-2]", r"line 12: \[link.1-to-2\] and \[link.1-2\] both describe.*Keep one"),
        ("[link.1-2]", "line 12.*repeats an earlier key or table. Keep one"),
        ("[link.2-2]", "line 12: .*joins a station to itself"),
        ("[link.a-b]", r"line 12: .*names no link. Write \[link.A-B\]"),
        ("[link.2-3]\nack_loss = 0", r"give \[link.A-to-B\] and \[link.B-to-A\] their own loss"),
        ("[link.2-3]\nrate = 9600", "cannot differ between links. Move rate above"),
        ("[link.2-3]\nloss = 30", "link.2-3.loss = 30"),
        ("[receiver.1]\nloss = 0", r"its own table, such as \[link.0-1\]"),
    ],
)
def test_a_faulty_table_is_named_with_the_remedy(added, message):
    with pytest.raises(ValueError, match=f"^hill.toml: .*{message}"):
        parse_scenario(HILL + added, label="hill.toml")


def test_keys_that_do_not_fit_the_network_are_refused():
    with pytest.raises(ValueError, match="ack_interference belongs to a star"):
        parse_scenario(HILL, overrides={"ack_interference": "true"})
    with pytest.raises(ValueError, match=r"link to station 3\. Give at least 3 receivers"):
        with_overrides(parse_scenario(HILL), {"receivers": "2"})
    with pytest.raises(ValueError, match=r"16,781,312 links.*limit is 100,000. Give a mesh at most 315"):
        load_scenario("paper", {"topology": "mesh", "receivers": "4096"})


@pytest.mark.parametrize(("text", "watts"), [("1.2 W", 1.2), ("40mW", 0.04), ("0,5 µW", 5e-7), ("2", 2)])
def test_a_power_is_read_in_watts(text, watts):
    assert load_scenario("paper", {"idle_power": text}).idle_power == watts


@pytest.mark.parametrize("text", ["14 dBm", "-1 W", "40 MW", "W", "1e9 kW"])
def test_what_is_no_power_is_refused(text):
    with pytest.raises(ValueError, match=f'--idle-power "{text}"'):
        load_scenario("paper", {"idle_power": text})
