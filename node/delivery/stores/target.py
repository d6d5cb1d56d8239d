"""Where an `Unpacker` puts the files of one transfer."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from turncast.node.delivery.cache import DiskCache
from turncast.node.delivery.omissions import Fault
from turncast.node.wire.manifest import Entry, Layout


@dataclass(slots=True)
class Inventory:
    """What a target has of a transfer before it starts."""

    done: list[int] = field(default_factory=list)  # finished by an earlier attempt, and unchanged since
    alike: list[int] = field(default_factory=list)  # a file of this name and size lies there
    written: dict[int, int] = field(default_factory=dict)  # the bytes in an earlier attempt's parts


class Target:
    """This one keeps nothing. Entries are named by their place in the manifest.

    An entry that cannot be stored is put in `faults`, or raises `Unfit`. OSError ends the whole transfer.
    """

    def __init__(self) -> None:
        self.entries: Sequence[Entry] = ()
        self.faults: dict[int, Fault] = {}
        self.hashed = hashlib.sha256()  # of what has been written of the open file; the unpacker keeps it

    def begin(self, manifest: bytes, layout: Layout) -> Inventory:
        self.entries = layout.entries
        return Inventory()

    def cache(self, shape: str) -> DiskCache:
        return DiskCache()

    def read_named(self, index: int, offset: int, size: int) -> bytes:
        """From the file that has this entry's name already. Any thread may call it."""
        raise NotImplementedError

    def keep(self, index: int) -> bool:
        """The file that had the name at `begin` is the right one. False if another has taken its place."""
        return True

    def differs(self, index: int) -> None:
        """It is not."""

    def open(self, index: int, written: int) -> None:
        """Go on with this file, of which `written` bytes are there."""

    def read_part(self, index: int, offset: int, size: int) -> bytes:
        raise NotImplementedError

    def write(self, index: int, data: memoryview) -> None:
        pass

    def commit(self, index: int, sha256: bytes) -> None:
        """The open file is verified. It may wait for `settle` to get its name."""

    def put_aside(self, index: int, keep: bool) -> None:
        """The file will not be finished now."""

    def keep_unverified(self, index: int) -> str | None:
        """The open pipe will never be verified. The name under which what came of it is kept, if any."""
        return None

    def settle(self) -> None:
        pass

    def finish(self) -> None:
        """Every entry is settled or left out."""

    def ready(self) -> bool:
        """Whether it takes more. May raise `Refusal`."""
        return True

    def close(self, resumable: bool) -> None:
        pass
