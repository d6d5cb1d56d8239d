"""The link against mock modems on loopback and on pseudo-terminals, and whole transfers through them."""

import asyncio
import contextlib
import errno
import os
import random
import socket
from dataclasses import replace
from unittest import mock

import pytest

from turncast.node import MemorySource, MemoryStore, Modem, receive, send
from turncast.node.core import MILLISECOND
from turncast.node.links.kiss import link as kiss_link
from turncast.node.links.kiss.framing import Deframer, encode
from turncast.node.links.kiss.link import KissLink

BEACON = bytes.fromhex("82a0a4a64040e0 9c608682989863 03 f0") + b">somebody else"
DATA = random.Random(0).randbytes(6_000)


@pytest.fixture(autouse=True)
def quick_modems(monkeypatch):
    monkeypatch.setattr(kiss_link, "_RETRY", 20 * MILLISECOND)
    monkeypatch.setattr(Modem, "keying", 10 * MILLISECOND)
    monkeypatch.setattr(Modem, "latency", 20 * MILLISECOND)


class Hub:
    """One port, at which every program hears the others at once, and a stranger before each frame."""

    def __init__(self, hang_up_after=None):
        self.streams, self.frames, self._writers, self._hang_up_after = [], [], [], hang_up_after

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.where = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.hang_up()

    def hang_up(self):
        while self._writers:
            self._writers.pop().transport.abort()

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        self.streams.append(stream := bytearray())
        frames = Deframer()
        with contextlib.suppress(ConnectionError):
            while data := await reader.read(500):
                stream += data
                for frame in frames.feed(data):
                    self.frames.append(frame)
                    for other in self._writers:
                        if other is not writer and not other.is_closing():
                            other.write(encode(BEACON) + encode(frame))
                    if len(self.frames) == self._hang_up_after:
                        return self.hang_up()


async def transfer(sender, receiver, mtu=None, **settings):
    store, events, ready = MemoryStore(), [], asyncio.Event()

    def note(event):
        events.append(event)
        ready.set()

    receiving = asyncio.create_task(receive(store, kiss=receiver, on_event=note, **settings))
    await ready.wait()
    link = {"rate": 500_000, "turnaround": 0, "guard": "10 ms", "mtu": mtu}
    async with asyncio.timeout(60):
        sent = await send(MemorySource({"a": DATA}), kiss=sender, receivers=1, **link, **settings)
        await receiving
    assert sent.succeeded and store.files == {"a": DATA}
    return sent, events


async def test_a_file_crosses_among_strangers_and_no_setting_is_sent_unasked():
    async with Hub() as hub:
        sent, events = await transfer(Modem(hub.where), Modem(hub.where, call="N0CALL-2"))
    assert sent.results[0].address == "N0CALL-2"
    assert {piece[0] for stream in hub.streams for piece in stream.split(b"\xc0") if piece} == {0}
    assert all(15 <= len(frame) <= 255 for frame in hub.frames)
    assert "Dropped" not in {type(event).__name__ for event in events}


@pytest.mark.parametrize("call", [None, "N0CALL"])
async def test_a_modem_with_one_frame_size_gets_no_other(call):
    async with Hub() as hub:
        modem = Modem(hub.where, call=call, pad=126)
        await transfer(modem, modem, mtu=126)
    assert {len(frame) for frame in hub.frames} == {126}


async def test_the_least_mtu_that_a_refusal_names_counts_the_wrapping_and_will_do():
    async with Hub() as hub:
        modem = Modem(hub.where, call="N0CALL")
        with pytest.raises(ValueError, match=r"mtu = 30 B is too small .* would do is 49 B"):
            await send(MemorySource({"a": DATA}), kiss=modem, rate=500_000, mtu=30)
        await transfer(modem, modem, mtu=49)
    assert max(len(frame) for frame in hub.frames) == 49


