import json
import zlib
from contextlib import suppress

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from support import ROOT
from support.cores import KEY, receiver
from turncast.node import Geometry, Status
from turncast.node.core import MICROSECOND, MILLISECOND, SECOND
from turncast.node.settings import MAX_BLOCK_PACKETS, MAX_RECEIVERS
from turncast.node.wire.frames import (
    FAR_OFF,
    NO_FINGERPRINT,
    Answer,
    Close,
    Data,
    FrameError,
    Offer,
    OpenSlots,
    Parameters,
    Patience,
    Report,
    Side,
    Slot,
    Timetable,
)
from turncast.node.wire.version2 import Wire

# Made from the specification without this package's code. Never regenerate them: they are version 2.
EXAMPLES = json.loads((ROOT / "docs/examples/frames-v2.json").read_text())
STREAM = bytes.fromhex(EXAMPLES["stream"])
NUMBER, NONCE = 0x0A0B0C0D, 0x1122334455667788
KEYS = {"plain": None, "keyed": EXAMPLES["key"].encode()}

quick = settings(derandomize=True, deadline=None, database=None, max_examples=60, phases=[Phase.generate])
both = pytest.mark.parametrize("kind", KEYS)


def example(name, kind="plain"):
    return bytes.fromhex(EXAMPLES[kind][name])


def meanings(keyed):
    nonce, wrap = NONCE * keyed, 65_536 if keyed else 256
    parameters = Parameters(bytes(range(16)), 71, Geometry(4, 24, 8))
    call, report = Offer(NUMBER, 0, 0, closing=True), Report(NUMBER, 0, 7, Status.RECEIVING, held=100_000)
    patience, timetable = Patience(32_768 * MILLISECOND, 4_096 * MILLISECOND), Timetable(0, 3, 10**6, 10**6)
    slots = Slot(1, 100_000, 0, 3, 200_000), Slot(4_000_000_000, 700_000, NONCE)
    return {
        "offer": Offer(NUMBER, 0, 4 * MILLISECOND, parameters, patience, timetable=timetable),
        "source 0": Data(NUMBER, 0, 0, 0, 0, STREAM[:24], 0, wrap),
        "source 2": Data(NUMBER, 0, 0, 0, 2, STREAM[48:] + b"\0", 1, wrap),
        "call": call._replace(answer=Answer(64, 2), slots=(Slot(7, 100_000, nonce),)),
        "complete": report._replace(status=Status.COMPLETE, nonce=nonce, proven=keyed),
        "close": Close(NUMBER),
        "data": Data(NUMBER, 0, 0, 300, 2, b"row", 0x1234, 65_536),
        "wide data": Data(NUMBER, 0, 0, 70_000, 9, b"row", 0x1234, 65_536, 5),
        "terms, first piece": Offer(NUMBER, 1, 5_000 * SECOND),
        "terms, second piece": Offer(NUMBER, 2, 0, parameters),
        "terms of a one-way pipe": Offer(
            NUMBER, 0, 0, Parameters(NO_FINGERPRINT, None, Geometry(512, 1_408, 16), one_way=True)
        ),
        "terms that repeat": Offer(
            NUMBER,
            0,
            0,
            Parameters(NO_FINGERPRINT, 2**33, Geometry(512, 1_408, 20), one_way=True, repeats=True),
        ),
        "call to many": call._replace(
            round=300,
            answer=Answer(40, 1),
            open=OpenSlots(900_000, 800_000, 8),
            slots=(*slots, Slot(5, None), Slot(10, None, receivers=20)),
        ),
        "report": report._replace(
            copy=1, unheard=FAR_OFF, heard=300, gaps=12, drift=25 * MILLISECOND
        )._replace(overflowed=True, base=4, needs=((12, 1), (0, 200), (3, 1)), cramped=True, nonce=nonce),
        "report of a full receiver": report._replace(base=4, needs=((0, 1),), wants_rest=False),
        "refusal": report._replace(status=Status.EXISTS, note=b"\x01\x20"),
        "side": Side(NUMBER, bytes.fromhex("01 00000007 0001")),
    }


def resealed(body):
    return body + (zlib.crc32(body) ^ NUMBER * (body[0] & 7 < 4)).to_bytes(4, "little")


