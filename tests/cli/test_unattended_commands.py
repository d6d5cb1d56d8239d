"""--repeat and --latency between real processes."""

import math
import signal
import subprocess

import pytest

from support.cores import KEY, noise
from support.stations import Relay, free_port, listening, started
from support.testbed import wait_until


def test_a_receiver_that_starts_after_a_repeating_sender_gets_the_file(tmp_path):
    (tmp_path / "f").write_bytes(data := noise(300_000))
    address = f"127.0.0.1:{free_port()}"
    with started("send", tmp_path / "f", "--to", address, "--rate", "8Mbit/s", "--repeat") as sender:
        assert b"Sending at" in sender.stderr.readline()
        with listening(tmp_path / "into", "--silent", "--once", address=address) as receiver:
            assert receiver.wait(60) == 0
        assert (tmp_path / "into/f").read_bytes() == data and sender.poll() is None
        sender.send_signal(signal.SIGTERM)
        assert sender.wait(60) == 0


@pytest.mark.slow
def test_each_version_of_a_repeated_file_crosses_a_channel(tmp_path):
    file, copy, address = tmp_path / "f", tmp_path / "into/f", f"127.0.0.1:{free_port()}"
    file.write_bytes(b"first")
    common = "--channel", address, "--patience", 60
    with (
        started("channel", "geo-file", "--listen", address, "--receivers", 1, "--rate", "100k"),
        started("receive", *common, "--into", copy.parent, "--overwrite"),
        started("send", file, *common, "--repeat") as sender,
    ):
        wait_until(lambda: copy.exists() or sender.poll())
        assert sender.poll() is None, sender.stderr.read()
        file.write_bytes(b"second")
        wait_until(lambda: copy.read_bytes() == b"second")


def test_each_line_of_a_live_stream_arrives_before_the_next_is_written():
    with listening("-") as receiver:
        arguments = ("send", "-", "--to", receiver.address, "--rate", "1Mbit/s", "--latency", "20ms")
        with started(*arguments, stdin=subprocess.PIPE) as sender:
            for line in (b"one\n", b"two\n", b"three\n"):
                sender.stdin.write(line)
                sender.stdin.flush()
                assert receiver.stdout.readline() == line
            sender.stdin.close()
            assert (sender.wait(60), receiver.wait(60)) == (0, 0)


@pytest.mark.slow
def test_a_keyed_receiver_that_is_restarted_finishes_what_is_repeated(tmp_path):
    (tmp_path / "set").mkdir()
    for name, size in (("a", 1_000), ("b", 200_000)):
        (tmp_path / "set" / name).write_bytes(noise(size))
    (tmp_path / "key").write_bytes(KEY)
    key, into = ("--key-file", tmp_path / "key"), tmp_path / "into"
    with listening(into, "--silent", *key) as first, Relay(first.address, blocks=4, key=KEY) as relay:
        arguments = ("--to", relay.address, "--rate", "1Mbit/s", "--repeat", "--block-packets", 16, *key)
        with started("send", tmp_path / "set", *arguments):
            wait_until(lambda: (into / ".turncast-seen").exists())
            first.terminate()
            first.wait(60)
            assert (into / "set/a").exists() and not (into / "set/b").exists()
            relay.blocks = math.inf
            with listening(into, "--silent", "--once", *key, address=first.address) as second:
                assert second.wait(60) == 0
    assert (into / "set/b").read_bytes() == noise(200_000)
