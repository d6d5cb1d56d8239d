"""One direction of one link: the frames that were sent over it, against those that its station logged.

Each logged arrival is matched, by its time alone, to a frame that the scenario has due then. What is left
over of the arrivals is a fault of timing, and what is left over of the frames was lost. Jitter longer than
a frame *blurs* which of some neighbours were lost, though not how many.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from turncast.channel import Direction, GilbertElliott
from turncast.channel.events import Fate
from turncast.channel.loss import Loss
from turncast.experiments.prediction.course import Flags
from turncast.experiments.runs.chance import Draws
from turncast.experiments.runs.forecast import Forecast, Frames
from turncast.model.erasures import Floats, Ints

_ROUNDING = 4  # ns, for a delay on a ramp
_STRETCHES = [16 << k for k in range(9)]  # frames; a fault that comes and goes hides in the total
_OVERLAP = 4  # stretches of one length that cover each frame
_WORTH_A_LOOK = 16  # a stretch's squared standard score, were its losses independent
_INTACT = np.isin(np.arange(256), [ord(f) for f in Fate if f.handed_over and f is not Fate.CORRUPTED])


@dataclass(frozen=True, slots=True)
class Stretch:
    clarity: float
    length: int
    start: int
    end: int
    draws: Draws


class Outcomes(NamedTuple):
    """Of frames that have been examined."""

    starts: Ints
    ends: Ints
    sizes: Ints
    lost: Flags
    alone: Floats  # the chance of that, without the common loss; NaN where it or the fate is not known


class Way:
    def __init__(
        self, source: int, listener: int, direction: Direction, leeway: int, common: Loss | None
    ) -> None:
        """`leeway` is how late the host may hand a frame over without anyone saying so.

        `common` is the loss that it shares with the other links of its station.
        """
        self.source, self.listener, self.direction = source, listener, direction
        self.hold = direction.jitter + (direction.reorder_delay if direction.reorder else 0) + leeway
        self.position = 0  # the number of its station's first frame that has not been examined
        self.fates = bytearray()  # the channel's word on the frames from there on
        self.arrivals: list[Ints] = []  # those not matched yet
        self.joined_late = self.ended = False
        self.first_delay: tuple[int, int] | None = None  # when, and how long, by the channel's log
        self.heard = self.untimely = 0
        self.first_untimely: int | None = None
        self.held = 0.0  # no less than the sum of the matched frames' jitter
        self.losses = Draws()
        self.switches = Draws()  # a frame fared otherwise than the one before it
        self.stretches = 0  # their lengths, added up
        self.worst: Stretch | None = None
        self.ignored = 0  # handed over intact, says the channel, and yet not in the station's log
        self.talked_over = 0  # times that its listener keyed up while it could sense a frame
        self.blur = 0  # the most frames that one arrival could be mistaken for
        self._last_due = -(2**62)
        self.shares_loss = common is not None
        self._forecast = Forecast(direction, common)

    def log(self, times: Ints) -> None:
        """Arrivals from its station's log."""
        if not self.ended:
            self.arrivals.append(times)

    def end(self) -> None:
        """Its station's log has stopped short, so nothing more is kept for it."""
        self.ended, self.fates, self.arrivals = True, bytearray(), []

    def ripe(self, due: Ints, until: int) -> int:
        """How many frames are due by `until` and, though the delay may fall, before all that follow them."""
        latest = np.maximum.accumulate(due)
        apart = np.append(latest[:-1] <= np.minimum.accumulate(due[::-1])[::-1][1:], True)
        cuts = np.flatnonzero(apart & (latest <= until))
        return int(cuts[-1]) + 1 if len(cuts) else 0

    def examine(self, frames: Frames, due: Ints, drowned: Flags, next_due: int) -> Outcomes:
        """`drowned` frames met another transmission, so that their loss says nothing of the link."""
        count, order = len(due), np.argsort(due, kind="stable")
        rising = due[order]
        close = np.diff(rising, prepend=self._last_due, append=next_due) <= self.hold + 2 * _ROUNDING
        blurred, lost = np.zeros(count, bool), np.ones(count, bool)
        blurred[order] = close[:-1] | close[1:]
        self._last_due = int(rising[-1])
        matched, repeats = self._match(rising, next_due)
        lost[order[matched]] = False
        if self.joined_late:
            self.joined_late = not len(matched)
            drowned = drowned | (due < (rising[matched[0]] if len(matched) else next_due))
        slack = 0
        if close.any():
            crowd = np.arange(count) - np.searchsorted(rising, rising - self.hold - 2 * _ROUNDING)
            self.blur = max(self.blur, int(crowd.max()) + 1)
            # Two frames that jitter brought together look like one that came twice.
            slack = int((blurred & drowned).sum()) + repeats
        tested = ~drowned
        intact = _INTACT[np.frombuffer(self.fates[:count], np.uint8)]
        self.ignored += int((intact & tested).sum() - (~lost & tested).sum())
        self.position += count
        del self.fates[:count]

        sharp = tested & ~blurred
        foreseen, counted, chains, alone = self._forecast.chances(frames, lost, sharp)
        batch = _Batch(lost, tested, counted, chains)
        self.losses += batch.draws(0, count, slack)
        pairs = sharp[1:] & sharp[:-1]
        self.switches.add(np.where(lost[:-1], 1 - foreseen[1:], foreseen[1:])[pairs])
        self.switches.observed += int((pairs & (lost[1:] != lost[:-1])).sum())
        self._scan(batch, frames, slack + 2 * self.blur)
        return Outcomes(frames.starts, frames.ends, frames.sizes, lost, np.where(sharp, alone, np.nan))

    def _match(self, due: Ints, next_due: int) -> tuple[Ints, int]:
        """The frames that arrived, and how many arrivals were taken for duplicates.

        Each arrival takes the earliest frame that it can, which finds a match for all if there is one.
        """
        logged = np.sort(np.concatenate(self.arrivals or [due[:0]]))
        times = np.unique(logged) if self.direction.duplicate else logged
        steps = np.arange(len(times))
        earliest = np.searchsorted(due, times - self.hold - _ROUNDING)
        taken = steps + np.maximum.accumulate(earliest - steps)
        ours = int(((taken < len(due)) | (times < next_due - _ROUNDING)).sum())
        used = ours
        if self.direction.duplicate:
            used = int(np.searchsorted(logged, times[ours])) if ours < len(times) else len(logged)
        self.arrivals = [logged[used:].copy()]
        times, taken = times[:ours], taken[:ours]
        waited = times - due[np.minimum(taken, len(due) - 1)]
        timely = (taken < len(due)) & (waited >= -_ROUNDING)
        self.heard += ours
        self.held += float(waited[timely].sum())
        if not timely.all():
            self.untimely += int((~timely).sum())
            self.first_untimely = self.first_untimely or int(times[~timely][0])
        return taken[timely], used - ours

    def _scan(self, batch: "_Batch", frames: Frames, slack: int) -> None:
        """Keep the stretch of frames whose loss is the most surprising for its length."""
        count, chances = len(batch.lost), batch.chances
        excess, variance = (
            np.concatenate(([0], (each * batch.tested).cumsum()))
            for each in (batch.lost - chances, chances * (1 - chances))
        )
        for length in _STRETCHES:
            firsts = np.arange(0, max(count - length + length // _OVERLAP, 1), length // _OVERLAP)
            stops = np.minimum(firsts + length, count)
            distances = np.maximum(np.abs(excess[stops] - excess[firsts]) - slack - 0.5, 0)
            scores = distances**2 / (np.abs(variance[stops] - variance[firsts]) + 1e-9)
            # Each length gets an equal share of the false alarms, so a long stretch counts for more.
            self.stretches += len(firsts) * length
            if scores[best := scores.argmax()] > _WORTH_A_LOOK:
                draws = batch.draws(firsts[best], stops[best], slack)
                clarity = draws.surprise() + math.log(length)
                if not self.worst or clarity > self.worst.clarity:
                    start, end = int(frames.starts[firsts[best]]), int(frames.ends[stops[best] - 1])
                    self.worst = Stretch(clarity, length, start, end, draws)
            if length >= count:
                break


@dataclass(frozen=True, slots=True)
class _Batch:
    lost: Flags
    tested: Flags
    chances: Floats
    chains: list[tuple[GilbertElliott, Flags]]

    def draws(self, first: int, stop: int, slack: int) -> Draws:
        chosen = np.zeros(len(self.lost), bool)
        chosen[first:stop] = self.tested[first:stop]
        draws = Draws(int((self.lost & chosen).sum()), slack)
        for chain, meets in self.chains:
            fading = chosen & meets & (self.chances < 1)
            if fading.any():
                draws.add_chain(chain, int(fading.sum()))
                chosen &= ~fading
        draws.add(self.chances[chosen])
        return draws
