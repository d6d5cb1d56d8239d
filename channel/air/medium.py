"""The shared medium, as a state machine with no socket and no clock.

A frame's fate is settled in two steps. `transmit` places it on the air and lets each link's own
impairments mark it; those draws follow the order of one station's frames, so no other station can
disturb them. `advance` then takes the survivors as their receptions end, and checks each against what
else was on the air: the listener's own transmissions, and other arrivals.

So a start time that has passed can be honoured for as long as the frame would have changed nothing
that `advance` has already settled. That is what hides the host's jitter inside the propagation delay.
"""

import hashlib
import heapq
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import repeat
from operator import itemgetter
from typing import Any, TypeAlias

from turncast.channel.air.impairments import Passage, Path
from turncast.channel.air.ledger import Ledger
from turncast.channel.air.side_link import SideLink
from turncast.channel.air.spans import Crowd, Spans
from turncast.channel.air.transmitter import Transmitter
from turncast.channel.events import Aired, Event, Fate, LateStart, SideAired, Summary
from turncast.channel.notices import ENDED, sent_notice
from turncast.channel.settings import SECOND, MediumSettings
from turncast.channel.timing import Timing

# Link time of the hand-over, the station that gets the frame, the frame, and the station that sent it.
Delivery: TypeAlias = tuple[int, int, bytes, int]
# Is shown settled frames with their bytes, and a link time before which no other frame will start.
Tap: TypeAlias = Callable[[Aired | SideAired, Sequence[bytes], int], None]

RECORD_FRAMES = 256  # the most in one `Aired`, so that a long burst is logged and freed as it goes
_MANY = 8  # frames that repay being taken from a passage together
_NEVER = -(2**62)
_ERASED, _OUTAGE, _DEAF, _COLLIDED = map(ord, (Fate.ERASED, Fate.OUTAGE, Fate.DEAF, Fate.COLLIDED))


@dataclass(slots=True)
class _Run:
    """Back-to-back frames of one station, on all its links."""

    station: int
    edges: Sequence[int]
    frames: Sequence[bytes]
    passages: list[Passage]


@dataclass(slots=True)
class _Arrivals:
    """The frames of a passage whose reception has yet to end."""

    passage: Passage
    first_number: int
    pending: list[int]  # indices, the next one last


class _Station:
    def __init__(self, transmitter: Transmitter, paths: dict[int, Path]) -> None:
        self.transmitter = transmitter
        self.paths = paths  # by listener: any other station may be one
        self.deaf = Spans()
        self.heard_until = _NEVER  # the end of the last reception that was settled here
        self.numbered = 0  # frames offered so far
        self.settled_by = 0  # when its last run will be settled


