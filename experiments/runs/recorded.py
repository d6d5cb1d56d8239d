"""The measures that a protocol of the user's own records."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Recorded:
    """A station's last value under one name, which it recorded `at` some time. It is logged at the end."""

    time: int
    name: str
    at: int
    value: float


class Records:
    """The last value of each name at any station. At one link time, the lower station has the last word."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[int, int, float]] = {}

    def add(self, station: int, event: Recorded) -> None:
        entry = event.at, -station, event.value
        self._latest[event.name] = max(entry, self._latest.get(event.name, entry))

    def values(self) -> dict[str, float]:
        """By name. A whole number is an int, so that a count reads as one."""
        latest = {name: self._latest[name][2] for name in sorted(self._latest)}
        return {name: int(value) if value.is_integer() else value for name, value in latest.items()}
