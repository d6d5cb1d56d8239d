from datetime import timedelta

import pytest

from turncast import experiments


@pytest.mark.parametrize("delay", [0.025, timedelta(milliseconds=25)])
def test_a_time_may_be_seconds_or_a_timedelta(delay):
    given = {"delay": delay, "guard": delay, "receiver": {2: {"ack_delay": 2 * delay}}}
    typed = {"delay": "25ms", "guard": "25ms", "receiver": {2: {"ack_delay": "50ms"}}}
    assert experiments.predict(**given).as_dict() == experiments.predict(**typed).as_dict()
    assert experiments.run(blocks=2, **given).digest == experiments.run(blocks=2, **typed).digest


def test_a_sweep_over_times_has_seconds_in_its_rows():
    rows = experiments.sweep(vary={"delay": [0, 0.5, timedelta(seconds=2)]}, loss=0, blocks=1, jobs=1).rows
    assert [row["delay"] for row in rows] == [0, 0.5, 2]
    assert [round(row["link_seconds"]) for row in rows] == [0, 1, 4]


@pytest.mark.parametrize("name", ["paper", "geo-file"])
def test_the_longest_delay_is_the_same_in_a_run_and_in_the_model(name):
    keys = {"loss": 0, "delay": "30d"}
    assert experiments.run(name, blocks=1, **keys).link_seconds == pytest.approx(60 * 86_400, rel=0.001)
    assert experiments.predict(**keys).wait_seconds == pytest.approx(60 * 86_400, rel=0.001)
    for call in (experiments.run, experiments.predict):
        with pytest.raises(ValueError, match="limit of 30 days"):
            call(name, delay="31d")
