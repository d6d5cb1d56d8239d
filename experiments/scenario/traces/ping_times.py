"""The times in saved `ping` output: each reply's round trip, and the interval between the probes."""

import re
import statistics
from collections.abc import Sequence
from itertools import pairwise

from turncast.channel.settings import MILLISECOND, SECOND

_UNITS = {"ns": 1, "µs": 1_000, "us": 1_000, "ms": MILLISECOND, "мс": MILLISECOND, "s": SECOND}
# As in "time=33.4 ms", "Zeit<1ms" and fping's "64 bytes, 33.4 ms".
_ROUND_TRIP = re.compile(r"(?:[^\W\d]([=<])|bytes, )([0-9]{1,9}(?:[.,][0-9]{1,9})?) ?(ns|[µum]s|мс|s)\b")
_EPOCH = re.compile(r"\[?([0-9]{9,10}\.[0-9]{1,9})\b")
_CLOCK = re.compile(r".{0,24}?(?<![0-9:])([0-9]{1,2}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]{1,9})?)(?![0-9:])")
_DURATION = re.compile(r"\b([0-9]{1,10}) packets transmitted, .{0,100}\btime ([0-9]{1,12}) ?ms")
_DAY = 86_400
_LONGEST_SPAN = 1_000  # probes, over which a clock that shows whole seconds still tells the interval


def round_trip(reply: str) -> float | None:
    """Nanoseconds. Windows writes "<1ms" for any shorter time, which counts as half of that."""
    found = _ROUND_TRIP.search(reply)
    if found is None:
        return None
    return float(found[2].replace(",", ".")) * _UNITS[found[3]] / (2 if found[1] == "<" else 1)


def probe_interval(text: str, replies: Sequence[str | None]) -> int:
    """From the lines' timestamps, or else from the summary. Without either it is ping's usual second."""
    sent = [
        (probe, arrived - (round_trip(reply) or 0) / SECOND)
        for probe, reply in enumerate(replies[:_LONGEST_SPAN])
        if reply and (arrived := _timestamp(reply)) is not None
    ]
    intervals = [(late - early) % _DAY / (last - first) for (first, early), (last, late) in _far_apart(sent)]
    summary = _DURATION.search(text)
    if not intervals and summary and int(summary[1]) > 1:
        intervals = [int(summary[2]) / 1000 / (int(summary[1]) - 1)]
    return round(statistics.median(intervals or [1]) * 1e6) * 1000 or SECOND


def _far_apart(sent: list[tuple[int, float]]) -> list[tuple[tuple[int, float], tuple[int, float]]]:
    """Pairs of probes, a third of the list apart. Their median is not upset by a pause between two runs."""
    distance = max(len(sent) // 3, 1)
    return [pair for first in range(distance) for pair in pairwise(sent[first::distance])]


def _timestamp(line: str) -> float | None:
    """Seconds, from what `ping -D` or a logger put in front of the line."""
    if epoch := _EPOCH.match(line):
        return float(epoch[1])
    if clock := _CLOCK.match(re.split(r"[0-9]+ bytes|(?i:from) ", line, maxsplit=1)[0]):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
    return None
