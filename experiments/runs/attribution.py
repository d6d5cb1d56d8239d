"""Which link each of a station's arrivals came over, where its log does not say.

A real receiver is not told who sent a frame, so it may log only the time. Each frame that the channel handed
over has a window in which it was due. An arrival takes the open window that closes first, which finds a
window for all arrivals if there is a way to.
"""

import heapq
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from turncast.channel.events import Aired, Fate
from turncast.experiments.prediction import course
from turncast.experiments.runs.way import ROUNDING, Way
from turncast.model.erasures import Ints

_COPIES = {Fate.DELIVERED.value: 1, Fate.REORDERED.value: 1, Fate.DUPLICATED.value: 2}  # that arrive intact


class Attribution:
    """Deals one listener's arrivals out to `ways`. The first gets those that fit none, and reports them."""

    def __init__(self, ways: Sequence[Way]) -> None:
        self._ways = {way.source: way for way in ways}
        self._first = ways[0].source
        self._arrivals: deque[int] = deque()
        self._coming: list[tuple[int, int, int]] = []  # when a window opens and closes, and its source
        self._open: list[tuple[int, int]] = []  # when it closes, and its source

    def expect(self, aired: Aired, fates: str) -> None:
        way = self._ways[aired.station]
        delays = course.delays(way.direction, np.array((aired.start, *aired.ends[:-1]), np.int64))
        for due, fate in zip((aired.ends + delays).tolist(), fates, strict=True):
            for _ in range(_COPIES.get(fate, 0)):
                heapq.heappush(self._coming, (due - ROUNDING, due + way.hold + ROUNDING, way.source))

    def add(self, times: Ints) -> None:
        self._arrivals.extend(times.tolist())

    def deal(self, until: int) -> None:
        """Every frame that was due by `until` has been expected."""
        dealt: defaultdict[int, list[int]] = defaultdict(list)
        while self._arrivals and self._arrivals[0] <= until:
            time = self._arrivals.popleft()
            self._move_to(time)
            dealt[heapq.heappop(self._open)[1] if self._open else self._first].append(time)
        for source, times in dealt.items():
            self._ways[source].log(np.array(times, np.int64))
        self._move_to(until)

    def _move_to(self, time: int) -> None:
        while self._coming and self._coming[0][0] <= time:
            heapq.heappush(self._open, heapq.heappop(self._coming)[1:])
        while self._open and self._open[0][0] < time:
            heapq.heappop(self._open)
