"""The time of a block in a long run over links with fades, by seeded Monte Carlo.

A fade outlives a round, and may outlive a block. A block ends only when everyone has heard enough, so the
next one seldom begins in a fade. Blocks are therefore simulated one after another, in many lanes at once.
The links are stationary in frames, and not in blocks: a lane counts the blocks that begin within a window
of its frames, and the mean is the time of all those blocks over their number. Lanes are independent, which
gives the error.

A fade can also outlast the sender's patience, which steady loss all but never does. So its longer waits and
its giving up are followed too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from turncast.model.coded import shares_dependent_packets
from turncast.model.completion import Completion
from turncast.model.erasures import Floats, Ints, fragile_ranks
from turncast.model.fading.links import FadingBroadcast, Paths
from turncast.model.simulation import Draws, absorb

Flags = NDArray[np.bool_]
# A burst table, or the name of an uncoded scheme.
Scheme = Sequence[int] | Literal["round-robin", "selective-repeat"]

_PRECISION = 0.002  # the standard error that is aimed at, as a share of the mean
_DRAWS = 12_000_000  # after which the error is what it is
_DRAWS_A_BATCH = 1_000_000
_FEWEST_LANES = 16
_WINDOW_BLOCKS = (2, 30, 500)  # the fewest, the usual and the most in a lane
_WINDOW_MEMORIES = 20  # a window this much longer than a link's memory shows all of the blocks' correlation
_SETTLING = 0.15  # of the window: the most that a lane runs before it, and twice the least
_SHORTEST_BACKOFF = 0.01  # seconds
_LAST_CHANCES = 2  # unanswered rounds beyond its patience that the sender allows before its last calls
_LAST_CALLS = 256  # the longer waits of so many fill half of the timeout


@dataclass(frozen=True, slots=True)
class Patience:
    """After `rounds` unanswered rounds the sender's wait doubles, for half of `timeout` seconds.

    For the other half it makes its last calls, with short waits, and then it gives up.
    """

    rounds: int
    timeout: float
    longest_fade: int = 0  # unanswered rounds that it bears in any case


@dataclass(frozen=True, slots=True)
class Sample:
    """The blocks that were counted: each array has one entry for each."""

    lane: Ints
    seconds: Floats
    rounds: Ints
    frames: Ints
    given_up: int  # how many times the sender gave up on a receiver


def fading_completion(fading: FadingBroadcast, scheme: Scheme, patience: Patience) -> Completion:
    """In a small field the result has a `floor`, as that of `protocol_completion` has."""
    result = _estimate(fading, scheme, patience)
    if isinstance(scheme, str) or not shares_dependent_packets(fading.broadcast):
        return result
    links = fading.broadcast.links
    worst = max(range(len(links)), key=lambda k: (links[k].loss, links[k].ack_loss))
    spared = tuple(link if k == worst else replace(link, field_bits=None) for k, link in enumerate(links))
    fading = replace(fading, broadcast=replace(fading.broadcast, links=spared))
    return replace(result, floor=_estimate(fading, scheme, patience))


def _estimate(fading: FadingBroadcast, scheme: Scheme, patience: Patience) -> Completion:
    lanes = Lanes(fading, scheme)
    samples: list[Sample] = []
    totals, spent = np.zeros((2, 0)), 0
    while True:
        draws = Draws(len(samples))
        samples.append(sample := lanes.run(scheme, patience, draws))
        spent += draws.spent
        own = [np.bincount(sample.lane, weights, lanes.count) for weights in (sample.seconds, None)]
        seconds, blocks = totals = np.hstack([totals, own])
        mean = seconds.sum() / blocks.sum()
        error = float(np.std(seconds - mean * blocks, ddof=1)) * math.sqrt(len(blocks)) / blocks.sum()
        if error <= _PRECISION * mean or spent >= _DRAWS:
            break
    count = int(blocks.sum())
    result = Completion.from_chances(
        np.concatenate([sample.seconds for sample in samples]).round(9),
        np.ones(count),
        rounds=sum(int(sample.rounds.sum()) for sample in samples) / count,
        frames=sum(int(sample.frames.sum()) for sample in samples) / count,
    )
    clumping = error**2 * count / result.variance * lanes.unseen if result.variance else 1.0
    given_up = sum(sample.given_up for sample in samples) / count
    return replace(result, error=error, samples=count, clumping=max(1.0, clumping), given_up=given_up)


class Lanes:
    """As many runs side by side as one batch affords, if their bursts are like those of `scheme`."""

    def __init__(self, fading: FadingBroadcast, scheme: Scheme) -> None:
        self._fading, links = fading, fading.broadcast.links
        top = fading.broadcast.block_packets
        first = top if isinstance(scheme, str) else scheme[-1]
        frames = max(first, top / (1 - max(link.loss for link in links)))  # in a block, roughly
        spells = sum(2 * each.p * (1 - each.bad_share) for each in fading.forward)  # that a frame ends
        work = 4 * len(links) + frames * (3 * len(links) if isinstance(scheme, str) else spells)
        memory = max(*(each.memory / frames for each in fading.forward), *(e.memory for e in fading.back))
        fewest, usual, most = _WINDOW_BLOCKS
        wanted = _WINDOW_MEMORIES * memory
        blocks = max(fewest, min(max(usual, wanted), most, _DRAWS_A_BATCH / (_FEWEST_LANES * work)))
        self.count = max(_FEWEST_LANES, round(_DRAWS_A_BATCH / (blocks * work)))
        # Blocks further apart than the window may be correlated too, by up to this factor.
        self.unseen = max(1.0, 4 * memory / blocks)
        self._window = math.ceil(blocks * frames)
        self._settling = max(_SETTLING * self._window, 2 * frames)

    def run(self, scheme: Scheme, patience: Patience, draws: Draws) -> Sample:
        fading, timing, count = self._fading, self._fading.broadcast.timing, self.count
        top, shape = fading.broadcast.block_packets, (count, len(fading.forward))
        draws.spend(math.prod(shape) * (top if isinstance(scheme, str) else 1))  # before memory is taken
        forward, back = Paths(fading.forward, count, draws), Paths(fading.back, count, draws)
        stations = _Uncoded(shape, top, scheme) if isinstance(scheme, str) else _Coded(fading, shape, scheme)
        # A window opens at random, since blocks of one round each would otherwise keep in step with it.
        opens = draws.random.uniform(self._settling / 2, self._settling, count)
        belief, missed = np.full(shape, top), np.zeros(shape, np.int64)
        silence, seconds = np.zeros(shape), np.zeros(count)
        limit = np.full(shape, np.inf)  # the silence at which the last calls end, once they have begun
        began, rounds, frames = np.zeros((3, count), np.int64)
        blocks, given_up = [], 0
        while (going := began < opens + self._window).any():
            burst, heard, need = stations.send(belief * going[:, None], forward, draws)
            answered = back.arrivals(np.minimum(heard, 1)) > 0
            backoff = _backoff(missed * (belief > 0), np.isfinite(limit), patience, timing.wait)
            length = burst * timing.packet + timing.wait + backoff
            seconds, rounds, frames = seconds + length, rounds + 1, frames + burst
            belief = np.where(answered, need, belief)
            stations.acknowledge(answered)
            missed = np.where(answered, 0, missed + (belief > 0))
            silence = np.where(answered, 0.0, silence + length[:, None])

            counted = going & (began >= opens)
            # The model goes on with every receiver: one that is given up misses only this block.
            calls = max(patience.rounds + _LAST_CHANCES, patience.longest_fade)
            lost, half = silence >= limit, patience.timeout / 2
            last_calls = (missed > calls) & (silence >= half) & ~lost
            limit = np.where(last_calls, np.minimum(limit, silence + half), np.inf)
            belief[lost], missed[lost] = 0, 0
            given_up += int(lost[counted].sum())
            done = going & ~belief.any(axis=1)
            kept = np.flatnonzero(done & counted)
            blocks.append((kept, seconds[kept], rounds[kept], frames[kept]))
            began[done] += frames[done]
            seconds[done] = rounds[done] = frames[done] = silence[done] = 0
            belief[done] = top
            stations.next_block(done)
        lane, seconds, rounds, frames = (np.concatenate(column) for column in zip(*blocks, strict=True))
        return Sample(lane, seconds, rounds, frames, given_up)


def _backoff(missed: Ints, last_calls: Flags, patience: Patience, wait: float) -> Floats:
    """What each lane's sender adds to T_w, on average."""
    excess = missed.max(axis=1) - patience.rounds + 1
    longer = max(wait, _SHORTEST_BACKOFF) * np.exp2(np.minimum(excess, 30))
    doubled = np.where(excess > 0, np.minimum(longer, patience.timeout / 4), 0.0)
    return np.where(last_calls.any(axis=1), patience.timeout / 2 / _LAST_CALLS, doubled)


