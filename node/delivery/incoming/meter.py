"""Tells how much of a transfer a receiver has, in `Progress` events that never go back.

What the sink has taken is told at once. But a block may take hours, so the packets that wait for the sink are
counted too, now and then.
"""

from turncast.node.core import MILLISECOND
from turncast.node.delivery.interfaces import Sink
from turncast.node.events import Event, Progress
from turncast.node.flow.inflow import Inflow
from turncast.node.settings import Geometry

_INTERVAL = 250 * MILLISECOND  # often enough for a progress bar
_PER_BLOCK = MILLISECOND // 10  # longer for each block in hand, so that counting stays a small cost


class Meter:
    def __init__(self, inflow: Inflow, geometry: Geometry, events: list[Event]) -> None:
        self._inflow, self._geometry, self._events = inflow, geometry, events
        self._next_count = self._held = 0

    def count(self, sink: Sink | None, now: int) -> None:
        if now < self._next_count:
            return
        inflow, geometry = self._inflow, self._geometry
        self._next_count = now + _INTERVAL + _PER_BLOCK * len(inflow.held)
        if packets := inflow.packets_ahead():
            self.tell(sink, inflow.cursor * geometry.block_bytes + packets * geometry.payload, now)

    def tell(self, sink: Sink | None, reach: int, now: int) -> None:
        """We have `reach` bytes of the stream. A live stream's padding does not count."""
        padding, size = (sink.padding, sink.size or self._inflow.size) if sink else (0, self._inflow.size)
        self._held, total = max(self._held, reach - padding), size and size - padding
        self._events.append(Progress(now, min(self._held, total or self._held), total))
