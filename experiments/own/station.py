"""What a protocol of the user's own sees of its station. docs/own-protocol.md describes each member.

Nothing here acts. A call checks its arguments, so that a slip is raised on the user's own line, and then
either notes something in the `State`, or gives a `Wait` for the core to carry out.
"""

import math
import random
from collections.abc import Awaitable, Generator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from turncast.channel.air.transmitter import airtime
from turncast.experiments.own.code import brief
from turncast.model.lora import Lora
from turncast.node.core import SECOND

_FOR_EVER = 1 << 60  # nanoseconds, which are 36 years
_MOST_RECORDS = 256  # names at one station
_LONGEST_NAME = 80


@dataclass(frozen=True, slots=True, kw_only=True)
class StationSettings:
    """What a station knows of its modem. Times are nanoseconds, the rate bit/s and sizes bytes."""

    protocol: str  # its name alone: the code comes from whoever starts the station
    receivers: int
    rate: int
    lora: str | None = None  # the settings that give the airtime, in place of `rate`
    overhead: int
    mtu: int  # what the protocol is told
    longest_frame: int  # what it may send, which is more if the scenario has no mtu
    block_bytes: int  # only to give the time of a block, as other runs do
    linger: int  # the longest that a frame is on its way
    seed: str | None  # in hex; without it, every run draws its own

    def airtime(self, size: int) -> int:
        size += self.overhead
        return Lora.parse(self.lora).airtime(size) if self.lora else airtime(size, self.rate)


@dataclass(slots=True)
class Wait:
    """Over when `frames` have left, when `duration` has passed, or with `listens` when a frame is there."""

    call: str
    frames: tuple[bytes, ...] = ()
    duration: int | None = None
    listens: bool = False

    def __await__(self) -> Generator["Wait", Any, Any]:
        return (yield self)


@dataclass(slots=True)
class State:
    """What a station shares with the core that steps it."""

    now: int = 0
    unawaited: Wait | None = None
    copy: bytes | None = None
    records: dict[str, tuple[int, float]] = field(default_factory=dict)  # the latest, with its time


class Station:
    """The argument of a protocol of your own. Times are seconds of link time."""

    def __init__(self, number: int, settings: StationSettings, data: bytes | None, state: State) -> None:
        self.number = number
        self.receivers = settings.receivers
        self.mtu = settings.mtu
        self.data = data
        self.random = random.Random(settings.seed)
        self._settings, self._state = settings, state

    @property
    def now(self) -> float:
        return self._state.now / SECOND

    def airtime(self, size: int) -> float:
        """How long this station takes to send a frame of `size` bytes, with the link's overhead."""
        if not 0 <= _number("airtime", size) < math.inf:
            raise ValueError(f"airtime() takes a size in bytes, not {brief(size)}.")
        return self._settings.airtime(math.ceil(size)) / SECOND

    def send(self, *frames: bytes) -> Awaitable[None]:
        """Send the frames back to back, and return when the last has left."""
        checked = tuple([_bytes("send", frame) for frame in frames])
        if (size := max(map(len, checked), default=0)) > (most := self._settings.longest_frame):
            raise ValueError(f"A frame of {size:,} B is longer than the mtu of {most:,} B. Split it.")
        return self._begin(Wait("send", checked, None if checked else 0))

    def receive(self, timeout: float | None = None) -> Awaitable[bytes | None]:
        """The next frame heard, or None after `timeout`. Frames wait until they are taken."""
        duration = None if timeout is None else _duration("receive", timeout)
        return self._begin(Wait("receive", duration=duration, listens=True))

    def sleep(self, seconds: float) -> Awaitable[None]:
        return self._begin(Wait("sleep", duration=_duration("sleep", seconds)))

    def deliver(self, data: bytes) -> None:
        """Hand in this receiver's copy, which the run verifies. A later one replaces it."""
        if self.number == 0:
            raise ValueError("deliver() is for receivers, and station 0 is the sender.")
        self._state.copy = _bytes("deliver", data)

    def record(self, name: str, number: float) -> None:
        """Note a measure of your own. Its last value goes into the results."""
        records = self._state.records
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _LONGEST_NAME):
            raise ValueError(f"record() takes a name of 1 to {_LONGEST_NAME} characters, not {brief(name)}.")
        if not math.isfinite(value := _number("record", number)):
            raise ValueError(f"record() takes a finite number, not {value}.")
        if name not in records and len(records) >= _MOST_RECORDS:
            raise ValueError(f"A station records at most {_MOST_RECORDS} names, since each is a column.")
        records[name] = self._state.now, value

    def _begin(self, wait: Wait) -> Wait:
        if forgotten := self._state.unawaited:
            raise RuntimeError(never_awaited(forgotten))
        self._state.unawaited = wait
        return wait


def never_awaited(wait: Wait) -> str:
    return f"station.{wait.call}() was called without await. A station waits for one thing at a time"


def _bytes(call: str, value: object) -> bytes:
    if not isinstance(value, bytes | bytearray | memoryview):
        hint = " For several frames, write send(*frames)." * (
            call == "send" and isinstance(value, list | tuple)
        )
        raise TypeError(f"{call}() takes bytes, not {type(value).__name__}.{hint}")
    return bytes(value)


def _number(call: str, value: object) -> float:
    if not isinstance(value, float | int | Real):  # the first two are much quicker to test for
        raise TypeError(f"{call}() takes a number, not {brief(value)}.")
    return float(value)


def _duration(call: str, seconds: float) -> int | None:
    """None is for ever. Any wait takes some time, so that `while now < end: sleep(end - now)` ends."""
    if math.isnan(nanoseconds := _number(call, seconds) * SECOND):
        raise ValueError(f"{call}() takes a number of seconds, not nan.")
    if nanoseconds >= _FOR_EVER:
        return None
    return max(round(nanoseconds), 1) if nanoseconds > 0 else 0
