"""Whether a station's listeners lose the same frames as often as the scenario says.

Each link can look right by itself while all of them fail together. So the frames that a whole group of
listeners lost are counted, as if the group were one link. Its own chance of loss is the product of theirs,
and the common loss, if there is one, comes on top.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from turncast.channel import Direction
from turncast.channel.loss import Loss
from turncast.experiments.runs.chance import Draws
from turncast.experiments.runs.forecast import Forecast, Frames
from turncast.experiments.runs.way import Outcomes, Way

MOST_LISTENERS = 8  # that are compared; what is common to all shows among these


class Sharing:
    """`groups` has the draws of each group of listeners: all of them, and without a common loss each pair."""

    def __init__(self, ways: Sequence[Way], common: Loss | None) -> None:
        self._ways = ways[:MOST_LISTENERS]
        self._forecast = Forecast(Direction(0), common) if common else None
        # Links are examined at their own pace. These are the frames that not all of them have reached.
        self._waiting: dict[int, list[Outcomes]] = {way.listener: [] for way in self._ways}
        self.groups: defaultdict[tuple[int, ...], Draws] = defaultdict(Draws)

    def add(self, listener: int, outcomes: Outcomes) -> None:
        if any(way.ended for way in self._ways):
            self._waiting.clear()
        if listener in self._waiting:
            self._waiting[listener].append(outcomes)
            if all(self._waiting.values()):
                self._compare(self._take_aligned())

    def _take_aligned(self) -> dict[int, Outcomes]:
        joined = {
            listener: Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
            for listener, parts in self._waiting.items()
        }
        count = min(len(each.lost) for each in joined.values())
        for listener, each in joined.items():
            rest = Outcomes._make(column[count:] for column in each)
            self._waiting[listener] = [rest] if len(rest.lost) else []
        return {
            listener: Outcomes._make(column[:count] for column in each) for listener, each in joined.items()
        }

    def _compare(self, outcomes: dict[int, Outcomes]) -> None:
        pairs = () if self._forecast else itertools.combinations(outcomes, 2)
        for group in {tuple(outcomes), *pairs}:
            members = [outcomes[listener] for listener in group]
            lost = np.logical_and.reduce([each.lost for each in members])
            chances = np.multiply.reduce([each.alone for each in members])
            known = ~np.isnan(chances)
            if self._forecast:
                frames = Frames(members[0].starts, members[0].ends, members[0].sizes)
                chances = self._forecast.chances(frames, lost, known, np.nan_to_num(chances)).foreseen
            self.groups[group].add(chances[known])
            self.groups[group].observed += int((lost & known).sum())
