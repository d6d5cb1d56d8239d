"""Which transfer last settled each name in a receiver's folder, by writing it or by finding it right.

The promise: a name never goes back to an earlier transfer's version, and nothing is removed that no transfer
brought. So each name has a mark, and a transfer looks at the mark and sets its own in one step, under `lock`.

The mark is an extended attribute of the file, which gets its name together with it, outlasts a restart, and
leaves nothing lying in the folder. It is also held in memory, for files that are taken away and for disks
without such attributes. A recording can come at any time, so under a key it is in `.turncast-seen` as well.
"""

import os
import stat
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from turncast.node.core import SECOND
from turncast.node.delivery.arrival import Arrival, Arrivals, Clock
from turncast.node.delivery.stores.seen import Seen, drop_oldest
from turncast.node.wire.manifest import Entry

_MARK, _ARRIVALS = "user.turncast.mark", "user.turncast.arrivals"
_KEPT_NAMES = 1 << 16  # in memory
_KEPT_ARRIVALS = 32  # on the folder itself, whose attributes may have only 4 kB in all


class Mark(NamedTuple):
    """A transfer, and the size and time of the file as that left it."""

    size: int
    time: int
    arrival: Arrival

    def __str__(self) -> str:
        return f"{self.size}:{self.time}:{self.arrival}"

    @staticmethod
    def parse(text: str | None) -> "Mark | None":
        if not text:
            return None
        with suppress(ValueError):
            size, changed, arrival = text.split(":", 2)
            return Mark(int(size), int(changed), Arrival.parse(arrival))
        return None


class History:
    def __init__(self, root: Path, seen: Seen, clock: Clock = time.time_ns) -> None:
        self.lock = threading.RLock()
        self.arrivals = Arrivals(clock)
        self._root, self._seen, self._clock = root, seen, clock
        self._marks: dict[str, Mark] = {}
        self._unsaved: dict[str, str] = {}
        for text in _read_attribute(root, _ARRIVALS).split():
            with suppress(ValueError):
                self.arrivals.keep(Arrival.parse(text))

    def begin(self, arrival: Arrival) -> None:
        self.arrivals.keep(arrival)
        _write_attribute(self._root, _ARRIVALS, " ".join(map(str, self.arrivals.latest(_KEPT_ARRIVALS))))

    def supersedes(self, entry: Entry, arrival: Arrival) -> bool:
        """Whether a later transfer than this one has settled the entry's name."""
        return any(self._is_later(mark, arrival, entry) for mark in self._marks_of(entry.name))

    def may_remove(self, name: str, arrival: Arrival) -> bool:
        """Whether this file, or all in this folder, is just as transfers before this one have left it."""
        path, marks = f"{self._root}/{name}", self._marks_of(name)
        there = os.lstat(path)
        if any(self._is_later(mark, arrival) for mark in marks):
            return False
        if stat.S_ISDIR(there.st_mode):
            return all(self.may_remove(f"{name}/{member}", arrival) for member in os.listdir(path))
        as_left = any((mark.size, mark.time) == (there.st_size, there.st_mtime_ns) for mark in marks)
        return as_left and stat.S_ISREG(there.st_mode)

    def mark_file(self, file: int, arrival: Arrival) -> None:
        status = os.fstat(file)
        text, mode = str(Mark(status.st_size, status.st_mtime_ns, arrival)), stat.S_IMODE(status.st_mode)
        if not _write_attribute(file, _MARK, text) and not mode & stat.S_IWUSR:
            with suppress(OSError):  # only whoever may write to a file may give it attributes
                os.fchmod(file, mode | stat.S_IWUSR)
                _write_attribute(file, _MARK, text)
                os.fchmod(file, mode)

    def mark_name(self, name: str, there: os.stat_result, arrival: Arrival, *, lasting: bool) -> None:
        """If `lasting`, the next `save` puts it in the list of what was seen."""
        with self.lock:
            self._marks.pop(name, None)
            mark = self._marks[name] = Mark(there.st_size, there.st_mtime_ns, arrival)
            if len(self._marks) > 2 * _KEPT_NAMES:
                drop_oldest(self._marks, _KEPT_NAMES)
            if lasting:
                self._unsaved[name] = str(mark)

    def save(self) -> None:
        if self._unsaved:
            with self.lock:
                unsaved, self._unsaved = self._unsaved, {}
                self._seen.remember_marks(unsaved)

    def _marks_of(self, name: str) -> list[Mark]:
        # The file's own may be newer than ours, since another receiver may share the folder.
        on_file = Mark.parse(_read_attribute(f"{self._root}/{name}", _MARK, follow_symlinks=False))
        ours = self._marks.get(name) or Mark.parse(self._seen.mark_of(name))
        return [mark for mark in (on_file, ours) if mark]

    def _is_later(self, mark: Mark, arrival: Arrival, entry: Entry | None = None) -> bool:
        holder = mark.arrival
        if holder.heard > self._clock() + SECOND:  # our clock has been set back since
            holder = holder._replace(heard=0)
        if _is_dateless(arrival) and not _is_dateless(holder) and entry and entry.has_content and entry.time:
            return entry.time < mark.time or arrival.precedes(holder)
        return arrival.precedes(holder)


def _is_dateless(arrival: Arrival) -> bool:
    """Whether it may be a recording of an earlier release's sender. Only its files' times can tell then."""
    return arrival.replayable and arrival.stamp is None


def _read_attribute(path: Path | str, name: str, *, follow_symlinks: bool = True) -> str:
    if not hasattr(os, "getxattr"):
        return ""
    try:
        return os.getxattr(path, name, follow_symlinks=follow_symlinks).decode("ascii", "replace")
    except OSError:
        return ""


def _write_attribute(file: Path | int, name: str, text: str) -> bool:
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.setxattr(file, name, text.encode())
            return True
    return False
