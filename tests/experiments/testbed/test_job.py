import pytest

from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.job import prepare_job


@pytest.mark.parametrize(
    ("keys", "mebibytes", "real_time", "blocks"),
    [
        ({}, 100, True, 46),
        ({"receivers": "1"}, 100, True, 86),
        ({"speed": "0.25"}, 100, True, 86),
        ({"mtu": "1400"}, 100, True, 11),
        ({}, 100, False, None),
        ({}, 30, True, None),
        ({"delay": "1.3 s"}, 100, True, None),
        ({"blocks_per_turn": "500"}, 100, True, 500),
    ],
)
def test_a_real_run_keeps_to_the_blocks_that_receivers_can_store_in_time(
    tmp_path, keys, mebibytes, real_time, blocks
):
    with (tmp_path / "file").open("wb") as file:
        file.truncate(mebibytes << 20)
    scenario = load_scenario("geo-file", {"receivers": "4"} | keys)
    job = prepare_job(scenario, 0, paths=[tmp_path / "file"], out=tmp_path / "run", real_time=real_time)
    saved = load_scenario(tmp_path / "run" / "scenario.toml")
    assert job.scenario.blocks_per_turn == saved.blocks_per_turn == blocks
