"""How many packets a burst carries. Expected values come from simulation, exact sums or plain counting."""

import math

import numpy as np
import pytest

from turncast.node.flow import planner
from turncast.node.layers import Loss


def demand(needs, loss, since=0):
    needs = np.array(needs)
    return planner.Demand(needs, np.full_like(needs, since), [loss] * len(needs))


def simulated_cost(needs, loss, packets, wait):
    """Packets sent in vain, and a wait if anyone is left short."""
    draws = np.random.default_rng(1)
    taken = (needs + draws.negative_binomial(needs, 1 - loss, (20_000, len(needs)))).max(axis=1)
    return np.where(taken > packets, wait, packets - taken).mean()


@pytest.mark.parametrize(
    ("needs", "loss", "wait"), [([200], 0.1, 40), ([3, 9, 9], 0.5, 30), ([1_500] * 8, 0.02, 3_000)]
)
def test_a_last_burst_costs_little_more_than_the_best_that_simulation_finds(needs, loss, wait):
    (packets,) = planner.generous(demand([[n] for n in needs], Loss(loss, 1e6)), wait, 0, 1e9).packets
    tried = range(max(needs), round(max(needs) / (1 - loss)) + 60, 2)
    best = min(simulated_cost(np.array(needs), loss, each, wait) for each in tried)
    assert simulated_cost(np.array(needs), loss, packets, wait) <= 1.15 * best + 1


def test_a_costlier_round_a_vaguer_estimate_and_fades_each_buy_more_repair():
    def packets(wait=100, weight=8_000, memory=0):
        return planner.generous(demand([[500]], Loss(0.1, weight, memory)), wait, 0, 1e9).packets[0]

    assert 500 / 0.9 < packets() < min(packets(wait=10_000), packets(weight=100), packets(memory=0.9))


def test_packets_sent_since_a_report_count_towards_its_needs():
    loss = Loss(0.1, 8_000)
    fresh = planner.generous(demand([[500]], loss), 100, 0, 1e9).packets[0]
    assert planner.generous(demand([[500]], loss, since=400), 100, 0, 1e9).packets == [fresh - 400]


def test_thousands_of_receivers_and_blocks_each_get_at_least_what_they_need():
    needs = np.random.default_rng(2).integers(0, 40, (1_000, 60))
    packets = planner.generous(demand(needs, Loss(0.1, 8_000)), 100, 0, 1e9).packets
    assert (packets >= needs.max(axis=0)).all() and sum(packets) < 1.6 * needs.max(axis=0).sum()


def test_a_burst_that_another_follows_adds_nothing_to_new_blocks():
    old, new = planner.frugal(demand([[50, 512], [10, 512]], Loss(0.5, 8_000)), [True, False])
    assert new == 512 and 100 < old < 115


@pytest.mark.parametrize("bits", [1, 8])
def test_a_silent_receiver_falls_short_once_in_a_billion_blocks_in_any_field(bits):
    count, loss = 40, 0.2

    def shortfall(sent):
        def full_rank(heard):
            return math.prod(1 - 2.0 ** (bits * (k - heard)) for k in range(count)) if heard >= count else 0

        chances = (math.comb(sent, k) * (1 - loss) ** k * loss ** (sent - k) for k in range(sent + 1))
        return sum(chance * (1 - full_rank(heard)) for heard, chance in enumerate(chances))

    sent = planner.packets_for_silent(count, loss, bits)
    assert shortfall(sent) < 1e-9 < shortfall(sent * 2 // 3)
