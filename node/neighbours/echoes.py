"""Passes on the sender's offer and close frames, for neighbours that hardly hear it."""

import hashlib
from collections import deque
from collections.abc import Hashable

from turncast.node.wire.frames import Close, Offer
from turncast.node.wire.side import MAX_PIECE

_ECHOERS = 4  # about so many members pass each one on, since a few may have missed it
_REMEMBERED = 256


class Echoes:
    """One receiver's. An offer's copies differ only in their times, and are passed on once."""

    def __init__(self, member: int) -> None:
        self.deadline: int | None = None
        self._member = member
        self._passed: deque[Hashable] = deque(maxlen=_REMEMBERED)
        self._waiting: list[tuple[int, bytes]] = []

    def hear(self, frame: Offer | Close, raw: bytes, members: int, now: int) -> None:
        """`members` is the size of the cluster, as far as it is known."""
        gist = len(raw), frame._replace(remaining=0, timetable=None) if isinstance(frame, Offer) else frame
        if len(raw) > MAX_PIECE or gist in self._passed:
            return
        self._passed.append(gist)
        round = frame.round if isinstance(frame, Offer) else -1
        draw = int.from_bytes(hashlib.sha256(b"echo %d %d" % (self._member, round)).digest()[:4])
        if draw % members < _ECHOERS:
            self._waiting.append((frame.transfer, raw))
            self.deadline = now

    def take(self) -> list[tuple[int, bytes]]:
        """The frames to pass on now, each with its transfer."""
        waiting, self._waiting, self.deadline = self._waiting, [], None
        return waiting
