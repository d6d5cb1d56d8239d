"""The rule at every listener: frames that overlap there are lost, and so is what arrives while it talks."""

from turncast.channel.air.impairments import Passage
from turncast.channel.air.spans import Crowd, Spans
from turncast.channel.events import Fate

NEVER = -(2**62)
_OUTAGE = ord(Fate.OUTAGE)


class Interference(Crowd):
    """When each of a graph's interferers talks. They share this record, in place of a link for each pair."""

    heard_until = NEVER  # the end of the last reception that was settled at any of them


class Listener:
    """What is on the air at one station."""

    __slots__ = ("arrivals", "deaf", "heard_until", "interference", "station")

    def __init__(self, station: int, links_in: int, interference: Interference | None) -> None:
        self.station = station
        self.deaf = Spans()
        # The frames of a single link cannot collide, so a listener with no other keeps no record of them.
        self.arrivals = Crowd() if links_in > 1 else None
        self.interference = interference
        self.heard_until = NEVER  # the end of the last reception that was settled here

    def expect(self, source: int, passage: Passage, stale: int) -> None:
        """Note when frames will be on the air here, and forget what ended before `stale`."""
        if self.arrivals is None:
            return
        self.arrivals.forget(source, stale)
        edges, delays = passage.edges, passage.delays
        # An erased frame is unreadable but still there. Only an outage takes the signal away.
        if _OUTAGE not in passage.fates and min(delays) == max(delays):
            self.arrivals.add(source, edges[0] + delays[0], edges[-1] + delays[0])
            return
        for index, delay in enumerate(delays):
            if passage.fates[index] != _OUTAGE:
                self.arrivals.add(source, edges[index] + delay, edges[index + 1] + delay)

    def obstacle(self, source: int, start: int, end: int) -> Fate | None:
        """What spoils a reception from `source` during this time, if anything does."""
        if start < self.deaf.end and self.deaf.overlaps(start, end):
            return Fate.DEAF
        if self.arrivals and self.arrivals.has_other(source, start, end):
            return Fate.COLLIDED
        if self.interference and self.interference.has_other(self.station, start, end):
            return Fate.COLLIDED
        return None

    def receive(self, source: int, start: int, end: int) -> Fate | None:
        """Settle a reception. No later stamp may change the answer, which is that of `obstacle`."""
        fate = self.obstacle(source, start, end)
        if fate is not Fate.DEAF:
            self.heard_until = end
            if self.interference and end > self.interference.heard_until:
                self.interference.heard_until = end
        return fate
