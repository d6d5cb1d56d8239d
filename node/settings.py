"""What a station is told before it starts. Times are nanoseconds, sizes bytes and rates bit/s."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

from turncast.node.core import MILLISECOND, SECOND, ceil_div
from turncast.node.quantities import MAX_TIME

MAX_RECEIVERS = 4_096
MAX_BLOCK_PACKETS = 4_096
MAX_PAYLOAD = 65_000
MAX_BLOCK_BYTES = 16 << 20
MAX_BLOCKS = (1 << 32) - 1
MAX_BURST = 65_535
MAX_UNCALLED = 3  # bursts in a row in which the sender may pass a receiver over
MAX_WINDOW_BLOCKS = 256
MAX_WINDOW_BYTES = 32 << 20
# Any other field takes seconds to set up, which no frame from a stranger should be able to ask for.
FILE_FIELDS = (1, 8, 16, 20)
HOSTS = 1 << 24
DEFAULT_TIMEOUT = 30 * SECOND

Scheme = Literal["coded", "round-robin", "selective-repeat"]


def default_timeout(wait: int) -> int:
    """The least silence after which a sender gives up, where a round's wait is this long.

    Forty waits hold the calls that backing off and bad luck take, however long a round is.
    """
    return max(DEFAULT_TIMEOUT, 40 * wait)


def require_range(name: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise ValueError(f"{name} must be from {low:,} to {high:,}, not {value:,}.")


class Stamp(NamedTuple):
    """When a sender began a transfer, by its own clock."""

    time: int  # since 1970. Only whole microseconds are sent
    host: int  # below HOSTS. It tells one sender's clock from another's


@dataclass(frozen=True, slots=True, kw_only=True)
class Radio:
    """What a sender knows of its own modem. It says nothing of loss."""

    rate: int  # R
    ack_rate: int | None = None  # the return link's, where it differs
    overhead: int = 0  # bytes that the link adds to each frame
    turnaround: int = 0  # to switch between talking and listening
    guard: int = 0  # between ACK slots
    mtu: int | None = None  # the largest frame in either direction, without `overhead`
    delay: int | None = None  # one way, to the farthest receiver
    max_burst: int | None = None  # the longest that the sender stays on the air without a pause
    keying: int = 0  # of modems that wait for a clear channel: how long each holds it, beside its frames

    def __post_init__(self) -> None:
        require_range("rate (bit/s)", self.rate, 1, 10**13)
        require_range("ack_rate (bit/s)", self.rate if self.ack_rate is None else self.ack_rate, 1, 10**13)
        require_range("overhead (bytes)", self.overhead, 0, 65_535)
        require_range("turnaround (s)", self.turnaround / SECOND, 0, 600)
        require_range("guard (s)", self.guard / SECOND, 0, 600)
        require_range("keying (s)", self.keying / SECOND, 0, 600)
        if self.mtu is not None:
            require_range("mtu (bytes)", self.mtu, 1, 65_535)
        if self.delay is not None:
            require_range("delay (s)", self.delay / SECOND, 0, MAX_TIME // SECOND)
        if self.max_burst is not None:
            require_range("max_burst (s)", self.max_burst / SECOND, 0.000_1, 1_000_000)

    def airtime(self, size: int) -> int:
        return ceil_div((size + self.overhead) * 8 * SECOND, self.rate)

    def ack_airtime(self, size: int) -> int:
        return ceil_div((size + self.overhead) * 8 * SECOND, self.ack_rate or self.rate)


@dataclass(frozen=True, slots=True)
class Geometry:
    """How the stream is cut up and coded. The default frames fit a 1,500-byte MTU, with IPv6 and a key."""

    block_packets: int = 512  # M
    payload: int = 1_408  # n, in bytes
    field_bits: int = 8  # g

    def __post_init__(self) -> None:
        require_range("block_packets", self.block_packets, 1, MAX_BLOCK_PACKETS)
        require_range("payload (bytes)", self.payload, 1, MAX_PAYLOAD)
        require_range("field_bits", self.field_bits, 1, 32)
        require_range("block_packets × payload (bytes)", self.block_bytes, 1, MAX_BLOCK_BYTES)

    @property
    def block_bytes(self) -> int:
        return self.block_packets * self.payload

    @property
    def widest_window(self) -> int:
        """The most blocks that a receiver will hold in memory at once."""
        # With tiny packets, a block's coefficients outweigh its data.
        coefficients = self.block_packets**2 * self.field_bits // 8
        return max(1, min(MAX_WINDOW_BLOCKS, MAX_WINDOW_BYTES // max(self.block_bytes, coefficients)))

    def blocks(self, size: int) -> int:
        blocks = ceil_div(size, self.block_bytes)
        if blocks > MAX_BLOCKS:
            raise ValueError(f"{size:,} bytes make more than {MAX_BLOCKS:,} blocks. Use larger blocks.")
        return blocks

    def packets_in(self, block: int, size: int | None) -> int:
        """How many source packets a block has in the file protocol, where the last one is short."""
        if size is None:
            return self.block_packets
        return min(self.block_packets, ceil_div(size - block * self.block_bytes, self.payload))


DEFAULT_GEOMETRY = Geometry()


@dataclass(frozen=True, slots=True, kw_only=True)
class BlockPlan:
    """What all stations agree on beforehand in the block protocol."""

    geometry: Geometry
    packet: int  # T_p
    wait: int  # T_w
    scheme: Scheme = "coded"
    full_duplex: bool = False  # lets round robin cycle without a pause
    patience: int = 8  # unanswered rounds that bad luck explains; after them the sender waits longer
    timeout: int = DEFAULT_TIMEOUT
    longest_fade: int = 0  # in rounds; nobody is given up sooner, whatever the timeout

    def __post_init__(self) -> None:
        for name in ("packet", "wait", "patience", "timeout"):
            if getattr(self, name) <= 0:
                raise ValueError(f"{name} must be above 0, not {getattr(self, name)}.")

    @property
    def continuous(self) -> bool:
        return self.full_duplex and self.scheme == "round-robin"


def longest_silence(plan: BlockPlan) -> int:
    """The timeout, but for a sender that never pauses. Its receivers' ACKs contend as in ALOHA.

    Each tries once in two rounds, and one try in three gets through, so chance explains a silence of 80
    rounds once in ten million times.
    """
    round = plan.geometry.block_packets * plan.packet + plan.wait
    return max(plan.timeout, 80 * round) if plan.continuous else plan.timeout


@dataclass(frozen=True, slots=True, kw_only=True)
class FilePlan:
    """What the sender is told in the file protocol. Its receivers are told nothing."""

    radio: Radio
    geometry: Geometry = DEFAULT_GEOMETRY  # see `choose`
    receivers: int | None = None  # how many must confirm; None for whoever answers, 0 for a one-way link
    numbered: bool = False  # they are known to be 1 to `receivers`, so none has to ask for a slot
    silent_loss: float | None = None  # also serve receivers that never transmit and lose this much
    window: int | None = None  # the most blocks in flight
    timeout: int | None = None  # None for 30 s, or 40 waits if that is longer
    lookahead: int = 4 * MILLISECOND  # how long before their start frames are handed to the driver
    wire: int | None = None  # the only version to use; None for the newest that the receivers take
    repeat: bool = False  # go on for ever, for silent receivers that tune in at any time
    latency: int | None = None  # send what a pipe has given once it has waited this long
    # Which of `payload` and `block_packets` the sender sets, to suit the link. By default both, if the radio
    # has an `mtu` and the geometry is the default one.
    choose: Collection[str] | None = None
    encrypt: bool = False  # with the sender's key, and so in version 2 alone

    def __post_init__(self) -> None:
        if self.geometry.field_bits not in FILE_FIELDS:
            raise ValueError(
                f"With many blocks a turn, field_bits must be 1, 8, 16 or 20, not {self.geometry.field_bits}."
            )
        if self.receivers is not None:
            require_range("receivers", self.receivers, 0, MAX_RECEIVERS)
        if self.silent_loss is not None:
            require_range("the silent receivers' loss", self.silent_loss, 0, 0.9)
        elif self.receivers == 0 and not self.repeat:
            raise ValueError("With no receiver to answer, the silent receivers' loss must be stated.")
        if self.repeat and self.receivers:
            raise ValueError("With repeat nobody is asked to confirm. Leave out receivers.")
        if self.latency is not None:
            require_range("latency (s)", self.latency / SECOND, 0, 1_000_000)
        if self.wire == 1 and (self.repeat or self.latency is not None):
            raise ValueError(
                f"{'repeat' if self.repeat else 'latency'} needs wire version 2. Leave out wire."
            )
        if self.wire not in (None, 1, 2):
            raise ValueError(f"wire must be 1 or 2, not {self.wire!r}.")
        if self.encrypt and self.wire == 1:
            raise ValueError("Version 1 of the wire format cannot be encrypted. Leave out wire, or give 2.")
        if unknown := set(self.choose or ()) - {"payload", "block_packets"}:
            raise ValueError(f"choose may hold payload and block_packets, not {min(unknown)!r}.")
        if self.window is not None:
            require_range("window (blocks)", self.window, 1, MAX_BLOCKS)
        if self.timeout is not None:
            require_range("timeout (s)", self.timeout / SECOND, 0.001, 1_000_000)
