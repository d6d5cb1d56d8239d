"""One transfer into a folder on disk.

A file grows as a part in the work folder. Verified parts are flushed together, and only then named. The
folders that hold the new names are flushed at the end.

Other transfers may be at work on the same names. So whatever changes a name asks the `History` first, and
holds its lock until the name is marked.
"""

import errno
import hashlib
import os
import shutil
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from turncast.node.delivery.arrival import Arrival
from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.folders.history import History
from turncast.node.delivery.folders.open_part import OpenPart, Version, version_of
from turncast.node.delivery.folders.parts import Parts
from turncast.node.delivery.folders.places import Places, link, open_file, open_folder
from turncast.node.delivery.folders.work_folder import WorkFolder, is_as_left, note_finished, was_finished
from turncast.node.delivery.omissions import Cause, Unfit
from turncast.node.delivery.stores.disk import Flusher, append
from turncast.node.delivery.stores.target import Inventory, Target
from turncast.node.wire.manifest import Kind, Layout

# With these no other file would fare better, and the transfer can go on once they are mended.
_AFFECT_ALL = (errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_OWNER = stat.S_IRWXU  # what a folder always allows, so that later transfers can go into it
_LONGEST_STEM = 232  # bytes of a name that leave room for a number and a suffix

_P = ParamSpec("_P")
_T = TypeVar("_T")


def _per_entry(
    method: Callable[Concatenate["FolderTarget", _P], _T],
) -> Callable[Concatenate["FolderTarget", _P], _T]:
    """Lets an error of the disk cost only the entry at hand."""

    @wraps(method)
    def guarded(self: "FolderTarget", /, *arguments: _P.args, **keywords: _P.kwargs) -> _T:
        try:
            return method(self, *arguments, **keywords)
        except OSError as error:
            if error.errno in _AFFECT_ALL:
                raise
            raise Unfit(Cause.UNWRITABLE, f"was refused by the disk: {error.strerror}") from error

    return guarded


class FolderTarget(Target):
    def __init__(
        self,
        work: WorkFolder,
        history: History,
        arrival: Arrival,
        *,
        overwrite: bool,
        flush: bool,
        resumable: bool,
    ) -> None:
        super().__init__()
        self._root, self._work = work.path.parent, work
        self._history, self._arrival = history, arrival
        self._overwrite, self._flush, self._resumable = overwrite, flush, resumable
        self._places = Places(self._root, (), ())
        self._flusher = Flusher(flush)
        self._taken: dict[int, Version] = {}  # the version of what had an entry's name at the start
        self._part = OpenPart(flush)
        self._verified: list[tuple[int, bytes, Version]] = []  # with the hash, and an equal rival
        self._times: int | None = None
        self._resumed = False
        self.keeps_finished = False  # what an earlier attempt finished is done, whatever became of it since
        self._parts = Parts(work)

    def cache(self, shape: str) -> DiskCache:
        return DiskCache(self._work.cache(shape), lasting=self._resumable)

    def begin(self, manifest: bytes, layout: Layout) -> Inventory:
        entries = self.entries = self._parts.entries = layout.entries
        self._places = Places(self._root, entries, self.faults)
        stored = self._work.read("manifest")
        earlier = layout if stored == manifest else self._work.layout()
        resumed = self._resumed = earlier is not None and _files(earlier) == _files(layout)
        found, times = Inventory(), self._work.read("times") if resumed else b""
        present = {""}  # nothing need be looked for inside any other folder
        self._for_each(lambda index: self._survey(index, found, present, times))
        settled = {*found.done, *self.faults}
        found.written = self._parts.resume(settled) if resumed else {}
        self._parts.take_over(found.written, settled)
        self._parts.keep_only(found.written)
        lacking = (
            index for index in set(layout.files).difference(settled, found.alike) if not entries[index].sparse
        )
        self._parts.make_room({index: entries[index].size - found.written.get(index, 0) for index in lacking})
        flags = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | (0 if resumed else os.O_TRUNC)
        self._times = os.open("times", flags, 0o666, dir_fd=self._parts.top)
        if stored != manifest:
            (self._work.path / "manifest").write_bytes(manifest)
        self._for_each(self._make_folder)
        return found

    def _for_each(self, action: Callable[[int], None]) -> None:
        """What is in a folder that is left out is left out too."""
        closed: dict[str, int] = {}
        for index, entry in enumerate(self.entries):
            if closed and entry.parent in closed:
                self.faults.setdefault(index, self.faults[closed[entry.parent]])
            elif entry.kind is not Kind.UNSENT and index not in self.faults:
                try:
                    action(index)
                except Unfit as unfit:
                    self.faults[index] = unfit.fault
            if entry.kind is Kind.FOLDER and index in self.faults:
                closed[entry.name] = index

    @_per_entry
    def _survey(self, index: int, found: Inventory, present: set[str], times: bytes) -> None:
        entry = self.entries[index]
        if self.keeps_finished and was_finished(times, index):
            return found.done.append(index)
        there = self._find(index) if entry.parent in present else None
        if entry.kind is Kind.FOLDER:
            self._parts.enter(entry, exists=there is not None)
        if there is None:
            return self._require_latest(index)
        self._taken[index] = version_of(there)
        if entry.kind is Kind.FOLDER:
            present.add(entry.name)
        elif is_as_left(there, entry, times, index):
            found.done.append(index)
        elif stat.S_ISREG(there.st_mode) and (entry.kind is Kind.PIPE or there.st_size == entry.size):
            found.alike.append(index)
        else:
            self.differs(index)

    def _find(self, index: int) -> os.stat_result | None:
        """What has the entry's name, unless that is of the other kind and will be cleared away."""
        if (there := self._places.look(index)) is None:
            return None
        if self._places.clashes(index):
            raise Unfit(Cause.CLASH)
        return None if self._is_in_the_way(index, there) else there

    def _is_in_the_way(self, index: int, there: os.stat_result) -> bool:
        """Whether it is a folder in place of a file, or the reverse. `Unfit` if it must stay there."""
        entry = self.entries[index]
        is_folder = entry.kind is Kind.FOLDER
        if is_folder == stat.S_ISDIR(there.st_mode):
            return False
        self._require_latest(index)
        if not (self._overwrite and self._history.may_remove(entry.name, self._arrival)):
            what = "symbolic link" if stat.S_ISLNK(there.st_mode) else "file" if is_folder else "folder"
            raise Unfit(Cause.OBSTRUCTED, f"has a {what} in its way. Move that aside")
        return True

    def _clear_the_way(self, index: int) -> bool:
        """Whether there was anything to remove."""
        if (there := self._places.look(index)) is None or not self._is_in_the_way(index, there):
            return False
        folder, name = self._places.of(index)
        if stat.S_ISDIR(there.st_mode):
            shutil.rmtree(name, dir_fd=folder)
        else:
            os.unlink(name, dir_fd=folder)
        return True

    def _is_superseded(self, index: int) -> bool:
        return self._history.supersedes(self.entries[index], self._arrival)

    def _require_latest(self, index: int) -> None:
        if self._is_superseded(index):
            raise Unfit(Cause.SUPERSEDED)

    @_per_entry
    def _make_folder(self, index: int) -> None:
        entry = self.entries[index]
        if entry.kind is not Kind.FOLDER:
            return
        with self._history.lock:
            replaces = self._clear_the_way(index)
            folder, name = self._places.of(index)
            try:
                os.mkdir(name, 0o777 if entry.mode is None else entry.mode | _OWNER, dir_fd=folder)
            except FileExistsError:
                if self._places.clashes(index, unforeseen=index not in self._taken):
                    raise Unfit(Cause.CLASH) from None
                self._taken[index] = ()
            if replaces:
                self._finish_folder(index)
            elif not self._is_superseded(index):  # so that no earlier transfer puts a file in its place
                self._note_finished(index)

    @_per_entry
    def read_named(self, index: int, offset: int, size: int) -> bytes:
        parent, _, name = self.entries[index].name.rpartition("/")
        folder = open_folder(self._root, parent)
        try:
            file = open_file(folder, name)
        finally:
            os.close(folder)
        try:
            return os.pread(file, size, offset)
        finally:
            os.close(file)

    @_per_entry
    def keep(self, index: int) -> bool:
        if index not in self._taken:  # it was finished once, and is left alone
            return True
        with self._history.lock:
            there = self._places.look(index)
            if unchanged := there is not None and version_of(there) == self._taken[index]:
                self._adopt(index)
        return unchanged

    def _adopt(self, index: int) -> None:
        """Take the file that has the name for ours, unless a later transfer has done so."""
        if self._is_superseded(index):
            return
        with suppress(PermissionError):  # we may have made it unreadable ourselves
            file = open_file(*self._places.of(index))
            self._dress(file, index, ours=self._overwrite)
            self._flusher.add(file)
        self._note_finished(index)

    def differs(self, index: int) -> None:
        self._require_latest(index)
        if not self._overwrite:
            raise Unfit(Cause.EXISTS)

    def _dress(self, file: int, index: int, ours: bool) -> None:
        """Give it our mark and the sender's mode and time. What is not `ours` only becomes more private."""
        entry = self.entries[index]
        if entry.mode is not None:
            with suppress(OSError):  # FAT has no modes, and another user's file keeps its own
                before = stat.S_IMODE(os.fstat(file).st_mode)
                if not ours:
                    mode = before & (entry.mode | ~0o077)
                elif entry.kind is Kind.FOLDER:  # which may have inherited a set-group-id bit
                    mode = before & ~0o777 | entry.mode | _OWNER
                else:
                    mode = entry.mode
                if mode != before:  # which would cost a folder its set-group-id bit, outside that group
                    os.fchmod(file, mode)
        if entry.time is not None and ours:
            with suppress(OSError, OverflowError):
                os.utime(file, ns=(entry.time, entry.time))
        self._history.mark_file(file, self._arrival)

    @_per_entry
    def open(self, index: int, written: int) -> None:
        self._part.open(self._parts.folder(index), index, self.entries[index], written)
        if index in self._taken and not self._overwrite:
            with suppress(FileNotFoundError):
                self._part.compare_with(open_file(*self._places.of(index)))

    @_per_entry
    def read_part(self, index: int, offset: int, size: int) -> bytes:
        return os.pread(self._part.file, size, offset)

    @_per_entry
    def write(self, index: int, data: memoryview) -> None:
        self._part.write(data)

    def commit(self, index: int, sha256: bytes) -> None:
        self._verified.append((index, sha256, self._part.equal_rival))
        self._dress(self._part.file, index, ours=True)
        self._flusher.add(self._part.detach())
        self._part.close()

    def put_aside(self, index: int, keep: bool) -> None:
        self._part.close()
        if not keep:
            self._parts.discard(index)

    @_per_entry
    def keep_unverified(self, index: int) -> str:
        self._flusher.add(self._part.detach())
        self._flusher.flush()
        folder, name = self._places.of(index)
        stem = os.fsdecode(os.fsencode(name)[:_LONGEST_STEM])
        kept, number = f"{stem}.unverified", 1
        while not link(f"{index}.part", self._parts.folder(index), kept, folder):
            number += 1
            kept = f"{stem}.{number}.unverified"
        return kept

    def settle(self) -> None:
        self._parts.require_in_place()
        verified, self._verified = self._verified, []
        if verified:
            self._flusher.flush()
        for index, sha256, rival in verified:
            try:
                self._name(index, sha256, rival)
            except Unfit as unfit:
                self.faults[index] = unfit.fault
                self._parts.discard(index)
        self._places.close()
        self._history.save()

    @_per_entry
    def _name(self, index: int, sha256: bytes, rival: Version) -> None:
        with self._history.lock:
            try:
                self._move(index, self._parts.folder(index), sha256, rival)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                self._move(index, self._copy_across(index), sha256, rival)

    def _move(self, index: int, work: int, sha256: bytes, rival: Version) -> None:
        part, (folder, name) = f"{index}.part", self._places.of(index)
        superseded = self._is_superseded(index)
        if not superseded and link(part, work, name, folder):
            return self._note_finished(index)
        if not superseded and self._places.clashes(index, unforeseen=index not in self._taken):
            raise Unfit(Cause.CLASH)
        if not superseded and self._overwrite:
            self._clear_the_way(index)
            os.rename(part, name, src_dir_fd=work, dst_dir_fd=folder)
            return self._note_finished(index)
        if not self._holds(index, os.lstat(part, dir_fd=work).st_size, sha256, rival):
            raise Unfit(Cause.SUPERSEDED if superseded else Cause.EXISTS)
        os.unlink(part, dir_fd=work)
        self._adopt(index)

    def _holds(self, index: int, size: int, sha256: bytes, compared: Version) -> bool:
        """Whether the name has this content already. The version `compared` is known to have it."""
        there = self._places.look(index)
        if there is None or not stat.S_ISREG(there.st_mode) or there.st_size != size:
            return False
        if version_of(there) == compared:
            return True
        with open(open_file(*self._places.of(index)), "rb") as file:
            return hashlib.file_digest(file, "sha256").digest() == sha256

    def _copy_across(self, index: int) -> int:
        """For a mount that did not show itself, such as a folder bound onto another of the same disk."""
        part, near = f"{index}.part", self._parts.folder(index)
        far = self._parts.add_mount(self.entries[index].parent)
        mode = stat.S_IMODE(os.lstat(part, dir_fd=near).st_mode)
        with open(open_file(near, part), "rb") as original:
            copy = os.open(part, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, mode, dir_fd=far)
            try:
                while data := original.read(1 << 20):
                    append(copy, original.tell() - len(data), memoryview(data))
                self._dress(copy, index, ours=True)
            finally:
                self._flusher.add(copy)
        self._flusher.flush()
        os.unlink(part, dir_fd=near)
        return far

    def _note_finished(self, index: int) -> None:
        if (there := self._places.look(index)) is None:
            return
        entry, arrival = self.entries[index], self._arrival
        lasting = arrival.replayable or (arrival.keyed and self._overwrite)
        self._history.mark_name(entry.name, there, arrival, lasting=lasting)
        if self._resumable and self._times is not None and entry.has_content:
            note_finished(self._times, index, there)

    def finish(self) -> None:
        for other in self._work.others():
            if not self.faults and other.is_covered_by(self.entries):
                other.remove()
        self._work.remove(only_mounts=True)  # first, since that changes the time of their folders
        for index, entry in enumerate(self.entries):
            if entry.kind is Kind.FOLDER and index not in self.faults:
                with suppress(Unfit):
                    self._finish_folder(index)
        self._history.save()
        self._flusher.add(open_folder(self._root, ""))
        self._flusher.flush()

    @_per_entry
    def _finish_folder(self, index: int) -> None:
        folder = open_folder(self._root, self.entries[index].name)
        try:
            with self._history.lock:
                if not self._is_superseded(index):
                    self._dress(
                        folder, index, ours=self._overwrite or self._resumed or index not in self._taken
                    )
                    self._note_finished(index)
        finally:
            self._flusher.add(folder)

    def close(self, resumable: bool) -> None:
        self._part.close()
        self._flusher.close()
        self._places.close()
        with suppress(OSError):
            if not (resumable and self._resumable and self._work.holds_progress()) or self._is_obsolete():
                self._work.remove()
        if self._times is not None:
            os.close(self._times)
        self._parts.close()

    def _is_obsolete(self) -> bool:
        """Whether later transfers have had all its top-level names, and are other versions of the same."""
        tops = (index for index, entry in enumerate(self.entries) if not entry.parent)
        files = (index for index, entry in enumerate(self.entries) if entry.has_content)
        return all(map(self._is_superseded, tops)) and any(map(self._is_superseded, files))


def _files(layout: Layout) -> list[tuple[int, str, int]]:
    return [(index, layout.entries[index].name, layout.entries[index].size) for index in layout.files]
