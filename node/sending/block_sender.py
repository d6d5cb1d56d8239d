"""The sender of the block protocol: the paper's scheme, and the uncoded ones that it is compared with.

It sends a burst for one block, waits the whole of T_w, and takes each ACK as its new belief of what
that receiver needs; where none comes, the old belief stands. It moves on when it believes that nobody
needs anything. Continuous round robin has no waits, and moves on as soon as the last ACK is in.

A receiver that is silent for more rounds than its loss explains is either late or cut off, and each guess
gets half of the timeout. First the wait doubles, in case we talk over its ACKs. Then come the last calls:
many rounds, a short and random time apart, so that some of them fall between the outages of a link that
keeps breaking. Only a receiver that answers none of them is given up.
"""

import hashlib
import random
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from turncast.coding import Encoder, Field, seeded_coefficients
from turncast.node.core import MILLISECOND, EventQueue, Transmission
from turncast.node.delivery.interfaces import Source
from turncast.node.events import AckHeard, BlockDone, BurstSent, Dropped, Progress, Result, SendEnded, Status
from turncast.node.hearing import Hearing
from turncast.node.settings import MAX_BURST, MAX_RECEIVERS, BlockPlan, longest_silence, require_range
from turncast.node.wire.frames import BlockAck, BlockData, Close, FrameError, follows, transfer_number
from turncast.node.wire.version1 import Wire

if TYPE_CHECKING:
    from turncast.model import BurstPolicy

_RUN = 128  # frames made at a time
_CLOSES = 16
_SOURCE_RETRY = 20 * MILLISECOND
_SHORTEST_BACKOFF = 10 * MILLISECOND  # a host can be this late, however fast its link
_LAST_CALLS = 256  # at most, on average. If one in ten is answered, all fail less than once in 10^11 times


@dataclass(slots=True)
class _Belief:
    status: Status = Status.RECEIVING
    need: int = 0
    lacking: int = 0  # selective repeat: the ACK's bitmap
    last: tuple[int, int] | None = None  # the round and count of frames in its latest ACK for this block
    missed: int = 0
    heard_at: int = 0
    give_up_at: int | None = None  # set once the last calls have begun


@dataclass(slots=True)
class _BlockRound:
    size: int
    plain: Sequence[int]  # which source packets, in an uncoded scheme
    awaited: list[int]
    on_time: int  # the end of T_w
    until: int
    sent: int = 0
    heard: dict[int, int] = field(default_factory=dict)


