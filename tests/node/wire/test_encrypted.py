import hmac
import json
import random
import tracemalloc

import numpy as np
import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from support import ROOT
from support.cores import KEY, noise, receiver
from turncast.node import Geometry
from turncast.node.wire import ciphers, encrypted
from turncast.node.wire.encrypted import KeyAwaited
from turncast.node.wire.frames import (
    ENCRYPTED,
    NO_FINGERPRINT,
    SEQUENCES,
    Close,
    Data,
    FrameError,
    Offer,
    Parameters,
    Side,
)
from turncast.node.wire.side import MAX_ENCRYPTED_PIECE, MAX_PIECE, Combination, Echo, pack_message
from turncast.node.wire.versions import Versions

FIXTURE = json.loads((ROOT / "tests/data/encrypted-frames.json").read_text())
TRANSFER = ENCRYPTED | 7
OFFER = Offer(TRANSFER, 0, 0)
DATA = Data(TRANSFER, 0, 0, 1, 2, b"a row", 3, SEQUENCES)
IPV6_ROOM = 1_500 - 40 - 8


def station():
    return Versions(KEY, encrypt=True)


def stored():
    """Each frame, with the signed frame that says the same."""
    return [(bytes.fromhex(each["frame"]), bytes.fromhex(each["signed"])) for each in FIXTURE["frames"]]


def test_the_stored_frames_follow_the_specification():
    key = FIXTURE["key"].encode()
    for (frame, signed), each in zip(stored(), FIXTURE["frames"], strict=True):
        salt, kind = bytes.fromhex(each["salt"]), signed[0] - 0x28
        own = hmac.digest(hmac.digest(salt, key, "sha256"), b"turncast wire 2 AES-256-GCM\x01", "sha256")
        header = bytes([0x38 + kind]) + (salt[:2] if kind <= 2 else salt) + each["counter"].to_bytes(3)
        text = signed[5 if kind <= 2 else 1 : -16]
        assert frame == header + AESGCM(own).encrypt(each["counter"].to_bytes(12), text, header)


def test_the_stored_frames_are_read_and_written_byte_for_byte(monkeypatch):
    key = FIXTURE["key"].encode()
    reader, writers = Versions(key), {}
    for (frame, signed), each in zip(stored(), FIXTURE["frames"], strict=True):
        plain, said = reader.parse(signed), reader.parse(frame)
        assert said == plain._replace(transfer=plain.transfer | ENCRYPTED)
        monkeypatch.setattr(ciphers.os, "urandom", lambda size, salt=each["salt"]: bytes.fromhex(salt))
        assert writers.setdefault(each["salt"], Versions(key)).of(said.transfer).encode(said) == frame
    assert {frame[0] for frame, _ in stored()} == set(range(0x38, 0x40))


def test_no_frame_opens_with_a_bit_changed_or_cut_short_or_with_another_key():
    reader, stranger = Versions(FIXTURE["key"].encode()), Versions(KEY)
    for frame, _ in stored():
        reader.parse(frame)
        number = int.from_bytes(frame)
        flipped = [(number ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))]
        for damaged in [*flipped, *(frame[:size] for size in range(len(frame))), frame + b"\0"]:
            with pytest.raises(FrameError):
                reader.parse(damaged)
        with pytest.raises(FrameError):
            stranger.parse(frame)


def test_a_station_has_another_salt_for_each_transfer_and_after_a_restart():
    one, restarted = station()[2], station()[2]
    frames = [one.encode(Close(TRANSFER)), one.encode(Close(TRANSFER + 1)), restarted.encode(Close(TRANSFER))]
    assert len({frame[1:17] for frame in frames}) == 3


def test_a_station_that_encrypts_neither_makes_nor_reads_anything_else():
    with pytest.raises(ValueError, match="version 2"):
        station()[1]
    for version in (1, 2):
        with pytest.raises(FrameError, match="not encrypted"):
            station().parse(Versions(KEY)[version].encode(Close(7)))


def test_salts_that_begin_alike_are_told_apart(monkeypatch):
    draws = random.Random(1)
    monkeypatch.setattr(ciphers.os, "urandom", lambda size: b"ab" + draws.randbytes(size - 2))
    reader, writer, transfers = station(), station()[2], [TRANSFER, TRANSFER + 1]
    for transfer in transfers:
        reader.parse(writer.encode(OFFER._replace(transfer=transfer)))
    assert [reader.parse(writer.encode(DATA._replace(transfer=t))).transfer for t in transfers] == transfers


def test_the_salt_in_use_outlasts_any_number_of_others(monkeypatch):
    monkeypatch.setattr(encrypted, "_MOST_SENDERS", 4)
    monkeypatch.setattr(ciphers.os, "urandom", random.Random(1).randbytes)
    reader, live, idle = station(), station()[2], station()[2]
    reader.parse(live.encode(OFFER))
    reader.parse(idle.encode(OFFER))
    for _ in range(20):
        reader.parse(station()[2].encode(OFFER))
        assert reader.parse(live.encode(DATA)) == DATA
    with pytest.raises(KeyAwaited):
        reader.parse(idle.encode(DATA))


@pytest.mark.parametrize("size", [3_000, None], ids=["file", "pipe"])
@pytest.mark.parametrize("count", [3, 40])
def test_frames_that_come_together_read_as_they_do_singly(size, count):
    parameters, writer, reader = Parameters(NO_FINGERPRINT, size, Geometry(64, 10)), station()[2], station()
    reader.parse(writer.encode(OFFER))
    rows, frames = np.frombuffer(noise(10 * count), np.uint8).reshape(count, 10), []
    for block in (1, 2):
        first = DATA._replace(block=block, sequence=SEQUENCES - 2 + len(frames), sources=64)
        frames += writer.encode_run(parameters, first, 0, range(count), rows)
    assert {len(frame) for frame in frames} == {writer.data_size(parameters)}
    runs = [reader.parse_run(run) for run in reader.runs(frames)]
    assert [run.last for run in runs] == [reader.parse(frames[count - 1]), reader.parse(frames[-1])]
    assert [run[1:] for run in runs] == [(list(range(count)), rows.tobytes(), [1] * (count - 1))] * 2
    frames[1] = frames[1][:-1] + bytes([frames[1][-1] ^ 1])
    assert [reader.parse_run(run) for run in reader.runs(frames)] == [None]


def test_default_frames_fit_ethernet_over_ipv6():
    wire = station()[2]
    sizes = [wire.data_size(Parameters(NO_FINGERPRINT, size, Geometry())) for size in (10**9, None)]
    assert sizes == [1_436, 1_440]
    longest = (
        Combination((2**49 - 1, 2**49 - 1), 1, b"ab", bytes(MAX_ENCRYPTED_PIECE)),
        Echo(bytes(MAX_PIECE)),
    )
    assert all(len(wire.encode(Side(TRANSFER, pack_message(each)))) <= IPV6_ROOM for each in longest)


@pytest.mark.parametrize("size", [29, 60_000])
def test_a_strangers_frames_take_bounded_memory_and_draw_no_answer(size):
    core, _ = receiver(key=KEY)
    ciphers.installed()
    tracemalloc.start()
    try:
        for hint in range(min(12_000, (20 << 20) // size)):
            core.receive([b"\x39" + hint.to_bytes(2) + bytes(size - 3)], (hint + 1) * 1_000_000)
            core.take_events()
        assert tracemalloc.get_traced_memory()[0] < 5 << 20
    finally:
        tracemalloc.stop()
    assert core.deadline is None
