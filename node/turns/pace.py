"""How fast a talker hands out frames, and how fast it expects them to cross.

Each round shows the rate that the path *carried*. There is one rule: while nothing shows a bottleneck, the
pace climbs by a step that doubles each round, and when something does, it goes to that rate. Bottlenecks
differ in how they show, and so in the headroom that they get:

- A queue stretches the burst out. It follows the link, down and up again, sooner than any report could tell
  us, so we keep it as full as it has been seen to bear.
- A path that drops frames, or a receiver whose socket overflows, is given a little less than it carried.
  A report says when a socket did, and `congestion` finds out when a path did.
"""

from collections.abc import Sequence
from typing import NamedTuple

from turncast.node.core import MILLISECOND
from turncast.node.turns.congestion import TOLERATED_THEN, Congestion, Trial
from turncast.node.turns.losses import Count

_NOISE, _NOISE_SHARE = 5 * MILLISECOND, 16  # lag that hosts' timers explain: so long, or that part of a burst
_BUSY_NOISE_SHARE = 3  # on a host that cannot keep up, whose last frames leave well after their time
_HOST_BOUND = 1.5  # times its announced length that a burst took to hand over, if our host is the limit
_NEARLY = 0.85  # a queue that carries this share of the stated rate stays short, so it is left alone
_FULL = 0.9  # of its longest lag, from which a queue may be full
_MARGIN = 0.92  # of the rate that got through, so that the queue drains
_LARGEST_CUT = 4  # for an overflow, which a stalled host can make look far worse than it is
# The first step of a climb. Probing a path that drops costs frames, and probing a queue nothing.
_STEP_AFTER_DROPS, _STEP_AFTER_OVERFLOW, _STEP_AFTER_QUEUE = 1 / 32, 1 / 8, 1 / 4


