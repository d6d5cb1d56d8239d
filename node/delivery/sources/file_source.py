"""Files and folders on disk as a `Source`.

What is sent is what a reader of the file would get, or the file is named as left out. A receiver believes
whatever matches the hash, so a file is given one only if all its bytes were read from a single version.
"""

import logging
import os
from collections.abc import Sequence
from typing import Self

from turncast.node.delivery.sources.file_versions import FileVersion, await_tick, open_to_read
from turncast.node.delivery.sources.listing import Listing
from turncast.node.delivery.sources.packing import Packer
from turncast.node.wire.frames import NO_FINGERPRINT
from turncast.node.wire.manifest import printable

_log = logging.getLogger("turncast")


class FileSource(Packer):
    """Each path is sent under its last part, a folder with all that is in it.

    A path that cannot be sent is an error. A member of a folder that cannot is only left out, and so is any
    file that changes before it has been read. Receivers can go on with a `resumable` one after a restart.
    """

    def __init__(self, paths: Sequence[str | os.PathLike[str]], *, resumable: bool = True) -> None:
        if not paths:
            raise ValueError("There is nothing to send: give at least one file or folder.")
        self.paths = [os.fspath(path) for path in paths]
        self.listing = listing = Listing(self.paths)
        # Each file's at its first reading, or None if it had changed by then.
        self._versions: dict[str, FileVersion | None] = {}
        self._open: tuple[str, int] | None = None
        for path in listing.special:
            _log.warning("Leaving out %s, which is no plain file or folder.", printable(path))
        fingerprint = listing.fingerprint if resumable else NO_FINGERPRINT
        super().__init__(listing.entries, self._read_file, fingerprint, listing.unsent, self._has_changed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        if self._open is not None:
            os.close(self._open[1])
            self._open = None

    def _read_file(self, name: str, offset: int, size: int) -> bytes:
        if (content := self.listing.snapshots.get(name)) is not None:
            return content[offset : offset + size]
        return os.pread(self._descriptor(name), size, offset)

    def _has_changed(self, name: str) -> bool:
        if name in self.listing.snapshots:
            return False
        status, version = os.fstat(self._descriptor(name)), self._versions[name]
        return version is None or not version.fits(status)

    def _descriptor(self, name: str) -> int:
        if self._open is not None and self._open[0] == name:
            return self._open[1]
        self.close()
        path, entry = self.listing.files[name]
        self._open = name, open_to_read(path)
        if name not in self._versions:
            await_tick(status := os.fstat(self._open[1]))
            as_listed = status.st_size, status.st_mode & 0o777, status.st_mtime_ns
            self._versions[name] = (
                FileVersion.of(status) if as_listed == (entry.size, entry.mode, entry.time) else None
            )
        return self._open[1]
