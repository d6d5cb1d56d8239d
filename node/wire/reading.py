"""Where a data frame lies in its burst, and whether it has been heard before.

In wire version 2 a data frame has only a sequence number. Offers say at which number the burst ends, and how
far apart its frames are. `adapter.py` reads version 1 into the same `Position`.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from turncast.node.wire.frames import FAR_OFF, SEQUENCES, Data, DataRun, Offer, Report, Timetable

_REMEMBERED = 1_024  # sequence numbers, to tell a late frame from a repeated one


class Position(NamedTuple):
    """Of data frames that came together."""

    fresh: int  # how many had not been heard before
    remaining: int | None = None  # from the last to the burst's end; below 0 if a later burst has begun
    round: int | None = None  # if the frames tell


def _appended(bits: int, ones: int) -> int:
    return (bits << ones) | ((1 << ones) - 1)


class Reading:
    """How a receiver reads one transfer's frames, and words its reports. The layers never ask the version."""

    version = 2
    slots_stand = False  # whether a slot holds until another is given, or else for its round alone
    marks_calls = True  # whether an offer says that no more data follows it
    declines = True  # whether a report can say that it wants no later blocks for now
    counts_sources = True  # whether a pipe's data frames say how long their block is

    def __init__(self) -> None:
        self._gaps = 0
        self._wrap = SEQUENCES
        self._next: int | None = None  # without wrapping
        self._seen = 0  # bit k is the frame k before the latest
        self._timetable: Timetable | None = (
            None  # this round's; its `sequence` is that of the first frame after it
        )

    def is_obsolete(self, frame: Data) -> bool:
        """Whether it belongs to the stream as it was before the sender fell back on an earlier version."""
        return False

    def is_early(self, frame: Data) -> bool:
        """Whether it is of an earlier version, which has yet to be offered."""
        return not frame.wrap

    def begin_round(self) -> None:
        self._timetable = None

    def hear_offer(self, offer: Offer) -> None:
        if (timetable := offer.timetable) is None:
            return
        ahead = 0 if self._next is None else (timetable.sequence - self._next) % SEQUENCES
        if self._next is None:
            self._next = timetable.sequence
        elif ahead >= SEQUENCES - self._wrap // 4:
            ahead -= SEQUENCES  # data has overtaken this offer
        elif ahead:
            self._skip(ahead)
            ahead = 0
        self._timetable = timetable._replace(sequence=self._next + ahead + timetable.frames)

    def place(self, run: DataRun, *, open_pipe: bool) -> Position | None:
        """None if the frames must wait for an offer, or several must be looked at one by one."""
        self._wrap = run.last.wrap
        if (index := self._take(run.last.sequence, self._wrap, run.steps)) is None:
            return None if run.steps else Position(0)
        if (timetable := self._timetable) is None:
            return Position(len(run.packets))
        remaining = timetable.tail + (timetable.sequence - 1 - index) * timetable.spacing
        return Position(len(run.packets), remaining if index < timetable.sequence else -1)

    def word(self, report: Report, *, called: bool, unshared: float) -> Report:
        """`called` if the last frame heard was a call. Neighbours have yet to share `unshared` packets."""
        return report._replace(unheard=0 if called else FAR_OFF, gaps=self._gaps)

    def _skip(self, count: int) -> None:
        assert self._next is not None
        self._gaps += self._seen & 1  # or an offer has shown this gap already
        self._next += count
        self._seen <<= min(count, _REMEMBERED)

    def _take(self, sequence: int, wrap: int, steps: Sequence[int]) -> int | None:
        """Frames that are `steps` apart, up to `sequence`. Its unwrapped value, or None if they are no news
        or not in order."""
        span = sum(steps)
        if self._next is None:
            self._next = sequence - span
        ahead = (sequence - span - self._next) % wrap
        if ahead + span >= wrap - wrap // 4 or 0 in steps:
            behind = wrap - 1 - ahead
            if steps or behind >= _REMEMBERED or self._seen >> behind & 1:
                return None
            self._seen |= 1 << behind
            return self._next - 1 - behind
        if ahead:
            self._skip(ahead)
        if span == len(steps):
            seen = _appended(self._seen, span + 1)
        else:
            seen = self._seen << 1 | 1
            for step, alike in groupby(steps):
                times = len(list(alike))
                if step == 1:
                    seen = _appended(seen, times)
                else:
                    for _ in range(times):
                        seen = seen << min(step, _REMEMBERED) | 1
            self._gaps += len(steps) - steps.count(1)
        self._seen = seen & (1 << _REMEMBERED) - 1
        self._next += span + 1
        return self._next - 1
