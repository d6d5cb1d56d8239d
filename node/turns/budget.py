"""How long a transmitter may stay on the air, and when it may go on it again.

A talker asks before every transmission, and says afterwards what it used. The only limit so far is the
radio's `max_burst`. Transmissions that follow each other with less than a pause between them count as one.
"""

from turncast.node.settings import Radio

_PAUSE_SHARE = 16  # of `max_burst`: long enough to cool and to let others in, and it costs 6%


class Budget:
    def __init__(self, radio: Radio) -> None:
        self.longest = radio.max_burst  # of one transmission, or None
        switching = 2 * radio.turnaround + radio.guard + radio.keying
        self.pause = 0 if self.longest is None else max(self.longest // _PAUSE_SHARE, switching)
        self._used = 0  # time on the air since the last pause
        self._off_since = 0

    def earliest(self, now: int, length: int) -> int:
        """When a transmission of this length may start."""
        if self.longest is None or not self._used or self._used + length <= self.longest:
            return now
        return max(now, self._off_since + self.pause)

    def spend(self, start: int, end: int) -> None:
        rested = start >= self._off_since + self.pause
        self._used = end - start + (0 if rested else self._used)
        self._off_since = end
