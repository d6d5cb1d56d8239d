"""Version 2 of the stream, against bytes written out from docs/protocol.md."""

import hashlib
import os
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support import ROOT
from support.cores import noise
from support.storing import Delivery
from support.testbed import wait_until
from turncast.node import FileSource, Geometry, MemorySource, MemoryStore, Status
from turncast.node.delivery.interfaces import Refusal
from turncast.node.delivery.pipes import PipeSource
from turncast.node.delivery.sources import packing
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import Entry, Kind, encode_manifest_2, parse_manifest


def sha(data):
    return hashlib.sha256(data).digest()


def manifest(first, body):
    assert len(body) < 128
    opening = bytes([first, len(body)]) + body
    return opening + sha(opening)[:4]


def unpack(stream):
    store = MemoryStore()
    sink = store.open(NO_FINGERPRINT)
    for at in range(0, len(stream), 7):
        sink.write(stream[at : at + 7], at)
    sink.ready()
    return store.files, sink


def test_the_documented_example_is_what_we_send_and_read():
    page = (ROOT / "docs/protocol.md").read_text()
    lines = page.partition("```stream\n")[2].partition("```")[0].splitlines()
    stream = b"".join(bytes.fromhex(re.split(" {2,}", line)[0]) for line in lines)
    entries = [Entry("a", Kind.FOLDER), Entry("a/b", Kind.FILE, 2, 0o600, 10**9)]
    assert packing.Packer(entries, lambda *_: b"hi", b"x" * 16).for_wire(2).read(0, 999) == stream
    assert unpack(stream)[0] == {"a/b": b"hi"}


def test_hashes_follow_their_files_in_a_large_transfer_and_a_table_repeats_them(monkeypatch):
    monkeypatch.setattr(packing, "_HASHED_AHEAD", 2)
    listing = manifest(3, b"\2" + b"\1\1a\2" + b"\1\1b\1")
    stream = listing + b"hi" + sha(b"hi") + b"!" + sha(b"!") + sha(b"hi") + sha(b"!")
    assert MemorySource({"a": b"hi", "b": b"!"}).for_wire(2).read(0, 999) == stream
    assert unpack(stream)[0] == {"a": b"hi", "b": b"!"}


def test_a_small_file_costs_under_55_bytes_beside_its_name(tmp_path):
    (tmp_path / "note.txt").write_bytes(noise(4_000))
    assert FileSource([tmp_path / "note.txt"]).for_wire(2).size - 4_000 - len("note.txt") < 55


def test_fields_and_kinds_to_come_are_skipped():
    files, sink = unpack(manifest(2, b"\2" + b"\x41\1a\2\3new" + b"\x46\4link\2to" + sha(b"hi")) + b"hi")
    assert files == {"a": b"hi"} and sink.finished and list(sink.faults) == [1]


def test_a_pipe_may_pad_to_the_end_of_a_block_that_is_then_sent_short():
    blocks = [manifest(3, b"\1\3\1p") + b"\4one", b"\4two", b"\1" + sha(b"onetwo")]
    stream = b"".join(block.ljust(64, b"\0") for block in blocks)[:-31]
    source, store = MemorySource({}), MemoryStore()
    delivery = Delivery(source, store, Geometry(4, 16))
    delivery.assembly.size = len(stream)
    for block, count in [(1, 1), (2, 3), (0, 1)]:
        delivery.assembly.add(block, count, [*range(count)], blocks[block].ljust(16 * count, b"\0"), 0)
    assert delivery.status is Status.COMPLETE and store.files == {"p": b"onetwo"}


@pytest.mark.parametrize(("version", "first"), [(1, b"T"), (2, b"\3")])
def test_a_pipe_is_the_same_stream_on_either_wire(version, first):
    reader, writer = os.pipe()
    source = PipeSource(reader, "p", version)
    os.write(writer, noise(300))
    os.close(writer)
    wait_until(lambda: source.available(0) == source.size)
    (stream,) = {source.for_wire(wire).read(0, source.size) for wire in (2, 1)}
    assert stream[:1] == first and unpack(stream)[0] == {"p": noise(300)}
    os.close(reader)


@pytest.mark.parametrize(
    "body",
    [
        b"\1\1\2..\0",
        b"\1\x81\5\1a\0",
        b"\2\1\1a\0",
        b"\1\1\1a\0extra",
        b"\1\1\1a" + b"\xff" * 11,
        b"\1\1\3a/b\0",
    ],
    ids=["climbs out", "shares too much", "too few", "too long", "endless number", "no folder"],
)
def test_a_malformed_manifest_is_refused(body):
    with pytest.raises(Refusal) as refusal:
        unpack(manifest(3, body))
    assert refusal.value.status is Status.UNACCEPTABLE


@given(st.sampled_from([2, 3]), st.binary(max_size=60), st.binary(max_size=80))
def test_any_manifest_is_read_or_refused(first, body, rest):
    try:
        files, _ = unpack(manifest(first, b"\1" + body) + rest)
    except Refusal as refusal:
        assert str(refusal).isprintable()
    else:
        assert not any(".." in name.split("/") for name in files)


@given(
    st.dictionaries(
        st.text("abé", min_size=1, max_size=5),
        st.tuples(
            st.integers(0, 2**63), st.none() | st.integers(0, 0o777), st.none() | st.integers(-(2**64), 2**64)
        ),
    )
)
def test_entries_come_back_as_they_were(files):
    entries = [Entry(name, Kind.FILE, *rest) for name, rest in files.items()]
    assert parse_manifest(encode_manifest_2(entries)).entries == entries
