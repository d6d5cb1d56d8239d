"""One link gives one result, however it is written: as a constant, a schedule or a table."""

import pytest

from support import ROOT
from turncast import experiments
from turncast.channel import RateChange, RateTable
from turncast.channel.air.transmitter import Transmitter
from turncast.experiments.prediction.limit import capacity, limit
from turncast.experiments.scenario.loading import load_scenario, parse_scenario
from turncast.experiments.scenario.saving import save_scenario, to_toml

FILES = ROOT / "tests/data/traces"
MS = 10**6
NEAR = {"delay": "25ms", "loss": "1%"}


@pytest.fixture
def trace(tmp_path):
    def written(text):
        (tmp_path / "rates.csv").write_text(text)
        return f"trace:{tmp_path / 'rates.csv'}"

    return written


def outcome(name, **keys):
    run = experiments.run(name, **keys).as_dict()
    return {field: run.get(field) for field in ("digest", "link_seconds", "limit_seconds", "verdict")}


def test_a_table_whose_rate_falls_later_does_not_slow_the_sender_now():
    table = outcome("geo-file", rate=f"trace:{FILES}/rate-two-steps.csv", blocks=16, **NEAR)
    assert table == outcome("geo-file", rate="8M", rate_changes="2M at 30s", blocks=16, **NEAR)
    assert table["link_seconds"] == pytest.approx(12.1, abs=0.1)


def test_a_table_of_one_rate_is_that_rate(trace):
    keys = {"loss": "10%", "delay": "5ms", "blocks": 200}
    table = outcome("paper", rate=trace("time_s,rate_mbps\n0,1.5\n1,1.5\n2,1.5\n"), **keys)
    assert table == outcome("paper", rate="1.5M", **keys)
    assert table["link_seconds"] / 200 == pytest.approx(0.056, abs=0.001)


@pytest.mark.parametrize(("name", "blocks"), [("paper", 10), ("geo-file", 1)])
@pytest.mark.parametrize("key", ["rate", "ack_rate"])
def test_a_table_runs_as_its_schedule_does(trace, name, blocks, key):
    table = {key: trace("s,kbps\n0,500\n1,2000\n2,1000\n500,1000\n")}
    schedule = {key: "500k", f"{key}_changes": "2M at 1s; 1M at 2s"}
    assert outcome(name, blocks=blocks, **table) == outcome(name, blocks=blocks, **schedule)


@pytest.mark.parametrize(
    ("constant", "schedule"),
    [
        ({"rate": "2M"}, {"rate": "2M", "rate_changes": "2M at 1s"}),
        ({"rate": "2M"}, {"rate_changes": "2M at 0s"}),
        ({"loss": "10%"}, {"loss": "10%", "loss_changes": "10% at 1s"}),
        ({"loss": "10%"}, {"loss_changes": "10% at 0s"}),
        ({"delay": "5ms"}, {"delay_changes": "5ms at 0s"}),
        ({"receiver": {2: {"ack_loss": "10%"}}}, {"receiver": {2: {"ack_loss_changes": "10% at 0s"}}}),
    ],
    ids=str,
)
def test_a_schedule_that_changes_nothing_is_a_constant(constant, schedule):
    assert outcome("paper", blocks=20, **schedule) == outcome("paper", blocks=20, **constant)
    assert (
        experiments.predict("paper", **schedule).as_dict()
        == experiments.predict("paper", **constant).as_dict()
    )


def test_the_sender_uses_a_rate_that_rises():
    # Two blocks are 11.5 Mbit, so a sender that is held to the first rate needs 11.5 s.
    run = experiments.run("geo-file", rate="1M", rate_changes="4M at 1s", blocks=2, **NEAR)
    assert run.link_seconds < 8


def test_a_rate_far_above_the_opening_one_does_not_make_the_sender_give_up():
    run = experiments.run("geo-file", rate="200k", rate_changes="20M at 300s", blocks=2, **NEAR)
    assert run.problem is None and run.link_seconds == pytest.approx(11.5 / 0.2, rel=0.1)


