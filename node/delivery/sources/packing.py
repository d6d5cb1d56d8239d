"""Lays files out as one stream, and hashes them as they are read."""

import copy
import hashlib
import logging
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from turncast.node.delivery.omissions import explain_note
from turncast.node.delivery.worker import Worker
from turncast.node.events import FileRecord, LeftOut
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import (
    HASH_SIZE,
    VOID,
    Entry,
    Kind,
    Layout,
    encode_manifest,
    encode_manifest_2,
    printable,
)

_log = logging.getLogger("turncast")

HASH_STEP = 128 << 20  # the most that is hashed in one go to catch up, so that the station keeps answering
HASH_PIECE = 1 << 20
FILE_COST = 32 << 10  # opening a file takes about as long as hashing this much
_HASHED_AHEAD = 32 << 20  # the most that is hashed before the first frame, which takes some 50 ms
_FILES_AHEAD = 4_096
_HELD = 32 << 20  # the most that is kept in memory, of files that have changed or may
_HASHED_ASIDE = 256 << 10  # the least that repays a thread
_UNHASHED = 8 << 20  # and the most that waits for it


def stream_size(name: str, size: int) -> int:
    """The length of the stream that carries one file."""
    return len(encode_manifest([Entry(name, Kind.FILE, size)])) + size + HASH_SIZE


class _Contents:
    """The files' bytes and hashes, whatever their layout. A file that is left out is zeros from then on."""

    def __init__(
        self,
        entries: Sequence[Entry],
        read_file: Callable[[str, int, int], bytes],
        has_changed: Callable[[str], bool],
    ) -> None:
        self.digests: dict[int, bytes] = {}
        self.left_out: list[LeftOut] = []
        self._entries, self._read_file, self._has_changed = entries, read_file, has_changed
        self._held: dict[int, bytes] = {}
        self.room = _HELD
        self._hashing: dict[int, tuple[hashlib._Hash, int]] = {}
        self._worker = Worker()

    def read(self, index: int, at: int, size: int) -> bytes:
        if at:
            self.catch_up(index, at, at)
        data = self._read(index, at, size)
        if index not in self.digests:
            self._hash(index, at, data)
        return data

    def digest(self, index: int) -> bytes:
        if index not in self.digests:
            if size := self._entries[index].size:
                self.catch_up(index, size, size)
            else:
                self._hash(index, 0, b"")
        return self.digests[index]

    def lag(self, index: int, wanted: int) -> int:
        """How many of a file's first `wanted` bytes are not hashed."""
        if index in self.digests:
            return 0
        return max(0, wanted - self._hashing[index][1]) if index in self._hashing else wanted

    def catch_up(self, index: int, wanted: int, most: int) -> int:
        """Hash what receivers had no need of, and say how much that was."""
        done = 0
        while done < most and (lag := self.lag(index, wanted)):
            data = self._read(index, wanted - lag, min(HASH_PIECE, lag))
            if index not in self.digests:
                self._hash(index, wanted - lag, data)
            done += len(data)
        return done

    def _hash(self, index: int, at: int, data: bytes) -> None:
        state, hashed = self._hashing.pop(index) if index in self._hashing else (hashlib.sha256(), 0)
        fresh = memoryview(data)[hashed - at :]
        self._update(state, fresh, last=hashed + len(fresh) >= self._entries[index].size)
        if hashed + len(fresh) < self._entries[index].size:
            self._hashing[index] = state, hashed + len(fresh)
        else:
            self.digests[index] = state.digest()

    def _update(self, state: "hashlib._Hash", data: memoryview, last: bool) -> None:
        """The long pieces of a large file are hashed in a thread, beside the making of frames."""
        if last or len(data) < _HASHED_ASIDE:
            self._worker.wait()
            state.update(data)
        else:
            self._worker.wait(backlog=_UNHASHED)
            self._worker.put(partial(state.update, data), len(data))

    def _read(self, index: int, at: int, size: int) -> bytes:
        if self.digests.get(index) == VOID:
            return bytes(size)
        try:
            if (data := self._read_unchanged(index, at, size)) is not None:
                return data
            reason = "changed while it was being sent"
        except OSError as error:
            if len(self._entries) == 1:
                raise  # there is no rest to deliver
            reason = f"could not be read: {error.strerror or str(error).rstrip('.')}"
        self.digests[index] = VOID
        self.leave_out(self._entries[index].name, reason)
        return bytes(size)

    def _read_unchanged(self, index: int, at: int, size: int) -> bytes | None:
        if index not in self._held:
            name = self._entries[index].name
            data = self._read_file(name, at, size)
            if len(data) == size and not self._has_changed(name):
                return data
            # Its hash may show that the change was harmless, as when a log has grown.
            if not self.hold(index):
                return None
        return self._held[index][at : at + size]

    def hold(self, index: int) -> bool:
        """Keep a file in memory from now on, if there is room, and if it still matches its hash."""
        entry = self._entries[index]
        if index not in self._held and index in self.digests and entry.size <= self.room:
            content = self._read_file(entry.name, 0, entry.size)
            if hashlib.sha256(content).digest() == self.digests[index]:
                self._held[index], self.room = content, self.room - entry.size
        return index in self._held

    def leave_out(self, name: str, reason: str) -> None:
        self.left_out.append(LeftOut(name, reason))
        _log.warning("Leaving out %s, which %s.", printable(name), reason)


