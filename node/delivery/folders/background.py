"""A store whose hashing, writing and flushing happen in a thread, for receivers on real networks.

What a receiver reports then depends on how fast its disk is. So nothing that must repeat exactly uses this.
"""

import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from turncast.node.delivery.arrival import Arrival
from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.folders.folder_store import FolderStore
from turncast.node.delivery.interfaces import Refusal
from turncast.node.delivery.omissions import Fault
from turncast.node.delivery.stores.unpacking import Unpacker
from turncast.node.delivery.worker import Worker
from turncast.node.events import FileRecord
from turncast.node.flow.wants import Wants
from turncast.node.wire.manifest import Layout

_BACKLOG = 16 << 20
_JOB_WEIGHT = 512  # bytes that the objects around a block take
_GRACE = 0.02  # seconds that the station waits at a turning point, since a needless round costs more
_NAMING_INTERVAL = 0.5  # seconds in which files gather for one flush


class BackgroundStore:
    def __init__(self, store: FolderStore) -> None:
        self._store = store
        self.ordered, self.holds_files, self.begun = store.ordered, store.holds_files, store.begun
        self.unproven_cache = store.unproven_cache
        self.held, self.readmit = store.held, store.readmit
        self.seen, self.remember = store.seen, store.remember
        self.has_room, self.date = store.has_room, store.date

    def open(
        self, fingerprint: bytes, any_order: bool = False, arrival: Arrival | None = None
    ) -> "_BackgroundSink":
        return _BackgroundSink(self._store.open(fingerprint, any_order, arrival))


class _BackgroundSink:
    """It runs ahead of its unpacker within a pass, and waits for it wherever a pass may end."""

    def __init__(self, unpacker: Unpacker) -> None:
        self._unpacker, self._worker = unpacker, Worker()
        self._wants, self.offset = unpacker.wants, unpacker.offset
        self._named_at = 0.0
        self._unnamed = self._closing = False
        self.busy = True
        self._worker.put(self._catch_up)

    @property
    def wants(self) -> Wants:
        latest = self._unpacker.wants
        return latest if latest.provisional else self._wants

    @property
    def padding(self) -> int:
        """Of a pipe, whatever the unpacker has not looked at yet may be."""
        unpacker = self._unpacker
        piped = unpacker.layout is not None and unpacker.layout.piped
        return unpacker.padding + max(0, self.offset - unpacker.offset) * piped

    @property
    def layout(self) -> Layout | None:
        return self._unpacker.layout

    @property
    def size(self) -> int | None:
        return self._unpacker.size

    @property
    def files(self) -> Sequence[FileRecord]:
        return self._unpacker.files

    @property
    def faults(self) -> Mapping[int, Fault]:
        return self._unpacker.faults.copy()

    @property
    def finished(self) -> bool:
        return not self.busy and self._unpacker.finished

    def ready(self) -> bool:
        if (
            self._unnamed
            and not self._worker.backlog
            and time.monotonic() >= self._named_at + _NAMING_INTERVAL
        ):
            self._worker.put(self._catch_up)
        idle = not self._worker.backlog
        self._worker.check()
        if idle:
            self._wants, self.offset = self._unpacker.wants, self._unpacker.offset
        self.busy = not idle or (self._unnamed and not self._unpacker.finished)
        return idle or (not self._at_turning_point() and self._worker.backlog < _BACKLOG)

    def write(self, data: bytes | memoryview, at: int | None = None) -> None:
        start = self.offset if at is None else at

        def job() -> None:
            if not self._closing:
                self._unpacker.write(data, start)
                self._catch_up()

        self.busy = self._unnamed = True
        self._worker.put(job, len(data) + _JOB_WEIGHT)
        if not self._wants.provisional:
            following = self._wants.wanted.next(max(self.offset, start + len(data)))
            self.offset = min(following, self.size or following)
        if self._at_turning_point():
            self._worker.wait(_GRACE)

    def skip(self, to: int) -> None:
        def job() -> None:
            self._unpacker.skip(to)
            self._catch_up()

        self.busy, self.offset = True, to
        self._worker.put(job)

    def _at_turning_point(self) -> bool:
        return self._wants.provisional or self.offset == self.size

    def _catch_up(self) -> None:
        while self._unpacker.working and not self._closing:
            self._unpacker.step()
        self._unnamed = time.monotonic() < self._named_at + _NAMING_INTERVAL
        if not self._unnamed:
            self._unpacker.ready()
            self._named_at = time.monotonic()

    def recall(self, start: int, stop: int) -> bytes:
        return self._unpacker.recall(start, stop)

    def cache(self, shape: str) -> DiskCache:
        return self._unpacker.cache(shape)

    def drain(self) -> None:
        self._worker.wait()
        self._worker.check()
        self._wants, self.offset, self.busy = self._unpacker.wants, self._unpacker.offset, False

    def close(self) -> None:
        # Blocks in hand are written, since they are nowhere else. Hashing can take minutes, and can wait.
        self._closing = self._unpacker.working
        with suppress(Refusal):
            self.drain()
        self._unpacker.close()