class Medium:
    """One sender (station 0) and its receivers. Give `timing` when stations run on a real clock."""

    def __init__(
        self, settings: MediumSettings, timing: Timing | None = None, tap: Tap | None = None
    ) -> None:
        self.settings = settings
        self.late_frames = 0
        self._timing = timing
        self._tap = tap
        self._stations = _stations(settings)
        self._at_sender = Crowd()
        self._among_receivers = Crowd()  # stays empty without ack_interference
        self._receivers_heard_until = _NEVER
        self._now = 0
        # No unsettled frame started longer ago than this. The extra second covers stamps yet to come.
        self._memory = SECOND + max(max(*k.forward.delays, *k.back.delays) for k in settings.links)
        # Entries are [time, listener, source, frame number, what]. The first four are unique and follow
        # from link time alone, which makes the order of events independent of the order of calls.
        self._agenda: list[list[Any]] = []
        # Whether frames reach each receiver in the order sent, the moment that they have been heard.
        self._orderly = not any(
            way.jitter or way.reorder or way.duplicate or len(set(way.delays)) > 1
            for way in (link.forward for link in settings.links)
        )
        self._events: list[Event] = []
        self._ledger = Ledger()
        self._side: SideLink | None = None
        if settings.side:
            self._side = SideLink(
                settings.side,
                settings.receivers,
                settings.seed,
                settings.queue,
                self._events.append,
                self._show,
            )

    @property
    def deadline(self) -> int | None:
        """When `advance` next has something to do. None means that the air is empty."""
        main, side = self._agenda[0][0] if self._agenda else None, self._side.deadline if self._side else None
        return main if side is None or (main is not None and main < side) else side

    def transmit(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        """Send frames back to back from `start`, or as soon as the station's earlier frames are out.

        The transmit queue admits or drops the frames of one call together.
        """
        if not 0 <= station < len(self._stations):
            raise ValueError(f"There is no station {station}. Give 0 to {self.settings.receivers}.")
        if (mtu := self.settings.mtu) is not None and (long := [each for each in frames if len(each) > mtu]):
            self._refuse(station, start, long, Fate.TOO_LONG)
            frames = [each for each in frames if len(each) <= mtu]
        if not frames:
            return
        source = self._stations[station]
        transmitter = source.transmitter
        wanted = max(start, transmitter.free_at)
        earliest = self._earliest(station, wanted, len(frames[0]) + self.settings.overhead)
        offered = max(start, earliest)
        if not transmitter.admits(offered):
            self._refuse(station, offered, frames, Fate.QUEUE_FULL)
            return
        if self._is_late(wanted, earliest):
            self.late_frames += len(frames)
            self._events.append(LateStart(self._now, station, start, earliest, len(frames)))
        start = max(wanted, earliest)
        for first in range(0, len(frames), RECORD_FRAMES):
            self._air(station, start, list(frames[first : first + RECORD_FRAMES]))
            start = transmitter.free_at

    def transmit_side(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        """Send a receiver's frames to the others, in their turn. Without a side link, nobody hears."""
        if not 0 < station < len(self._stations):
            raise ValueError(f"There is no receiver {station}. Give 1 to {self.settings.receivers}.")
        earliest = self._now if self._timing and self._timing.strict else _NEVER
        if self._side and frames and not self._side.transmit(station, start, frames, self._now, earliest):
            self.late_frames += len(frames)

    def announce_end(self, time: int) -> None:
        """Tell every station at `time` that the run is over."""
        for station in range(len(self._stations)):
            self._notify(station, time, ENDED)

    def _notify(self, station: int, time: int, notice: bytes) -> None:
        if self.settings.notices:
            heapq.heappush(self._agenda, [time, station, station, 0, [(time, station, notice, station)]])

    def advance(self, now: int) -> list[Delivery]:
        """Settle everything up to and including `now`, and return the hand-overs in time order."""
        deliveries: list[Delivery] = []
        while self._side and (due := self._side.deadline) is not None and due <= now:
            deliveries += self._advance_main(due) + self._side.step()
        return deliveries + self._advance_main(now)

    def _advance_main(self, now: int) -> list[Delivery]:
        deliveries: list[Delivery] = []
        agenda, stations, interferers = self._agenda, self._stations, self._among_receivers
        in_order = True
        while agenda and agenda[0][0] <= now:
            entry = agenda[0]
            time, listener, source, number, what = entry
            if type(what) is not _Arrivals:
                heapq.heappop(agenda)
                if type(what) is _Run:
                    self._settle(time, what)
                else:
                    deliveries += what
                continue

            passage, pending = what.passage, what.pending
            if time < now and len(pending) > _MANY and source == 0 and self._orderly:
                in_order &= not self._take_undisturbed(what, listener, now, deliveries)
            index = pending.pop()
            time = passage.edges[index + 1] + passage.delays[index]
            if pending:
                following = pending[-1]
                entry[0] = passage.edges[following + 1] + passage.delays[following]
                entry[3] = what.first_number + following
                heapq.heapreplace(agenda, entry)
            else:
                heapq.heappop(agenda)

            began = passage.edges[index] + passage.delays[index]
            station = stations[listener]
            if began < station.deaf.end and station.deaf.overlaps(began, time):
                passage.fates[index] = _DEAF
                continue
            station.heard_until = time
            if listener:
                self._receivers_heard_until = max(self._receivers_heard_until, time)
                collided = began < interferers.anyone.end and interferers.has_other(listener, began, time)
            else:
                collided = self._at_sender.has_other(source, began, time)
            if collided:
                passage.fates[index] = _COLLIDED
            elif passage.holds is None and not passage.doubled:
                deliveries.append((time, listener, passage.frames[index], source))
            else:
                time += passage.holds[index] if passage.holds else 0
                copies = [(time, listener, passage.frames[index], source)] * (1 + (index in passage.doubled))
                heapq.heappush(agenda, [time, listener, source, number, copies])
        self._now = max(self._now, now)
        return deliveries if in_order else sorted(deliveries, key=itemgetter(0, 1, 3))

    def _take_undisturbed(self, what: _Arrivals, listener: int, now: int, deliveries: list[Delivery]) -> bool:
        """A short cut for fast links: deliver all but the last frame that is due, if nothing else was on."""
        pending, edges, frames = what.pending, what.passage.edges, what.passage.frames
        delay = what.passage.delays[0]
        last = bisect_left(pending, True, key=lambda index: edges[index + 1] + delay <= now)
        span = edges[pending[-1]] + delay, edges[pending[last] + 1] + delay
        if self._stations[listener].deaf.overlaps(*span) or self._among_receivers.anyone.overlaps(*span):
            return False
        due = pending[:last:-1]
        del pending[last + 1 :]
        times = [edges[index + 1] + delay for index in due]
        deliveries += zip(times, repeat(listener), map(frames.__getitem__, due), repeat(0), strict=False)
        return True

    def abandon(self) -> None:
        """Stop now, and account for the frames that are still on their way as in flight."""
        agenda, self._agenda = sorted(self._agenda), []
        for *_, what in agenda:
            if type(what) is _Arrivals:
                for index in what.pending:
                    what.passage.mark(index, Fate.IN_FLIGHT)
            elif type(what) is _Run:
                self._settle(self._now, what)
        if self._side:
            self._side.abandon(self._now)

    def take_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def digest(self) -> str:
        """A hash of every settled frame's link time, bytes and fates."""
        if self._side is None:
            return self._ledger.digest()
        return hashlib.sha256((self._ledger.digest() + self._side.ledger.digest()).encode()).hexdigest()

    def summary(self) -> Summary:
        """The account of every settled frame. Advance until `deadline` is None to have them all."""
        forward, back = self._ledger.counts(back=False), self._ledger.counts(back=True)
        collisions = forward[Fate.COLLIDED.label] + back[Fate.COLLIDED.label]
        frames = self._ledger.frames + (self._side.ledger.frames if self._side else 0)
        side = self._side.ledger.counts(back=True) if self._side else None
        return Summary(
            self._now, self.digest(), frames, forward, back, collisions, self.late_frames, side=side
        )

    def _earliest(self, station: int, start: int, size: int) -> int:
        """The earliest start that leaves everything already settled as it is."""
        settings, source = self.settings, self._stations[station]
        earliest = source.heard_until + settings.turnaround if settings.duplex == "half" else _NEVER
        if start >= self._now:
            return earliest
        if self._timing and self._timing.strict:
            return max(earliest, self._now)
        delay = min(path.delay_at(start) for path in source.paths.values())
        earliest = max(earliest, self._now - delay - source.transmitter.least_airtime(start, size))
        if 0 in source.paths:
            earliest = max(earliest, self._stations[0].heard_until - delay)
            if settings.ack_interference:
                earliest = max(earliest, self._receivers_heard_until)
        return earliest

    def _is_late(self, wanted: int, earliest: int) -> bool:
        if self._timing is None:
            # With no host to blame, a radio that has just been listening simply turns around first.
            return wanted < min(earliest, self._now)
        return earliest - wanted > (self._timing.guard if self._timing.strict else 0)

    def _air(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        settings, source = self.settings, self._stations[station]
        sizes = [len(frame) + settings.overhead for frame in frames]
        edges = source.transmitter.send(start, sizes)
        end, stale = edges[-1], self._now - self._memory
        self._notify(station, end, sent_notice(len(frames)))
        if settings.duplex == "half":
            source.deaf.forget(stale)
            source.deaf.add(start - settings.turnaround, end + settings.turnaround)
        if station and settings.ack_interference:
            self._among_receivers.forget(station, stale)
            self._among_receivers.add(station, start, end)

        passages, settled = [], end
        backwards = range(len(frames) - 1, -1, -1)
        for listener, path in source.paths.items():
            passage = path.carry(edges, sizes, frames)
            passages.append(passage)
            if listener == 0:
                self._reach_sender(station, passage, stale)
            fates, delays = passage.fates, passage.delays
            longest = max(delays)
            settled = max(settled, end + longest)
            pending = [index for index in backwards if fates[index] != _ERASED and fates[index] != _OUTAGE]
            if pending:
                if min(delays) != longest:
                    order = sorted(((edges[i + 1] + delays[i], i) for i in pending), reverse=True)
                    pending = [index for _, index in order]
                first = pending[-1]
                due, arrivals = edges[first + 1] + delays[first], _Arrivals(passage, source.numbered, pending)
                heapq.heappush(self._agenda, [due, listener, station, source.numbered + first, arrivals])
        self._schedule(_Run(station, edges, frames, passages), settled)

    def _reach_sender(self, station: int, passage: Passage, stale: int) -> None:
        self._at_sender.forget(station, stale)
        for index, delay in enumerate(passage.delays):
            # An erased frame is unreadable but still there. Only an outage takes the signal away.
            if passage.fates[index] != _OUTAGE:
                self._at_sender.add(station, passage.edges[index] + delay, passage.edges[index + 1] + delay)

    def _refuse(self, station: int, time: int, frames: Sequence[bytes], fate: Fate) -> None:
        edges, count = [time] * (len(frames) + 1), len(frames)
        passages = [
            Passage(edges, (), frames, [path.delay_at(time)] * count, bytearray(fate.encode() * count))
            for path in self._stations[station].paths.values()
        ]
        self._notify(station, time, sent_notice(count))
        # Settled at once: waiting for the frames ahead of it would let an overload fill the memory.
        self._settle(max(time, self._now), _Run(station, edges, frames, passages), dropped=True)

    def _schedule(self, run: _Run, settled: int) -> None:
        source = self._stations[run.station]
        # The digest takes a station's runs in the order they were sent, even if the delay has fallen.
        source.settled_by = settled = max(settled, source.settled_by)
        self._memory = max(self._memory, settled - run.edges[0] + SECOND)
        heapq.heappush(self._agenda, [settled, len(self._stations), run.station, source.numbered, run])
        source.numbered += len(run.frames)

    def _settle(self, time: int, run: _Run, *, dropped: bool = False) -> None:
        passages = run.passages
        aired = Aired(
            time,
            run.station,
            run.edges[0],
            tuple(run.edges[1:]),
            tuple(map(len, run.frames)),
            tuple([passage.delays[0] for passage in passages]),
            tuple([passage.fates.decode() for passage in passages]),
        )
        transit = sum([sum(passage.delays) + sum(passage.holds or ()) for passage in passages])
        self._ledger.enter(aired, run.frames, transit, dropped=dropped)
        self._events.append(aired)
        if not dropped:
            self._show(aired, run.frames)

    def _show(self, aired: Aired | SideAired, frames: Sequence[bytes]) -> None:
        if self._tap:
            until = aired.time - self._memory
            self._tap(
                aired, frames, min(until, self._side.unsettled_since(aired.time)) if self._side else until
            )


def _stations(settings: MediumSettings) -> list[_Station]:
    seed, queue = settings.seed, settings.queue
    links = list(enumerate(settings.links, 1))
    outward = {k: Path(link.forward, seed, f"receiver {k}/forward") for k, link in links}
    stations = [_Station(Transmitter(settings.rate, settings.rate_changes, queue), outward)]
    rate, changes = settings.ack_rate, settings.ack_rate_changes
    if rate is None:
        rate, changes = settings.rate, settings.rate_changes + changes
    for k, link in links:
        homeward = {0: Path(link.back, seed, f"receiver {k}/back")}
        stations.append(_Station(Transmitter(rate, changes, queue), homeward))
    return stations
