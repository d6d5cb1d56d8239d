"""Stores that keep nothing from one process to the next."""

from turncast.node.delivery.arrival import Arrival, Arrivals
from turncast.node.delivery.omissions import Cause, Unfit
from turncast.node.delivery.stores.seen import Seen
from turncast.node.delivery.stores.target import Target
from turncast.node.delivery.stores.unpacking import Unpacker


class ForgetfulStore:
    """The part of a `Store` that keeps nothing from one process to the next."""

    ordered = False

    def __init__(self) -> None:
        seen, self._arrivals = Seen(), Arrivals()
        self.seen, self.remember, self.date = seen.seen, seen.remember, self._arrivals.date

    def holds_files(self) -> bool:
        return False

    def begun(self, fingerprint: bytes) -> bool:
        return False

    def readmit(self, fingerprint: bytes) -> bool:
        return False

    def held(self, fingerprint: bytes) -> int:
        return 0

    def unproven_cache(self, fingerprint: bytes, shape: str) -> None:
        return None

    def has_room(self, size: int) -> bool:
        return True


class MemoryStore(ForgetfulStore):
    """Collects verified files in `files`, by name. With `keep=False` it only verifies them."""

    def __init__(self, *, keep: bool = True) -> None:
        super().__init__()
        self.files: dict[str, bytes] = {}
        self._keep = keep
        self._brought_by: dict[str, Arrival] = {}

    def open(self, fingerprint: bytes, any_order: bool = False, arrival: Arrival | None = None) -> Unpacker:
        self._arrivals.keep(arrival := arrival or self.date(Arrival()))
        target = _MemoryTarget(self.files, self._brought_by, arrival) if self._keep else Target()
        return Unpacker(target, any_order)


class _MemoryTarget(Target):
    def __init__(self, files: dict[str, bytes], brought_by: dict[str, Arrival], arrival: Arrival) -> None:
        super().__init__()
        self._files, self._brought_by, self._arrival = files, brought_by, arrival
        self._data = bytearray()

    def open(self, index: int, written: int) -> None:
        self._data.clear()

    def write(self, index: int, data: memoryview) -> None:
        self._data += data

    def commit(self, index: int, sha256: bytes) -> None:
        name = self.entries[index].name
        if name not in self._brought_by or not self._arrival.precedes(self._brought_by[name]):
            self._files[name], self._brought_by[name] = bytes(self._data), self._arrival
        elif self._files.get(name) != bytes(self._data):
            raise Unfit(Cause.SUPERSEDED)

    def close(self, resumable: bool) -> None:
        self._data.clear()
