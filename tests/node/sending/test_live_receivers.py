"""The file protocol gives up no receiver that is alive, as long as no silence outlasts the timeout."""

import random

import pytest
from soak.situations import confirmed

from support.cores import Bench, noise
from turncast import experiments
from turncast.node import FilePlan, FileSender, Geometry, MemorySource, MemoryStore, Radio, Receiver, Status
from turncast.node.core import SECOND

seeds = pytest.mark.parametrize("seed", range(5))

STRANGERS = {"numbered": False}  # the sender knows only how many receivers there are
FULL_SIZE = {"block_packets": 512, "payload": 1_408}


@seeds
def test_a_slowed_link_does_not_have_every_poll_answered_too_soon(seed):
    link = {"rate": 1_200, "delay": "1 ms", "receivers": 5, "block_packets": 12, "payload": 64, "loss": "10%"}
    link |= {"rate_changes": "300 bit/s at 17.4 s", "timeout": "550 s"}
    assert confirmed(seed, link, [374, 354, 639]) == 5


@seeds
def test_a_receiver_that_missed_its_release_does_not_hide_another_from_its_old_slot(seed):
    link = {"rate": 1_200, "delay": "1 ms", "receivers": 2, "block_packets": 12, "payload": 64}
    link |= {"loss": "30%", "ack_loss": "5%", "timeout": "490 s"}
    link |= {"receiver.1.outages": f"27 s at {2 + seed} s"}
    assert confirmed(seed, link, [640], fault="receiver restarted", pulse=8.2) == 2


@seeds
def test_bursts_whose_offers_were_lost_do_not_drive_the_pace_to_its_floor(seed):
    chances = "5506 38890 43818 47040 51715 58665 63414 64048 67807 91126 102482 107834 112982 118010 131160"
    link = {"rate": "trace:chances", "traces.chances": f"{chances} 155882 164066 174717 185042 185675"}
    link |= {"delay": "1.3 s", "receivers": 2, "blocks_per_turn": 5, "block_packets": 2, "payload": 64}
    link |= {"loss": "55%", "ack_loss": "17%", "outages": "64 s at 23 s", "timeout": "1470 s"}
    assert confirmed(seed, link, [3_084], told=STRANGERS) == 2


@seeds
def test_a_member_that_stays_for_a_neighbour_keeps_out_of_the_open_slots(seed):
    link = {"rate": 1_200, "ack_rate": 110, "delay": "20 ms", "receivers": 3, "ack_interference": "true"}
    link |= {"block_packets": 2, "payload": 64, "loss": "30%", "ack_loss": "30%", "timeout": "138 s"}
    link |= {"side_rate": 240, "side_delay": "23 ms", "side_loss": "40%"}
    assert confirmed(seed, link, [316], blind=True, told=STRANGERS) == 3


@seeds
def test_a_call_with_wide_slots_is_not_left_to_one_offer(seed):
    link = {"rate": 1_200, "delay": "20 ms", "receivers": 6, "block_packets": 1, "timeout": "175 s"}
    link |= {"loss": "60%", "ack_loss": "30%", "side_rate": 24_000, "side_loss": "5%"}
    assert confirmed(seed, link, [253], blind=True, told=STRANGERS | {"wire": 1}) == 6


@pytest.mark.slow
@seeds
def test_a_missing_receiver_is_waited_for_while_others_still_come_forward(seed):
    chances = "1166 1626 1766 4918 5019 5204 5374 5778 11191 14170 14785 14817 14994 15331 15941 17019 20639"
    link = {"rate": "trace:chances", "traces.chances": f"{chances} 23473 23926 24091", "delay": "1 ms"}
    link |= {"receivers": 6, "blocks_per_turn": 5, "loss": "45%", "ack_loss": "25%", "timeout": "303 s"}
    assert confirmed(seed, link, [3_000], told=STRANGERS | {"mtu": 1, "choose": ("payload",)}) == 6


@seeds
def test_wider_slots_leave_time_for_several_calls_within_a_stated_timeout(seed):
    link = {
        "rate": 1_200,
        "ack_rate": 107,
        "delay": "20 ms",
        "receivers": 3,
        "payload": 200,
        "timeout": "430 s",
    }
    link |= {"loss_changes": "71% at 7 s; 5% at 37 s", "outages": "25 s at 5 s every 116 s"}
    link |= {"reorder": "40%", "ack_reorder": "40%", "reorder_delay": "7 s"}
    assert confirmed(seed, link, [1_800], keyed=True, told=STRANGERS | {"wire": 1}) == 3


@seeds
def test_a_far_receiver_that_is_still_missing_is_not_given_only_a_near_ones_round_trip(seed):
    link = {"rate": "20M", "delay": "1.3 s", "receiver.2.delay": "0.94 s", "receivers": 2, "loss": "30%"}
    link |= {"turnaround": "329 ms", "timeout": "156 s"}
    assert confirmed(seed, link, [80], told=STRANGERS | {"wire": 2}) == 2


@seeds
def test_an_untold_delay_and_a_long_turnaround_are_found_out_after_an_outage(seed):
    link = {"rate": "20M", "delay": "1.3 s", "receivers": 1, "guard": "130 ms", "turnaround": "624 ms"}
    link |= {"loss": "10%", "ack_loss": "15%", "outages": "9.2 s at 1.6 s", "timeout": "156 s"}
    assert confirmed(seed, link, [133, 105, 124], blind=True, told={"wire": 2}) == 1


