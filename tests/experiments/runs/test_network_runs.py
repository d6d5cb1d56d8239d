"""turncast's protocols, and their verdict, where the network is no star."""

import pytest

from support.judging import PROTOCOLS, judged, link, record
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.runs.verdict import judge
from turncast.experiments.scenario.loading import load_scenario, parse_scenario, with_overrides
from turncast.experiments.testbed.own_virtual import run_own
from turncast.experiments.testbed.random_payload import filler_source
from turncast.experiments.testbed.virtual import run_virtual

each_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


def measure(scenario, packets=100):
    return run_virtual(scenario, 1, filler_source(1, packets * scenario.payload))


@each_protocol
def test_a_star_written_as_links_is_the_same_run(protocol):
    tables = parse_scenario("[link.0-1]\n[link.0-2]", overrides=PROTOCOLS[protocol])
    assert measure(tables).digest == measure(link(protocol, ack_loss="20%")).digest


@each_protocol
def test_receivers_that_hear_each_other_turn_around_in_time_for_their_slots(protocol):
    mesh = link(protocol, topology="mesh", receivers=4, delay="1 ms", turnaround="3 ms", loss=0)
    measured = measure(mesh)
    assert measured.succeeded and measured.collisions == 0


@each_protocol
def test_receivers_out_of_range_are_named_and_the_rest_are_served(protocol):
    keys = PROTOCOLS[protocol] | {"receivers": "4", "loss": "0"}
    measured = measure(parse_scenario("[link.0-1]\n[link.1-2]\n[link.0-to-3]", overrides=keys), 8)
    assert measured.unconfirmed == (2, 3, 4) and set(measured.lacking) == {2, 4}
    assert all(reason.endswith("no link from the sender") for reason in measured.lacking.values())


@each_protocol
@pytest.mark.parametrize("keys", [{}, {"jitter": "20 ms", "duplicate": "5%"}, {"loss": "ber 3e-4"}])
def test_overheard_answers_are_not_taken_for_the_senders_frames(protocol, keys):
    mesh = link(protocol, topology="mesh", receivers=3, **keys)
    judgement = judged(mesh, record(mesh, 1200))
    assert judgement.verdict == "agrees", judgement.reason
    assert {check.source for check in judgement.checks} == {None, 1, 2, 3}


@pytest.mark.parametrize(
    ("key", "value", "subject"), [("loss", "70%", "loss"), ("delay", "120 ms", "timing")]
)
def test_the_verdict_finds_the_link_between_receivers_that_is_not_as_described(key, value, subject):
    mesh = link("block", topology="mesh")
    judgement = judged(with_overrides(mesh, {f"link.1-to-2.{key}": value}), record(mesh, 800))
    failed = {(check.subject, check.receiver) for check in judgement.checks if not check.passed}
    assert judgement.verdict == "disagrees" and (subject, 2) in failed
    assert all(receiver != 1 for _, receiver in failed)


@pytest.mark.parametrize(
    "delays",
    [
        {"link__0-2__delay": "40 ms"},  # receiver 1's ACK would overtake the burst
        {"link__1-2__delay": "400 ms"},  # it would come during the next one
        {"link__2-to-0__delay": "6 ms", "turnaround": "20 ms"},  # receiver 2's slot starts early
    ],
)
def test_with_one_block_a_turn_no_ack_meets_another_frame_however_uneven_the_delays(delays):
    measured = measure(link("block", topology="mesh", delay="1 ms", loss=0, **delays))
    assert measured.succeeded and measured.rounds == measured.blocks
    assert measured.forward["collided"] == measured.back["collided"] == measured.forward["deaf"] == 0


async def chat(station):
    while station.number or station.now < 40:
        await station.sleep(station.random.expovariate(1 / 0.02))
        await station.send(bytes(10))


def test_stations_that_must_turn_around_after_what_they_hear_do_not_bias_the_loss():
    keys = {"topology": "mesh", "loss": "40%", "delay": "1 ms", "turnaround": "6 ms", "protocol": "own:chat"}
    mesh = load_scenario("paper", keys)
    judgement = judge(mesh, run_own(mesh, 1, OwnProtocol.from_object(chat), None).measured)
    assert judgement.verdict == "agrees", judgement.reason
