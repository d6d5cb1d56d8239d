import json
import random
import zlib
from importlib.resources import files

import pytest

from support import ROOT
from support.air import drain, settings
from support.tshark import dissect
from turncast.channel import Medium
from turncast.channel.capture import PORT, Capture
from turncast.node.events import Status
from turncast.node.settings import Geometry, Stamp
from turncast.node.wire.frames import (
    Answer,
    BlockAck,
    BlockData,
    Close,
    Data,
    Offer,
    OpenSlots,
    Parameters,
    Patience,
    Report,
    Slot,
)
from turncast.node.wire.version1 import Wire
from turncast.node.wire.versions import Versions

SCRIPT = files("turncast.node") / "data" / "turncast.lua"
EXAMPLES = {
    version: json.loads((ROOT / f"docs/examples/frames-v{version}.json").read_text()) for version in (1, 2)
}
SLOTS = (Slot(1, 500_000, 0xAA), Slot(4_000_000_000, None, 0xBB))

# Each frame, and what Wireshark should show of it.
FRAMES = [
    (
        BlockData(0xABC, 2, 3, 4, True, b"\x01\x02"),
        {
            "kind": 0,
            "transfer": "0x00000abc",
            "block": 2,
            "block_round": 3,
            "remaining_frames": 4,
            "coded": "0102",
        },
    ),
    (BlockData(1, 2, 3, 4, False, b"\x00\x05\xff"), {"kind": 1, "packet": 5, "row": "ff"}),
    (
        BlockAck(1, 2, 3, 4, 5, 6, Status.COMPLETE, b"\x80"),
        {"kind": 2, "block": 2, "block_round": 3, "block_receiver": 4, "need": 5, "burst_heard": 6}
        | {"status": 1, "lacking": "80"},
    ),
    (
        Data(1, 2, 3_000, 4, 5, b"\xee"),
        {"kind": 3, "round": 2, "remaining": 3, "block": 4, "packet": 5, "row": "ee"},
    ),
    (
        Offer(
            1,
            2,
            3_000,
            Parameters(bytes(range(16)), 2**33, Geometry(512, 1408, 8), 7),
            Patience(12_000_000, 0),
            Answer(1_000, 2),
            SLOTS,
            OpenSlots(9_000, 10_000, 11),
        ),
        {"kind": 4, "round": 2, "remaining": 3, "fingerprint": bytes(range(16)).hex(), "size": 2**33}
        | {"block_packets": 512, "payload": 1408, "field_bits": 8, "window": 7, "span": 7, "copies": 2}
        | {"open_start": 9, "open_length": 10, "open_slots": 11, "timeout": 12}
        | {"receiver": "1,4000000000", "wait": "500,4294967295"},
    ),
    (
        Report(
            1, 2, 3, Status.RECEIVING, 4, 5_000, 6_000, 7, 8_000, True, 9, 0xCC, ((10, 1), (0, 1), (11, 1))
        ),
        {"kind": 5, "round": 2, "receiver": 3, "status": 0, "copy": 4, "held": 5, "unheard": 6, "heard": 7}
        | {"drift": 8, "overflowed": 1, "base": 9, "need": "10,0,11"},
    ),
    (Close(0xFFFF_FFFF), {"kind": 6, "transfer": "0xffffffff"}),
]


def shown(folder, frames, fields, port=PORT):
    with Capture(folder / "air.pcapng", port) as capture:
        medium = Medium(settings(), tap=capture.add)
        medium.transmit(0, 0, frames)
        drain(medium)
    names = [name if "." in name else f"turncast.{name}" for name in fields]
    rows = dissect(folder / "air.pcapng", names, "-X", f"lua_script:{SCRIPT}")
    assert len(rows) == len(frames)
    return [dict(zip(fields, row, strict=True)) for row in rows]


@pytest.mark.parametrize("key", [None, bytes(16)], ids=["plain", "keyed"])
def test_tshark_shows_every_field_of_every_kind_of_frame(tmp_path, key):
    fields = sorted({name for _, expected in FRAMES for name in expected} | {"nonce", "_ws.col.Info"})
    rows = shown(tmp_path, [Wire(key).encode(frame) for frame, _ in FRAMES], fields)
    for row, (_, expected) in zip(rows, FRAMES, strict=True):
        assert {name: row[name] for name in expected} == {
            name: str(value) for name, value in expected.items()
        }
        assert "[" not in row["_ws.col.Info"]  # no mark of damage
    assert rows[5]["nonce"] == ("0x00000000000000cc" if key else "")


def test_the_packet_list_sums_frames_up_and_marks_damaged_ones(tmp_path):
    statuses = list(Status)[: list(Status).index(Status.BEHIND) + 1]
    acks = [Wire().encode(BlockAck(1, 2, 3, 4, 5, 6, status)) for status in statuses]
    short = acks[0][:8] + zlib.crc32(acks[0][:8]).to_bytes(4, "little")
    cut = [Wire().encode(frame)[:length] for frame, _ in FRAMES for length in range(90)]
    rows = shown(tmp_path, [*acks, acks[0][:-1] + b"?", short, *cut], ["_ws.col.Info", "_ws.lua.error"])
    summary = "Block ACK receiver=4 block=2 round=3 need=5"
    expected = [summary, *(f"{summary} {status}" for status in statuses[1:])]
    expected += [f"{summary} [bad CRC]", "Block ACK [wrong length]"]
    assert [row["_ws.col.Info"] for row in rows[: len(expected)]] == expected
    assert not any(row["_ws.lua.error"] for row in rows)


