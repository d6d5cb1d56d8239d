"""The listener alone: offers and positions go in, and the time and the words of its answer come out."""

import pytest

from turncast.node import Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.turns.idle import IdleTimer
from turncast.node.turns.listener import Listener
from turncast.node.wire.adapter import reading_for
from turncast.node.wire.frames import Answer, Offer, OpenSlots, Patience, Report, Slot
from turncast.node.wire.reading import Position

MS = MILLISECOND


def call(round, remaining=0, *slots, **parts):
    return Offer(1, round, remaining, answer=Answer(100, 2), slots=slots, **parts)


def listening(version=2):
    return Listener(5, reading_for(version), call(0))


def hear(listener, offer, now, size=100):
    if not listener.is_stale(offer) and listener.enter(offer):
        listener.hear_offer(offer, size, now, "sender")
        listener.find_slot(offer)


def answer(listener):
    """The reports that it sends when its slot comes, each taken to have 20 bytes."""
    said = []

    def encode(report, room):
        said.append(report)
        return bytes(20)

    sent = listener.answer(Report(1, 0, 5, Status.RECEIVING), encode, listener.due)
    return said[: sum(len(each.frames) for each in sent)]


def test_a_slot_in_a_range_counts_from_the_end_of_the_burst():
    hear(listener := listening(), call(0, 50 * MS, Slot(3, 10 * MS, receivers=4, step=7 * MS)), SECOND)
    assert listener.due == SECOND + (50 + 10 + 2 * 7) * MS
    assert [(each.copy, each.held) for each in answer(listener)] == [(0, 24 * MS), (1, 24 * MS)]
    assert listener.due is None


def test_only_a_listener_that_was_never_called_takes_an_open_slot():
    open_slots = OpenSlots(10 * MS, MS, 8)
    hear(listener := listening(), call(0, open=open_slots), 0)
    assert listener.due in range(10 * MS, 18 * MS, MS)
    hear(listener, call(1, 0, Slot(5, MS)), SECOND)
    hear(listener, call(2, open=open_slots), 2 * SECOND)
    assert listener.due is None


@pytest.mark.parametrize(("version", "due"), [(1, SECOND + MS), (2, None)])
def test_a_slot_outlasts_its_round_only_in_version_1(version, due):
    hear(listener := listening(version), call(0, 0, Slot(5, MS), version=version), 0)
    hear(listener, call(1, version=version), SECOND)
    assert listener.due == due


def test_an_offer_of_an_earlier_round_changes_nothing():
    hear(listener := listening(), call(3, 0, Slot(5, MS)), 0)
    hear(listener, call(2, 0, Slot(5, SECOND)), MS // 2)
    assert listener.due == MS


def test_on_a_link_fifty_times_slower_the_rest_of_the_burst_is_stretched_and_the_drift_reported():
    hear(listener := listening(), call(0, 100 * MS, Slot(5, 0)), 0)
    for frame in range(1, 11):
        listener.hear_data(Position(1, (100 - frame) * MS), 1, 100, 50 * frame * MS, "sender")
    assert listener.due == 50 * 100 * MS
    assert {(each.heard, each.drift) for each in answer(listener)} == {(10, 490 * MS)}


def test_an_answer_is_dropped_once_the_next_burst_has_begun():
    hear(listener := listening(), call(0, 0, Slot(5, SECOND)), 0)
    listener.hear_data(Position(1, -1), 1, 100, MS, "sender")
    assert listener.due is None


def test_no_more_bytes_are_sent_than_were_heard():
    hear(listener := listening(), call(0, 0, Slot(5, 0)), 0, size=30)
    assert len(answer(listener)) == 1


def test_only_a_finished_listener_lingers_and_a_close_ends_any_wait():
    idle = IdleTimer(SECOND, 0)
    idle.follow(Patience(timeout=40 * SECOND, linger=300 * SECOND))
    idle.hear(SECOND)
    assert (idle.deadline(finished=False), idle.deadline(finished=True)) == (51 * SECOND, 301 * SECOND)
    idle.close(2 * SECOND)
    assert idle.deadline(finished=True) < 3 * SECOND


def test_the_short_linger_that_an_earlier_release_announces_is_not_taken_at_its_word():
    idle = IdleTimer(SECOND, 0)
    idle.follow(Patience(timeout=40 * SECOND, linger=3 * SECOND))
    assert idle.deadline(finished=True) == 50 * SECOND
