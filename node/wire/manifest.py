"""The list of files that opens every stream, in both its versions, and the rules for names.

docs/protocol.md is the specification. Version 2 has two layouts. A small transfer has its hashes *ahead*, in
the manifest. A large one must not wait for them, so each follows its file, and a table at the end repeats
them for receivers that may hold some of the files already.
"""

import hashlib
import re
import struct
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import accumulate
from typing import NamedTuple

from turncast.node import quantities
from turncast.node.wire.fields import encode_number, parse_number

MAX_ENTRIES = 1_000_000
MAX_MANIFEST = 64 << 20
MAX_NAME = 4_095
MAX_COMPONENT = 255
HASH_SIZE = 32
VOID = bytes(HASH_SIZE)  # in place of a hash: the sender could not read the file
RESERVED = ".turncast-"  # a receiver's own files start so

HEAD = struct.Struct(">4sI")
_MAGIC = b"TCM1"
_ENTRY = struct.Struct(">BQH")

_AHEAD, _BEHIND = 2, 3  # the first byte of version 2
_CHECK_SIZE = 4
_KIND, _MODE, _TIME, _SPARSE, _EXTRA, _SHARED = 0x07, 0x08, 0x10, 0x20, 0x40, 0x80
_ORDINARY = re.compile(r"[\w-][ -.0-~]*(/[\w-][ -.0-~]*)*", re.ASCII)  # names that need no closer look
_MALFORMED = "The manifest holds a malformed entry."

PIPE_END = 1  # in version 2. A piece opens with its length added to this, and 0 is padding


class Kind(IntEnum):
    FOLDER = 0
    FILE = 1
    EXECUTABLE = 2
    PIPE = 3  # a file whose size is not known beforehand
    UNSENT = 4  # only a name, of something that the sender left out


class Entry(NamedTuple):
    name: str  # relative, with "/" between its parts
    kind: Kind
    size: int = 0
    mode: int | None = None  # the nine permission bits
    time: int | None = None  # of the last change, in nanoseconds since 1970
    sparse: bool = False  # it takes less than its size on the sender's disk

    @property
    def parent(self) -> str:
        return self.name.rpartition("/")[0]

    @property
    def has_content(self) -> bool:
        return Kind.FOLDER < self.kind < Kind.UNSENT


class Layout:
    """Where everything lies in a stream whose manifest takes `head` bytes. Of a pipe, only its start."""

    def __init__(self, entries: Sequence[Entry], head: int, version: int, ahead: bool = False) -> None:
        self.entries, self.head, self.version, self.ahead = entries, head, version, ahead
        self.files = [index for index, entry in enumerate(entries) if entry.has_content]
        self.piped = bool(entries) and entries[0].kind is Kind.PIPE
        trailer = 0 if ahead else HASH_SIZE
        extents = (entry.size + trailer if entry.has_content else 0 for entry in entries)
        self.starts = list(accumulate(extents, initial=head))  # of each entry, and then of what follows
        hashes = HASH_SIZE * len(self.files) if version > 1 else 0
        table = head - _CHECK_SIZE - hashes if ahead else self.starts[-1]
        self.table = range(table, table + hashes)
        self.size = max(self.starts[-1], self.table.stop)

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """The files in a stretch after the manifest, each as its index, an offset in it, and a length."""
        while start < min(stop, self.starts[-1]):
            index = bisect_right(self.starts, start) - 1
            length = min(stop, self.starts[index + 1]) - start
            yield index, start - self.starts[index], length
            start += length


def printable(name: str) -> str:
    """A name as it may be shown on a terminal."""
    return quantities.printable(name[:300]) + "…" * (len(name) > 300)


