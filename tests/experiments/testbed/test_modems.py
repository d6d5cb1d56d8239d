"""Scenarios with real modems and measured links: their faults, their runs, their limit and their verdict."""

import math

import numpy as np
import pytest

from support.judging import judged, link, record
from turncast import experiments
from turncast.experiments.prediction.limit import limit
from turncast.experiments.scenario.loading import load_scenario, parse_scenario, with_overrides
from turncast.experiments.scenario.saving import to_toml

FAR = 'blocks_per_turn = "auto"\nlora = "SF12 125 kHz 4/5"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FAR + 'rate = "300 bit/s"', "line 2: lora = .* Leave out rate"),
        (FAR + 'ack_rate = "300 bit/s"', "line 2: lora = .* Leave out ack_rate"),
        (FAR + 'duty_cycle = "1% of 5 min"', "line 3: duty_cycle = .* 255 B takes 9.019 s. .*within 70 B"),
        (FAR + 'access = "tdma"\nslot_time = "1 s"', "line 4: slot_time = .* longer slot_time"),
        ('access = "csma"\npersistence = 0', "line 2: persistence = 0 .*0.1% to 100%"),
        ('lora = "SF13 125 kHz 4/5"', "spreading factor must be from 7 to 12"),
        ('lora = "SF9"', 'like "SF9 125 kHz 4/5"'),
        ('lora = "SF9 125 kHz 4/5"', "mtu = 255 B is below .* payload of at most"),
        ('receivers = 3\nlora = "SF9 125 kHz 4/5"', "line 2: lora = .* Give a payload of at most"),
        ("duty_cycle = 1", 'write "1%"'),
        ('access = "csma"\nscheme = "round-robin"\nduplex = "full"', "line 1: .* never pauses"),
    ],
)
def test_modems_that_cannot_work_are_refused_with_the_line_and_the_remedy(text, message):
    with pytest.raises(ValueError, match=message):
        parse_scenario(text)


def test_modems_are_saved_and_a_flag_may_put_lora_in_place_of_a_files_rate_or_the_reverse():
    keys = {
        "lora": "SF9 62.5 kHz 4/6 preamble 16",
        "access": "csma",
        "persistence": "10%",
        "slot_time": "1 s",
    }
    scenario = load_scenario("lora", keys | {"duty_cycle": "10% of 10 min", "common_loss": "fades 9 s 1 s"})
    assert parse_scenario(to_toml(scenario)) == with_overrides(scenario, {}) == scenario
    plain = with_overrides(scenario, {"rate": "9600 bit/s"})
    assert (plain.lora, plain.rate) == (None, 9600)


MODEMS = [
    {"access": "csma"},
    {"access": "csma", "topology": "mesh", "persistence": "60%", "slot_time": "100 ms"},
    {"access": "tdma"},
    {"duty_cycle": "1%", "lora": "SF12 125 kHz 4/5"},
    {"duty_cycle": "10% of 1 min", "access": "tdma", "common_loss": "fades 20 s 2 s"},
]


@pytest.mark.parametrize("blocks_per_turn", [1, "auto"])
@pytest.mark.parametrize("keys", MODEMS, ids=lambda keys: " ".join(keys.values()))
def test_both_protocols_complete_behind_modems(keys, blocks_per_turn):
    keys = {"lora": "SF8 125 kHz 4/5", "receivers": 3, "block_packets": 4, "payload": "40 B"} | keys
    keys |= {"field_bits": 8, "policy": "worst-link"}
    run = experiments.run("lora", blocks=10, blocks_per_turn=blocks_per_turn, **keys).as_dict()
    assert run["verified"] and run["verdict"] == "agrees"


def test_a_transfer_that_fits_the_duty_cycles_budget_is_not_slowed():
    free, limited = (experiments.run("geo-file", blocks=1, duty_cycle=duty) for duty in ("none", "1%"))
    assert limited.as_dict()["link_seconds"] == pytest.approx(free.as_dict()["link_seconds"], rel=0.01)


