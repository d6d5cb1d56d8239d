"""Which of a receiver's transfers may store now, which must wait, and which give way.

A transfer holds its packets in memory until it is admitted, and only then opens its sink. A keyed one asks
only once it is proven, so a recording of a two-way transfer never takes the place of a live one. One that may
be a recording displaces only its like, unless its stamp shows it to be the later.
"""

from collections.abc import Collection

from turncast.node.core import SECOND
from turncast.node.delivery.interfaces import Store
from turncast.node.events import Status
from turncast.node.flow.buffers import BUDGET
from turncast.node.receiving.reception import Reception
from turncast.node.wire.frames import NO_FINGERPRINT

MAX_TRANSFERS = 8  # being stored at once
_MAX_KEPT = 64  # counting those that wait, and those that have ended and are only answered
_MAX_WAITING_BYTES = 4 * BUDGET
_STALE = 5 * SECOND  # a transfer this quiet gives way to a new one, when there is no room for both
_ALIVE = SECOND


def admit(claimant: Reception, receptions: Collection[Reception], store: Store, now: int) -> bool:
    """Whether the claimant may open its sink. If not, it asks again soon, unless it has been ended."""
    running = [each for each in receptions if each is not claimant and each.status is Status.RECEIVING]
    rivals = [each for each in running if each.fingerprint == claimant.fingerprint != NO_FINGERPRINT]
    others = [each for each in running if each.storing and each not in rivals]
    if claimant.asked_at is None:
        claimant.asked_at = now
    waited = now - claimant.asked_at
    if any(rival.storing and _yields_to(claimant, rival, now) for rival in rivals):
        return _wait(claimant, waited, now, "Refused: another transfer of the same files is under way.")
    if claimant.guard.returning and not store.readmit(claimant.fingerprint):
        claimant.begun = False
        claimant.abandon(now, Status.BUSY, "Another transfer brought its files while it waited.")
        return False
    short_of_disk = bool(others) and not store.has_room(claimant.assembly.size or 0)
    surplus = len(others) if short_of_disk else len(others) + 1 - MAX_TRANSFERS
    for stale in _stale(claimant, others, now)[: max(0, surplus)]:
        stale.abandon(now, Status.SILENT, "Its sender had gone quiet, and another needed the room.")
        others.remove(stale)
    # It takes a while to see whether those that fill the disk are alive.
    if len(others) >= MAX_TRANSFERS or (short_of_disk and others and waited <= _STALE + _ALIVE):
        return _wait(claimant, waited, now, "Refused: other transfers left no room in time.")
    # A sender that restarts takes over what its earlier transfer has stored.
    for rival in rivals:
        if rival.storing or (rival.counts and _is_surely_earlier(rival, claimant)):
            rival.end(now, Status.BUSY, "A newer transfer of the same files took over.")
    # An outdated version has not failed: its successor's outcome stands for both, except in a pipe.
    for other in others:
        if not store.ordered and _is_next_version(claimant, other):
            other.begun = False  # until it is heard again, which shows that it is another sender's
    return True


def _wait(claimant: Reception, waited: int, now: int, refusal: str) -> bool:
    """A sender that hears our answers would call for ever, so it is refused once its timeout has passed."""
    if claimant.guard.nonce and waited > claimant.idle.timeout:
        claimant.end(now, Status.BUSY, refusal)
    return False


def _is_surely_earlier(other: Reception, claimant: Reception) -> bool:
    ours, theirs = claimant.guard.arrival, other.guard.arrival
    return not ours.precedes(theirs) and (not ours.replayable or theirs.replayable or ours.stamp is not None)


def _is_next_version(claimant: Reception, other: Reception) -> bool:
    """A sender that repeats starts a new transfer when its files change, and lets the old one fall silent."""
    hosts = {stamp.host for each in (claimant, other) if (stamp := each.guard.arrival.stamp)}
    one_sender = claimant.origin == other.origin and len(hosts) <= 1
    return claimant.repeats and other.repeats and one_sender and _is_surely_earlier(other, claimant)


def _yields_to(claimant: Reception, rival: Reception, now: int) -> bool:
    alive = now - rival.idle.heard_at < _ALIVE
    return not _is_surely_earlier(rival, claimant) or (claimant.guard.arrival.replayable and alive)


def _stale(claimant: Reception, others: list[Reception], now: int) -> list[Reception]:
    """Those that the claimant may displace, the quietest first."""
    live = not claimant.guard.arrival.replayable
    quiet = (each for each in others if now - each.idle.heard_at > _STALE)
    return sorted(
        (each for each in quiet if live or _is_surely_earlier(each, claimant)),
        key=lambda each: each.idle.heard_at,
    )


def surplus(receptions: Collection[Reception]) -> Reception | None:
    """The one to forget, if too many are kept, or if those that wait hold too much."""
    waiting = [each for each in receptions if not each.storing]
    if len(receptions) > _MAX_KEPT:
        return min(waiting, key=_worth)
    if len(waiting) > 1 and sum(each.assembly.weight for each in waiting) > _MAX_WAITING_BYTES:
        return max(waiting, key=lambda each: each.assembly.weight)
    return None


def _worth(reception: Reception) -> tuple[bool, bool, int, bool, int]:
    """Least for those that have ended, and then for those most like a recording."""
    stamp = reception.guard.arrival.stamp
    running = reception.status is Status.RECEIVING
    return running, reception.counts, stamp.time if stamp else 0, reception.begun, reception.idle.heard_at
