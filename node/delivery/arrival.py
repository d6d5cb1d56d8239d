"""Which of two transfers is the earlier, so that it never undoes the later.

Mostly it is the one that was heard first. But a sender may have been cut off from its start, and a recording
is heard long after it was made, so a sender also states when it began. Clocks differ and are set back, so
two such stamps are compared only where they seem to come from one clock. In docs/keys.md is what remains.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

from turncast.node.core import SECOND
from turncast.node.settings import Stamp

Clock = Callable[[], int]  # nanoseconds since 1970

_OVERTAKING = 10 * SECOND  # the most by which a transfer's first round is taken to trail its stamp
_RECALLED = 1_024


class Arrival(NamedTuple):
    """What is known of when a transfer began."""

    transfer: int = 0
    stamp: Stamp | None = None
    keyed: bool = False
    replayable: bool = False  # it is keyed, yet no nonce will show that it is no recording
    prompt: bool = True  # it was heard in its first round, so it had only just begun
    heard: int = 0  # for the first time, by the receiver's clock

    def precedes(self, other: "Arrival") -> bool:
        if (self.transfer, self.stamp) == (other.transfer, other.stamp):
            return False
        if self.stamp and other.stamp and self._shares_clock(other) and self.stamp.time != other.stamp.time:
            return self.stamp.time < other.stamp.time
        if self.replayable:
            return self._began() < other.heard
        return self.heard < other._began()

    def _began(self) -> int:
        """At the latest, on the receiver's clock."""
        return min(self.stamp.time, self.heard) if self.replayable and self.stamp else self.heard

    def _shares_clock(self, other: "Arrival") -> bool:
        """Whether its stamp says more beside the other's than beside the receiver's clock."""
        assert self.stamp and other.stamp
        ours_ahead, theirs_ahead = self.stamp.time > self.heard, other.stamp.time > self.heard
        if self.replayable and ours_ahead:
            return True
        if self.stamp.host != other.stamp.host or (theirs_ahead and not ours_ahead):
            return False
        second = self if self.heard > other.heard else other
        return not second.prompt or abs(self.stamp.time - other.stamp.time) < _OVERTAKING

    def __str__(self) -> str:
        host, sent = (self.stamp.host, self.stamp.time) if self.stamp else (0, 0)
        flags = self.keyed | self.replayable << 1 | self.prompt << 2
        return f"{self.transfer:x}:{flags}:{self.heard}:{host:x}:{sent}"

    @staticmethod
    def parse(text: str) -> "Arrival":
        transfer, flags, heard, host, sent = text.split(":")
        stamp = Stamp(int(sent), int(host, 16)) if int(sent) else None
        keyed, replayable, prompt = (bool(int(flags) >> bit & 1) for bit in range(3))
        return Arrival(int(transfer, 16), stamp, keyed, replayable, prompt, int(heard))


class Arrivals:
    """Says when each transfer was first heard. One that comes back after a silence keeps its place."""

    def __init__(self, clock: Clock = time.time_ns) -> None:
        self._clock = clock
        self._latest = 0
        self._stored: dict[int, Arrival] = {}

    def date(self, arrival: Arrival) -> Arrival:
        known = self._stored.get(arrival.transfer)
        if known and known.stamp == arrival.stamp and not arrival.prompt:
            return arrival._replace(heard=known.heard, prompt=known.prompt and not arrival.replayable)
        now = self._clock()
        # A coarse clock must not make two alike, and one that was set back must be followed.
        self._latest = self._latest + 1 if 0 <= self._latest - now < SECOND else now
        return arrival._replace(heard=self._latest)

    def keep(self, arrival: Arrival) -> None:
        """It is being stored."""
        self._stored.pop(arrival.transfer, None)
        self._stored[arrival.transfer] = arrival
        if len(self._stored) > _RECALLED:
            del self._stored[next(iter(self._stored))]

    def latest(self, count: int) -> list[Arrival]:
        return list(self._stored.values())[-count:]
