"""When a burst will end, which is what a listener's slot counts from.

Every frame says how long its burst has left, at the talker's pace. The link may be slower than that, so the
rest is stretched as the frames so far were.
"""

from collections import deque

from turncast.node.core import MILLISECOND
from turncast.node.wire.frames import FAR_OFF

_RECENT = 8  # frames. The latest end that they tell is proof against reordering, and still follows the link
_BASELINE_FRAMES, _BASELINE_TIME = 16, 20 * MILLISECOND  # the least over which spacing is judged, given more
_NOISE = 1.1  # a stretch below this is the hosts' timers
_MOST_STRETCH = 64  # the slowest link that a talker allows for


class BurstEnd:
    def __init__(self) -> None:
        self.time = 0
        self.unheard = 0  # `remaining` of the latest frame
        self.drift = 0  # how much later than first announced the latest burst of data ended
        self._ends: deque[int] = deque(maxlen=_RECENT)
        self._marks: deque[tuple[int, int]] = deque(maxlen=2)  # an earlier frame's arrival and `remaining`
        self._unmarked = 0
        self._stretch = 1.0
        self._first_end: int | None = None
        self._has_data = False

    def begin(self) -> None:
        self._ends.clear()
        self._marks.clear()
        self._first_end, self._has_data = None, False

    def note_untimed(self, now: int) -> None:
        """Data whose burst we know nothing of. An earlier burst's drift must not be taken for this one's."""
        self.time, self.drift = max(self.time, now), 0

    def note(self, now: int, remaining: int, frames: int, *, data: bool) -> None:
        self._ends.append(now + remaining)
        self.time, self.unheard = max(self._ends), remaining
        if remaining == FAR_OFF:
            return
        if self._first_end is None:
            self._first_end = now + remaining
        self._has_data |= data
        if self._has_data:
            self.drift = max(0, now + remaining - self._first_end)
        marks = self._marks
        if marks and (announced := marks[0][1] - remaining) > 0:
            self._stretch = min((now - marks[0][0]) / announced, _MOST_STRETCH)
        self._unmarked += frames
        if not marks or (self._unmarked >= _BASELINE_FRAMES and marks[-1][1] - remaining >= _BASELINE_TIME):
            marks.append((now, remaining))
            self._unmarked = 0
        if self._stretch > _NOISE:
            self.time = max(self.time, now + round(remaining * self._stretch))
