"""The life of one transfer at a receiver, in either protocol: from its first frame to its outcome."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from turncast.node.core import NEIGHBOURS, SECOND, Transmission
from turncast.node.delivery.incoming.assembly import Assembly
from turncast.node.delivery.incoming.replays import ReplayGuard
from turncast.node.delivery.interfaces import Refusal, Store
from turncast.node.events import Event, ReceiveEnded, Status
from turncast.node.hearing import Hearing
from turncast.node.neighbours.cluster import Cluster
from turncast.node.neighbours.sharing import Sharing
from turncast.node.turns.idle import IdleTimer
from turncast.node.wire.frames import NO_FINGERPRINT, Offer, Side
from turncast.node.wire.side import Combination, Given, Holdings, Message, pack_message
from turncast.node.wire.versions import Versions


@dataclass(frozen=True, slots=True)
class Station:
    """What the receptions of one receiver share."""

    number: int
    wire: Versions
    store: Store
    silent: bool
    events: list[Event]
    hearing: Hearing
    claim: Callable[["Reception", int], bool]  # whether a reception may open its sink yet
    sharing: Sharing | None  # its settings on a side link, if it has one
    skip_gaps: bool = False  # in a live stream

    def to_neighbours(self, transfer: int, messages: Sequence[Message], now: int) -> list[Transmission]:
        frames = [self.wire.of(transfer).encode(Side(transfer, pack_message(each))) for each in messages]
        return [Transmission(now, now, frames, NEIGHBOURS)] if frames else []


class Reception:
    assembly: Assembly  # made by each protocol, which knows the blocks

    def __init__(
        self,
        station: Station,
        transfer: int,
        nonce: int | None,
        timeout: int,
        now: int,
        offer: Offer | None = None,
    ) -> None:
        self.transfer = transfer
        self.status = Status.RECEIVING
        self.fingerprint = NO_FINGERPRINT
        self.guard = ReplayGuard(station.store, transfer, station.wire.keyed, nonce, offer)
        self.begun = False  # an offer alone, or a frame that does not fit, is no transfer yet
        self.repeats = False  # so it may come again, until the assembly has finished a file
        self.origin: Hashable = None  # of its latest offer
        self.over = False  # nothing more to hear or say
        self.idle = IdleTimer(timeout, now)
        self.asked_at: int | None = None  # when it first asked to open its sink
        self.hearing = station.hearing
        self._station = station

    @property
    def deadline(self) -> int:
        times = (self.assembly.deadline, self._answer_time, self.cluster.deadline if self.cluster else None)
        return min([self._expiry, *(time for time in times if time is not None)])

    @property
    def _expiry(self) -> int:
        return self.idle.deadline(finished=self.status is Status.COMPLETE)

    @property
    def _answer_time(self) -> int | None:
        return None if self._station.silent or self.dismissed else self._ack_time()

    @property
    def dismissed(self) -> bool:
        """By its sender, as opposed to timed out."""
        return self.idle.closed

    @property
    def cluster(self) -> Cluster | None:
        """If there is a side link."""
        raise NotImplementedError

    @property
    def counts(self) -> bool:
        """Whether its outcome is reported, and can be the one that a receiver for one transfer ends on."""
        return self.guard.proven and self.begun

    @property
    def storing(self) -> bool:
        return self.assembly.sink is not None and self.status is Status.RECEIVING

    def claim(self, now: int) -> bool:
        return self._station.claim(self, now)

    def answers_by(self, time: int) -> bool:
        return (due := self._answer_time) is not None and due <= time

    def _ack_time(self) -> int | None:
        """When our slot comes, if we owe an answer."""
        raise NotImplementedError

    def _ack(self, now: int) -> list[Transmission]:
        raise NotImplementedError

    def _learn(self, cluster: Cluster, now: int) -> None:
        """Take what the neighbours have given."""
        raise NotImplementedError

    def on_side(self, message: Holdings | Given | Combination, now: int) -> None:
        if cluster := self.cluster:
            cluster.receive(message, now)
            self._learn(cluster, now)

    def advance(self, now: int) -> list[Transmission]:
        if (cluster := self.cluster) is None:
            return self._advance(now)
        said = self._station.to_neighbours(self.transfer, cluster.advance(now), now)
        self._learn(cluster, now)
        return said + self._advance(now)

    def _advance(self, now: int) -> list[Transmission]:
        if self.assembly.deadline is not None and now >= self.assembly.deadline:
            self.assembly.advance(now)
        if self.answers_by(now):
            return self._ack(now)
        if now >= self._expiry:
            self._expire(now)
        return []

    def _expire(self, now: int) -> None:
        if self.assembly.deadline is not None and self.dismissed:
            self.idle.hear(now)  # what has arrived may yet be all, once the sink has taken it
        elif self.dismissed:
            self.assembly.prepare_salvage(now)
            self.abandon(now, Status.BEHIND, "The sender ended the transfer before we had all of it.")
        else:
            silence = (now - self.idle.heard_at) / SECOND
            self._remember()
            self.assembly.forget_unproven()
            self.assembly.prepare_salvage(now)
            self.abandon(now, Status.SILENT, f"Nothing has come from the sender for {silence:.0f} s.")

    def dismiss(self, now: int) -> None:
        """The sender wants no more answers from us."""
        if not self.dismissed:
            self.idle.close(now)
            self.over = self.status is not Status.RECEIVING

    def abandon(self, now: int, status: Status, detail: str) -> None:
        self.end(now, status, detail)
        self.over = True

    def end(self, now: int, status: Status, detail: str = "") -> None:
        """Settle the outcome. The sender is still answered, since it may miss the first ACK that tells it."""
        if self.status is not Status.RECEIVING:
            return
        if status is Status.RECEIVING:
            return self._start_over(now, detail)
        self.status = status
        self.over = self.dismissed or self._station.silent
        files = tuple(self.assembly.close())
        if status is not Status.SILENT:
            self._remember()
        if self.counts:
            self.hearing.flush(now)
            self._station.events.append(ReceiveEnded(now, status, detail, files, self.assembly.omissions))

    def _start_over(self, now: int, detail: str) -> None:
        """Forget the transfer, as a restart would, if its sender can be asked for all of it again."""
        if self.guard.nonce and not self.dismissed:
            self.begun = False
            self.abandon(now, Status.SILENT, detail)
        else:
            self.end(now, Status.UNWRITABLE, detail)

    def _remember(self) -> None:
        if self.begun and not self.repeats:
            with suppress(Refusal):
                self.guard.remember()
