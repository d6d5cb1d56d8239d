"""A protocol of the user's own behind modems that have their own airtime, or hold frames back."""

import inspect

import pytest

from support import ROOT, protocols
from turncast.cli.main import execute
from turncast.experiments import run, sweep


@pytest.mark.parametrize(("lora", "size", "seconds"), [("SF12", 64, 2.7935), ("SF7", 235, 0.3689)])
def test_airtime_and_send_follow_semtechs_formula(lora, size, seconds):
    async def protocol(station):
        station.record(f"airtime {station.number}", station.airtime(size))
        await station.send(bytes(size))

    result = run(protocol=protocol, lora=f"{lora} 125 kHz 4/5", receivers=1)
    assert [*result.recorded.values(), result.link_seconds] == pytest.approx([seconds] * 3, abs=1e-4)


async def beacon(station):
    await station.send(bytes(235))


def test_a_sweep_of_ones_own_protocol_need_not_suit_turncasts_frames(tmp_path):
    lora = "SF7 125 kHz 4/5"  # whose frames are too short for the default payload
    rows = sweep(protocol=beacon, lora=lora, receivers=1, jobs=1).rows
    assert [row["link_seconds"] for row in rows] == pytest.approx([0.3689], abs=1e-4)
    (file := tmp_path / "beacon.py").write_text(inspect.getsource(beacon))
    flags = ["--protocol-from", f"{file}:beacon", "--lora", lora, "--jobs", "1"]
    assert execute(["sweep", *flags, "--out", str(tmp_path / "sweep")]) == 0
    with pytest.raises(ValueError, match=r"At protocol = .turncast.*255 B"):
        sweep(protocol=beacon, lora=lora, vary={"protocol": ["turncast"]})


def test_send_waits_while_a_duty_cycle_holds_a_frame_back():
    left = []

    async def protocol(station):
        for _ in range(3 if station.number == 0 else 0):
            await station.send(bytes(500))  # half a second, so that two fill a window
            left.append(station.now)

    run(protocol=protocol, rate="8 kbit/s", mtu=500, duty_cycle="10% of 10 s")
    assert left[:2] == [0.5, 1] and 10.5 <= left[2] <= 11


def test_send_waits_for_the_stations_tdma_slot():
    async def protocol(station):
        await station.send(bytes(100))
        station.record(f"left {station.number}", station.now)
        await station.sleep(5)

    result = run(protocol=protocol, rate="8 kbit/s", mtu=100, delay=0, access="tdma", slot_time="1 s")
    assert list(result.recorded.values()) == [0.1, 1.1, 2.1]


@pytest.mark.parametrize(
    "keys",
    [
        {"lora": "SF7 125 kHz 4/5", "duty_cycle": "10% of 1 min"},
        {"topology": "mesh", "access": "csma", "rate": "9600 bit/s", "mtu": 200, "delay": "5 ms"},
        {"access": "tdma", "rate": "9600 bit/s", "mtu": 200},
    ],
    ids=["lora", "csma", "tdma"],
)
def test_selective_repeat_delivers_behind_a_modem(keys):
    example = f"{ROOT}/docs/examples/selective_repeat.py:selective_repeat"
    result = run(protocol_from=example, blocks=2, loss="10%", **keys)
    assert result.verified and result.verdict == "agrees" and 0 < result.limit_share < 1.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [{"access": "csma", "topology": "line"}, {"lora": "SF7 500 kHz 4/5", "duty_cycle": "10% of 1 min"}],
    ids=["csma", "lora"],
)
def test_both_clocks_give_one_digest_behind_a_modem(keys):
    keys = {"protocol": protocols.chatter, "delay": "1 ms", "receivers": 3, **keys}
    assert run(clock="real", **keys).digest == run(**keys).digest
