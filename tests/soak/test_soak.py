"""A sample of the soak, and every impairment of the channel by itself."""

import functools
import random

import pytest
from soak import cases, sequences, virtual

from support.cores import noise
from turncast.experiments.scenario.loading import parse_scenario
from turncast.experiments.testbed.virtual import run_virtual
from turncast.node import MemorySource, MemoryStore

FILES = {"one": noise(5_000), "two": b""}
RATE, PULSE = 64_000, 0.2


@functools.cache
def digest_of_an_intact_transfer(protocol, impairment=None):
    keys = {"rate": RATE, "delay": "20 ms", "loss": "5%", "block_packets": 8, "payload": 100, "field_bits": 8}
    keys |= cases.PROTOCOLS[protocol] | {"policy": "adaptive"}
    if impairment:
        keys |= cases.IMPAIRMENTS[impairment](random.Random(0), RATE, PULSE)
    stores = [MemoryStore(), MemoryStore()]
    measured = run_virtual(parse_scenario(cases.as_toml(keys)), 0, MemorySource(FILES), stores)
    assert [store.files for store in stores] == [FILES, FILES]
    assert measured.succeeded
    return measured.digest


@pytest.mark.parametrize("impairment", cases.IMPAIRMENTS)
@pytest.mark.parametrize("protocol", ["file", "coded"])
def test_files_arrive_intact_under_each_impairment(protocol, impairment):
    changed = digest_of_an_intact_transfer(protocol, impairment) != digest_of_an_intact_transfer(protocol)
    # These change nothing for stations that keep to their rate and their turns.
    assert changed or impairment in ("short queue", "interference", "full duplex")


@pytest.mark.parametrize("fault", cases.FAULTS)
@pytest.mark.parametrize("protocol", cases.PROTOCOLS)
def test_the_promises_hold_under_each_fault(protocol, fault):
    case = cases.case(cases.FAULTS.index(fault), protocol, ["loss", "reordering"], fault)
    assert sum(virtual.run_case(case)) == case.scenario.receivers


@pytest.mark.parametrize("fault", cases.FAULTS)
@pytest.mark.parametrize("protocol", ["file", pytest.param("coded", marks=pytest.mark.slow)])
def test_the_promises_hold_in_a_cluster_too(protocol, fault):
    case = cases.case(cases.FAULTS.index(fault), protocol, ["loss"], fault, cluster=True)
    assert sum(virtual.run_case(case)) == case.scenario.receivers


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(148, id="the manifest is longer than the window"),
        pytest.param(140, id="max_burst has no room for version 1"),
        pytest.param(527, id="the least max_burst makes the frames grow"),
        pytest.param(559, id="max_burst has no room to ask in version 1"),
        pytest.param(1198, id="a pipe forgets what was left over from a burst"),
        pytest.param(686, id="a burst has room to call only one, who needs nothing"),
        pytest.param(157, id="those who are not called answer in old slots of version 1"),
        pytest.param(20014, id="a burst has no room for both a call and a release"),
        pytest.param(21002, id="on a slowed link, a receiver answers over each burst's one frame"),
        pytest.param(29954, id="the copies of an offer fill a short queue before the data"),
        pytest.param(9799, id="several are to be released, and there is room for one"),
    ],
)
@pytest.mark.slow
def test_tight_limits_are_kept_and_the_files_arrive(seed):
    case = cases.draw_usual(seed)
    assert "max_burst" in case.told or 'blocks_per_turn = "2"' in cases.as_toml(case.keys), (
        "the soak draws other cases now"
    )
    assert sum(virtual.run_case(case)) == case.scenario.receivers


@pytest.mark.parametrize(
    ("seed", "mark"),
    [
        pytest.param(604, 'rate_changes = "300 bit/s', id="a slowed link has every poll answered too soon"),
        pytest.param(1447, 'outages = "27250', id="a receiver missed its release and keeps its old slot"),
        pytest.param(4643, 'duplex = "full"', id="ACKs collide in every cycle"),
        pytest.param(5140, 'ack_interference = "true"', id="ACKs jam one packet in every cycle"),
        pytest.param(7312, 'loss = "trace:flags"', id="a trace loses one packet in every cycle"),
    ],
)
def test_stations_that_fall_into_a_fruitless_rhythm_find_their_way_out(seed, mark):
    case = cases.draw_plain(seed)
    assert mark in cases.as_toml(case.keys), "the soak draws other cases now"
    assert virtual.run_case(case) == (case.scenario.receivers, 0)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(7758, id="a burst whose offers were lost does not repeat an earlier one's drift"),
        pytest.param(3902, id="a member that stays for a neighbour keeps out of the open slots"),
        pytest.param(13148, id="a call with wide slots is not left to one offer"),
        pytest.param(14682, id="one that is missing is waited for while others still come forward"),
        pytest.param(10695, id="wider slots leave time for several calls"),
    ],
)
def test_a_stated_timeout_on_a_slow_link_costs_no_live_receiver(seed):
    case = cases.draw_usual(seed)
    assert case.pulse > 2e9 and case.told["numbered"] is False, "the soak draws other cases now"
    assert virtual.run_case(case) == (case.scenario.receivers, 0)


@pytest.mark.parametrize("seed", [55693, 83471])
def test_a_far_receiver_that_is_still_missing_is_not_given_only_a_near_ones_round_trip(seed):
    case = cases.draw_usual(seed)
    assert case.told["numbered"] is False and not case.blind, "the soak draws other cases now"
    assert virtual.run_case(case) == (2, 0)


@pytest.mark.parametrize("seed", range(6))
def test_no_name_goes_back_in_a_sequence_of_transfers(seed):
    confirmed, _ = sequences.run_case(sequences.draw(seed))
    assert confirmed