def test_a_mahimahi_trace_does_not_hold_the_sender_to_its_mean(trace):
    chances = [*range(2, 5_001, 2), *range(5_020, 30_001, 20)]  # 6 Mbit/s for 5 s, and 1.5 on average
    run = experiments.run("geo-file", rate=trace("\n".join(map(str, chances))), blocks=2, **NEAR)
    assert run.link_seconds == pytest.approx(11.5 / 6, rel=0.2)


@pytest.mark.slow
def test_a_table_and_its_schedule_have_one_prediction(trace):
    table = experiments.predict("geo-file", rate=trace("s,Mbps\n0,8\n5,4\n900,4\n"), size="40 MB")
    schedule = experiments.predict("geo-file", rate="8M", rate_changes="4M at 5s", size="40 MB")
    assert table.as_dict() == schedule.as_dict()


def test_frames_wait_out_a_break_and_the_table_repeats():
    table = RateTable((0, 10 * MS), (8_000_000, 0), 30 * MS)
    assert Transmitter(table, (), 9).send(0, [5_000] * 5) == [each * MS for each in (0, 5, 10, 35, 40, 65)]


def test_a_dip_that_is_shorter_than_a_frame_costs_only_its_own_length():
    dip = [RateChange(10 * MS, 8_000), RateChange(1_010 * MS, 8_000_000)]  # it carries 1,000 B
    assert Transmitter(8_000_000, dip, 9).send(10 * MS, [5_000]) == [10 * MS, 1_014 * MS]


def test_a_fine_table_carries_its_mean():
    table = RateTable((0, 10 * MS, 20 * MS), (3_000_000, 0, 300_000), 30 * MS)  # 33,000 bits in a lap
    end = Transmitter(table, (), 9).send(0, [1_000] * 330)[-1]
    assert end == pytest.approx(80 * 30 * MS, abs=330)  # each frame is rounded up to a nanosecond


def test_the_limit_follows_a_table_through_many_laps(trace):
    link = load_scenario("geo-file", {"rate": trace("ms,Mbps\n0,3\n10,0\n20,0.3\n"), "loss": "0"})
    assert limit(link, 10**9, 1_000).seconds == pytest.approx(8_000 / 1.1 + 0.25, rel=1e-4)
    assert capacity(link, 300) == pytest.approx(300 * 1.1e6)


def test_a_saved_table_loads_as_it_was(tmp_path):
    keys = {"rate": f"trace:{FILES}/rate-iperf3.txt", "ack_rate": f"trace:{FILES}/rate-two-steps.csv"}
    link = load_scenario("geo-file", keys)
    assert load_scenario(save_scenario(link, tmp_path)) == parse_scenario(to_toml(link)) == link


@pytest.mark.slow
def test_a_table_gives_one_run_on_both_clocks(trace):
    keys = {"rate": trace("s,kbps\n0,400\n1,0\n1.2,800\n9,800\n"), "blocks": 5}
    real = experiments.run("paper", clock="real", loss="10%", **keys)
    assert real.verified
    if not real.late_frames:
        assert real.digest == experiments.run("paper", loss="10%", **keys).digest


@pytest.mark.parametrize(("name", "blocks"), [("paper", 20), ("geo-file", 1)])
def test_a_table_of_a_whole_link_runs_as_its_schedules_do(trace, name, blocks):
    table = trace("s,delay_ms,kbps,loss\n0,50,1500,10%\n1,20,900,30%\n2,60,900,0\n900,60,900,0\n")
    schedules = {"delay": "50ms", "delay_changes": "20ms at 1s; 60ms at 2s", "rate_changes": "900k at 1s"}
    schedules |= {"loss": "10%", "loss_changes": "30% at 1s; 0 at 2s"}
    tabled = outcome(name, blocks=blocks, delay=table, rate=table, loss=table)
    scheduled = outcome(name, blocks=blocks, **schedules)
    assert tabled.pop("limit_seconds") == pytest.approx(scheduled.pop("limit_seconds"))
    assert tabled == scheduled and tabled["verdict"] == "agrees"
