import json
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT
from support.cores import KEY, Bench, file_sender, receiver
from turncast.node import BlockPlan, Geometry, MemorySource, Status
from turncast.node.wire.frames import (
    Answer,
    BlockAck,
    BlockData,
    Close,
    Data,
    FrameError,
    Offer,
    OpenSlots,
    Parameters,
    Patience,
    Report,
    Slot,
    follows,
    need_runs,
)
from turncast.node.wire.version1 import Wire

# Made from the specification without this package's code. Never regenerate them: they are version 1.
EXAMPLES = json.loads((ROOT / "docs/examples/frames-v1.json").read_text())
STREAM = bytes.fromhex(EXAMPLES["stream"])
NUMBER = 0x0A0B0C0D
HELLO = {"hello.txt": b"Hello, half duplex!\n"}

quick = settings(derandomize=True, deadline=None, database=None, max_examples=150)


def example(name, kind="plain"):
    return bytes.fromhex(EXAMPLES[kind][name])


@pytest.mark.parametrize("kind", ["plain", "keyed"])
def test_the_stored_frames_mean_what_the_specification_says(kind):
    wire = Wire(EXAMPLES["key"].encode() if kind == "keyed" else None)
    nonce = 0x1122334455667788 if kind == "keyed" else 0
    parameters, patience = (
        Parameters(bytes(range(16)), 112, Geometry(4, 40, 8), 1),
        Patience(30 * 10**9, 75 * 10**8),
    )
    turn = Answer(wire.report_size(1), 2), (Slot(7, 100_000, nonce),), OpenSlots(900_000, 800_000, 8)
    expected = {
        "offer": Offer(NUMBER, 0, 3_000_000, parameters, patience, *turn, version=1),
        "source 0": Data(NUMBER, 0, 2_000_000, 0, 0, STREAM[:40]),
        "report": Report(
            NUMBER,
            2,
            7,
            Status.RECEIVING,
            1,
            100_000,
            50_000,
            300,
            25_000,
            False,
            4,
            nonce,
            ((12, 1), (0, 1), (3, 1)),
            version=1,
        ),
        "close": Close(NUMBER),
        "uncoded": BlockData(NUMBER, 0, 1, 4, False, b"\0\2" + STREAM[80:].ljust(40, b"\0")),
        "ack": BlockAck(NUMBER, 0, 1, 7, 2, 5, Status.RECEIVING),
    }
    for name, frame in expected.items():
        assert wire.parse(example(name, kind)) == frame
        assert wire.encode(frame) == example(name, kind)


def test_the_stored_transfer_decodes_through_its_repair_packet():
    core, store = receiver(7)
    core.receive([example(name) for name in ("offer", "source 0", "source 2", "repair 5")], 0)
    assert store.files == HELLO
    assert MemorySource(HELLO).read(0, 1_000) == STREAM


def test_the_stored_coded_frame_completes_a_block():
    core, store = receiver(7, plan=BlockPlan(geometry=Geometry(3, 40, 8), packet=1, wait=1))
    units = [
        BlockData(NUMBER, 0, 1, i, True, bytes([i == 0, i == 1, 0]) + STREAM[40 * i :][:40]) for i in (0, 1)
    ]
    core.receive([*map(Wire().encode, units), example("coded")], 0)
    assert store.files == HELLO


@pytest.mark.parametrize("version", [1, 2])
def test_default_frames_fit_a_1500_byte_mtu_with_ipv6_and_a_key(version):
    plan = {"geometry": Geometry(), "receivers": 400, "numbered": True, "wire": version}
    bench = Bench(s=file_sender({"f": bytes(2_000_000)}, key=KEY, **plan)).run(until=3 * 10**9)
    assert 1_408 < max(len(frame) for _, _, frame in bench.aired) <= 1_500 - 48


def unsigned(bits):
    return st.integers(0, 2**bits - 1)


