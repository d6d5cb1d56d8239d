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
UNFELT = ("short queue", "interference", "full duplex")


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


@pytest.mark.parametrize("impairment", [name for name in cases.IMPAIRMENTS if name not in UNFELT])
@pytest.mark.parametrize("protocol", ["file", "coded"])
def test_files_arrive_intact_under_each_impairment(protocol, impairment):
    assert digest_of_an_intact_transfer(protocol, impairment) != digest_of_an_intact_transfer(protocol)


@pytest.mark.parametrize("impairment", UNFELT)
@pytest.mark.parametrize("protocol", ["file", "coded"])
def test_stations_that_keep_to_their_rate_and_their_turns_do_not_feel(protocol, impairment):
    assert digest_of_an_intact_transfer(protocol, impairment) == digest_of_an_intact_transfer(protocol)


@pytest.mark.parametrize("fault", cases.FAULTS)
@pytest.mark.parametrize("protocol", cases.PROTOCOLS)
def test_the_promises_hold_under_each_fault(protocol, fault):
    case = cases.case(cases.FAULTS.index(fault), protocol, ["loss", "reordering"], fault)
    virtual.run_case(case)  # which asserts them


@pytest.mark.parametrize("fault", cases.FAULTS)
@pytest.mark.parametrize("protocol", ["file", pytest.param("coded", marks=pytest.mark.slow)])
def test_the_promises_hold_in_a_cluster_too(protocol, fault):
    case = cases.case(cases.FAULTS.index(fault), protocol, ["loss"], fault, cluster=True)
    virtual.run_case(case)  # which asserts them


@pytest.mark.parametrize("seed", range(6))
def test_no_name_goes_back_in_a_sequence_of_transfers(seed):
    confirmed, _ = sequences.run_case(sequences.draw(seed))
    assert confirmed