class _Coded:
    """The sender's table, and what each receiver truly needs."""

    def __init__(self, fading: FadingBroadcast, shape: tuple[int, int], bursts: Sequence[int]) -> None:
        links, self._top = fading.broadcast.links, fading.broadcast.block_packets
        fading.broadcast.check_table(bursts)
        self._table = np.array([0, *bursts])
        self._need: Ints = np.full(shape, self._top)
        self._bits = np.tile([link.field_bits or math.inf for link in links], shape[0])
        self._fragile = min(self._top, max(fragile_ranks(link.field_bits) for link in set(links)))

    def send(self, belief: Ints, forward: Paths, draws: Draws) -> tuple[Ints, Ints, Ints]:
        """Each lane's burst, and at each receiver the frames heard and the need that is left."""
        burst = self._table[belief.max(axis=1)]
        heard = forward.arrivals(np.broadcast_to(burst[:, None], belief.shape))
        need = absorb(draws, self._need.ravel(), heard.ravel(), self._bits, self._fragile)
        self._need = need.reshape(belief.shape)
        return burst, heard, self._need

    def acknowledge(self, answered: Flags) -> None:
        """An ACK says no more than the need."""

    def next_block(self, lanes: Flags) -> None:
        self._need[lanes] = self._top


class _Uncoded:
    """The packets that each receiver lacks, and those that it is believed to: [packet, lane, receiver]."""

    def __init__(self, shape: tuple[int, int], top: int, scheme: str) -> None:
        self._selective = scheme == "selective-repeat"
        self._lacking, self._believed = np.ones((2, top, *shape), bool)

    def send(self, belief: Ints, forward: Paths, draws: Draws) -> tuple[Ints, Ints, Ints]:
        wanted = np.asarray(((self._believed | (not self._selective)) & (belief > 0)).any(axis=2), np.int64)
        heard = np.zeros(belief.shape, np.int64)
        for packet in np.flatnonzero(wanted.any(axis=1)):
            arrived = forward.arrivals(np.broadcast_to(wanted[packet, :, None], belief.shape))
            self._lacking[packet] &= arrived == 0
            heard += arrived
        return wanted.sum(axis=0), heard, self._lacking.sum(axis=0)

    def acknowledge(self, answered: Flags) -> None:
        self._believed[:, answered] = self._lacking[:, answered]

    def next_block(self, lanes: Flags) -> None:
        self._lacking[:, lanes] = self._believed[:, lanes] = True
