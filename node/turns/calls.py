"""Whom a round calls, and how much room their reports get."""

from collections.abc import Sequence

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.layers import Load
from turncast.node.settings import MAX_UNCALLED, FilePlan, Radio
from turncast.node.turns.costs import Costs
from turncast.node.turns.members import Member
from turncast.node.wire.bursts import Framing
from turncast.node.wire.frames import MAX_OPEN_SLOTS

SAMPLE = 4  # the fewest receivers that stand for all, when calling all is costly
_SMALL_SHARE = 50  # a part of the time that is not worth saving
_OPEN_TIME = 130 * MILLISECOND  # that open slots may take on any link: less than a person notices
_DRIFT_ROOM = 6  # bytes, for the field that tells of a slow link
_LARGEST_NUMBER = 0xFFFF_FFFF  # that a newcomer may have


def whom_to_call(pending: Sequence[Member], load: Load, costs: Costs, *, keyed: bool) -> list[Member]:
    """Everyone, unless that is costly and the flow can do without. Then the neediest stand for all."""
    spare_time = max(costs.wait // 4, load.packets * costs.frame // _SMALL_SHARE)
    affordable = max(SAMPLE, spare_time // costs.slot)
    if load.awaited is None or not load.packets or len(pending) <= 2 * affordable:
        return list(pending)
    due = set(load.awaited)
    # With a key, a receiver stores nothing until it has given us its nonce, and heard it echoed.
    due |= {m.number for m in pending if m.passed_over >= MAX_UNCALLED or m.nonce or (keyed and not m.report)}
    due &= {member.number for member in pending}
    others = [member for member in pending if member.number not in due]
    others.sort(key=lambda m: (not m.active, m.report is None, -load.lacking.get(m.number, 0)))
    due.update(member.number for member in others[: max(0, affordable - len(due))])
    return [member for member in pending if member.number in due]


def open_slots(plan: FilePlan, missing: int, costs: Costs, *, since: int, last_chance: bool) -> int:
    """How many slots to leave for newcomers, `since` so long after the last that were.

    Two that pick the same slot are both lost. With k newcomers, 2k + 2 slots let most through, and 8k(k - 1)
    all of them 15 times in 16. Between these, we leave as many as cost little. If nobody is missing, a few
    are left now and then, and for a group of unknown size also whenever it may be the `last_chance`.
    """
    if plan.numbered or plan.receivers == 0:
        return 0
    if plan.receivers is None:
        fewest, most = (8, 64) if missing else (4, 8)
    else:
        fewest, most = 2 + 2 * missing, 8 * missing * (missing - 1)
    due = since >= max(SECOND, _SMALL_SHARE * fewest * costs.slot)
    if not (missing or due or (plan.receivers is None and last_chance)):
        return 0
    affordable = max(costs.wait // 4, _OPEN_TIME) // costs.slot
    return min(max(fewest, min(affordable, most)), MAX_OPEN_SLOTS)


def report_room(
    framing: Framing,
    radio: Radio,
    costs: Costs,
    called: Sequence[Member],
    *,
    round: int,
    blocks: int,
    newcomers: bool,
    extra: int,
    slow: bool,
) -> int:
    """The bytes for a report on so many `blocks`, with `extra` for those who were short of room before."""
    if any(member.note_calls for member in called):
        return framing.page_size
    highest = _LARGEST_NUMBER if newcomers else max((member.number for member in called), default=1)
    room = framing.report_size(blocks + bool(blocks), highest, round) + extra + _DRIFT_ROOM * slow
    # Where it costs next to nothing, nobody need be short of room.
    spare_time = costs.wait // _SMALL_SHARE // 4 // max(1, len(called) + SAMPLE * newcomers)
    spare = spare_time * (radio.ack_rate or radio.rate) // (8 * SECOND)
    return min(max(room, spare), framing.page_size)
