import itertools
import random

import numpy as np
import pytest

from turncast.node.layers import UNINFORMED
from turncast.node.turns.losses import Count, LossEstimate, pool


def counted(lost):
    return Count(len(lost), lost.count(False), sum(flag for flag, _ in itertools.groupby(lost)))


def test_the_estimate_finds_the_mean_and_the_variance_that_fades_add():
    draws, lost = random.Random(1), [False]
    for _ in range(400_000):
        lost.append(draws.random() < (0.9 if lost[-1] else 0.025))
    totals = np.array(lost[1:]).reshape(-1, 1_000).sum(axis=1)
    estimate = LossEstimate()
    estimate.add(counted(lost))
    (loss,) = pool([estimate])
    assert loss.mean == pytest.approx(0.2, abs=0.01)
    assert loss.dispersion == pytest.approx(totals.var() / (1_000 * 0.2 * 0.8), rel=0.2)


def test_independent_losses_show_no_fades():
    draws = random.Random(1)
    assert counted([draws.random() < 0.3 for _ in range(2_000)]).dispersion == 1


def test_a_rise_in_loss_counts_when_seen_twice_and_a_fall_at_once():
    estimate, means = LossEstimate(), []
    for heard in (900, 500, 900, 500, 500, 990):
        estimate.add(Count(1_000, heard, None))
        means.append(round(pool([estimate])[0].mean, 2))
    assert means == [0.1, 0.1, 0.1, 0.1, 0.5, 0.01]


def test_links_that_differ_by_chance_are_pooled_and_one_that_really_differs_is_not():
    def means(*heard):
        return [loss.mean for loss in pool([LossEstimate(Count(100, each, None)) for each in heard])]

    assert means(88, 90, 92) == pytest.approx([0.1] * 3)
    assert means(90, 90, 40)[2] == pytest.approx(0.6, abs=0.02)
    assert pool([LossEstimate()]) == [UNINFORMED]
