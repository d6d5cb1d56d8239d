"""`send` and `receive` as real processes."""

import contextlib
import re
import socket
import subprocess
import threading

from support.testbed import TURNCAST
from turncast.node.wire.versions import Versions


def free_port():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def started(*arguments, program=TURNCAST, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    with subprocess.Popen([*program, *map(str, arguments)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def listening(into, *arguments, address="127.0.0.1:0", way="--listen", **options):
    """A receiver that is ready, with its address as `.address`."""
    with started("receive", way, address, "--into", into, *arguments, **options) as process:
        process.said = b""
        while not (found := re.search(rb"Listening on (\S+) as", process.said)):
            line = process.stderr.readline()
            assert line, process.said
            process.said += line
        process.address = found[1].decode()
        yield process


class Relay:
    """Stands before a receiver, and loses the data of all but the first `blocks`.

    So the transfer stays unfinished for as long as a test needs, however slow the host is.
    """

    def __init__(self, receiver, blocks, key=None):
        host, _, port = receiver.rpartition(":")
        self.blocks = blocks
        self._receiver, self._wire = (host, int(port)), Versions(key)
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._socket.settimeout(0.1)
        self._socket.bind(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._socket.getsockname()[1]}"
        self._stopped, self._thread = threading.Event(), threading.Thread(target=self._forward)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._stopped.set()
        self._thread.join()
        self._socket.close()

    def _forward(self):
        sender = None
        while not self._stopped.is_set():
            with contextlib.suppress(TimeoutError):
                frame, origin = self._socket.recvfrom(65_535)
                if origin == self._receiver:
                    self._socket.sendto(frame, sender)
                elif getattr(self._wire.parse(frame), "block", 0) < self.blocks:
                    sender = origin
                    self._socket.sendto(frame, self._receiver)


def send(*arguments, program=TURNCAST, **options):
    return subprocess.run(
        [*program, "send", *map(str, arguments)], capture_output=True, timeout=120, **options
    )
