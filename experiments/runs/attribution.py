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
        self._coming: list[tuple[int, int, int, int]] = []  # when a window opens and closes, source, copies
        self._open: dict[int, list[tuple[int, int]]] = {1: [], 2: []}  # by copies: when it closes, and source

    def expect(self, aired: Aired, fates: str) -> None:
        way = self._ways[aired.station]
        delays = course.delays(way.direction, np.array((aired.start, *aired.ends[:-1]), np.int64))
        for due, fate in zip((aired.ends + delays).tolist(), fates, strict=True):
            if copies := _COPIES.get(fate):
                heapq.heappush(self._coming, (due - ROUNDING, due + way.hold + ROUNDING, way.source, copies))

    def add(self, times: Ints) -> None:
        self._arrivals.extend(times.tolist())

    def deal(self, until: int) -> None:
        """Every frame that was due by `until` has been expected."""
        dealt: defaultdict[int, list[int]] = defaultdict(list)
        while self._arrivals and self._arrivals[0] <= until:
            time = self._arrivals.popleft()
            self._move_to(time)
            # The copies of a duplicated frame arrive together.
            twice = self._open[2] and self._arrivals and self._arrivals[0] == time
            times = [time, self._arrivals.popleft()] if twice else [time]
            windows = self._open[len(times)] or self._open[2]
            dealt[heapq.heappop(windows)[1] if windows else self._first] += times
        for source, times in dealt.items():
            self._ways[source].log(np.array(times, np.int64))
        self._move_to(until)

    def _move_to(self, time: int) -> None:
        while self._coming and self._coming[0][0] <= time:
            _, closes, source, copies = heapq.heappop(self._coming)
            heapq.heappush(self._open[copies], (closes, source))
        for windows in self._open.values():
            while windows and windows[0][0] < time:
                heapq.heappop(windows)
