"""One transfer of the block protocol, at a receiver."""

import hashlib
from collections import deque
from collections.abc import Hashable

from turncast.coding import Decoder, Field
from turncast.node.core import Transmission
from turncast.node.delivery.incoming.assembly import Assembly
from turncast.node.events import AckSent, RankRaised, Status
from turncast.node.neighbours.cluster import Cluster
from turncast.node.receiving.reception import Reception, Station
from turncast.node.settings import MAX_BLOCKS, BlockPlan, longest_silence
from turncast.node.turns.return_path import ReturnPath
from turncast.node.wire.frames import BlockAck, BlockData, FrameError, follows

_LARGE_FIELD = 16


class BlockReception(Reception):
    def __init__(self, station: Station, transfer: int, plan: BlockPlan, ack_wait: int, now: int) -> None:
        # A sender that waits for someone else backs off, and must not be given up meanwhile.
        timeout = max(plan.timeout, (plan.patience + 8) * (plan.wait + plan.packet))
        timeout += plan.longest_fade * (plan.timeout // 2 + plan.wait)
        super().__init__(station, transfer, None, timeout, now)
        self._plan, self._wait = plan, ack_wait
        self.assembly = Assembly(self, station.store, station.events, plan.geometry, 1)
        self._field = Field(plan.geometry.field_bits)
        self._block = -1
        self._round = 0
        self._timed = 0  # the latest turn whose end the cluster has told us
        self._heard: set[int] = set()  # this round's frames, by their `remaining`
        self._decoder: Decoder | None = None
        self._rank = 0
        self._unranked: list[int] = []  # when the packets came that `_rank` does not count yet
        self._lacking = 0
        # Each frame tells when its burst ends. The latest of the last few is proof against reordering.
        self._burst_ends: deque[int] = deque(maxlen=8)
        self._owes_ack = False
        self._path = ReturnPath()
        self._repeats = 0  # cycles heard since the rank last rose
        self._rounds_passed = 1  # since the one that we heard before this
        self._cluster: Cluster | None = None
        if station.sharing:
            size = self._field.packed_size(self._count) + self._field.coded_size(plan.geometry.payload)
            self._cluster = Cluster(station.number, size, station.sharing, lambda block: block >= self._block)
            self._cluster.taking = station.wire.keyed or not station.store.ordered

    def on_data(self, frame: BlockData, size: int, now: int, origin: Hashable) -> None:
        head = self._head_size(frame)
        self.begun = True
        if frame.block < self._block:
            self.hearing.spare()
            return
        self._go_to(frame.block, frame.round, now, origin)
        before = self._rank
        if frame.round == self._round and frame.remaining in self._heard:
            self.hearing.spare()
            return
        if self._decoder is None:
            self.hearing.spare()
        else:
            self._add(self._decoder, frame.body[:head], frame.body[head:], now)
        if frame.round != self._round or self.dismissed:
            return
        self._heard.add(frame.remaining)
        self.idle.hear(now)
        self._path.earn(size, origin)
        if not self._plan.continuous:
            # The sender may have missed our last ACK, so a finished block is answered too.
            self._owe_ack(now + frame.remaining * self._plan.packet)
        elif not self._owes_ack and (
            before < self._rank == self._count or (len(self._heard) == 1 and self._answers_cycle())
        ):
            self._owe_ack(now)
        if self._cluster:
            self._cluster.hear_burst(self._turn, max(self._burst_ends), now)
            self._cluster.hear_packet(frame.block, frame.round << 16 | frame.remaining, frame.body, now)

    @property
    def _turn(self) -> int:
        return (self._block << 16 | self._round) + 1

    @property
    def cluster(self) -> Cluster | None:
        return self._cluster

    def _learn(self, cluster: Cluster, now: int) -> None:
        if self._timed < cluster.turn <= MAX_BLOCKS << 16 and not self.dismissed:
            self._timed = cluster.turn
            if cluster.turn >= self._turn:
                self._go_to(*divmod(cluster.turn - 1, 1 << 16), now, self._path.origin)
                if not self._burst_ends:
                    self._owe_ack(cluster.end)
        head = self._field.packed_size(self._count)
        for block, number, body in cluster.take_recovered():
            round, remaining = divmod(number, 1 << 16)
            if self._block <= block < MAX_BLOCKS:
                self._go_to(block, round & 0xFFFF, now, self._path.origin)
                self.begun = True
                self.idle.hear(now)
                self._path.earn(len(body), self._path.origin)
                if round == self._round:
                    self._heard.add(remaining)
                if self._decoder is not None:
                    self._add(self._decoder, body[:head], body[head:], now)

    def _go_to(self, block: int, round: int, now: int, origin: Hashable) -> None:
        if block > self._block:
            self._next_block(block, now)
        elif not follows(round, self._round, 16):
            return
        else:
            self._rounds_passed = (round - self._round) & 0xFFFF
        self._round = round
        self._heard.clear()
        # With no pauses, the next cycle can begin before our slot has come.
        if not (self._plan.continuous and self._owes_ack):
            self._burst_ends.clear()
            self._owes_ack = False
            self._path.follow(origin)

    def _owe_ack(self, burst_end: int) -> None:
        self._burst_ends.append(burst_end)
        self._owes_ack = True

    def _answers_cycle(self) -> bool:
        """ACKs could collide, or jam one packet, in every cycle. So old news is told ever less often.

        While the sender may still be waiting for it, it is told at least once in two rounds. A round has room
        for everyone's ACK, so that is half of the return link at most: the load at which ALOHA does best.
        Cycles that we did not hear count too, or a link that is mostly out would leave us too few tries. They
        raise the chance to a half at most, since every receiver sees the same outage end.
        """
        plan, cycle = self._plan, self._count * self._plan.packet
        self._repeats += 1
        excess = self._repeats - plan.patience
        if excess <= 0:
            return True
        # The chance of an answer is one in `rarity`, which is counted in quarters.
        rarity = 4 + excess
        if excess * cycle < longest_silence(plan):
            rarity = min(rarity, 4 * 2 * (cycle + plan.wait) // cycle)
        draw = hashlib.sha256(b"%d %d %d" % (self._station.number, self._block, self._repeats)).digest()
        return int.from_bytes(draw[:4]) % rarity < max(4, min(4 * self._rounds_passed, rarity // 2))

    @property
    def _count(self) -> int:
        return self._plan.geometry.block_packets

    def _head_size(self, frame: BlockData) -> int:
        payload = self._plan.geometry.payload
        head = self._field.packed_size(self._count) if frame.coded else 2
        row = self._field.coded_size(payload) if frame.coded else payload
        if len(frame.body) != head + row or frame.coded != (self._plan.scheme == "coded"):
            raise FrameError("does not fit the agreed blocks")
        if not frame.coded and int.from_bytes(frame.body[:2]) >= self._count:
            raise FrameError("packet out of range")
        return head

    def _next_block(self, block: int, now: int) -> None:
        if block != self.assembly.base:
            lack = f"The sender is at block {block}, and we lack block {self.assembly.base}."
            self.end(now, Status.BEHIND, lack)
        self._rounds_passed = 1
        self._block, self._rank, self._lacking = block, 0, (1 << self._count) - 1
        if self.status is Status.RECEIVING:
            self._decoder = Decoder(self._field, self._count, self._plan.geometry.payload)
        self._owes_ack = False
        if self._cluster:
            self._cluster.pool.forget(block)

    def _add(self, decoder: Decoder, head: bytes, row: bytes, now: int) -> None:
        if self._plan.scheme == "coded":
            decoder.add_coded(head, row)
        else:
            self.hearing.spare(~self._lacking >> int.from_bytes(head) & 1)
            decoder.add_source(int.from_bytes(head), row)
            self._lacking &= ~(1 << int.from_bytes(head))
        self._unranked.append(now)
        # In a large field a dependent packet is so rare that a whole burst can be checked in one go.
        if decoder.complete or self._field.bits < _LARGE_FIELD or len(self._unranked) >= self._count:
            self._update_rank(decoder)
        if self._rank == self._count:
            self.hearing.decoded(self._count)
            self._decoder = None
            self.assembly.add_block(self._block, decoder.decode(), now)

    def _update_rank(self, decoder: Decoder) -> None:
        for time in self._unranked[: decoder.rank - self._rank]:
            self._rank, self._repeats = self._rank + 1, 0
            self._station.events.append(RankRaised(time, self._block, self._rank))
        self._unranked.clear()

    def end(self, now: int, status: Status, detail: str = "") -> None:
        super().end(now, status, detail)
        self._decoder = None

    def _ack_time(self) -> int | None:
        return max(self._burst_ends) + self._wait if self._owes_ack else None

    def _ack(self, now: int) -> list[Transmission]:
        self._owes_ack = False
        if self._decoder is not None:
            self._update_rank(self._decoder)
        # A block that the sink has not taken yet still counts as needed, which holds the sender back.
        need = max(self._count - self._rank, 1) if self.assembly.base <= self._block else 0
        bitmap = b""
        if self._plan.scheme == "selective-repeat":
            bitmap = self._lacking.to_bytes(-(-self._count // 8), "little")
        self._station.events.append(AckSent(now, self._block, need))
        head = self.transfer, self._block, self._round, self._station.number
        ack = BlockAck(*head, need, min(len(self._heard), 0xFFFF), self.status, bitmap)
        return self._path.send([self._station.wire[1].encode(ack)], now)
