"""Where the unfinished files of one transfer grow, and whether they have the room.

A part must become its file by a rename, and be just as if it had been made in its folder. So a folder that
is on another file system than its parent, or that gives new files another group or other rights, gets a work
folder of its own. Such a folder is called a mount here.
"""

import os
import shutil
import stat
from collections import Counter
from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from turncast.node.delivery.folders.places import FOLDER, open_folder
from turncast.node.delivery.folders.work_folder import WorkFolder, parts_in
from turncast.node.delivery.interfaces import Refusal
from turncast.node.events import Status
from turncast.node.wire.manifest import Entry

_LEAST_ROOM = 64 << 10  # without which a transfer could not even learn what it needs


class Parts:
    def __init__(self, work: WorkFolder) -> None:
        self.entries: Sequence[Entry] = ()
        self._root, self._work = work.path.parent, work
        self._mount_of: dict[str, str] = {}  # for each folder, the nearest at or above it, but for the top
        if (usage := shutil.disk_usage(self._root)).total and usage.free < _LEAST_ROOM:
            work.reclaim(self._root.stat().st_dev, _LEAST_ROOM - usage.free)
        work.path.mkdir(mode=stat.S_IRWXU, exist_ok=True)
        self.top = work.lock()
        self._folders = {"": self.top}  # the work folders, by mount

    def folder(self, index: int) -> int:
        """In which this entry's part lies."""
        return self._folders[self._mount(index)]

    def _mount(self, index: int) -> str:
        return self._mount_of.get(self.entries[index].parent, "") if self._mount_of else ""

    def enter(self, folder: Entry, *, exists: bool) -> None:
        """Decide where the parts of a folder's files grow. Its parent comes first."""
        if folder.parent in self._mount_of:
            self._mount_of[folder.name] = self._mount_of[folder.parent]
        if exists and _heritage(self._root / folder.name) != _heritage(self._root / folder.parent):
            with suppress(OSError):  # then they grow with its parent's, and may have to be copied across
                self.add_mount(folder.name)
                self._mount_of[folder.name] = folder.name

    def add_mount(self, mount: str) -> int:
        if mount not in self._folders:
            self._work.add_mount(mount)
            folder, name = open_folder(self._root, mount), self._work.path.name
            try:
                with suppress(FileExistsError):
                    os.mkdir(name, stat.S_IRWXU, dir_fd=folder)
                self._folders[mount] = os.open(name, FOLDER | os.O_NOFOLLOW, dir_fd=folder)
            finally:
                os.close(folder)
        return self._folders[mount]

    def resume(self, settled: Container[int]) -> dict[int, int]:
        """The lengths of an earlier attempt's parts that are of use."""
        written = {}
        for folder in self._folders.values():
            for index, length in parts_in(folder).items():
                wanted = index < len(self.entries) and index not in settled and self.folder(index) == folder
                # One with a second name was named just before a kill, and is a user's file now.
                if wanted and 0 < length <= self.entries[index].size and _is_only_ours(folder, index):
                    written[index] = length
        return written

    def take_over(self, written: dict[int, int], settled: Container[int]) -> None:
        """Go on with files that are unchanged since other transfers began them. Clear those that are old."""
        for other in self._work.others():
            for mount in self._folders:
                with suppress(OSError):
                    self._take_from(other, mount, written, settled)
            with suppress(OSError):
                if other.is_abandoned():
                    other.remove()

    def _take_from(
        self, other: WorkFolder, mount: str, written: dict[int, int], settled: Container[int]
    ) -> None:
        folder = self._root / mount / other.path.name
        parts = parts_in(folder)
        if not any(parts.values()) or (theirs := other.layout()) is None:
            return
        begun = {theirs.entries[index]: index for index in parts if index < len(theirs.entries)}
        for index, entry in enumerate(self.entries):
            if entry.time is None or entry not in begun or index in settled or index in written:
                continue
            part, length = folder / f"{begun[entry]}.part", parts[begun[entry]]
            if self._mount(index) == mount and 0 < length <= entry.size and part.lstat().st_nlink == 1:
                os.rename(part, f"{index}.part", dst_dir_fd=self.folder(index))
                written[index] = length

    def keep_only(self, wanted: Container[int]) -> None:
        for folder in self._folders.values():
            for index in parts_in(folder):
                if index not in wanted:
                    os.unlink(f"{index}.part", dir_fd=folder)

    def discard(self, index: int) -> None:
        with suppress(FileNotFoundError):
            os.unlink(f"{index}.part", dir_fd=self.folder(index))

    def make_room(self, lacking: Mapping[int, int]) -> None:
        """For so many more bytes of each entry. Idle transfers give way, but only if that is enough."""
        devices = {mount: os.fstat(folder).st_dev for mount, folder in self._folders.items()}
        needs = Counter({devices[""]: -self._work.cached_bytes()})
        for index, size in lacking.items():
            needs[devices[self._mount(index)]] += size
        for device, mount in {device: mount for mount, device in devices.items()}.items():
            path, need = self._root / mount, needs[device]
            if (usage := shutil.disk_usage(path)).total and usage.free < need:
                self._work.reclaim(device, need - usage.free, self.entries)
                # Some file systems always say 0. One that is really full says so at the first write.
                if 0 < (free := shutil.disk_usage(path).free) < need:
                    detail = f"The transfer needs {need:,} bytes, and the disk has {free:,} free."
                    raise Refusal(Status.UNWRITABLE, detail)

    def require_in_place(self) -> None:
        """FileNotFoundError if the work folder has been removed or moved away, perhaps with the inbox."""
        if not os.path.samestat(os.fstat(self.top), os.lstat(self._work.path)):
            raise FileNotFoundError(self._work.path)

    def close(self) -> None:
        for folder in self._folders.values():
            os.close(folder)


def _heritage(folder: Path) -> tuple[int, int | None, bytes]:
    """What a new file takes from its folder: the disk, the group if it is set-group-id, and a default ACL."""
    status, rights = folder.stat(), b""
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            rights = os.getxattr(folder, "system.posix_acl_default")
    # The BSDs and macOS always pass the group on.
    passes_group = status.st_mode & stat.S_ISGID or not hasattr(os, "getxattr")
    return status.st_dev, status.st_gid if passes_group else None, rights


def _is_only_ours(folder: int, index: int) -> bool:
    status = os.lstat(f"{index}.part", dir_fd=folder)
    return status.st_nlink == 1 and bool(status.st_mode & stat.S_IWUSR)
