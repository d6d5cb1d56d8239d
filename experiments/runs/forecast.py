"""Each frame's chance of being lost on one link, by the scenario and by the fates of the frames before it.

Every loss model is taken as a chain with a good and a bad state, which a filter follows. A model without
memory is a chain that forgets its state at once. A link meets two chains if there is a common loss.

When fades run on time, a protocol decides how many frames each one meets, so their mean loss is no longer the
model's. The chances given the past hold whatever it decides, and counts are held against those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from turncast.channel import BitErrors, Direction, Fades, GilbertElliott, LossTable, LossTrace
from turncast.channel.loss import Loss
from turncast.experiments.prediction import course
from turncast.experiments.prediction.course import Flags
from turncast.model.erasures import Floats, Ints

_SURE = 1e-12  # a chance this near to 0 or 1 is rounding


@dataclass(frozen=True, slots=True)
class Frames:
    """In the order in which one station sent them."""

    starts: Ints
    ends: Ints
    sizes: Ints  # on the air

    def __getitem__(self, part: slice) -> "Frames":
        return Frames(self.starts[part], self.ends[part], self.sizes[part])


class Chances(NamedTuple):
    """Of loss, with an entry for each frame."""

    foreseen: Floats  # given the frames before it
    counted: Floats  # what a count of losses is held against, as independent draws unless a chain has them
    chains: list[tuple[GilbertElliott, Flags]]
    alone: Floats  # as `foreseen`, without the common loss; NaN where that cannot be told


class _Chain(NamedTuple):
    """As each frame meets it."""

    good: Floats  # the loss in the good state
    bad: Floats
    share: Floats  # of the bad state, in the long run
    memory: Floats  # how much of the state's departure from that is left since the frame before

    @property
    def mean(self) -> Floats:
        return self.good + self.share * (self.bad - self.good)

    @property
    def remembers(self) -> Flags:
        return np.asarray((self.good != self.bad) & (self.share > 0) & (self.share < 1))


class _Models:
    """A direction's loss models, each from its time in the schedule on."""

    def __init__(self, direction: Direction) -> None:
        self._direction = direction
        self._period = -1  # in the schedule
        self._met = 0  # frames that have met that period's model
        self._last_start = 0

    def chain(self, frames: Frames) -> _Chain:
        chain = _Chain(*np.zeros((4, len(frames.starts))))
        for period, loss, part in course.loss_periods(self._direction, frames.starts):
            if period != self._period:
                self._period, self._met = period, 0
            terms = self._terms(loss, frames[part])
            chain.good[part], chain.bad[part], chain.share[part], chain.memory[part] = terms
            chain.memory[part.start] *= self._met > 0
            self._met += part.stop - part.start
            self._last_start = int(frames.starts[part.stop - 1])
        return chain

    def _terms(self, loss: Loss, frames: Frames) -> tuple[Floats | Ints | float, ...]:
        erased: Floats | Ints | float
        match loss:
            case GilbertElliott() if abs(loss.p + loss.r - 1) > 1e-9:
                return loss.good_loss, loss.bad_loss, loss.bad_share, 1 - loss.p - loss.r
            case Fades():
                gaps = np.diff(frames.starts, prepend=self._last_start).clip(0)
                return loss.good_loss, loss.bad_loss, loss.bad_share, np.exp(-gaps / loss.memory)
            case LossTrace():
                erased = np.diff(course.traced_losses(loss, self._met + np.arange(len(frames.starts) + 1)))
            case LossTable():
                erased = course.tabled(loss, frames.starts)
            case BitErrors():
                erased = 1 - (1 - loss.loss(1)) ** frames.sizes
            case _:
                erased = loss.mean
        return erased, erased, 0, 0


