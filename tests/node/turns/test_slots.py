import itertools
import random
from collections import deque

import pytest

from turncast.node import Radio
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.turns.members import Member
from turncast.node.turns.slots import assign_slots, first_clear

RADIO = Radio(rate=1_000_000)


def member(number, trip):
    return Member(number, round_trips=deque([trip]))


@pytest.mark.parametrize("seed", range(20))
def test_reports_never_overlap_at_the_sender_nor_begin_while_anyone_listens(seed):
    draws, airtime = random.Random(seed), 3 * MILLISECOND
    trips = {k: draws.choice([250 * MILLISECOND, draws.randrange(SECOND)]) for k in range(1, 30)}
    members = [member(k, trip) for k, trip in trips.items()]
    schedule = assign_slots(members, RADIO, airtime, farthest=max(trips.values()), round=seed)
    waits = {each.receiver: each.wait for slot in schedule.slots for each in slot.singly()}
    arrivals = sorted(trips[k] + waits[k] for k in trips)
    assert min(later - earlier for earlier, later in itertools.pairwise(arrivals)) >= airtime
    assert min(trips[k] // 2 + waits[k] for k in trips) >= max(trips.values()) // 2
    assert arrivals[-1] + airtime <= max(trips.values()) + schedule.length


def test_a_crowd_at_one_distance_is_called_by_one_entry():
    members = [member(k, 250 * MILLISECOND + k % 3) for k in range(1, 501)]
    radio = Radio(rate=1_000_000, guard=MILLISECOND)
    schedule = assign_slots(members, radio, MILLISECOND, farthest=250 * MILLISECOND)
    assert [slot.receivers for slot in schedule.slots] == [500] and schedule.length < 1.02 * SECOND


@pytest.mark.parametrize(("taken", "start"), [([], 0), ([50], 0), ([5], 15), ([5, 30, 90], 40)])
def test_new_slots_take_the_first_stretch_that_old_ones_leave_clear(taken, start):
    assert first_clear(taken, airtime=10, start=0, length=20) == start
