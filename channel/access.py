"""The rules by which a modem takes the air. Times are nanoseconds of link time."""

from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

LEAST_PERSISTENCE = 0.001


@runtime_checkable
class Modulation(Protocol):
    """Stands in for a rate, where a frame's airtime is not in proportion to its size."""

    def airtime(self, size: int) -> int: ...


@dataclass(frozen=True, slots=True)
class Csma:
    """At the start of each slot, a station that senses no carrier transmits with the chance `persistence`."""

    slot_time: int
    persistence: float = 0.25

    def __post_init__(self) -> None:
        _check_slot(self.slot_time)
        if not LEAST_PERSISTENCE <= self.persistence <= 1:
            raise ValueError(f"persistence = {self.persistence:g} is out of range. Give 0.1% to 100%.")


@dataclass(frozen=True, slots=True)
class Tdma:
    """Each station in turn has the air for `slot_time`, from station 0 at link time 0.

    The last `guard` of a slot stays idle, unless a single frame needs it.
    """

    slot_time: int
    guard: int = 0

    def __post_init__(self) -> None:
        _check_slot(self.slot_time)
        if not 0 <= self.guard < self.slot_time:
            raise ValueError(f"guard = {self.guard} leaves nothing of a slot. Give 0 to below slot_time.")


@dataclass(frozen=True, slots=True)
class DutyCycle:
    """No station is on the air for more than `share` of any stretch of time as long as `window`."""

    share: float
    window: int = 3_600 * 10**9

    def __post_init__(self) -> None:
        if not 0 < self.share <= 1 or self.budget <= 0:
            raise ValueError("a duty cycle needs a share above 0, up to 100%, of a window above 0.")

    @property
    def budget(self) -> int:
        """The airtime in one window."""
        return round(self.share * self.window)


Access: TypeAlias = Csma | Tdma


def _check_slot(slot_time: int) -> None:
    if slot_time <= 0:
        raise ValueError(f"slot_time = {slot_time} is no time. Give one above 0.")
