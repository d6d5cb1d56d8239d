"""What is fuzzed. Each target takes any bytes, and raises only if the product is at fault.

Checksums are put right first, or nothing would get past them. `TARGETS` gives each its valid examples.
"""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from unittest import mock

from fuzz.tampering import PATCH, cores, sealed

from support import ROOT
from turncast.channel import Medium
from turncast.channel.live import envelope
from turncast.experiments.scenario import burst_tables, traces
from turncast.experiments.scenario.definition import medium_settings
from turncast.experiments.scenario.description import describe
from turncast.experiments.scenario.loading import built_in_scenarios, parse_scenario
from turncast.experiments.scenario.saving import to_toml
from turncast.experiments.scenario.text_files import decode_text
from turncast.node import MemorySource, MemoryStore
from turncast.node.delivery.interfaces import Refusal
from turncast.node.links.kiss import framing
from turncast.node.links.kiss.wrapping import Wrapper, unwrap
from turncast.node.wire.frames import NO_FINGERPRINT, FrameError
from turncast.node.wire.manifest import HEAD, Entry, Kind, encode_manifest, parse_manifest
from turncast.node.wire.versions import Versions


def _one_line(error):
    assert str(error).isprintable() and len(str(error)) < 5_000, ascii(error)


def frame(data):
    wire = Versions()
    for raw in (data, sealed(data), sealed(data, data[1] if data[1:] else 0)):
        with suppress(FrameError):
            parsed = wire.parse(raw)
            break
    else:
        return
    encode = wire[raw[0] >> 4].encode
    again = wire.parse(encode(parsed))
    # Version 2 has several ways to say one thing, and can say things that have no effect.
    assert again == parsed if raw[0] >> 4 == 1 else wire.parse(encode(again)) == again


def channel_envelope(data):
    try:
        token, message = envelope.parse(data)
    except ValueError as error:
        return _one_line(error)
    if not isinstance(message, envelope.OtherVersion):
        assert envelope.parse(envelope.pack(token, message)) == (token, message)


def kiss(data):
    """The first byte says where the stream is cut in two."""
    cut, reader = data[0] if data else 0, framing.Deframer()
    frames = reader.feed(data[:cut]) + reader.feed(data[cut:])
    assert frames == framing.Deframer().feed(data)
    assert frames == framing.Deframer().feed(b"".join(map(framing.encode, frames)))
    for heard in (data, *frames):
        if ours := unwrap(heard):
            assert ours[0] in heard and (ours[1] or "").isprintable()


def manifest(data):
    """The first byte says how much of the rest is the manifest's entries. What follows is their content."""
    cut = 1 + 2 * data[0] if data else 0
    head = HEAD.pack(b"TCM1", len(data[1:cut])) + data[1:cut]
    whole = head + hashlib.sha256(head).digest()
    for stream in (data, whole + data[cut:]):
        try:
            MemoryStore().open(NO_FINGERPRINT).write(stream)
        except Refusal as error:
            _one_line(error)
    try:
        entries = parse_manifest(whole).entries
    except ValueError:
        return
    assert encode_manifest(entries) == whole
    for entry in entries:
        assert not Path(entry.name).is_absolute() and ".." not in Path(entry.name).parts


def _stand_in(path, *_):
    """So that a fuzzed scenario opens no file of the host."""
    return {"l": "0 1 0 0", "r": "1\n4\n", "t": '{"version": 1}'}.get(Path(path).name[:1], "")


def scenario(data):
    with (
        mock.patch.object(traces, "read_text", _stand_in),
        mock.patch.object(burst_tables, "read_text", _stand_in),
    ):
        try:
            loaded = parse_scenario(decode_text(data))
        except ValueError as error:
            return _one_line(error)
        assert describe(loaded)
        assert parse_scenario(to_toml(loaded)) == loaded
        if loaded.receivers <= 8:
            medium = Medium(medium_settings(loaded, 0))
            medium.transmit(0, 0, [b"frame"])
            while medium.deadline is not None:
                medium.advance(medium.deadline)


