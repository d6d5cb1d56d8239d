"""How many packets of each block the next burst should carry.

A packet too many costs its airtime; a packet too few costs another wait, unless another round is coming
anyway. So a burst that cannot be the last carries hardly more than is certain to be needed. For one that can,
the planner climbs a ladder of ever more generous bursts, works out the chance that each satisfies every
receiver, and takes the rung at which waste and waiting together cost least.

The chance allows for the loss being only an estimate. Fades enter there too: blocks are interleaved, so a
fade changes the loss of the whole burst, and within that the blocks fare independently.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from turncast.node.core import ceil_div
from turncast.node.layers import Loss

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

_RUNGS = np.arange(-2, 3.6, 0.125)  # in standard deviations, of both the estimate and the draw
_TOP_UP = 0.8  # standard deviations above the mean for a block that was sent before: four in five then finish
_GUESSES = np.arange(-3, 3.5, 0.4)  # at what the loss really is, in standard deviations of its estimate
_GUESS_WEIGHTS = np.exp(-(_GUESSES**2) / 2) / np.exp(-(_GUESSES**2) / 2).sum()
_NORMAL_AT = np.linspace(-7, 7, 561)
_NORMAL = np.array([NormalDist().cdf(score) for score in _NORMAL_AT])
_NEXT_ROUND = 1.15  # waits that a shortfall costs, as the next round can fall short too
_NEXT_WASTE = 1.5  # and the standard deviations by which that round will overshoot
_MOST_CELLS = 512  # pairs of a receiver and a block that are worked out; the neediest receivers count
_WORST = 0.98  # of the guesses, or a rung would have packets without bound
_SILENT_SHORTFALL = 1e-9  # a block's chance, so that a file of a million blocks still arrives


class Demand(NamedTuple):
    """A row for each receiver, and a column for each block."""

    needs: Ints  # as last reported
    since: Ints  # packets sent since that report
    losses: Sequence[Loss]


class Plan(NamedTuple):
    packets: list[int]  # for each block
    finishes: list[bool]  # for each receiver: whether it will more likely than not have these blocks


def certain(demand: Demand) -> Ints:
    """What some receiver needs even if nothing is lost."""
    result: Ints = np.maximum(demand.needs - demand.since, 0).max(axis=0)
    return result


def frugal(demand: Demand, repeats: Sequence[bool]) -> list[int]:
    """For a burst that another must follow. Only a block that was sent before gets more than is certain."""
    loss = np.array([each.mean for each in demand.losses])[:, None]
    topped = np.ceil(_frames_for(demand.needs, loss, _TOP_UP) - 0.5) * (demand.since == 0)
    return [int(n) for n in np.maximum(certain(demand), topped.max(axis=0) * np.array(repeats))]


def generous(demand: Demand, wait: float, slot: float, most: float) -> Plan:
    """For a burst that may be the last, of at most `most` packets.

    `wait` is a round's cost, and `slot` that of calling a receiver again, in packets. The rung that is taken
    has the least

        waste + P(someone falls short) * wait + the next round's waste + (receivers called again) * slot
    """
    table = _distinct(demand)
    ladder = _ladder(table)
    success, called_again, block_done = _chances(table, ladder)

    # A packet is wasted if its block was done without it. Both are by rung and block.
    steps = np.diff(ladder, axis=0)
    rises = steps * (block_done[1:] + block_done[:-1]) / 2 - np.diff(block_done, axis=0) / 2 * (steps > 0)
    waste = np.vstack((0 * ladder[0], rises.cumsum(axis=0)))
    shortfall = (ladder[-1] - ladder) - (waste[-1] - waste)

    loss, memory = table.losses[:, 0].max(), table.losses[:, 2].max()
    variance = loss / (1 - loss) * Loss(0, 0, memory).dispersion  # of the frames that bring one packet
    failure = (1 - success) * wait
    next_waste = _NEXT_WASTE * np.sqrt(((1 - block_done) * shortfall * variance).clip(0)) @ table.blocks
    costs = (
        waste @ table.blocks + _NEXT_ROUND * failure + np.minimum(next_waste, failure) + slot * called_again
    )
    costs[1:][ladder[1:] @ table.blocks > most] = np.inf
    packets = ladder[int(np.argmin(costs.round(6)))][table.column].astype(np.int64)

    means = np.array([each.mean for each in demand.losses])[:, None]
    finishes = ((packets + demand.since) * (1 - means) + 0.5 >= demand.needs).all(axis=1)
    return Plan(packets.tolist(), finishes.tolist())


class _Table(NamedTuple):
    """A demand in which receivers that look alike share a row, and blocks that look alike a column."""

    needs: Floats  # by row and column
    since: Floats  # likewise
    losses: Floats  # by row: mean, weight and memory
    receivers: Ints  # how many each row stands for
    blocks: Ints  # how many each column stands for
    column: Ints  # of each block

    def likely_losses(self, scores: Floats) -> Floats:
        """By row and score."""
        frames = np.maximum((np.maximum(self.needs, self.since) @ self.blocks)[:, None], 1)
        return _likely_losses(self.losses, frames, scores)


def _ladder(table: _Table) -> Floats:
    """Packets by rung and column. The lowest rung has only what is certain."""
    certain = (table.needs - table.since).max(axis=0).clip(0)
    wanted = _frames_for(table.needs, table.likely_losses(_RUNGS).T[:, :, None], _RUNGS[:, None, None])
    rungs = np.maximum((np.ceil(wanted - 0.5) - table.since).max(axis=1), certain)
    return np.maximum.accumulate(np.vstack((certain, rungs)))


def _chances(table: _Table, ladder: Floats) -> tuple[Floats, Floats, Floats]:
    """By rung: the chance that everyone finishes, how many are called again, and each column's own chance.

    Let e(r, g, b) be the chance that receiver r gets enough of block b, if its loss is really guess g. Blocks
    fare independently, so r finishes with chance f(r, g), the product of e over them. The k receivers of a
    row share our error about their loss, so all finish with chance mean_g(f^k). But fades are each one's own,
    and with them it is mean_g(f)^k.
    """
    frames = ladder[:, None, None] + table.since[:, None]
    e = _enough(table.needs[:, None], frames, table.likely_losses(_GUESSES)[:, :, None])  # rung, r, g, b
    f = (e**table.blocks).prod(axis=3)  # rung, r, g
    faded = table.losses[:, 2] > 0
    k_inside, k_outside = np.where(faded, 1, table.receivers)[:, None], np.where(faded, table.receivers, 1)
    success = ((f**k_inside @ _GUESS_WEIGHTS) ** k_outside).prod(axis=1)
    # Those who will clearly fall short are not called in the first place.
    called_again = np.minimum(1 - f @ _GUESS_WEIGHTS, 0.5) @ table.receivers
    by_row = np.einsum("lrgb,g->lrb", e ** k_inside[:, None], _GUESS_WEIGHTS)
    return success, called_again, (by_row ** k_outside[:, None]).prod(axis=1)


def _distinct(demand: Demand) -> _Table:
    count = len(demand.losses)
    columns = np.vstack((demand.needs, demand.since * (demand.needs > 0)))
    columns, column, blocks = np.unique(columns, axis=1, return_inverse=True, return_counts=True)
    rounded = [
        (round(each.mean, 3), 2 ** (round(2 * math.log2(each.weight)) / 2), each.memory)
        for each in demand.losses
    ]
    rows = np.hstack((columns[:count], columns[count:], rounded))
    rows, receivers = np.unique(rows, axis=0, return_counts=True)
    needs, since, losses = rows[:, : len(blocks)], rows[:, len(blocks) : -3], rows[:, -3:]
    outstanding = (_frames_for(needs, losses[:, :1], 2) - since).clip(0) @ blocks
    kept = np.argsort(-outstanding, kind="stable")[: max(1, _MOST_CELLS // len(blocks))]
    if len(kept) < len(rows):
        # Whoever is left out must still get what is certain, so the last row stands in for them all.
        left_out = np.setdiff1d(np.arange(len(rows)), kept[:-1])
        worst = left_out[(needs - since * (1 - losses[:, :1]))[left_out].argmax(axis=0)]
        each = np.arange(len(blocks))
        needs[kept[-1]], since[kept[-1]] = needs[worst, each], since[worst, each]
    return _Table(needs[kept], since[kept], losses[kept], receivers[kept], blocks, column.reshape(-1))


def _likely_losses(losses: Floats, frames: Floats, scores: Floats) -> Floats:
    """For each receiver and score, that quantile of the loss that so many frames will meet."""
    mean, weight, memory = losses[:, :1], losses[:, 1:2], losses[:, 2:]
    dispersion = (1 + memory) / (1 - memory)
    weight = 1 / (dispersion / weight + (dispersion - 1) / frames)
    lost, heard = mean * weight + 0.3, (1 - mean) * weight + 1

    def gamma(shape: Floats, score: Floats) -> Floats:  # after Wilson and Hilferty
        root: Floats = (1 - 1 / (9 * shape) + score / (3 * np.sqrt(shape))).clip(0.02)
        return shape * root**3

    bad = gamma(lost, scores * np.sqrt(heard / (lost + heard)))
    good = gamma(heard, -scores * np.sqrt(lost / (lost + heard)))
    result: Floats = (bad / (bad + good)).clip(1e-6, _WORST)
    return result


def _frames_for(needs: Floats | Ints, loss: Floats, score: Floats | float) -> Floats:
    """Roughly that quantile of the frames that it takes for so many to arrive."""
    skew = np.maximum(score, 0) ** 2 / 4 * np.minimum(8 * loss, 1) ** 0.25
    frames: Floats = (needs + score * np.sqrt(needs * loss) + skew) / (1 - loss) * (needs > 0)
    return frames


def _enough(needs: Floats, frames: Floats, loss: Floats) -> Floats:
    """The chance that `needs` of `frames` arrive, by the signed root of the likelihood ratio."""
    least, spare = np.maximum(needs - 0.5, 0.5), np.maximum(frames - needs + 0.5, 0.5)
    arriving, lost = (least + spare) * (1 - loss), (least + spare) * loss
    ratio = least * np.log(least / arriving) + spare * np.log(spare / lost)
    chances = np.interp(np.sign(arriving - least) * np.sqrt(2 * np.abs(ratio)), _NORMAL_AT, _NORMAL)
    return np.where(needs == 0, 1.0, chances * (frames >= needs))


@lru_cache(maxsize=8)
def packets_for_silent(count: int, loss: float, field_bits: int) -> int:
    """Packets that leave a receiver who cannot ask for more short of a block about once in 10^9 times."""
    if not loss:
        return count
    # Each packet beyond `count` makes it 2^g times rarer that those which came are dependent.
    need = count + ceil_div(32, field_bits)
    lost = np.arange(int((need * loss + 12 * math.sqrt(need * loss) + 30) / (1 - loss)))
    logs = np.concatenate(([0.0], np.cumsum(np.log((need + lost) * loss / (lost + 1)))))
    chances = np.exp(logs - logs.max())
    short = np.cumsum(chances[::-1] / chances.sum())[::-1]
    return need + int(np.count_nonzero(short > _SILENT_SHORTFALL))