@both
def test_the_stored_frames_mean_what_the_specification_says(kind):
    wire = Wire(KEYS[kind])
    for name, frame in meanings(kind == "keyed").items():
        assert wire.parse(example(name, kind)) == frame, name
        assert wire.parse(wire.encode(frame)) == frame, name
        # We cut parameters only where we must, and order a report's fields otherwise.
        assert wire.encode(frame) == example(name, kind) or "piece" in name or name == "report"


@both
def test_the_stored_transfer_decodes_and_is_confirmed(kind):
    core, store = receiver(7, key=KEYS[kind])
    offer, call = example("offer", kind), example("call", kind)
    for at, frame in enumerate(
        [offer, *(example(n, kind) for n in ("source 0", "source 2", "repair 5")), call]
    ):
        core.receive([frame], at * MILLISECOND, "sender")
    assert core.deadline == 4_100 * MICROSECOND
    (answer,) = core.advance(core.deadline)
    if kind == "plain":
        assert answer.frames[0] == example("complete") and len(answer.frames) == 2
    else:  # its nonce is not the example's
        assert not store.files
        wire = Wire(KEYS[kind])
        echo = Slot(7, 0, wire.parse(answer.frames[0]).nonce)
        core.receive([wire.encode(wire.parse(call)._replace(round=1, slots=(echo,)))], SECOND, "sender")
    assert store.files == {"hello.txt": b"Hello, half duplex!\n"}


@pytest.mark.parametrize("name", ["offer", "call to many", "report", "refusal"])
def test_unknown_fields_are_skipped(name):
    for unknown in (b"\x00", b"\xa3abc", b"\xff\x81\x01" + bytes(144)):
        assert Wire().parse(resealed(example(name)[:-4] + unknown)) == meanings(False)[name]


def test_what_follows_the_known_parts_of_a_field_or_a_close_is_skipped():
    head = example("offer")[:10]
    assert Wire().parse(resealed(head + b"\x33\x00\x04?")).patience == (MILLISECOND, 2 * MILLISECOND)
    assert Wire().parse(resealed(example("close")[:-4] + b"later")) == Close(NUMBER)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ("13 41 04 18", "later release"),
        ("13 81 04 18", "later release"),
        ("13 01 00 18", "beyond the limits"),
        ("14 05 04 18 00", "beyond the limits"),
        ("12 01 04", "wrong length"),
        ("35 00", "wrong length"),
        ("76 80 80 80 80 80 01", "beyond the limits"),
    ],
)
def test_an_offer_that_makes_no_sense_is_dropped_with_the_reason(fields, reason):
    with pytest.raises(FrameError, match=reason):
        Wire().parse(resealed(example("offer")[:10] + bytes.fromhex(fields)))


@both
def test_no_flipped_bit_and_no_cut_passes_for_a_frame_of_the_transfer(kind):
    wire = Wire(KEYS[kind])
    for name in EXAMPLES[kind]:
        frame = example(name, kind)
        flipped = [(int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame)) for bit in range(8 * len(frame))]
        for damaged in (*flipped, *(frame[:length] for length in range(len(frame))), frame + b"\0"):
            with suppress(FrameError):
                assert wire.parse(damaged).transfer != NUMBER and kind == "plain"


def sizes(bits, least=0):
    """Often the largest, and else of any length."""
    most = (1 << bits) - 1
    return st.just(most) | st.builds(lambda cut: max(least, most >> cut), st.integers(0, bits))


TIMES = sizes(35).map(lambda time: time * MICROSECOND)  # up to nine and a half hours
SPARE = st.sampled_from([0, 0, 0, 1, 2, 5, 19, 100])  # bytes above the least mtu


