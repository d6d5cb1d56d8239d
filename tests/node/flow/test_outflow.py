"""The sending side of the flow alone: needs go in, and packets come out."""

import pytest

from support.cores import noise
from turncast.coding import Decoder, Field, seeded_coefficients
from turncast.node import Geometry
from turncast.node.flow.needs import Needs
from turncast.node.flow.outflow import Outflow
from turncast.node.layers import Allowance, Feedback, Loss
from turncast.node.wire.frames import repair_seed

BLOCKS, TRANSFER = Geometry(10, 8), 7
CLEAN, LOSSY = Loss(0, 10_000), Loss(0.2, 10_000)


class Bytes:
    floor, resumable, index = 0, False, ()

    def __init__(self, blocks):
        self.data = noise(blocks * BLOCKS.block_bytes)
        self.size = len(self.data)

    def available(self, offset):
        return self.size

    def read(self, offset, size):
        return self.data[offset : offset + size]

    def packets_in(self, block):
        return 10


def burst(flow, audience, allowed, room=None, reported=True):
    """Of each block that is sent: its number, its source packets, and how many repair packets."""
    load = flow.plan(audience, Allowance(allowed, allowed, 1_000, wait=5, slot=0, blocks=100))
    portions = flow.take(room or load.packets, reported=reported)
    return [(each.block, list(each.source), len(each.repair)) for each in portions]


def whole(*blocks):
    return [(block, list(range(10)), 0) for block in blocks]


def test_needs_are_read_from_runs():
    needs = Needs(5, [(3, 2), (0, 1_000_000), (7, 1)])
    assert [needs.of(block, 10) for block in (4, 5, 6, 7, 1_000_007, 1_000_008)] == [0, 3, 3, 0, 7, 10]
    assert needs.total(1_000_010, 10) == 3 + 3 + 7 + 20
    assert list(Needs(5, [(3, 2)], wants_rest=False).wanted(100)) == [range(5, 7)]


def test_a_clean_link_gets_each_source_packet_once_however_the_bursts_cut_the_blocks():
    flow = Outflow(Bytes(3), BLOCKS, TRANSFER)
    assert burst(flow, {1: CLEAN}, 14) == [*whole(0), (1, [0, 1, 2, 3], 0)]
    assert burst(flow, {1: CLEAN}, 20) == [(1, [4, 5, 6, 7, 8, 9], 0), *whole(2)]
    assert burst(flow, {1: CLEAN}, 20) == []


def test_one_repair_packet_serves_all_who_need_any():
    flow, audience = Outflow(Bytes(2), BLOCKS, TRANSFER), {1: CLEAN, 2: CLEAN}
    burst(flow, audience, 20)
    flow.hear(Feedback(1, 20, 0, [(3, 1), (1, 1)]))
    flow.hear(Feedback(2, 20, 0, [(2, 1), (4, 1)]))
    assert burst(flow, audience, 20) == [(0, [], 3), (1, [], 4)]


def test_what_was_sent_after_a_receiver_counted_is_taken_off_its_needs():
    flow = Outflow(Bytes(2), BLOCKS, TRANSFER)
    burst(flow, {1: CLEAN}, 10)
    burst(flow, {1: CLEAN}, 10)
    flow.hear(Feedback(1, 10, 0, [(2, 1)]))
    assert burst(flow, {1: CLEAN}, 20) == [(0, [], 2)]


def test_only_a_burst_that_can_be_the_last_carries_spare_repair():
    flow = Outflow(Bytes(4), BLOCKS, TRANSFER)
    assert burst(flow, {1: LOSSY}, 20) == whole(0, 1)
    flow.hear(Feedback(1, 20, 2))
    assert [(block, repair >= 2) for block, _, repair in burst(flow, {1: LOSSY}, 20)] == [
        (2, True),
        (3, True),
    ]


def test_a_bounded_window_waits_for_the_first_block_that_is_lacked():
    flow = Outflow(Bytes(5), BLOCKS, TRANSFER, window=2)
    assert burst(flow, {1: CLEAN}, 50) == whole(0, 1)
    flow.hear(Feedback(1, 20, 0, [(1, 1), (0, 1)]))
    assert burst(flow, {1: CLEAN}, 50) == [(0, [], 1)]


def test_a_latecomer_waits_until_the_others_have_finished():
    flow = Outflow(Bytes(20), BLOCKS, TRANSFER)
    burst(flow, {1: CLEAN}, 10)
    burst(flow, {1: CLEAN}, 170)
    flow.hear(Feedback(1, 180, 18))
    flow.hear(Feedback(2, 180))
    assert burst(flow, {1: CLEAN, 2: CLEAN}, 20) == whole(18, 19)
    assert burst(flow, {2: CLEAN}, 20) == whole(0, 1)


@pytest.mark.parametrize(
    ("reported", "rest"), [(False, [(1, [2, 3, 4, 5, 6, 7, 8, 9], 0)]), (True, [(0, [], 1)])]
)
def test_what_a_turn_had_no_room_for_follows_unless_reports_make_a_better_plan(reported, rest):
    flow = Outflow(Bytes(2), BLOCKS, TRANSFER)
    burst(flow, {1: CLEAN}, 20, room=12, reported=reported)
    flow.hear(Feedback(1, 12, 0, [(1, 1), (8, 1)]))
    assert burst(flow, {1: CLEAN}, 20)[:1] == rest


def test_any_ten_packets_of_a_block_give_it_back():
    flow, field = Outflow(stream := Bytes(1), BLOCKS, TRANSFER, silent_loss=0.5), Field(8)
    load = flow.plan({}, Allowance(10, 10, 1_000, 5, 0, 100))
    coded = flow.code(flow.take(load.packets, reported=False), 1)
    rows = {n: bytes(row) for each in coded for n, row in zip(each.numbers, each.rows, strict=True)}
    decoder = Decoder(field, 10, 8)
    for number in (1, 4, 9):
        decoder.add_source(number, rows[number])
    for number in range(20, 28):
        decoder.add_coded(seeded_coefficients(field, repair_seed(TRANSFER, 0, number), 10), rows[number])
    assert decoder.decode() == stream.data and not flow.owes_silent


@pytest.mark.parametrize(("loss", "blocks"), [(LOSSY, [0] * 3), (LOSSY._replace(memory=0.9), [0, 1, 0])])
def test_blocks_take_turns_where_losses_come_in_fades(loss, blocks):
    flow = Outflow(Bytes(9), BLOCKS, TRANSFER)
    load = flow.plan({1: loss}, Allowance(20, 20, 1_000, 5, 0, 100))
    coded = flow.code(flow.take(load.packets, reported=True), 1)
    assert [each.block for each in coded for _ in each.numbers][:3] == blocks
