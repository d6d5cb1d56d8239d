"""One transfer's delivery and flow, in one version of the wire format: all that a sender has to send."""

from collections.abc import Iterator, Mapping

from turncast.node.core import MICROSECOND, MILLISECOND
from turncast.node.delivery.sources.outgoing import Outgoing
from turncast.node.delivery.sources.progress import ProgressMeter
from turncast.node.delivery.sources.repeats import Carousel, manifest_again
from turncast.node.events import Progress, Status
from turncast.node.flow.outflow import Outflow
from turncast.node.layers import Allowance, Load, Loss, Portion
from turncast.node.settings import FilePlan
from turncast.node.wire.bursts import Burst, Framing, Run
from turncast.node.wire.frames import FrameError, Report

_STRIDE = MILLISECOND  # of one block, among others that are interleaved with it; a fade is seldom shorter
_HURRIED = (
    50 * MICROSECOND
)  # with frames this close, changing block costs both hosts much, so runs stay whole


class Transfer:
    def __init__(self, stream: Outgoing, plan: FilePlan, framing: Framing, sent: int = 0) -> None:
        """`sent` counts the packets that went before, in another version."""
        self.stream, self.framing, self._plan = stream, framing, plan
        geometry, window = framing.parameters.geometry, framing.parameters.window or plan.window
        self.flow = Outflow(
            stream, geometry, framing.transfer, window=window, silent_loss=plan.silent_loss, sent=sent
        )
        self._progress = ProgressMeter(stream, plan)
        self._manifest: list[Portion] = []  # that is to go again
        self._carousel = None
        if plan.repeat and stream.size is not None:
            most = plan.radio.max_burst and plan.radio.max_burst // framing.spacing(1)
            self._carousel = Carousel(geometry, stream.size, most)

    @property
    def has_more(self) -> bool:
        """Whether there are packets to send even if nobody answers."""
        return self.flow.unsent or bool(self._manifest or self._carousel)

    def load(self, audience: Mapping[int, Loss], allowance: Allowance) -> Load:
        flow, stream = self.flow, self.stream
        if self._carousel and not flow.unsent:
            flow.queue(self._carousel.next(), spread=True)
        elif self._manifest and not flow.unsent:
            flow.queue(self._manifest)
            self._manifest = []
        for_silent = flow.owes_silent and not flow.unsent
        load = flow.plan(audience, allowance)
        if for_silent:
            geometry, loss = self.framing.parameters.geometry, self._plan.silent_loss or 0
            self._manifest = manifest_again(geometry, stream.size, stream.source.head, load.packets, loss)
        return load

    def fill(self, burst: Burst, *, reported: bool) -> tuple[int, Iterator[Run]]:
        """The first block in a burst that reports will follow or not, and its frames."""
        portions = self.flow.take(burst.packets, reported=reported)
        self._progress.begin(self.flow.advance(portions))
        stride = burst.run if burst.spacing < _HURRIED else max(1, min(burst.run, _STRIDE // burst.spacing))
        first = portions[0].block if portions else self.flow.frontier
        return first, burst.runs(self.flow.code(portions, stride))

    def progress(self, burst: Burst, now: int, handed_until: int) -> list[Progress]:
        """Frames that were handed over count as they leave the air, which is over at `handed_until`."""
        left = min(burst.duration, burst.left + max(0, handed_until - now)) if burst.left else 0
        return self._progress.tick(left / burst.duration, now) if burst.packets else []

    def check(self, report: Report) -> None:
        """Refuse a claim that no receiver of this stream could make."""
        blocks = self.stream.blocks
        if report.base > blocks:
            raise FrameError("block out of range")
        if report.status is Status.COMPLETE and (self.stream.size is None or report.base not in (0, blocks)):
            raise FrameError("confirms a transfer that is not over")
