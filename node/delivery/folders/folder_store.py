"""A folder on disk as a `Store`."""

import errno
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from turncast.node.delivery.arrival import Arrival, Clock
from turncast.node.delivery.folders.folder_target import FolderTarget
from turncast.node.delivery.folders.history import History
from turncast.node.delivery.folders.unproven import UnprovenCache
from turncast.node.delivery.folders.work_folder import WorkFolder, is_as_left, parts_in
from turncast.node.delivery.interfaces import Refusal, unwritable
from turncast.node.delivery.stores.seen import Seen
from turncast.node.delivery.stores.unpacking import Unpacker
from turncast.node.events import Status
from turncast.node.settings import Stamp
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import RESERVED, Kind, encode_manifest, parse_manifest, printable


class FolderStore:
    """Puts each file under its name in `path`, once its SHA-256 matches and it is on the disk.

    A file that is there already is accepted if it is the same, and replaced only with `overwrite`,
    and never by a transfer earlier than the one that brought it. The folder is made again if it is removed.
    Without `flush` nothing waits for the disk, and a power cut soon after a transfer can lose it.
    """

    ordered = False

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        flush: bool = True,
        clock: Clock = time.time_ns,
    ) -> None:
        self._root = Path(path).absolute()
        self._overwrite, self._flush = overwrite, flush
        if self._root.exists() and not self._root.is_dir():
            raise ValueError(f"{printable(str(path))} is not a folder.")
        self._root.mkdir(parents=True, exist_ok=True)
        if not os.access(self._root, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
        self._readmitted: set[bytes] = set()
        self._seen = Seen(self._root / f"{RESERVED}seen", flush=flush)
        self._history = History(self._root, self._seen, clock)
        self.seen, self.date = self._seen.seen, self._history.arrivals.date

    def has_room(self, size: int) -> bool:
        with suppress(OSError):
            usage = shutil.disk_usage(self._root)
            return not usage.total or size <= usage.free
        return True

    def holds_files(self) -> bool:
        with suppress(OSError), os.scandir(self._root) as listing:
            return any(not each.name.startswith(RESERVED) for each in listing)
        return False

    def begun(self, fingerprint: bytes) -> bool:
        return os.path.isdir(WorkFolder(self._root, fingerprint).path)

    def readmit(self, fingerprint: bytes) -> bool:
        if unfinished := fingerprint != NO_FINGERPRINT and self.begun(fingerprint):
            self._readmitted.add(fingerprint)
        return unfinished

    def held(self, fingerprint: bytes) -> int:
        work = WorkFolder(self._root, fingerprint)
        if not (manifest := _manifest_1(work)):
            return 0
        layout, times = parse_manifest(manifest), work.read("times")
        for index in layout.files:
            entry, written = layout.entries[index], 0
            with suppress(OSError):
                if is_as_left(os.lstat(f"{self._root}/{entry.name}"), entry, times, index):
                    continue
            with suppress(OSError):
                written = parts_in(work.path).get(index, 0)
            return layout.starts[index] + (written if written <= entry.size else 0)
        return 0

    def unproven_cache(self, fingerprint: bytes, shape: str) -> UnprovenCache:
        return UnprovenCache(self._root, fingerprint, shape)

    def open(self, fingerprint: bytes, any_order: bool = False, arrival: Arrival | None = None) -> Unpacker:
        resumable = fingerprint != NO_FINGERPRINT
        work = WorkFolder(self._root, fingerprint if resumable else os.urandom(16))
        arrival = arrival or self.date(Arrival())
        try:
            self._root.mkdir(parents=True, exist_ok=True)
            self._history.begin(arrival)
            target = FolderTarget(
                work,
                self._history,
                arrival,
                overwrite=self._overwrite,
                flush=self._flush,
                resumable=resumable,
            )
        except BlockingIOError:
            raise Refusal(
                Status.BUSY, "Another receiver is putting the same files into this folder."
            ) from None
        except OSError as error:
            raise unwritable(error) from error
        target.keeps_finished = fingerprint in self._readmitted
        self._readmitted.discard(fingerprint)
        # In any order the stream may be of either version, and only its own first bytes can tell.
        manifest = b"" if any_order else _manifest_1(work)
        try:
            return Unpacker(target, any_order, manifest)
        except Refusal:
            target.close(resumable=True)
            raise

    def remember(
        self, transfer: int, stamp: Stamp | None = None, fingerprint: bytes = NO_FINGERPRINT
    ) -> None:
        try:
            self._seen.remember(transfer, stamp, fingerprint)
        except OSError as error:
            raise unwritable(error) from error


def _manifest_1(work: WorkFolder) -> bytes:
    """An earlier attempt's manifest as version 1 has it, which the fingerprint fixes. It may be empty."""
    with suppress(ValueError):
        entries = parse_manifest(work.read("manifest")).entries
        return encode_manifest([entry for entry in entries if entry.kind is not Kind.UNSENT])
    return b""