def test_frames_are_recognised_on_any_port_and_other_traffic_is_left_alone(tmp_path):
    frame = Wire().encode(Data(1, 2, 3_000, 4, 5, bytes(range(256)) * 5))
    rows = shown(tmp_path, [frame, frame[:-1] + b"?", b"something else"], ["packet"], port=50_001)
    assert [row["packet"] for row in rows] == ["5", "", ""]


def examples(version, kind, *names):
    return [bytes.fromhex(EXAMPLES[version][kind][name]) for name in names]


VERSION_2 = {
    "offer": {"kind2": 4, "remaining2": 4_000, "field_bits": 8, "block_packets": 4, "payload": 24, "size": 71}
    | {"fingerprint": bytes(range(16)).hex(), "patience": 32_768, "linger": 4_096}
    | {"sequence": 0, "frames": 3, "spacing": 10**6, "tail": 1_000},
    "repair 5": {"sequence": 2, "packet": 5},
    "data": {"sequence": 0x1234, "block": 300, "packet": 2, "row": "726f77"},
    "wide data": {
        "block": 70_000,
        "sources": 5,
        "_ws.col.Info": "Wide data sequence=4660 block=70000 packet=9",
    },
    "terms, first piece": {"round": 1, "remaining2": 5 * 10**9, "piece_total": 20, "piece_offset": 0},
    "terms that repeat": {"one_way": 1, "repeats": 1, "field_bits": 20, "size": 2**33},
    "call to many": {
        "round": 300,
        "room": "40,40",
        "copies": "1,1",
        "start": 900,
        "length": 800,
        "open_slots": 8,
    }
    | {"receiver": "1,4000000000,5,10", "receivers": "3,20", "wait2": "100,700", "step": 200}
    | {"nonce": "0x1122334455667788"},
    "report": {
        "copy": 1,
        "early": 1,
        "held2": 100,
        "heard": 300,
        "gaps": 12,
        "drift2": 25_000,
        "overflowed": 1,
    }
    | {"need": "12,0,3", "blocks": 200, "cramped": 1, "_ws.col.Info": "Report receiver=7 round=0 base=4"},
    "refusal": {"note": "0120", "_ws.col.Info": "Report receiver=7 round=0 exists"},
    "close": {"_ws.col.Info": "Close"},
    "side": {"side": "01000000070001"},
}


def test_tshark_shows_every_field_of_version_2_with_and_without_a_key(tmp_path):
    fields = sorted({name for expected in VERSION_2.values() for name in expected} | {"transfer"})
    frames = examples(2, "plain", *VERSION_2) + examples(2, "keyed", *VERSION_2)
    for row, expected in zip(shown(tmp_path, frames, fields), 2 * list(VERSION_2.values()), strict=True):
        assert {name: row[name] for name in expected} == {
            name: str(value) for name, value in expected.items()
        }
        assert row["transfer"] == "0x0a0b0c0d" and "[" not in row["_ws.col.Info"]


def test_tshark_shows_the_senders_stamp(tmp_path):
    parameters = Parameters(bytes(16), 100, Geometry(4, 40), stamp=Stamp(1_700_000_000_123_456_000, 0xABCDEF))
    (row,) = shown(tmp_path, [Versions()[2].encode(Offer(1, 0, 0, parameters))], ["host", "sent"])
    assert row == {"host": str(0xABCDEF), "sent": "1700000000123456"}


def test_damaged_and_encrypted_frames_of_version_2_are_shown_as_such(tmp_path):
    draws, (data, offer, call, report) = (
        random.Random(0),
        examples(2, "plain", "data", "offer", "call to many", "report"),
    )
    marred = [
        frame[:at] + filler + frame[at + 1 :]
        for frame in (offer, call, report)
        for at in range(1, len(frame))
        for filler in (draws.randbytes(1), b"\xff" * 8, b"")
    ]
    frames = [data[:-1] + b"?", offer[:20] + offer[-4:], b"\x31" + bytes(40), *marred]
    rows = shown(tmp_path, frames, ["_ws.col.Info", "_ws.lua.error"])
    assert [row["_ws.col.Info"] for row in rows[:3]] == [
        "Data sequence=4660 block=300 packet=2 [bad CRC]",
        "Offer [wrong length] [bad CRC]",
        "Encrypted",
    ]
    assert not any(row["_ws.lua.error"] for row in rows)


@pytest.mark.parametrize(("kind", "port"), [("plain", 50_001), ("keyed", PORT)])
def test_each_frame_is_shown_where_segmentation_offload_joined_them(tmp_path, kind, port):
    names = "source 0", "source 2", "repair 5"
    joined = [
        b"".join(examples(version, kind, *names, *last)) for version in (1, 2) for last in ([], ["close"])
    ]
    rows = shown(tmp_path, joined, ["packet", "_ws.col.Info"], port)
    assert [row["packet"] for row in rows] == ["0,2,5"] * 4
    assert [row["_ws.col.Info"][:8] for row in rows] == ["3 frames", "4 frames"] * 2


def test_a_frame_that_hides_its_transfer_is_recognised_once_that_has_been_seen(tmp_path):
    rows = shown(tmp_path, examples(2, "plain", "source 0", "source 2", "repair 5"), ["packet"], port=50_001)
    assert [row["packet"] for row in rows] == ["", "2", "5"]
