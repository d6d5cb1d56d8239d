"""The sender of the file protocol.

Theory of operation
-------------------

The sender goes through rounds, and each round through two phases:

    OPENING -> TALKING -> LISTENING -> ENDED
                  ^___________|
                  ^-- IDLE <--'

TALKING: it hands out a burst, a little ahead of time. `rounds` has composed it: offers that describe the
transfer and hold the `calls` to answer in `slots`, and the packets that `window` and `planner` have chosen.

LISTENING: each report gives a round trip, a count of frames and the receiver's needs, which go to the
`roster`. The phase ends when all who were called have answered, or else by the latest of these timers:

    slots     the last slot is over, with a margin if an answer is still due
    search    early on, receivers whose distance nobody knows get longer each round
    back-off  after calls that nobody answered, the link is left to drain
    copies    the last report that was heard is still being repeated
    idle      there was nothing to send, and there is no hurry
    pause     the transmitter rests, for `max_burst`

Then the round closes: `pace` learns from it, and the next is composed. Data is sent only while someone
answers. When nobody does, the sender only calls, and `timers` says when it gives up.

IDLE: everyone has all that a pipe has given. It watches the pipe, and calls only now and then, to show that
it lives.

It speaks version 2 unless the plan says otherwise, and asks in version 1 whether anyone takes nothing later.
If someone does, it lays the stream out anew and goes on in version 1.
"""

import logging
from collections.abc import Hashable, Sequence
from dataclasses import replace
from enum import Enum, auto

from turncast.node.core import MILLISECOND, SECOND, EventQueue, Transmission
from turncast.node.events import AckHeard, BurstSent, Dropped, Progress, SendEnded, Status
from turncast.node.hearing import Hearing
from turncast.node.sending.file.burst import Carrier
from turncast.node.sending.file.calls import Round, probe_number
from turncast.node.sending.file.copies import silent_offer_copies
from turncast.node.sending.file.pace import Lasted, Pace
from turncast.node.sending.file.progress import ProgressMeter
from turncast.node.sending.file.roster import Roster, Sent
from turncast.node.sending.file.rounds import Composer
from turncast.node.sending.file.sizing import choose_geometry
from turncast.node.sending.file.timers import BLIND_WAIT, SLOWEST, Timers
from turncast.node.settings import MAX_BLOCKS, FilePlan, Stamp
from turncast.node.storage.interfaces import Source
from turncast.node.wire.frames import (
    ENCRYPTED,
    ROUNDS,
    Close,
    FrameError,
    Report,
    Terms,
    transfer_number,
)
from turncast.node.wire.versions import Versions

_log = logging.getLogger("turncast")

