"""Seeded Monte Carlo, for what is too large to solve. It shares no code with the nodes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from turncast.model.broadcast import Broadcast, TooLargeError
from turncast.model.completion import Completion
from turncast.model.erasures import Floats, Ints, fragile_ranks

# Work is counted in random draws and never in seconds, so that every machine gives the same figure.
_DRAWS = 5_000_000
_DRAWS_AT_MOST = 24_000_000
_DRAWS_A_BATCH = 500_000
_DRAWS_A_STEP = 600  # what numpy's overhead for one step is worth
_FEWEST_SAMPLES = 24
_MOST_SAMPLES = 200_000
_TOO_LARGE = "This is too large even to simulate. Use fewer receivers, smaller blocks or less loss."


class Draws:
    """A random generator with a budget. That is counted in draws, so a slow machine gets the same figure."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self.spent = 0

    def spend(self, count: int) -> None:
        """Account for one step of a simulation."""
        self.spent += count + _DRAWS_A_STEP
        if self.spent > _DRAWS_AT_MOST:
            raise TooLargeError(_TOO_LARGE)


# Simulates that many independent cases, and gives the seconds, rounds and frames of each.
Batch = Callable[[Draws, int], tuple[Floats, Ints, Ints]]


def estimate(batch: Batch, width: int) -> Completion:
    """Simulate as many cases as the budget allows, if each starts with `width` things to follow."""
    if width * _FEWEST_SAMPLES > _DRAWS_AT_MOST:
        raise TooLargeError(_TOO_LARGE)
    draws = Draws(0)
    results = []
    count, largest = 0, max(1, _DRAWS_A_BATCH // width)
    size = min(_FEWEST_SAMPLES, largest)
    while size > 0:
        results.append(batch(draws, size))
        count += size
        if draws.spent * _FEWEST_SAMPLES > _DRAWS_AT_MOST * count:  # no need to use the budget up to find out
            raise TooLargeError(_TOO_LARGE)
        affordable = (_DRAWS - draws.spent) * count // draws.spent
        size = min(largest, _MOST_SAMPLES - count, max(affordable, _FEWEST_SAMPLES - count))
    seconds, rounds, frames = (np.concatenate(column) for column in zip(*results, strict=True))
    result = Completion.from_chances(
        seconds, np.ones(count), rounds=float(rounds.mean()), frames=float(frames.mean())
    )
    return replace(result, error=math.sqrt(result.variance / (count - 1)), samples=count)


def simulate_coded(broadcast: Broadcast, bursts: Sequence[int], *, paper: bool) -> Completion:
    """Blocks under a burst table, in the paper's chain or in the protocol's model."""
    links, top = broadcast.links, broadcast.block_packets
    table = np.array([0, *bursts])
    arrives = np.array([1 - link.loss for link in links])
    ack_loss = np.array([link.ack_loss for link in links])
    bits = np.array([math.inf if paper else link.field_bits or math.inf for link in links])
    fragile = 0 if paper else min(top, max(fragile_ranks(link.field_bits) for link in set(links)))

    def batch(draws: Draws, count: int) -> tuple[Floats, Ints, Ints]:
        # One entry for each receiver of each block, dropped once the sender knows that it is done.
        block, receiver = np.divmod(np.arange(count * len(links)), len(links))
        need = belief = np.full(len(block), top)
        rounds, frames = np.zeros(count, np.int64), np.zeros(count, np.int64)
        while len(block):
            draws.spend(len(block) + count // 8)
            level = np.zeros(count, np.int64)
            np.maximum.at(level, block, belief)
            rounds += level > 0
            frames += table[level]
            heard = draws.random.binomial(table[level[block]], arrives[receiver])
            after = absorb(draws, need, heard, bits[receiver], fragile)
            reported = (heard > 0) & (draws.random.random(len(block)) >= ack_loss[receiver])
            belief = np.where(reported, after, belief)
            need = belief if paper else after
            block, receiver, need, belief = (each[belief > 0] for each in (block, receiver, need, belief))
        return frames * broadcast.timing.packet + rounds * broadcast.timing.wait, rounds, frames

    return estimate(batch, len(links))


def absorb(draws: Draws, need: Ints, packets: Ints, field_bits: Floats, fragile: int) -> Ints:
    """The needs left after coded packets, of which those for the last `fragile` ranks may be dependent."""
    certain = np.minimum(np.maximum(need - fragile, 0), packets)
    need, packets = need - certain, packets - certain
    trying = np.flatnonzero((need > 0) & (packets > 0))
    while len(trying):
        draws.spend(len(trying) // 3)
        packets[trying] -= draws.random.geometric(1 - np.exp2(-need[trying] * field_bits[trying]))
        need[trying] -= packets[trying] >= 0
        trying = trying[(need[trying] > 0) & (packets[trying] > 0)]
    return need
