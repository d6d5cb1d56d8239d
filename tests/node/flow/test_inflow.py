"""The receiving flow alone: no clock, no sink and no disk."""

import random

import pytest

from turncast.coding import Encoder, Field
from turncast.coding.encoder import seeded_coefficients
from turncast.node.flow import buffers
from turncast.node.flow.inflow import Inflow, ReadMode
from turncast.node.flow.wants import ENDLESS, Spans, Wants
from turncast.node.settings import Geometry
from turncast.node.wire.frames import repair_seed

TRANSFER, COUNT, PAYLOAD, BLOCKS = 7, 8, 100, 10
BLOCK = COUNT * PAYLOAD
STREAM = random.Random(0).randbytes(BLOCKS * BLOCK)
ANY_ORDER = ReadMode(window=2, any_order=True)


class Cache(dict):
    def add(self, block, count, groups, *, alone=False):
        self[block] = [*([] if alone else self.get(block, [])), *groups]

    def read(self, block):
        return list(self[block])

    def survey(self):
        return ((block, COUNT, group._replace(rows=b"")) for block in self for group in self[block])

    def drop(self, block):
        del self[block]


class Tally:
    spares = needed = 0

    def spare(self, packets):
        self.spares += packets

    def decoded(self, packets):
        self.needed += packets


def start(reading=ANY_ORDER, tally=None):
    geometry = Geometry(COUNT, PAYLOAD, 8)
    inflow = Inflow(TRANSFER, geometry, reading, tally or Tally(), lambda start, stop: STREAM[start:stop])
    inflow.size = len(STREAM)
    if not reading.selective:
        inflow.follow(Wants(Spans([(0, ENDLESS)])), 0)
    return inflow


def data(block):
    return STREAM[block * BLOCK : (block + 1) * BLOCK]


def row(block, number):
    if number < COUNT:
        return data(block)[number * PAYLOAD : (number + 1) * PAYLOAD]
    vector = seeded_coefficients(Field(8), repair_seed(TRANSFER, block, number), COUNT)
    return bytes(Encoder(Field(8), data(block), COUNT).combine([vector])[0])


def send(inflow, block, numbers):
    return inflow.add(block, COUNT, list(numbers), b"".join(row(block, number) for number in numbers))


def read(inflow, block):
    inflow.follow(inflow.wants, block * BLOCK)
    return bytes(inflow.read(block * BLOCK).data)


def test_repair_packets_stand_in_for_lost_source_packets():
    inflow = start()
    assert not send(inflow, 0, [0, 2, 3, 6, 7]) and inflow.need(0, COUNT) == 3 and inflow.read(0) is None
    assert send(inflow, 0, [8, 9, 10]) and read(inflow, 0) == data(0)


def test_repeats_and_packets_beyond_the_need_are_spare():
    inflow = start(tally=(tally := Tally()))
    send(inflow, 0, range(6))
    send(inflow, 0, [5])
    assert inflow.need(0, COUNT) == 2
    send(inflow, 0, range(8, 13))
    assert (tally.spares, tally.needed) == (1 + 3, COUNT)


def test_packets_that_the_reader_can_recall_are_not_needed():
    inflow = start()
    inflow.follow(Wants(Spans([(550, BLOCK)]), known=Spans([(0, 550)])), 550)
    assert [inflow.need(block, COUNT) for block in (0, 1)] == [3, 0]  # half a packet is of no use
    assert send(inflow, 0, [8, 9, 10]) and bytes(inflow.read(550).data) == data(0)


def test_needs_rise_when_the_reader_changes_its_mind():
    inflow = start(ANY_ORDER._replace(selective=True))
    assert inflow.undecided and [inflow.need(block, COUNT) for block in range(3)] == [COUNT, 0, 0]
    inflow.follow(Wants(Spans([(2 * BLOCK, ENDLESS)])), 2 * BLOCK)
    assert not inflow.undecided and [inflow.need(block, COUNT) for block in range(3)] == [0, 0, COUNT]


def test_an_undecided_reader_gets_the_packets_that_it_asks_for_before_their_block_is_whole():
    inflow = start(ANY_ORDER._replace(selective=True))
    assert send(inflow, 0, [0]) and bytes(inflow.read(0).data) == STREAM[:PAYLOAD]


def test_a_reader_in_order_gets_a_window_that_moves_with_it():
    inflow = start(ReadMode(window=2))
    for block in range(3):
        send(inflow, block, range(COUNT))
    assert [inflow.need(block, COUNT) for block in range(3)] == [0, 0, COUNT]
    assert read(inflow, 1) == data(1) and (inflow.base, inflow.limit) == (1, 3)


@pytest.mark.parametrize(("spills", "limit"), [(True, BLOCKS), (False, 2)])
def test_past_the_budget_blocks_go_to_the_cache_or_else_only_a_window_is_taken(monkeypatch, spills, limit):
    monkeypatch.setattr(buffers, "BUDGET", 3 * BLOCK)
    inflow = start()
    inflow.use(Cache(), spills=spills)
    for block in range(BLOCKS):
        send(inflow, block, range(1, COUNT))
    assert inflow.limit == limit and inflow.weight < 4 * BLOCK
    for block in range(limit):
        send(inflow, block, [8, 9])
        assert read(inflow, block) == data(block)


def test_another_inflow_takes_up_what_was_saved():
    first, second, cache = start(), start(), Cache()
    first.use(cache, spills=True)
    send(first, 3, [0, 1, 2, 8, 9])
    first.save()
    second.use(cache, spills=True)
    assert second.need(3, COUNT) == 3
    send(second, 3, [5, 6, 7])
    assert read(second, 3) == data(3)


def test_the_remains_of_a_short_block_are_its_runs_of_source_packets():
    inflow = start()
    send(inflow, 0, [1, 2, 5, 8])
    assert inflow.remains(0, 0) == (STREAM[100:300], 100)
    assert inflow.remains(0, 300) == (STREAM[500:600], 500)
    assert inflow.remains(0, 600) is None
