"""KISS frames on a byte stream, and what surrounds ours inside them."""

import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from turncast.node.links.kiss.framing import LONGEST_FRAME, Deframer, encode
from turncast.node.links.kiss.wrapping import Wrapper, unwrap

AWKWARD = st.lists(st.sampled_from(b"\xc0\xdb\xdc\xdd\x00\x80a"), min_size=1, max_size=30).map(bytes)
# From AX.25 2.2: letters shifted left by a bit, then 0b011, the SSID and the end bit. C is set in a command.
FROM_N0CALL_7 = bytes.fromhex("a8a49c86a6a8e0 9c60868298986f 03 f0")


def test_the_two_special_bytes_are_escaped():
    assert encode(b"a\xc0\xdb\xdc") == b"\xc0\x00a\xdb\xdc\xdb\xdd\xdc\xc0"


@given(st.lists(AWKWARD, max_size=4))
def test_a_stream_may_be_split_at_any_byte(frames):
    stream = b"".join(map(encode, frames))
    for cut in range(len(stream)):
        reader = Deframer()
        assert reader.feed(stream[:cut]) + reader.feed(stream[cut:]) == frames
    reader = Deframer()
    assert [frame for byte in stream for frame in reader.feed(bytes([byte]))] == frames


@pytest.mark.parametrize(
    "noise",
    [
        b"\x00the end of a frame",
        b"cmd:KISS ON\r\n",
        b"\xc0\xc0\xc0\x00",
        b"\xc0\x06hardware",
        b"\xc0\x10another radio port",
        b"\xc0\x00bad\xdbescape",
        b"\xc0\x00unfinished\xdb",
        pytest.param(b"\xc0\x00" + bytes(LONGEST_FRAME + 1), id="overlong"),
    ],
)
def test_what_is_no_data_frame_is_left_out_and_spares_the_next(noise):
    assert Deframer().feed(noise + b"\xc0\x00one\xc0\x00two\xc0") == [b"one", b"two"]


def test_a_frame_that_never_ends_takes_bounded_memory():
    reader, piece = Deframer(), bytes(50_000)
    tracemalloc.start()
    try:
        assert reader.feed(b"\xc0") == [] and not any(reader.feed(piece) for _ in range(1_000))
        assert tracemalloc.get_traced_memory()[1] < 500_000
    finally:
        tracemalloc.stop()
    assert reader.feed(encode(b"next")) == [b"next"]


def test_a_call_sign_makes_a_ui_frame():
    assert Wrapper("n0call-7", 15).wrap(b"hello") == FROM_N0CALL_7 + b"\xd5hello"


@given(AWKWARD, st.sampled_from([None, "N0CALL", "A1B-15"]), st.integers(0, 60))
def test_wrapped_padded_and_bare_frames_are_all_understood(frame, call, least):
    wrapper = Wrapper(call, least)
    wrapped = wrapper.wrap(frame)
    assert unwrap(wrapped) == (frame, call)
    assert len(wrapped) == max(least, wrapper.size + len(frame))


def test_a_frame_that_came_by_a_digipeater_is_understood():
    path = bytes.fromhex("a8a49c86a6a8e0 9c60868298986e ae92888a6240e1 03 f0")
    assert unwrap(path + b"\xd5hello") == (b"hello", "N0CALL-7")


@pytest.mark.parametrize(
    "heard",
    [
        FROM_N0CALL_7 + b"!4903.50N/07201.75W-",
        FROM_N0CALL_7[:-2] + b"\x00\xf0\xd5a connection's data",
        FROM_N0CALL_7[:-1] + b"\xcc\xd5another protocol",
        FROM_N0CALL_7[:-1],
        bytes(100),
        b"\xd7\x00\x00",
    ],
)
def test_other_peoples_traffic_is_not_ours(heard):
    assert unwrap(heard) is None


@pytest.mark.parametrize("call", ["", "TOOLONG", "N0CALL-16", "N0CALL/P", "N0CALL-", "ſ1A", "N0CALL\n"])
def test_a_call_sign_that_ax25_cannot_carry_is_refused(call):
    with pytest.raises(ValueError, match="is not a call sign"):
        Wrapper(call, 0)
