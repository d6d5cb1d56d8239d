"""Writing so that holes stay holes, and flushing so that many small files cost little."""

import errno
import fcntl
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache

_PAGE = 4_096
_ZEROS = bytes(_PAGE)
_WRITE_BACK = 8 << 20
_FLUSHED_SINGLY = (
    16  # flushing a whole file system also waits for other programs' data, so it must repay that
)
_CANNOT_FLUSH = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


def append(file: int, at: int, data: memoryview) -> None:
    """Add to a file whose length and position are `at`. Pages of zeros take no room."""
    if data[0] and len(data) <= _PAGE - at % _PAGE:
        return _write(file, data)
    skew, written = at % _PAGE, 0
    firsts = bytes(data[:1]) + bytes(data[_PAGE - skew :: _PAGE])  # of each page: few others start with zero
    page = firsts.find(0)
    while page >= 0:
        start, stop = max(0, page * _PAGE - skew), min(len(data), (page + 1) * _PAGE - skew)
        if _ZEROS.startswith(data[start:stop]):
            _write(file, data[written:start])
            written = stop
            if stop == len(data) or firsts[page + 1] or not _ZEROS.startswith(data[stop : stop + _PAGE]):
                os.lseek(file, at + stop, os.SEEK_SET)
        page = firsts.find(0, page + 1)
    if written == len(data):
        os.ftruncate(file, at + written)
    _write(file, data[written:])


def _write(file: int, data: memoryview) -> None:
    while data:
        data = data[os.write(file, data) :]


def start_flushing(file: int, start: int, stop: int) -> None:
    """Now and then as a file grows, so that little is left to wait for at its end."""
    if start // _WRITE_BACK < stop // _WRITE_BACK and hasattr(os, "posix_fadvise"):
        with suppress(OSError):
            os.posix_fadvise(
                file, (stop // _WRITE_BACK - 1) * _WRITE_BACK, _WRITE_BACK, os.POSIX_FADV_DONTNEED
            )


class Flusher:
    """Takes over descriptors of files and folders, and at `flush` puts them all on the disk."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._files: list[int] = []
        self._devices: dict[int, int] = {}  # a descriptor on each that is to be flushed whole

    def add(self, file: int) -> None:
        if not self._enabled:
            os.close(file)
        elif len(self._files) < _FLUSHED_SINGLY or _syncfs() is None:
            self._files.append(file)
            if len(self._files) > _FLUSHED_SINGLY:
                self.flush()
        elif self._devices.setdefault(os.fstat(file).st_dev, file) != file:
            os.close(file)

    def flush(self) -> None:
        try:
            if self._devices and (syncfs := _syncfs()):
                for file in self._devices.values():
                    syncfs(file)
            for file in self._files:
                if os.fstat(file).st_dev not in self._devices:
                    fsync(file)
            if self._files and hasattr(fcntl, "F_FULLFSYNC"):  # on macOS, fsync stops at the drive's cache
                with suppress(OSError):
                    fcntl.fcntl(self._files[-1], fcntl.F_FULLFSYNC)
        finally:
            self.close()

    def close(self) -> None:
        files, self._files, self._devices = [*self._files, *self._devices.values()], [], {}
        for file in files:
            os.close(file)


def fsync(file: int) -> None:
    try:
        os.fsync(file)
    except OSError as error:
        if error.errno not in _CANNOT_FLUSH:
            raise


@cache
def _syncfs() -> Callable[[int], None] | None:
    """Linux's call that flushes one file system, for which Python has no name."""
    import ctypes

    call = getattr(ctypes.CDLL(None, use_errno=True), "syncfs", None)

    def syncfs(file: int) -> None:
        if call is not None and call(file):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    return syncfs if call is not None else None
