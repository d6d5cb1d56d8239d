"""Holds a run's events against a scenario as they come, in memory that does not grow with the run.

Whatever chose a burst, the scenario says what should become of it. The channel's log tells what was sent and
when, and the stations' `Heard` events what arrived. Both are gathered for a few thousand frames, and those
whose fate all logs have told are then examined and forgotten.
"""

from array import array
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from turncast.channel.air.clearance import Clearance
from turncast.channel.air.medium import transmitters
from turncast.channel.air.transmitter import Transmitter
from turncast.channel.events import Aired, Attached, Summary
from turncast.experiments.prediction import course
from turncast.experiments.prediction.course import Flags
from turncast.experiments.runs.checks import Findings, Intake, Pace, findings
from turncast.experiments.runs.forecast import Frames
from turncast.experiments.runs.sharing import Sharing
from turncast.experiments.runs.way import Way
from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.model.erasures import Ints
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.events import Heard, ReceiveEnded, Status

_BATCH = 4_096  # frames
_MOST_LAG = 1 << 19  # frames by which a log may trail the others, before it is taken to have ended
_MOST_IN_EVENT = 1 << 22
_NEVER = 1 << 61
_STRICT_LEEWAY = 50 * MILLISECOND  # on the wall clock; with strict timing, stations see the host's jitter

Spans = tuple[Ints, Ints]  # starts and ends, each in rising order


class _Station:
    """What one station sent, and how far its own log has come."""

    def __init__(self, transmitter: Transmitter, clearance: Clearance) -> None:
        self.transmitter, self.clearance = transmitter, clearance
        self.ways: list[Way] = []  # that leave it, in the order of their listeners
        self.ways_in: dict[int, Way] = {}  # by source
        self.sharing: Sharing | None = None  # if it has several listeners
        self.pace = Pace()
        self.intake = Intake()
        self.logged_until = -1
        self.unmatched = 0  # arrivals in its log since they were last examined
        self.first = 0  # the number of the first frame that is kept
        self.starts, self.ends, self.sizes = array("q"), array("q"), array("q")
        self.keyed, self.unkeyed = array("q"), array("q")  # when it was on the air

    def frames(self) -> Frames:
        return Frames(*(np.array(each, np.int64) for each in (self.starts, self.ends, self.sizes)))

    def known_until(self, settled: int, hold: int) -> int:
        """The latest due time of a frame whose arrival, if there was one, has reached its `Way`."""
        return min(settled, self.logged_until - hold)

    def forget(self, before: int) -> None:
        """The frames that have been examined on every link, and when it was on the air before this time."""
        positions = [way.position - self.first for way in self.ways if not way.ended]
        done = min(positions, default=len(self.ends))
        del self.starts[:done], self.ends[:done], self.sizes[:done]
        self.first += done
        stale = min(bisect_left(self.unkeyed, before), len(self.unkeyed) - 1)
        del self.keyed[:stale], self.unkeyed[:stale]
        self.unmatched = 0


