import random
import tracemalloc

import numpy as np
import pytest

from support.reference_field import packed, product, rank, unpacked
from turncast.coding import Decoder, Encoder, Field, seeded_coefficients, seeded_vectors


class Block:
    """Random bytes, an encoder for them and an empty decoder."""

    def __init__(self, bits, count, payload, seed=0):
        self.random = random.Random(seed)
        self.field, self.count = Field(bits), count
        self.data = self.random.randbytes(count * payload)
        self.sources = [memoryview(self.data)[at : at + payload] for at in range(0, len(self.data), payload)]
        self.encoder = Encoder(self.field, self.data, count)
        self.decoder = Decoder(self.field, count, payload)

    def send_sources(self, indices):
        for index in indices:
            self.decoder.add_source(index, self.sources[index])

    def send(self, vectors):
        for vector, row in zip(vectors, self.encoder.combine(vectors), strict=True):
            self.decoder.add_coded(vector, row.data)

    def vectors(self, number):
        return [seeded_coefficients(self.field, self.random.randbytes(8), self.count) for _ in range(number)]

    def repair(self):
        for _ in range(40):
            self.send(self.vectors(self.decoder.missing))
        return self.decoder.decode()


def test_seeded_coefficients_are_shake_128_with_spare_bits_zeroed():
    empty_message = bytes.fromhex("7f9c2ba4e88f827d616045507605853e")  # NIST's example for SHAKE-128
    assert seeded_coefficients(Field(8), b"", 16) == empty_message
    assert seeded_coefficients(Field(20), b"", 5) == empty_message[:12] + b"\x70"
    assert seeded_coefficients(Field(1), b"", 3) == b"\x60"


@pytest.mark.parametrize("bits", [1, 3, 8, 13, 16, 20, 32])
@pytest.mark.parametrize("payload", [1, 20, 23])
def test_coded_packets_are_the_combinations_that_galois_computes(bits, payload):
    block = Block(bits, 5, payload)
    vectors = block.vectors(3)
    factors = np.array([unpacked(bits, vector)[:5] for vector in vectors])
    rows = np.array([unpacked(bits, source) for source in block.sources])
    coded = block.encoder.combine(vectors)
    assert [row.tobytes() for row in coded] == [packed(bits, row) for row in product(bits, factors, rows)]
    assert block.encoder.combine([]).shape == (0, coded.shape[1]) == (0, block.field.coded_size(payload))


@pytest.mark.parametrize("bits", range(1, 33))
def test_a_block_survives_in_every_field(bits):
    for count, payload, arrived in [(1, 1, []), (5, 1250, []), (3, 7, [2, 0, 1]), (40, 33, range(0, 40, 3))]:
        block = Block(bits, count, payload)
        block.send_sources(arrived)
        assert block.repair() == block.data


@pytest.mark.parametrize(("count", "lost"), [(512, 0), (512, 26), (512, 256), (131, 131), (4096, 70)])
def test_a_file_block_survives_on_every_kernel(kernel, count, lost):
    block = Block(8, count, 1408)
    block.send_sources(block.random.sample(range(count), count - lost))
    assert block.decoder.missing == lost
    assert block.repair() == block.decoder.decode() == block.data


def check_rank_after_any_mix_of_packets(bits, seed):
    """Sparse vectors, repeats and late source packets make dependence common, also in a large field."""
    block, held = Block(bits, 6, 5, seed), []
    draw = block.random
    while not block.decoder.complete:
        assert len(held) < 200
        if draw.random() < 0.4:
            index = draw.randrange(6)
            held.append([int(column == index) for column in range(6)])
            block.send_sources([index])
        else:
            fresh = [draw.getrandbits(bits) * (draw.random() < 0.3) for _ in range(6)]
            held.append(draw.choice(held) if held and draw.random() < 0.3 else fresh)
            block.send([packed(bits, held[-1])])
        expected = rank(bits, held)
        assert block.decoder.complete == (expected == 6)
        # Asking makes the decoder work, so some runs must not ask.
        if draw.random() < seed % 3 / 2:
            assert (block.decoder.rank, block.decoder.missing) == (expected, 6 - expected)
    assert block.decoder.decode() == block.data


@pytest.mark.parametrize("bits", [1, 2, 16, 20])
def test_rank_is_the_rank_that_galois_finds(bits):
    for seed in range(6):
        check_rank_after_any_mix_of_packets(bits, seed)


def test_rank_is_the_rank_that_galois_finds_on_every_kernel(kernel):
    for seed in range(9):
        check_rank_after_any_mix_of_packets(8, seed)