u8, u16, u32 = unsigned(8), unsigned(16), unsigned(32)
us, ms = (st.integers(0, 2**32 - 2).map(tick.__mul__) for tick in (10**3, 10**6))
statuses = st.sampled_from(list(Status)[:8])
geometries = st.builds(Geometry, st.integers(1, 512), st.integers(1, 1_500), st.sampled_from([1, 8, 16, 20]))
receivers = st.integers(1, 2**32 - 1)
slots = st.lists(
    st.builds(Slot, receivers, us | st.none(), st.just(0), st.just(1), st.just(0)), max_size=9
).map(tuple)
sizes, windows = st.none() | st.integers(1, 2**31), st.integers(8, 40)
fingerprints = st.binary(min_size=16, max_size=16)
needs = st.lists(u16, max_size=20).map(need_runs)


def offer(transfer, round, remaining, parameters, timeout, copies, slots, open):
    patience, answer = Patience(timeout, timeout // 4), Answer(Wire().report_size(copies), copies)
    parameters = parameters._replace(one_way=not copies, repeats=False)
    return Offer(transfer, round, remaining, parameters, patience, answer, slots, open, version=1)


frames = st.one_of(
    st.builds(BlockData, u32, u32, u16, u16, st.booleans(), st.binary()),
    st.builds(BlockAck, u32, u32, u16, u16, u16, u16, statuses, st.binary()),
    st.builds(Data, u32, u32, us, u32, u16, st.binary(min_size=1), *[st.just(0)] * 3),
    st.builds(
        offer,
        u32,
        u32,
        us,
        st.builds(Parameters, fingerprints, sizes, geometries, windows, stamp=st.none()),
        ms,
        unsigned(3),
        slots,
        st.none() | st.builds(OpenSlots, us, us, st.integers(1, 2**16 - 1)),
    ),
    st.builds(
        Report, u32, u32, u32, statuses, u8, us, us, u32, us, st.booleans(), u32, st.just(0), needs
    ).map(lambda report: Report(*report[:13], version=1)),
    st.builds(Close, u32),
)


@quick
@given(frames, st.sampled_from([None, KEY]))
def test_frames_round_trip(frame, key):
    if key and isinstance(frame, Offer):  # a keyed report is longer by its nonce and its tag
        frame = frame._replace(answer=frame.answer._replace(room=frame.answer.room + 20))
    parsed = Wire(key).parse(Wire(key).encode(frame))
    assert (type(parsed), parsed) == (type(frame), frame)


@quick
@given(frames, st.sampled_from([None, KEY]), st.data())
def test_a_flipped_bit_or_a_cut_is_always_noticed(frame, key, data):
    raw = bytearray(Wire(key).encode(frame))
    with pytest.raises(FrameError):
        Wire(key).parse(bytes(raw[: data.draw(st.integers(0, len(raw) - 1))]))
    bit = data.draw(st.integers(0, 8 * len(raw) - 1))
    raw[bit // 8] ^= 1 << bit % 8
    with pytest.raises(FrameError):
        Wire(key).parse(bytes(raw))


@pytest.mark.parametrize(
    ("at", "value", "reason"),
    [
        (0, b"\x24", "not version 1"),
        (29, b"\x7f", "size beyond the limits"),
        (37, b"\xff\xff", "blocks beyond the limits"),
        (41, b"\x1f", "field"),
        (42, b"\xff\xff", "window beyond the limits"),
    ],
)
def test_an_offer_that_claims_too_much_is_dropped_with_the_reason(at, value, reason):
    body = bytearray(example("offer")[:-4])
    body[at : at + len(value)] = value
    with pytest.raises(FrameError, match=reason):
        Wire().parse(bytes(body) + zlib.crc32(body).to_bytes(4, "little"))


def test_counters_are_ordered_across_their_wrap():
    assert follows(0, 2**32 - 1) and not follows(2**32 - 1, 0) and not follows(5, 5)
    assert follows(3, 65_530, 16)
