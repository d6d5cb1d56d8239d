"""Finds what is to be sent: the files and folders under the given paths, as they are at this moment."""

import errno
import hashlib
import os
import stat
from collections.abc import Sequence
from pathlib import Path

from turncast.node.delivery.sources.file_versions import snapshot
from turncast.node.events import LeftOut
from turncast.node.wire.manifest import MAX_ENTRIES, RESERVED, Entry, Kind, name_fault, printable

_SECTOR = 512  # the unit of st_blocks
_SNAPSHOT_BYTES = 64 << 20  # of all files together

_Found = tuple[str, str, os.stat_result]  # the name in the transfer, the path, and what lies there


class Listing:
    """A path that cannot be sent is an error. A member of a folder that cannot is only left out.

    The fingerprint changes whenever a file might have. Receivers keep unfinished transfers under it, so the
    way in which it is made must stay as it is.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self.entries: list[Entry] = []
        self.files: dict[str, tuple[str, Entry]] = {}  # by name: the path, and its entry
        self.snapshots: dict[str, bytes] = {}  # by name, of the files that had to be read at once
        self.unsent: list[LeftOut] = []
        self.special: list[str] = []  # paths of what is no plain file or folder
        self._identity = hashlib.sha256()
        self._room = _SNAPSHOT_BYTES
        pending = [_given(path) for path in reversed(paths)]
        while pending and len(self.entries) <= MAX_ENTRIES:  # the manifest refuses more
            name, path, status = pending.pop()
            try:
                if stat.S_ISDIR(status.st_mode):
                    pending += self._members(name, path)
                    self._add(Entry(name, Kind.FOLDER, 0, status.st_mode & 0o777, status.st_mtime_ns))
                else:
                    self._add_file(name, path, status)
            except OSError as error:
                if "/" not in name:
                    raise
                self._leave_out(name, error)
        self.fingerprint = self._identity.digest()[:16]

    def _add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self._identity.update(b"%d %d %s\0" % (entry.kind, entry.size, os.fsencode(entry.name)))

    def _add_file(self, name: str, path: str, status: os.stat_result) -> None:
        if not os.access(path, os.R_OK):
            os.stat(path)  # it may have gone
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), path)
        kind = Kind.EXECUTABLE if status.st_mode & stat.S_IXUSR else Kind.FILE
        sparse = status.st_blocks * _SECTOR < status.st_size
        entry = Entry(name, kind, status.st_size, status.st_mode & 0o777, status.st_mtime_ns, sparse)
        if (content := snapshot(path, status, self._room)) is None:
            self._identity.update(b"%d %d %d " % (status.st_ino, status.st_mtime_ns, status.st_ctime_ns))
        else:
            self._identity.update(hashlib.sha256(content).digest())
            self.snapshots[name], self._room = content, max(0, self._room - len(content))
            entry = entry._replace(size=len(content), sparse=False)
        self.files[name] = path, entry
        self._add(entry)

    def _members(self, name: str, path: str) -> list[_Found]:
        """Those of a folder, last first. If it is an inbox, its receiver's own files are no part of it."""
        with os.scandir(path) as listing:
            members = [member for member in listing if not member.name.startswith(RESERVED)]
        found = []
        for member in sorted(members, key=lambda member: member.name, reverse=True):
            inner = f"{name}/{member.name}"
            try:
                # A link to a file is sent as that file. A link to a folder could lead in a circle.
                if not member.is_file() and not member.is_dir(follow_symlinks=False):
                    self.special.append(member.path)
                elif fault := name_fault(inner):
                    self.unsent.append(LeftOut(inner, f"has a name that {fault}"))
                else:
                    found.append((inner, member.path, member.stat()))
            except OSError as error:
                self._leave_out(inner, error)
        return found

    def _leave_out(self, name: str, error: OSError) -> None:
        self.unsent.append(LeftOut(name, f"could not be read: {error.strerror}"))


def _given(path: str) -> _Found:
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
        raise ValueError(
            f"{printable(path)} is no file or folder. To send a pipe, give it as standard input: -"
        )
    return Path(os.path.abspath(path)).name, path, status
