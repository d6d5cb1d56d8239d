"""To whom a listener answers, and with how many bytes at most.

It never sends an address more than it has had from there, so that a forged one gains nobody an amplifier.
"""

from collections.abc import Hashable

from turncast.node.core import Transmission

_MOST_ORIGINS = 4  # of one round that are kept apart: a talker's own, and a few that relay or replay it


class ReturnPath:
    def __init__(self) -> None:
        self.origin: Hashable = None
        self._credit = 0  # bytes that the origin has sent us, less those that we have sent it
        self._round: dict[
            Hashable, int
        ] = {}  # the bytes that each origin has sent this round, repeats and all

    def follow(self, origin: Hashable) -> None:
        if origin != self.origin:
            self.origin, self._credit = origin, 0

    def earn(self, size: int, origin: Hashable) -> None:
        """Count bytes that were news."""
        if origin == self.origin:
            self._credit += size

    def begin_round(self) -> None:
        self._round.clear()

    def note(self, size: int, origin: Hashable) -> None:
        """Count any bytes of this round, for `choose`."""
        if origin in self._round or origin == self.origin or len(self._round) < _MOST_ORIGINS:
            self._round[origin] = self._round.get(origin, 0) + size

    def choose(self, round: int, *, proven: bool) -> None:
        """A talker may move, but copies of its frames from elsewhere must not draw our reports away.

        So each origin gets a turn until one is `proven`, and that one stays while it is heard.
        """
        origins = list(self._round)
        if origins and origins != [self.origin]:
            if not proven or self.origin not in origins:
                self.origin = origins[round % len(origins)]
            self._credit = self._round[self.origin]
        self._round = dict.fromkeys(origins, 0)

    def send(self, copies: list[bytes], now: int) -> list[Transmission]:
        copies = copies[: self._credit // len(copies[0])]
        self._credit -= sum(map(len, copies))
        return [Transmission(now, now, copies, self.origin)] if copies else []
