"""The talker alone: loads and reports go in, and calls and deadlines come out."""

from types import SimpleNamespace

import pytest

from turncast.node import FilePlan, Geometry, Radio, Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.layers import Load
from turncast.node.turns.budget import Budget
from turncast.node.turns.rounds import answer_time
from turncast.node.turns.talker import Talker
from turncast.node.wire.bursts import Framing
from turncast.node.wire.frames import NO_FINGERPRINT, FrameError, Parameters, Report
from turncast.node.wire.version2 import Wire

TRIP, FRAME = 200 * MILLISECOND, MILLISECOND  # a frame has 125 bytes


class Rounds:
    """Plays a talker's rounds. Receivers answer at once, or not at all."""

    def __init__(self, receivers=2, max_burst=None, **plan):
        radio = Radio(rate=1_000_000, delay=TRIP // 2, max_burst=max_burst)
        plan = FilePlan(**{"radio": radio, "receivers": receivers, "numbered": True} | plan)
        parameters = Parameters(NO_FINGERPRINT, 10**6, Geometry(100, 113))
        framing = Framing(Wire(), plan, 1, parameters, SimpleNamespace(size=parameters.size, floor=0))
        self.talker, self.now = Talker(plan, framing, Budget(radio)), 0

    def play(self, packets=0, answering=(), **said):
        talker = self.talker
        self.turn = turn = talker.open_turn(Load(packets, 1), self.now)
        self.end = self.now = talker.end_burst(turn.start + turn.burst.duration)
        for number in answering:
            self.report(number, turn.round, **said)
        self.now = max(self.now, talker.deadline)
        talker.close_turn(0)
        return turn

    def report(self, number, round, status=Status.RECEIVING, **said):
        self.now = max(self.now, self.end + TRIP)
        return self.talker.hear(Report(1, round, number, status, **said), 20, self.now, number)

    def until_given_up(self):
        """The calls that it took."""
        calls = 0
        while not self.talker.is_over(self.now):
            self.play()
            calls += 1
        return calls


def test_listening_ends_as_soon_as_all_have_answered():
    rounds = Rounds()
    rounds.play(10, [1, 2])
    assert rounds.now - rounds.end < TRIP + 2 * MILLISECOND


def test_a_receiver_is_served_until_it_misses_two_calls_and_again_when_it_answers():
    rounds, served = Rounds(), []
    for answering in [1], [1], [1], [1, 2]:
        rounds.play(10, answering)
        served.append(sorted(rounds.talker.audience()))
    assert served == [[1, 2], [1], [1], [1, 2]]


def test_data_is_worth_sending_only_while_someone_answers():
    rounds, answered = Rounds(), []
    for answering in [1], [], [2]:
        rounds.play(10, answering)
        answered.append(rounds.talker.answered)
    assert answered == [True, False, True]


def test_the_flow_is_told_how_much_had_been_sent_when_a_receiver_counted():
    rounds = Rounds()
    rounds.play(70)
    rounds.play(55)
    assert rounds.report(1, 0, base=3)[:3] == (1, 70, 3)
    assert rounds.report(1, 1, base=5)[:3] == (1, 125, 5)
    assert rounds.report(1, 0, base=3) is None


def test_a_numbered_fleet_takes_no_stranger():
    rounds = Rounds()
    rounds.play(10, [1], status=Status.COMPLETE)
    with pytest.raises(FrameError, match="no slot"):
        rounds.report(3, 0)
    assert [each.status for each in rounds.talker.outcomes()] == [Status.COMPLETE, Status.RECEIVING]


def test_a_stated_timeout_is_waited_out_and_little_more():
    rounds = Rounds(timeout=20 * SECOND)
    rounds.play(1_000)
    end = rounds.end
    assert rounds.until_given_up() > 30 and 20 * SECOND <= rounds.now - end < 21 * SECOND


def test_a_timeout_that_is_shorter_than_a_round_still_leaves_twelve_calls():
    rounds = Rounds(timeout=TRIP // 2)
    assert rounds.until_given_up() == 12


def test_by_default_the_timeout_starts_when_a_link_64_times_slower_would_have_carried_the_data():
    rounds = Rounds()
    turn = rounds.play(1_000)
    rounds.until_given_up()
    assert rounds.now == pytest.approx(64 * turn.burst.duration + 30 * SECOND, abs=SECOND)


def test_one_answer_after_a_long_silence_gives_everyone_the_whole_timeout_again():
    rounds = Rounds(timeout=20 * SECOND)
    while rounds.now < 19 * SECOND:
        rounds.play()
    rounds.play(0, [1], status=Status.COMPLETE)
    rounds.until_given_up()
    assert rounds.now > 39 * SECOND


def test_a_finished_receiver_that_keeps_answering_does_not_keep_a_dead_one_waited_for():
    rounds = Rounds(timeout=20 * SECOND)
    while not rounds.talker.is_over(rounds.now):
        rounds.play(0, [1], status=Status.COMPLETE)
        assert rounds.now < 22 * SECOND


def test_a_receiver_with_a_poor_record_is_called_more_often_before_it_is_given_up():
    rounds = Rounds(1, timeout=TRIP // 2)
    for answering in [[], [], [], [], [1]] * 10:
        rounds.play(0, answering)
    assert 0.8 ** rounds.until_given_up() < 1e-5


def test_a_receiver_that_is_silent_while_others_answer_is_no_longer_awaited_after_the_timeout():
    rounds = Rounds(timeout=10 * SECOND)
    while rounds.talker.awaited(rounds.now) == [1, 2]:
        rounds.play(0, [1])
    assert rounds.talker.awaited(rounds.now) == [1] and 10 * SECOND <= rounds.now < 11 * SECOND


def test_a_burst_is_cut_to_the_budget_and_the_next_waits_for_the_pause():
    rounds = Rounds(max_burst=8 * SECOND)
    first = rounds.play(20_000, [1, 2])
    end, second = rounds.end, rounds.play(20_000, [1, 2])
    assert 7.9 * SECOND < first.burst.duration <= 8 * SECOND and first.burst.packets > 7_800
    assert second.start == end + SECOND // 2


def test_the_last_third_of_the_timeout_has_calls_that_do_not_wait_for_the_round_trip():
    rounds, starts = Rounds(timeout=30 * SECOND), []
    while not rounds.talker.is_over(rounds.now):
        starts.append(rounds.play().start)
    assert 10 * SECOND // TRIP < sum(start > 20 * SECOND for start in starts) <= 100


def test_bursts_of_which_nobody_hears_any_data_are_put_off_by_random_times():
    rounds, delays = Rounds(1), []
    for _ in range(8):
        due = rounds.now
        delays.append(rounds.play(10, [1], heard=0, gaps=0).start - due)
    assert delays[:3] == [0, 0, 0] and len(set(delays[3:])) == 5 and max(delays) > TRIP


def test_a_lag_that_is_short_beside_the_round_trip_does_not_slow_the_sender():
    rounds = Rounds(1)
    first = rounds.play(10, [1], heard=10, gaps=0, drift=TRIP // 4)
    assert rounds.play(10).burst.spacing == first.burst.spacing == FRAME
    assert rounds.talker.allowance().usual > 64 * TRIP // FRAME


def test_some_rapid_calls_are_timed_for_the_stated_rate_however_slow_the_link_has_seemed():
    rounds, lengths = Rounds(1, timeout=300 * SECOND), []
    rounds.play(10, [1])
    rounds.play(1_000, [1], drift=2 * SECOND)
    while not rounds.talker.is_over(rounds.now):
        lengths.append(rounds.play().burst.duration)
    assert min(lengths[-9:]) < max(lengths[-9:]) / 2


def test_a_receiver_that_finished_in_an_open_slot_is_released_again_while_another_goes_unheard():
    rounds = Rounds(numbered=False)
    rounds.play(10, [77], status=Status.COMPLETE)
    for _ in range(6):
        offer = Wire().parse(next(rounds.play().burst.runs([])).frames[0])
    assert [(slot.receiver, slot.wait) for slot in offer.slots] == [(77, None)]


def test_receivers_are_told_to_outlast_the_pause_that_the_budget_imposes():
    turn = Rounds(max_burst=1_600 * SECOND).play()
    assert Wire().parse(next(turn.burst.runs([])).frames[0]).patience.timeout > (100 + 30) * SECOND


def test_a_close_waits_for_the_pause_if_it_cuts_off_a_burst_that_has_used_the_budget():
    talker = Rounds(max_burst=8 * SECOND).talker
    turn = talker.open_turn(Load(20_000, 1), 0)
    assert talker.closes(250, turn.burst.duration - FRAME)[0] >= 8.4 * SECOND


@pytest.mark.parametrize(("ack_rate", "milliseconds"), [(None, 10), (10_000, 100), (2_000_000, 5)])
def test_a_return_link_that_is_stated_to_be_slow_is_not_slowed_a_second_time(ack_rate, milliseconds):
    assert answer_time(Radio(rate=1_000_000, ack_rate=ack_rate), 125, 0.1) == milliseconds * MILLISECOND


def test_a_timeout_of_a_day_takes_hardly_more_calls_than_one_of_an_hour():
    hour, day = (Rounds(timeout=seconds * SECOND).until_given_up() for seconds in (3_600, 86_400))
    assert hour < day < 2 * hour < 2_000


def test_of_two_reports_on_one_round_the_one_that_counts_more_frames_is_the_later():
    rounds = Rounds(1)
    rounds.play(10)
    assert rounds.report(1, 0, base=8, heard=10, unheard=SECOND).base == 8
    assert rounds.report(1, 0, base=3, heard=9) is None
