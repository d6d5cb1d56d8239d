"""Files arrive, and the `mtu` and `max_burst` are kept, where those leave hardly any room."""

import pytest
from soak.situations import confirmed

from turncast.node.core import MILLISECOND

pytestmark = pytest.mark.parametrize("seed", range(5))

# The sender refuses these, and they are then raised to the least that it says would do.
LEAST_BURST = {"max_burst": MILLISECOND}
LEAST_MTU = {"mtu": 1, "choose": ("payload",)}


def test_a_manifest_may_be_longer_than_the_window(seed):
    link = {"delay": "20 ms", "receivers": 2, "blocks_per_turn": 2, "block_packets": 1, "payload": 33}
    assert confirmed(seed, link, [19, 33, 1]) == 2


def test_the_others_are_served_when_a_burst_has_no_room_for_an_older_receivers_version(seed):
    link = {"receivers": 5, "block_packets": 1, "overhead": 51}
    assert confirmed(seed, link, [16], outdated=3, told={"max_burst": 2_620_000}) >= 4


def test_the_least_max_burst_that_is_named_will_do_though_the_frames_grow_with_it(seed):
    link = {"rate": 9_600, "receivers": 1, "blocks_per_turn": 2, "block_packets": 8, "payload": 33}
    told = LEAST_BURST | {"mtu": 51, "choose": ("payload", "block_packets"), "latency": 0}
    assert confirmed(seed, link | {"field_bits": 16}, [356], piped=True, blind=True, told=told) == 1


def test_a_burst_with_no_room_to_ask_after_older_receivers_is_not_overrun(seed):
    link = {"rate": 9_600, "delay": "1.3 s", "receivers": 2, "payload": 200, "ack_loss": "20%"}
    assert confirmed(seed, link, [253, 168, 200], blind=True, told=LEAST_BURST) == 2


def test_a_pipe_keeps_what_did_not_fit_into_a_burst(seed):
    link = {"rate": 64_000, "receivers": 2, "blocks_per_turn": 2, "block_packets": 8, "payload": 64}
    told = LEAST_BURST | {"wire": 1, "numbered": False}
    assert confirmed(seed, link | {"loss": "20%", "ack_loss": "15%"}, [811], piped=True, told=told) == 2


@pytest.mark.slow
def test_receivers_are_called_in_turn_when_a_burst_has_room_to_call_only_one(seed):
    link = {"rate": 64_000, "receivers": 4, "blocks_per_turn": 2, "block_packets": 1, "loss": "10%"}
    link |= {"side_rate": 128_000, "side_delay": "3 ms", "side_loss": "40%"}
    told = LEAST_BURST | {"mtu": 255, "choose": ("payload",)}
    assert confirmed(seed, link, [1_500], fault="receiver killed", told=told) == 3


def test_those_who_are_not_called_do_not_hide_others_from_their_old_slots_in_version_1(seed):
    link = {"rate": 64_000, "delay": "1 ms", "receivers": 2, "block_packets": 12, "duplex": "full"}
    link |= {"loss": "12%", "ack_loss": "12%", "rate_changes": "16000 bit/s at 210 ms"}
    told = LEAST_BURST | {"wire": 1, "numbered": False}
    assert confirmed(seed, link, [1_800], blind=True, told=told) == 2


def test_a_finished_receiver_is_released_though_a_burst_has_no_room_for_a_call_as_well(seed):
    link = {"rate": 9_600, "delay": "20 ms", "receivers": 3, "block_packets": 1}
    told = LEAST_BURST | LEAST_MTU | {"wire": 1}
    options = {"fault": "receiver late", "keyed": True, "blind": True, "told": told}
    assert confirmed(seed, link, [56, 1, 22], **options) == 3


def test_several_receivers_are_released_though_a_burst_has_room_for_one(seed):
    link = {"rate": 64_000, "delay": "20 ms", "receivers": 5, "blocks_per_turn": 5, "block_packets": 1}
    assert confirmed(seed, link, [516], told=LEAST_BURST | LEAST_MTU | {"wire": 1}) == 5


def test_on_a_slowed_link_a_receiver_does_not_answer_over_each_bursts_only_frame(seed):
    link = {"rate": 9_600, "ack_rate": 2_100, "delay": "1 ms", "receivers": 2, "payload": 64, "loss": "10%"}
    link |= {
        "rate_changes": "2400 bit/s at 520 ms",
        "delay_changes": "62 ms by 470 ms",
        "turnaround": "45 ms",
    }
    link |= {"outages": "1.3 s at 207 ms every 6.8 s"}
    assert confirmed(seed, link, [1_060], blind=True, outdated=1, told=LEAST_BURST) >= 1


def test_the_copies_of_an_offer_leave_room_for_data_in_a_short_queue(seed):
    link = {"rate": "trace:chances", "traces.chances": "3 4 4 5 5 6 7 7 7 8 8 8 9 9 10 11 12 12 12 12"}
    link |= {"delay": "1 ms", "receivers": 1, "block_packets": 8, "payload": 64, "queue": 8, "loss": "40%"}
    link |= {"ack_loss": "20%", "outages": "5.5 ms at 5 ms every 64 ms"}
    options = {"piped": True, "pulse": 0.0035, "blind": True, "told": {"max_burst": 10 * MILLISECOND}}
    assert confirmed(seed, link, [1_515], **options) == 1


def test_max_burst_is_kept_on_a_link_that_speeds_up_before_the_last_burst(seed):
    link = {"rate": 9_600, "delay": "1 ms", "receivers": 1, "rate_changes": "19200 bit/s at 125 ms"}
    link |= {"block_packets": 1, "payload": 33, "field_bits": 1}
    assert confirmed(seed, link, [33], blind=True, told={"wire": 2, "max_burst": 288_600_001}) == 1


@pytest.mark.slow
def test_max_burst_is_kept_when_a_pipe_meets_a_link_that_speeds_up(seed):
    link = {"rate": 1_200, "delay": "1 ms", "receivers": 1, "rate_changes": "2400 bit/s at 2387 ms"}
    link |= {"payload": 64, "field_bits": 16, "queue": 57}
    told = {"wire": 1, "mtu": 64, "choose": (), "max_burst": 8_526_100_000}
    assert confirmed(seed, link, [12_180], piped=True, pulse=2.842, told=told) == 1


def test_max_burst_is_kept_where_loss_calls_for_more_copies_of_the_offers_than_fit(seed):
    """The least allowed holds a frame between two offers, and a long delay makes copies worthwhile."""
    link = {"rate": 9_600, "delay": "1.3 s", "guard": "0 ms", "receivers": 2, "loss": "30%"}
    link |= {"block_packets": 8, "payload": 200, "field_bits": 1, "blocks_per_turn": 2}
    assert confirmed(seed, link, [3_000], told=LEAST_BURST) == 2
