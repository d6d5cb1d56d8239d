"""The medium between real processes: a UDP server whose clock is the reference for link time."""

import contextlib
import time
import zlib
from collections import defaultdict
from collections.abc import Sequence
from functools import partial

from turncast.channel.events import Attached, Detached
from turncast.channel.live import envelope, sockets
from turncast.channel.live.envelope import LAST, POLL, READY, STARTED, Entry, Frames, Hello, Refusal, Welcome
from turncast.channel.live.roster import Roster, Seat
from turncast.channel.live.server import Server
from turncast.channel.live.sockets import Address, Peer
from turncast.channel.live.stream import KEEP_ALIVE, RETRY, SILENCE, Stream
from turncast.channel.settings import MILLISECOND, SECOND, MediumSettings
from turncast.channel.timing import Timing

_TENDING = KEEP_ALIVE // 5  # how often every station is looked after
_WAKE_UP = 200_000  # nanoseconds of processor time, roughly, for a station to take an envelope
_READS = 1024  # in one go, so that a flood cannot keep frames from being handed over


class Proxy(Server):
    """Carries stamped frames between stations that attach with `ChannelLink`.

    `briefings[k]` is handed to station k unread. With `once`, link time starts when every station is
    ready and the proxy ends after the sender; it gives up if for `patience` seconds nobody else comes.
    Hand-overs are batched for up to a third of the slack, which `timing_error` includes.
    """

    def __init__(
        self,
        settings: MediumSettings,
        host: str,
        port: int,
        briefings: Sequence[bytes] | None = None,
        *,
        timing: Timing | None = None,
        once: bool = False,
        patience: float = 60.0,
    ) -> None:
        self._once, self._patience = once, patience
        self._briefings = _compress(briefings or [b""] * (settings.receivers + 1), settings.receivers)
        self._roster = Roster(settings.receivers)
        self._sender_left = False
        self._stalled = False  # the host has refused a datagram
        with contextlib.ExitStack() as opened:
            self._socket = opened.enter_context(sockets.listen(host, port))
            super().__init__(settings, timing or Timing(), opened)
        self._slack = self._timing.slack(settings.shortest_delay)
        self._waiter.watch(self._socket)
        self.address: Address = self._socket.getsockname()[:2]

    def _carry(self) -> None:
        self._progress_at = time.monotonic_ns()
        if not self._once:
            self._epoch = self._progress_at
        slack = int(self._slack / self._timing.speed)
        next_tending = next_batch = busy_at = 0
        while not self._waiter.stopped and self.failure is None:
            wall = time.monotonic_ns()
            self._read()
            if wall >= next_batch and (woken := self._hand_over(wall)):
                # Batching spends some of the slack on fewer wake-ups, which are most of a busy host's work.
                next_batch = wall + min(slack // 10 + woken * _WAKE_UP, slack // 3)
            if wall >= next_tending or self._stalled:
                self._tend_stations(time.monotonic_ns())
                next_tending = wall + (RETRY if self._stalled else _TENDING)
            wake = min(next_tending, max(self._next_due(next_tending), next_batch))
            if not (self._once and self._sender_left and self._medium.deadline is None):
                busy_at = wall
            elif wall - busy_at > 2 * slack and self._all_sent():
                return  # having left the receivers time to answer the last frames
            self._waiter.wait(min(wake - time.monotonic_ns(), RETRY if self._stalled else _TENDING))

    def _all_sent(self) -> bool:
        return all(seat.stream.idle for seat in self._roster.seats.values())

    def _hand_over(self, wall: int) -> int:
        """Send the frames that are due, and return how many stations they are for."""
        if self._epoch is None:
            return 0
        batches: defaultdict[int, list[Entry]] = defaultdict(list)
        for due, station, frame, source in self._medium.advance(self._link_time(wall)):
            batches[station].append((due, source, frame))
        for station, entries in batches.items():
            seat = self._roster.seats.get(station)
            if seat is None or not seat.ready:
                continue
            seat.stream.post(entries)
            self._meter.handed_over(self._now(), station, [entry[0] for entry in entries])
            self._flush(seat)
        self._report_medium()
        return len(batches)

    def _flush(self, seat: Seat, *, report: bool = False, flags: int = 0) -> None:
        wall = time.monotonic_ns()
        if seat.ready and self._epoch is not None:
            flags |= STARTED
        seat.stream.flush(wall, self._clock(wall), flags, report=report)

    def _send(self, peer: Peer, datagram: bytes) -> bool:
        taken = sockets.send(self._socket, datagram, peer)
        self._stalled |= not taken
        return taken

    def _tend_stations(self, wall: int) -> None:
        self._stalled = False
        for seat in list(self._roster.seats.values()):
            if seat.stream.silence(wall) > SILENCE:
                self._detach(seat, "silent")
            else:
                self._flush(seat)
        waited = (wall - self._progress_at) / SECOND
        if self._epoch is None and waited > self._patience and (missing := self._roster.missing()):
            names = [f"receiver {number}" if number else "the sender" for number in missing[:5]]
            more = f" and {len(missing) - 5} more" if len(missing) > 5 else ""
            self.failure = f"Gave up after waiting {self._patience:g} s for {', '.join(names)}{more}."

    def _read(self) -> None:
        for _ in range(_READS):
            try:
                datagram, peer, _, _ = sockets.receive(self._socket)
                token, message = envelope.parse(datagram)
            except BlockingIOError:
                return
            except (ValueError, ConnectionError):
                continue
            seat = self._roster.find(token)
            answer: envelope.Sendable | None = None
            if seat is not None and seat.address == peer.address:
                seat.stream.heard_at = time.monotonic_ns()
                if isinstance(message, Frames):
                    self._take(seat, message, len(datagram))
                elif isinstance(message, Hello):
                    self._send(peer, envelope.pack(token, seat.welcome))
            elif isinstance(message, Hello) and seat is None:
                answer = self._greet(token, message, peer)
            elif isinstance(message, envelope.OtherVersion) and message.is_hello:
                answer = Refusal("")  # its header says which version is spoken here
            elif isinstance(message, Frames | envelope.Alive):
                answer = envelope.Unknown()
            if answer is not None and len(reply := envelope.pack(token, answer)) <= len(datagram):
                self._send(peer, reply)

    def _greet(self, token: bytes, hello: Hello, peer: Peer) -> envelope.Sendable | None:
        roster, wall, address = self._roster, time.monotonic_ns(), peer.address
        cookie = roster.cookie(token, address)
        if hello.cookie != cookie:
            return envelope.Challenge(cookie)
        station = roster.choose(hello.station, wall)
        if isinstance(station, Refusal):
            return station
        if self._once and self._epoch is not None and (station == 0 or self._sender_left):
            return Refusal("it was started for one transfer, which has begun. Start another channel.")
        if station in roster.seats:
            self._detach(roster.seats[station], "replaced")
        window = sockets.receive_window(self._socket)
        welcome = Welcome(
            station,
            self._timing.speed,
            self._slack,
            self._timing.strict,
            from_zero=self._epoch is None,
            window=window // (2 * roster.receivers) + 1 if station else window,
            briefing=self._briefings[station],
        )
        send = partial(self._send, peer)
        stream = Stream(token, send, hello.window, sockets.envelope_size(address), wall)
        roster.add(Seat(station, token, address, stream, welcome))
        self._progress_at = wall
        send(envelope.pack(token, welcome))
        return None

    def _take(self, seat: Seat, message: Frames, size: int) -> None:
        for entry in seat.stream.accept(message, size):
            self._take_entry(seat, entry)
        self._log_drops(seat)
        if message.flags & LAST:
            self._detach(seat, "left")
            return
        if message.flags & READY and not seat.ready:
            self._admit(seat)
        self._flush(seat, report=bool(message.flags & POLL))

    def _take_entry(self, seat: Seat, entry: Entry) -> None:
        stamp, tag, frame = entry
        aside = bool(tag & envelope.ASIDE and seat.station)
        if (stamp, aside) != (seat.stamp, seat.aside):
            self._transmit(seat)  # the host dropped the rest of the transmission before
            seat.stamp, seat.aside = stamp, aside
        seat.gathered.append(frame)
        if tag & envelope.ENDS:
            self._transmit(seat)

    def _transmit(self, seat: Seat) -> None:
        frames, seat.gathered = seat.gathered, []
        if frames and self._epoch is not None:
            if self._timing.strict:
                self._hand_over(time.monotonic_ns())
            send = self._medium.transmit_side if seat.aside else self._medium.transmit
            send(seat.station, seat.stamp, frames)

    def _admit(self, seat: Seat) -> None:
        seat.ready = True
        self._report(Attached(self._now(), seat.station, sockets.format_address(seat.address)))
        if self._epoch is None and self._roster.all_ready():
            # Every station wakes up now to set its clock, which must not eat into the first round.
            self._epoch = time.monotonic_ns() + (50 + 3 * self._roster.receivers) * MILLISECOND
            for other in self._roster.seats.values():
                self._flush(other, report=True)

    def _log_drops(self, seat: Seat) -> None:
        counts = seat.stream.dropped, seat.stream.dropped_at_peer
        for count, logged, inbound in zip(counts, seat.drops_logged, (True, False), strict=True):
            if count > logged:
                self._meter.dropped(self._now(), seat.station, count - logged, inbound=inbound)
        seat.drops_logged = counts

    def _detach(self, seat: Seat, reason: str) -> None:
        self._roster.remove(seat)
        self._report(Detached(self._now(), seat.station, reason))
        if seat.station == 0 and self._once and reason != "replaced":
            self._sender_left = True
            if reason == "silent":
                self.failure = f"The sender has been silent for {SILENCE // SECOND} s, and is taken for dead."
            elif self._epoch is None:
                self.failure = "The sender left before the transfer began."

    def _dismiss(self) -> None:
        """Tell the stations, and wait briefly for their answers, which hold their last counts of drops."""
        failure = self.failure
        give_up, again = time.monotonic_ns() + KEEP_ALIVE, 0
        while self._roster.seats and (wall := time.monotonic_ns()) < give_up:
            if wall >= again:
                again = wall + _TENDING
                for seat in self._roster.seats.values():
                    self._flush(seat, report=True, flags=LAST if seat.stream.idle else 0)
            self._waiter.wait(again - wall)
            self._read()
        for seat in self._roster.seats.values():
            seat.stream.abandon()
            self._flush(seat, report=True, flags=LAST)
        self.failure = failure  # a sender that leaves because it was told to has not failed


def _compress(briefings: Sequence[bytes], receivers: int) -> list[bytes]:
    if len(briefings) != receivers + 1:
        raise ValueError(
            f"{len(briefings)} briefings were given for {receivers + 1} stations. Give one each."
        )
    packed = [zlib.compress(briefing) for briefing in briefings]
    if (longest := max(map(len, packed))) > envelope.MAX_BRIEFING:
        raise ValueError(
            f"A station's settings take {longest} bytes, and a datagram holds {envelope.MAX_BRIEFING}."
            " Use smaller blocks or fewer receivers."
        )
    return packed
