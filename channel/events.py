"""What the channel reports. Every field is plain JSON, and every `time` is link time."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias


class Fate(StrEnum):
    """What became of one frame on one link. When several apply, the first listed is the reason."""

    TOO_LONG = "m"  # above the MTU. Like a frame that finds the queue full, it is never on the air
    QUEUE_FULL = "q"
    ERASED = "x"  # ahead of the other losses, so that their share never biases the realised loss
    OUTAGE = "o"
    DEAF = "d"  # the station was transmitting, or turning around
    COLLIDED = "c"
    IN_FLIGHT = "?"  # the channel was stopped first
    CORRUPTED = "b"
    DUPLICATED = "2"
    REORDERED = "r"
    DELIVERED = "."

    @property
    def label(self) -> str:
        return self.name.lower()

    @property
    def handed_over(self) -> bool:
        return self in (Fate.CORRUPTED, Fate.DUPLICATED, Fate.REORDERED, Fate.DELIVERED)


@dataclass(frozen=True, slots=True)
class _Frames:
    """Frames that one station sent back to back, reported once all their fates are known.

    Frame i lasts from `ends[i - 1]` (from `start`, for the first) to `ends[i]`. `delays` and `fates`
    have one entry for each link that leaves the station, and `heard_by` says where those lead.
    """

    time: int
    station: int
    start: int
    ends: tuple[int, ...]
    sizes: tuple[int, ...]
    delays: tuple[int, ...]  # as the first frame met them
    fates: tuple[str, ...]  # one `Fate` character a frame
    listeners: tuple[int, ...] | None = None  # None for the usual ones

    @staticmethod
    def usual_listeners(station: int, links: int) -> Sequence[int]:
        raise NotImplementedError

    @property
    def heard_by(self) -> Sequence[int]:
        """The listener of each entry in `delays` and `fates`."""
        return (
            self.usual_listeners(self.station, len(self.fates)) if self.listeners is None else self.listeners
        )

    @property
    def sent(self) -> bool:
        """Whether the frames were on the air, and not refused for their length or by a full queue."""
        if not self.fates:
            return self.ends[-1:] > (self.start,)
        return self.fates[0][:1] not in (Fate.TOO_LONG, Fate.QUEUE_FULL)


@dataclass(frozen=True, slots=True)
class Aired(_Frames):
    """Back-to-back frames on the main link."""

    @staticmethod
    def usual_listeners(station: int, links: int) -> Sequence[int]:
        """As in a star: receivers 1 to N for the sender's frames, and the sender alone for a receiver's."""
        return (0,) if station else range(1, links + 1)


@dataclass(frozen=True, slots=True)
class SideAired(_Frames):
    """Back-to-back frames on the side link."""

    @staticmethod
    def usual_listeners(station: int, links: int) -> Sequence[int]:
        """The other receivers."""
        return [k + (k >= station) for k in range(1, links + 1)]


@dataclass(frozen=True, slots=True)
class LateStart:
    """A stamp came too late to be honoured, so the frames started at `start` instead."""

    time: int
    station: int
    stamp: int
    start: int
    frames: int


@dataclass(frozen=True, slots=True)
class LateHandover:
    """The channel stood still for longer than the delay, and handed frames over long after their time."""

    time: int
    station: int
    frames: int
    due: int  # the first one's time


@dataclass(frozen=True, slots=True)
class HostDrop:
    """The host, and not the emulated link, lost frames between the channel and a station."""

    time: int
    station: int
    frames: int
    inbound: bool  # on their way to the channel


@dataclass(frozen=True, slots=True)
class Attached:
    time: int
    station: int
    address: str


@dataclass(frozen=True, slots=True)
class Detached:
    time: int
    station: int
    reason: str  # "left", "silent" or "replaced"


@dataclass(frozen=True, slots=True)
class Summary:
    """The last event of a channel."""

    time: int
    digest: str
    frames: int  # offered by all stations, each counted once
    forward: dict[str, int]  # the sender's frames on all links, by `Fate.label`
    back: dict[str, int]  # the receivers' frames, on all links
    collisions: int
    late_frames: int
    host_drops: int = 0
    # Wall nanoseconds from a frame's due time to its hand-over: "least", "median", "p99" and "most",
    # with the counts "frames" and "early". None on the virtual clock, or if nothing was handed over.
    timing_error: dict[str, int] | None = None
    side: dict[str, int] | None = None  # frames on the side link, at all their listeners, if there is one


Event: TypeAlias = Aired | SideAired | LateStart | LateHandover | HostDrop | Attached | Detached | Summary
