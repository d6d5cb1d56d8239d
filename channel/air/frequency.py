"""A graph of stations that share the air, as a state machine with no socket and no clock.

A frame's fate is settled in two steps. `transmit` places it on the air and lets each link's own
impairments mark it; those draws follow the order of one station's frames, so no other station can
disturb them. `advance` then takes the survivors as their receptions end, and asks each one's `Listener`
what else was on the air there.

So a start time that has passed can be honoured for as long as the frame would have changed nothing
that `advance` has already settled. That is what hides the host's jitter inside the propagation delay.

A modem may hold frames back. What its `Clearance` allows is known at once. With CSMA, the frames wait in a
`Contender`, and `advance` also makes its attempts as their times come.

A frame costs one step for each link that leaves its station, however many stations there are.
"""

import heapq
import itertools
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any, TypeAlias

from turncast.channel.access import Csma
from turncast.channel.air.clearance import Clearance
from turncast.channel.air.csma import Contender
from turncast.channel.air.impairments import Passage, Path, random_stream
from turncast.channel.air.ledger import Ledger
from turncast.channel.air.listener import NEVER, Interference, Listener
from turncast.channel.air.transmitter import Transmitter
from turncast.channel.events import Aired, Event, Fate, LateStart, SideAired
from turncast.channel.notices import sent_notice
from turncast.channel.settings import SECOND, Direction, MediumSettings
from turncast.channel.timing import Timing

# Link time of the hand-over, the station that gets the frame, the frame, and the station that sent it.
Delivery: TypeAlias = tuple[int, int, bytes, int]

RECORD_FRAMES = 256  # the most in one `Aired`, so that a long burst is logged and freed as it goes
_MANY = 8  # frames that repay being taken from a passage together
_ERASED, _OUTAGE = ord(Fate.ERASED), ord(Fate.OUTAGE)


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
    orderly: bool  # they are handed over in the order sent, once each, the moment that they have been heard


@dataclass(slots=True)
class _Offer:
    """Frames that join a contender's queue at their stamp."""

    frames: Sequence[bytes]


@dataclass(slots=True)
class _Station:
    transmitter: Transmitter
    listener: Listener
    clearance: Clearance
    contender: Contender | None
    common: Path | None  # what its frames meet before any link
    paths: dict[int, Path] = field(default_factory=dict)  # by listener, in rising order
    named: tuple[int, ...] | None = None  # the listeners, if its records have to name them
    numbered: int = 0  # frames offered so far
    settled_by: int = 0  # when its last run will be settled


