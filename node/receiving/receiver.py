"""The receiver's core: sorts frames into transfers, and bounds how many of them it keeps."""

import hashlib
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace

from turncast.node.core import NEIGHBOURS, SECOND, EventQueue, Transmission
from turncast.node.delivery.interfaces import Store
from turncast.node.delivery.stores.seen import drop_oldest
from turncast.node.events import Dropped, Status
from turncast.node.hearing import Hearing
from turncast.node.keys import other_form
from turncast.node.neighbours.echoes import Echoes
from turncast.node.neighbours.sharing import Sharing
from turncast.node.receiving import admission
from turncast.node.receiving.block_reception import BlockReception
from turncast.node.receiving.early import Early, EarlyFrames
from turncast.node.receiving.file_reception import FileReception
from turncast.node.receiving.gathering import DENSE, SPAN, Gathering
from turncast.node.receiving.reception import Reception, Station
from turncast.node.settings import MAX_RECEIVERS, BlockPlan, Stamp, require_range
from turncast.node.wire.batch import Batch
from turncast.node.wire.encrypted import KeyAwaited, hint
from turncast.node.wire.frames import (
    ENCRYPTED,
    PROBE_FINGERPRINT,
    BlockData,
    Close,
    Data,
    DataRun,
    Frame,
    FrameError,
    Offer,
    Side,
)
from turncast.node.wire.side import Echo, parse_message
from turncast.node.wire.versions import Versions

_MAX_DISMISSED = 1_024  # transfers whose late frames are ignored; far more than can be on the air at once
_FEWEST_TOGETHER = 3  # frames that repay being parsed as one run
_REFUSED_TIMEOUT = 2 * SECOND  # for which a receiver that is leaving still tells other senders so


