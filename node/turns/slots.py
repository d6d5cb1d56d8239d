"""Gives the receivers their ACK slots, from measured round trips.

They answer in the order of their distance, nearest first, so that no report can overtake an earlier one
however the distances differ. After them come those whose distance is not known, then those that missed their
last call, and last the open slots, in which newcomers may ask to join.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from turncast.node.core import MICROSECOND, ceil_div
from turncast.node.settings import Radio
from turncast.node.turns.members import Member
from turncast.node.wire.frames import MAX_OPEN_SLOTS, OpenSlots, Slot

_ROUNDING = 4 * MICROSECOND  # times cross the link in whole microseconds
_JITTER_SLOTS = 4  # the most, in answers' airtimes, that a slot grows for jitter; beyond, calling again pays
_CHEAP = 32  # slots that together take less than this part of the round trip may as well be wider
_SHORT_SLOTS = 8  # the most that an open slot is cut into


class Schedule(NamedTuple):
    slots: tuple[Slot, ...]
    open: OpenSlots | None
    length: int  # from the longest round trip to the end of the last slot


def slot_length(radio: Radio, airtime: int) -> int:
    return airtime + radio.keying + radio.guard + _ROUNDING


def assign_slots(
    members: Sequence[Member],
    radio: Radio,
    airtime: int,
    *,
    farthest: int,
    open_slots: int = 0,
    round: int = 0,
    lead: int = 0,
) -> Schedule:
    """`airtime` is that of one receiver's whole answer, and `farthest` the longest round trip to expect.

    All wait for `lead` first. The `round` varies the order of those who missed a call, so no clash repeats.
    """
    measured = sorted((m for m in members if m.round_trips and not m.missed), key=lambda m: m.round_trip)
    unmeasured = [m for m in members if not m.round_trips and not m.missed]
    missed = [m for m in members if m.missed][:: -1 if round % 2 else 1]
    jitter = min(max((m.jitter for m in measured), default=0), farthest // 4, _JITTER_SLOTS * airtime)
    # Against a return link that has slowed, or distances that differ, before we can know it.
    spare = min(3 * airtime, farthest // _CHEAP // max(1, len(members) + open_slots))
    step = _whole(slot_length(radio, airtime) + max(jitter - radio.guard, spare))
    tolerance = (step - airtime) // 2
    depth = _depth(members, radio, tolerance)
    # Nobody answers while a farther receiver still listens.
    at = _whole(lead + radio.turnaround + radio.guard + _ROUNDING + depth // 2)
    slots: list[Slot] = []
    for group in _by_distance(measured, tolerance), unmeasured, missed:
        at += depth if group and slots else 0
        for member in group:
            _append(slots, Slot(member.number, at, member.nonce, 1, step))
            at += step
    if not open_slots:
        return Schedule(tuple(slots), None, at)
    if radio.keying:
        # Such modems clash only if they start together, so many short slots do better than a few whole ones.
        short = _whole(max(radio.guard, airtime, step // _SHORT_SLOTS))
        step, open_slots = short, min(ceil_div(open_slots * step, 2 * short), MAX_OPEN_SLOTS)
    return Schedule(tuple(slots), OpenSlots(at + depth, step, open_slots), at + depth + open_slots * step)


def _depth(members: Sequence[Member], radio: Radio, tolerance: int) -> int:
    """By how much the round trips differ, if that matters. Behind modems that key up, they do so by luck."""
    trips = [member.round_trip for member in members if member.round_trips]
    depth = max(trips, default=0) - min(trips, default=0)
    return 0 if depth <= tolerance or radio.keying else _whole(depth)


def first_clear(taken: Iterable[int], airtime: int, start: int, length: int) -> int:
    """The first stretch of this `length`, from `start` on, that meets no answer in a slot that is `taken`."""
    for wait in sorted(taken):
        if start - airtime < wait < start + length:
            start = wait + airtime
    return start


def releases(numbers: Iterable[int]) -> tuple[Slot, ...]:
    slots: list[Slot] = []
    for number in numbers:
        _append(slots, Slot(number, None))
    return tuple(slots)


def _whole(time: int) -> int:
    return ceil_div(time, MICROSECOND) * MICROSECOND


def _by_distance(members: Sequence[Member], tolerance: int) -> list[Member]:
    """Those that are about as far go by number, so that one entry can call them all."""
    ring, rings = -tolerance - 1, {}
    for member in members:
        ring = rings[member.number] = ring if member.round_trip <= ring + tolerance else member.round_trip
    return sorted(members, key=lambda member: (rings[member.number], member.number))


def _append(slots: list[Slot], slot: Slot) -> None:
    if slots and not slot.nonce and not (last := slots[-1]).nonce:
        wait = None if last.wait is None else last.wait + last.receivers * last.step
        if (slot.receiver, slot.wait, slot.step) == (last.receiver + last.receivers, wait, last.step):
            slots[-1] = last._replace(receivers=last.receivers + 1)
            return
    slots.append(slot)
