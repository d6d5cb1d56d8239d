"""What a receiver remembers of keyed transfers, so that a recording is not stored: `.turncast-seen`.

It is text, with a line for each of these. Earlier releases read the transfers' numbers, and skip the rest.

    NUMBER sent:HOST:TIME   A transfer, with its sender's stamp. Numbers repeat by chance, and stamps do not.
    NUMBER files:PRINT      One without a stamp, with the start of its fingerprint.
    NUMBER                  One that an earlier release listed,
    listed:TIME             which it had done by this time.
    before:HOST:TIME        This host's transfers up to this stamp have left the list, and all count as seen.
    name:HASH:MARK          Which transfer last settled a name, in case its file is taken away.
"""

import hashlib
import os
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TypeVar

from turncast.node.delivery.stores.disk import fsync
from turncast.node.settings import Stamp
from turncast.node.wire.frames import NO_FINGERPRINT

# Each list grows to twice this, and is then cut back to it.
KEPT_STAMPED, KEPT_UNSTAMPED, KEPT_NAMES = 1_024, 16_384, 8_192
_KEPT_HOSTS = 1_024
_ANY_HOST = -1

_K = TypeVar("_K")
_V = TypeVar("_V")


def drop_oldest(entries: dict[_K, _V], kept: int) -> dict[_K, _V]:
    """Returns those that were dropped."""
    return {key: entries.pop(key) for key in list(islice(entries, max(0, len(entries) - kept)))}


def _hashed(name: str) -> str:
    return hashlib.sha256(os.fsencode(name)).hexdigest()[:16]


def _transfer_line(transfer: int, stamp: Stamp | None, fingerprint: bytes) -> str:
    identity = f"sent:{stamp.host:x}:{stamp.time}" if stamp else f"files:{fingerprint[:4].hex()}"
    return f"{transfer:08x} {identity}"


class SeenList:
    """The list in memory."""

    def __init__(self) -> None:
        self._stamped: dict[str, Stamp] = {}  # by their lines
        self._unstamped: dict[str, None] = {}
        self._inherited: set[int] = set()
        self._inherited_at = 0
        self._floors: dict[int, int] = {}  # by host
        self._names: dict[str, str] = {}
        self._name_lines = 0

    def seen(self, transfer: int, stamp: Stamp | None = None, fingerprint: bytes = NO_FINGERPRINT) -> bool:
        line = _transfer_line(transfer, stamp, fingerprint)
        if stamp is None:
            return line in self._unstamped or transfer in self._inherited
        inherited = transfer in self._inherited and stamp.time <= self._inherited_at
        floor = max(self._floors.get(stamp.host, 0), self._floors.get(_ANY_HOST, 0))
        return line in self._stamped or inherited or stamp.time <= floor

    def mark_of(self, name: str) -> str | None:
        return self._names.get(_hashed(name)) if self._names else None

    def add(self, line: str) -> None:
        """ValueError if it makes no sense."""
        match line.replace(" ", ":").split(":"):
            case [_, "sent", host, sent]:
                self._stamped[line] = Stamp(int(sent), int(host, 16))
            case [_, "files", _]:
                self._unstamped[line] = None
            case ["listed", moment]:
                self._inherited_at = int(moment)
            case ["before", host, sent]:
                self._raise_floor(int(host, 16), int(sent))
            case ["name", name, *mark]:
                self._names.pop(name, None)
                self._names[name] = ":".join(mark)
                self._name_lines += 1
            case [number]:
                self._inherited.add(int(number, 16))

    def lines(self) -> Iterator[str]:
        yield from (f"{number:08x}" for number in self._inherited)
        if self._inherited:
            yield f"listed:{self._inherited_at}"
        yield from (f"before:{host:x}:{sent}" for host, sent in self._floors.items())
        yield from self._stamped
        yield from self._unstamped
        yield from (f"name:{name}:{mark}" for name, mark in self._names.items())

    @property
    def is_long(self) -> bool:
        return (
            len(self._stamped) > 2 * KEPT_STAMPED
            or len(self._unstamped) > 2 * KEPT_UNSTAMPED
            or self._name_lines > 2 * KEPT_NAMES
        )

    def shorten(self) -> None:
        for stamp in drop_oldest(self._stamped, KEPT_STAMPED).values():
            # A stamp from the future must not shut its host out once that has set its clock right.
            self._raise_floor(stamp.host, min(stamp.time, time.time_ns()))
        if floors := drop_oldest(self._floors, _KEPT_HOSTS):
            self._raise_floor(_ANY_HOST, max(floors.values()))
        drop_oldest(self._unstamped, KEPT_UNSTAMPED)
        drop_oldest(self._names, KEPT_NAMES)
        self._name_lines = len(self._names)

    def _raise_floor(self, host: int, sent: int) -> None:
        self._floors[host] = max(self._floors.pop(host, 0), sent)


class Seen:
    """The list, kept in a file if it is given one. Any thread may add to it."""

    def __init__(self, path: Path | None = None, *, flush: bool = True) -> None:
        self._path, self._flush = path, flush
        self._lock = threading.Lock()
        self._list = SeenList()
        self._appendable = False  # the file is as we write it
        if path is not None and path.exists():
            self._read(path)

    def seen(self, transfer: int, stamp: Stamp | None = None, fingerprint: bytes = NO_FINGERPRINT) -> bool:
        return self._list.seen(transfer, stamp, fingerprint)

    def remember(
        self, transfer: int, stamp: Stamp | None = None, fingerprint: bytes = NO_FINGERPRINT
    ) -> None:
        self._add([_transfer_line(transfer, stamp, fingerprint)])

    def mark_of(self, name: str) -> str | None:
        return self._list.mark_of(name)

    def remember_marks(self, marks: Mapping[str, str]) -> None:
        self._add([f"name:{_hashed(name)}:{mark}" for name, mark in marks.items()])

    def _read(self, path: Path) -> None:
        text, found = path.read_text("ascii", "replace"), SeenList()
        dated = True
        for line in text.splitlines():
            with suppress(ValueError):  # a power cut may have torn it
                found.add(line)
            dated = line.startswith("listed:") or (dated and ":" in line)
        if not dated:
            found.add(f"listed:{path.stat().st_mtime_ns}")
        self._list, self._appendable = found, dated and text.endswith("\n")

    def _add(self, lines: list[str]) -> None:
        with self._lock:
            for line in lines:
                self._list.add(line)
            if (path := self._path) is not None:
                self._save(path, lines)
            elif self._list.is_long:
                self._list.shorten()

    def _save(self, path: Path, lines: list[str]) -> None:
        if not (self._appendable and path.exists()):
            return self._rewrite(path)
        self._write(path, "a", lines)
        if self._list.is_long:
            self._read(path)  # another receiver may share the folder
            self._rewrite(path)

    def _rewrite(self, path: Path) -> None:
        if self._list.is_long:
            self._list.shorten()
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.{os.getpid()}")
        try:
            self._write(draft, "w", self._list.lines())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        self._appendable = True

    def _write(self, path: Path, mode: str, lines: Iterable[str]) -> None:
        with path.open(mode, encoding="ascii", errors="replace") as file:
            file.write("".join(f"{line}\n" for line in lines))
            file.flush()
            if self._flush:
                fsync(file.fileno())