async def test_a_transfer_outlives_its_connections_and_settings_are_sent_again(caplog):
    async with Hub(hang_up_after=12) as hub:
        await transfer(hub.where, hub.where, persist=192, txdelay=0.15)
    assert [stream[:9].hex(" ") for stream in hub.streams] == ["c0 01 0f c0 c0 02 db dc c0"] * 4
    assert caplog.text.count("Lost the modem") == caplog.text.count("is back") == 2


async def test_a_sender_whose_modem_never_returns_gives_up(monkeypatch):
    monkeypatch.setattr(kiss_link, "_GIVE_WAY", 50 * MILLISECOND)
    async with Hub() as hub:
        modem = Modem(hub.where)
        rate = replace(modem.radio(500_000), turnaround=0, guard=MILLISECOND)
        sending = asyncio.create_task(
            send(MemorySource({"a": DATA}), kiss=modem, rate=rate, receivers=1, timeout=0.3)
        )
        while not hub.frames:
            await asyncio.sleep(0.01)
    assert not (await asyncio.wait_for(sending, 60)).succeeded


def plug_in(path):
    master, slave = os.openpty()
    path.unlink(missing_ok=True)
    path.symlink_to(os.ttyname(slave))
    os.close(slave)
    return master


async def test_a_serial_port_passes_every_byte_also_after_it_is_plugged_in_again(tmp_path, caplog):
    frame, master = bytes(range(256)), plug_in(tmp_path / "tnc")
    with contextlib.closing(await KissLink.open(Modem(str(tmp_path / "tnc")))) as link:
        for _ in range(2):
            os.write(master, encode(b"\xd5" + frame))
            await link.wait(None)
            while not (arrivals := link.read()):
                await link.wait(None)
            assert arrivals[0][1] == [frame]
            link.send(link.now(), link.now(), [frame], None)
            assert os.read(master, 1_000) == encode(b"\xd5" + frame)
            os.close(master)
            master = plug_in(tmp_path / "tnc")
            caplog.clear()
            async with asyncio.timeout(30):
                while "is back" not in caplog.text:
                    link.read()
                    await link.wait(None)
    os.close(master)


async def test_a_modem_that_cannot_be_opened_gets_advice(tmp_path):
    async def refusal(where):
        with pytest.raises(OSError) as raised:
            await KissLink.open(Modem(str(where)))
        assert str(where) in raised.value.strerror
        return raised.value.strerror

    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        assert "refused. Start it first" in await refusal(f"127.0.0.1:{unheard.getsockname()[1]}")
    assert "plugged in" in await refusal(tmp_path / "missing")
    (tmp_path / "file").write_text("precious")
    assert "Not a serial port" in await refusal(tmp_path / "file")
    assert (tmp_path / "file").read_text() == "precious"
    master = plug_in(tmp_path / "tnc")
    with contextlib.closing(await KissLink.open(Modem(str(tmp_path / "tnc")))):
        assert "Stop the program" in await refusal(tmp_path / "tnc")
    with mock.patch("os.open", side_effect=PermissionError(errno.EACCES, "")):  # root may open anything
        assert "dialout" in await refusal(tmp_path / "tnc")
    os.close(master)


@pytest.mark.parametrize(
    ("where", "options", "said"),
    [
        ("localhost", {}, "neither HOST:PORT nor"),
        ("127.0.0.1:0", {}, "port must be from 1"),
        ("127.0.0.1:1", {"txdelay": 2_551 * MILLISECOND}, "txdelay"),
        ("127.0.0.1:1", {"persist": 256}, "persist"),
        ("127.0.0.1:1", {"txdelay": 0.3}, "whole number"),
        ("./tnc", {"serial_speed": 9_601}, "no speed of 9601"),
    ],
)
def test_a_modem_that_cannot_be_is_refused(where, options, said):
    with pytest.raises(ValueError, match=said):
        Modem(where, **options)


async def test_an_encrypted_file_crosses_in_frames_that_a_modem_takes():
    async with Hub() as hub:
        await transfer(hub.where, hub.where, key=bytes(16), encrypt=True)
    assert all(frame[1] >> 4 == 3 and len(frame) <= 255 for frame in hub.frames)
