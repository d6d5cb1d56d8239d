"""What a run's events add up to. No figure comes from the model, and memory does not grow with the run."""

import hashlib
import math
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from turncast.channel.events import Aired, Fate, HostDrop, LateHandover, LateStart, SideAired, Summary
from turncast.experiments.runs.audit import Audit
from turncast.experiments.runs.checks import Findings
from turncast.experiments.runs.recorded import Recorded, Records
from turncast.experiments.runs.spending import Spending, Spent
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.link_tables import Pair
from turncast.node.core import SECOND
from turncast.node.events import (
    BlockDone,
    BurstSent,
    FileRecord,
    Heard,
    Late,
    Progress,
    ReceiveEnded,
    SendEnded,
    Status,
)

_HISTOGRAM_BITS = 12
_MOST_FAREWELLS = 256  # transmissions that may follow the end of a transfer


@dataclass(frozen=True, slots=True)
class LinkCounts:
    """Frames aired on one receiver's link, and how many its loss models erased."""

    frames: int
    erased: int
    acks: int
    acks_erased: int


@dataclass(frozen=True, slots=True)
class Air:
    """The sender's time on the air, in the file protocol."""

    data_frame: int  # bytes, without the link's overhead
    data_seconds: float
    control_seconds: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Measured:
    """One transfer. A figure is None when the events that give it are missing."""

    finished: bool  # the sender reached its end
    lacking: dict[int, str]  # why each receiver without the sender's bytes lacks them
    unconfirmed: tuple[int, ...]  # receivers from which the sender did not hear "complete"
    blocks: int
    rounds: int
    packets: int
    file_bytes: int | None
    stream_bytes: int | None
    link_seconds: float | None
    wall_seconds: float | None
    mean_seconds: float | None  # of a block; in the file protocol, link_seconds / blocks
    completions: dict[float, int]  # block protocol: blocks by their seconds, to four digits
    rounds_per_block: dict[int, int]  # block protocol: blocks by their rounds
    # Of a block's seconds. It is taken from one block to the next, so that a change of loss hardly swells it.
    block_deviation: float | None = None
    links: tuple[LinkCounts, ...]
    network: dict[Pair, tuple[int, int]]  # the frames aired on every link, and how many of them were erased
    stations: tuple[Spent, ...]
    forward: dict[str, int]  # the sender's frames on all links, by fate
    back: dict[str, int]
    collisions: int
    late_frames: int
    host_drops: int
    timing_error: dict[str, int] | None
    digest: str | None
    side_bytes: int = 0  # all that went on the air of the side link
    start: int  # the link time of the first frame
    source_packets: int | None  # in the stream, as the receivers counted them
    air: Air | None
    recorded: dict[str, float] = field(default_factory=dict)  # by a protocol of the user's own
    findings: Findings | None = field(compare=False, repr=False)  # what is tested, apart from these figures

    @property
    def verified(self) -> bool:
        """Every receiver holds the sender's bytes, by SHA-256."""
        return self.finished and not self.lacking

    @property
    def succeeded(self) -> bool:
        """They do, and the sender knows it."""
        return self.problem is None

    @property
    def problem(self) -> str | None:
        """The first reason why the transfer did not succeed."""
        if not self.finished:
            return "the sender did not get to the end of the transfer."
        for receiver, reason in self.lacking.items():
            return f"receiver {receiver} {reason}."
        for receiver in self.unconfirmed:
            why = "" if (receiver, 0) in self.network else ", since it has no link to the sender"
            return f"receiver {receiver} did not confirm{why}."
        return None

    @property
    def completed(self) -> int:
        """Block protocol: how many blocks were timed."""
        return sum(self.completions.values())


