"""Tells one version of a file on disk from the next, and reads those files that will not hold still.

Every write sets a file's `st_ctime`, which no program can set back. So bytes that were read while it stayed
the same belong to one version. That holds only once the clock has ticked since the last write.
"""

import errno
import os
import time
from typing import NamedTuple

_TICK = 12_000_000  # nanoseconds; the clock that stamps files may move only a hundred times a second
_PAGE_SIZES = (4_096, 16_384, 65_536)  # what /sys gives as any file's size
_ATTEMPTS = 5


class FileVersion(NamedTuple):
    inode: int
    size: int
    modified: int
    changed: int

    @classmethod
    def of(cls, status: os.stat_result) -> "FileVersion":
        return cls(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def fits(self, status: os.stat_result) -> bool:
        """A file that is deleted or replaced while we have it open gets a new time, but stays what it was."""
        later = FileVersion.of(status)
        return self == later or (not status.st_nlink and self == later._replace(changed=self.changed))


def open_to_read(path: str) -> int:
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK)  # it may be a FIFO by now


def await_tick(status: os.stat_result) -> bool:
    """Wait until another write would change this status, and say whether that took any time."""
    age = time.time_ns() - status.st_ctime_ns
    if fresh := 0 <= age < _TICK:
        time.sleep((_TICK - age) / 1e9)
    return fresh


def snapshot(path: str, status: os.stat_result, most: int) -> bytes | None:
    """The content, if it must be taken now. OSError if that is more than `most` bytes.

    That is so where the stated size is not what a reader gets, as in /proc and /sys. It is also so for a
    file that is being written all the time, such as a busy log, which no later reading would find unchanged.
    """
    if not status.st_blocks and status.st_size in (0, *_PAGE_SIZES):
        content = _read_whole(path, most + status.st_size)
        if len(content) != status.st_size:
            return content
    if status.st_size > most or not await_tick(status):
        return None
    if FileVersion.of(os.stat(path)) == FileVersion.of(status):
        return None
    for _ in range(_ATTEMPTS):
        before, content = FileVersion.of(os.stat(path)), _read_whole(path, 2 * most)
        # Within one tick the time proves nothing, so a second reading must agree.
        if content == _read_whole(path, 2 * most) and before == FileVersion.of(os.stat(path)):
            return content
    return None


def _read_whole(path: str, most: int) -> bytes:
    file, content = open_to_read(path), bytearray()
    try:
        while data := os.read(file, 1 << 16):
            content += data
            if len(content) > most:
                raise OSError(errno.EFBIG, "It is far longer than it says. Send it as standard input", path)
    finally:
        os.close(file)
    return bytes(content)
