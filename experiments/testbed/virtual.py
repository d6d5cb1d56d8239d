"""The virtual clock: the real cores and the real medium, with time jumping to the next deadline.

It keeps the order that the timing contract gives live stations, so one seed is one run on both clocks.
"""

import heapq
import math
import time
from collections.abc import Callable, Mapping, Sequence

from turncast.channel import Medium
from turncast.channel.air.medium import Tap
from turncast.channel.notices import END
from turncast.channel.settings import NEIGHBOURS
from turncast.experiments.runs.measures import Measured, Tally
from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.experiments.testbed.briefing import receiver_core, sender_core
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.random_payload import filler_size, filler_source
from turncast.model import BurstPolicy
from turncast.node.core import Core
from turncast.node.delivery.interfaces import Source, Store
from turncast.node.delivery.stores.memory_store import MemoryStore
from turncast.node.events import BlockDone, Progress, RankRaised
from turncast.node.quantities import format_time

# Is shown every event with its station, which is None for the channel.
Listener = Callable[[int | None, object], None]

IDLE_STEPS = 1_000_000  # deadlines that may fire in a row while no station gets any further


class VirtualClock:
    """Runs `cores` (the sender first) over `medium`. `kills` gives the link time at which stations die."""

    def __init__(
        self,
        medium: Medium,
        cores: Sequence[Core],
        listen: Listener,
        kills: Mapping[int, int] | None = None,
        idle_steps: float = IDLE_STEPS,
        until: float = math.inf,
    ) -> None:
        self._medium = medium
        self._cores: list[Core | None] = list(cores)  # None once a station has left or died
        self._listen = listen
        self._kills = sorted(((at, station) for station, at in (kills or {}).items()), reverse=True)
        if strangers := [station for _, station in self._kills if not 0 <= station < len(cores)]:
            raise ValueError(f"There is no station {strangers[0]} to kill. Give 0 to {len(cores) - 1}.")
        self.now, self._until = 0, until
        self.deadlocked = False  # nothing was left that could ever happen
        # An entry of the agenda counts only while it matches its station's place in `_due`.
        self._agenda: list[tuple[int, int]] = []
        self._due: list[int | None] = [None] * len(cores)
        self._idle, self._most_idle = 0, idle_steps + 1_000 * len(cores)
        self._furthest = [0] * len(cores)

    def run(self) -> None:
        """Go on until the sender has left and the air is empty. Raises TimeoutError if that is never."""
        medium, agenda, due, cores = self._medium, self._agenda, self._due, self._cores
        for station, core in enumerate(cores):
            if core:
                self._attend(station, core)
        while (arrival := medium.deadline) is not None or cores[0]:
            while agenda and due[agenda[0][1]] != agenda[0][0]:
                heapq.heappop(agenda)
            if arrival is not None and (not agenda or arrival <= agenda[0][0]):
                self._move_to(arrival)
                self._deliver()
            elif agenda:
                now, station = heapq.heappop(agenda)
                self._move_to(now)
                self._fire(station)
            else:
                self.deadlocked = True
                raise self.stalled("the sender waits for something that nobody will send")
        self._listen(None, medium.summary())

    def attached(self, station: int) -> bool:
        """Whether the station has neither left nor died."""
        return self._cores[station] is not None

    def _move_to(self, now: int) -> None:
        if now > self._until and self._cores[0]:
            raise self.stalled("it has reached its time limit")
        self.now = now
        while self._kills and self._kills[-1][0] <= now:
            station = self._kills.pop()[1]
            self._cores[station] = self._due[station] = None

    def _deliver(self) -> None:
        for arrived, station, frame, source in self._medium.advance(self.now):
            if core := self._cores[station]:
                core.receive((frame,), arrived, source)
                self._attend(station, core)
        for event in self._medium.take_events():
            self._listen(None, event)

    def _fire(self, station: int) -> None:
        self._due[station] = None
        if not (core := self._cores[station]):
            return
        self._idle += 1
        if self._idle > self._most_idle:
            raise self.stalled(f"no station has got further in {self._most_idle:,.0f} steps")
        for start, _, frames, to in core.advance(self.now):
            if to == END:
                self._medium.announce_end(start)
            elif to == NEIGHBOURS:
                self._medium.transmit_side(station, start, frames)
            else:
                self._medium.transmit(station, start, frames)
        for event in self._medium.take_events():
            self._listen(None, event)
        self._attend(station, core)

    def _attend(self, station: int, core: Core) -> None:
        for event in core.take_events():
            if type(event) is RankRaised or type(event) is BlockDone:
                self._idle = 0
            elif type(event) is Progress and event.done > self._furthest[station]:
                self._idle, self._furthest[station] = 0, event.done
            self._listen(station, event)
        if core.done:
            self._cores[station] = self._due[station] = None
            return
        deadline = core.deadline
        if deadline is not None and deadline < self.now:
            deadline = self.now
        if deadline != self._due[station]:
            self._due[station] = deadline
            if deadline is not None:
                heapq.heappush(self._agenda, (deadline, station))

    def stalled(self, why: str) -> TimeoutError:
        return TimeoutError(f"The run is stuck at {format_time(self.now)} of link time: {why}.")


def run_virtual(
    scenario: Scenario,
    seed: int,
    source: Source,
    stores: Sequence[Store] | None = None,
    *,
    listen: Listener | None = None,
    kills: Mapping[int, int] | None = None,
    tap: Tap | None = None,
    policy: BurstPolicy | None = None,
) -> Measured:
    """Send `source` to the scenario's receivers. Without `stores`, they verify it and keep nothing."""
    if stores is None:
        stores = [MemoryStore(keep=False) for _ in scenario.links]
    told = briefings(scenario, seed)
    receivers = [receiver_core(told[k], k, store, once=True) for k, store in enumerate(stores, 1)]
    tally = Tally(scenario)

    def note(station: int | None, event: object) -> None:
        tally.add(station, event, time.monotonic_ns())
        if listen:
            listen(station, event)

    medium = Medium(medium_settings(scenario, seed), tap=tap)
    clock = VirtualClock(medium, [sender_core(told[0], source, policy=policy), *receivers], note, kills)
    try:
        clock.run()
    finally:
        for receiver in receivers:
            receiver.close(clock.now, "The channel ended before the transfer did.")
    for station, receiver in enumerate(receivers, 1):
        for event in receiver.take_events() if clock.attached(station) else ():
            note(station, event)
    return tally.measured()


def simulate(
    scenario: Scenario, seed: int, blocks: int, *, kills: Mapping[int, int] | None = None
) -> Measured:
    """What `run --blocks` measures, with no disk. Its arguments and its result can be pickled."""
    return run_virtual(scenario, seed, filler_source(seed, filler_size(scenario, blocks)), kills=kills)
