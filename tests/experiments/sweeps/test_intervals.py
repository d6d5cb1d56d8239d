"""A 95% interval holds the true mean 95 times in 100. Every run here is a real one, on the virtual clock."""

import json
import math
import random
import statistics

import pytest

from turncast import experiments
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.prediction.expectation import predict
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.scenario.saving import to_toml
from turncast.experiments.sweeps.results import mean_over_seeds
from turncast.experiments.sweeps.trial import Outcome, Trial, run_trial
from turncast.experiments.testbed.random_payload import filler_size, filler_source
from turncast.experiments.testbed.virtual import run_virtual

SMALL = {"payload": "50 B", "overhead": "1200 B", "field_bits": "8"}
FADES = "gemodel 2% 10%"


class Creeping:
    """Adds repair after a shortfall and slowly takes it away, so each block depends on those before."""

    extra = 0.0

    def burst(self, needs):
        self.extra = 0.9 * self.extra if max(needs) == 5 else self.extra + 1
        return max(needs) + int(self.extra)

    def observe(self, receiver, sent, heard):
        pass


def runs(scenario, count, blocks):
    text, size, policy = to_toml(scenario), filler_size(scenario, blocks), OwnPolicy.from_object(Creeping)
    return [run_trial(Trial(text, seed, size, code=policy)) for seed in range(count)]


def timed(scenario, seed, size):
    """A run without its verdict, which would take most of the time."""
    policy = Creeping() if scenario.own_policy else None
    measured = run_virtual(scenario, seed, filler_source(seed, size), policy=policy)
    names = "blocks", "rounds", "mean_seconds", "link_seconds", "problem"
    return Outcome(**{name: getattr(measured, name) for name in names})


def coverage(scenario, stock, seeds, column, truth):
    """How many of 500 trials hold the truth, and how many have an interval. To be quick, they share runs."""
    draw = random.Random(0).sample
    found = [mean_over_seeds(scenario, draw(stock, k=seeds), column) for _ in range(500)]
    drawn = [each for each in found if each.low is not None]
    return sum(each.low <= truth <= each.high for each in drawn), len(drawn)


def means(**options):
    return experiments.sweep(**{"blocks": 20, "seeds": 3, "jobs": 1} | SMALL | options).means


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "count"),
    [({"loss": "50%"}, 400), ({"loss": FADES}, 1000), ({"loss": "30%", "policy": "own:Creeping"}, 400)],
    ids=["independent", "fades", "own policy"],
)
def test_the_interval_holds_the_true_mean_in_92_to_98_percent_of_500_trials(keys, count):
    """The stock of runs must be larger where it has to hold the rare fades."""
    scenario = load_scenario("paper", SMALL | keys)
    stock = [timed(scenario, seed, filler_size(scenario, 20)) for seed in range(count)]
    truth = statistics.fmean(each.mean_seconds for each in stock)
    if not scenario.own_policy:
        truth = predict(scenario).model_seconds
    assert 460 <= coverage(scenario, stock, 5, "mean_seconds", truth)[0] <= 490
    if scenario.own_policy:  # where the model's shape is only a guess
        assert 460 <= coverage(scenario, stock, 3, "mean_seconds", truth)[0] <= 490


@pytest.mark.slow
def test_the_interval_of_a_file_allows_for_a_round_that_none_of_its_runs_took():
    scenario = load_scenario("geo-file", {"loss": "20%", "payload": "100 B", "overhead": "1300 B"})
    stock = [timed(scenario, seed, 4_000) for seed in range(200)]
    assert 0 < statistics.fmean(each.rounds > 1 for each in stock) < 0.25
    truth = statistics.fmean(each.link_seconds for each in stock)
    held, drawn = coverage(scenario, stock, 5, "link_seconds", truth)
    assert drawn > 250 and held >= 0.92 * drawn


@pytest.mark.slow
def test_the_interval_of_one_run_of_independent_blocks_holds_the_exact_mean():
    scenario = load_scenario("paper", SMALL | {"scheme": "round-robin", "loss": "20%", "receivers": "1"})
    passes = sum(1 - (1 - 0.2**repeats) ** 5 for repeats in range(100))
    truth = passes * predict(scenario).broadcast.timing.round(5)
    given = [each for each in runs(scenario, 500, 12) if each.error_seconds is not None]
    assert len(given) >= 490
    assert (
        0.92
        <= statistics.fmean(abs(each.mean_seconds - truth) <= each.error_seconds for each in given)
        <= 0.98
    )


