"""Keeps a recording of a keyed transfer from being stored again.

A key shows who made a frame, but not when. Our nonce, echoed, shows that too. Where we cannot send one, the
transfer is replayable: the store remembers which such transfers it has had, and goes by the sender's stamp so
that one that it has not had undoes no later one. The echo costs a round trip only for a transfer that fits
its first burst.
"""

from turncast.node.delivery.arrival import Arrival
from turncast.node.delivery.interfaces import Store
from turncast.node.wire.frames import NO_FINGERPRINT, Offer


class ReplayGuard:
    """`offer` is the first that was heard. The block protocol has none."""

    def __init__(
        self, store: Store, transfer: int, keyed: bool, nonce: int | None, offer: Offer | None = None
    ) -> None:
        parameters = offer.parameters if offer else None
        stamp, replayable = parameters.stamp if parameters else None, keyed and nonce is None
        prompt = not replayable and (offer is None or _is_opening(offer))
        self._store, self._unrecorded = store, replayable
        self._identity = transfer, stamp, parameters.fingerprint if parameters else NO_FINGERPRINT
        self.nonce = nonce or 0
        self.arrival = store.date(Arrival(transfer, stamp, keyed, replayable, prompt))
        self.returning = replayable and store.seen(*self._identity)  # so it may only finish what was begun
        self.proven = not keyed or replayable  # False while it could be a replay: nothing is stored yet

    def remember(self) -> None:
        if self._unrecorded:
            self._unrecorded = False
            self._store.remember(*self._identity)


def _is_opening(offer: Offer) -> bool:
    """Whether its sender has only just begun. A one-way transfer may be one long round."""
    if offer.parameters and offer.parameters.one_way:
        return offer.round == 0 and offer.timetable is not None and offer.timetable.sequence == 0
    return offer.round == 0
