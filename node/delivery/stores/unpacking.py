"""Takes a stream apart again, and lets no file through whose SHA-256 does not match.

It goes in passes: the manifest; the table of hashes, if files of the right name and size lie there already;
the files that are lacking; and once more those that failed their hash. One file's fate is never another's.

A pipe cannot be had again. If a part of it is lost, what came is kept as unverified, and never as the file.
"""

import hashlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NoReturn, TypeVar

from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.interfaces import Refusal, unwritable
from turncast.node.delivery.omissions import Cause, Fault, Unfit
from turncast.node.delivery.pieces import MARK_SIZE, marked_length
from turncast.node.delivery.sources.packing import FILE_COST, HASH_PIECE, HASH_STEP
from turncast.node.delivery.stores.target import Target
from turncast.node.events import FileRecord, Status
from turncast.node.flow.wants import ENDLESS, Spans, Wants
from turncast.node.wire.fields import parse_number
from turncast.node.wire.manifest import (
    HASH_SIZE,
    PIPE_END,
    VOID,
    Entry,
    Kind,
    Layout,
    encode_manifest_2,
    manifest_size,
    parse_manifest,
    printable,
)

# The parser pauses when it lacks bytes (False), and between the steps of long work (True).
_T = TypeVar("_T")
_Steps = Generator[bool, None, _T]
_NOTHING = memoryview(b"")
_NO_MANIFEST = (
    "The start of the transfer, which names its files, was missed. To join a live stream, give --skip-gaps."
)
_JOINED_LATE = encode_manifest_2([Entry("stream", Kind.PIPE)])  # stands in for a live stream's own


class _Gap(Exception):
    """The bytes that were wanted next will never come."""


