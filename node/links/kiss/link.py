"""A KISS modem as a `Link`. Link time is the host's clock.

A modem keys up when it sees fit, and says nothing of its queue, so a `Backlog` decides when it gets frames.
When the cable or the connection drops, the link keeps trying to open it again. Frames wait for that a
little, and then count as lost, which the protocol mends like any other loss.
"""

import asyncio
import logging
import os
import time
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Self

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.links.kiss.backlog import Backlog
from turncast.node.links.kiss.framing import Deframer, encode
from turncast.node.links.kiss.modem import Modem
from turncast.node.links.kiss.ports import open_port
from turncast.node.links.kiss.wrapping import unwrap

_log = logging.getLogger("turncast")

_RETRY = 500 * MILLISECOND
_GIVE_WAY = 10 * SECOND  # frames that the modem does not take for longer count as lost
_READ = 65_536


class KissLink:
    """Everyone hears every frame. Origins are call signs, or None for bare frames."""

    exact = False

    def __init__(self, modem: Modem, port: int) -> None:
        self._modem, self._wrapper = modem, modem.wrapper
        self._backlog = Backlog(modem.room, modem.latency)
        self._epoch = time.monotonic_ns()
        self._loop = asyncio.get_running_loop()
        self._woken = asyncio.Event()
        self._port: int | None = None
        self._reopening: asyncio.Task[None] | None = None
        self._stuck_since: int | None = None
        self._attach(port)

    @classmethod
    async def open(cls, modem: Modem) -> Self:
        return cls(modem, await open_port(modem))

    def _attach(self, port: int) -> None:
        self._port, self._reader = port, Deframer()
        self._unwritten = bytearray(self._modem.settings)  # each time, since it may have been restarted
        self._loop.add_reader(port, self._woken.set)
        self._flush()

    def _detach(self) -> None:
        if self._port is not None:
            self._loop.remove_reader(self._port)
            self._loop.remove_writer(self._port)
            with suppress(OSError):  # closing a socket with unread bytes would discard the unsent ones
                os.read(self._port, _READ)
            with suppress(OSError):
                os.close(self._port)
        self._port = None
        self._unwritten.clear()

    def close(self) -> None:
        if self._reopening is not None:
            self._reopening.cancel()
        self._detach()

    def _lose(self, reason: str | None) -> None:
        _log.warning("Lost the modem at %s: %s. Trying to get it back.", self._modem.where, reason)
        self._detach()
        self._stuck_since = self.now()
        self._reopening = self._loop.create_task(self._reopen())

    async def _reopen(self) -> None:
        port = None
        while port is None:
            await asyncio.sleep(_RETRY / SECOND)
            with suppress(OSError, ValueError):
                port = await open_port(self._modem)
        _log.warning("The modem at %s is back.", self._modem.where)
        self._stuck_since = None
        self._attach(port)
        self._woken.set()

    def now(self) -> int:
        return time.monotonic_ns() - self._epoch

    def horizon(self) -> int:
        return self._backlog.horizon(self.now())

    def overflows(self) -> int:
        return 0

    def read(self) -> list[tuple[int, Sequence[bytes], Hashable]]:
        arrivals: list[tuple[int, Sequence[bytes], Hashable]] = []
        data, now = self._read(), self.now()
        for heard in self._reader.feed(data):
            if ours := unwrap(heard):
                arrivals.append((now, [ours[0]], ours[1]))
                self._backlog.answered(now)
            else:
                self._backlog.overheard(len(heard))
        return arrivals

    def _read(self) -> bytes:
        if self._port is not None:
            try:
                if data := os.read(self._port, _READ):
                    return data
                self._lose("it hung up")
            except BlockingIOError:
                pass
            except OSError as error:
                self._lose(error.strerror)
        return b""

    def send(self, start: int, end: int, frames: Sequence[bytes], to: Hashable | None) -> None:
        self._backlog.add(start, end, [self._wrapper.wrap(frame) for frame in frames])
        self._flush()

    def _flush(self) -> None:
        now = self.now()
        if self._port is not None:
            if not self._unwritten:
                self._unwritten += b"".join(map(encode, self._backlog.take(now)))
            self._write(self._port, now)
        if self._stuck_since is not None and now >= self._stuck_since + _GIVE_WAY:
            self._backlog.clear()

    def _write(self, port: int, now: int) -> None:
        try:
            if self._unwritten:
                del self._unwritten[: os.write(port, self._unwritten)]
                self._stuck_since = now if self._unwritten else None
        except BlockingIOError:
            self._stuck_since = self._stuck_since or now
        except OSError as error:
            return self._lose(error.strerror)
        if self._unwritten:
            self._loop.add_writer(port, self._woken.set)
        else:
            self._loop.remove_writer(port)

    async def wait(self, deadline: int | None) -> None:
        self._flush()
        now = self.now()
        change = self._backlog.next_change(now) if self._stuck_since is None else now + _RETRY
        if deadline is None or deadline > self._backlog.horizon(max(now, deadline)):
            deadline = change
        elif change is not None:
            deadline = min(deadline, change)
        self._woken.clear()
        with suppress(TimeoutError):
            async with asyncio.timeout(None if deadline is None else max(0, deadline - now) / SECOND):
                await self._woken.wait()

    async def drain(self) -> None:
        """Wait until the modem has every frame. It sends them whether we stay or not."""
        while self._port is not None and (self._backlog or self._unwritten):
            if self._stuck_since is not None and self.now() >= self._stuck_since + _GIVE_WAY:
                return
            await self.wait(self.now() + _RETRY)
            self.read()
            self._flush()
