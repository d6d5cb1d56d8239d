"""What the cores report. Every event opens with its link time, in nanoseconds."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How a transfer stands at one receiver. An ACK carries the position in this list."""

    RECEIVING = "receiving"
    COMPLETE = "complete"
    EXISTS = "exists"
    UNWRITABLE = "unwritable"
    CORRUPT = "corrupt"
    UNACCEPTABLE = "unacceptable"
    BUSY = "busy"
    BEHIND = "behind"
    INCOMPLETE = "incomplete"  # only in wire version 2
    # The rest are concluded at one end, and never sent.
    SILENT = "silent"
    STARVED = "starved"
    AMBIGUOUS = "ambiguous"

    @property
    def meaning(self) -> str:
        return _MEANINGS[self]


_MEANINGS = {
    Status.RECEIVING: "is still receiving",
    Status.COMPLETE: "has everything, verified by SHA-256",
    Status.EXISTS: "already has another file of that name (its --overwrite replaces it)",
    Status.UNWRITABLE: "could not write to its disk",
    Status.CORRUPT: "got bytes that do not match their SHA-256 (did a file change while it was sent?)",
    Status.UNACCEPTABLE: "refused the list of files",
    Status.BUSY: "is taken by another transfer",
    Status.BEHIND: "missed data that cannot be sent again",
    Status.INCOMPLETE: "has all but what the sender left out",
    Status.SILENT: "did not confirm",
    Status.STARVED: "hears short frames but no data (if data exceeds the MTU, lower --mtu or --payload)",
    Status.AMBIGUOUS: "shares its number with another receiver (give each its own --id)",
}


@dataclass(frozen=True, slots=True)
class Result:
    """The sender's last word on one receiver."""

    receiver: int | None  # None for one that was expected but never heard
    address: str | None
    status: Status
    detail: str = ""


@dataclass(frozen=True, slots=True)
class FileRecord:
    name: str
    size: int
    sha256: str


@dataclass(frozen=True, slots=True)
class LeftOut:
    """A file or folder that was not delivered. `reason` goes on from its name: "exists and differs"."""

    name: str
    reason: str


@dataclass(frozen=True, slots=True)
class BurstSent:
    """A burst, from its first frame (`time`) to the end of its last."""

    time: int
    end: int
    round: int  # from 0: within the block in the block protocol, within the transfer in the file protocol
    block: int  # the first block in it
    packets: int


@dataclass(frozen=True, slots=True)
class AckHeard:
    time: int
    receiver: int
    block: int  # the first block that it reports on
    need: int  # degrees of freedom missing, over all the blocks that it reports on


@dataclass(frozen=True, slots=True)
class BlockDone:
    """Block protocol: every receiver has confirmed a block whose first frame left at `start`."""

    time: int
    start: int
    block: int
    rounds: int
    packets: int


@dataclass(frozen=True, slots=True)
class Progress:
    """Bytes of the stream that a receiver holds, or that a sender expects its slowest receiver to hold."""

    time: int
    done: int
    total: int | None


@dataclass(frozen=True, slots=True)
class SendEnded:
    """The sender's last wait is over. Its first frame left at `start`."""

    time: int
    start: int
    blocks: int
    packets: int
    stream_bytes: int
    files: tuple[FileRecord, ...]  # without any that every receiver held from an earlier attempt
    results: tuple[Result, ...]
    left_out: tuple[LeftOut, ...] = ()  # by the sender, so that nobody has them

    @property
    def succeeded(self) -> bool:
        return not self.left_out and all(result.status is Status.COMPLETE for result in self.results)


@dataclass(frozen=True, slots=True)
class Listening:
    """A receiver's socket is bound. This is how a caller who asked for port 0 learns the port."""

    time: int
    host: str
    port: int
    number: int


@dataclass(frozen=True, slots=True)
class RankRaised:
    """Block protocol: a packet was innovative."""

    time: int
    block: int
    rank: int


@dataclass(frozen=True, slots=True)
class AckSent:
    time: int
    block: int
    need: int


@dataclass(frozen=True, slots=True)
class Gap:
    """A receiver has missed a live stream from this block on, and will go on with the next that it gets."""

    time: int
    block: int


@dataclass(frozen=True, slots=True)
class ReceiveEnded:
    """A receiver is through with one transfer. `files` were verified and put under their names."""

    time: int
    status: Status
    detail: str
    files: tuple[FileRecord, ...]
    left_out: tuple[LeftOut, ...] = ()


@dataclass(frozen=True, slots=True)
class Heard:
    """The intact frames that a station has taken since its last such event, up to and including `time`.

    They come in runs: `counts[i]` frames from station `sources[i]`, each `gaps[i]` after the frame before.
    The first gap counts from 0, and `sources` is empty if all are the sender's or unknown.
    """

    time: int
    gaps: tuple[int, ...]
    counts: tuple[int, ...]
    sources: tuple[int, ...]
    packets: int  # how many carried data
    spare: int  # packets that were known to be of no use, such as those of a finished block
    rank: int  # the source packets of the blocks that were decoded
    blocks: int  # how many those were


@dataclass(frozen=True, slots=True)
class Dropped:
    """A frame was of no use, and changed nothing."""

    time: int
    reason: str


@dataclass(frozen=True, slots=True)
class Late:
    """Frames stamped `time` reached the station after it had acted on a later deadline."""

    time: int
    frames: int


Event = (
    BurstSent
    | AckHeard
    | BlockDone
    | Progress
    | SendEnded
    | Listening
    | RankRaised
    | AckSent
    | Gap
    | ReceiveEnded
    | Heard
    | Dropped
    | Late
)
