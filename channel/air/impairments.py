"""What one direction of one link does to frames, whatever the other stations do.

An impairment is a function that marks a `Passage`. Each has its own random stream and draws for every
frame, lost or not, so switching one on changes no other's draws.
"""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from random import Random
from typing import TypeAlias

from turncast.channel.events import Fate
from turncast.channel.loss import Bernoulli, Fades, Loss, LossTable
from turncast.channel.settings import DelayTable, Direction, Outage

_ALL_WELL, _ERASED, _OUTAGE = Fate.DELIVERED.encode(), ord(Fate.ERASED), ord(Fate.OUTAGE)
_RANK = {ord(fate): rank for rank, fate in enumerate(Fate)}


@dataclass(slots=True)
class Passage:
    """Back-to-back frames on their way over one link. Frame i is sent from `edges[i]` to `edges[i + 1]`."""

    edges: Sequence[int]
    sizes: Sequence[int]  # on the air
    frames: Sequence[bytes]
    delays: Sequence[int]
    fates: bytearray
    holds: list[int] | None = None  # from the end of each frame's reception to its hand-over
    doubled: frozenset[int] = frozenset()

    def mark(self, index: int, fate: Fate) -> None:
        if _RANK[ord(fate)] < _RANK[self.fates[index]]:
            self.fates[index] = ord(fate)

    def hold(self, index: int, duration: int) -> None:
        if self.holds is None:
            self.holds = [0] * len(self.frames)
        self.holds[index] += duration


Impairment: TypeAlias = Callable[[Passage], None]


def random_stream(seed: int, name: str, purpose: str) -> Random:
    # Only `Random.random` is ever called: it alone is promised to repeat across Python versions.
    return Random(f"{seed}/{name}/{purpose}")


def erasures(schedule: Sequence[tuple[int, Loss]], stream: Callable[[str], Random]) -> Impairment:
    """Erase by the loss model in force when a frame starts. `schedule` pairs start times with models."""
    times = [at for at, _ in schedule[1:]]
    erasers = [_eraser(loss, at, stream) for at, loss in schedule]

    def apply(passage: Passage) -> None:
        erases, edges, fates = erasers[0], passage.edges, passage.fates
        for index, size in enumerate(passage.sizes):
            if times:
                erases = erasers[bisect_right(times, edges[index])]
            if erases(edges[index], size):
                fates[index] = _ERASED

    return apply


def _eraser(loss: Loss, since: int, stream: Callable[[str], Random]) -> Callable[[int, int], bool]:
    """A model at work from `since` on. It takes a frame's start and size."""
    if isinstance(loss, LossTable):
        # Each row draws as an entry of a schedule does, so that either way of writing it gives one result.
        row_stream = lru_cache(maxsize=1)(lambda at: stream(f"loss from {max(at, since)}"))

        def by_row(start: int, size: int) -> bool:
            chance, at, _ = loss.step_at(start)
            return chance == 1 or (chance > 0 and row_stream(at).random() < chance)

        return by_row
    own = stream(f"loss from {since}")
    if isinstance(loss, Fades):
        loss_at = loss.weather(lambda piece: stream(f"fades from {since}/{piece}"))
        return lambda start, size: own.random() < loss_at(start)
    erases = loss.start(own)
    return lambda start, size: erases(size)


