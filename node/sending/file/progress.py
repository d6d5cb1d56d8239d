"""How far a transfer has come, frame by frame, as the sender of the file protocol reckons it.

Reports say what the slowest receiver holds, but only between bursts. Within one, each packet counts for as
much as it is expected to bring, be it source or repair. So the figure rises at one pace from start to end.
"""

from collections.abc import Sequence

from turncast.node.core import MILLISECOND
from turncast.node.events import Progress
from turncast.node.sending.file import planner
from turncast.node.sending.file.burst import Burst
from turncast.node.sending.file.roster import Peer
from turncast.node.sending.file.window import Window
from turncast.node.settings import FilePlan, Geometry
from turncast.node.storage.interfaces import Source

_INTERVAL = 100 * MILLISECOND


class ProgressMeter:
    def __init__(self, source: Source, plan: FilePlan, geometry: Geometry, window: Window) -> None:
        self._source, self._plan, self._geometry, self._window = source, plan, geometry, window
        self._start = self._stop = 0  # bytes of the stream, before and after the current burst
        self._told_at = 0

    def begin(self, burst: Burst, peers: Sequence[Peer]) -> None:
        """`peers` are those for whose sake it is sent."""
        if self._plan.repeat:
            self._start, self._stop = self._stop, self._stop + burst.packets * self._geometry.payload
            return
        reach = self._reach()
        held = self._stop
        if peers and self._plan.silent_loss is None:
            held = max(0, reach - max(map(self._lacking, peers)) * self._geometry.payload)
        gain = round(burst.packets * self._worth(burst, peers) * self._geometry.payload)
        # A live stream's blocks are short, and a burst carries all that there is.
        stop = reach if self._plan.latency is not None else min(reach, held + gain)
        # An earlier guess that was a little high is made up for gradually.
        self._start, self._stop = (max(held, self._stop) if self._stop <= stop else held), stop

    def tick(self, burst: Burst, now: int, handed_until: int) -> list[Progress]:
        """Frames that were handed over count as they leave the air, which is over at `handed_until`."""
        if not burst.packets or (burst.left and now - self._told_at < _INTERVAL):
            return []
        self._told_at, size = now, self._source.size
        left = min(burst.duration, burst.left + max(0, handed_until - now)) if burst.left else 0
        done = self._stop - (self._stop - self._start) * left // burst.duration
        if self._plan.repeat and size:
            done %= size  # of the current pass
        unpadded = self._window.cuts.unpadded
        return [Progress(now, unpadded(done), size and unpadded(size))]

    def _reach(self) -> int:
        """The end of the last block of which anything has been sent."""
        reach = self._window.frontier * self._geometry.block_bytes
        return min(reach, self._source.size or reach)

    def _lacking(self, peer: Peer) -> int:
        """Its packets up to there, of which only the last block may be short."""
        last = max(0, self._window.frontier - 1)
        earlier = peer.needs.total(last, self._geometry.block_packets)
        needs = earlier + peer.needs.of(last, self._window.cuts.packets_in(last))
        return max(0, needs - round(peer.since.total() * (1 - _loss(peer))))

    def _worth(self, burst: Burst, peers: Sequence[Peer]) -> float:
        """The share of a burst's packets that the slowest receiver will have a use for."""
        if self._plan.silent_loss is None or not burst.portions:
            return 1 - max(map(_loss, peers), default=0)
        count = burst.portions[0].sources
        return count / planner.packets_for_silent(count, self._plan.silent_loss, self._geometry.field_bits)


def _loss(peer: Peer) -> float:
    return peer.loss.count.loss if peer.loss.count else 0
