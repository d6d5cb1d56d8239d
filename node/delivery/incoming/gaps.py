"""What a sink is given in place of blocks that will never be whole.

Source packets are plain bytes of the stream, so a block that cannot be decoded may still hold whole files.
The sink therefore gets whatever source packets there are, and each gap between them costs only the files in
it. A live stream that may skip is different: it goes on at the next whole block, and the gap is reported.
"""

from turncast.node.delivery.interfaces import Sink
from turncast.node.events import Event, Gap
from turncast.node.flow.inflow import Inflow
from turncast.node.flow.wants import ENDLESS


class Gaps:
    def __init__(self, inflow: Inflow, block_bytes: int, events: list[Event]) -> None:
        self.lost_before = 0  # no more packets of an earlier block will come
        self._inflow, self._block_bytes, self._events = inflow, block_bytes, events
        self._skipped_to: int | None = None

    def bridge(self, sink: Sink) -> None:
        """Hand over the next remains of the cursor's block, or else move on to the next block with any."""
        inflow = self._inflow
        following = min([self.lost_before, *(block for block in inflow.held if block > inflow.cursor)])
        sink.write(*inflow.remains(inflow.cursor, sink.offset) or (b"", following * self._block_bytes))

    def skip(self, sink: Sink, now: int) -> None:
        """Move a live stream on to the next whole block. Skips that touch each other are one gap."""
        inflow = self._inflow
        whole = (block for block in inflow.held if block > inflow.cursor and inflow.is_whole(block))
        if inflow.cursor != self._skipped_to:
            self._events.append(Gap(now, inflow.cursor))
        self._skipped_to = min([self.lost_before, *whole])
        sink.skip(self._skipped_to * self._block_bytes)

    def salvage(self, sink: Sink) -> None:
        """The transfer ends short. Hand over all that there is, once for each pass that the sink makes."""
        sink.drain()
        while not sink.finished:
            wants = sink.wants
            for block in self._inflow.sweep(wants):
                stop = (block + 1) * self._block_bytes
                while sink.wants is wants and not sink.finished and sink.offset < stop:
                    if (remains := self._inflow.remains(block, sink.offset)) is None:
                        break
                    sink.write(*remains)
                    sink.drain()
            if sink.wants is wants:
                sink.write(b"\0", ENDLESS)  # all the rest is a gap
                sink.drain()
