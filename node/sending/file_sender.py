"""The sender of the file protocol: it joins a talker's turns to a transfer's flow and delivery.

    OPENING -> TALKING -> LISTENING -> ENDED
                  ^___________|
                  ^-- IDLE <--'

TALKING: the talker has given a turn to as many of the transfer's packets as fit into one. Their frames are
handed out a little ahead of time.

LISTENING: reports go to the talker, and what they say of blocks goes on to the flow. At the talker's deadline
the round closes, and the next begins, unless nobody is left to wait for.

IDLE: everyone has all that a pipe has given. It watches the pipe, and calls only now and then, to show that
it lives.

It speaks version 2 unless the plan says otherwise, and asks in version 1 whether anyone takes nothing later.
If someone does, it lays the stream out anew and goes on in version 1.
"""

import logging
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from enum import Enum, auto

from turncast.node.core import EventQueue, Transmission
from turncast.node.delivery.interfaces import Source
from turncast.node.delivery.sources.outgoing import Outgoing
from turncast.node.events import AckHeard, BurstSent, Dropped, Progress, Result, SendEnded, Status
from turncast.node.hearing import Hearing
from turncast.node.layers import Load
from turncast.node.sending.sizing import check_max_burst, choose_geometry
from turncast.node.sending.transfer import Transfer
from turncast.node.settings import FilePlan, Stamp
from turncast.node.turns.budget import Budget
from turncast.node.turns.talker import Talker, Turn
from turncast.node.wire.adapter import first_version, framing_for
from turncast.node.wire.bursts import Run
from turncast.node.wire.frames import ENCRYPTED, Close, FrameError, Parameters, Report, transfer_number
from turncast.node.wire.versions import Versions

_log = logging.getLogger("turncast")

_RUNS_AT_ONCE = 2  # so that frames are still in the processor's cache when they are sent


class Phase(Enum):
    OPENING = auto()
    TALKING = auto()
    LISTENING = auto()
    IDLE = auto()
    ENDED = auto()