def test_repeats_scattered_over_many_batches_add_no_rank(kernel):
    block = Block(8, 300, 64)
    vectors = block.vectors(140)
    mixed = vectors * 2 + [bytes(300)] * 10
    block.random.shuffle(mixed)
    block.send(mixed)
    assert block.decoder.rank == 140
    assert block.repair() == block.data


def test_source_packets_count_when_they_come_after_coded_ones(kernel):
    block = Block(8, 200, 100)
    block.send(block.vectors(90))
    assert block.decoder.rank == 90
    for ranks, indices in [(140, range(50)), (190, range(150, 200))]:
        block.send_sources(indices)
        assert block.decoder.rank == ranks
    block.send_sources(range(200))
    assert block.decoder.decode() == block.data


@pytest.mark.parametrize("bits", [1, 8, 20])
def test_source_packets_side_by_side_count_as_they_would_one_by_one(bits):
    for seed in range(40):
        block, single = Block(bits, 12, 7, seed), Block(bits, 12, 7, seed)
        draw = block.random
        for _ in range(draw.randrange(1, 8)):
            if draw.random() < 0.2:
                block.send(vectors := block.vectors(2))
                single.send(vectors)
            first = draw.randrange(12)
            stop = min(12, first + draw.randint(1, 5))
            block.decoder.add_sources(first, block.data[7 * first : 7 * stop])
            single.send_sources(range(first, stop))
            assert block.decoder.complete == single.decoder.complete
        assert block.decoder.rank == single.decoder.rank
        assert block.repair() == block.data


def check_batches_in_any_mix(bits, payload, seed):
    """Batches with gaps, repeats and disorder, in buffers that are then overwritten."""
    block, held = Block(bits, 12, payload, seed), []
    draw, decoder = block.random, block.decoder
    table = np.frombuffer(block.data, np.uint8).reshape(12, payload)
    while not decoder.complete:
        assert len(held) < 400
        if draw.random() < 0.6:
            indices = sorted(draw.sample(range(12), draw.randrange(7)))
            indices = draw.choice(
                [indices, indices, indices[::-1], sorted(indices + indices[:1]), indices[:1]]
            )
            frames = np.pad(table[indices], ((0, 0), (3, 0)))
            given = draw.choice([frames[:, 3:], frames[:, 3:].tobytes()])
            decoder.add_source_rows(draw.choice([indices, np.array(indices, np.uint8)]), given)
            held += [[int(column == index) for column in range(12)] for index in indices]
        else:
            fresh = [[draw.getrandbits(bits) * (draw.random() < 0.6) for _ in range(12)] for _ in range(4)]
            fresh = [draw.choice(fresh + held[:1]) for _ in range(draw.randrange(6))]
            vectors = [packed(bits, row) for row in fresh]
            decoder.add_coded_rows(vectors, frames := block.encoder.combine(vectors))
            held += fresh
        frames[:] = 0
        if draw.random() < seed % 3 / 2 and held:
            assert decoder.rank == rank(bits, held)
    assert rank(bits, held) == 12
    assert decoder.decode() == decoder.decode() == block.data