class Audit:
    """Raises IndexError or OverflowError for an event that cannot be of this scenario."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        medium = medium_settings(scenario, 0)
        leeway = (scenario.guard + round(_STRICT_LEEWAY * scenario.speed)) * (scenario.timing == "strict")
        self._stations = stations = [
            _Station(each, Clearance(medium, k)) for k, each in enumerate(transmitters(medium))
        ]
        links = medium.graph.links
        if scenario.own_protocol:  # which is handed damaged frames too, so that they count as heard
            links = {pair: replace(way, corrupt=0.0) if way.corrupt else way for pair, way in links.items()}
        self._ways = [
            Way(*pair, links[pair], leeway, scenario.common_loss_of(pair[0])) for pair in sorted(links)
        ]
        for way in self._ways:
            stations[way.source].ways.append(way)
            stations[way.listener].ways_in[way.source] = way
        for k, station in enumerate(stations):
            if len(station.ways) > 1:
                station.sharing = Sharing(station.ways, scenario.common_loss_of(k))
        self._farthest = max(medium.graph.delays, default=0)
        self._now = self._longest_ack = self._frames = self._acks = 0
        self._channel_end = _NEVER

    def add(self, station: int | None, event: object) -> None:
        if type(event) is Aired:
            self._add_aired(event)
        elif type(event) is Heard and station is not None:
            self._add_heard(station, event)
        elif type(event) is ReceiveEnded and station:
            self._stations[station].intake.complete |= event.status is Status.COMPLETE
        elif type(event) is Attached and event.time > 0 and 0 < event.station < len(self._stations):
            for way in self._stations[event.station].ways_in.values():
                way.joined_late = True
        elif type(event) is Summary:
            self._channel_end = event.time

    def finish(self) -> Findings:
        self._examine(final=True)
        paces, intakes = [s.pace for s in self._stations], [s.intake for s in self._stations[1:]]
        sharings = {k: station.sharing for k, station in enumerate(self._stations) if station.sharing}
        return findings(self._scenario, self._ways, paces, intakes, sharings)

    def _add_aired(self, aired: Aired) -> None:
        count, source = len(aired.ends), self._stations[aired.station]
        if aired.station < 0:
            raise IndexError
        if not aired.sent or not count:
            return
        if {len(aired.fates), len(aired.delays), len(aired.heard_by)} != {len(source.ways)}:
            raise IndexError
        if len(aired.sizes) != count:
            raise IndexError
        if not 0 <= aired.start <= min(aired.ends) <= max(aired.ends) < _NEVER or min(aired.sizes) < 0:
            raise IndexError
        links = zip(source.ways, aired.heard_by, aired.fates, aired.delays, strict=False)
        for way, listener, fates, delay in links:
            if len(fates) != count or listener != way.listener:
                raise IndexError
            if not way.ended:
                way.fates += fates.encode("ascii", "replace")
                way.first_delay = way.first_delay or (aired.start, delay)
        overhead, mtu = self._scenario.overhead, self._scenario.mtu
        if mtu is not None:
            source.pace.too_long += sum(size > mtu for size in aired.sizes)
        sizes = [size + overhead for size in aired.sizes] if overhead else aired.sizes
        source.transmitter.admits(_NEVER)  # forgets its queue
        source.pace.add(aired, source.transmitter.send(aired.start, sizes))
        source.pace.uncleared += count - source.clearance.allows((aired.start, *aired.ends))
        source.clearance.spend(aired.start, aired.ends[-1])
        source.starts.append(aired.start)
        source.starts.extend(aired.ends[:-1])
        source.ends.extend(aired.ends)
        source.sizes.extend(sizes)
        if source.unkeyed and source.unkeyed[-1] == aired.start:
            source.unkeyed[-1] = aired.ends[-1]
        else:
            source.keyed.append(aired.start)
            source.unkeyed.append(aired.ends[-1])
        self._now = max(self._now, aired.time)
        if aired.station:
            self._acks += count
            self._longest_ack = max(self._longest_ack, aired.ends[-1] - aired.start)
        else:
            self._frames += count
        if self._frames >= _BATCH or self._acks >= _BATCH + 64 * self._scenario.receivers:
            self._examine(final=False)

    def _add_heard(self, number: int, heard: Heard) -> None:
        station, runs, total = self._stations[number], len(heard.gaps), sum(heard.counts)
        if len(heard.counts) != runs or len(heard.sources) not in (0, runs) or total > _MOST_IN_EVENT:
            raise IndexError
        if min(heard.counts, default=1) < 1 or not 0 <= heard.time < _NEVER:
            raise IndexError
        station.intake.add(heard)
        if station.unmatched > _MOST_LAG:  # the channel's log has stopped short
            return
        station.unmatched += total
        station.logged_until = heard.time
        times = np.repeat(np.array(heard.gaps, np.int64), heard.counts).cumsum()
        sources = np.repeat(heard.sources, heard.counts) if heard.sources else None
        for source in set(heard.sources) or {0}:
            own = times if sources is None else times[sources == source]
            if source in station.ways_in:
                station.ways_in[source].log(own)
            elif source:
                raise IndexError

    def _examine(self, *, final: bool) -> None:
        self._frames = self._acks = 0
        stations = self._stations
        # The channel logs a transmission once it has ended everywhere, so the newest may yet be disturbed.
        margin = 2 * self._farthest + self._scenario.turnaround + 4 * self._longest_ack + SECOND
        sent_until = stations[0].unkeyed[-1] if stations[0].unkeyed else 0
        settled = min(self._channel_end, _NEVER if final else min(self._now, sent_until) - margin)
        traffic, oldest = _Traffic(self._scenario, stations), settled
        for station in stations:
            kept = station.frames()
            for way in station.ways:
                frames = kept[way.position - station.first :]
                if way.ended or not len(frames.ends):
                    continue
                delays = course.delays(way.direction, frames.starts)
                begins, due = frames.starts + delays, frames.ends + delays
                if count := way.ripe(due, stations[way.listener].known_until(settled, way.hold)):
                    # Frames that the channel has not logged yet are due after these.
                    next_due = int(due[count:].min(initial=max(settled, station.unkeyed[-1]) + 1))
                    drowned = traffic.drowned(way, begins[:count], due[:count])
                    if self._scenario.access == "csma":
                        way.talked_over += traffic.talked_over(
                            way, frames[:count], begins[:count], due[:count]
                        )
                    outcomes = way.examine(frames[:count], due[:count], drowned, next_due)
                    if station.sharing:
                        station.sharing.add(way.listener, outcomes)
                if np.count_nonzero(due[count:] < settled) > _MOST_LAG:
                    way.end()
                elif count < len(due):
                    oldest = min(oldest, int(frames.starts[count]))
        for station in stations:
            station.forget(oldest - margin)


class _Traffic:
    """When each station was on the air, from which follows what the others could not have heard."""

    def __init__(self, scenario: Scenario, stations: Sequence[_Station]) -> None:
        self._scenario, self._stations = scenario, stations
        self._on_air = [
            (np.array(each.keyed, np.int64), np.array(each.unkeyed, np.int64)) for each in stations
        ]
        self._receivers_on_air = _together(self._on_air[1:])
        self._at: dict[int, Spans] = {}  # by listener

    def drowned(self, way: Way, begins: Ints, ends: Ints) -> Flags:
        """Which of these receptions met another's signal, or a station that was not listening."""

        def overlaps(spans: Spans, before: int = 0, after: int = 0) -> Ints:
            begun = np.searchsorted(spans[0], ends + after)
            return np.asarray(begun - np.searchsorted(spans[1], begins - before, "right"))

        scenario, own = self._scenario, self._on_air[way.listener]
        # A station that talks without notice is made to turn around after a frame that it heard, but not
        # after one that it lost. To leave out the frames that it closely follows would leave out only losses.
        without_notice = scenario.own_protocol and scenario.access == "none" and not scenario.duty_cycle
        margins = scenario.turnaround, 0 if without_notice else scenario.turnaround
        drowned = overlaps(own, *margins) > 0 if scenario.duplex == "half" else ends < begins
        if len(self._stations[way.listener].ways_in) > 1:
            drowned |= overlaps(self._arriving_at(way.listener)) > overlaps(_together([self._arriving(way)]))
        if scenario.ack_interference and way.listener:
            drowned |= overlaps(self._receivers_on_air) > overlaps(own)
        return drowned

    def talked_over(self, way: Way, frames: Frames, begins: Ints, ends: Ints) -> int:
        """How many of these receptions the listener began to transmit in, though their signal was there."""
        keyed = self._on_air[way.listener][0]
        during = np.searchsorted(keyed, ends) > np.searchsorted(keyed, begins, "right")
        return int((during & ~course.in_outage(way.direction, frames.starts, frames.ends)).sum())

    def _arriving(self, way: Way) -> Spans:
        starts, ends = self._on_air[way.source]
        least, most = course.delay_range(way.direction, starts, ends)
        return starts + least, ends + most

    def _arriving_at(self, listener: int) -> Spans:
        if listener not in self._at:
            ways = self._stations[listener].ways_in.values()
            self._at[listener] = _together([self._arriving(way) for way in ways])
        return self._at[listener]


def _together(spans: Sequence[Spans]) -> Spans:
    starts, ends = zip(*spans, strict=True)
    return np.sort(np.concatenate(starts)), np.sort(np.concatenate(ends))