@pytest.mark.slow
@seeds
def test_a_stated_timeout_is_enough_on_a_slow_link_that_slows_further_and_keeps_breaking(seed):
    link = {
        "rate": 1_200,
        "rate_changes": "300 bit/s at 2.7 s",
        "delay": "20 ms",
        "overhead": 59,
        "queue": 26,
    }
    link |= {"receivers": 3, "blocks_per_turn": 2, "loss": "24%", "ack_loss": "8%"}
    link |= {"outages": "12.2 s at 0 s every 57.4 s", "timeout": "272 s"}
    told = STRANGERS | {"mtu": 1, "choose": ("payload", "block_packets")}
    assert confirmed(seed, link, [1_749], keyed=True, blind=True, told=told) == 3


def test_a_receiver_that_leaves_when_done_outstays_an_outage_that_hides_its_confirmation():
    link = FULL_SIZE | {"rate": "1.5M", "delay": "125 ms", "receivers": 1, "outages": "5 s at 200 ms"}
    assert confirmed(0, link, [20_000], told=STRANGERS) == 1


@pytest.mark.parametrize("delay", [750, 775, 800, 900])
def test_an_untold_delay_is_survived_with_a_long_turnaround(delay):
    link = FULL_SIZE | {"rate": "20M", "delay": f"{delay} ms", "turnaround": "300 ms", "receivers": 2}
    assert confirmed(0, link, [20_000], blind=True) == 2


@pytest.fixture
def two_megabytes(tmp_path):
    (file := tmp_path / "file").write_bytes(noise(2_000_000))
    return file


@pytest.mark.slow
@seeds
def test_every_receiver_is_served_when_the_rate_falls_in_the_first_burst(seed, two_megabytes):
    result = experiments.run("geo-file", file=two_megabytes, seed=seed, rate_changes="250kbit/s at 3s")
    assert result.verified and result.problem is None


@pytest.mark.slow
@pytest.mark.parametrize("out", [600, 700])
def test_a_link_that_is_out_for_most_of_every_second_is_survived(out, two_megabytes):
    result = experiments.run("geo-file", file=two_megabytes, outages=f"{out}ms at 0s every 1s")
    assert result.verified and result.problem is None


@pytest.mark.slow
def test_small_transfers_survive_loss_each_way_and_an_outage_of_seconds():
    def survives(seed):
        draws = random.Random(seed)
        link = FULL_SIZE | {
            "rate": draws.choice([64_000, 1_500_000, 20_000_000]),
            "delay": draws.choice(["1 ms", "20 ms", "125 ms", "300 ms"]),
            "receivers": draws.randint(1, 3),
            "loss": draws.uniform(0, 0.3),
            "ack_loss": draws.uniform(0, 0.3),
            "outages": f"{draws.randint(100, 9_999)} ms at {draws.randint(0, 1_000)} ms",
        }
        options = {"blind": draws.random() < 0.5, "told": {"numbered": draws.random() < 0.5}}
        try:
            return confirmed(seed, link, [draws.randint(1, 30_000)], **options) == link["receivers"]
        except AssertionError:
            return False

    assert [seed for seed in range(400) if not survives(seed)] == []


@pytest.mark.parametrize("size", [100, 30_000], ids=["few rounds", "many rounds"])
def test_a_late_receiver_is_waited_for_however_many_rounds_another_has_had(size):
    radio = Radio(rate=1_000_000)
    plan = FilePlan(radio=radio, geometry=Geometry(4, 100), receivers=2, window=2, timeout=20 * SECOND)
    sender = FileSender(MemorySource({"f": noise(size)}), plan, seed=b"a")
    bench = Bench(s=sender, r1=Receiver(MemoryStore(), 1, seed=b"1")).run(until=18 * SECOND)
    bench.stations["r2"] = Receiver(MemoryStore(), 2, seed=b"2")
    assert bench.run().statuses() == [Status.COMPLETE] * 2


def test_a_geometry_that_equals_the_default_is_fitted_to_the_mtu():
    files, store = {"f": noise(5_000)}, MemoryStore()
    plan = FilePlan(radio=Radio(rate=1_000_000, mtu=255), geometry=Geometry(), receivers=1)
    bench = Bench(s=FileSender(MemorySource(files), plan, seed=b"a"), r1=Receiver(store, 1, seed=b"1")).run()
    assert store.files == files
    assert max(len(frame) for _, _, frame in bench.aired) <= 255


@pytest.mark.parametrize("at", ["0 s", "0.2 s", "0.6 s"])
@pytest.mark.parametrize("rate", [9_600, 1_500_000])
def test_a_link_that_becomes_fifty_times_slower_needs_no_timeout_to_be_stated(rate, at):
    link = FULL_SIZE | {"rate": rate, "delay": "125 ms", "receivers": 3, "loss": "10%"}
    link |= {"rate_changes": f"{rate // 50} bit/s at {at}"}
    assert confirmed(0, link, [rate // 8]) == 3


@seeds
def test_bursts_do_not_keep_falling_into_the_outage_that_follows_each_answer(seed):
    link = {"rate": "20M", "delay": "1.3 s", "receivers": 1, "timeout": "500 s"}
    link |= {"outages": "5.4 s at 0 s every 7.9 s"}
    assert confirmed(seed, link, [272]) == 1