def _raw(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def name_fault(name: str) -> str | None:
    """Why no receiver would take this name, if so."""
    if _ORDINARY.fullmatch(name) and len(name) <= MAX_COMPONENT:
        return None
    parts = _raw(name).split(b"/")
    if len(_raw(name)) > MAX_NAME or max(map(len, parts)) > MAX_COMPONENT:
        return f"is too long: a name may have {MAX_NAME:,} bytes, and each part {MAX_COMPONENT}"
    if any(part in (b"", b".", b"..") for part in parts):
        return "is not a plain relative path"
    if not name.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" for c in name):
        return "holds a control character"
    if name.lower().startswith(RESERVED):
        return f"starts with {RESERVED}, which receivers keep for their own files"
    return None


def check_entries(entries: Sequence[Entry]) -> None:
    _check_limits(len(entries), 0)
    kinds: dict[str, Kind] = {}
    for entry in entries:
        if entry.kind is Kind.UNSENT:
            continue
        parent = entry.name.rpartition("/")[0]
        fault = name_fault(entry.name)
        if entry.name in kinds:
            fault = "is there twice. Rename one, or send their folders"
        elif not fault and parent and kinds.get(parent) is not Kind.FOLDER:
            fault = "is not listed after its folder"
        elif entry.kind is Kind.PIPE and len(entries) > 1:
            fault = "is a pipe, which must be sent alone"
        elif entry.kind in (Kind.PIPE, Kind.FOLDER) and entry.size:
            fault = "is no file, yet has a size"
        if fault:
            raise ValueError(f'The name "{printable(entry.name)}" {fault}.')
        kinds[entry.name] = entry.kind


def _check_limits(entries: int, size: int) -> None:
    if entries > MAX_ENTRIES or size > MAX_MANIFEST:
        raise ValueError(
            f"A transfer holds at most {MAX_ENTRIES:,} files and folders, listed in {MAX_MANIFEST >> 20} MiB."
        )


def _shared(one: bytes, other: bytes) -> int:
    """How many bytes both start with."""
    length = min(len(one), len(other))
    return length - ((int.from_bytes(one[:length]) ^ int.from_bytes(other[:length])).bit_length() + 7) // 8


def encode_manifest(entries: Sequence[Entry]) -> bytes:
    """In version 1, which has no modes, times or unsent entries."""
    check_entries(entries)
    body = b"".join(_ENTRY.pack(e.kind, e.size, len(_raw(e.name))) + _raw(e.name) for e in entries)
    _check_limits(0, len(body))
    manifest = HEAD.pack(_MAGIC, len(body)) + body
    return manifest + hashlib.sha256(manifest).digest()


def encode_manifest_2(entries: Sequence[Entry], hashes: bytes | None = None) -> bytes:
    """In version 2, of entries that have passed `check_entries`. With `hashes`, they go ahead."""
    body = bytearray(encode_number(len(entries)))
    previous, time = b"", 0
    for entry in entries:
        name, flags_at = _raw(entry.name), len(body)
        body.append(entry.kind | _SPARSE * entry.sparse)
        if shared := _shared(previous, name):
            body[flags_at] |= _SHARED
            body += encode_number(shared)
        body += encode_number(len(name) - shared) + name[shared:]
        previous = name
        if entry.kind in (Kind.FILE, Kind.EXECUTABLE):
            body += encode_number(entry.size)
        if entry.mode is not None:
            body[flags_at] |= _MODE
            body += entry.mode.to_bytes(2)
        if entry.time is not None:
            body[flags_at] |= _TIME
            step, time = entry.time - time, entry.time
            body += encode_number(2 * step if step >= 0 else -2 * step - 1)
    body += hashes or b""
    _check_limits(0, len(body))
    manifest = bytes([_BEHIND if hashes is None else _AHEAD]) + encode_number(len(body)) + body
    return manifest + hashlib.sha256(manifest).digest()[:_CHECK_SIZE]


def manifest_size(opening: bytes) -> int | None:
    """The whole manifest's length, or None if that takes more of the stream's first bytes."""
    if opening and opening[0] in (_AHEAD, _BEHIND):
        try:
            length, start = parse_number(opening, 1)
        except IndexError:
            return None
        _check_limits(0, length)
        return start + length + _CHECK_SIZE
    if not _MAGIC.startswith(opening[: len(_MAGIC)]):
        raise ValueError("The stream opens with no manifest that this version of turncast knows.")
    if len(opening) < HEAD.size:
        return None
    length = int(HEAD.unpack_from(opening)[1])
    _check_limits(0, length)
    return HEAD.size + length + HASH_SIZE


def parse_manifest(manifest: bytes) -> Layout:
    version = 1 if manifest.startswith(_MAGIC) else 2
    check = HASH_SIZE if version == 1 else _CHECK_SIZE
    checked = manifest[:-check]
    if (
        manifest_size(manifest) != len(manifest)
        or hashlib.sha256(checked).digest()[:check] != manifest[-check:]
    ):
        raise ValueError("The manifest does not match its SHA-256.")
    try:
        entries, end = _parse_entries(checked) if version == 1 else _parse_entries_2(checked)
    except (IndexError, struct.error):
        raise ValueError(_MALFORMED) from None
    check_entries(entries)
    layout = Layout(entries, len(manifest), version, manifest[0] == _AHEAD)
    if end != (layout.table.start if layout.ahead else len(checked)) or (layout.ahead and layout.piped):
        raise ValueError(_MALFORMED)
    return layout


def _parse_entries(data: bytes) -> tuple[list[Entry], int]:
    entries: list[Entry] = []
    at = HEAD.size
    while at < len(data):
        kind, size, length = _ENTRY.unpack_from(data, at)
        at += _ENTRY.size + length
        if kind > Kind.PIPE:
            raise ValueError(_MALFORMED)
        entries.append(Entry(data[at - length : at].decode("utf-8", "surrogateescape"), Kind(kind), size))
        _check_limits(len(entries), 0)
    return entries, at


def _parse_entries_2(data: bytes) -> tuple[list[Entry], int]:
    count, at = parse_number(data, parse_number(data, 1)[1])
    entries: list[Entry] = []
    name, latest, names = b"", 0, 0
    for _ in range(count):
        flags, size, mode, time = data[at], 0, None, None
        kind = Kind(min(flags & _KIND, Kind.UNSENT))  # of kinds to come we can only give the name
        shared, at = parse_number(data, at + 1) if flags & _SHARED else (0, at + 1)
        length, at = parse_number(data, at)
        if shared > len(name):
            raise ValueError(_MALFORMED)
        name, at = name[:shared] + data[at : at + length], at + length
        names += len(name)
        _check_limits(count, names)
        if kind in (Kind.FILE, Kind.EXECUTABLE):
            size, at = parse_number(data, at)
        if flags & _MODE:
            mode, at = int.from_bytes(data[at : at + 2]) & 0o777, at + 2
        if flags & _TIME:
            step, at = parse_number(data, at)
            time = latest = latest + (~(step >> 1) if step & 1 else step >> 1)
        if flags & _EXTRA:
            length, at = parse_number(data, at)
            at += length
        entries.append(
            Entry(name.decode("utf-8", "surrogateescape"), kind, size, mode, time, bool(flags & _SPARSE))
        )
    return entries, at
