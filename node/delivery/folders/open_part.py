"""The part that is being written: one file of a transfer, as it grows in the work folder.

A file that may not be overwritten can have the part's name already. That *rival* is compared with the bytes
as they come, so that a difference ends the file at once, and an equal one need not be read again.
"""

import os
from io import BufferedReader

from turncast.node.delivery.omissions import Cause, Unfit
from turncast.node.delivery.stores.disk import append, start_flushing
from turncast.node.wire.manifest import Entry, Kind

Version = tuple[int, ...]  # changes when a file is written or replaced. Empty for none


def version_of(status: os.stat_result) -> Version:
    return status.st_ino, status.st_size, status.st_mtime_ns


class OpenPart:
    """Serves one part after another."""

    def __init__(self, flush: bool) -> None:
        self._flush = flush
        self._file: int | None = None
        self._length = 0
        self._rival: BufferedReader | None = None
        self._rival_version: Version = ()

    @property
    def file(self) -> int:
        assert self._file is not None
        return self._file

    @property
    def equal_rival(self) -> Version:
        """The rival's version, if all of the part was compared with it."""
        return self._rival_version if self._rival is not None and self._rival.tell() == self._length else ()

    def open(self, folder: int, index: int, entry: Entry, written: int) -> None:
        """Go on after the `written` bytes of an earlier attempt."""
        mode = 0o777 if entry.kind is Kind.EXECUTABLE else 0o666
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW | (0 if written else os.O_TRUNC)
        self._file = os.open(
            f"{index}.part", flags, mode if entry.mode is None else entry.mode | 0o600, dir_fd=folder
        )
        self._length = written and os.lseek(self._file, written, os.SEEK_SET)

    def compare_with(self, rival: int) -> None:
        self._rival = open(rival, "rb")  # noqa: SIM115
        self._rival_version = version_of(os.fstat(rival))

    def write(self, data: memoryview) -> None:
        rival = self._rival
        if rival is not None and rival.tell() == self._length and rival.read(len(data)) != bytes(data):
            raise Unfit(Cause.EXISTS)
        append(self.file, self._length, data)
        if self._flush:
            start_flushing(self.file, self._length, self._length + len(data))
        self._length += len(data)

    def detach(self) -> int:
        """The part's descriptor, which is now the caller's to close."""
        file, self._file = self.file, None
        return file

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
        if self._rival is not None:
            self._rival.close()
        self._file = self._rival = None