def trace(data):
    for kind in ("loss", "delay", "rate"):
        # A lower limit is reached sooner, and a summary that claims four million losses costs no second.
        with mock.patch.object(traces, "MAX_TRACE_ENTRIES", 70_000):
            try:
                with mock.patch.object(traces, "read_text", lambda *_: decode_text(data)):
                    loaded = traces.TraceReader().read(kind, Path("trace"))
            except ValueError as error:
                _one_line(error)
                continue
        assert traces.describe_trace(loaded).isprintable()
        with mock.patch.object(traces, "read_text", lambda *_, loaded=loaded: traces.trace_text(loaded)):
            assert traces.TraceReader().read(kind, Path("trace")) == loaded


def _manifests():
    entries = [Entry("a", Kind.FOLDER), Entry("a/b", Kind.EXECUTABLE, 3), Entry("é", Kind.FILE)]
    listings = [encode_manifest(each)[HEAD.size : -32] for each in (entries, [Entry("p", Kind.PIPE)])]
    stream = MemorySource({"f": b"content"}).read(0, 1_000)
    return [stream, *(bytes([len(each) // 2]) + each + bytes(40) for each in listings)]


_FRAMES = [
    each
    for version in (1, 2)
    for each in json.loads((ROOT / f"docs/examples/frames-v{version}.json").read_text())["plain"].values()
]
_MESSAGES = [
    envelope.Hello(1, 4_096),
    envelope.Refusal("taken"),
    envelope.Challenge(bytes(8)),
    envelope.Welcome(1, 1.0, 1_000, False, True, 4_096, b"{}"),
    envelope.Frames(1, 2, 3, 0, 5, envelope.READY, [(7, 1, b"one"), (8, 0, b"")]),
    envelope.Alive(),
]
_SCENARIOS = [
    b'A title\nRate = 1,5 Mbps\nack-rate = "trace:r"\nloss = "trace:l"\npolicy = [2, 3, 4, 5, 6]\n',
    b'loss = "ber 1e-6"\noutages = ["2 s at 3 s every 1 min"]\ndelay_changes = "9 ms by 1 s; 0 at 2 s"\n',
    b'rate_changes = "1 MB/s at 1 s"\nloss_changes = ["gemodel 1% 2% at 1 s"]\n[receiver.2]\njitter = 1ms\n',
    b'loss = "trace:x"\nreorder = 0.1\npayload = 2 KiB\nspeed = 2x\n[traces]\n"x" = "0 1 0"\n',
]
_TRACES = [
    b"lost\n0,1,0\n1.0 # note\n",
    b"0\n1\n1\n1,000\n2e3\n",
    "1\r\n2\r\n".encode("utf-16"),
    b"PING h (192.0.2.1) 56(84) bytes of data.\n64 bytes from h: icmp_seq=1 ttl=9 time=1 ms\n"
    b"64 bytes from h: icmp_seq=3 ttl=9 time=1 ms (DUP!)\n"
    b"4 packets transmitted, 2 received, 50% packet loss\n",
    b"h : [0], 84 bytes, 1 ms\nh : [1], timed out\n",
    b"Pinging h with 32 bytes of data:\nReply from h: bytes=32 time=1ms TTL=9\nRequest timed out.\n"
    b"Packets: Sent = 2, Received = 1, Lost = 1 (50% loss),\n",
]
TARGETS = {
    "frame": (frame, [bytes.fromhex(each)[:-4] for each in _FRAMES]),
    "envelope": (channel_envelope, [envelope.pack(bytes(8), message) for message in _MESSAGES]),
    "kiss": (kiss, [framing.encode(Wrapper(call, 30).wrap(b"\xc0\xdb")) for call in (None, "N0CALL-1")]),
    "manifest": (manifest, _manifests()),
    "scenario": (scenario, [*_SCENARIOS, *(path.read_bytes() for path in built_in_scenarios().values())]),
    "trace": (trace, _TRACES),
    "cores": (cores, [bytes([setup]) + PATCH.pack(3, 9, 3, 0xFFFF_FFFF) for setup in range(64)]),
}