class Forecast:
    """Is shown every frame of one link once, in order."""

    def __init__(self, direction: Direction, common: Loss | None = None) -> None:
        self._direction = direction
        self._models = [_Models(direction), *([_Models(Direction(0, common))] if common else [])]
        # The chance of each pair of states, given what was heard: both good, own bad, common bad, both bad.
        self._states = [1.0, 0.0, 0.0, 0.0]

    def chances(self, frames: Frames, lost: Flags, seen: Flags, besides: Floats | float = 0.0) -> Chances:
        """`lost` is to be trusted only where `seen`. `besides` is an independent chance of loss on top."""
        dark = course.in_outage(self._direction, frames.starts, frames.ends)
        spared = ~dark * (1 - self._direction.corrupt) * (1 - besides)
        chains = [models.chain(frames) for models in self._models]
        own = 1 - spared * (1 - chains[0].mean)
        mean = 1 - (1 - own) * (1 - chains[1].mean) if chains[1:] else own
        hidden = np.logical_or.reduce([chain.remembers for chain in chains])
        if not hidden.any():
            return Chances(mean, mean, [], own)
        foreseen = np.array(self._filter(chains, spared, lost, seen)).round(12).clip(0, 1)
        alone = np.where(chains[0].remembers, np.nan, own) if chains[1:] else foreseen
        # A lone chain that steps with the frames has the totals of its long run, which is the sharper test.
        totals = [] if chains[1:] else self._steady_chains(frames)
        for _, meets in totals:
            hidden &= ~meets
        if (unseen := hidden & ~seen & (mean < 1)).any():
            totals.append((_widest_chain(chains, spared, mean, unseen), unseen))
        return Chances(foreseen, np.where(hidden & seen, foreseen, mean), totals, alone)

    def _steady_chains(self, frames: Frames) -> list[tuple[GilbertElliott, Flags]]:
        found = []
        for _, loss, part in course.loss_periods(self._direction, frames.starts):
            if chain := course.fades(loss, self._direction.corrupt):
                found.append((chain, np.zeros(len(frames.starts), bool)))
                found[-1][1][part] = True
        return found

    def _filter(self, chains: list[_Chain], spared: Floats, lost: Flags, seen: Flags) -> list[float]:
        """The forward algorithm. The second chain, if there is none, stays good and loses nothing."""
        own, common = [*chains, _Chain(*np.zeros((4, len(spared))))][:2]
        passes = [spared * (1 - a) * (1 - b) for b in (common.good, common.bad) for a in (own.good, own.bad)]
        moves = [
            (1 - chain.memory) * share for chain in (own, common) for share in (chain.share, 1 - chain.share)
        ]
        rows = zip(*(each.tolist() for each in (*passes, *moves, lost, seen)), strict=True)
        gg, bg, gb, bb = self._states
        chances: list[float] = []
        for pass_gg, pass_bg, pass_gb, pass_bb, p, r, common_p, common_r, was_lost, was_seen in rows:
            first, second = gg * p - bg * r, gb * p - bb * r
            gg, bg, gb, bb = gg - first, bg + first, gb - second, bb + second
            first, second = gg * common_p - gb * common_r, bg * common_p - bb * common_r
            gg, bg, gb, bb = gg - first, bg - second, gb + first, bb + second
            heard = gg * pass_gg, bg * pass_bg, gb * pass_gb, bb * pass_bb
            chances.append(chance := 1 - sum(heard))
            if was_seen and _SURE < chance < 1 - _SURE:
                if was_lost:
                    gg, bg, gb, bb = gg - heard[0], bg - heard[1], gb - heard[2], bb - heard[3]
                else:
                    gg, bg, gb, bb = heard
                total = gg + bg + gb + bb
                gg, bg, gb, bb = gg / total, bg / total, gb / total, bb / total
        self._states = [gg, bg, gb, bb]
        return chances


def _widest_chain(chains: list[_Chain], spared: Floats, mean: Floats, chosen: Flags) -> GilbertElliott:
    """One with the mean loss of the chosen frames, whose totals vary no less than theirs."""
    least, most = (
        float((1 - spared * np.prod([1 - pick(chain.good, chain.bad) for chain in chains], 0))[chosen].mean())
        for pick in (np.minimum, np.maximum)
    )
    share = min(max((float(mean[chosen].mean()) - least) / max(most - least, _SURE), _SURE), 1 - _SURE)
    memories = np.max([chain.memory for chain in chains], 0)[chosen].clip(0, 1 - _SURE)
    forgotten = 1 - max(float(np.median(memories)), float(memories.mean()))
    return GilbertElliott(forgotten * share, forgotten * (1 - share), most, least)
