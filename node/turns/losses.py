"""What a talker learns of each link's loss, from the counts in the reports."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from turncast.node.layers import UNINFORMED, Loss

_MEMORY = 4_096  # frames, which tell a loss to half a point; older ones fade from an estimate
_WORST = 0.95  # a higher estimate would call for repair without bound
_FIRST_GUESS = 0.45  # the most loss that one burst can convince us of
_SIGNIFICANT = 3.5  # standard deviations, which chance seldom reaches even among hundreds of receivers
_FEWEST = 16  # frames that can show a change
_LONGEST_FADE = 1_000  # frames; a longer one is an outage
_RECENT = 256  # tries, over which a `Share` is taken


class Count(NamedTuple):
    """Data frames between two reports of one receiver."""

    sent: float
    heard: float
    gaps: float | None  # runs of lost frames; version 1 does not tell

    @property
    def loss(self) -> float:
        return 1 - self.heard / self.sent

    @property
    def memory(self) -> float:
        """Of a two-state chain with these runs, less what chance would give independent losses."""
        lost = self.sent - self.heard
        if self.gaps is None or min(lost, self.heard) < 1:
            return 0
        gaps = max(self.gaps, 1)  # one at either end of the burst goes uncounted
        memory = 1 - gaps / lost - gaps / self.heard
        return min(memory, 1 - 1 / _LONGEST_FADE) if memory > 3 / math.sqrt(self.sent) else 0

    @property
    def dispersion(self) -> float:
        return Loss(0, 0, self.memory).dispersion


def total(counts: Sequence[Count]) -> Count:
    gaps = [max(each.gaps, each.heard < each.sent) for each in counts if each.gaps is not None]
    sent, heard = sum(each.sent for each in counts), sum(each.heard for each in counts)
    return Count(sent, heard, sum(gaps) if gaps else None)


@dataclass(slots=True)
class LossEstimate:
    """Follows a fall in loss at once, and a rise when it is seen twice.

    One bad burst is more often an outage or a late start, and answering it with redundancy would waste
    much of the next. Too little redundancy only costs a round.
    """

    count: Count | None = None
    suspect: float | None = None

    def add(self, new: Count) -> None:
        old, suspect, self.suspect = self.count, self.suspect, None
        if old is None:
            self.suspect = new.loss if new.loss > _FIRST_GUESS else None
            if new.heard:
                self._restart(new, min(new.loss, _FIRST_GUESS))
            return
        middle = max((old.loss + new.loss) / 2, 0.005)
        variance = middle * (1 - middle) * (1 / new.sent + 1 / old.sent) * old.dispersion
        if new.sent < _FEWEST or abs(new.loss - old.loss) <= _SIGNIFICANT * math.sqrt(variance):
            kept = min(1, _MEMORY * old.dispersion / old.sent)
            self.count = total([Count(old.sent * kept, old.heard * kept, old.gaps and old.gaps * kept), new])
        elif new.loss < old.loss:
            self.count = new
        elif suspect is not None:
            self._restart(new, min(new.loss, suspect))
        elif new.gaps and new.memory > max(old.memory, 0.5) and new.gaps >= 3 and not old.sent > _MEMORY // 4:
            self.count = total([old, new])  # fades, of which the little that we had seen held none
        else:
            self.suspect = new.loss

    def _restart(self, count: Count, loss: float) -> None:
        self.count = count._replace(heard=count.sent * (1 - loss))


def pool(estimates: Sequence[LossEstimate]) -> list[Loss]:
    """Each link's loss, drawn towards the common mean as far as chance explains their differences.

    Otherwise the worst of many noisy estimates would set the redundancy for all.
    """
    informed = [each.count for each in estimates if each.count]
    if not informed:
        return [UNINFORMED] * len(estimates)
    common = total(informed)
    noise = max(common.loss * (1 - common.loss), 1e-4) * common.dispersion
    between = max(sum((each.loss - common.loss) ** 2 - noise / each.sent for each in informed), 0) / len(
        informed
    )
    losses = []
    for estimate in estimates:
        sent, loss = (estimate.count.sent, estimate.count.loss) if estimate.count else (0, 0)
        own = between / (between + noise / sent) if sent else 0
        weight = min(sent + noise / between, common.sent) if between else common.sent
        weight = min(max(weight, UNINFORMED.weight), 2 * _MEMORY * common.dispersion)
        losses.append(Loss(min(common.loss + own * (loss - common.loss), _WORST), weight, common.memory))
    return losses


@dataclass(slots=True)
class Share:
    """The share of recent tries that failed. It starts as if so many had been seen."""

    failed: float
    succeeded: float

    def add(self, failed: int, succeeded: int) -> None:
        kept = min(1, _RECENT / (self.failed + self.succeeded))
        self.failed, self.succeeded = self.failed * kept + failed, self.succeeded * kept + succeeded

    @property
    def mean(self) -> float:
        return self.failed / (self.failed + self.succeeded)
