"""One station's p-persistent CSMA: its carrier sense, and the frames that wait for the air.

A carrier is sensed only over a link, and only after that link's delay. So hidden stations collide, and so do
those that start within a delay of each other. Slots begin at the same times everywhere. After transmitting, a
station waits until its listeners have heard the end, so that it has no head start on them.

As in a TNC, frames that are queued before a transmission ends follow it at once. That stops after
`LONGEST_KEYING` slots, or a station with a full queue would keep the air for ever.
"""

import math
from collections import deque
from collections.abc import Sequence
from random import Random

from turncast.channel.access import Csma
from turncast.channel.air.impairments import Passage
from turncast.channel.air.listener import NEVER
from turncast.channel.air.spans import Spans
from turncast.channel.events import Fate

LONGEST_KEYING = 100
_OUTAGE = ord(Fate.OUTAGE)


class Contender:
    def __init__(self, csma: Csma, turnaround: int, stream: Random) -> None:
        self._csma, self._turnaround, self._draw = csma, turnaround, stream.random
        self._carrier = Spans()  # when it may not start
        self._queue: deque[tuple[int, Sequence[bytes]]] = deque()  # stamps and frames
        self._unkeyed_at = self._lucky_at = NEVER
        self.keyed_at = NEVER  # when it last won the air
        self.waiting = 0  # frames
        self.last_stamp = NEVER
        self.idle_at = NEVER  # when it last acted on a clear channel

    @property
    def frames(self) -> Sequence[bytes]:
        """Those that go next."""
        return self._queue[0][1]

    def offer(self, stamp: int, frames: Sequence[bytes]) -> None:
        self._queue.append((stamp, frames))
        self.waiting += len(frames)

    def take(self, count: int) -> Sequence[bytes]:
        stamp, frames = self._queue.popleft()
        if count < len(frames):
            self._queue.appendleft((stamp, frames[count:]))
        self.waiting -= count
        return frames[:count]

    def sense(self, passage: Passage, source_keyed_at: int, stale: int) -> None:
        """Note another station's frames. Two that key up at one instant do not sense each other."""
        self._carrier.forget(stale)
        edges = passage.edges
        for index, delay in enumerate(passage.delays):
            if passage.fates[index] != _OUTAGE:
                sensed = max(edges[index] + delay, source_keyed_at + 1)
                self._carrier.add(sensed, edges[index + 1] + delay + self._turnaround)

    def sent(self, start: int, end: int, delay: int, stale: int) -> None:
        """Note its own transmission, which reaches its farthest listener after `delay`."""
        self._unkeyed_at = end
        self._carrier.forget(stale)
        self._carrier.add(start, end + delay + self._turnaround)

    def next_try(self, time: int) -> int:
        """`time`, if the next frames go then. Otherwise, when to ask again."""
        if self._follows(time):
            return time
        slot = self._csma.slot_time
        clear = self._carrier.first_gap(time)
        if (opens := clear + -clear % slot) > time:
            return opens
        self.idle_at = time
        if self._lucky_at != time:
            self._lucky_at = time + slot * self._unlucky_slots()
        if self._lucky_at == time:
            self.keyed_at = time
        return self._lucky_at

    def _unlucky_slots(self) -> int:
        """One geometric draw stands for a draw in every slot. If the lucky one is busy, it draws afresh."""
        chance = self._csma.persistence
        return int(math.log(1 - self._draw()) / math.log1p(-chance)) if chance < 1 else 0

    def _follows(self, time: int) -> bool:
        in_time = time == self._unkeyed_at and self._queue[0][0] < time
        return in_time and time - self.keyed_at < LONGEST_KEYING * self._csma.slot_time
