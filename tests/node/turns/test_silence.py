import pytest

from turncast.node.core import MILLISECOND, SECOND
from turncast.node.layers import Loss
from turncast.node.turns.copies import Stakes, copies
from turncast.node.turns.silence import Silence, calls_to_give_up


def after(misses, timeout=600 * SECOND):
    silence = Silence(timeout, seed=1)
    for _ in range(misses):
        silence.missed()
    return silence


def test_the_back_off_doubles_up_to_64_and_every_second_call_keeps_the_usual_slots():
    back_offs = [after(misses).back_off(0, misses, MILLISECOND) for misses in range(9)]
    assert [each.wait for each in back_offs] == [1, 2, 4, 8, 16, 32, 64, 64, 64]
    assert all(each.slots == 1 for each in back_offs[::2])
    assert all(each.wait <= each.slots <= 1.5 * each.wait for each in back_offs[1::2])


@pytest.mark.parametrize(("now", "factor"), [(0, 10), (50, 4), (54, 1), (79, 1), (81, 4)])
def test_waits_fit_the_timeout_whose_last_third_is_for_rapid_calls(now, factor):
    assert after(9, 80 * SECOND).back_off(now * SECOND, 9, SECOND).wait == factor


def test_no_two_waits_are_alike():
    waits = [after(misses).wait(0, SECOND, 0) for misses in range(20)]
    assert len(set(waits)) == 20 and min(waits) == SECOND and max(waits) < 1.5 * SECOND


def test_calls_grow_rare_behind_data_that_may_be_queued():
    silence = after(5, None)
    silence.sent(0, 10 * SECOND, 10 * SECOND)
    assert silence.wait(330 * SECOND, SECOND, 0) >= 20 * SECOND
    silence.heard(331 * SECOND, drained=True)
    assert silence.wait(332 * SECOND, SECOND, 0) == SECOND


@pytest.mark.parametrize(("misses", "calls"), [(0, 12), (0.25, 12), (0.5, 24), (0.9, 153), (1, 153)])
def test_chance_explains_the_last_calls_once_in_ten_million_times(misses, calls):
    assert calls_to_give_up(misses) == calls


def test_copies_are_the_number_with_which_an_answer_comes_soonest():
    def mean_time(count):  # of tries that each take the copies and the wait, until one gets through
        return sum((count * 10 + 1_000) * 0.5 ** (count * failures) for failures in range(100))

    assert copies(Loss(0.5, 100), 10, Stakes(1, 0, 1_000), 64) == min(range(1, 65), key=mean_time)


def test_fades_and_crowds_buy_more_copies_and_a_slow_link_fewer():
    def count(loss=0.1, memory=0, airtime=10, receivers=1):
        return copies(Loss(loss, 100, memory), airtime, Stakes(receivers, 0, 10_000), 64)

    assert count(airtime=10_000) == 1 < count() < min(count(memory=0.8), count(receivers=500))