class Frequency:
    """The stations of `settings.graph`, each sending through its entry in `transmitters`.

    Settled frames become events of the type `record`. Every event goes to `report`, and `show` is also given
    the bytes of those that were on the air.
    """

    def __init__(
        self,
        settings: MediumSettings,
        transmitters: Sequence[Transmitter],
        timing: Timing | None,
        record: type[Aired] | type[SideAired],
        report: Callable[[Event], None],
        show: Callable[[Aired | SideAired, Sequence[bytes]], None],
    ) -> None:
        self.ledger = Ledger()
        self.now = 0
        self.late_frames = 0
        # No unsettled frame started longer ago than this. The extra second covers stamps yet to come.
        self.memory = SECOND + max(settings.graph.delays, default=0)
        self._settings, self._timing = settings, timing
        self._record, self._report, self._show = record, report, show
        self._stations = _stations(settings, transmitters, record)
        # Entries are [time, listener, source, frame number, what]. The first four are unique and follow
        # from link time alone, which makes the order of events independent of the order of calls.
        self._agenda: list[list[Any]] = []
        self._offers = itertools.count(1)

    @property
    def deadline(self) -> int | None:
        return self._agenda[0][0] if self._agenda else None

    def transmit(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        if (mtu := self._settings.mtu) is not None and (long := [each for each in frames if len(each) > mtu]):
            self._refuse(station, start, long, Fate.TOO_LONG)
            frames = [each for each in frames if len(each) <= mtu]
        if not frames:
            return
        if contender := self._stations[station].contender:
            contender.last_stamp = max(start, contender.last_stamp)
            self._plan(contender.last_stamp, station, _Offer(list(frames)))
            return
        transmitter = self._stations[station].transmitter
        wanted, _ = self._grant(station, max(start, transmitter.free_at), frames[:1])
        earliest = self._earliest(station, wanted, len(frames[0]) + self._settings.overhead)
        offered = max(start, earliest)
        if not transmitter.admits(offered):
            self._refuse(station, offered, frames, Fate.QUEUE_FULL)
            return
        self._note_if_late(station, start, wanted, earliest, len(frames))
        start, first = max(wanted, earliest), 0
        most = RECORD_FRAMES if self._record is Aired else len(frames)  # a turn is logged whole
        while first < len(frames):
            run = list(frames[first : first + most])
            granted, allowed = self._grant(station, start, run)
            if allowed:
                self._air(station, granted, run[:allowed])
                start = transmitter.free_at
            else:
                self._refuse(station, offered, run[:1], Fate.TOO_LONG)
            first += allowed or 1

    def _notify_sent(self, station: int, time: int, frames: int) -> None:
        if self._settings.notices:
            self.notify(station, time, sent_notice(frames))

    def notify(self, station: int, time: int, notice: bytes) -> None:
        heapq.heappush(self._agenda, [time, station, station, 0, [(time, station, notice, station)]])

    def advance(self, now: int) -> list[Delivery]:
        deliveries: list[Delivery] = []
        agenda, stations = self._agenda, self._stations
        in_order = True
        while agenda and agenda[0][0] <= now:
            entry = agenda[0]
            time, listener, source, number, what = entry
            if type(what) is not _Arrivals:
                heapq.heappop(agenda)
                if type(what) is _Run:
                    self._settle(time, what)
                elif type(what) is _Offer:
                    self._enqueue(source, time, what.frames)
                elif type(what) is Contender:
                    self._contend(source, time, what)
                else:
                    deliveries += what
                continue

            passage, pending = what.passage, what.pending
            if time < now and len(pending) > _MANY and what.orderly:
                in_order &= not self._take_undisturbed(what, listener, source, now, deliveries)
            index = pending.pop()
            if pending:
                following = pending[-1]
                entry[0] = passage.edges[following + 1] + passage.delays[following]
                entry[3] = what.first_number + following
                heapq.heapreplace(agenda, entry)
            else:
                heapq.heappop(agenda)

            delay = passage.delays[index]
            time = passage.edges[index + 1] + delay
            if fate := stations[listener].listener.receive(source, passage.edges[index] + delay, time):
                passage.fates[index] = ord(fate)
            elif passage.holds is None and not passage.doubled:
                deliveries.append((time, listener, passage.frames[index], source))
            else:
                time += passage.holds[index] if passage.holds else 0
                copies = [(time, listener, passage.frames[index], source)] * (1 + (index in passage.doubled))
                heapq.heappush(agenda, [time, listener, source, number, copies])
        self.now = max(self.now, now)
        return deliveries if in_order else sorted(deliveries, key=itemgetter(0, 1, 3))

    def abandon(self) -> None:
        agenda, self._agenda = sorted(self._agenda), []
        for _, _, source, _, what in agenda:
            if type(what) is _Arrivals:
                for index in what.pending:
                    what.passage.mark(index, Fate.IN_FLIGHT)
            elif type(what) is _Run:
                self._settle(self.now, what)
            elif type(what) is _Offer:
                self._refuse(source, self.now, what.frames, Fate.QUEUE_FULL)
            while type(what) is Contender and what.waiting:
                self._refuse(source, self.now, what.take(len(what.frames)), Fate.QUEUE_FULL)

    def _plan(self, time: int, station: int, what: _Offer | Contender) -> None:
        """At one instant, all that is heard comes first. A station's attempt comes before its offers."""
        number = next(self._offers) if isinstance(what, _Offer) else 0
        heapq.heappush(self._agenda, [time, len(self._stations) + 1, station, number, what])

    def _enqueue(self, station: int, stamp: int, frames: Sequence[bytes]) -> None:
        source = self._stations[station]
        assert source.contender is not None
        if not source.transmitter.admits(stamp, source.contender.waiting):
            self._refuse(station, stamp, frames, Fate.QUEUE_FULL)
            return
        if not source.contender.waiting:
            self._plan(max(stamp, source.transmitter.free_at), station, source.contender)
        source.contender.offer(stamp, frames)

    def _contend(self, station: int, time: int, contender: Contender) -> None:
        granted, allowed = self._grant(station, time, contender.frames[:RECORD_FRAMES])
        if not allowed:
            self._refuse(station, time, contender.take(1), Fate.TOO_LONG)
        elif (again := granted if granted > time else contender.next_try(time)) > time:
            time = again
        else:
            frames = contender.take(allowed)
            earliest = self._earliest(station, time, len(frames[0]) + self._settings.overhead)
            self._note_if_late(station, time, time, earliest, len(frames))
            self._air(station, max(time, earliest), frames)
            time = self._stations[station].transmitter.free_at
        if contender.waiting:
            self._plan(time, station, contender)

    def _grant(self, station: int, start: int, frames: Sequence[bytes]) -> tuple[int, int]:
        source = self._stations[station]
        if not source.clearance:
            return start, len(frames)
        sizes = [len(frame) + self._settings.overhead for frame in frames]
        return source.clearance.grant(source.transmitter, start, sizes)

    def _take_undisturbed(
        self, what: _Arrivals, listener: int, source: int, now: int, deliveries: list[Delivery]
    ) -> bool:
        """A short cut for fast links: deliver all but the last frame that is due, if nothing else was on."""
        pending, edges, frames = what.pending, what.passage.edges, what.passage.frames
        delay = what.passage.delays[0]
        last = bisect_left(pending, True, key=lambda index: edges[index + 1] + delay <= now)
        span = edges[pending[-1]] + delay, edges[pending[last] + 1] + delay
        if self._stations[listener].listener.obstacle(source, *span):
            return False
        due = pending[:last:-1]
        del pending[last + 1 :]
        times = [edges[index + 1] + delay for index in due]
        deliveries += zip(
            times,
            itertools.repeat(listener),
            map(frames.__getitem__, due),
            itertools.repeat(source),
            strict=False,
        )
        return True

    def _earliest(self, station: int, start: int, size: int) -> int:
        """The earliest start that leaves everything already settled as it is."""
        settings, source = self._settings, self._stations[station]
        earliest = source.listener.heard_until + settings.turnaround if settings.duplex == "half" else NEVER
        if start >= self.now:
            return earliest
        if self._timing and self._timing.strict:
            return max(earliest, self.now)
        unheard_since = self.now - source.transmitter.least_airtime(start, size)
        for k, path in source.paths.items():
            listener = self._stations[k].listener
            settled = max(unheard_since, listener.heard_until) if listener.arrivals else unheard_since
            if contender := self._stations[k].contender:
                settled = max(settled, contender.idle_at + 1)
            earliest = max(earliest, settled - path.delay_at(start))
        if interference := source.listener.interference:
            earliest = max(earliest, interference.heard_until)
        return earliest

    def _note_if_late(self, station: int, stamp: int, wanted: int, earliest: int, frames: int) -> None:
        if self._timing is None:
            # With no host to blame, a radio that has just been listening simply turns around first.
            late = wanted < min(earliest, self.now)
        else:
            late = earliest - wanted > (self._timing.guard if self._timing.strict else 0)
        if late:
            self.late_frames += frames
            self._report(LateStart(self.now, station, stamp, earliest, frames))

    def _air(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        settings, source = self._settings, self._stations[station]
        sizes = [len(frame) + settings.overhead for frame in frames]
        edges = source.transmitter.send(start, sizes)
        end, stale = edges[-1], self.now - self.memory
        self._notify_sent(station, end, len(frames))
        if settings.duplex == "half":
            source.listener.deaf.forget(stale)
            source.listener.deaf.add(start - settings.turnaround, end + settings.turnaround)
        if interference := source.listener.interference:
            interference.forget(station, stale)
            interference.add(station, start, end)

        source.clearance.spend(start, end)
        fates = bytes(source.common.carry(edges, sizes, frames).fates) if source.common else None
        passages, settled = [], end
        for listener, path in source.paths.items():
            passage = path.carry(edges, sizes, frames, fates)
            passages.append(passage)
            settled = max(settled, end + max(passage.delays))
            self._stations[listener].listener.expect(station, passage, stale)
            self._await_arrivals(station, listener, passage)
        if source.contender:
            source.contender.sent(start, end, settled - end, stale)
            for listener, passage in zip(source.paths, passages, strict=True):
                if hearer := self._stations[listener].contender:
                    hearer.sense(passage, source.contender.keyed_at, stale)
        # The digest takes a station's runs in the order they were sent, even if the delay has fallen.
        source.settled_by = settled = max(settled, source.settled_by)
        self.memory = max(self.memory, settled - start + SECOND)
        run = _Run(station, edges, frames, passages)
        heapq.heappush(self._agenda, [settled, len(self._stations), station, source.numbered, run])
        source.numbered += len(frames)

    def _await_arrivals(self, source: int, listener: int, passage: Passage) -> None:
        edges, delays, fates = passage.edges, passage.delays, passage.fates
        pending = [i for i in range(len(fates) - 1, -1, -1) if fates[i] != _ERASED and fates[i] != _OUTAGE]
        if not pending:
            return
        steady = min(delays) == max(delays)
        if not steady:
            pending.sort(key=lambda index: (edges[index + 1] + delays[index], index), reverse=True)
        first, numbered = pending[-1], self._stations[source].numbered
        # With CSMA, the listener may yet decide to talk among them.
        plain = passage.holds is None and not passage.doubled and not self._stations[listener].contender
        arrivals = _Arrivals(passage, numbered, pending, steady and plain)
        due = edges[first + 1] + delays[first]
        heapq.heappush(self._agenda, [due, listener, source, numbered + first, arrivals])

    def _refuse(self, station: int, time: int, frames: Sequence[bytes], fate: Fate) -> None:
        edges, count = [time] * (len(frames) + 1), len(frames)
        passages = [
            Passage(edges, (), frames, [path.delay_at(time)] * count, bytearray(fate.encode() * count))
            for path in self._stations[station].paths.values()
        ]
        self._notify_sent(station, time, count)
        # Settled at once: waiting for the frames ahead of it would let an overload fill the memory.
        self._settle(max(time, self.now), _Run(station, edges, frames, passages), dropped=True)

    def _settle(self, time: int, run: _Run, *, dropped: bool = False) -> None:
        passages = run.passages
        aired = self._record(
            time,
            run.station,
            run.edges[0],
            tuple(run.edges[1:]),
            tuple(map(len, run.frames)),
            tuple([passage.delays[0] for passage in passages]),
            tuple([passage.fates.decode() for passage in passages]),
            self._stations[run.station].named,
        )
        transit = sum([sum(passage.delays) + sum(passage.holds or ()) for passage in passages])
        self.ledger.enter(aired, run.frames, transit, dropped=dropped)
        self._report(aired)
        if not dropped:
            self._show(aired, run.frames)


def _stations(
    settings: MediumSettings, transmitters: Sequence[Transmitter], record: type[Aired] | type[SideAired]
) -> list[_Station]:
    graph, interference = settings.graph, Interference()
    links_in = Counter(listener for _, listener in graph.links)
    stations = [
        _station(
            settings, transmitter, Listener(k, links_in[k], interference if k in graph.interferers else None)
        )
        for k, transmitter in enumerate(transmitters)
    ]
    for source, listener in sorted(graph.links):
        name = _stream_name(source, listener, side=record is SideAired)
        stations[source].paths[listener] = Path(graph.links[source, listener], settings.seed, name)
    for k, station in enumerate(stations):
        if tuple(station.paths) != tuple(record.usual_listeners(k, len(station.paths))):
            station.named = tuple(station.paths)
    return stations


def _station(settings: MediumSettings, transmitter: Transmitter, listener: Listener) -> _Station:
    name, contender = f"station {listener.station}", None
    if isinstance(settings.access, Csma):
        turnaround = settings.turnaround if settings.duplex == "half" else 0
        contender = Contender(settings.access, turnaround, random_stream(settings.seed, name, "access"))
    loss = settings.ack_common_loss if listener.station else settings.common_loss
    common = Path(Direction(0, loss), settings.seed, f"{name}/common") if loss else None
    return _Station(transmitter, listener, Clearance(settings, listener.station), contender, common)


def _stream_name(source: int, listener: int, *, side: bool) -> str:
    """What seeds a link's draws. It is the same in every graph that has the link."""
    if source == 0:
        return f"receiver {listener}/forward"
    if listener == 0:
        return f"receiver {source}/back"
    return f"receiver {source}/{'side' if side else 'to'} {listener}"
