"""Drives an `Assembly` with no frames or timing, as a sender would that sends just what it is asked for."""

import random
import time

from turncast.coding import Encoder, Field, seeded_coefficients
from turncast.node import Geometry, Status
from turncast.node.delivery.incoming.assembly import Assembly
from turncast.node.delivery.incoming.replays import ReplayGuard
from turncast.node.wire.frames import repair_seed

BLOCKS = Geometry(32, 1_000)


def tree(root):
    return {
        str(path.relative_to(root)): path.read_bytes() if path.is_file() else None for path in root.rglob("*")
    }


class _Unheeded:
    def spare(self, count=1):
        pass

    def decoded(self, count):
        pass


class Delivery:
    """The owner of one assembly, and its sender."""

    def __init__(self, source, store, geometry=BLOCKS, *, wire=2, transfer=1, loss=0.0, patient=False):
        self.source, self.geometry = source.for_wire(wire), geometry
        self.transfer, self.fingerprint, self.hearing = transfer, source.fingerprint, _Unheeded()
        self.guard = ReplayGuard(store, transfer, False, None)
        self.status, self.detail, self.files, self.begun = Status.RECEIVING, "", (), False
        self.now = self.sent = self.rounds = 0
        self.events = []
        self._draws, self._loss, self._repairs = random.Random(transfer), loss, {}
        self._patient = patient  # the store has a thread, for which real time must pass
        window = geometry.widest_window if wire == 1 else None
        self.assembly = Assembly(self, store, self.events, geometry, window)
        self.assembly.size = self.source.size
        self.blocks = self.assembly.blocks

    def claim(self, now):
        return True

    def end(self, now, status, detail=""):
        self.status, self.detail = status, detail
        self.files = self.assembly.close(status)

    @property
    def left_out(self):
        return [each.name for each in self.assembly.omissions]

    def count(self, block):
        return self.geometry.packets_in(block, self.source.size)

    def needs(self):
        """As a report gives them."""
        assembly = self.assembly
        reach, wanted = assembly.reach, range(assembly.base, min(assembly.limit, self.blocks))
        return {b: assembly.need(b, self.count(b)) if b < reach else self.count(b) for b in wanted}

    def send(self, block, sources=(), repairs=0):
        count, payload, field = self.count(block), self.geometry.payload, Field(self.geometry.field_bits)
        start = block * self.geometry.block_bytes
        while self.source.available(start) == start:
            pass
        data = self.source.read(start, count * payload).ljust(count * payload, b"\0")
        rows = {
            n: data[n * payload : (n + 1) * payload].ljust(field.coded_size(payload), b"\0") for n in sources
        }
        if repairs:
            first = self._repairs.get(block, count)
            self._repairs[block] = first + repairs
            numbers = range(first, first + repairs)
            vectors = [
                seeded_coefficients(field, repair_seed(self.transfer, block, n), count) for n in numbers
            ]
            rows.update(zip(numbers, map(bytes, Encoder(field, data, count).combine(vectors)), strict=True))
        self.sent += len(rows)
        heard = [number for number in rows if self._draws.random() >= self._loss]
        for at in range(0, len(heard), 44):
            self.now += 1_000_000
            run = heard[at : at + 44]
            self.assembly.add(block, count, run, b"".join(rows[number] for number in run), self.now)

    def rest(self):
        while self.assembly.deadline is not None:
            time.sleep(0.002 * self._patient)
            self.now = max(self.now, self.assembly.deadline)
            self.assembly.advance(self.now)
        return self

    def serve(self, order=list):
        for block, need in order(self.needs().items()):
            if need == self.count(block):
                self.send(block, range(need))
            elif need:
                self.send(block, repairs=need)
        self.rounds += 1
        return self.rest()

    def run(self, order=list, opening=8):
        """The opening packets leave before anything is known, as a real sender's do."""
        self.rest().send(0, range(min(opening, self.count(0))))
        while self.rest().status is Status.RECEIVING:
            assert self.serve(order).rounds < 100, "it never came to an end"
        return self
