"""Wire version 1, made to look like version 2 to the layers: a sender's `Framing`, a receiver's `Reading`.

Version 1 differs in four ways that reach beyond its encoding. Every offer has the parameters. A receiver
holds only a window of blocks, and reports on that. A slot stands until another is given, so everyone answers
every burst. And a data frame tells its round and its time itself, and has no sequence number.
"""

from turncast.node.core import SECOND
from turncast.node.settings import MAX_BLOCKS, MAX_BURST, FilePlan, Geometry
from turncast.node.wire.bursts import Call, Extent, Framing
from turncast.node.wire.encoding import Encoding
from turncast.node.wire.frames import (
    PROBE_FINGERPRINT,
    Answer,
    Data,
    DataRun,
    Offer,
    Page,
    Parameters,
    Report,
    follows,
    probe_number,
)
from turncast.node.wire.reading import Position, Reading
from turncast.node.wire.versions import Versions

_LONGEST_BURST = 1_800 * SECOND  # well within the 71 minutes that `remaining` can say
_PROBE_SLOTS = 8  # so that a probe stays short, however many have not answered
# The share of packets still to be shared, beyond which a side link is not keeping up. It is half of the
# loss at which a sender suspects congestion.
_LAG = 0.08
_PROBE_PARAMETERS = Parameters(PROBE_FINGERPRINT, 1, Geometry(1, 1), window=1)


class Version1Framing(Framing):
    slots_stand = True

    def __init__(
        self, wire: Encoding, plan: FilePlan, transfer: int, parameters: Parameters, stream: Extent
    ) -> None:
        geometry = parameters.geometry
        blocks = MAX_BLOCKS if parameters.size is None else geometry.blocks(parameters.size)
        self._window = min(plan.window or MAX_BLOCKS, geometry.widest_window, blocks)
        super().__init__(wire, plan, transfer, parameters._replace(window=self._window), stream)
        if not plan.radio.mtu:
            self.page_size = max(self.page_size, wire.report_size(geometry.widest_window))

    def most_packets(self, frame: int) -> int:
        return max(1, min(_LONGEST_BURST // frame, MAX_BURST))

    def report_size(self, blocks: int, receiver: int, round: int) -> int:
        """A report lists every block from its base on, and not only those of one burst."""
        gone = self._stream.floor // self.parameters.geometry.block_bytes
        return self.wire.report_size(min(self._window, self._stream.blocks - gone))

    def read(self, report: Report) -> Report | None:
        """A receiver that has its first block, and has yet to store it, has no room beyond its window."""
        if (ours := super().read(report)) is None or not ours.needs or ours.needs[0][0]:
            return ours
        unlisted = max(0, self._window - sum(run for _, run in ours.needs))
        needs = *ours.needs, (self.parameters.geometry.block_packets, unlisted)
        return ours._replace(needs=needs, wants_rest=False)

    def offer(self, call: Call) -> Offer:
        return super().offer(call._replace(introduces=True))

    def beacon(self, call: Call) -> Offer:
        """Each offer replaces the open slots."""
        return self.offer(call._replace(slots=()))


class ProbingFraming(Framing):
    """Version 2, which asks in version 1 whether any receiver that it has not met takes nothing later.

    The question is an offer under the transfer's `probe_number`. It is no longer asked once a pipe has let go
    of its start, since such a receiver could then not be served.
    """

    def __init__(self, own: Framing, fallback: Version1Framing, plan: FilePlan, stream: Extent) -> None:
        super().__init__(own.wire, plan, own.transfer, own.parameters, stream)
        self._old, self.largest_frame = fallback.wire, fallback.frame_size

    def answers_probe(self, report: Report) -> bool:
        return report.transfer == probe_number(self.transfer) and report.version == 1

    def stranger_size(self) -> int:
        return 0 if self._stream.floor else self._old.report_size(0)

    def closing_pages(self, call: Call) -> list[Page]:
        pages = super().closing_pages(call)
        if self._stream.floor or not (call.open or call.unmet):
            return pages
        first = call.round * _PROBE_SLOTS % max(1, len(call.unmet))
        asked = (call.unmet[first:] + call.unmet[:first])[:_PROBE_SLOTS]
        slots = tuple(each for slot in call.slots for each in slot.singly() if each.receiver in asked)
        number = probe_number(self.transfer)
        question = Offer(
            number, call.round, 0, _PROBE_PARAMETERS, call.patience, Answer(0, 1), slots, call.open
        )
        return [*self._old.pages(question, 1 << 16), *pages]


class Version1Reading(Reading):
    version = 1
    slots_stand = True
    marks_calls = declines = counts_sources = False

    def __init__(self) -> None:
        super().__init__()
        self._offered = self._round = 0  # the latest rounds of an offer, and of any frame
        self._packets: set[int] = set()  # heard in that round
        self._side_lagged = False  # at any report

    def is_obsolete(self, frame: Data) -> bool:
        return frame.wrap > 0

    def is_early(self, frame: Data) -> bool:
        return False

    def hear_offer(self, offer: Offer) -> None:
        self._offered = offer.round

    def place(self, run: DataRun, *, open_pipe: bool) -> Position | None:
        last = run.last
        if open_pipe and follows(last.round, self._offered):
            return None  # the pipe may have ended since, which would make this block a short one
        if follows(last.round, self._round) or not self._packets:
            self._round, self._packets = last.round, set()
        names, before = [last.block << 16 | packet for packet in run.packets], len(self._packets)
        if last.round == self._round and len(names) > 1 and names[-1] in self._packets:
            return None  # a repeat cannot time the others
        if last.round == self._round and before <= MAX_BURST:
            self._packets.update(names)
        return Position(len(self._packets) - before, last.remaining, last.round)

    def word(self, report: Report, *, called: bool, unshared: float) -> Report:
        """All packets share one count. Help that depends on the pace would pass for congestion in it."""
        if report.heard is None:
            return report
        self._side_lagged |= unshared > _LAG * (report.heard + report.helped)
        return report if self._side_lagged else report._replace(heard=report.heard + report.helped)


def reading_for(version: int) -> Reading:
    return Version1Reading() if version == 1 else Reading()


def first_version(plan: FilePlan) -> int:
    """Silent receivers cannot say what they take, so they get version 1, unless the plan needs more."""
    return plan.wire or (2 if _needs_version_2(plan) or plan.silent_loss is None else 1)


def framing_for(
    version: int, versions: Versions, plan: FilePlan, transfer: int, parameters: Parameters, stream: Extent
) -> Framing:
    if version == 1:
        return Version1Framing(versions[1], plan, transfer, parameters, stream)
    own = Framing(versions[2], plan, transfer, parameters, stream)
    if plan.wire or _needs_version_2(plan):
        return own
    old, most = Version1Framing(versions[1], plan, transfer, parameters, stream), plan.radio.max_burst
    # A burst must have room to ask in that version, and then to go on in it.
    if most is not None and old.spacing(1) + own.offers_time() + old.offers_time() > most:
        return own
    return ProbingFraming(own, old, plan, stream)


def _needs_version_2(plan: FilePlan) -> bool:
    return plan.repeat or plan.latency is not None or plan.encrypt or plan.radio.mtu is not None
