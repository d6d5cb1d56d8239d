"""Packets and blocks that wait on the disk, in a file for each block.

A file is a row of records, each a header, labels that say which packets these are, and their rows. Records
are only ever appended, so a kill can cost the last one at most.
"""

import os
import shutil
import struct
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from io import BufferedIOBase
from pathlib import Path

from turncast.node.flow.buffers import Form, PacketGroup

_HEADER = struct.Struct(">BHHII")  # form, packets in the block, packets here, bytes of labels, bytes of rows


class DiskCache:
    """Without a `folder` it uses a temporary one. Nothing is made until something is put there."""

    def __init__(self, folder: Path | None = None, *, lasting: bool = False) -> None:
        self.lasting = lasting  # a later attempt can find it
        self._folder = folder
        self._made = False

    def add(self, block: int, count: int, groups: Iterable[PacketGroup], *, alone: bool = False) -> None:
        """With `alone`, they take the place of what the block had."""
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="turncast-blocks-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        if not self._made:
            self._folder.mkdir(mode=0o700, exist_ok=True)
            self._made = True
        pieces: list[bytes | bytearray] = []
        for form, packets, labels, rows in groups:
            pieces += _HEADER.pack(form, count, packets, len(labels), len(rows)), labels, rows
        with open(f"{self._folder}/{block}", "wb" if alone else "ab") as file:
            file.write(b"".join(pieces))

    def read(self, block: int) -> list[PacketGroup]:
        with open(f"{self._folder}/{block}", "rb") as file:
            return [group for _, group in _records(file, with_rows=True)]

    def survey(self) -> Iterator[tuple[int, int, PacketGroup]]:
        """What an earlier attempt left: each group without its rows, after its block and count."""
        if self._folder is None or not self._folder.is_dir():
            return
        for name in filter(str.isdecimal, os.listdir(self._folder)):
            with open(f"{self._folder}/{name}", "r+b") as file:
                yield from ((int(name), count, group) for count, group in _records(file, with_rows=False))
                file.truncate()

    def take_over(self, other: "DiskCache") -> None:
        """Add all that is in another cache, which is then done with."""
        for block, count in {block: count for block, count, _ in other.survey()}.items():
            self.add(block, count, other.read(block))
        other.close(keep=False)

    def close(self, *, keep: bool) -> None:
        """For a cache that has a folder to itself. Any other goes with the folder that it is in."""

    def drop(self, block: int) -> None:
        with suppress(FileNotFoundError):
            os.unlink(f"{self._folder}/{block}")


def _records(file: BufferedIOBase, with_rows: bool) -> Iterator[tuple[int, PacketGroup]]:
    """Leaves the file at the end of the last sound one."""
    size, at = os.fstat(file.fileno()).st_size, 0
    while at + _HEADER.size <= size:
        form, count, packets, labels, rows = _HEADER.unpack(file.read(_HEADER.size))
        end = at + _HEADER.size + labels + rows
        if not Form.SOURCE <= form <= Form.WHOLE or not packets or end > size:
            break
        group = PacketGroup(Form(form), packets, file.read(labels), file.read(rows) if with_rows else b"")
        yield count, group
        at = file.seek(end)
    file.seek(at)
