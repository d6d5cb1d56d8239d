"""Finds the place of each entry in a receiver's folder, through no symbolic link, and tells whose it is."""

import errno
import os
import unicodedata
from collections.abc import Container, Sequence
from functools import cached_property
from pathlib import Path

from turncast.node.wire.manifest import Entry

FOLDER = os.O_RDONLY | os.O_DIRECTORY


def open_folder(root: Path, name: str) -> int:
    folder = os.open(root, FOLDER)
    for part in name.split("/") if name else ():
        try:
            inner = os.open(part, FOLDER | os.O_NOFOLLOW, dir_fd=folder)
        finally:
            os.close(folder)
        folder = inner
    return folder


def open_file(folder: int, name: str) -> int:
    return os.open(name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder)


def link(part: str, work: int, name: str, folder: int) -> bool:
    """Move the part to its name, unless that is taken. A hard link tests and names in one step."""
    try:
        os.link(part, name, src_dir_fd=work, dst_dir_fd=folder, follow_symlinks=False)
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        if _look(folder, name) is not None:  # a file system without hard links, such as FAT
            return False
        os.rename(part, name, src_dir_fd=work, dst_dir_fd=folder)
    else:
        os.unlink(part, dir_fd=work)
    return True


def _look(folder: int, name: str) -> os.stat_result | None:
    try:
        return os.lstat(name, dir_fd=folder)
    except FileNotFoundError:
        return None


def _folded(name: str) -> str:
    """The same for names that some disk takes for one: by case, accents' encoding, or dots at the end."""
    if not name.isascii():
        name = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).upper().casefold())
    return name.lower().rstrip(". ")


class Places:
    def __init__(self, root: Path, entries: Sequence[Entry], left_out: Container[int]) -> None:
        self._root, self._entries, self._left_out = root, entries, left_out
        self._open: tuple[str, int] | None = None
        self._listings: dict[str, set[str]] = {}

    def folder(self, name: str) -> int:
        """A descriptor that is good until the next call."""
        if self._open is None or self._open[0] != name:
            self.close()
            self._open = name, open_folder(self._root, name)
        return self._open[1]

    def of(self, index: int) -> tuple[int, str]:
        """The entry's folder, and its name there."""
        parent, _, name = self._entries[index].name.rpartition("/")
        return self.folder(parent), name

    def look(self, index: int) -> os.stat_result | None:
        return _look(*self.of(index))

    def clashes(self, index: int, *, unforeseen: bool = False) -> bool:
        """Whether what the disk finds under this name is, or will pass for, another entry.

        Only a listing shows how a name is really spelt. `unforeseen` says that the name was free at first.
        """
        twins = self._twins.get(_folded(self._entries[index].name), ())
        if not twins and not unforeseen:
            return False
        earlier = (twin for twin in twins if twin < index and twin not in self._left_out and self.look(twin))
        return not all(map(self._is_listed, (index, *earlier)))

    def close(self) -> None:
        if self._open is not None:
            os.close(self._open[1])
            self._open = None

    @cached_property
    def _twins(self) -> dict[str, list[int]]:
        firsts: dict[str, int] = {}
        twins: dict[str, list[int]] = {}
        for index, entry in enumerate(self._entries):
            key = _folded(entry.name)
            if firsts.setdefault(key, index) != index:
                twins.setdefault(key, [firsts[key]]).append(index)
        return twins

    def _is_listed(self, index: int) -> bool:
        parent, _, name = self._entries[index].name.rpartition("/")
        if name not in self._listings.get(parent, ()):
            self._listings[parent] = set(os.listdir(self.folder(parent)))
        return name in self._listings[parent]
