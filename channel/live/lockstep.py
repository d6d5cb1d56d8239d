"""The medium between processes whose stations may start to talk at any moment.

The usual proxy hides the host's jitter inside the propagation delay. That fails for a station which starts
just before a frame ends at its own antenna: the frame has been handed over before the stamp comes.

So this one keeps the stations' deadlines itself, and moves one instant at a time, as the virtual clock does.
It hands over what is due with a `TURN` notice, and goes on once each of those stations has answered with its
next deadline. Link time never runs ahead of the wall clock. On a slow host it falls behind, and no
frame is late.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

from turncast.channel.air.medium import Medium, Tap
from turncast.channel.live import envelope
from turncast.channel.live.envelope import Entry
from turncast.channel.live.meter import HostMeter
from turncast.channel.live.proxy import Proxy
from turncast.channel.live.roster import Seat
from turncast.channel.notices import TURN
from turncast.channel.settings import MediumSettings
from turncast.channel.timing import Timing

ENDLESS = "The run does not end: "  # opens a failure that is no fault of the host


class Lockstep(Proxy):
    """Carries one run. It fails if the sender is still there at the link time `until`."""

    def __init__(
        self,
        settings: MediumSettings,
        host: str,
        port: int,
        briefings: Sequence[bytes],
        *,
        speed: float,
        patience: float,
        until: float = math.inf,
    ) -> None:
        super().__init__(settings, host, port, briefings, timing=Timing(speed), once=True, patience=patience)
        self._slack, self._until = 0, until
        self._deadlines = dict.fromkeys(range(settings.receivers + 1), 0)
        self._unanswered: set[int] = set()  # the stations whose turn it is
        self._end = math.inf  # the link time for which the end has been announced

    def _set_up(self, tap: Tap | None) -> None:
        self._medium = Medium(self._settings, None, tap)
        self._meter = HostMeter(self._timing.speed, math.inf, self._report)

    def _next_instant(self) -> int | None:
        """None while an answer is missing, or if nothing will ever happen."""
        if self._epoch is None or self._unanswered:
            return None
        arrivals = [] if self._medium.deadline is None else [self._medium.deadline]
        return min([*self._deadlines.values(), *arrivals], default=None)

    def _next_due(self, latest: int) -> int:
        if (instant := self._next_instant()) is None or self._epoch is None:
            return latest
        # Once the sender has left, nobody waits for what the modems still hold.
        return 0 if self._sender_left else min(latest, self._epoch + int(instant / self._timing.speed) + 1)

    def _hand_over(self, wall: int) -> int:
        while self._next_due(wall + 1) <= wall and (instant := self._next_instant()) is not None:
            if min(instant, self._end) > self._until:
                self.failure = f"{ENDLESS}station 0 has not returned by the time limit."
                return 0
            self._move_to(instant)
        running = self._epoch is not None and self._end == math.inf and not self._sender_left
        if running and not self._unanswered and self._next_instant() is None:
            self.failure = f"{ENDLESS}station 0 waits for something that nobody will send."
        return 0  # nothing is gained by batching, so nobody is counted for it

    def _move_to(self, instant: int) -> None:
        batches: defaultdict[int, list[Entry]] = defaultdict(list)
        for due, station, frame, source in self._medium.advance(instant):
            batches[station].append((due, source, frame))
        due_now = [station for station, deadline in self._deadlines.items() if deadline <= instant]
        for station in {*batches, *due_now}:
            self._deadlines.pop(station, None)
            if seat := self._roster.seats.get(station):
                seat.stream.post([*batches[station], (instant, station, TURN)])
                self._unanswered.add(station)
                self._meter.handed_over(self._now(), station, [instant])
                self._flush(seat)
        self._report_medium()

    def _take_entry(self, seat: Seat, entry: Entry) -> None:
        stamp, tag, _ = entry
        if tag & envelope.FINAL:
            self._end = stamp
            self._medium.announce_end(stamp)
        elif tag & envelope.ANSWER:
            self._unanswered.discard(seat.station)
            if stamp >= 0:
                self._deadlines[seat.station] = stamp
        else:
            super()._take_entry(seat, entry)

    def _log_drops(self, seat: Seat) -> None:
        super()._log_drops(seat)
        if any(seat.drops_logged):  # which may have been a turn or its answer
            self.failure = f"The host dropped frames of station {seat.station}. Use --clock virtual."

    def _detach(self, seat: Seat, reason: str) -> None:
        super()._detach(seat, reason)
        if self._epoch is not None:
            self._unanswered.discard(seat.station)
            self._deadlines.pop(seat.station, None)
