"""Loss models: which frames a link erases.

A model is a frozen description with a long-run `mean`. Most step once a frame: `start` gives such a model a
random stream and returns the running process, which is asked about every frame once, in the order of
transmission. `Fades` and `LossTable` run on link time instead, and a frame meets the loss at its start.
"""

import itertools
import math
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from random import Random
from typing import TypeAlias

from turncast.channel.step_table import StepTable

# Takes a frame's size on the air in bytes, and says whether the frame is erased.
Eraser: TypeAlias = Callable[[int], bool]

_DRAWS_IN_A_PIECE = 32  # of the state of fades, on average


def check_probability(name: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise ValueError(f"{name} = {value} is not a probability. Give a value from 0 to 1.")


@dataclass(frozen=True, slots=True)
class Bernoulli:
    """Every frame is erased with one probability, whatever happened to the others."""

    probability: float = 0.0  # Pe

    def __post_init__(self) -> None:
        check_probability("loss", self.probability)

    @property
    def mean(self) -> float:
        return self.probability

    def start(self, stream: Random) -> Eraser:
        draw, probability = stream.random, self.probability
        return lambda size: draw() < probability


@dataclass(frozen=True, slots=True)
class GilbertElliott:
    """Bursts of loss from a two-state chain that takes one step a frame, as netem's `gemodel`."""

    p: float  # good to bad
    r: float  # bad to good
    bad_loss: float = 1.0  # netem's 1-h
    good_loss: float = 0.0  # netem's 1-k

    def __post_init__(self) -> None:
        for name in ("p", "r", "bad_loss", "good_loss"):
            check_probability(f"gemodel {name}", getattr(self, name))

    @property
    def bad_share(self) -> float:
        """The long-run share of frames that meet the bad state."""
        return self.p / (self.p + self.r) if self.p else 0.0

    @property
    def mean(self) -> float:
        return self.bad_share * self.bad_loss + (1 - self.bad_share) * self.good_loss

    def start(self, stream: Random) -> Eraser:
        draw = stream.random
        # Starting in the stationary distribution gives short runs the stated mean too.
        bad = draw() < self.bad_share

        def erases(size: int) -> bool:
            nonlocal bad
            lost = draw() < (self.bad_loss if bad else self.good_loss)
            if draw() < (self.r if bad else self.p):
                bad = not bad
            return lost

        return erases


@dataclass(frozen=True, slots=True)
class BitErrors:
    """A frame is erased when any of its bits is wrong, so long frames suffer more."""

    rate: float
    typical_size: int = 1500  # bytes on the air; only `mean` uses it, and real frames go by their own size

    def __post_init__(self) -> None:
        check_probability("bit error rate", self.rate)

    def loss(self, size: int) -> float:
        """The probability of losing a frame that takes `size` bytes on the air."""
        if self.rate == 1:
            return 1.0
        return -math.expm1(8 * size * math.log1p(-self.rate))

    @property
    def mean(self) -> float:
        return self.loss(self.typical_size)

    def start(self, stream: Random) -> Eraser:
        draw, loss = stream.random, self.loss
        return lambda size: draw() < loss(size)


@dataclass(frozen=True, slots=True)
class LossTrace:
    """Recorded losses, one entry a frame, replayed from the first entry and repeated."""

    lost: tuple[bool, ...] = field(repr=False)
    source: str = ""  # where the entries came from, for messages

    def __post_init__(self) -> None:
        if not self.lost:
            raise ValueError(f"{self.source or 'The loss trace'} has no entries. Give at least one.")

    @property
    def mean(self) -> float:
        return sum(self.lost) / len(self.lost)

    @property
    def longest_gap(self) -> int:
        """The most entries lost in a row."""
        return max((len(list(run)) for lost, run in itertools.groupby(self.lost) if lost), default=0)

    def start(self, stream: Random) -> Eraser:
        entries = itertools.cycle(self.lost)
        return lambda size: next(entries)


@dataclass(frozen=True, slots=True)
class Fades:
    """Good and bad spells that come and go with link time, whether or not anything is sent.

    Their lengths are exponential, with means of `good` and `bad` nanoseconds.
    """

    good: int
    bad: int
    bad_loss: float = 1.0
    good_loss: float = 0.0

    def __post_init__(self) -> None:
        if min(self.good, self.bad) <= 0:
            raise ValueError("The spells of fades need lengths above 0. For a steady loss, give its share.")
        check_probability("the loss when bad", self.bad_loss)
        check_probability("the loss when good", self.good_loss)

    @property
    def bad_share(self) -> float:
        """The long-run share of time in the bad state."""
        return self.bad / (self.good + self.bad)

    @property
    def mean(self) -> float:
        return self.bad_share * self.bad_loss + (1 - self.bad_share) * self.good_loss

    @property
    def memory(self) -> float:
        """The time in which what is known of the state fades by a factor of e."""
        return self.good * self.bad_share

    def chain(self, spacing: float) -> GilbertElliott:
        """What frames meet that start at this interval."""
        forgotten, share = -math.expm1(-spacing / self.memory), self.bad_share
        return GilbertElliott(forgotten * share, forgotten * (1 - share), self.bad_loss, self.good_loss)

    def weather(self, stream: Callable[[int], Random]) -> Callable[[int], float]:
        """The loss at each time. `stream` gives a random stream for each whole number.

        Exponential spells are what results if the state is drawn afresh at the events of a Poisson process.
        Time is cut into pieces, each with its own stream. So the state depends on the time alone, and a long
        silence costs nothing to cross.
        """
        length = math.ceil(_DRAWS_IN_A_PIECE * self.memory)

        @lru_cache(maxsize=2)
        def draws(piece: int) -> tuple[list[float], list[float]]:
            draw, times, losses, time = stream(piece).random, [], [], 0.0
            while (time := time - self.memory * math.log(1 - draw())) < length:
                times.append(time)
                losses.append(self.bad_loss if draw() < self.bad_share else self.good_loss)
            return times, losses

        def loss_at(time: int) -> float:
            piece, within = divmod(time, length)
            while not (earlier := bisect_right(draws(piece)[0], within)):
                piece, within = piece - 1, length
            return draws(piece)[1][earlier - 1]

        return loss_at


@dataclass(frozen=True)
class LossTable(StepTable[float]):
    """Independent losses, whose probability follows a table of times."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_probability("loss", self.highest)


Loss: TypeAlias = Bernoulli | GilbertElliott | BitErrors | LossTrace | Fades | LossTable
