"""How far a transfer has come, frame by frame, as its sender reckons it.

Reports say what the slowest receiver holds, but only between bursts. Within one, each packet counts for as
much as it is expected to bring, be it source or repair. So the figure rises at one pace from start to end.
"""

from turncast.node.core import MILLISECOND
from turncast.node.delivery.sources.outgoing import Outgoing
from turncast.node.events import Progress
from turncast.node.layers import Advance
from turncast.node.settings import FilePlan

_INTERVAL = 100 * MILLISECOND  # as often as a display is worth redrawing


class ProgressMeter:
    def __init__(self, stream: Outgoing, plan: FilePlan) -> None:
        self._stream, self._plan = stream, plan
        self._start = self._stop = 0  # bytes of the stream, before and after the current burst
        self._told_at = 0

    def begin(self, burst: Advance) -> None:
        if self._plan.repeat:
            self._start, self._stop = self._stop, self._stop + burst.gain
            return
        held = self._stop if burst.held is None else burst.held
        # A live stream's blocks are short, and a burst carries all that there is.
        stop = burst.reach if self._plan.latency is not None else min(burst.reach, held + burst.gain)
        # An earlier guess that was a little high is made up for gradually.
        self._start, self._stop = (max(held, self._stop) if self._stop <= stop else held), stop

    def tick(self, left: float, now: int) -> list[Progress]:
        """`left` is the share of the burst that is still to be sent."""
        if left and now - self._told_at < _INTERVAL:
            return []
        self._told_at, size, unpadded = now, self._stream.size, self._stream.unpadded
        done = self._stop - int((self._stop - self._start) * left)
        if self._plan.repeat and size:
            done %= size  # of the current pass
        return [Progress(now, unpadded(done), size and unpadded(size))]
