"""Frames that have come before the offer without which they cannot be used."""

from collections import deque
from collections.abc import Hashable
from typing import NamedTuple

_MOST_BYTES = 4 << 20  # far more than comes between two beacons
_WEIGHT = 1_024  # of the objects around a frame, if it is the only one that waits for its offer


class Early(NamedTuple):
    frame: bytes
    arrival: int
    origin: Hashable
    is_data: bool


class EarlyFrames:
    """By what they wait for: a transfer's number, or the hint of its key. The oldest make room."""

    def __init__(self) -> None:
        self._waiting: dict[int | bytes | None, deque[Early]] = {}
        self._bytes = 0

    def keep(self, awaited: int | bytes | None, early: Early) -> None:
        self._waiting.setdefault(awaited, deque()).append(early)
        self._bytes += len(early.frame) + _WEIGHT
        while self._bytes > _MOST_BYTES:
            awaited, oldest = next(iter(self._waiting.items()))
            self._bytes -= len(oldest.popleft().frame) + _WEIGHT
            if not oldest:
                del self._waiting[awaited]

    def take(self, *awaited: int | bytes | None) -> list[Early]:
        """In the order in which they came."""
        taken = [early for each in awaited for early in self._waiting.pop(each, ())]
        self._bytes -= sum(len(early.frame) + _WEIGHT for early in taken)
        return sorted(taken, key=lambda early: early.arrival)
