"""How long the sender of the file protocol talks, listens and bears silence. All of it follows the link."""

from dataclasses import dataclass

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.sending.file.roster import Peer
from turncast.node.settings import FilePlan, default_timeout
from turncast.node.wire.frames import Patience

BLIND_WAIT = (
    SECOND  # for a round trip that is neither told nor measured, and for unnamed receivers to come forward
)
SLOWEST = 16  # the link may be so many times slower than stated, with our frames still in its queue
_LAST_CALLS, _LAST_CALLS_IF_TOLD = 16, 6  # unanswered, before giving up by default, and with a stated timeout
_FADE_FRAMES = 1_024  # that a receiver may miss in a row, and still wait for more
_LEAST_LINGER, _LINGER_WAITS = 3 * SECOND, 8
_HOST_MARGIN = 50 * MILLISECOND  # by which a busy host may answer late
_IDLE_STEP, _IDLE_MOST = 5 * MILLISECOND, 100 * MILLISECOND
_KEEP_ALIVES = 16  # in a timeout, so that a receiver survives many lost ones
_PAUSE_SHARE = 16


@dataclass(slots=True)
class Timers:
    plan: FilePlan
    frame: int  # a data frame's time on the link
    wait: int = 0  # what a round costs beside its data, when all are called
    unanswered: int = 0  # rounds in a row that called, and heard nobody
    quiet_since: int = 0  # the last answer, or the end of the last data
    backlog: int = 0  # how much longer the data since the last answer would take on the slowest link
    _keyed: int = 0  # the time on the air since the last pause
    _unkeyed_at: int = 0

    @property
    def timeout(self) -> int:
        return self.plan.timeout or default_timeout(max(self.wait, self.frame))

    def gives_up(self, since: int, calls: int, now: int) -> bool:
        """On a receiver that has missed so many calls, the first of them at `since`."""
        if self.plan.timeout:
            return now >= since + self.plan.timeout * (1 if calls >= _LAST_CALLS_IF_TOLD else 2)
        return calls >= _LAST_CALLS and now >= since + self.timeout + self.backlog

    def patience(self, listening: int, tail: int) -> Patience:
        """What receivers are told. Our own timeout starts only when a call has gone unanswered."""
        timeout = self.timeout + 2 * listening + self.frame * (2 if self.plan.timeout else _FADE_FRAMES)
        # Whoever states a timeout expects outages, and whoever numbers a fleet also stops it.
        if self.plan.timeout or self.plan.numbered:
            return Patience(timeout, timeout)
        linger = _LINGER_WAITS * max(self.wait, listening) + 2 * SLOWEST * tail
        return Patience(timeout, min(max(linger, _LEAST_LINGER), timeout))

    def margin(self, far: int, called: list[Peer]) -> int:
        """How long after the last slot a report that is due is still waited for."""
        jitter = max((peer.jitter for peer in called), default=0)
        radio = self.plan.radio
        jitter = max(jitter, radio.keying)  # such a modem waits its turn, for a time that is never the same
        return _HOST_MARGIN + far // 16 + min(2 * jitter, max(far, 2 * BLIND_WAIT)) + radio.guard

    def back_off(self, tail: int, now: int) -> int:
        """Added to the wait after calls that nobody answered, lest they fill the queue of a slow link.

        `tail` is a short call's airtime. It keeps no rhythm that could meet every answer.
        """
        if not self.unanswered:
            return 0
        quiet = max(
            tail * min(1 << min(self.unanswered, 8), SLOWEST),
            min(now - self.quiet_since, self.backlog) // SLOWEST,
        )
        if self.plan.radio.keying:  # someone else may hold the channel, while our calls pile up in the modem
            quiet = max(quiet, min((now - self.quiet_since) // 2, self.timeout // 8))
        quiet += self.unanswered % 3 * quiet // 4
        return min(quiet, self.timeout // 8) if self.plan.timeout else quiet

    def idle(self, polls: int) -> int:
        """Between calls, while the receivers wait for their disks or readers, or we for a slow writer."""
        return min(max(polls - 1, 0) * _IDLE_STEP, _IDLE_MOST)

    @property
    def keep_alive(self) -> int:
        """Between calls, while a pipe gives nothing."""
        return self.timeout // _KEEP_ALIVES

    @property
    def pause(self) -> int:
        """The silence after which the transmitter may stay keyed for the whole of `max_burst` again."""
        radio = self.plan.radio
        if radio.max_burst is None:
            return 0
        return max(radio.max_burst // _PAUSE_SHARE, 2 * radio.turnaround + radio.guard + radio.keying)

    def key_up(self, now: int, length: int) -> int:
        """When a burst may start: now, or after the pause if it would overrun what is left of `max_burst`."""
        most, rested = self.plan.radio.max_burst, self._unkeyed_at + self.pause
        if most is None or not self._keyed or (now < rested and self._keyed + length <= most):
            return now
        self._keyed = 0
        return max(now, rested)

    def unkey(self, start: int, end: int) -> None:
        self._keyed, self._unkeyed_at = self._keyed + end - start, end
