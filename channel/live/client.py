"""A station's end of the channel: it attaches, follows the channel's clock, and carries stamped frames."""

import asyncio
import secrets
import select
import socket
import threading
import time
import zlib
from collections.abc import Callable, Hashable, Sequence
from typing import Self, TypeAlias

from turncast.channel.live import envelope, sockets
from turncast.channel.live.envelope import LAST, MAX_FRAME, POLL, READY, STARTED, Frames, Welcome
from turncast.channel.live.joining import ASK_AGAIN, join, readable
from turncast.channel.live.stream import KEEP_ALIVE, RETRY, SILENCE, Stream
from turncast.channel.notices import ANSWER, END
from turncast.channel.settings import NEIGHBOURS, SECOND
from turncast.channel.timing import ChannelClock

Arrival: TypeAlias = tuple[int, Sequence[bytes], Hashable]

_CLOCK_SAMPLES = 4
_TAGS: dict[Hashable, int] = {NEIGHBOURS: envelope.ASIDE, END: envelope.FINAL, ANSWER: envelope.ANSWER}


class ChannelLink:
    """Made by `attach`. The clock is a parameter so that another host's can be stood in for."""

    def __init__(
        self, sock: socket.socket, name: str, token: bytes, welcome: Welcome, clock: Callable[[], int]
    ) -> None:
        self.station = welcome.station
        self.briefing = zlib.decompress(welcome.briefing)
        self.exact = not welcome.strict
        self.origin = 0  # the link time at which the station's core is to start
        self._socket, self._name, self._token, self._wall = sock, name, token, clock
        self._speed, self._slack = welcome.speed, welcome.slack
        self._clock = ChannelClock(clock)
        size = sockets.envelope_size(sock.getpeername())
        self._stream = Stream(token, self._send, welcome.window, size, clock())
        self._inbox: list[Arrival] = []
        self._flags = 0
        self._ended = False
        self._failure: str | None = None
        self._refused = False
        self._closed = threading.Event()
        # Preparing, hashing or decoding can keep the event loop busy for longer than the channel waits.
        self._pulse = threading.Thread(target=self._keep_alive, name="turncast keep-alive", daemon=True)
        self._pulse.start()

    @classmethod
    async def attach(
        cls,
        host: str,
        port: int,
        station: int | None,
        prepare: Callable[[bytes], object] | None = None,
        patience: float = 10.0,
        *,
        clock: Callable[[], int] = time.monotonic_ns,
    ) -> Self:
        """Take a station's place, waiting up to `patience` seconds for the name and the channel to appear.

        `prepare` is given the briefing before the station reports that it is ready.
        """
        if station is not None and not 0 <= station < 2**16:
            raise ValueError(
                f"{station} is not a station number. The sender is 0, and receivers count from 1."
            )
        name, token = sockets.format_address((host, port)), secrets.token_bytes(envelope.TOKEN_SIZE)
        sock, welcome = await join(host, port, token, station, patience)
        link = cls(sock, name, token, welcome, clock)
        try:
            if prepare is not None:
                prepare(link.briefing)
            await link._start(welcome.from_zero)
        except BaseException:
            link.close()
            raise
        return link

    @property
    def host_drops(self) -> int:
        """Frames for this station that the host dropped. The channel's summary includes them."""
        return self._stream.dropped

    def now(self) -> int:
        return max(0, int(self._clock.read() * self._speed))

    def horizon(self) -> int:
        """Deadlines up to this link time may fire."""
        return int(self._clock.read() * self._speed) - self._slack

    def overflows(self) -> int:
        return 0  # what the host drops is no part of the emulated link, so the core must not react to it

    def read(self) -> list[Arrival]:
        """Everything that has arrived. Raises EOFError after an orderly end, or ConnectionError."""
        self._exchange()
        arrivals, self._inbox = self._inbox, []
        if not arrivals:
            if self._ended:
                raise EOFError(f"The channel at {self._name} has ended.")
            if self._failure:
                raise ConnectionError(self._failure)
        return arrivals

    def send(self, start: int, end: int, frames: Sequence[bytes], to: Hashable | None = None) -> None:
        """Transmit frames back to back from `start`. The medium decides `end`, and who hears them."""
        if not frames or self._ended:
            return
        if (longest := max(map(len, frames))) > MAX_FRAME:
            raise ValueError(
                f"A frame of {longest} bytes is above the channel's {MAX_FRAME}. Lower the payload."
            )
        tag = _TAGS.get(to, 0)
        entries = [(start, tag, frame) for frame in frames]
        entries[-1] = (start, tag | envelope.ENDS, frames[-1])
        self._stream.post(entries)
        self._stream.flush(self._wall(), 0, self._flags)

    async def wait(self, deadline: int | None) -> None:
        """Until something may be readable, or `horizon()` has reached the deadline."""
        duration = RETRY if self._stream.can_send else KEEP_ALIVE // 2
        if deadline is not None:
            duration = min(duration, int((deadline - self.horizon()) / self._speed) + 1)
        if self._inbox or self._ended or self._failure:
            duration = 0
        await readable(self._socket, duration)

    def close(self) -> None:
        """Send what is still held, and leave."""
        if self._closed.is_set():
            return
        while not (self._stream.idle or self._ended or self._failure):
            select.select([self._socket], [], [], RETRY / SECOND)
            self._exchange()
        self._closed.set()
        self._pulse.join()
        self._leave()
        self._socket.close()

    async def _start(self, from_zero: bool) -> None:
        self._flags = READY
        samples = 0
        while samples < _CLOCK_SAMPLES:
            if self._ended:
                raise ConnectionError(f"The channel at {self._name} ended before all its stations had come.")
            if self._failure:
                raise ConnectionError(self._failure)
            started = self._clock.is_set
            samples += started
            # Before the start an answer would only wake us to ask again.
            self._stream.flush(
                self._wall(), 0, READY | POLL if started or not from_zero else READY, report=True
            )
            await readable(self._socket, ASK_AGAIN if started or not from_zero else KEEP_ALIVE)
            self._exchange()
        if not from_zero:
            self.origin = self.now()
        elif self.station == 0:
            while (early := -self._clock.read()) > 0:
                await asyncio.sleep(early / SECOND)

    def _exchange(self) -> None:
        """Drain the socket, send what is due, and notice a channel that has gone."""
        stream = self._stream
        while True:
            try:
                datagram = self._socket.recv(sockets.RECEIVE_SIZE)
                token, message = envelope.parse(datagram)
            except BlockingIOError:
                break
            except ConnectionError:
                # The error is reported ahead of datagrams that came before it, so go on reading.
                self._refused = True
                continue
            except ValueError:
                continue
            except OSError:
                break  # an unreachable network may come back, and if it does not, the silence will tell
            if token != self._token:
                continue
            stream.heard_at = self._wall()
            if isinstance(message, Frames):
                self._take(message, len(datagram))
            elif isinstance(message, envelope.Unknown):
                self._fail("no longer knows this station: it was restarted, or took the station for dead")
        if self._ended:
            return
        wall = self._wall()
        if self._refused:
            self._fail("has gone: nothing listens there any more")
        elif stream.silence(wall) > SILENCE:
            self._fail(f"has been silent for {SILENCE // SECOND} s")
        else:
            stream.flush(wall, 0, self._flags)

    def _take(self, message: Frames, size: int) -> None:
        if message.flags & STARTED:
            self._clock.observe(message.clock)
        self._inbox += [(due, (frame,), source) for due, source, frame in self._stream.accept(message, size)]
        if message.flags & LAST and not self._ended:
            self._ended = True
            self._leave()

    def _leave(self) -> None:
        self._stream.abandon()
        for _ in range(2):  # nothing confirms it, and if it is lost the channel waits out the silence
            self._stream.flush(self._wall(), 0, LAST, report=True)

    def _fail(self, what: str) -> None:
        self._failure = (
            self._failure or f"The channel at {self._name} {what}. Start it and this station again."
        )

    def _send(self, datagram: bytes) -> bool:
        try:
            self._socket.send(datagram)
        except OSError as error:
            self._refused |= isinstance(error, ConnectionError)
            return False
        return True

    def _keep_alive(self) -> None:
        alive = envelope.pack(self._token, envelope.Alive())
        while not self._closed.wait(KEEP_ALIVE / SECOND):
            if self._wall() - self._stream.sent_at > 2 * KEEP_ALIVE and not self._ended:
                self._send(alive)