CLEAN = {"blocks_per_turn": "auto", "loss": "0", "delay": "0", "mtu": "64 B"}
SLOW = {"rate": "512 bit/s"}  # a frame a second


@pytest.mark.parametrize(
    ("keys", "seconds"),
    [
        ({"lora": "SF12 125 kHz 4/5"}, 100 * 2.7935),
        (SLOW | {"duty_cycle": "1%"}, 2 * 3_600 + 28),
        (SLOW | {"access": "tdma", "slot_time": "8 s"}, 12 * 24 + 4),
        (SLOW | {"access": "csma"}, 100),
        (SLOW | {"common_loss": "50%", "receivers": "50"}, 200),
    ],
    ids=str,
)
def test_the_limit_follows_the_modems(keys, seconds):
    assert limit(load_scenario("paper", CLEAN | keys), 6_400, 64).seconds == pytest.approx(seconds, rel=2e-3)


def simulated_fades(random, runs, good, bad):
    """Which of 1,500 frames, one a second, meet a bad spell."""
    spells = random.exponential(1, (runs, 600)) * np.tile([good, bad], 300)
    edges = spells.cumsum(1) - 20 * (good + bad)
    return np.array([np.searchsorted(row, np.arange(1_500)) % 2 for row in edges], bool)


@pytest.mark.parametrize("common", [False, True])
def test_the_limit_with_fades_is_the_mean_of_a_simulation(common):
    random, runs = np.random.default_rng(1), 1_500
    shared = simulated_fades(random, runs, 30, 15)
    lost = [
        shared | (random.random(shared.shape) < 0.3) if common else simulated_fades(random, runs, 30, 15)
        for _ in range(4)
    ]
    frames = np.max([((~each).cumsum(1) < 100).sum(1) + 1 for each in lost], 0)
    keys = {"loss": "30%", "common_loss": "fades 30 s 15 s"} if common else {"loss": "fades 30 s 15 s"}
    found = limit(load_scenario("paper", CLEAN | SLOW | keys | {"receivers": "4"}), 6_400, 64).seconds
    assert found == pytest.approx(frames.mean(), abs=3.5 * frames.std() / math.sqrt(runs))


FADES = "fades 400 ms 100 ms"


@pytest.mark.parametrize(
    ("real", "supposed", "subject"),
    [
        ({"loss": "10%", "common_loss": "10%"}, {"loss": "19%"}, "sharing"),
        ({"loss": "19%"}, {"loss": "10%", "common_loss": "10%"}, "sharing"),
        ({"loss": "0", "common_loss": FADES}, {"loss": FADES}, "sharing"),
        ({"loss": FADES}, {"loss": "0", "common_loss": FADES}, "sharing"),
        ({"loss": FADES}, {"loss": "fades 100 ms 25 ms"}, "burstiness"),
        ({"loss": FADES}, {"loss": "fades 1600 ms 100 ms"}, "loss"),
        ({}, {"access": "tdma"}, "access"),
        ({}, {"duty_cycle": "50% of 10 s"}, "access"),
    ],
    ids=str,
)
def test_the_verdict_tells_a_wrong_link_or_modem(real, supposed, subject):
    events = record(link("file", **real), 1_500)
    assert judged(link("file", **real), events).verdict == "agrees"
    failed = {check.subject for check in judged(link("file", **supposed), events).checks if not check.passed}
    assert subject in failed and (subject == "sharing") == ("sharing" in failed)


def test_the_verdict_notices_a_station_that_talks_over_a_carrier(tmp_path):
    async def babble(station):
        for _ in range(100):
            await station.send(bytes(100))
            await station.sleep(station.random.random() / 500)

    keys = {"protocol": babble, "topology": "mesh", "delay": "10 us", "loss": 0}
    assert experiments.run("paper", access="csma", **keys).as_dict()["verdict"] == "agrees"
    experiments.run("paper", out=tmp_path / "run", **keys)
    assert "in spite of CSMA" in experiments.load(tmp_path / "run", access="csma").as_dict()["reason"]