_SEARCH_ROUNDS = 3
_REMEMBERED_ROUNDS = 1_024
_RUNS_AT_ONCE = 2  # so that frames are still in the processor's cache when they are sent
_SLOWEST_PACE = 16  # frames in a timeout, or a receiver could take the gaps between them for our death
_CLOSES, _FEWEST_CLOSES, _CLOSING_TIME = 16, 3, SECOND // 4
_CLOSE_GAP = MILLISECOND  # so that they do not travel as one packet
_LEAST_PAGE = 128  # bytes that any path carries, where no `mtu` says less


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

    _round: Round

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
        self.deadline: int | None = 0
        self._phase = Phase.OPENING
        if plan.repeat and source.size is None:
            raise ValueError("A pipe cannot be repeated. Save it to a file first, or leave out repeat.")
        if plan.latency is not None and source.size is not None:
            raise ValueError("latency has no meaning with files, which are all there at the start.")
        if plan.repeat:
            plan = replace(plan, receivers=0, numbered=False, silent_loss=None, wire=2)
        if plan.latency is not None:
            plan = replace(plan, wire=2)
        self._given, self._plan, self._radio, self._stamp = source, plan, plan.radio, stamp
        self._versions, self._transfer = Versions(key, encrypt=plan.encrypt), transfer_number(seed)
        if plan.encrypt:
            self._transfer |= ENCRYPTED
            self._plan = plan = replace(plan, wire=2)
        self._hearing = Hearing(self._events)
        self._roster, self._pace, self._timers = Roster(plan), Pace(), Timers(plan, 0)
        # Silent receivers cannot say what they take.
        version = plan.wire or (2 if plan.radio.mtu or plan.silent_loss is None else 1)
        self._source = source.for_wire(version)
        self.geometry = choose_geometry(plan, self._versions[version], self._source.size)
        self._composer = self._speak(version)
        self.frame_size = self._composer.frame_size  # the longest that it may send
        if version > 1 and not plan.wire and not plan.radio.mtu:
            self._composer.caller.probe_wire = self._versions[1]
            self.frame_size = self._versions[1].data_size(self._composer.carrier.terms)
        self._falls_back = False
        self._start = self._cursor = 0
        self._met_at = 0  # when a receiver last came forward; the missing may have waited for its slot
        self._rounds = self._packets = 0
        self._history: dict[int, Sent] = {}  # by the round's number on the wire
        self._lasted, self._data_end = Lasted(1, 1), 0  # of the latest burst with data
        self._unjudged = False  # the pace has yet to learn from that burst
        self._polls = 0  # rounds in a row without data

    def _speak(self, version: int) -> Composer:
        plan, source, wire = self._plan, self._source, self._versions[version]
        terms = Terms(
            source.fingerprint,
            source.size,
            self.geometry,
            one_way=plan.receivers == 0,
            repeats=plan.repeat,
            stamp=self._stamp,
        )
        page_size = plan.radio.mtu or max(wire.data_size(terms), _LEAST_PAGE)
        if version == 1 and not plan.radio.mtu:
            page_size = max(page_size, wire.report_size(self.geometry.widest_window))
        carrier = Carrier(wire, plan.radio, source, terms, page_size, plan.lookahead // 4)
        composer = Composer(carrier, plan, self._roster, self._pace, self._timers, self._transfer)
        self._progress = ProgressMeter(source, plan, self.geometry, composer.window)
        return composer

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
                if report.transfer == probe_number(self._transfer) and report.version == 1:
                    self._falls_back = self._composer.caller.probe_wire is not None
                elif report.transfer != self._transfer:
                    raise FrameError("not a report on this transfer")
                elif report.version == self._composer.carrier.wire.version:
                    self._on_report(report, len(frame), now, origin)
            except FrameError as error:
                self._events.append(Dropped(now, str(error)))

    def _on_report(self, report: Report, size: int, now: int, origin: Hashable) -> None:
        self._composer.window.check(report)
        round, sent = self._round, self._history.get(report.round)
        if sent is None:
            return  # sent in a gap of the current burst; a better one will follow
        airtime = self._composer.caller.answer_time(size)
        final = report.status is not Status.RECEIVING
        whole = sent.heard_out(report.unheard)
        if not (whole or final) and sent is round.sent and round.burst.packets and self._lasted.host_bound:
            return  # it could not know that we were still talking, and would pass the rest off as lost
        # When the burst would have left the air, if the receiver were no distance away.
        heard_end = now - (report.copy + 1) * airtime - report.held
        lag = Pace.lag(self._lasted, report.drift)
        trip, far = max(0, heard_end - max(sent.end, self._data_end + lag)), self._composer.caller.far([])
        # A round that waited in a queue times nothing, unless we know nothing else.
        timed = far is None or (whole and not lag and not sent.queued)
        missing = self._roster.missing
        peer = self._roster.hear(report, sent, trip if timed else None, origin, far)
        if peer is None:
            return
        if self._roster.missing < missing:
            self._met_at = now
        need = sum(need * run for need, run in report.needs)
        base = self._composer.window.blocks if report.status is Status.COMPLETE else report.base
        self._events.append(AckHeard(now, report.receiver, base, need))
        if self._phase is not Phase.LISTENING or round.sent is None:
            return
        # Only in version 2 can a receiver that missed the closing offers be trusted to have waited for them.
        if final or (
            sent.packets == self._packets and (whole or report.version > 1 or sent is not round.sent)
        ):
            round.unheard.discard(report.receiver)
        if sent is round.sent and whole and not round.answered:
            round.ends = heard_end - min(peer.round_trips, default=self._composer.caller.far([]) or 0)
        round.answered, self._timers.quiet_since = True, now
        round.reports_end = max(round.reports_end, now + max(0, round.copies - report.copy - 1) * airtime)
        self.deadline = now if self._all_settled() else max(now, self._listen_until(round))

    def advance(self, now: int) -> list[Transmission]:
        if self.deadline is None or now < self.deadline:
            return []
        self._cursor = max(self._cursor, now)
        if self._phase is Phase.OPENING:
            self._start = self._met_at = self._timers.quiet_since = now
            self._events.append(Progress(now, 0, self._source.size))
        elif self._phase is Phase.LISTENING:
            self._close_round(self._round, now)
            if self._finished(now) or (self._source.all_left_out and not self._plan.repeat):
                return self._end(now)
        if self._phase is not Phase.TALKING:
            self._composer.window.cuts.look(now)
            if self._phase is not Phase.OPENING and self._may_idle(now):
                self._phase, self.deadline = Phase.IDLE, now + self._composer.window.cuts.interval
                return []
            self._round = self._composer.compose(
                self._rounds, self._cursor, self._packets, serves=self._serves()
            )
            self._progress.begin(self._round.burst, self._roster.active)
            length = int(self._round.burst.duration * self._pace.stretch)
            self._round.start = self._cursor = self._timers.key_up(self._cursor, length)
            self._rounds += 1
            self._phase = Phase.TALKING
        return self._talk(self._round, now)

    def _may_idle(self, now: int) -> bool:
        roster, timers = self._roster, self._timers
        peers = roster.active
        settled = not (roster.missing or timers.unanswered or self._falls_back or self._composer.cut_short)
        heard = all(peer.last and not peer.missed and not peer.nonce for peer in peers)
        if not (settled and heard and (peers or self._plan.receivers == 0)):
            return False
        return now < self._round.ends + timers.keep_alive and self._composer.window.is_dry(peers)

    def _talk(self, round: Round, now: int) -> list[Transmission]:
        burst, lookahead = round.burst, self._plan.lookahead
        transmissions: list[Transmission] = []
        while burst.left and self._cursor <= now + lookahead and len(transmissions) < _RUNS_AT_ONCE:
            frames, duration = next(round.runs)
            transmissions.append(Transmission(self._cursor, self._cursor + duration, frames))
            self._cursor += duration
        self._events += self._progress.tick(burst, now, self._cursor)
        if burst.left:
            self.deadline = max(now, self._cursor - lookahead // 2)
            return transmissions
        self._phase = Phase.LISTENING
        self._packets += burst.packets
        self._polls = 0 if burst.packets else self._polls + 1
        queued = self._timers.backlog > 0 and bool(self._packets - burst.packets)
        round.sent = Sent(round.number, self._cursor, burst.tail, self._packets, queued)
        self._history[round.number % ROUNDS] = round.sent
        self._history.pop((round.number - _REMEMBERED_ROUNDS) % ROUNDS, None)
        round.ends = max(self._cursor, round.start + int(burst.duration * self._pace.stretch))
        self._timers.unkey(round.start, round.ends)
        if burst.packets:
            self._lasted, self._data_end = Lasted(burst.duration, self._cursor - round.start), self._cursor
            self._timers.quiet_since = round.ends
            self._unjudged = True
            self._timers.backlog += max(
                0, int(burst.duration * (self._pace.share * SLOWEST - self._pace.stretch))
            )
        first = burst.portions[0].block if burst.portions else self._composer.window.frontier
        self._events.append(BurstSent(round.start, round.ends, round.number, first, burst.packets))
        self.deadline = self._listen_until(round)
        return transmissions

    def _listen_until(self, round: Round) -> int:
        timers, radio = self._timers, self._radio
        rested = round.ends + timers.idle(self._polls)
        if not round.listens:
            return rested
        answered = max(self._slots_timer(round), self._search_timer(round), round.reports_end)
        return max(answered + radio.guard + radio.turnaround, rested)

    def _slots_timer(self, round: Round) -> int:
        roster, timers, schedule = self._roster, self._timers, round.schedule
        far = self._composer.caller.far(round.called)
        if not round.unheard and not roster.missing:
            # A modem that waits for a clear channel lets an unexpected receiver speak first anyway.
            unexpected = roster.unsettled and not self._radio.keying
            newcomers = schedule.open and (unexpected or self._plan.receivers is None)
            return round.ends + (far or 0) + schedule.length if newcomers else 0
        until = round.ends + schedule.length + (BLIND_WAIT if far is None else far)
        if (
            roster.missing
            or not round.answered
            or any(p.active and p.number in round.unheard for p in round.called)
        ):
            until += timers.margin(far or 0, round.called)
        return until + (0 if round.answered else timers.back_off(self._composer.caller.tail, round.ends))

    def _search_timer(self, round: Round) -> int:
        roster = self._roster
        if self._plan.receivers is None and not round.number:
            return round.ends + BLIND_WAIT
        unmet = roster.missing or any(peer.last is None for peer in round.called)
        if unmet and 0 < round.number < _SEARCH_ROUNDS and self._radio.delay is None:
            return round.ends + round.schedule.length + ((roster.far or 0) << round.number)
        return 0

    def _close_round(self, round: Round, now: int) -> None:
        assert round.sent is not None
        roster, timers, composer = self._roster, self._timers, self._composer
        burst = {portion.block: portion.packets for portion in round.burst.portions}
        samples = roster.close_round(
            round.sent, burst, {peer.number for peer in round.called}, timers.timeout
        )
        if round.answered or not round.listens:
            timers.unanswered, timers.backlog = 0, timers.backlog * (not round.answered)
        else:
            timers.unanswered += 1
        if samples and self._unjudged:
            composer.update_timers()
            self._unjudged, frame = False, composer.frame
            to_go = max(composer.window.to_go(peer) for peer in roster.active) if roster.active else 0
            self._pace.update(
                self._lasted,
                samples,
                jitter=roster.jitter,
                wait=composer.caller.short_wait() / frame,
                to_go=to_go,
                longest=composer.burst_time(),
                least=max(1e-4, _SLOWEST_PACE * self._radio.airtime(self.frame_size) / timers.timeout),
            )
        if self._falls_back:
            self._fall_back()
        else:
            self._release_source(now)

    def _fall_back(self) -> None:
        _log.warning("A receiver takes only version 1 of the wire format, so the transfer goes on in that.")
        self._falls_back, self._timers.unanswered = False, 0
        self._source = self._given.for_wire(1)
        frontier, self._composer = self._composer.window.frontier, self._speak(1)
        if self._source is self._given and self._composer.window.bounded:
            self._composer.window.frontier = frontier  # a pipe's receivers keep what they have
        self._roster.start_over()

    def _release_source(self, now: int) -> None:
        """Let a pipe forget what nobody can still ask for."""
        roster, block_bytes, timeout = self._roster, self.geometry.block_bytes, self._timers.timeout
        awaited = roster.missing and now < self._start + timeout
        holding = [self._composer.window.silent_next, 0 if awaited else MAX_BLOCKS]
        for peer in roster.unsettled:
            if peer.needs.base * block_bytes < self._source.floor and not peer.missed and not peer.note_calls:
                peer.status = Status.BEHIND
            elif peer.silent_since is None or not self._timers.gives_up(peer.silent_since, peer.missed, now):
                holding.append(peer.needs.base)
        self._source.release(min(holding) * block_bytes)

    def _serves(self) -> bool:
        """Whether data may flow: while someone answers, or on a one-way link."""
        roster = self._roster
        if self._plan.repeat:
            return True
        if self._composer.window.owes_silent and (
            self._plan.receivers == 0 or any(peer.status is Status.COMPLETE for peer in roster.peers.values())
        ):
            return True
        return not self._timers.unanswered and any(peer.last for peer in roster.active)

    def _all_settled(self) -> bool:
        """Whether there is nothing to listen for: everyone who must answer has said their last word."""
        roster = self._roster
        closed = self._plan.receivers is not None and not roster.missing and not self._falls_back
        return closed and not self._round.unheard and not roster.unsettled and not self._serves()

    def _finished(self, now: int) -> bool:
        roster, timers = self._roster, self._timers
        if self._serves() or self._composer.cut_short:
            return False
        if roster.missing and not timers.gives_up(self._met_at, self._rounds, now):
            return False
        return all(
            peer.silent_since is not None and timers.gives_up(peer.silent_since, peer.missed, now)
            for peer in roster.unsettled
        )

    def _end(self, now: int) -> list[Transmission]:
        source, window = self._source, self._composer.window
        size, results = source.size or 0, self._roster.results(source.explain)
        blocks = min(window.blocks, self.geometry.blocks(size) or window.frontier)
        self._hearing.flush(now)
        self._events.append(
            SendEnded(
                now,
                self._start,
                blocks,
                self._packets,
                size,
                tuple(source.files),
                results,
                tuple(source.left_out),
            )
        )
        round, radio = self._round, self._radio
        self._cursor = max(
            self._cursor, round.ends + self._timers.pause, round.reports_end + radio.turnaround + radio.guard
        )
        return self.close(now)

    def yield_link(self, now: int) -> int:
        """Stop without a word, and say when another transfer may take over the transmitter."""
        self._phase, self.deadline = Phase.ENDED, None
        return max(self._cursor, now) + self._timers.pause

    def close(self, now: int) -> list[Transmission]:
        """Stop, and tell the receivers so. They keep what they have stored."""
        phase, self._phase, self.deadline = self._phase, Phase.ENDED, None
        if phase in (Phase.OPENING, Phase.ENDED):
            return []
        frame = self._composer.carrier.wire.encode(Close(self._transfer))
        step = self._radio.airtime(len(frame)) + _CLOSE_GAP
        count = max(
            min(_CLOSES, _CLOSING_TIME // step),
            _FEWEST_CLOSES,
            silent_offer_copies(self._plan.silent_loss or 0),
        )
        count = min(count, max(1, int((self._radio.max_burst or count * step) / self._pace.stretch) // step))
        start = max(self._cursor, now)
        return [Transmission(at, at, [frame]) for at in range(start, start + count * step, step)]
