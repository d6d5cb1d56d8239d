"""Pipes as a `Source` and a `Store`. A thread does the blocking, and a bounded buffer holds it back."""

import hashlib
import os
import select
import threading

from turncast.node.delivery.arrival import Arrival
from turncast.node.delivery.interfaces import Refusal, unwritable
from turncast.node.delivery.omissions import explain_note
from turncast.node.delivery.pieces import LONGEST_PIECE, PieceWriter
from turncast.node.delivery.stores.memory_store import ForgetfulStore
from turncast.node.delivery.stores.target import Inventory, Target
from turncast.node.delivery.stores.unpacking import Unpacker
from turncast.node.delivery.worker import Worker
from turncast.node.events import FileRecord, LeftOut, Status
from turncast.node.settings import MAX_WINDOW_BYTES
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import (
    Entry,
    Kind,
    Layout,
    encode_manifest,
    encode_manifest_2,
)

_WRITE_BEHIND = 4 << 20
_LAST_WRITES = 1  # seconds that a reader is given to take what came of a stream that was cut short
_GIVEN_AWAY = "Refused: the output has been given to another transfer."


# The program at the other end may have made the descriptor non-blocking, which holds for us too.
def _read(descriptor: int) -> bytes:
    while True:
        try:
            return os.read(descriptor, LONGEST_PIECE)
        except BlockingIOError:
            select.select([descriptor], [], [])


def _write(descriptor: int, data: memoryview) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


class PipeSource:
    """Sends what can be read from a descriptor as one file, keeping only what a receiver may still need.

    The stream's `version` is the same on either wire, so that receivers can go on if the sender falls back.
    """

    fingerprint = NO_FINGERPRINT
    left_out: tuple[LeftOut, ...] = ()
    index: tuple[range, ...] = ()
    head = 0
    all_left_out = False

    def __init__(self, descriptor: int, name: str, version: int = 1) -> None:
        self.size: int | None = None
        self.floor = 0
        self.files: list[FileRecord] = []
        self._entries = [Entry(name, Kind.PIPE)]
        self._version, self._writer = version, PieceWriter(version)
        self._buffer = bytearray((encode_manifest if version == 1 else encode_manifest_2)(self._entries))
        self._changed = threading.Condition()
        self._unframed: list[bytes] = []  # read, but not yet in the stream
        self._unframed_bytes = 0
        self._sha256: bytes | None = None  # once the pipe has ended
        self._error: OSError | None = None
        threading.Thread(target=self._read_all, args=(descriptor, name), daemon=True).start()

    def _read_all(self, descriptor: int, name: str) -> None:
        sha256, size = hashlib.sha256(), 0
        try:
            while data := _read(descriptor):
                sha256.update(data)
                size += len(data)
                with self._changed:
                    self._unframed.append(data)
                    self._unframed_bytes += len(data)
                    self._changed.wait_for(
                        lambda: len(self._buffer) + self._unframed_bytes < MAX_WINDOW_BYTES
                    )
        except OSError as error:
            self._error = error
            return
        with self._changed:
            self._sha256 = sha256.digest()
            self.files.append(FileRecord(name, size, sha256.hexdigest()))

    @property
    def _end(self) -> int:
        return self.floor + len(self._buffer)

    def for_wire(self, version: int) -> "PipeSource":
        return self

    def explain(self, note: bytes) -> str:
        return explain_note(self._entries, note)

    def available(self, offset: int) -> int:
        if self._error is not None:
            raise OSError(f"Cannot read the input: {self._error.strerror}.")
        with self._changed:
            # The stream grows here and not in the thread, so that it never changes while the core is at work.
            for data in self._unframed:
                for part in self._writer.pieces(self._end, data):
                    self._buffer += part
            self._unframed, self._unframed_bytes = [], 0
            if self._sha256 is not None and self.size is None:
                self._buffer += self._writer.end(self._end, self._sha256)
                self.size = self._end
        return self._end

    def read(self, offset: int, size: int) -> bytes:
        with self._changed:
            return bytes(self._buffer[offset - self.floor : offset - self.floor + size])

    def align(self, block_bytes: int) -> None:
        if self._version == 1:
            raise ValueError("A latency needs a pipe with version 2 of the stream.")
        self._writer.align(block_bytes)

    def pad(self, multiple: int) -> int:
        if self.size is not None:
            return 0
        end = self._end
        self._buffer += bytes(-end % multiple)
        return end

    def release(self, offset: int) -> None:
        with self._changed:
            count = min(max(0, offset - self.floor), len(self._buffer))
            del self._buffer[:count]
            self.floor += count
            self._changed.notify()


class PipeStore(ForgetfulStore):
    """Writes the one file of one transfer to a descriptor as it arrives, and so before it is verified.

    A transfer that starts over goes on where it was, if it brings the same bytes up to there.
    """

    ordered = True

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._latest: tuple[bytes, _PipeTarget] | None = None

    def open(self, fingerprint: bytes, any_order: bool = False, arrival: Arrival | None = None) -> Unpacker:
        if self._latest is not None and (self._latest[0] != fingerprint or not self._latest[1].interrupted):
            raise Refusal(Status.BUSY, _GIVEN_AWAY)
        self._latest = fingerprint, _PipeTarget(self._descriptor, self._latest[1] if self._latest else None)
        return Unpacker(self._latest[1])


class _PipeTarget(Target):
    def __init__(self, descriptor: int, earlier: "_PipeTarget | None") -> None:
        super().__init__()
        self.interrupted = False
        self._descriptor, self._worker = descriptor, Worker()
        self._committed = self._ended = False
        self._length = 0
        self._given: tuple[int, bytes] = earlier._given if earlier else (0, b"")  # how much, and its hash
        if earlier is not None:
            self._worker.put(earlier._worker.wait)

    def begin(self, manifest: bytes, layout: Layout) -> Inventory:
        if len(layout.entries) != 1 or not layout.files:
            raise Refusal(Status.UNACCEPTABLE, "Only a single file can go to a pipe. Receive into a folder.")
        return super().begin(manifest, layout)

    def write(self, index: int, data: memoryview) -> None:
        repeated, self._length = max(0, self._given[0] - self._length), self._length + len(data)
        if 0 < repeated <= len(data):
            (state := self.hashed.copy()).update(data[:repeated])
            if state.digest() != self._given[1]:
                self._length = 0
                raise Refusal(Status.BUSY, _GIVEN_AWAY)
        copy = memoryview(bytes(data[repeated:]))
        self._worker.put(lambda: _write(self._descriptor, copy), len(copy))

    def commit(self, index: int, sha256: bytes) -> None:
        if self._length < self._given[0]:
            raise Refusal(Status.BUSY, _GIVEN_AWAY)
        self._committed = self._ended = True

    def put_aside(self, index: int, keep: bool) -> None:
        self._ended = True

    def ready(self) -> bool:
        backlog = self._worker.backlog
        try:
            self._worker.check()
        except OSError as error:
            raise unwritable(error) from error
        return backlog <= (0 if self._ended else _WRITE_BEHIND)

    def close(self, resumable: bool) -> None:
        self._worker.wait(_LAST_WRITES)
        self.interrupted = resumable and not self._committed
        if self._length > self._given[0]:
            self._given = self._length, self.hashed.digest()
