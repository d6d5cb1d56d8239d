"""The listener's side of the turns, for one transfer.

It follows the talker's rounds. Any frame of a round tells when the burst will end, and an offer tells how
long after that to answer. A listener that an offer calls by its number answers in that slot. One that has
never been called picks an open slot. It answers again if more of the same burst comes after its answer.

Its report says what it saw of the link. The owner adds what the flow lacks, and the delivery's status.
"""

import hashlib
from collections.abc import Callable, Hashable

from turncast.node.core import MILLISECOND, Transmission
from turncast.node.turns.burst_end import BurstEnd
from turncast.node.turns.return_path import ReturnPath
from turncast.node.wire.frames import SEQUENCES, Answer, Offer, OpenSlots, Report, Slot, follows
from turncast.node.wire.reading import Position, Reading

_LEAST_DRIFT = 2 * MILLISECOND  # that is worth its bytes
_MOST_OFFERS = 1 << 16  # of one round that are remembered; far more than a talker sends


class Listener:
    def __init__(self, number: int, reading: Reading, first: Offer) -> None:
        self.reading = reading
        # Offers of earlier rounds may have been waiting for the `first` that has the parameters.
        self.round = self._offered_round = first.round - SEQUENCES
        self.was_called = False  # ever, by number
        self._number = number
        self._path, self._end = ReturnPath(), BurstEnd()
        self._offers: set[int] = set()  # heard this round
        self._answer = Answer(0, 0)
        self._slot: int | None = None
        self._open: OpenSlots | None = None
        self._after_echo: int | None = 0  # added to the slot; None until a frame has timed this round
        self._owes_answer = False
        self._heard_call = False  # the latest frame said that no data follows
        self._burst_over = False
        self._heard = 0  # data frames
        self._overflowed = False

    @property
    def burst_end(self) -> int | None:
        """None until a frame has told."""
        return None if self._after_echo is None else self._end.time

    @property
    def has_slot(self) -> bool:
        return self._slot is not None

    @property
    def due(self) -> int | None:
        """When our slot comes, if we owe an answer."""
        if not self._owes_answer:
            return None
        if self._slot is not None:
            return self._end.time + (self._after_echo or 0) + self._slot
        if self._open is None or self.was_called:
            return None
        draw = hashlib.sha256(b"%d %d" % (self._number, self.round)).digest()
        start, length, number = self._open
        return self._end.time + start + int.from_bytes(draw[:4]) % number * length

    def is_stale(self, offer: Offer) -> bool:
        return offer.version > self.reading.version or follows(self._offered_round, offer.round)

    def enter(self, offer: Offer) -> bool:
        """Go on to an offer's round. False if data has shown that it is past."""
        self._offered_round = offer.round
        return self._enter(offer.round)

    def _enter(self, round: int) -> bool:
        if not follows(round, self.round):
            return round == self.round
        self.round, self._owes_answer, self._after_echo = round, False, None
        self._burst_over |= not self.reading.marks_calls
        self._offers.clear()
        self._path.begin_round()
        self._end.begin()
        self.reading.begin_round()
        if not self.reading.slots_stand:
            self._slot = self._open = None
        return True

    def take_burst_over(self) -> bool:
        """Whether a burst has been seen to end since this was last asked."""
        over, self._burst_over = self._burst_over, False
        return over

    def hear_offer(self, offer: Offer, size: int, now: int, origin: Hashable) -> bool:
        """Of the current round. Returns whether it was news."""
        before = len(self._offers)
        if before < _MOST_OFFERS:
            self._offers.add(hash(offer))
        if not self._count(1, len(self._offers) - before, size, origin):
            return False
        self.reading.hear_offer(offer)
        self._time(now, offer.remaining, 1, data=False)
        self._heard_call = offer.closing
        self._burst_over |= offer.closing
        return True

    def hear_echo(self, offer: Offer, size: int, now: int) -> None:
        """An offer of the current round that a neighbour has passed on, and so is late."""
        self._path.earn(size, self._path.origin)
        if self._after_echo is None and (offer.closing or not self.reading.marks_calls):
            self._time(now, offer.remaining, 1, data=False)
            # Our slot may have passed, so we answer after the last. The talker waits a little for that.
            ends = (slot.wait + slot.receivers * slot.step for slot in offer.slots if slot.wait is not None)
            self._heard_call, self._after_echo = offer.closing, max(ends, default=0)

    def hear_data(self, position: Position, frames: int, size: int, now: int, origin: Hashable) -> bool:
        """So many frames of this size. Returns whether any was news."""
        fresh, remaining, round = position
        if (round is not None and not self._enter(round)) or not self._count(frames, fresh, size, origin):
            return False
        self._heard += fresh
        if remaining is None:
            self._end.note_untimed(now)
        elif remaining < 0:
            self._owes_answer = False  # the next burst has begun
        else:
            self._time(now, remaining, fresh, data=True)
            self._heard_call = False
        return True

    def _count(self, frames: int, fresh: int, size: int, origin: Hashable) -> bool:
        self._path.note(frames * size, origin)
        if fresh and self._path.origin is None:
            self._path.follow(origin)
        self._path.earn(fresh * size, origin)
        return fresh > 0

    def _time(self, now: int, remaining: int, frames: int, *, data: bool) -> None:
        self._end.note(now, remaining, frames, data=data)
        self._owes_answer, self._after_echo = True, 0

    def find_slot(self, offer: Offer) -> Slot | None:
        """Take the offer's word on how to answer. Returns its entry for us, which may be a release."""
        self._answer = offer.answer or self._answer
        if offer.open or self.reading.slots_stand:
            self._open = offer.open
        for slot in offer.slots:
            if 0 <= (place := self._number - slot.receiver) < slot.receivers:
                self._slot = None if slot.wait is None else slot.wait + place * slot.step
                self.was_called |= slot.wait is not None
                return slot
        return None

    def overflowed(self) -> None:
        """This host, and not the link, has lost frames."""
        self._overflowed = True

    def answer(
        self, report: Report, encode: Callable[[Report, int], bytes], now: int, unshared: float = 0
    ) -> list[Transmission]:
        """Send the report, with what we saw of the link. `encode` is given it and the room for it."""
        end, (room, copies) = self._end, self._answer
        report = report._replace(
            round=self.round,
            held=now - end.time,
            unheard=end.unheard,
            drift=end.drift * (end.drift > _LEAST_DRIFT),
            overflowed=self._overflowed,
            heard=None if report.final else self._heard,
        )
        report = self.reading.word(report, called=self._heard_call, unshared=unshared)
        self._owes_answer = self._overflowed = False
        self._path.choose(self.round, proven=report.proven)
        return self._path.send([encode(report._replace(copy=copy), room) for copy in range(copies)], now)
