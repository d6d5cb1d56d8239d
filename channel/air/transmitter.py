"""A station's transmitter: its queue, and when each frame is on the air."""

from bisect import bisect_left
from collections import deque
from collections.abc import Sequence
from itertools import accumulate

from turncast.channel.access import Modulation
from turncast.channel.rate_schedule import RateSchedule, Step
from turncast.channel.settings import CHANCE_SIZE, MILLISECOND, SECOND, Rate, RateChange, RateTrace


def airtime(size: int, rate: int) -> int:
    return -(-size * 8 * SECOND // rate)


class Transmitter:
    """Sends frames one after another. Sizes here include the per-frame overhead."""

    def __init__(self, rate: Rate | Modulation, changes: Sequence[RateChange], queue: int) -> None:
        self._timing = rate if not isinstance(rate, Rate) else RateSchedule(rate, changes)
        self._queue = queue
        self._waiting: deque[int] = deque()  # start times of the frames that may not have started
        self._trace_position = 0  # in bytes, counting every chance since link time 0
        self.free_at = 0

    def least_airtime(self, start: int, size: int) -> int:
        if isinstance(self._timing, RateSchedule) and not isinstance(self._timing.step_at(start).rate, int):
            return 0
        return self.plan(start, (size,))[1] - start

    def admits(self, time: int, held: int = 0) -> bool:
        """Whether the queue has room at `time`, when the modem has `held` frames back besides.

        Going by the stamp, and not by when the call came, keeps the answer the same on both clocks,
        and lets a station hand over any amount ahead of time as long as it keeps to the rate.
        """
        waiting = self._waiting
        if time >= self.free_at:
            waiting.clear()
            return not held or held < self._queue
        while waiting and waiting[0] <= time:
            waiting.popleft()
        return len(waiting) + held < self._queue

    def send(self, start: int, sizes: Sequence[int]) -> list[int]:
        """Occupy the transmitter from `start`, and return that time followed by each frame's end."""
        edges = self._edges(start, sizes)
        self._waiting.extend(edges[:-1])
        self.free_at = edges[-1]
        return edges

    def plan(self, start: int, sizes: Sequence[int]) -> list[int]:
        """What `send` would return."""
        position = self._trace_position
        edges = self._edges(start, sizes)
        self._trace_position = position
        return edges

    def _edges(self, start: int, sizes: Sequence[int]) -> list[int]:
        timing = self._timing
        if not isinstance(timing, RateSchedule):
            return list(accumulate(map(timing.airtime, sizes), initial=start))
        edges = [start]
        step = timing.step_at(start)
        for size in sizes:
            if start >= step.end:
                step = timing.step_at(start)
            start = self._end(timing, step, start, size)
            edges.append(start)
        return edges

    def _end(self, schedule: RateSchedule, step: Step, start: int, size: int) -> int:
        """A frame keeps the rate at which it began, unless that step is brief.

        A brief step carries its share, and the rest goes at the next rate. Otherwise a dip of a moment would
        hold the link for as long as a frame takes at that rate, and a fine table would not carry its mean.
        """
        if isinstance(step.rate, RateTrace):
            return self._spend(step.rate, start, size)
        rate, left = step.rate, 8 * size * SECOND  # in bits, times a second in nanoseconds
        while (share := rate * (step.end - start)) < left and step.is_brief(8 * size):
            left, start = left - share, step.end
            step = schedule.step_at(start)
            assert isinstance(step.rate, int)  # a Mahimahi trace can only come first
            rate = step.rate
        return start + -(-left // rate) if left else start

    def _spend(self, trace: RateTrace, start: int, size: int) -> int:
        """Use up chances from `start` on. As in Mahimahi, frames share and span them, and idle ones lapse."""
        times, period = trace.milliseconds, trace.period
        # A period's last chance falls on the next one's first instant, hence the - 1.
        lap = max(0, start - 1) // period
        first = lap * len(times) + bisect_left(times, -(-(start - lap * period) // MILLISECOND))
        self._trace_position = max(self._trace_position, first * CHANCE_SIZE) + max(1, size)
        lap, index = divmod((self._trace_position - 1) // CHANCE_SIZE, len(times))
        return lap * period + times[index] * MILLISECOND