class Receiver(EventQueue):
    """A `Core` that puts what it receives into `store`.

    `number` names it to senders, and `seed` must be unpredictable if there is a key. With `once` it is
    done after one transfer. A `silent` one never transmits. It follows the block protocol only if it is
    given the agreed `plan` and its own `ack_wait` (t_btA). With `sharing`, it recodes for neighbours, in
    transmissions that are addressed to `NEIGHBOURS`. With a key it takes encrypted transfers too, unless it
    `decrypts` nothing, and with `encrypt` no others. With `skip_gaps` it goes on with a live stream of which
    it has missed a part.
    """

    def __init__(
        self,
        store: Store,
        number: int,
        *,
        seed: bytes,
        key: bytes | None = None,
        once: bool = False,
        silent: bool = False,
        plan: BlockPlan | None = None,
        ack_wait: int = 0,
        sharing: Sharing | None = None,
        encrypt: bool = False,
        decrypts: bool = True,
        skip_gaps: bool = False,
    ) -> None:
        super().__init__()
        require_range("A receiver's number", number, 1, MAX_RECEIVERS if plan else 0xFFFF_FFFF)
        if plan and not 0 <= ack_wait < plan.wait:
            raise ValueError(
                f"An ACK that waits {ack_wait:,} ns does not fit the sender's wait of {plan.wait:,} ns."
            )
        self._hearing = Hearing(self._events)
        wire = Versions(key, encrypt=encrypt, decrypts=decrypts)
        self._other_wire = (
            Versions(other, encrypt=encrypt, decrypts=decrypts) if (other := other_form(key)) else None
        )
        self._station = Station(
            number, wire, store, silent, self._events, self._hearing, self._claim, sharing, skip_gaps
        )
        self._seed, self._once, self._plan, self._ack_wait = seed, once, plan, ack_wait
        self._receptions: dict[int, Reception] = {}
        self._dismissed: dict[int, Stamp | None] = {}
        self._early = EarlyFrames()
        self._ended = self._succeeded = False
        self._gathering: Gathering | None = None
        self._latest = -SECOND  # when a frame last came
        self._deadline: int | None = None
        self._echoes = Echoes(number)

    @property
    def deadline(self) -> int | None:
        return self._deadline if self._gathering else self._next_deadline()

    def _next_deadline(self) -> int | None:
        if self._echoes.deadline is not None:
            return self._echoes.deadline
        times = [reception.deadline for reception in self._receptions.values()]
        return min([*times, self._gathering.until] if self._gathering else times, default=None)

    @property
    def done(self) -> bool:
        busy = self._echoes.deadline is not None or any(each.counts for each in self._receptions.values())
        return self._once and self._ended and not busy

    def overflowed(self) -> None:
        for reception in self._receptions.values():
            if isinstance(reception, FileReception):
                reception.overflowed()

    def receive(self, frames: Sequence[bytes], now: int, origin: Hashable = None) -> None:
        gap, self._latest = now - self._latest, now
        if len(frames) == 1 and self._gathering and self._gathering.add(frames[0], now, origin):
            return
        self._take_gathered()
        if len(frames) == 1 and gap <= DENSE and self._may_wait(frames[0], now + SPAN, origin):
            self._gathering = Gathering(frames[0], origin, now + SPAN, [frames[0]], [now])
            self._deadline = self._next_deadline()
        else:
            self._take(frames, [now] * len(frames), origin)
            self._tidy(now)

    def _may_wait(self, frame: bytes, until: int, origin: Hashable) -> bool:
        """Only data of the file protocol, and never at the cost of an answer."""
        if self._plan or self._station.sharing or not self._station.wire.looks_like_data(frame):
            return False
        return not any(reception.answers_by(until) for reception in self._receptions.values())

    def _take_gathered(self) -> None:
        if gathering := self._gathering:
            self._gathering = None
            frames = Batch(b"".join(gathering.frames), len(gathering.first))
            self._take(frames, gathering.times, gathering.origin)
            self._tidy(gathering.times[-1])

    def _take(self, frames: Sequence[bytes], times: list[int], origin: Hashable) -> None:
        first, many = 0, len(frames) >= _FEWEST_TOGETHER and origin != NEIGHBOURS
        for run in self._station.wire.runs(frames) if many else [frames]:
            arrivals = times[first : (first := first + len(run))]
            parsed = self._station.wire.parse_run(run) if many and len(run) >= _FEWEST_TOGETHER else None
            if parsed is not None:
                self._hearing.note_packets(arrivals)
                with suppress(FrameError):
                    if self._take_data(parsed, len(run[-1]), arrivals[-1], origin):
                        continue
            for raw, now in zip(run, arrivals, strict=True):  # each needs a closer look
                self._take_frame(raw, now, origin, counted=parsed is not None)

    def _take_frame(self, raw: bytes, now: int, origin: Hashable, *, counted: bool) -> None:
        """It is `counted` if the record of what was heard has it already."""
        try:
            frame = self._parse_either(raw) if self._other_wire else self._station.wire.parse(raw)
            if type(frame) is Side or origin == NEIGHBOURS:
                return self._take_from_neighbour(frame, now)
            if not counted:
                self._hearing.note(now, 1, type(frame) is Data or type(frame) is BlockData, origin)
            if type(frame) is not Data:
                self._dispatch(frame, raw, now, origin)
            elif not self._take_data(DataRun.of(frame), len(raw), now, origin) and not self._is_dismissed(
                frame
            ):
                self._keep_early(frame.transfer, Early(raw, now, origin, is_data=True))
            if self._station.sharing and not counted and isinstance(frame, Offer | Close):
                self._pass_on(frame, raw, now)
        except KeyAwaited:
            if origin != NEIGHBOURS:
                if not counted:
                    self._hearing.note(now, 1, 1, origin)
                self._keep_early(hint(raw), Early(raw, now, origin, is_data=True))
        except FrameError as error:
            self._events.append(Dropped(now, str(error)))

    def _take_data(self, run: DataRun, size: int, now: int, origin: Hashable) -> bool:
        reception = self._receptions.get(run.last.transfer)
        if isinstance(reception, BlockReception):
            raise FrameError("not meant for a receiver of this transfer")
        return isinstance(reception, FileReception) and reception.on_data(run, size, now, origin)

    def _keep_early(self, awaited: int | bytes | None, early: Early) -> None:
        self._hearing.spare(early.is_data)  # until it is taken up, which it may never be
        self._early.keep(awaited, early)

    def _take_early(self, offer: Offer, raw: bytes) -> None:
        """Take up the frames that have waited for this offer."""
        for frame, arrival, origin, is_data in self._early.take(offer.transfer, hint(raw)):
            self._hearing.spare(-is_data)
            self._take_frame(frame, arrival, origin, counted=True)

    def _parse_either(self, raw: bytes) -> Frame:
        """Commands trim a key file and programs need not, so we follow whichever form was heard last.

        Each reception goes on answering under the form that it began with.
        """
        assert self._other_wire is not None
        try:
            return self._station.wire.parse(raw)
        except FrameError as error:
            try:
                frame = self._other_wire.parse(raw)
            except (FrameError, KeyAwaited):
                raise error from None
        self._station, self._other_wire = replace(self._station, wire=self._other_wire), self._station.wire
        return frame

    def _pass_on(self, frame: Offer | Close, raw: bytes, now: int) -> None:
        if isinstance(reception := self._receptions.get(frame.transfer), FileReception) and reception.cluster:
            self._echoes.hear(frame, raw, reception.cluster.size, now)

    def _take_from_neighbour(self, frame: Frame, now: int) -> None:
        station, reception = self._station, self._receptions.get(frame.transfer)
        if not isinstance(frame, Side) or station.sharing is None:
            raise FrameError("not from a neighbour" if station.sharing else "meant for a side link")
        if frame.transfer in self._dismissed:
            return
        if not isinstance(message := parse_message(frame.body), Echo):
            if reception is None and self._plan is not None:
                reception = self._begin(frame, now)
            if reception is not None:
                reception.on_side(message, now)
        elif station.wire.keyed or not station.store.ordered:
            echoed = station.wire.parse(message.frame)
            if echoed.transfer != frame.transfer or not isinstance(echoed, Offer | Close):
                raise FrameError("echoes what is no offer of this transfer")
            if reception is None and isinstance(echoed, Offer) and echoed.parameters:
                reception = self._begin(echoed, now)
                self._take_early(echoed, message.frame)
            if isinstance(reception, FileReception):
                reception.on_echo(echoed, len(frame.body), now)

    def advance(self, now: int) -> list[Transmission]:
        if self._gathering and now >= self._gathering.until:
            self._take_gathered()
        transmissions = [
            each
            for transfer, raw in self._echoes.take()
            for each in self._station.to_neighbours(transfer, [Echo(raw)], now)
        ]
        for reception in self._receptions.values():
            if not reception.over:  # as it is if another has just displaced it
                transmissions += reception.advance(now)
        self._tidy(now)
        self._deadline = self._next_deadline() if self._gathering else None
        return transmissions

    def close(self, now: int, reason: str = "The receiver was stopped.") -> None:
        """Give up whatever is under way, keeping on disk what can be resumed."""
        self._take_gathered()
        for reception in self._receptions.values():
            reception.abandon(now, Status.SILENT, reason)
        self._tidy(now)

    def _dispatch(self, frame: Frame, raw: bytes, now: int, origin: Hashable) -> None:
        """Any frame from a sender but the file protocol's data."""
        if (reception := self._receptions.get(frame.transfer)) is None:
            parameters = frame.parameters if isinstance(frame, Offer) else None
            is_probe = parameters is not None and parameters.fingerprint == PROBE_FINGERPRINT
            if self._is_dismissed(frame) or isinstance(frame, Close) or is_probe:
                return
            if isinstance(frame, Offer) and parameters is None:
                return self._keep_early(frame.transfer, Early(raw, now, origin, is_data=False))
            reception = self._begin(frame, now)
            if isinstance(frame, Offer):
                self._take_early(frame, raw)  # first, so that the listener hears them in their order
        if isinstance(frame, Close):
            reception.dismiss(now)
        elif isinstance(frame, BlockData) and isinstance(reception, BlockReception):
            reception.on_data(frame, len(raw), now, origin)
        elif isinstance(frame, Offer) and isinstance(reception, FileReception):
            reception.on_offer(frame, len(raw), now, origin)
            self._take_early(frame, raw)
        else:
            raise FrameError("not meant for a receiver of this transfer")

    def _is_dismissed(self, frame: Frame) -> bool:
        """A new transfer may draw an old one's number, and is then told by its stamp."""
        if frame.transfer not in self._dismissed:
            return False
        old = self._dismissed[frame.transfer]
        new = frame.parameters.stamp if isinstance(frame, Offer) and frame.parameters else None
        if old is None or new in (None, old):
            return True
        del self._dismissed[frame.transfer]
        return False

    def _begin(self, frame: Frame, now: int) -> Reception:
        station = self._station
        if not isinstance(frame, Offer | BlockData | Side):
            raise FrameError("not meant for a receiver")
        if station.wire.keyed and self._is_replay(frame):
            raise FrameError(
                "replays a transfer that was received before; a restarted sender makes a new one"
            )
        reception: Reception
        if isinstance(frame, Offer):
            self._seed = hashlib.sha256(b"next" + self._seed).digest()
            nonce = int.from_bytes(hashlib.sha256(b"nonce" + self._seed).digest()[:8])
            reception = FileReception(station, frame, nonce, now)
        elif self._plan is None or frame.transfer & ENCRYPTED:
            raise FrameError("belongs to the block protocol, for which this receiver has no plan")
        else:
            reception = BlockReception(station, frame.transfer, self._plan, self._ack_wait, now)
        self._receptions[frame.transfer] = reception
        return reception

    def _is_replay(self, frame: Frame) -> bool:
        store, parameters = self._station.store, frame.parameters if isinstance(frame, Offer) else None
        if parameters is None:
            return store.seen(frame.transfer)
        # A stream that is repeated may be taken up again, for the files that it has not yet brought.
        seen = store.seen(frame.transfer, parameters.stamp, parameters.fingerprint)
        return seen and not (parameters.repeats and store.readmit(parameters.fingerprint))

    def _claim(self, claimant: Reception, now: int) -> bool:
        return admission.admit(claimant, self._receptions.values(), self._station.store, now)

    def _tidy(self, now: int) -> None:
        while len(self._receptions) > 1 and (spare := admission.surplus(self._receptions.values())):
            spare.abandon(now, Status.SILENT, "Too many transfers were waiting for room.")
            self._remove(spare)
        if all(each.status is Status.RECEIVING for each in self._receptions.values()) and not self._succeeded:
            return
        self._succeeded |= self._once and any(
            each.status is Status.COMPLETE for each in self._receptions.values()
        )
        for reception in list(self._receptions.values()):
            if self._succeeded and reception.status is not Status.COMPLETE:
                reception.end(now, Status.BUSY, "Refused: this receiver takes one transfer, and has had it.")
                reception.idle.shorten(_REFUSED_TIMEOUT)
            if reception.over:
                self._remove(reception)

    def _remove(self, reception: Reception) -> None:
        del self._receptions[reception.transfer]
        self._ended |= reception.counts
        if reception.dismissed or reception.status is not Status.SILENT:
            self._dismissed[reception.transfer] = reception.guard.arrival.stamp
            drop_oldest(self._dismissed, _MAX_DISMISSED)
