"""The progress line of one transfer: how far it is, how fast it goes, and how long it has left.

Bytes come in steps: a frame may take ten seconds, and between bursts nothing moves. So the rate is taken over
minutes, and from one step to another. Between steps the time that is left just counts down.
"""

from collections import deque
from typing import NamedTuple

from turncast.node.quantities import format_rate, format_size

_SPAN, _FEWEST = 300.0, 32  # seconds and steps over which the rate is taken, where there are so many
_SHORTEST_STEP = 0.1  # seconds
_LEAP_SPEED, _LEAP_SHARE = 20, 50  # so many times the usual speed, over one part in so many of the whole


class _Step(NamedTuple):
    time: float
    done: int


class ProgressLine:
    def __init__(self, verb: str) -> None:
        self._verb = verb
        self._steps: deque[_Step] = deque()
        self._done, self._total = 0, 0

    def note(self, now: float, done: int, total: int | None) -> None:
        steps = self._steps
        self._done, self._total = done, total or 0
        if steps and abs(change := done - steps[-1].done) > self._total // _LEAP_SHARE:
            # A late receiver, the next transfer, or what an earlier attempt had delivered.
            leaps = self._total and change > _LEAP_SPEED * self._speed * (now - steps[-1].time) > 0
            if change < 0 or leaps:
                steps.clear()
        if not steps or (done > steps[-1].done and now >= steps[-1].time + _SHORTEST_STEP):
            steps.append(_Step(now, done))
        while len(steps) > _FEWEST and steps[0].time < now - _SPAN:
            steps.popleft()

    @property
    def _speed(self) -> float:
        """In bytes a second, or 0 if that is not known yet."""
        first, last = self._steps[0], self._steps[-1]
        return (last.done - first.done) / (last.time - first.time) if len(self._steps) > 1 else 0

    def text(self, now: float) -> str:
        line = f"{self._verb} {format_size(self._done)}"
        if self._total:
            line += f" of {format_size(self._total)} ({self._done * 100 // self._total}%)"
        if not (speed := self._speed):
            return line
        line += f", {format_rate(8 * speed)}"
        if self._total:
            first, last = self._steps[0], self._steps[-1]
            usual_step = (last.time - first.time) / (len(self._steps) - 1)
            left = (self._total - last.done) / speed - min(now - last.time, usual_step)
            minutes, seconds = divmod(max(0, round(left)), 60)
            line += f", {minutes}:{seconds:02} left"
        return line