@st.composite
def offers(draw, keyed):
    slots, first = [], draw(sizes(32, 1))
    for _ in range(draw(st.integers(0, 3))):
        count, released = min(first, draw(st.sampled_from([1, 2, 40]))), draw(st.booleans())
        wait, step = (None, 0) if released else (draw(TIMES) // 2_000 * 1_000, draw(TIMES) // 80_000 * 1_000)
        nonce = NONCE * (keyed and count == 1 and not released)
        slots.append(Slot(first - count + 1, wait, nonce, count, step * (count > 1)))
    parameters = Parameters(bytes(range(16)), draw(sizes(50, 1)), Geometry(MAX_BLOCK_PACKETS, 1_408))
    timetable = Timetable(draw(sizes(16)), draw(sizes(32)), draw(sizes(45)), draw(TIMES))
    open_slots = OpenSlots(draw(TIMES), draw(TIMES), draw(sizes(16, 1)))
    patience = Patience(2**30 * MILLISECOND, MILLISECOND)
    return Offer(NUMBER, draw(sizes(32)), 0, parameters, patience, None, tuple(slots), open_slots, timetable)


def singly(slots):
    return sorted((each for slot in slots for each in slot.singly()), key=str)


@pytest.mark.parametrize("key", [None, KEY], ids=KEYS)
@quick
@given(st.data(), SPARE, sizes(50))
def test_any_offer_fits_any_mtu(key, data, spare, remaining):
    wire = Wire(key)
    mtu = wire.least_mtu() + spare
    offer = data.draw(offers(key is not None))._replace(answer=Answer(mtu, 8))
    frames = [page(remaining) for page in wire.pages(offer, mtu)]
    assert max(map(len, frames)) <= mtu
    pages = [wire.parse(frame) for frame in frames]
    assert all(0 <= page.remaining - remaining < MILLISECOND and page.round == offer.round for page in pages)
    assert singly(slot for page in pages for slot in page.slots) == singly(offer.slots)
    for part in ("parameters", "patience", "answer"):
        assert {getattr(page, part) for page in pages} - {None} == {getattr(offer, part)}
    (open_slots,) = {page.open for page in pages} - {None}
    assert open_slots[:2] == offer.open[:2] and open_slots.number <= offer.open.number
    timetables = {page.timetable for page in pages} - {None}
    assert timetables == {offer.timetable} or (spare < 19 and not timetables)


@pytest.mark.parametrize("key", [None, KEY], ids=KEYS)
@quick
@given(
    st.builds(
        Report,
        st.just(NUMBER),
        sizes(32),
        sizes(32, 1),
        st.sampled_from([Status.RECEIVING, Status.RECEIVING, Status.EXISTS]),
        copy=st.integers(0, 7),
        held=TIMES,
        heard=sizes(28),
        gaps=sizes(28),
        drift=TIMES,
        overflowed=st.booleans(),
        base=sizes(32),
        needs=st.lists(st.tuples(st.sampled_from([0, 1, MAX_BLOCK_PACKETS]), sizes(32, 1)), max_size=30).map(
            tuple
        ),
        note=st.binary(max_size=200),
        **{name: st.just(Report._field_defaults[name]) for name in ("unheard", "wants_rest", "cramped")},
    ),
    SPARE,
)
def test_any_report_fits_any_mtu_and_what_it_keeps_is_true(key, report, spare):
    wire = Wire(key)
    report, mtu = report._replace(nonce=NONCE * bool(key)), wire.least_mtu() + spare
    frame = wire.encode_report(report, mtu)
    assert len(frame) <= mtu
    got = wire.parse(frame)
    assert got[:6] == report[:6] and (got.nonce, got.overflowed) == (report.nonce, report.overflowed)
    if report.status is not Status.RECEIVING:
        assert report.note.startswith(got.note) and (got.cramped or got.note == report.note)
    elif got.needs != report.needs:
        *whole, (need, run) = got.needs
        assert got.cramped and not got.wants_rest and tuple(whole) == report.needs[: len(whole)]
        assert need == report.needs[len(whole)][0] and run <= report.needs[len(whole)][1]
    assert got.base == report.base or report.status is not Status.RECEIVING


def test_one_entry_calls_the_largest_fleet():
    offer = Offer(NUMBER, 0, 0, answer=Answer(32, 1), slots=(Slot(1, 1_000, 0, MAX_RECEIVERS, 1_000),))
    assert [Wire().parse(page(0)) for page in Wire().pages(offer, 32)] == [offer]


def test_a_packet_of_a_far_block_is_reported_without_listing_those_before():
    (core, _), wire, parameters = receiver(), Wire(), Parameters(NO_FINGERPRINT, 1 << 36, Geometry(4, 50))
    call = Offer(NUMBER, 0, 0, parameters, answer=Answer(64, 1), slots=(Slot(1, 0),), closing=True)
    far = Data(NUMBER, 0, 0, 300_000_000, 0, bytes(50), 0, 65_536, 4)
    for frame in (call._replace(remaining=SECOND), far, call):
        core.receive([wire.encode(frame)], 0, "sender")
    report = wire.parse(core.advance(SECOND)[0].frames[0])
    assert (report.base, report.needs, report.wants_rest) == (0, ((4, 65_536),), True)
