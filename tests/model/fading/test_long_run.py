import numpy as np
import pytest

from support.geo_example import TIMING
from turncast.model import baselines
from turncast.model.broadcast import Broadcast, Link, TooLargeError
from turncast.model.coded import protocol_completion
from turncast.model.fading.links import Fades, FadingBroadcast
from turncast.model.fading.long_run import Patience, fading_completion
from turncast.model.fading.table import fading_table
from turncast.model.optimal import optimal_table

ENDLESS = Patience(10**9, 30.0)
CLEAN = Fades.steady(0.0)


def mean(fades):
    return fades.bad_share * fades.bad_loss + (1 - fades.bad_share) * fades.good_loss


def links(packets, forward, back=CLEAN, receivers=1):
    broadcast = Broadcast(packets, (Link(mean(forward), mean(back)),) * receivers, TIMING)
    return FadingBroadcast(broadcast, (forward,) * receivers, (back,) * receivers)


def close_to(result, seconds):
    return result.error < 0.01 * seconds and abs(result.mean - seconds) < 4 * result.error


@pytest.mark.parametrize(
    ("forward", "back"),
    [(Fades(0.05, 0.2, 1, 0), CLEAN), (CLEAN, Fades(0.05, 0.2, 1, 0))],
    ids=["data", "ACKs"],
)
def test_one_frame_a_round_wastes_the_mean_loss_however_it_bunches(forward, back):
    # Were each block to begin in the stationary state, it would take 2 rounds, and not 1.25.
    assert close_to(fading_completion(links(1, forward, back), [1], ENDLESS), TIMING.round(1) / 0.8)


def test_a_fade_that_outlasts_the_senders_patience_lengthens_its_waits():
    p, r, patience = 0.2, 0.6, Patience(2, 8.0)
    unanswered = np.arange(2, 200)  # rounds before this one
    # Five rounds take 4.8 s, which is over half of the timeout. The last calls wait 1/64 s more on average.
    longer = np.where(unanswered < 5, np.minimum(TIMING.wait * 2.0 ** (unanswered - 1), 2.0), 1 / 64)
    waits = longer @ (p * (1 - r) ** (unanswered - 1))
    result = fading_completion(links(1, Fades(p, r, 1, 0)), [1], patience)
    assert close_to(result, TIMING.round(1) * (1 + p / r) + waits)


def test_a_fade_that_outlasts_the_last_calls_too_costs_the_receiver():
    p, r = 0.2, 0.1
    rounds = 5 + 15  # the last calls take 0.27 s each, for 4 s
    after_success, after_failure = p * (1 - r) ** (rounds - 1), (1 - r) ** rounds
    result = fading_completion(links(1, Fades(p, r, 1, 0)), [1], Patience(2, 8.0))
    assert result.given_up == pytest.approx(after_success / (1 + after_success - after_failure), rel=0.05)


@pytest.mark.parametrize("scheme", [(2, 4, 5), "round-robin", "selective-repeat"], ids=str)
def test_fades_without_memory_give_the_figures_of_independent_loss(scheme):
    fading = links(3, Fades(0.3, 0.7, 1, 0), Fades.steady(0.1), receivers=2)
    solve = {"round-robin": baselines.round_robin_tdd, "selective-repeat": baselines.selective_repeat}
    steady = solve.get(scheme, lambda broadcast: protocol_completion(broadcast, scheme))(fading.broadcast)
    assert close_to(fading_completion(fading, scheme, ENDLESS), steady.mean)


def test_fades_that_span_many_blocks_widen_the_range_of_a_runs_mean():
    result = fading_completion(links(5, Fades(0.01, 0.01, 0.6, 0.0)), (2, 3, 5, 6, 7), ENDLESS)
    low, high = result.mean_range(2_000, false_alarm=0.05)
    assert high - low > 1.3 * 2 * 1.96 * result.deviation / 2_000**0.5


def test_persistence_is_the_rate_at_which_a_run_of_losses_goes_on():
    fades = Fades(0.1, 0.3, 0.9, 0.2)
    step = np.diag([0.2, 0.9]) @ np.array([[0.9, 0.1], [0.3, 0.7]])
    assert fades.persistence == pytest.approx(max(np.linalg.eigvals(step)))


def test_too_much_to_simulate_is_refused():
    with pytest.raises(TooLargeError):
        fading_completion(links(4096, Fades(0.1, 0.3, 1, 0), receivers=4096), "round-robin", ENDLESS)


@pytest.mark.slow
def test_the_searched_table_is_as_good_as_any_on_a_grid_and_beats_that_for_the_mean_loss():
    fading = links(2, Fades(0.05, 0.1, 1, 0), receivers=2)

    def seconds(table):
        return fading_completion(fading, table, ENDLESS).mean

    found = seconds(fading_table(fading))
    assert found < 1.01 * min(seconds((one, two)) for one in (10, 18) for two in (2, 8, 18))
    assert found < 0.95 * seconds(optimal_table(fading.broadcast).bursts)