def test_the_width_follows_the_runs_and_not_the_optimal_tables_variance():
    scenario = load_scenario("paper", {"policy": "own:Creeping"})
    outcomes = [Outcome(blocks=20_000, mean_seconds=seconds) for seconds in (1.0, 1.001, 1.002)]
    found = mean_over_seeds(scenario, outcomes, "mean_seconds")
    student = 4.303 * 0.001 / math.sqrt(3)
    assert (found.low, found.high) == pytest.approx((1.001 - student, 1.001 + student), abs=student / 5)


def test_a_sweep_gives_each_points_mean_with_its_interval():
    result = experiments.sweep("geo-file", vary={"loss": [0.3]}, size="20kB", seeds=4, plot="link_seconds")
    (mean,) = result.means
    assert (mean["loss"], mean["column"], mean["runs"]) == (0.3, "link_seconds", 4)
    assert mean["mean"] == pytest.approx(sum(row["link_seconds"] for row in result.rows) / 4)
    assert mean["low"] < mean["mean"] < mean["high"]


@pytest.mark.parametrize("options", [{"seeds": 1}, {"loss": 0}], ids=["one run", "no spread"])
def test_there_is_no_interval_where_the_runs_cannot_give_one(options):
    (mean,) = means(**{"policy": Creeping} | options)
    assert mean["mean"] and mean["low"] is mean["high"] is None


def test_seeds_that_replay_one_trace_give_no_interval_even_if_they_differ(tmp_path):
    (tmp_path / "lost.txt").write_text("\n".join(random.Random(0).choices("01", k=300)))
    trace = f"trace:{tmp_path / 'lost.txt'}"
    result = experiments.sweep(**SMALL, loss=trace, ack_loss="30%", blocks=20, seeds=3, jobs=1)
    assert len({row["mean_seconds"] for row in result.rows}) == 3
    assert [result.means[0]["low"], *(row["error_seconds"] for row in result.rows)] == [None] * 4


def test_runs_that_never_met_a_second_round_give_no_interval_though_their_bursts_differ():
    scenario = load_scenario("paper", SMALL | {"policy": "adaptive", "loss": "5%"})
    lucky = [each for each in runs(scenario, 6, 8) if each.most_rounds == 1]
    assert len({each.mean_seconds for each in lucky}) > 1
    assert (
        {each.error_seconds for each in lucky}
        == {mean_over_seeds(scenario, lucky, "mean_seconds").low}
        == {None}
    )


def test_the_runs_that_survive_give_no_interval():
    outcomes = [
        Outcome(blocks=9, mean_seconds=1.0),
        Outcome(blocks=9, mean_seconds=2.0),
        Outcome(problem="no"),
    ]
    assert mean_over_seeds(load_scenario("paper"), outcomes, "mean_seconds") == (2, 1.5, None, None)


@pytest.mark.parametrize(
    "keys",
    [{"policy": "own:Creeping"}, {"loss": "gemodel 20% 50%"}, {"outages": "1 s at 2 s every 5 s"}],
    ids=str,
)
def test_one_run_whose_blocks_depend_on_each_other_has_no_interval(keys):
    (outcome,) = runs(load_scenario("paper", SMALL | keys), 1, 30)
    assert outcome.most_rounds > 1 and outcome.error_seconds is None


def test_an_interval_that_an_earlier_release_saved_for_such_a_run_is_not_shown(tmp_path):
    options = SMALL | {"outages": "1 s at 2 s", "blocks": 10, "out": tmp_path}
    experiments.sweep(**options)
    header, line = (tmp_path / "journal.jsonl").read_text().splitlines()
    record = json.loads(line)
    record["outcome"] |= {"error_seconds": 0.01, "acks": 12345}
    (tmp_path / "journal.jsonl").write_text(f"{header}\n{json.dumps(record)}\n")
    (row,) = experiments.sweep(**options).rows
    assert (row["acks"], row["error_seconds"]) == (12345, None)


@pytest.mark.parametrize(
    "vary", [{"scheme": ["coded", "selective-repeat"]}, {"blocks_per_turn": [1, "auto"]}], ids=str
)
def test_a_policy_of_ones_own_applies_at_the_points_that_can_take_one(vary):
    options = SMALL | {"blocks": 5}
    first, second = experiments.sweep(vary=vary, policy=Creeping, **options).rows
    assert first["digest"] == experiments.run(policy=Creeping, **options).digest
    assert second["digest"] == experiments.sweep(vary=vary, **options).rows[1]["digest"]


def test_a_policy_that_no_point_can_take_is_refused():
    with pytest.raises(ValueError, match="No point would use a policy"):
        experiments.sweep(vary={"scheme": ["round-robin", "selective-repeat"]}, policy=Creeping)