class Unpacker:
    """A `Sink`. It starts after `manifest`, if it is given an earlier attempt's."""

    def __init__(self, target: Target, any_order: bool = False, manifest: bytes = b"") -> None:
        self.wants = Wants(Spans([(0, 1)]), provisional=True)
        self.offset = self.padding = 0
        self.layout: Layout | None = None
        self.size: int | None = None
        self.files: list[FileRecord] = []
        self.faults = target.faults
        self.working = False
        self._target, self._any_order = target, any_order
        self._data, self._at = _NOTHING, 0  # what was written last, and where in the stream it lies
        self._hashes: dict[int, bytes] = {}  # those that the sender has stated beforehand
        self._verified: dict[int, FileRecord] = {}  # and not yet under their names
        self._work = 0
        self._skip_to = 0  # where a live stream goes on after a gap
        self._copied = 0  # bytes that the target was given
        self._cut_short = self._parsed = False
        self._parser = self._parse(manifest)
        self.step()

    @property
    def busy(self) -> bool:
        return self.working or not self._target.ready()

    @property
    def finished(self) -> bool:
        return self._parsed and not self.busy

    def ready(self) -> bool:
        if self.working:
            self.step()
        with _refusing():
            self._settle()
        return not self.busy

    def write(self, data: bytes | memoryview, at: int | None = None) -> None:
        self._data, self._at = memoryview(data), self.offset if at is None else at
        self.step()

    def skip(self, to: int) -> None:
        self._skip_to = to
        self.write(_NOTHING, to)

    def step(self) -> None:
        self._work = 0
        with _refusing():
            self.working = next(self._parser, False)

    def drain(self) -> None:
        while self.working:
            self.step()

    def recall(self, start: int, stop: int) -> bytes:
        assert self.layout is not None
        pieces: list[bytes] = []
        for index, at, most in self.layout.pieces(start, stop):
            length = min(most, max(0, self.layout.entries[index].size - at))
            data = b""
            with suppress(OSError, Unfit):  # it has changed under us, which the hashes will show
                data = self._target.read_named(index, at, length)
            into_hash = max(0, at - self.layout.entries[index].size)
            pieces += data.ljust(length, b"\0"), self._hashes.get(index, VOID)[into_hash:][: most - length]
        return b"".join(pieces).ljust(stop - start, b"\0")

    def cache(self, shape: str) -> DiskCache:
        return self._target.cache(shape)

    def close(self) -> None:
        with suppress(OSError, Refusal):
            self._settle()
        self._parser.close()
        self._target.close(resumable=self._cut_short or not self._parsed)

    def _settle(self) -> None:
        verified, self._verified = self._verified, {}
        self._target.settle()
        self.files += [record for index, record in verified.items() if index not in self.faults]

    def _next(self, stop: int) -> _Steps[memoryview]:
        """At least a byte from `offset` on, and none from `stop` on."""
        while self.offset >= self._at + len(self._data):
            yield False
        if self.offset < self._at:
            self._cut_short = True
            raise _Gap
        piece = self._data[self.offset - self._at : stop - self._at]
        self.offset += len(piece)
        return piece

    def _take(self, count: int) -> _Steps[bytes]:
        taken, stop = bytearray(), self.offset + count
        while self.offset < stop:
            taken += yield from self._next(stop)
        return bytes(taken)

    def _begin_pass(self, wants: Wants) -> None:
        self.wants, self.offset = wants, wants.wanted.next(0)
        if wants.afresh or self.offset < self._at:
            self._data, self._at = _NOTHING, 0

    def _parse(self, manifest: bytes) -> _Steps[None]:
        try:
            manifest = manifest or (yield from self._take_manifest())
        except _Gap:
            if not self._skip_to:
                self._parsed = True
                raise Refusal(Status.BEHIND, _NO_MANIFEST) from None
            manifest = _JOINED_LATE
        layout = self.layout = parse_manifest(manifest)
        self.size = None if layout.piped else layout.size
        inventory = self._target.begin(manifest, layout)
        for index, entry in enumerate(layout.entries):
            if entry.kind is Kind.UNSENT:
                self.faults[index] = Fault(Cause.UNSENT)
        if layout.ahead:
            self._note_hashes(layout, manifest[layout.table.start : layout.table.stop])
        same = yield from self._find_same(layout, inventory.alike)
        held = [index for index in sorted({*inventory.done, *same}) if self._keep(layout, index)]
        lacking = sorted(set(layout.files).difference(held, self.faults))
        # A hash that follows its file is known only from the table.
        known = Spans(
            (layout.starts[index], self._end(layout, index))
            if index in self._hashes
            else (layout.starts[index], layout.starts[index] + layout.entries[index].size)
            for index in held
        )
        self._begin_pass(Wants(self._spans(layout, lacking, inventory.written), known))
        self._at = max(self._at, self._skip_to)
        yield from self._take_files(layout, lacking, inventory.written)
        failed = sorted(index for index, fault in self.faults.items() if fault.cause is Cause.CORRUPT)
        if failed and self._any_order and not layout.piped and not self._cut_short:
            # A neighbour that changed at either end spoils a block's repair, and a part may have rotted.
            self._begin_pass(Wants(self._spans(layout, failed, {}), afresh=True))
            yield from self._take_files(layout, failed, {})
        self.size = self.offset = self.size or self.offset
        self._settle()
        if not self._cut_short:
            self._target.finish()
        self._parsed = True

    def _take_manifest(self) -> _Steps[bytes]:
        opening = b""
        while (size := manifest_size(opening)) is None:
            self.wants = Wants(Spans([(0, len(opening) + 1)]), provisional=True)
            opening += yield from self._take(1)
        self.wants = Wants(Spans([(0, size)]), provisional=True)
        return opening + (yield from self._take(size - len(opening)))

    def _note_hashes(self, layout: Layout, table: bytes) -> None:
        for place, index in enumerate(layout.files):
            self._hashes[index] = table[HASH_SIZE * place : HASH_SIZE * (place + 1)]
            if self._hashes[index] == VOID:
                self.faults[index] = Fault(Cause.UNSENT)

    def _find_same(self, layout: Layout, alike: list[int]) -> _Steps[list[int]]:
        """Which of the files that lie there with the right size have the right content."""
        if not layout.ahead:
            gain = sum(layout.starts[index + 1] - layout.starts[index] for index in alike)
            if not layout.table or not self._any_order or gain <= len(layout.table):
                return []
            self._begin_pass(Wants(Spans([(layout.table.start, layout.table.stop)]), provisional=True))
        ours = {}
        for index in alike:
            state = hashlib.sha256()
            with suppress(OSError, Unfit):
                yield from self._hash(state, self._target.read_named, index, layout.entries[index].size)
                ours[index] = state.digest()
        if not layout.ahead:
            try:
                self._note_hashes(layout, (yield from self._take(len(layout.table))))
            except _Gap:
                return []
        for index, digest in ours.items():
            if digest != self._hashes[index] and index not in self.faults:
                with self._attempt(index):
                    self._target.differs(index)
        return [index for index, digest in ours.items() if digest == self._hashes[index]]

    def _hash(
        self, state: "hashlib._Hash", read: Callable[[int, int, int], bytes], index: int, size: int
    ) -> _Steps[None]:
        for at in range(0, size, HASH_PIECE):
            self._work += FILE_COST + min(HASH_PIECE, size - at)
            if self._work > HASH_STEP:
                yield True
            state.update(read(index, at, min(HASH_PIECE, size - at)))

    @staticmethod
    def _end(layout: Layout, index: int) -> int:
        """Of a file. The last one's takes in all that follows, which is a table and padding."""
        last = index == layout.files[-1] and (layout.ahead or not layout.table)
        return ENDLESS if last else layout.starts[index + 1]

    def _spans(self, layout: Layout, files: Iterable[int], written: Mapping[int, int]) -> Spans:
        pairs = [(layout.starts[index] + written.get(index, 0), index) for index in files]
        return Spans(
            (start, ENDLESS if index == layout.files[-1] else layout.starts[index + 1])
            for start, index in pairs
            if start < layout.starts[index + 1]
        )

    @contextmanager
    def _attempt(self, index: int) -> Iterator[None]:
        try:
            yield
        except Unfit as unfit:
            self.faults[index] = unfit.fault

    def _keep(self, layout: Layout, index: int) -> bool:
        """Whether a file that was found right is still there to be read."""
        with self._attempt(index):
            if not self._target.keep(index):
                return False
        if index in self._hashes and index not in self.faults:
            self._verify(layout, index, layout.entries[index].size, self._hashes[index])
        return True

    def _verify(self, layout: Layout, index: int, size: int, sha256: bytes) -> None:
        self._verified[index] = FileRecord(layout.entries[index].name, size, sha256.hex())

    def _take_files(self, layout: Layout, files: list[int], written: Mapping[int, int]) -> _Steps[None]:
        for index in files:
            self.faults.pop(index, None)
            try:
                if layout.piped:
                    yield from self._take_pipe(layout)
                else:
                    yield from self._take_file(layout, index, written.get(index, 0))
            except _Gap:
                self.faults[index] = Fault(Cause.MISSED)
                self._target.put_aside(index, keep=True)
            except Unfit as unfit:
                self.faults[index] = unfit.fault
                self._target.put_aside(index, keep=False)

    def _take_file(self, layout: Layout, index: int, written: int) -> _Steps[None]:
        target, size = self._target, layout.entries[index].size
        state = target.hashed = hashlib.sha256()
        self.offset = layout.starts[index] + written
        if self.offset < min(self._at, layout.starts[index + 1]):
            self._cut_short = True
            raise _Gap
        target.open(index, written)
        yield from self._hash(state, target.read_part, index, written)
        yield from self._copy(index, size - written)
        sha256 = self._hashes[index] if layout.ahead else (yield from self._take(HASH_SIZE))
        self._commit(layout, index, size, sha256)

    def _copy(self, index: int, length: int) -> _Steps[None]:
        stop = self.offset + length
        while self.offset < stop:
            piece = yield from self._next(stop)
            self._target.write(index, piece)
            self._target.hashed.update(piece)
            self._copied += len(piece)

    def _commit(self, layout: Layout, index: int, size: int, sha256: bytes) -> None:
        if sha256 != self._target.hashed.digest():
            # Wire version 1 has no status for a file that the sender left out.
            raise Unfit(Cause.UNSENT if sha256 == VOID and layout.version > 1 else Cause.CORRUPT)
        self._target.commit(index, sha256)
        self._verify(layout, index, size, sha256)

    def _take_pipe(self, layout: Layout) -> _Steps[None]:
        self._target.hashed = hashlib.sha256()
        self._target.open(0, 0)
        try:
            sha256 = yield from self._take_pieces(layout)
        except _Gap:
            if self._at == ENDLESS:  # which is how a transfer that ends short is closed
                self._give_up_pipe("was cut short")
            self._give_up_pipe(f"has a gap after {self._copied:,} bytes. With --skip-gaps a receiver goes on")
        self.size = self.offset
        if self._skip_to:
            self._give_up_pipe("has gaps")
        self._commit(layout, 0, self._copied, sha256)

    def _take_pieces(self, layout: Layout) -> _Steps[bytes]:
        """Up to the pipe's hash, and across the gaps that we are told to skip."""
        while True:
            try:
                after_gap = self.offset == self._skip_to
                if not (length := (yield from self._take_mark() if after_gap else self._take_length(layout))):
                    return (yield from self._take(HASH_SIZE))
                yield from self._copy(0, length)
            except _Gap:
                if self._at != self._skip_to:
                    raise
                self.padding += self._skip_to - self.offset
                self.offset = self._skip_to

    def _take_mark(self) -> _Steps[int]:
        if (length := marked_length((yield from self._take(MARK_SIZE)))) is None:
            self._give_up_pipe("has a gap, which can be skipped only if its sender has --latency")
        return length

    def _give_up_pipe(self, reason: str) -> NoReturn:
        self._cut_short = True
        if self._copied and (name := self._target.keep_unverified(0)):
            reason += f". What came is kept as {printable(name)}"
        raise Unfit(Cause.MISSED, reason)

    def _take_length(self, layout: Layout) -> _Steps[int]:
        """Of a pipe's next piece, or 0 at its end."""
        if layout.version == 1:
            return int.from_bytes((yield from self._take(4)))
        while not any(number := (yield from self._take(1))):
            rest = bytes(self._data[self.offset - self._at :])
            zeros = len(rest) - len(rest.lstrip(b"\0"))
            self.offset, self.padding = self.offset + zeros, self.padding + 1 + zeros
        while True:
            with suppress(IndexError):
                return max(0, parse_number(number, 0)[0] - PIPE_END)
            number += yield from self._take(1)


@contextmanager
def _refusing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(error) from error
    except ValueError as error:
        raise Refusal(Status.UNACCEPTABLE, str(error)) from error