class Lasted(NamedTuple):
    """How long a burst said that it would last, and how long the talker's host took to hand it over."""

    announced: int
    taken: int

    @property
    def host_bound(self) -> bool:
        return self.taken > _HOST_BOUND * self.announced

    def lag(self, drift: int, jitter: int = 0) -> int:
        """How long its end spent in a queue, if it took `drift` longer to arrive than it announced."""
        lag = self.announced + drift - self.taken
        share = _BUSY_NOISE_SHARE if self.host_bound else _NOISE_SHARE
        return lag if lag > max(_NOISE + jitter, self.taken // share) else 0


class Sample(NamedTuple):
    """What one receiver saw of a burst."""

    receiver: int
    frames: Count | None
    drift: int
    overflowed: bool


class Outlook(NamedTuple):
    """What the pace must know of the rest of the transfer."""

    jitter: int
    wait: float  # a round's cost, in frames
    to_go: float  # frames
    burst_time: int  # how long the next burst may last
    least: float  # the lowest share


class Pace:
    """All speeds are shares of the stated rate."""

    def __init__(self) -> None:
        self.share = 1.0  # at which frames are handed out
        self.link_speed = 1.0  # at which the link was last seen to carry them, if it queued any
        self.host_speed = 1.0  # at which our own host last made them, if that held it back
        self.searching = False  # the pace may be too low, so bursts should be short
        self._step = _STEP_AFTER_DROPS
        self._deepest = 0  # the longest lag so far
        self._congestion = Congestion()
        self._trial: tuple[Trial, float] | None = None  # with the share to go back to
        self._overflowed = False  # a receiver's socket, in the last burst
        self._swamps = False  # and so often that the pace is still lowered for it

    @property
    def speed(self) -> float:
        """At which frames are expected to cross."""
        return min(self.share, self.link_speed)

    @property
    def host_limited(self) -> bool:
        """Whether our host or a receiver's sets the pace, and not the link."""
        return self.host_speed < 1 or self._swamps

    @property
    def stretch(self) -> float:
        """How many times its announced length a burst is expected to take."""
        return self.share / self.speed

    @property
    def trial_frames(self) -> int | None:
        """The next burst's length, if it is a trial that must be short."""
        return self._trial[0].frames if self._trial else None

    def update(self, burst: Lasted, samples: Sequence[Sample], outlook: Outlook) -> None:
        # One that heard none of this burst still tells the drift of an earlier one.
        samples = [s._replace(drift=0) if s.frames and not s.frames.heard else s for s in samples]
        lag = burst.lag(max(sample.drift for sample in samples), outlook.jitter)
        crossed = self._note_speeds(burst, lag, outlook.jitter)
        counts = {s.receiver: s.frames for s in samples if s.frames and s.frames.heard}
        overflows = [s.frames.loss for s in samples if s.overflowed and s.frames]
        # A single stall of a receiver's host can cause one, and says nothing of the pace that it bears.
        again, self._overflowed = self._overflowed, bool(overflows)
        if overflows and again:
            through = min(max(self._congestion.through(max(overflows)), 1 / _LARGEST_CUT), 1)
            self._go_to(_MARGIN * crossed * through, _STEP_AFTER_OVERFLOW)
            self._swamps, self.searching, self._trial = True, True, None
        elif self._trial and not overflows:
            self._end_trial(*self._trial, counts)
        elif not overflows:
            before = self.share
            # A queue drops alike for all who are behind it. What some lose beyond that is their own.
            behind = [s.frames.loss for s in samples if s.frames and 2 * burst.lag(s.drift) > lag > 0]
            loss = min(behind, default=max((count.loss for count in counts.values()), default=0))
            self._follow_queue(crossed, min(self._congestion.through(loss), 1), lag, outlook.burst_time)
            self._begin_trial(counts, crossed, min(before, self.share), lag, outlook)
        self.share = min(max(self.share, outlook.least), 1.0)
        self._swamps &= self.share < 1
        self.searching = self.share < 1 and (self.searching or self._congestion.drops)

    def _note_speeds(self, burst: Lasted, lag: int, jitter: int) -> float:
        """Returns the speed at which the burst crossed, lost frames and all."""
        crossed = self.share * burst.announced / (burst.taken + lag)
        self.host_speed = crossed if burst.host_bound else 1.0
        expected = round(burst.announced * (self.stretch - 1))
        if lag:
            self.link_speed = crossed
        elif burst.lag(expected // 2, jitter):  # or it was too short to show the lag that we expected
            self.link_speed = self.share
        return crossed

    def _go_to(self, share: float, step: float) -> None:
        self.share, self._step = share, step

    def _follow_queue(self, crossed: float, through: float, lag: int, burst_time: int) -> None:
        """`through` is the share of frames that the queue may not have dropped."""
        congestion = self._congestion
        self._deepest = max(self._deepest, lag)
        congestion.drops &= self.share < 1 or through < 1 - TOLERATED_THEN  # or the bottleneck has gone
        self.searching = congestion.drops or not lag
        if not lag:
            self._go_to(self.share * (1 + self._step), min(2 * self._step, 1))
        elif congestion.drops:
            self._go_to(crossed, _STEP_AFTER_DROPS)
        elif crossed < _NEARLY:
            carried = crossed * through
            self._go_to(carried / max(1 - self._deepest / burst_time, carried), _STEP_AFTER_QUEUE)

    def _begin_trial(
        self, counts: dict[int, Count], crossed: float, former: float, lag: int, outlook: Outlook
    ) -> None:
        if not counts or 0 < lag < _FULL * self._deepest:
            return  # a queue that has been seen to hold more is not full, and so drops nothing
        if trial := self._congestion.suspect(counts, queued=lag > 0, wait=outlook.wait, to_go=outlook.to_go):
            self._trial, self.share = (trial, former), _MARGIN * crossed * trial.through

    def _end_trial(self, trial: Trial, former: float, counts: dict[int, Count]) -> None:
        self._trial = None
        if (gain := self._congestion.judge(trial, counts)) is None:
            self.share = former
        else:
            self._go_to(min(self.share * gain, max(former, self.share)), _STEP_AFTER_DROPS)
