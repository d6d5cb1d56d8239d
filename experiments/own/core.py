"""A protocol of the user's own as a core, so that it runs on both clocks like any station.

There is no event loop. The coroutine is resumed at the core's deadline, and runs until it awaits its
station. That `Wait` sets the next deadline, or leaves it to a frame or to a notice from the medium.

When station 0 returns, it has the medium announce the end: at once, or when its last frames have arrived. So
every station stops at one link time, which is the same on both clocks.
"""

import hashlib
from collections import deque
from collections.abc import Hashable, Sequence
from typing import Any

from turncast.channel import notices
from turncast.experiments.own.protocol import OwnProtocol, ProtocolFunction
from turncast.experiments.own.station import State, Station, StationSettings, Wait
from turncast.experiments.own.stepper import Stepper
from turncast.experiments.own.watchdog import Watchdog
from turncast.experiments.runs.recorded import Recorded
from turncast.node.core import EventQueue, Transmission, ceil_div
from turncast.node.events import BurstSent, FileRecord, Progress, ReceiveEnded, SendEnded, Status
from turncast.node.hearing import Hearing

_MOST_WAITS_AT_ONCE = 100_000  # at one link time
_LATEST = 1 << 60  # a wait that would end after this link time never does


class ProtocolCore(EventQueue):
    """`function` is what `code.start()` gave, and `data` is for station 0."""

    def __init__(
        self,
        number: int,
        settings: StationSettings,
        code: OwnProtocol,
        function: ProtocolFunction,
        watchdog: Watchdog,
        data: bytes | None = None,
    ) -> None:
        super().__init__()
        self.done = False
        self.deadline: int | None = 0
        self._number, self._settings, self._data = number, settings, data
        self._state = State()
        self._stepper = Stepper(
            code, function, Station(number, settings, data, self._state), self._state, watchdog
        )
        self._wait: Wait | None = Wait("start", duration=0)  # None once the coroutine has returned
        self._waits_at_once = 0
        self._inbox: deque[bytes] = deque()
        self._hearing = Hearing(self._events)
        self._last_arrival = 0  # by when station 0's frames so far will have arrived everywhere
        self._burst_start = self._unsent = self._bursts = self._frames = 0
        self._events.append(Progress(0, 0, None))

    @property
    def copy(self) -> bytes | None:
        """What the protocol has delivered."""
        return self._state.copy

    @property
    def place(self) -> str | None:
        """The user's line on which it waits."""
        return self._stepper.place

    def receive(self, frames: Sequence[bytes], now: int, origin: Hashable = None) -> None:
        if self.done:
            return
        if origin == self._number:
            for notice in frames:
                self._take_notice(notice, now)
            return
        self._hearing.note(now, len(frames), origin=origin)
        if self._wait:
            self._inbox += frames
            if self._wait.listens:
                self.deadline = now

    def overflowed(self) -> None:
        """What the host drops is no part of the link, so the protocol is not told."""

    def advance(self, now: int) -> list[Transmission]:
        if self._wait is None or self.deadline is None or now < self.deadline:
            return []
        if now > self._state.now:
            self._state.now, self._waits_at_once = now, 0
        if self._wait.frames and self._number == 0:
            self._note_burst(len(self._wait.frames), now)
        self._wait = wait = self._run(self._wait)
        self.deadline = None
        if wait is None:
            return self._returned(now)
        if wait.frames:
            self._burst_start, self._unsent = now, len(wait.frames)
            return [Transmission(now, now, wait.frames)]  # the medium decides when it ends
        if wait.duration is not None and now + wait.duration < _LATEST:
            self.deadline = now + wait.duration
        return []

    def close(self) -> None:
        self._stepper.close()

    def _run(self, ended: Wait) -> Wait | None:
        """Resume the coroutine until it waits for something that is not there yet."""
        while True:
            frame = self._inbox.popleft() if ended.listens and self._inbox else None
            self._waits_at_once += frame is None
            if self._waits_at_once > _MOST_WAITS_AT_ONCE:
                why = f"it has waited {_MOST_WAITS_AT_ONCE:,} times for no time at all ({self.place})"
                raise self._stepper.complaint("lets no time pass", why)
            wait = self._stepper.resume(frame)
            if wait is None or not (wait.duration == 0 or (wait.listens and self._inbox)):
                return wait
            ended = wait

    def _note_burst(self, frames: int, now: int) -> None:
        self._events.append(BurstSent(self._burst_start, now, self._bursts, 0, frames))
        self._last_arrival = now + self._settings.linger
        self._bursts += 1
        self._frames += frames

    def _returned(self, now: int) -> list[Transmission]:
        """The station stays, and its log goes on to say what it could have heard."""
        self._inbox.clear()
        if self._number:
            return []
        size = len(self._data or b"")
        blocks = ceil_div(size, self._settings.block_bytes)
        self._events.append(SendEnded(now, 0, blocks, self._frames, size, _files(self._data), ()))
        end = max(now, self._last_arrival) + 1  # so that stations still act on what is due at the last moment
        return [Transmission(end, end, (notices.ENDED,), notices.END)]

    def _take_notice(self, notice: bytes, now: int) -> None:
        if notice == notices.ENDED:
            return self._end(now)
        self._unsent -= notices.frames_sent(notice)
        if not self._unsent:
            self.deadline = now

    def _end(self, now: int) -> None:
        self.done, self.deadline, self._state.now = True, None, now
        self.close()
        self._hearing.flush(now)
        # `Recorded` is an event of the testbed alone, which `node` does not know.
        records: list[Any] = [Recorded(now, name, *latest) for name, latest in self._state.records.items()]
        self._events += records
        if self._number:
            self._events.append(ReceiveEnded(now, Status.COMPLETE, "", _files(self.copy)))


def _files(data: bytes | None) -> tuple[FileRecord, ...]:
    return () if data is None else (FileRecord("data", len(data), hashlib.sha256(data).hexdigest()),)