class Packer:
    """A `Source` that can be read anywhere. It starts as version 1 of the stream.

    `has_changed` is asked after each reading, and says whether the file is another than at its first.
    """

    floor = 0

    def __init__(
        self,
        entries: Sequence[Entry],
        read_file: Callable[[str, int, int], bytes],
        fingerprint: bytes = NO_FINGERPRINT,
        unsent: Sequence[LeftOut] = (),
        has_changed: Callable[[str], bool] = lambda name: False,
    ) -> None:
        self.fingerprint = fingerprint
        self._entries = entries
        self._unsent = [Entry(printable(each.name), Kind.UNSENT) for each in unsent]
        self._manifest = self._manifest_1 = encode_manifest(entries)
        self._layout = Layout(entries, len(self._manifest), 1)
        self._tabled = 0  # this many files, from the first on, have their hashes
        self._contents = _Contents(entries, read_file, has_changed)
        for each in unsent:
            self._contents.leave_out(each.name, each.reason)

    @property
    def size(self) -> int:
        return self._layout.size

    @property
    def files(self) -> list[FileRecord]:
        hashed = ((self._entries[index], digest) for index, digest in sorted(self._contents.digests.items()))
        return [
            FileRecord(entry.name, entry.size, digest.hex()) for entry, digest in hashed if digest != VOID
        ]

    @property
    def left_out(self) -> list[LeftOut]:
        return self._contents.left_out

    @property
    def all_left_out(self) -> bool:
        return len(self._entries) == 1 and self._contents.digests.get(0) == VOID

    @property
    def index(self) -> list[range]:
        layout = self._layout
        return [range(layout.head), *[layout.table] * (not layout.ahead)] if layout.version > 1 else []

    @property
    def head(self) -> int:
        return self._layout.head

    def for_wire(self, version: int) -> "Packer":
        other, entries = copy.copy(self), self._entries
        # With no fingerprint it may be a seeded run, whose frames must show nothing of the host.
        bare = self.fingerprint == NO_FINGERPRINT
        if version == 1:
            if not bare and any(entry.mode is not None for entry in entries):
                _log.warning("Wire version 1 carries no modes or times, and sends unchanged files again.")
            other._manifest, other._layout = self._manifest_1, Layout(entries, len(self._manifest_1), 1)
            return other
        if bare:
            entries = [Entry(entry.name, entry.kind, entry.size) for entry in entries]
        entries, files = [*entries, *self._unsent], self._layout.files
        ahead = len(files) <= _FILES_AHEAD and sum(entry.size for entry in entries) <= _HASHED_AHEAD
        hashes = b"".join(map(self._contents.digest, files)) if ahead else None
        other._manifest = encode_manifest_2(entries, hashes)
        other._layout = Layout(entries, len(other._manifest), 2, ahead)
        return other

    def hold_small_files(self) -> None:
        """Put them out of reach of any change, which would also spoil the repair of their neighbours."""
        for index in sorted(self._layout.files, key=lambda index: self._entries[index].size)[:_FILES_AHEAD]:
            if self._entries[index].size <= self._contents.room:
                self._contents.digest(index)
                with suppress(OSError):  # which will show again when it is read
                    self._contents.hold(index)

    def explain(self, note: bytes) -> str:
        return explain_note(self._layout.entries, note)

    def available(self, offset: int) -> int:
        layout, contents = self._layout, self._contents
        if layout.ahead:
            return layout.size
        index = bisect_right(layout.starts, offset) - 1
        if 0 <= index < len(self._entries):
            wanted = min(offset - layout.starts[index], self._entries[index].size)
            contents.catch_up(index, wanted, HASH_STEP)
            if contents.lag(index, wanted):
                return offset
        if not layout.table:
            return layout.size
        # The table needs every hash, so also those of the files before `offset` that nobody asked for.
        work = 0
        while self._tabled < len(layout.files) and (earlier := layout.files[self._tabled]) < index:
            size = self._entries[earlier].size
            if contents.lag(earlier, size):
                if work >= HASH_STEP:
                    return offset
                work += FILE_COST + contents.catch_up(earlier, size, HASH_STEP)
            self._tabled += not contents.lag(earlier, size)
        return layout.size

    def read(self, offset: int, size: int) -> bytes:
        end = min(offset + size, self.size)
        pieces = []
        while offset < end:
            pieces.append(self._piece(offset, end - offset))
            offset += len(pieces[-1])
        return b"".join(pieces)

    def align(self, block_bytes: int) -> None:
        pass

    def pad(self, multiple: int) -> int:
        return 0  # its stream has ended

    def release(self, offset: int) -> None:
        pass

    def _piece(self, offset: int, most: int) -> bytes:
        layout = self._layout
        if offset < layout.head:
            return self._manifest[offset : offset + most]
        if offset in layout.table:
            place, at = divmod(offset - layout.table.start, HASH_SIZE)
            return self._contents.digest(layout.files[place])[at : at + most]
        index = bisect_right(layout.starts, offset) - 1
        size, at = self._entries[index].size, offset - layout.starts[index]
        if at >= size:
            return self._contents.digest(index)[at - size : at - size + most]
        return self._contents.read(index, at, min(most, size - at))


class MemorySource(Packer):
    """Sends files that are held in memory, given as a mapping from plain names to bytes."""

    def __init__(self, files: Mapping[str, bytes]) -> None:
        entries = [Entry(name, Kind.FILE, len(data)) for name, data in files.items()]
        super().__init__(entries, lambda name, at, size: files[name][at : at + size])
