from dataclasses import replace

import numpy as np
import pytest

from turncast.model.completion import Completion


def completion(seconds, chances):
    return Completion.from_chances(np.array(seconds), np.array(chances), rounds=1, frames=1)


@pytest.mark.parametrize("mean", [1.49, 1.51])
def test_likely_times_are_in_range_though_the_simulation_missed_the_exact_mean(mean):
    # A quarter of runs have two fast blocks, and a quarter two slow ones.
    block = replace(completion([1.0, 2.0], [0.5, 0.5]), mean=mean, samples=10_000)
    low, high = block.mean_range(2)
    assert low <= 1.0 and high >= 2.0


@pytest.mark.parametrize("mean", [1.49, 1.51])
def test_range_of_a_long_run_is_centred_on_the_exact_mean(mean):
    block = replace(completion([1.0, 2.0], [0.5, 0.5]), mean=mean, samples=10_000)
    assert block.mean_range(1_000_000) == pytest.approx((mean - 0.0014, mean + 0.0014), abs=0.0003)


def test_fastest_time_is_in_range_though_close_times_are_merged():
    # One run of eight blocks in sixty has only the fastest.
    block = completion([1.0, 1.01, *np.linspace(2, 3, 200)], [0.6, 0.39, *[0.01 / 200] * 200])
    assert block.mean_range(8)[0] <= 1.0


def test_range_of_a_certain_time_is_that_time():
    assert completion([2.0], [1.0]).mean_range(5) == pytest.approx((2.0, 2.0), rel=1e-5)
