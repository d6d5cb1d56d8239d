"""The one rule for silence: what a talker does when nobody answers, and when it gives up.

A call goes unanswered for one of two reasons, and we cannot tell which.

- The link is slower or longer than we believe, so that we talk over the answers or they collide. As with
  QUIC's probe timeout (RFC 9002, section 6.2), each unanswered call therefore doubles a *back-off*. The next
  round is timed as if the link were so many times slower: its slots begin later, and are wider.
- The call or its answer was lost. If the link keeps breaking, only a prompt answer gets through before the
  next break, and it takes many tries. So every second call has the usual slots. And in the last third of the
  timeout, when a slow link has had its chance, calls are *rapid*: short, many, and with no back-off.

Jitter keeps the calls from falling into step with a round trip, or with an outage that recurs.

The talker gives up when both of these hold:

- Nobody has been heard for the timeout. Unless the timeout was stated, that time starts only when the
  unanswered data would have left the queue of a link that is `SLOWEST` times slower than stated.
- So many calls in a row have gone unanswered that chance does not explain it.

News from any receiver that has not finished ends the silence for all: the link may only just have come back.
"""

import math
import random
from typing import NamedTuple

from turncast.node.settings import default_timeout

SLOWEST = 64  # covers a link that has slowed fifty times, and the calls that queue up behind its data
LEAST_BACK_OFF = 4  # that even a timeout which is too short for the link leaves room for
_WAITS_IN_PATIENCE = 8  # at least, so that the longest wait is tried several times
_RAPID_SHARE = 3  # the last such part of the timeout is for rapid calls
_RAPID_CALLS = 100  # that are enough: if one in seven gets through, all fail once in five million times
_DOUBTING = 3  # one rapid call in so many, which leaves a link that is really slow the other two
_CALL_SHARE = 4  # of a wait, that a call may take on the slowest link, so that its queue drains
_FEW_COPIES = 2  # which take no longer to get an answer than more would, even at 70% loss
# A wait lasts at least this part of the silence so far, so that a long timeout takes few more calls than a
# short one. Behind data that may be queued, calls must be rarer still.
_SPACING, _SPACING_BEHIND_DATA = 128, 16
_JITTER = 0.5  # by which a wait may be longer
_FALSE_ALARM = 1e-7  # the chance of giving up on a receiver that is only unlucky
# No receiver is trusted to answer more than three calls in four, or called for ever for its poor record.
_FEWEST_MISSES, _MOST_MISSES = 0.25, 0.9


def calls_to_give_up(misses: float) -> int:
    """How many in a row it takes, for a receiver that has missed this share of its calls so far."""
    return math.ceil(math.log(_FALSE_ALARM) / math.log(min(max(misses, _FEWEST_MISSES), _MOST_MISSES)))


def _doubled(misses: int) -> int:
    return 1 << min(misses, SLOWEST.bit_length() - 1)


class BackOff(NamedTuple):
    """How many times slower the link is taken to be."""

    wait: float = 1  # for the time until the next call
    slots: float = 1

    @property
    def spare(self) -> float:
        """What the wait has beyond the slots."""
        return max(0, self.wait - self.slots)


class Silence:
    def __init__(self, stated: int | None, seed: int) -> None:
        """`stated` is the user's timeout, if there is one."""
        self.calls = 0  # in a row, that nobody has answered
        self.timeout = stated or default_timeout(0)
        self._stated = stated
        self._since = 0  # the last answer, or the end of the last data
        self._drained_at = 0  # when the slowest link would have carried the data that nobody has answered
        self._draws = random.Random(seed)
        self._jitter = 1.0  # of the next call

    def follow(self, wait: int) -> None:
        """The default timeout follows what a round costs."""
        self.timeout = self._stated or default_timeout(wait)

    def sent(self, start: int, end: int, airtime: int) -> None:
        """A burst with data, which takes `airtime` at the stated rate."""
        self._since = end
        self._drained_at = max(self._drained_at, start) + SLOWEST * airtime

    def heard(self, now: int, *, drained: bool) -> None:
        """An answer. The queue has `drained` if it answers the latest data."""
        self.calls, self._since, self._jitter = 0, max(self._since, now), 1
        if drained:
            self._drained_at = 0

    def missed(self) -> None:
        self.calls += 1
        self._jitter = 1 + _JITTER * self._draws.random()

    def draining(self, now: int) -> bool:
        """Whether earlier data may still be in a queue."""
        return now < self._drained_at

    def allowed_for_queue(self, now: int, airtime: int = 0) -> int:
        """How long until the timeout starts to run, if data of this `airtime` is sent now."""
        return 0 if self._stated else max(0, self._drained_at - now) + SLOWEST * airtime

    def has_lasted(self, now: int, calls: int) -> bool:
        """Whether to give up, where that takes so many `calls`."""
        return now >= self._since + self._patience and self.calls >= calls

    @property
    def longest_wait(self) -> int:
        return self._patience // _WAITS_IN_PATIENCE

    @property
    def _patience(self) -> int:
        return self.allowed_for_queue(self._since) + self.timeout

    def _is_rapid(self, now: int) -> bool:
        return self.calls > 0 and 0 < self._since + self._patience - now <= self.timeout // _RAPID_SHARE

    def doubts_pace(self, now: int) -> bool:
        """Whether to time this call for the stated rate, since a link that seemed slow may not be."""
        return self._is_rapid(now) and self.calls % _DOUBTING == 0

    def back_off(self, now: int, misses: int, exchange: int) -> BackOff:
        """After so many `misses`, where a call and its answers last `exchange` on the link as we know it."""
        if self._is_rapid(now):
            return BackOff()
        factor = min(_doubled(misses), max(self._room(now) / exchange, LEAST_BACK_OFF))
        return BackOff(factor, factor * self._jitter if misses % 2 else 1)

    def most_copies(self, now: int, airtime: int, most: int) -> int:
        """Of a call or an answer, and no more than `most`.

        On the slowest link they must leave most of a wait free. A rapid call must fit between two outages.
        """
        if not self.calls or now >= self._since + self._patience:
            return most
        fitting = 0 if self._is_rapid(now) else self.longest_wait // (_CALL_SHARE * SLOWEST * airtime)
        return min(most, max(fitting, _FEW_COPIES))

    def wait(self, now: int, needed: int, least: int) -> int:
        """From the end of a call to the next, if nobody answers. Its answers would be in after `needed`.

        A rapid call need not wait for them. It leaves the `least` in which answers to earlier ones are heard.
        """
        if self._is_rapid(now) and needed < self.longest_wait:
            needed = max(min(needed, least), self.timeout // _RAPID_SHARE // _RAPID_CALLS)
        elif self.calls:
            spacing = _SPACING_BEHIND_DATA if self.draining(now) else _SPACING
            needed = max(needed, min((now - self._since) // spacing, self._room(now)))
        return round(needed * self._jitter)

    def hold_off(self, misses: int, wait: int) -> int:
        """A random time by which to put off a burst, after so many were lost whole, a `wait` apart."""
        return (
            round(self._draws.random() * min(_doubled(misses) * wait, self.longest_wait)) if misses > 0 else 0
        )

    def _room(self, now: int) -> int:
        """For the next wait, which must not reach far into the time for rapid calls."""
        return min(self.longest_wait, self._since + self._patience - self.timeout // _RAPID_SHARE - now)