class BlockSender(EventQueue):
    """A `Core` that sends `source` to receivers numbered from 1. `policy` sizes the coded scheme's bursts.

    `seed` fixes the transfer's number and its coefficients, so give each transfer a new one.
    """

    def __init__(
        self,
        source: Source,
        plan: BlockPlan,
        policy: "BurstPolicy | None",
        *,
        receivers: int,
        seed: bytes,
        key: bytes | None = None,
    ) -> None:
        super().__init__()
        require_range("receivers", receivers, 1, MAX_RECEIVERS)
        if (policy is None) == (plan.scheme == "coded"):
            raise ValueError("The coded scheme needs a burst policy, and the others take none.")
        plan.geometry.blocks(source.size or 0)
        self.deadline: int | None = 0
        self._source, self._plan, self._policy = source, plan, policy
        self._wire = Wire(key)
        self._hearing = Hearing(self._events)
        self._field = Field(plan.geometry.field_bits)
        self._transfer = transfer_number(seed)
        self._seed = hashlib.sha256(b"coefficients" + seed).digest()
        self._beliefs = [_Belief() for _ in range(receivers)]
        self._start: int | None = None
        self._cursor = 0  # when the transmitter is next free
        self._stretch = 0  # added to T_w once ACKs have been seen to need it
        self._packets = 0
        self._block = 0
        self._data: bytes | None = None
        self._encoder: Encoder | None = None
        self._block_start = self._block_packets = self._rounds = 0
        self._round: _BlockRound | None = None
        self._last: BlockData | None = None
        self._sent_until = 0

    @property
    def done(self) -> bool:
        return self.deadline is None

    def overflowed(self) -> None:
        pass

    def receive(self, frames: Sequence[bytes], now: int, origin: Hashable = None) -> None:
        for frame in frames:
            try:
                ack = self._wire.parse(frame)
                self._hearing.note(now, origin=origin)
                self._on_ack(ack, now)
            except FrameError as error:
                self._events.append(Dropped(now, str(error)))

    def _on_ack(self, ack: object, now: int) -> None:
        if not isinstance(ack, BlockAck) or ack.transfer != self._transfer or self.done:
            raise FrameError("not an ACK of this transfer")
        if not 1 <= ack.receiver <= len(self._beliefs) or ack.need > self._plan.geometry.block_packets:
            raise FrameError("names a receiver or a need out of range")
        belief, round, current = self._beliefs[ack.receiver - 1], self._round, (self._rounds - 1) & 0xFFFF
        if ack.block != self._block or round is None or belief.status is not Status.RECEIVING:
            return
        # Not by serial arithmetic: a sender that never pauses can be half the counter ahead of its ACKs.
        if ack.round >= self._rounds:
            raise FrameError("answers a round that has not been sent")
        if belief.last and not follows(ack.round << 16 | ack.heard, belief.last[0] << 16 | belief.last[1]):
            return
        if ack.status is Status.COMPLETE and not self._is_last():
            raise FrameError("confirms a transfer that is not over")
        belief.last, belief.heard_at = (ack.round, ack.heard), now
        belief.missed, belief.give_up_at = 0, None
        belief.status, belief.lacking = ack.status, int.from_bytes(ack.lacking, "little")
        # Only its word that the hashes match ends the last block.
        belief.need = max(ack.need, self._is_last()) if ack.status is Status.RECEIVING else 0
        self._events.append(AckHeard(now, ack.receiver, ack.block, ack.need))
        if ack.round == current:
            round.heard[ack.receiver - 1] = min(ack.heard, round.size)
            if now > round.on_time and not self._plan.continuous:
                self._stretch = max(self._stretch, min(2 * (now - round.on_time), self._plan.timeout // 4))
        if self._plan.continuous and not any(belief.need for belief in self._beliefs):
            self._finish_block(now)

    def advance(self, now: int) -> list[Transmission]:
        if self.deadline is None or now < self.deadline:
            return []
        self._cursor = max(self._cursor, now)
        if self._start is None:
            self._start = now
            self._events.append(Progress(now, 0, self._source.size))
            for belief in self._beliefs:
                belief.heard_at = now
        if self._round and self._round.sent == self._round.size:
            self._close_round(self._round, now)
        if self._data is None:
            if all(belief.status is not Status.RECEIVING for belief in self._beliefs):
                return self._end(self._start, now)
            if not self._load_block():
                return self._idle(now)
        self._round = self._round or self._open_round()
        return [self._transmit(self._round)]

    def _idle(self, now: int) -> list[Transmission]:
        """Wait for a slow pipe. Now and then the last frame goes again, or receivers would give us up."""
        self.deadline = now + _SOURCE_RETRY
        if self._last is None or now < self._sent_until + self._plan.timeout // 32:
            return []
        self._last = self._last._replace(round=(self._last.round + 1) & 0xFFFF, remaining=0)
        start, self._sent_until = self._cursor, self._cursor + self._plan.packet
        self._cursor = self._sent_until
        self.deadline = self._cursor + self._plan.wait + self._stretch
        return [Transmission(start, self._cursor, [self._wire.encode(self._last)])]

    def _is_last(self) -> bool:
        size = self._source.size
        return size is not None and (self._block + 1) * self._plan.geometry.block_bytes >= size

    def _load_block(self) -> bool:
        geometry = self._plan.geometry
        offset = self._block * geometry.block_bytes
        self._source.release(offset)
        available = self._source.available(offset)
        if available < offset + geometry.block_bytes and available != self._source.size:
            return False
        self._data = self._source.read(offset, geometry.block_bytes).ljust(geometry.block_bytes, b"\0")
        if self._policy is not None:
            self._encoder = Encoder(self._field, self._data, geometry.block_packets)
        self._block_start, self._block_packets, self._rounds = self._cursor, 0, 0
        for belief in self._beliefs:
            belief.last, belief.heard_at = None, self._cursor  # waiting for a pipe is not their silence
            if belief.status is Status.RECEIVING:
                belief.need, belief.lacking = geometry.block_packets, (1 << geometry.block_packets) - 1
        return True

    def _open_round(self) -> _BlockRound:
        plan = self._plan
        awaited = [index for index, belief in enumerate(self._beliefs) if belief.need]
        plain: Sequence[int] = range(plan.geometry.block_packets)
        if plan.scheme == "selective-repeat":
            lacking = 0
            for index in awaited:
                lacking |= self._beliefs[index].lacking
            plain = [packet for packet in plain if lacking >> packet & 1] or [0]
        elif plan.scheme == "round-robin" and self._rounds > plan.patience:
            # Loss with the period of a cycle, as a short trace has, would take the same packet for ever.
            first = int.from_bytes(hashlib.sha256(b"%d" % self._rounds).digest()[:4]) % len(plain)
            plain = [*plain[first:], *plain[:first]]
        size = len(plain)
        if self._policy is not None:
            size = self._policy.burst([belief.need for belief in self._beliefs])
            require_range("The policy's burst", size, 1, MAX_BURST)
        end = self._cursor + size * plan.packet
        until = end if plan.continuous else end + plan.wait + self._extra_wait(awaited)
        self._events.append(BurstSent(self._cursor, end, self._rounds, self._block, size))
        self._rounds += 1
        return _BlockRound(size, plain, awaited, end + plan.wait, until)

    def _extra_wait(self, awaited: Sequence[int]) -> int:
        """What late ACKs, and the silence of these receivers, add to T_w."""
        plan, beliefs = self._plan, [self._beliefs[index] for index in awaited]
        if any(belief.give_up_at is not None for belief in beliefs):
            return self._last_call_wait()
        excess = max(belief.missed for belief in beliefs) - plan.patience + 1
        if excess <= 0:
            return self._stretch
        return self._stretch + min(max(plan.wait, _SHORTEST_BACKOFF) << min(excess, 30), plan.timeout // 4)

    def _last_call_wait(self) -> int:
        """One stall of our own can leave a long stretch, so that gets only about half of the time."""
        draws = random.Random(self._seed + self._packets.to_bytes(8))
        jitter = self._plan.timeout // _LAST_CALLS
        usual = self._plan.wait + jitter
        stretched = draws.random() * (usual + self._stretch) < usual
        return round(draws.random() * jitter) + (self._stretch if stretched else 0)

    def _transmit(self, round: _BlockRound) -> Transmission:
        # A continuous sender commits one frame at a time, since any ACK may end the block.
        count = 1 if self._plan.continuous else min(_RUN, round.size - round.sent)
        frames = []
        for body in self._bodies(round, count):
            round.sent += 1
            head = self._transfer, self._block, (self._rounds - 1) & 0xFFFF, round.size - round.sent
            self._last = BlockData(*head, self._encoder is not None, body)
            frames.append(self._wire.encode(self._last))
        self._packets += count
        self._block_packets += count
        start = self._cursor
        self._cursor = self._sent_until = start + count * self._plan.packet
        if self._plan.continuous:
            self.deadline = self._cursor
        elif round.sent < round.size:
            self.deadline = (start + self._cursor) // 2
        else:
            self.deadline = max(round.until, self._cursor)
        return Transmission(start, self._cursor, frames)

    def _bodies(self, round: _BlockRound, count: int) -> list[bytes]:
        geometry = self._plan.geometry
        if self._encoder is None:
            assert self._data is not None
            n, data = geometry.payload, self._data
            return [i.to_bytes(2) + data[i * n : (i + 1) * n] for i in round.plain[round.sent :][:count]]
        seeds = (self._seed + (self._packets + i).to_bytes(8) for i in range(count))
        vectors = [seeded_coefficients(self._field, seed, geometry.block_packets) for seed in seeds]
        rows = self._encoder.combine(vectors)
        return [vector + row.tobytes() for vector, row in zip(vectors, rows, strict=True)]

    def _close_round(self, round: _BlockRound, now: int) -> None:
        self._round = None
        for index in round.awaited:
            belief = self._beliefs[index]
            if self._policy is not None:
                self._policy.observe(index, round.size, round.heard.get(index))
            if (
                belief.need
                and belief.heard_at <= round.on_time - self._plan.wait - round.size * self._plan.packet
            ):
                self._note_silence(belief, now)
        if not any(belief.need for belief in self._beliefs):
            self._finish_block(now)

    def _note_silence(self, belief: _Belief, now: int) -> None:
        plan, half = self._plan, longest_silence(self._plan) // 2
        belief.missed += 1
        if belief.give_up_at is None:
            if belief.missed > max(plan.patience + 2, plan.longest_fade) and now - belief.heard_at >= half:
                belief.give_up_at = now + half
        elif now >= belief.give_up_at:
            belief.status, belief.need = Status.SILENT, 0

    def _finish_block(self, now: int) -> None:
        if any(belief.status in (Status.RECEIVING, Status.COMPLETE) for belief in self._beliefs):
            self._events.append(
                BlockDone(now, self._block_start, self._block, self._rounds, self._block_packets)
            )
            self._block += 1
            sent, size = self._block * self._plan.geometry.block_bytes, self._source.size
            self._events.append(Progress(now, min(sent, size or sent), size))
        self._data = self._round = None

    def _end(self, start: int, now: int) -> list[Transmission]:
        results = tuple(Result(i, None, belief.status) for i, belief in enumerate(self._beliefs, 1))
        files, size = tuple(self._source.files), self._source.size or 0
        self._hearing.flush(now)
        self._events.append(SendEnded(now, start, self._block, self._packets, size, files, results))
        return self.close(now)

    def close(self, now: int) -> list[Transmission]:
        """Stop, and tell the receivers so."""
        silent, self.deadline = self.done or self._start is None, None
        start = max(self._cursor, now)
        return (
            []
            if silent
            else [Transmission(start, start, [self._wire.encode(Close(self._transfer))] * _CLOSES)]
        )
