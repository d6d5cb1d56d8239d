"""Gives the receivers of the file protocol their ACK slots, from measured round trips.

They answer in the order of their distance, nearest first, so that no report can overtake an earlier one
however the distances differ. After them come those whose distance is not known, then those that missed their
last call, in wider slots, and last the open slots, in which newcomers may ask to join.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from turncast.node.core import MICROSECOND, ceil_div
from turncast.node.sending.file.roster import Peer
from turncast.node.settings import Radio
from turncast.node.wire.frames import OpenSlots, Slot

_ROUNDING = 4 * MICROSECOND  # times cross the link in whole microseconds
_JITTER_SLOTS = 4  # the most, in answers' airtimes, that a slot grows for jitter
_WIDEST = 16  # a slot grows up to so many times for those who miss call after call
_SHORT_SLOTS = 8  # the most that an open slot is cut into
_CHEAP = 32  # slots that together take less than this part of the round trip may as well be wider


@dataclass(frozen=True, slots=True)
class Schedule:
    slots: tuple[Slot, ...]
    open: OpenSlots | None
    length: int  # from the longest round trip to the end of the last slot

    def of(self, peers: Iterable[Peer]) -> tuple[Slot, ...]:
        """The slots of these alone, an entry for each."""
        numbers = {peer.number for peer in peers}
        return tuple(each for slot in self.slots for each in slot.singly() if each.receiver in numbers)


def slot_length(radio: Radio, airtime: int) -> int:
    return airtime + radio.keying + radio.guard + _ROUNDING


def assign_slots(
    peers: Sequence[Peer],
    radio: Radio,
    airtime: int,
    *,
    far: int,
    open_slots: int,
    turn: int,
    spread: int = 1,
    lead: int = 0,
) -> Schedule:
    """`airtime` is that of one receiver's whole answer, and `far` the longest round trip that is expected.

    Those who missed their last call get `spread` times as much. `turn` varies their order, so no clash
    repeats. All wait for `lead` first.
    """
    measured = sorted((p for p in peers if p.round_trips and not p.missed), key=lambda peer: peer.round_trip)
    unmeasured = [peer for peer in peers if not peer.round_trips and not peer.missed]
    missed = [peer for peer in peers if peer.missed][:: -1 if turn % 2 else 1]
    trips = [peer.round_trip for peer in peers if peer.round_trips]
    depth = max(trips, default=0) - min(trips, default=0)
    jitter = min(max((peer.jitter for peer in measured), default=0), far // 4, _JITTER_SLOTS * airtime)
    # Against a return link that has slowed, or distances that differ, before we can know it.
    slack = max(jitter - radio.guard, min(3 * airtime, far // _CHEAP // max(1, len(peers) + open_slots)))
    length = _whole(slot_length(radio, airtime) + slack)
    tolerance = (length - airtime) // 2
    if depth <= tolerance or radio.keying:  # round trips then differ by luck, not by distance
        depth = 0
    # Nobody answers while a farther receiver still listens.
    at = _whole(lead + radio.turnaround + radio.guard + _ROUNDING + depth // 2)
    slots: list[Slot] = []
    wide = _whole(length + (min(spread, _WIDEST) - 1) * (airtime + far // (_WIDEST * max(1, len(missed)))))
    for group, step in (_by_distance(measured, tolerance), length), (unmeasured, length), (missed, wide):
        at += _whole(depth) if group and slots else 0
        for peer in group:
            _append(slots, Slot(peer.number, at, peer.nonce, 1, step))
            at += step
    if not open_slots:
        return Schedule(tuple(slots), None, at)
    start, step = at + _whole(depth), _whole(length + (min(spread, _WIDEST) - 1) * airtime * (not peers))
    if radio.keying:
        # Such modems clash only if they start together, so many short slots do better than a few whole ones.
        short = _whole(max(radio.guard, airtime, step // _SHORT_SLOTS))
        step, open_slots = short, min(ceil_div(open_slots * step, 2 * short), 0xFFFF)
    return Schedule(tuple(slots), OpenSlots(start, step, open_slots), start + open_slots * step)


def releases(numbers: Iterable[int]) -> tuple[Slot, ...]:
    slots: list[Slot] = []
    for number in numbers:
        _append(slots, Slot(number, None))
    return tuple(slots)


def _whole(time: int) -> int:
    return ceil_div(time, MICROSECOND) * MICROSECOND


def _by_distance(peers: Sequence[Peer], tolerance: int) -> list[Peer]:
    """Those that are about as far go by number, so that one entry can call them all."""
    ring, rings = -tolerance - 1, {}
    for peer in peers:
        ring = rings[peer.number] = ring if peer.round_trip <= ring + tolerance else peer.round_trip
    return sorted(peers, key=lambda peer: (rings[peer.number], peer.number))


def _append(slots: list[Slot], slot: Slot) -> None:
    if slots and not slot.nonce and not (last := slots[-1]).nonce:
        wait = None if last.wait is None else last.wait + last.receivers * last.step
        if (slot.receiver, slot.wait, slot.step) == (last.receiver + last.receivers, wait, last.step):
            slots[-1] = last._replace(receivers=last.receivers + 1)
            return
    slots.append(slot)