@pytest.mark.parametrize("narrow", [False, True])
def test_batches_give_the_rank_that_galois_finds_and_the_block(kernel, narrow, monkeypatch):
    monkeypatch.setattr(Decoder, "_worth_narrowing", lambda _: narrow)
    for seed in range(12):
        check_batches_in_any_mix(8, (70, 5)[seed // 9], seed)


@pytest.mark.parametrize("bits", [1, 16, 20])
def test_batches_work_in_other_fields(bits, monkeypatch):
    for seed in range(6):
        monkeypatch.setattr(Decoder, "_worth_narrowing", lambda _, seed=seed: seed % 2)
        check_batches_in_any_mix(bits, 7, seed)


@pytest.mark.parametrize(("count", "lost"), [(1, 1), (32, 4), (33, 33), (100, 9), (1500, 400)])
def test_a_block_comes_back_from_two_calls(kernel, count, lost):
    block = Block(8, count, 65)
    indices = sorted(block.random.sample(range(count), count - lost))
    vectors = seeded_vectors(block.field, [bytes(seed) for seed in range(lost + 2)], count)
    block.decoder.add_source_rows(indices, b"".join(block.sources[index] for index in indices))
    block.decoder.add_coded_rows(vectors, block.encoder.combine(vectors))
    assert block.decoder.missing == 0
    assert block.decoder.decode() == block.data


@pytest.mark.parametrize("bits", [1, 8, 20])
def test_seeded_vectors_are_each_seeds_coefficients(bits):
    field, seeds = Field(bits), [b"", b"a", b"bc"]
    rows = [row.tobytes() for row in seeded_vectors(field, seeds, 5)]
    assert rows == [seeded_coefficients(field, seed, 5) for seed in seeds]
    assert seeded_vectors(field, [], 5).shape == (0, field.packed_size(5))


def test_binary_blocks_complete_at_once_as_often_as_theory_says():
    trials, chance = 1500, np.prod(1 - 0.5 ** np.arange(1, 6))
    complete = 0
    for seed in range(trials):
        block = Block(1, 5, 1, seed)
        block.send(block.vectors(5))
        complete += block.decoder.complete
    assert abs(complete - trials * chance) < 4 * np.sqrt(trials * chance * (1 - chance))


@pytest.mark.parametrize("useful", [0, 4])
def test_useless_packets_do_not_pile_up(useful):
    block = Block(16, 4, 10_000)
    block.send_sources(range(useful))
    (vector,) = block.vectors(1)
    (row,) = block.encoder.combine([vector])
    tracemalloc.start()
    try:
        for _ in range(200):
            block.decoder.add_coded(vector, row.tobytes())
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 100_000
    assert block.decoder.rank == max(useful, 1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda b: b.decoder.add_source(4, bytes(10)), "'index' must be from 0 to 3, not 4"),
        (lambda b: b.decoder.add_source(-1, bytes(10)), "'index' .* not -1"),
        (lambda b: b.decoder.add_source(0, bytes(9)), "'data' must be 10 bytes, not 9"),
        (lambda b: b.decoder.add_sources(0, bytes(25)), "packets of 10 bytes, not 25 bytes"),
        (lambda b: b.decoder.add_sources(0, b""), "packets of 10 bytes, not 0 bytes"),
        (lambda b: b.decoder.add_sources(3, bytes(20)), "3 to 4 are not in a block of 4"),
        (lambda b: b.decoder.add_sources(-1, bytes(20)), "-1 to 0 are not in a block of 4"),
        (lambda b: b.decoder.add_coded(bytes(3), bytes(10)), "'coefficients' must be 4 bytes, not 3"),
        (lambda b: b.decoder.add_coded(bytes(4), bytes(11)), "'data' must be 10 bytes, not 11"),
        (lambda b: b.decoder.add_source_rows([0, 4], bytes(20)), "'indices' must be from 0 to 3, not 4"),
        (lambda b: b.decoder.add_source_rows([0, -1], bytes(20)), "'indices' .* not -1"),
        (lambda b: b.decoder.add_source_rows([0], bytes(20)), "1 packets of 10 bytes, not 20"),
        (lambda b: b.decoder.add_source_rows([0, 1], np.zeros((4, 5), np.uint8)), "rows of 10 uint8"),
        (lambda b: b.decoder.add_coded_rows(np.ones((1, 4), int), bytes(10)), "rows of 4 uint8"),
        (lambda b: b.decoder.add_coded_rows([bytes(4)] * 2, bytes(10)), "2 packets of 10 bytes, not 10"),
        (lambda b: b.decoder.decode(), "lacks 4 of its 4"),
        (lambda b: b.encoder.combine([bytes(3), bytes(5)]), "must be 4 bytes .* not 3"),
        (lambda b: Encoder(b.field, bytes(41), 4), "4 packets of one size, not 41 bytes"),
        (lambda b: Encoder(b.field, b"", 4), "not 0 bytes"),
        (lambda b: Encoder(b.field, b.data, 0), "'count' must be at least 1, not 0"),
        (lambda b: Decoder(b.field, 0, 10), "'count' must be at least 1, not 0"),
        (lambda b: Decoder(b.field, 4, 0), "'payload' must be at least 1, not 0"),
        (lambda b: seeded_coefficients(b.field, b"", 0), "'count' must be at least 1, not 0"),
    ],
)
def test_a_mistake_is_named_and_does_no_harm(mistake, message):
    block = Block(8, 4, 10)
    with pytest.raises(ValueError, match=message):
        mistake(block)
    assert block.repair() == block.data


def test_a_buffer_of_wide_items_counts_by_its_bytes(kernel):
    block = np.random.default_rng(1).integers(0, 256, (16, 1_024), np.uint8)
    vectors = [seeded_coefficients(Field(8), bytes([seed]), 16) for seed in range(10)]
    decoder, wide = Decoder(Field(8), 16, 1_024), memoryview(np.ones(1_024, np.int64))
    for refused in (lambda: decoder.add_source(0, wide), lambda: decoder.add_coded(vectors[0], wide)):
        with pytest.raises(ValueError, match="must be 1024 bytes, not 8192"):
            refused()
    decoder.add_source(0, memoryview(block[0].view(np.int64)))
    decoder.add_sources(1, memoryview(block[1:8]))
    for vector, row in zip(vectors, Encoder(Field(8), block, 16).combine(vectors), strict=True):
        decoder.add_coded(vector, memoryview(row.view(np.int16)))
    assert decoder.decode() == block.tobytes()
