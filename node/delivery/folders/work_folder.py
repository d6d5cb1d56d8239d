"""The hidden folder, `.turncast-FINGERPRINT`, in which a transfer keeps what is unfinished.

manifest      The stream's own.
INDEX.part    A file in progress. Its length is the record of progress, so a kill leaves none out of step.
times         Eight bytes an entry: a finished file's time, so that one that has changed is not trusted.
blocks-SHAPE  The cache.
mounts        Folders that each have a work folder of this name for their parts: see `parts`.
"""

import fcntl
import os
import re
import shutil
import stat
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from turncast.node.delivery.folders.places import FOLDER
from turncast.node.wire.manifest import MAX_MANIFEST, RESERVED, Entry, Layout, parse_manifest

KEPT_FOR = 7 * 24 * 3_600  # seconds, after it was last written to
_TIME_SIZE = 8
_SECTOR = 512  # the unit of st_blocks
_NAME = re.compile(re.escape(RESERVED) + "[0-9a-f]{32}")
_PART = re.compile(r"([0-9]+)\.part")
_CACHE = "blocks-"


def _stamp(nanoseconds: int) -> bytes:
    return (nanoseconds % (1 << 8 * _TIME_SIZE)).to_bytes(_TIME_SIZE)


def is_as_left(there: os.stat_result, entry: Entry, times: bytes, index: int) -> bool:
    stamp = times[_TIME_SIZE * index : _TIME_SIZE * (index + 1)]
    unchanged = any(stamp) and stamp in (_stamp(there.st_mtime_ns), _stamp(there.st_ctime_ns))
    return unchanged and stat.S_ISREG(there.st_mode) and there.st_size == entry.size


def was_finished(times: bytes, index: int) -> bool:
    return any(times[_TIME_SIZE * index : _TIME_SIZE * (index + 1)])


def note_finished(times: int, index: int, there: os.stat_result) -> None:
    # By the inode's time: the file's own may be the sender's, which another version can have too.
    os.pwrite(times, _stamp(there.st_ctime_ns), _TIME_SIZE * index)


def parts_in(folder: Path | int) -> dict[int, int]:
    """The length of each part, by its entry."""
    with os.scandir(folder) as listing:
        found = ((_PART.fullmatch(each.name), each) for each in listing)
        return {int(name[1]): each.stat(follow_symlinks=False).st_size for name, each in found if name}


class WorkFolder:
    def __init__(self, root: Path, fingerprint: bytes) -> None:
        self.path = root / f"{RESERVED}{fingerprint.hex()}"

    def lock(self) -> int:
        """Its descriptor, which keeps others out until it is closed. BlockingIOError if it is in use."""
        folder = os.open(self.path, FOLDER | os.O_NOFOLLOW)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(folder)
            raise
        return folder

    def read(self, name: str) -> bytes:
        try:
            with (self.path / name).open("rb") as file:
                return file.read(min(os.fstat(file.fileno()).st_size, 2 * MAX_MANIFEST))
        except OSError:
            return b""

    def layout(self) -> Layout | None:
        """State that makes no sense counts as none."""
        try:
            return parse_manifest(self.read("manifest"))
        except ValueError:
            return None

    def cache(self, shape: str) -> Path:
        """Blocks of any other shape are of no more use."""
        for other in self.path.glob(f"{_CACHE}*"):
            if other.name != _CACHE + shape:
                shutil.rmtree(other, ignore_errors=True)
        return self.path / (_CACHE + shape)

    def cached_bytes(self) -> int:
        total = 0
        for block in self.path.glob(f"{_CACHE}*/*"):
            with suppress(FileNotFoundError):
                total += block.stat().st_size
        return total

    def holds_progress(self) -> bool:
        return bool(
            self.read("times") or any(self.path.glob(f"{_CACHE}*/*")) or any(map(parts_in, self._all()))
        )

    def add_mount(self, name: str) -> None:
        if os.fsencode(name) not in self.read("mounts").split(b"\0"):
            with (self.path / "mounts").open("ab") as file:
                file.write(os.fsencode(name) + b"\0")

    def others(self) -> Iterator["WorkFolder"]:
        """Those beside it that no receiver is using. Each is locked during its turn."""
        for name in filter(_NAME.fullmatch, os.listdir(self.path.parent)):
            other = WorkFolder(self.path.parent, bytes.fromhex(name.removeprefix(RESERVED)))
            try:
                lock = other.lock()
            except OSError:
                continue
            try:
                yield other
            finally:
                os.close(lock)

    def reclaim(self, device: int, short: int, entries: Sequence[Entry] = ()) -> None:
        """Remove others to free so many bytes, or else none.

        Other versions of these entries go first, and then whichever has been idle longest.
        """
        idle = sorted(
            (not other.is_covered_by(entries), other.last_written(), other.path, other.bytes_on(device))
            for other in self.others()
            if other.path != self.path
        )
        doomed = set()
        for *_, path, size in idle:
            if short > 0 and size:
                doomed.add(path)
                short -= size
        for other in self.others() if short <= 0 else ():
            if other.path in doomed:
                other.remove()

    def is_covered_by(self, entries: Sequence[Entry]) -> bool:
        """Whether a transfer of these entries has all of its top-level names."""
        tops = {entry.name for entry in entries if not entry.parent}
        layout = self.layout()
        return layout is not None and all(each.name.partition("/")[0] in tops for each in layout.entries)

    def last_written(self) -> float:
        return max(each.lstat().st_mtime for folder in self._all() for each in (folder, *folder.iterdir()))

    def is_abandoned(self) -> bool:
        return time.time() - self.last_written() > KEPT_FOR

    def bytes_on(self, device: int) -> int:
        inside = (each.lstat() for folder in self._all() for each in folder.rglob("*"))
        return sum(each.st_blocks * _SECTOR for each in inside if each.st_dev == device)

    def remove(self, *, only_mounts: bool = False) -> None:
        """Only what has one of our names. Anything else stays, and the folder with it."""
        if not only_mounts:
            self.cache("")
        for folder in self._all()[: -1 if only_mounts else None]:
            with suppress(OSError):
                for name in os.listdir(folder):
                    if name in ("manifest", "times", "mounts") or _PART.fullmatch(name):
                        os.unlink(folder / name)
                folder.rmdir()

    def _all(self) -> list[Path]:
        mounts = (os.fsdecode(name) for name in self.read("mounts").split(b"\0") if name)
        folders = [*(self.path.parent / name / self.path.name for name in mounts), self.path]
        return [folder for folder in folders if folder.is_dir() and not folder.is_symlink()]
