"""What each station spent: frames, bytes, airtime and energy, from the channel's log alone.

A radio is in one of three states. It transmits, or else it receives while some signal reaches it, readable or
not, or else it is idle. Idle time is what the other two leave of the run.
"""

from dataclasses import dataclass

from turncast.channel.air.spans import Spans
from turncast.channel.events import Aired, Fate, SideAired
from turncast.experiments.scenario.definition import Scenario
from turncast.node.core import SECOND

_MOST_SPANS = 4_096  # that a station keeps. No log is so far out of order that it goes back beyond half


@dataclass(frozen=True, slots=True)
class Spent:
    """Frames that a modem refused were never on the air, and cost nothing."""

    station: int
    frames: int
    bytes: int  # with the link's overhead
    air_seconds: float
    joules: float | None  # None unless the scenario gives a power


class _Radio:
    def __init__(self) -> None:
        self.frames = self.bytes = self.airtime = 0
        self._busy = Spans()  # transmitting or receiving
        self._busy_before = 0  # the length of the spans that were let go

    @property
    def busy_time(self) -> int:
        return self._busy_before + self._busy.length

    def occupy(self, start: int, end: int) -> None:
        self._busy.add(start, end)
        if len(self._busy) > _MOST_SPANS:
            self._busy_before += self._busy.take_first(_MOST_SPANS // 2)


class Spending:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._radios = [_Radio() for _ in range(scenario.receivers + 1)]
        self._powered = any(
            power is not None
            for power in (scenario.transmit_power, scenario.receive_power, scenario.idle_power)
        )

    def add(self, aired: Aired | SideAired) -> None:
        if not (aired.sent and aired.ends):
            return
        radio, count = self._radios[aired.station], len(aired.ends)
        radio.frames += count
        radio.bytes += sum(aired.sizes) + count * self._scenario.overhead * (type(aired) is Aired)
        radio.airtime += aired.ends[-1] - aired.start
        if self._powered:
            radio.occupy(aired.start, aired.ends[-1])
            for listener, delay, fates in zip(aired.heard_by, aired.delays, aired.fates, strict=False):
                for start, end in _signal(aired, fates):
                    self._radios[listener].occupy(start + delay, end + delay)

    def spent(self, seconds: float) -> tuple[Spent, ...]:
        """In a run of this length, from station 0 on."""
        return tuple(
            Spent(k, radio.frames, radio.bytes, radio.airtime / SECOND, self._joules(radio, seconds))
            for k, radio in enumerate(self._radios)
        )

    def _joules(self, radio: _Radio, seconds: float) -> float | None:
        if not self._powered:
            return None
        scenario, idle_power = self._scenario, self._scenario.idle_power or 0
        sending, busy = radio.airtime / SECOND, max(radio.busy_time, radio.airtime) / SECOND
        return (
            sending * (scenario.transmit_power or 0)
            + (busy - sending) * (idle_power if scenario.receive_power is None else scenario.receive_power)
            + max(seconds - busy, 0) * idle_power
        )


def _signal(aired: Aired | SideAired, fates: str) -> list[tuple[int, int]]:
    """When the frames that reached a listener were sent. Only an outage takes the signal away."""
    if Fate.OUTAGE not in fates:
        return [(aired.start, aired.ends[-1])]
    frames = zip((aired.start, *aired.ends), aired.ends, fates, strict=False)
    return [(start, end) for start, end, fate in frames if fate != Fate.OUTAGE]
