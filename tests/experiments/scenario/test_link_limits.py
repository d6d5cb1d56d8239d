"""The keys `mtu`, `max_burst` and `wire`."""

import pytest

from support import ROOT
from turncast.experiments.prediction.expectation import predict
from turncast.experiments.scenario.loading import load_scenario, parse_scenario, with_overrides
from turncast.experiments.scenario.saving import to_toml
from turncast.experiments.testbed.briefing import Briefing, sender_core
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.virtual import run_virtual
from turncast.node import MemorySource
from turncast.node.events import BurstSent

ATLAS = sorted((ROOT / "benchmarks" / "atlas").glob("*.toml"))


@pytest.mark.parametrize("path", ATLAS, ids=lambda path: path.stem)
def test_an_atlas_link_leaves_the_geometry_to_the_sender_even_once_saved(path):
    scenario = load_scenario(path)
    again = parse_scenario(to_toml(scenario))
    assert again == scenario and set(again.choose) == {"payload", "block_packets"}


def test_what_is_given_is_not_the_senders_to_choose():
    plain = load_scenario("geo-file")
    assert plain.choose == () and 'payload = "1408 B"' in to_toml(plain)
    narrow = with_overrides(plain, {"mtu": "200"})
    assert set(narrow.choose) == {"payload", "block_packets"}
    assert with_overrides(narrow, {"mtu": "none"}) == plain
    given = parse_scenario(to_toml(with_overrides(narrow, {"payload": "100"})))
    assert (given.choose, given.payload) == (("block_packets",), 100)


def test_the_sender_is_told_what_an_operator_knows():
    keys = {"mtu": "300", "max_burst": "2 s", "wire": "2", "receiver.2.delay": "1 s"}
    told = Briefing.decode(briefings(load_scenario("geo-file", keys), 1)[0].encode())
    assert (told.radio.mtu, told.radio.max_burst, told.radio.delay) == (300, 2 * 10**9, 10**9)
    assert told.wire == 2 and set(told.choose) == {"payload", "block_packets"}


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        # 13 B of header, 13 of coefficients, 1,250 of payload and 4 of check; 6.83 ms at 1.5 Mbit/s.
        ({"mtu": "1279"}, "at least 1280 B, or a payload of at most 1247 B"),
        ({"wire": "2"}, "wire = 1"),
        ({"max_burst": "6 ms"}, r"one frame. Give at least 6\.82"),
        ({"max_burst": "20 ms", "scheme": "round-robin"}, r"uncoded block. Give at least 33\.8"),
        ({"max_burst": "1 s", "scheme": "round-robin", "duplex": "full"}, "never pauses"),
    ],
)
def test_one_block_a_turn_refuses_what_it_cannot_keep_to(keys, advice):
    with pytest.raises(ValueError, match=advice):
        load_scenario("paper", keys)


def test_a_key_that_makes_frames_too_long_is_refused_before_sending():
    told = briefings(load_scenario("paper", {"mtu": "1280"}), 1)[0]
    with pytest.raises(ValueError, match="at least 1292 B"):
        sender_core(told, MemorySource({"a": b"x"}), key=bytes(16))


@pytest.mark.parametrize("policy", ["optimal", "adaptive"])
def test_no_burst_of_one_block_a_turn_outlasts_max_burst(policy):
    events = []
    scenario = load_scenario("paper", {"max_burst": "50 ms", "policy": policy})
    source = MemorySource({"a": bytes(30_000)})
    assert run_virtual(scenario, 1, source, listen=lambda _, event: events.append(event)).succeeded
    assert max(event.packets for event in events if isinstance(event, BurstSent)) == 7
    assert max(predict(scenario).table.bursts) == 7
