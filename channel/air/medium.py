"""The shared medium, as a state machine with no socket and no clock.

A medium is a directed graph of stations on one frequency. `frequency.py` carries frames over its links, and
`listener.py` has the one rule by which they collide. A star is one way of filling in the graph.

The side link is a second frequency, on which every receiver hears every other. They share one transmitter
there, so nothing collides. Transmissions take their turns at it in the order of their stamps. A turn is given
one delay after its stamp, the last moment at which that changes no arrival, so stamps that reach a live
channel out of order are still served in order.
"""

import hashlib
import heapq
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

from turncast.channel.air.frequency import Delivery, Frequency
from turncast.channel.air.transmitter import Transmitter
from turncast.channel.events import Aired, Event, Fate, LateStart, SideAired, Summary
from turncast.channel.notices import ENDED
from turncast.channel.settings import Direction, Graph, MediumSettings, SideSettings
from turncast.channel.timing import Timing

# Is shown settled frames with their bytes, and a link time before which no other frame will start.
Tap: TypeAlias = Callable[[Aired | SideAired, Sequence[bytes], int], None]


class Medium:
    """A sender (station 0) and its receivers. Give `timing` when stations run on a real clock."""

    def __init__(
        self, settings: MediumSettings, timing: Timing | None = None, tap: Tap | None = None
    ) -> None:
        self.settings = settings
        self._strict = timing is not None and timing.strict
        self._tap = tap
        self._events: list[Event] = []
        self._receivers = settings.receivers
        self._main = Frequency(
            settings, transmitters(settings), timing, Aired, self._events.append, self._show
        )
        self._side = self._side_frequency(settings.side) if settings.side else None
        # Transmissions that wait for the side link: when the turn is given, station, number, stamp, frames.
        self._turns: list[tuple[int, int, int, int, Sequence[bytes]]] = []
        self._turn_numbers = itertools.count()
        self._late_turns = 0

    @property
    def late_frames(self) -> int:
        return self._main.late_frames + self._late_turns

    @property
    def deadline(self) -> int | None:
        """When `advance` next has something to do. None means that the air is empty."""
        main = self._main.deadline
        if self._side is None:
            return main
        return _first(main, self._side_deadline(self._side))

    def transmit(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        """Send frames back to back from `start`, or as soon as the station's earlier frames are out.

        The transmit queue admits or drops the frames of one call together.
        """
        if not 0 <= station <= self._receivers:
            raise ValueError(f"There is no station {station}. Give 0 to {self._receivers}.")
        self._main.transmit(station, start, frames)

    def transmit_side(self, station: int, start: int, frames: Sequence[bytes]) -> None:
        """Send a receiver's frames to the others, in their turn. Without a side link, nobody hears."""
        if not 0 < station <= self._receivers:
            raise ValueError(f"There is no receiver {station}. Give 1 to {self._receivers}.")
        if not (self.settings.side and frames):
            return
        now, delay = self._main.now, self.settings.side.delay
        stamp = max(start, now if self._strict else now - delay)
        if stamp > start:
            self._late_turns += len(frames)
            self._events.append(LateStart(now, station, start, stamp, len(frames)))
        heapq.heappush(self._turns, (stamp + delay, station, next(self._turn_numbers), stamp, frames))

    def announce_end(self, time: int) -> None:
        """Tell every station at `time` that the run is over."""
        for station in range(self._receivers + 1):
            self._main.notify(station, time, ENDED)

    def advance(self, now: int) -> list[Delivery]:
        """Settle everything up to and including `now`, and return the hand-overs in time order."""
        deliveries: list[Delivery] = []
        while (side := self._side) and (due := self._side_deadline(side)) is not None and due <= now:
            deliveries += self._main.advance(due) + side.advance(due)
            self._give_turns(side, due)
        return deliveries + self._main.advance(now)

    def abandon(self) -> None:
        """Stop now, and account for the frames that are still on their way as in flight."""
        self._main.abandon()
        if self._side:
            self._side.advance(self._main.now)
            self._give_turns(self._side, None)
            self._side.abandon()

    def take_events(self) -> list[Event]:
        events = self._events.copy()
        self._events.clear()
        return events

    def digest(self) -> str:
        """A hash of every settled frame's link time, bytes and fates."""
        main = self._main.ledger.digest()
        return (
            hashlib.sha256((main + self._side.ledger.digest()).encode()).hexdigest() if self._side else main
        )

    def summary(self) -> Summary:
        """The account of every settled frame. Advance until `deadline` is None to have them all."""
        ledger = self._main.ledger
        forward, back = ledger.counts(back=False), ledger.counts(back=True)
        collisions = forward[Fate.COLLIDED.label] + back[Fate.COLLIDED.label]
        frames = ledger.frames + (self._side.ledger.frames if self._side else 0)
        side = self._side.ledger.counts(back=True) if self._side else None
        return Summary(
            self._main.now, self.digest(), frames, forward, back, collisions, self.late_frames, side=side
        )

    def _side_frequency(self, side: SideSettings) -> Frequency:
        stations, way = self._receivers + 1, Direction(side.delay, side.loss, outages=side.outages)
        graph = Graph(stations, dict.fromkeys(itertools.permutations(range(1, stations), 2), way))
        settings = MediumSettings(side.rate, graph, self.settings.seed, duplex="full")
        shared = Transmitter(side.rate, (), self.settings.queue)
        return Frequency(settings, [shared] * stations, None, SideAired, self._events.append, self._show)

    def _side_deadline(self, side: Frequency) -> int | None:
        return _first(side.deadline, self._turns[0][0] if self._turns else None)

    def _give_turns(self, side: Frequency, until: int | None) -> None:
        while self._turns and (until is None or self._turns[0][0] <= until):
            _, station, _, stamp, frames = heapq.heappop(self._turns)
            side.transmit(station, stamp, frames)

    def _show(self, aired: Aired | SideAired, frames: Sequence[bytes]) -> None:
        if self._tap:
            memory = max(self._main.memory, self._side.memory if self._side else 0)
            self._tap(aired, frames, aired.time - memory)


def transmitters(settings: MediumSettings) -> list[Transmitter]:
    """One for each station."""
    rate, changes = settings.ack_rate or settings.rate, settings.ack_rate_changes
    if settings.ack_rate is None:
        changes = settings.rate_changes + changes
    sender = Transmitter(settings.rate, settings.rate_changes, settings.queue)
    return [sender, *(Transmitter(rate, changes, settings.queue) for _ in range(settings.receivers))]


def _first(one: int | None, other: int | None) -> int | None:
    return other if one is None else one if other is None else min(one, other)