def outage(window: Outage) -> Impairment:
    def hits(start: int, end: int) -> bool:
        begins = window.start
        if window.period is not None and start >= begins + window.duration:
            begins += ((start - begins - window.duration) // window.period + 1) * window.period
        return start < begins + window.duration and begins < end

    def apply(passage: Passage) -> None:
        edges = passage.edges
        if hits(edges[0], edges[-1]):
            for index in range(len(passage.frames)):
                if hits(edges[index], edges[index + 1]):
                    passage.mark(index, Fate.OUTAGE)

    return apply


def jitter(most: int, stream: Random) -> Impairment:
    latest = 0

    def apply(passage: Passage) -> None:
        nonlocal latest
        for index, delay in enumerate(passage.delays):
            received = passage.edges[index + 1] + delay
            hold = int(stream.random() * most)
            if passage.fates[index] not in (_ERASED, _OUTAGE):
                hold = min(most, max(hold, latest - received))
                latest = received + hold
                passage.hold(index, hold)

    return apply


def reordering(share: float, duration: int, stream: Random) -> Impairment:
    def apply(passage: Passage) -> None:
        for index in _chosen(passage, share, stream):
            passage.hold(index, duration)
            passage.mark(index, Fate.REORDERED)

    return apply


def duplication(share: float, stream: Random) -> Impairment:
    def apply(passage: Passage) -> None:
        passage.doubled = frozenset(_chosen(passage, share, stream))
        for index in passage.doubled:
            passage.mark(index, Fate.DUPLICATED)

    return apply


def corruption(share: float, stream: Random, places: Random) -> Impairment:
    def apply(passage: Passage) -> None:
        # The other links share the original list.
        passage.frames = frames = list(passage.frames)
        for index in _chosen(passage, share, stream):
            if damaged := bytearray(frames[index]):
                byte, bit = divmod(int(places.random() * 8 * len(damaged)), 8)
                damaged[byte] ^= 1 << bit
                frames[index] = type(frames[index])(damaged)  # the forwarder knows its owner by its type
                passage.mark(index, Fate.CORRUPTED)

    return apply


def _chosen(passage: Passage, share: float, stream: Random) -> list[int]:
    return [index for index in range(len(passage.frames)) if stream.random() < share]


class Path:
    """One direction of one link at work: its delay over time, and its impairments."""

    def __init__(self, direction: Direction, seed: int, name: str) -> None:
        stream = partial(random_stream, seed, name)
        changes = sorted(direction.changes, key=lambda change: change.at)
        self._steps = [(0, direction.first_delay, False)]
        self._steps += [(c.at, c.delay, c.ramp) for c in changes if c.delay is not None]
        self._step_times = [at for at, _, _ in self._steps[1:]]
        self._trace = direction.delay if isinstance(direction.delay, DelayTable) else None
        self._steady = not (self._step_times or self._trace)

        losses = [(0, direction.loss), *((c.at, c.loss) for c in changes if c.loss is not None)]
        chain = [] if losses == [(0, Bernoulli())] else [erasures(losses, stream)]
        chain += map(outage, direction.outages)
        if direction.jitter:
            chain.append(jitter(direction.jitter, stream("jitter")))
        if direction.reorder:
            chain.append(reordering(direction.reorder, direction.reorder_delay, stream("reorder")))
        if direction.duplicate:
            chain.append(duplication(direction.duplicate, stream("duplicate")))
        if direction.corrupt:
            chain.append(corruption(direction.corrupt, stream("corrupt"), stream("corrupt bit")))
        self._chain = chain

    def delay_at(self, time: int) -> int:
        index = bisect_right(self._step_times, time)
        if self._trace and not index:
            return self._trace.step_at(time)[0]
        since, delay, _ = self._steps[index]
        if index < len(self._step_times):
            until, target, ramp = self._steps[index + 1]
            if ramp and time > since:
                return delay + (target - delay) * (time - since) // (until - since)
        return delay

    def carry(
        self, edges: Sequence[int], sizes: Sequence[int], frames: Sequence[bytes], fates: bytes | None = None
    ) -> Passage:
        """`fates` are those with which the frames enter the link, if some are lost already."""
        count = len(frames)
        delays = [self._steps[0][1]] * count if self._steady else list(map(self.delay_at, edges[:-1]))
        passage = Passage(edges, sizes, frames, delays, bytearray(fates or _ALL_WELL * count))
        for impair in self._chain:
            impair(passage)
        return passage
