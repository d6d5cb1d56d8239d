"""The block protocol gives up no receiver that can still be heard, and does give up one that cannot."""

from itertools import pairwise

import pytest
from soak.situations import confirmed

from support.cores import Bench, block_stations
from turncast.node import Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.events import BurstSent

SEEDS = range(3)
UNPAUSED = {"duplex": "full"}


@pytest.mark.parametrize("protocol", ["coded", "round-robin", "selective-repeat"])
@pytest.mark.parametrize("period", [800, 1_000, 1_290])
def test_a_link_that_is_out_for_70_percent_of_every_period_is_survived(protocol, period):
    outages = f"{0.7 * period:.0f} ms at 0 s every {period} ms"
    link = {"rate": "1.5M", "delay": "125 ms", "receivers": 2, "outages": outages}
    assert confirmed(0, link, [12_000], protocol=protocol) == 2


def test_one_very_late_ack_does_not_leave_the_last_calls_few():
    cores, _ = block_stations(2, receivers=1, patience=3, timeout=30 * SECOND)
    bench = Bench(**cores).run(until=20 * MILLISECOND)
    sender = bench.stations.pop("s")  # it stalls for 2 s, and then finds the ACK
    bench.run(until=SECOND)
    ((_, _, ack),) = [each for each in bench.aired if each[1] == "r1"]
    sender.receive([ack], 2 * SECOND)
    bench = Bench(s=sender)
    bench.now = 2 * SECOND
    bursts = bench.run().of("s", BurstSent)
    assert bursts[1].time - bursts[0].end > 3 * SECOND
    assert sum(burst.time > bench.ended().time - 15 * SECOND for burst in bursts) > 10


def unanswered(timeout):
    """The bursts to a receiver that is not there, and when the sender ended."""
    cores, _ = block_stations(1, receivers=1, patience=3, timeout=timeout)
    bench = Bench(s=cores["s"]).run()
    assert bench.statuses() == [Status.SILENT]
    return bench.of("s", BurstSent), bench.ended().time


@pytest.mark.parametrize("seconds", [4, 30, 600])
def test_a_dead_receiver_is_given_up_within_a_quarter_more_than_the_timeout(seconds):
    _, ended = unanswered(seconds * SECOND)
    assert seconds * SECOND <= ended <= 1.25 * seconds * SECOND + 300 * MILLISECOND


def test_the_wait_doubles_for_half_of_the_timeout_and_the_last_calls_come_at_random():
    bursts, _ = unanswered(30 * SECOND)
    waits = [later.time - earlier.end for earlier, later in pairwise(bursts)]
    usual = waits[0]
    doubled = [usual + min(usual * 2**times, 7_500 * MILLISECOND) for times in range(1, 8)]
    assert waits[:10] == [usual] * 3 + doubled
    last_calls = waits[10:]
    assert len(set(last_calls)) == len(last_calls) > 50
    assert max(last_calls) < 3 * usual


@pytest.mark.parametrize("seed", SEEDS)
def test_without_pauses_acks_that_would_collide_in_every_cycle_get_through(seed):
    link = {"rate": "20M", "delay": "1 ms", "receiver.2.delay": "0.735 ms", "receivers": 2, "guard": "0.1 ms"}
    link |= UNPAUSED | {"block_packets": 2, "payload": 64, "outages": "3.414 ms at 0.829 ms"}
    assert confirmed(seed, link, [64, 0, 0], protocol="round-robin") == 2


@pytest.mark.parametrize("seed", SEEDS)
def test_without_pauses_a_packet_that_acks_would_jam_in_every_cycle_gets_through(seed):
    link = {"rate": 64_000, "ack_rate": 9_000, "delay": "125 ms", "receivers": 5, "ack_interference": "true"}
    link |= UNPAUSED | {"block_packets": 12, "loss": "10%"}
    assert confirmed(seed, link, [500], protocol="round-robin") == 5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_without_pauses_a_receiver_whose_acks_were_lost_keeps_answering(seed):
    link = {"rate": 9_600, "ack_rate": 2_000, "delay": "20 ms", "receivers": 5, "ack_loss": "20%"}
    link |= UNPAUSED | {"block_packets": 1, "payload": 33, "ack_outages": "12 s at 0 s"}
    assert confirmed(seed, link, [1], protocol="round-robin") == 5


@pytest.mark.parametrize("seed", SEEDS)
def test_without_pauses_a_timeout_of_a_few_rounds_still_lets_every_ack_through(seed):
    link = {"rate": 1_200, "ack_rate": 109, "delay": "1 ms", "receivers": 5, "timeout": "100 s"}
    link |= UNPAUSED | {"block_packets": 2, "loss": "35%"}
    assert confirmed(seed, link, [400], protocol="round-robin", keyed=True) == 5


def test_round_robin_gets_past_a_loss_that_has_the_period_of_its_cycle():
    link = {
        "rate": "1.5M",
        "delay": "20 ms",
        "receivers": 1,
        "loss": "trace:flags",
        "traces.flags": "0 0 1 0",
    }
    assert confirmed(0, link, [1_000], protocol="round-robin") == 1


@pytest.mark.parametrize("seed", SEEDS)
def test_without_pauses_a_receiver_on_a_link_that_is_mostly_out_tries_often_enough(seed):
    """Its first confirmations are lost, and from then on it hears only one cycle in ten."""
    link = {"rate": "4M", "delay": "10 ms", "guard": "0 ms", "receivers": 2, "ack_loss": "50%"}
    link |= UNPAUSED | {"block_packets": 1, "outages": "9 ms at 1 ms every 10 ms", "timeout": "2 s"}
    lost = {"lost_at_the_end": ("confirmation",), "cut_share": 0.4}
    assert confirmed(seed, link, [18], protocol="round-robin", **lost) == 2