class FileSender(EventQueue):
    """A `Core` that sends `source` to whoever `plan` describes.

    `seed` fixes the transfer's number, so give each transfer a new and unpredictable one. By `stamp`,
    receivers tell it from an earlier transfer or a recording.
    """

    _turn: Turn
    _first_block: int  # of its burst
    _runs: Iterator[Run]

    def __init__(
        self,
        source: Source,
        plan: FilePlan,
        *,
        seed: bytes,
        key: bytes | None = None,
        stamp: Stamp | None = None,
    ) -> None:
        super().__init__()
        if plan.repeat and source.size is None:
            raise ValueError("A pipe cannot be repeated. Save it to a file first, or leave out repeat.")
        if plan.latency is not None and source.size is not None:
            raise ValueError("latency has no meaning with files, which are all there at the start.")
        if plan.repeat:
            plan = replace(plan, receivers=0, numbered=False, silent_loss=None)
        self.deadline: int | None = 0
        self._source, self._plan, self._stamp = source, plan, stamp
        self._versions = Versions(key, encrypt=plan.encrypt)
        self._number = transfer_number(seed) | ENCRYPTED * plan.encrypt
        version = first_version(plan)
        laid_out = source.for_wire(version)
        self.geometry = choose_geometry(plan, self._versions[version], laid_out.size)
        self._transfer = self._in_version(version, laid_out)
        self.frame_size = self._transfer.framing.largest_frame  # the longest that it may send
        self._budget = Budget(plan.radio)
        self._talker = Talker(plan, self._transfer.framing, self._budget)
        self._hearing = Hearing(self._events)
        self._phase = Phase.OPENING
        self._falls_back = False
        self._start = 0
        self._cursor = 0  # when the transmitter is next free

    def _in_version(self, version: int, source: Source, sent: int = 0) -> Transfer:
        plan, stream = self._plan, Outgoing(source, self.geometry, self._plan.latency)
        parameters = Parameters(source.fingerprint, source.size, self.geometry, stamp=self._stamp)
        parameters = parameters._replace(one_way=plan.receivers == 0, repeats=plan.repeat)
        framing = framing_for(version, self._versions, plan, self._number, parameters, stream)
        check_max_burst(plan, framing)
        return Transfer(stream, plan, framing, sent)

    @property
    def done(self) -> bool:
        return self._phase is Phase.ENDED

    def overflowed(self) -> None:
        pass

    def receive(self, frames: Sequence[bytes], now: int, origin: Hashable = None) -> None:
        for frame in frames:
            try:
                report = self._versions.parse(frame)
                self._hearing.note(now, origin=origin)
                if not isinstance(report, Report) or self._phase in (Phase.OPENING, Phase.ENDED):
                    raise FrameError("not a report on this transfer")
                framing = self._transfer.framing
                self._falls_back |= framing.answers_probe(report)
                if ours := framing.read(report):
                    self._on_report(ours, len(frame), now, origin)
            except FrameError as error:
                self._events.append(Dropped(now, str(error)))

    def _on_report(self, report: Report, size: int, now: int, origin: Hashable) -> None:
        self._transfer.check(report)
        if (feedback := self._talker.hear(report, size, now, origin)) is None:
            return
        self._transfer.flow.hear(feedback)
        base = self._transfer.flow.blocks if report.status is Status.COMPLETE else report.base
        need = sum(need * run for need, run in report.needs)
        self._events.append(AckHeard(now, report.receiver, base, need))
        if self._phase is Phase.LISTENING:
            settled = self._talker.settled and not (self._falls_back or self._has_data())
            self.deadline = now if settled else max(now, self._talker.deadline)

    def advance(self, now: int) -> list[Transmission]:
        if self.deadline is None or now < self.deadline:
            return []
        self._cursor = max(self._cursor, now)
        if self._phase is Phase.OPENING:
            self._start = now
            self._events.append(Progress(now, 0, self._transfer.stream.size))
        elif self._phase is Phase.LISTENING:
            self._close_round(now)
            in_vain = self._transfer.stream.source.all_left_out and not self._plan.repeat
            if in_vain or (not self._has_data() and self._talker.is_over(now)):
                return self._end(now)
        if self._phase is not Phase.TALKING:
            self._transfer.stream.look(now)
            if self._phase is not Phase.OPENING and self._may_idle(now):
                self._phase, self.deadline = Phase.IDLE, now + self._transfer.stream.interval
                return []
            self._open_round()
        return self._talk(now)

    def _has_data(self) -> bool:
        """Data flows while someone answers. Silent receivers are served once nobody else needs the link."""
        talker, transfer = self._talker, self._transfer
        for_silent = transfer.flow.owes_silent and (self._plan.receivers == 0 or talker.anyone_complete)
        return talker.answered or transfer.has_more or for_silent

    def _may_idle(self, now: int) -> bool:
        transfer, stream = self._transfer, self._transfer.stream
        if stream.size is not None or self._falls_back or transfer.has_more or not self._talker.may_rest(now):
            return False
        dry = transfer.flow.first_wanted(self._talker.audience()) >= stream.blocks
        return dry and stream.size is None  # counting the blocks may have shown that the pipe has ended

    def _open_round(self) -> None:
        talker, transfer, load = self._talker, self._transfer, Load()
        if self._phase is Phase.OPENING or self._has_data():
            load = transfer.load(talker.audience(), talker.allowance())
        self._turn = turn = talker.open_turn(load, self._cursor)
        self._first_block, self._runs = transfer.fill(turn.burst, reported=turn.listens)
        self._phase, self._cursor = Phase.TALKING, turn.start

    def _talk(self, now: int) -> list[Transmission]:
        turn, burst, lookahead = self._turn, self._turn.burst, self._plan.lookahead
        transmissions: list[Transmission] = []
        while burst.left and self._cursor <= now + lookahead and len(transmissions) < _RUNS_AT_ONCE:
            frames, duration = next(self._runs)
            transmissions.append(Transmission(self._cursor, self._cursor + duration, frames))
            self._cursor += duration
        self._events += self._transfer.progress(burst, now, self._cursor)
        if burst.left:
            self.deadline = max(now, self._cursor - lookahead // 2)
        else:
            ends = self._talker.end_burst(self._cursor)
            self._events.append(BurstSent(turn.start, ends, turn.round, self._first_block, burst.packets))
            self._phase, self.deadline = Phase.LISTENING, self._talker.deadline
        return transmissions

    def _close_round(self, now: int) -> None:
        talker, flow, stream = self._talker, self._transfer.flow, self._transfer.stream
        talker.close_turn(flow.to_go())
        if self._falls_back:
            _log.warning(
                "A receiver takes only version 1 of the wire format, so the transfer goes on in that."
            )
            self._transfer = self._in_version(1, self._source.for_wire(1), talker.packets)
            self._falls_back = False
            talker.start_over(self._transfer.framing)
            return
        # A pipe forgets what nobody can still ask for. Whoever comes back too late for it is told so.
        awaited = talker.awaited(now)
        for number in awaited:
            if number is not None and stream.is_gone(flow.base(number)):
                talker.dismiss(number, Status.BEHIND)
        stream.release(flow.first_wanted(awaited))

    def _end(self, now: int) -> list[Transmission]:
        source, flow, talker = self._transfer.stream.source, self._transfer.flow, self._talker
        results = [
            Result(
                number,
                origin if isinstance(origin, str) else None,
                Status.SILENT if status is Status.RECEIVING else status,
                source.explain(note) if note else "",
            )
            for number, origin, status, note in talker.outcomes()
        ]
        results += [Result(None, None, Status.SILENT)] * talker.missing
        blocks = flow.frontier if source.size is None else flow.blocks
        sent = self._start, blocks, talker.packets, source.size or 0
        self._hearing.flush(now)
        self._events.append(
            SendEnded(now, *sent, tuple(source.files), tuple(results), tuple(source.left_out))
        )
        return self.close(now)

    def yield_link(self, now: int) -> int:
        """Stop without a word, and say when another transfer may take over the transmitter."""
        self._phase, self.deadline = Phase.ENDED, None
        return max(self._cursor, now) + self._budget.pause

    def close(self, now: int) -> list[Transmission]:
        """Stop, and tell the receivers so. They keep what they have stored."""
        phase, self._phase, self.deadline = self._phase, Phase.ENDED, None
        if phase in (Phase.OPENING, Phase.ENDED):
            return []
        frame = self._transfer.framing.wire.encode(Close(self._number))
        return [
            Transmission(at, at, [frame]) for at in self._talker.closes(len(frame), max(self._cursor, now))
        ]
