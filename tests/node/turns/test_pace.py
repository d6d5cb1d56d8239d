import pytest

from turncast.node.core import SECOND
from turncast.node.turns.losses import Count
from turncast.node.turns.pace import Lasted, Outlook, Pace, Sample

OUTLOOK = Outlook(jitter=0, wait=10, to_go=1e6, burst_time=SECOND, least=0)


def paced(pace, heard, taken=SECOND, drift=0):
    sample = Sample(1, Count(1_000, heard, None), drift, False)
    pace.update(Lasted(SECOND, taken), [sample], OUTLOOK)
    return pace.share


def test_loss_that_survives_a_trial_never_slows_the_sender_again():
    pace = Pace()
    assert paced(pace, 500) < 0.5
    assert [paced(pace, heard) for heard in (505, 480, 520, 490)] == [1] * 4


def test_the_pace_settles_near_a_bottleneck_and_climbs_when_it_goes():
    pace = Pace()
    shares = [paced(pace, round(1_000 * min(1, 0.1 / pace.share))) for _ in range(30)]
    assert all(0.085 < share < 0.125 for share in shares)
    assert [paced(pace, 1_000) for _ in range(9)][-1] == 1


@pytest.mark.parametrize(("taken", "stretch"), [(2 * SECOND, 1), (SECOND, 2)])
def test_a_slow_path_is_expected_but_not_the_senders_own_stall(taken, stretch):
    pace = Pace()
    assert (paced(pace, 1_000, taken, drift=SECOND), pace.stretch) == (1, stretch)


def test_a_receiver_that_heard_nothing_does_not_slow_the_others_by_its_old_drift():
    pace, samples = Pace(), [Sample(1, Count(1_000, 1_000, None), 0, False)]
    samples.append(Sample(2, Count(1_000, 0, None), 3 * SECOND, False))
    pace.update(Lasted(SECOND, SECOND), samples, OUTLOOK)
    assert (pace.share, pace.stretch) == (1, 1)


def test_one_overflow_of_a_socket_is_forgiven_and_a_second_slows_the_sender_to_what_got_through():
    pace, shares = Pace(), []
    for _ in range(2):
        pace.update(Lasted(SECOND, SECOND), [Sample(1, Count(1_000, 500, None), 0, True)], OUTLOOK)
        shares.append(pace.share)
    assert shares == [1, pytest.approx(0.5, rel=0.1)] and pace.host_limited


@pytest.mark.parametrize(("lag", "tried"), [(2 * SECOND, False), (4 * SECOND, True)])
def test_loss_is_put_to_a_trial_only_when_the_queue_may_be_full(lag, tried):
    pace = Pace()
    paced(pace, 1_000, drift=4 * SECOND)
    paced(pace, 700, drift=lag)
    assert (pace.trial_frames is not None) is tried