class Tally:
    """Takes the events of all stations and of the channel, each one's in its own order and none far ahead.

    They are also audited against `scenario`, which need not be the one that was run.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._receivers = receivers = scenario.receivers
        self._overhead, self._by_block = scenario.overhead, scenario.block_protocol
        self._own_protocol = scenario.own_protocol
        self._audit = Audit(scenario)
        self._records = Records()
        self._spending = Spending(scenario)
        self._channel_time = 0
        self._sizes: Counter[int] = Counter()  # of the sender's frames
        self._airtime = 0
        self._last_aired: deque[tuple[int, int]] = deque(maxlen=_MOST_FAREWELLS)  # start and length
        self._ranks: Counter[int] = Counter()
        self._began: tuple[int, int] | None = None  # the sender's first link time and wall time
        self._latest = (0, 0)
        self._ended: SendEnded | None = None
        self._rounds = self._packets = self._block_time = 0
        self._last_took: int | None = None
        self._squared_steps = 0  # from each block's time to the next one's
        self._completions: Counter[int] = Counter()
        self._rounds_per_block: Counter[int] = Counter()
        self._outcomes: dict[int, tuple[Status, str, bytes]] = {}
        self._aired = [0] * (receivers + 1)  # by station
        self._erased: dict[int, dict[int, int]] = {k: {} for k in range(receivers + 1)}  # by source, listener
        for source, listener in scenario.network:
            self._erased[source][listener] = 0
        self._forward: Counter[str] = Counter()
        self._back: Counter[str] = Counter()
        self._late = self._host_drops = self._side_bytes = 0
        self._summary: Summary | None = None

    def add(self, station: int | None, event: object, wall: int) -> None:
        """`station` is None for the channel."""
        self._audit.add(station, event)
        if station is None:
            self._add_from_channel(event)
        elif type(event) is Late:
            self._late += event.frames
        elif type(event) is Recorded:
            self._records.add(station, event)
        elif station == 0:
            self._add_from_sender(event, wall)
        elif type(event) is Heard:
            self._ranks[station] += event.rank
        elif type(event) is ReceiveEnded:
            self._outcomes[station] = event.status, event.detail, _fingerprint(event.files)

    def measured(self) -> Measured:
        ended, summary, timed = self._ended, self._summary, self._completions.total()
        blocks = ended.blocks if ended else timed
        everyone = range(1, self._receivers + 1)
        confirmed = {r.receiver for r in ended.results if r.status is Status.COMPLETE} if ended else set()
        sent = _fingerprint(ended.files) if ended else None
        lacking = {k: reason + self._why(k) for k in everyone if (reason := self._lack(k, sent))}
        if self._own_protocol:  # whose return is its word that all have the data
            confirmed = {k for k in everyone if k not in lacking}
        link_seconds = wall_seconds = mean_seconds = None
        if self._began:
            link_seconds = (self._latest[0] - (ended.start if ended else self._began[0])) / SECOND
            wall_seconds = (self._latest[1] - self._began[1]) / SECOND
        if timed:
            mean_seconds = self._block_time / timed / SECOND
        elif link_seconds and blocks and confirmed:
            mean_seconds = link_seconds / blocks
        network = {
            (source, listener): (self._aired[source], erased)
            for source, own in self._erased.items()
            for listener, erased in sorted(own.items())
        }
        return Measured(
            finished=ended is not None,
            lacking=lacking,
            unconfirmed=tuple(k for k in everyone if k not in confirmed),
            blocks=blocks,
            rounds=self._rounds,
            packets=ended.packets if ended else self._packets,
            file_bytes=sum(file.size for file in ended.files) if ended else None,
            stream_bytes=ended.stream_bytes if ended else None,
            link_seconds=link_seconds,
            wall_seconds=wall_seconds,
            mean_seconds=mean_seconds,
            completions={time / SECOND: count for time, count in sorted(self._completions.items())},
            rounds_per_block=dict(sorted(self._rounds_per_block.items())),
            block_deviation=math.sqrt(self._squared_steps / (timed - 1) / 2) / SECOND if timed > 1 else None,
            links=tuple(
                LinkCounts(*network.get((0, k), (0, 0)), *network.get((k, 0), (0, 0))) for k in everyone
            ),
            network=network,
            stations=self._spending.spent(link_seconds or self._channel_time / SECOND),
            forward=_by_label(self._forward),
            back=_by_label(self._back),
            collisions=self._forward[Fate.COLLIDED] + self._back[Fate.COLLIDED],
            late_frames=self._late,
            host_drops=max(self._host_drops, summary.host_drops if summary else 0),
            timing_error=summary.timing_error if summary else None,
            digest=summary.digest if summary else None,
            side_bytes=self._side_bytes,
            start=max(ended.start, 0) if ended else 0,
            source_packets=max(self._ranks.values(), default=0) or None,
            air=self._air(ended) if ended and self._sizes else None,
            recorded=self._records.values(),
            findings=self._audit.finish(),
        )

    def _air(self, ended: SendEnded) -> Air:
        """Data frames are known by their size alone: as many as were sent, of those nearest the bulk's."""
        sizes, overhead = self._sizes, self._overhead
        usual = max(sizes, key=lambda size: (size * min(sizes[size], max(ended.packets, 1)), size))
        left, data = ended.packets, 0
        for size in sorted(sizes, key=lambda size: abs(size - usual)):
            data += min(left, sizes[size]) * (size + overhead)
            left -= min(left, sizes[size])
        data_time = self._airtime * data / max(sum((size + overhead) * n for size, n in sizes.items()), 1)
        farewell = sum(length for start, length in self._last_aired if start >= ended.time)
        return Air(max(usual, 1), data_time / SECOND, max(self._airtime - data_time - farewell, 0) / SECOND)

    def _lack(self, receiver: int, sent: bytes | None) -> str | None:
        if receiver not in self._outcomes:
            return "did not get to the end of the transfer"
        status, detail, held = self._outcomes[receiver]
        if status is not Status.COMPLETE:
            return f"failed: {detail.rstrip('.')}" if detail else status.meaning
        if sent in (None, held):
            return None
        return "delivered nothing" if held == _fingerprint(()) else "holds other bytes than the sender's"

    def _why(self, receiver: int) -> str:
        """What in the network explains that a receiver lacks the data."""
        if receiver not in self._erased[0]:
            return ": it has no link from the sender"
        return "" if 0 in self._erased[receiver] else ": it has no link to the sender"

    def _add_from_sender(self, event: object, wall: int) -> None:
        if self._ended or not isinstance(event, Progress | BurstSent | BlockDone | SendEnded):
            return
        self._latest = max(event.time, self._latest[0]), wall
        self._began = self._began or self._latest
        if type(event) is BurstSent:
            self._rounds += 1
            self._packets += event.packets
        elif type(event) is BlockDone:
            took = event.time - event.start
            self._block_time += took
            self._squared_steps += 0 if self._last_took is None else (took - self._last_took) ** 2
            self._last_took = took
            self._completions[_coarse(took)] += 1
            self._rounds_per_block[event.rounds] += 1
        elif type(event) is SendEnded:
            self._ended, self._latest = event, (event.time, wall)

    def _add_from_channel(self, event: object) -> None:
        if isinstance(event, Aired | SideAired):
            self._spending.add(event)
        self._channel_time = max(self._channel_time, getattr(event, "time", 0))
        if type(event) is Aired:
            self._add_aired(event)
        elif type(event) is SideAired:
            self._side_bytes += sum(event.sizes) * (Fate.QUEUE_FULL not in "".join(event.fates))
        elif isinstance(event, LateStart | LateHandover):
            self._late += event.frames
        elif type(event) is HostDrop:
            self._host_drops += event.frames
        elif type(event) is Summary:
            self._summary = event

    def _add_aired(self, aired: Aired) -> None:
        fates, counts = "".join(aired.fates), self._back if aired.station else self._forward
        for fate in set(fates):
            counts[fate] += fates.count(fate)
        if not (aired.sent and aired.ends):
            return
        self._aired[aired.station] += len(aired.ends)
        erased = self._erased[aired.station]
        for listener, own in zip(aired.heard_by, aired.fates, strict=False):
            erased[listener] += own.count(Fate.ERASED)
        if not (aired.station or self._by_block) and aired.ends[-1] > aired.start:
            self._sizes.update(aired.sizes)
            self._airtime += aired.ends[-1] - aired.start
            self._last_aired.append((aired.start, aired.ends[-1] - aired.start))


def _by_label(counts: Counter[str]) -> dict[str, int]:
    """`too_long` is listed only where it happened, so that a run without an `mtu` reads as it always has."""
    return {fate.label: counts[fate] for fate in Fate if counts[fate] or fate is not Fate.TOO_LONG}


def _fingerprint(files: Iterable[FileRecord]) -> bytes:
    listing = sorted((file.name, file.size, file.sha256) for file in files)
    return hashlib.sha256(ascii(listing).encode()).digest()


def _coarse(duration: int) -> int:
    shift = max(0, duration.bit_length() - _HISTOGRAM_BITS)
    return (duration >> shift << shift) + (1 << shift >> 1)
