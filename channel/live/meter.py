"""How well the host kept to link time: what a live channel adds to the medium's own account."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence

from turncast.channel.events import Event, HostDrop, LateHandover, Summary
from turncast.channel.settings import MILLISECOND

# A shorter stall does harm only if it makes a stamp or a deadline late, and is counted there.
_PAUSE = 100 * MILLISECOND


class HostMeter:
    def __init__(self, speed: float, shortest_delay: float, report: Callable[[Event], None]) -> None:
        self._speed, self._report = speed, report
        self._overdue_after = max(_PAUSE * speed, shortest_delay)
        self._overdue = self._drops = 0
        # Rounded to their top eight bits: quantiles to within 1%, in memory that does not grow.
        self._errors: Counter[int] = Counter()

    def handed_over(self, now: int, station: int, due: Sequence[int]) -> None:
        """Note that frames which were due at these link times, the earliest first, went out at `now`."""
        # In a large batch, a few neighbours are counted with the error of the one that waited longest.
        # The last frame, the nearest to being early, is always counted for itself.
        step, last = min(1 + len(due) // 16, 8), len(due) - 1
        for index in (*range(0, last, step), last):
            error = int((now - due[index]) / self._speed)
            shift = max(0, error.bit_length() - 8)
            self._errors[error >> shift << shift] += min(step, last - index) or 1
        if now - due[0] > self._overdue_after:
            overdue = sum(now - time > self._overdue_after for time in due)
            self._overdue += overdue
            self._report(LateHandover(now, station, overdue, due[0]))

    def dropped(self, now: int, station: int, frames: int, *, inbound: bool) -> None:
        self._drops += frames
        self._report(HostDrop(now, station, frames, inbound))

    def complete(self, summary: Summary, now: int) -> Summary:
        return dataclasses.replace(
            summary,
            time=now,
            late_frames=summary.late_frames + self._overdue,
            host_drops=self._drops,
            timing_error=self._timing_error() if self._errors else None,
        )

    def _timing_error(self) -> dict[str, int]:
        ordered, total = sorted(self._errors.items()), self._errors.total()

        def quantile(share: float) -> int:
            seen = 0
            return next(value for value, count in ordered if (seen := seen + count) >= share * total)

        return {
            "frames": total,
            "early": sum(count for value, count in ordered if value < 0),
            "least": ordered[0][0],
            "median": quantile(0.5),
            "p99": quantile(0.99),
            "most": ordered[-1][0],
        }
