"""Fades that run on link time."""

import itertools
import statistics

import pytest

from support.air import MS, SECOND
from turncast.channel import Direction, Fades
from turncast.channel.air.impairments import Path
from turncast.experiments.scenario.loading import load_scenario, parse_scenario
from turncast.experiments.scenario.saving import to_toml


def lost(loss, starts, seed=1):
    edges = [*starts, starts[-1] + 1]
    fates = Path(Direction(0, loss), seed, "link").carry(edges, [1] * len(starts), [b""] * len(starts)).fates
    return [fate == ord("x") for fate in fates]


def test_spells_are_exponential_with_the_stated_means():
    flags = lost(Fades(500 * MS, 200 * MS), range(0, 1_000 * SECOND, 5 * MS))
    spells = [(bad, 5 * len(list(run))) for bad, run in itertools.groupby(flags)]
    for state, mean in ((False, 500), (True, 200)):
        lengths = [length for bad, length in spells if bad is state]
        assert statistics.mean(lengths) == pytest.approx(mean, rel=0.1)
        assert statistics.stdev(lengths) == pytest.approx(mean, rel=0.15)


def test_a_fade_comes_at_the_same_time_whatever_is_sent():
    starts = range(0, 200 * SECOND, 10 * MS)
    dense = lost(Fades(SECOND, 300 * MS), starts)
    assert any(dense) and lost(Fades(SECOND, 300 * MS), starts[5_000::37]) == dense[5_000::37]


def test_each_state_has_its_loss_and_a_month_of_silence_costs_nothing():
    starts = range(0, 30 * 86_400 * SECOND, 600 * SECOND)
    assert statistics.mean(lost(Fades(3_000, 1_000, 0.6, 0.2), starts)) == pytest.approx(0.3, abs=0.025)


@pytest.mark.parametrize(
    ("text", "fades"),
    [
        ("fades 5 s 200 ms", Fades(5 * SECOND, 200 * MS)),
        ("Fades: 5s, 0,2 s, 80 %, 0.01", Fades(5 * SECOND, 200 * MS, 0.8, 0.01)),
    ],
)
def test_fades_are_read_and_saved(text, fades):
    scenario = load_scenario("paper", {"loss": text})
    assert scenario.loss == fades and parse_scenario(to_toml(scenario)) == scenario


@pytest.mark.parametrize(
    ("text", "message"),
    [("fades 5 s", "good and the bad"), ("fades 5 200", "unit"), ("fades 5 s 0 s", "above 0")],
)
def test_faulty_fades_are_refused(text, message):
    with pytest.raises(ValueError, match=message):
        load_scenario("paper", {"loss": text})
