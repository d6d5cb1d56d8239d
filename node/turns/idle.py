"""The listener's half of the rule for silence: how long it waits for a talker that it no longer hears.

The talker announces its timeout, and for how long it may go on calling. A listener bears a quarter more
silence than that timeout, so that the talker gives up first. One that has finished *lingers* for as
long as the talker may call, since its confirmation may have been lost. A close ends either wait.
"""

from turncast.node.core import MILLISECOND
from turncast.node.wire.frames import Patience

_STRAGGLERS = 300 * MILLISECOND  # how long frames that a close has overtaken are waited for


class IdleTimer:
    def __init__(self, timeout: int, now: int) -> None:
        self.heard_at = now
        self.closed = False
        self.timeout = timeout
        self._linger = 0

    def hear(self, now: int) -> None:
        self.heard_at = max(self.heard_at, now)

    def follow(self, patience: Patience) -> None:
        self.timeout, self._linger = patience

    def shorten(self, timeout: int) -> None:
        self.timeout = min(self.timeout, timeout)

    def close(self, now: int) -> None:
        self.heard_at, self.closed = now, True

    def deadline(self, *, finished: bool) -> int:
        if self.closed:
            return self.heard_at + _STRAGGLERS
        return self.heard_at + max(self.timeout + self.timeout // 4, self._linger * finished)
