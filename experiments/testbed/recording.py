"""A job on the virtual clock, leaving the logs and copies that a testbed of processes would.

One process plays every station, so no file is held open: a thousand receivers need no more descriptors
than two.
"""

import os
from contextlib import ExitStack
from pathlib import Path

from turncast.channel.air.medium import Tap
from turncast.channel.capture import Capture
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.runs.logs import LogWriter
from turncast.experiments.scenario.saving import to_toml
from turncast.experiments.testbed.job import Job, Observer
from turncast.experiments.testbed.own_virtual import run_own
from turncast.experiments.testbed.virtual import Listener, run_virtual
from turncast.node.delivery.arrival import Arrival
from turncast.node.delivery.sources.file_source import FileSource
from turncast.node.delivery.stores.memory_store import ForgetfulStore
from turncast.node.delivery.stores.target import Inventory, Target
from turncast.node.delivery.stores.unpacking import Unpacker
from turncast.node.events import Progress
from turncast.node.wire.manifest import RESERVED, Kind, Layout

_GATHERED = 32 << 10


def record_virtual(job: Job, observer: Observer) -> list[str]:
    """Run the job. There are no processes here that could fail, so the list of them is empty."""
    scenario, folder = job.scenario, job.folder
    with ExitStack() as stack:
        tap = stack.enter_context(Capture(job.pcap)).add if job.pcap else None
        logs: dict[int | None, LogWriter] = {}
        for station in (None, *range(scenario.receivers + 1)):
            role = "channel" if station is None else "receiver" if station else "sender"
            told = {"scenario": to_toml(scenario), "seed": job.seed} if station is None else {}
            log = LogWriter(folder.log(station), role, station, told | {"clock": "virtual"}, batched=True)
            logs[station] = stack.enter_context(log)

        def listen(station: int | None, event: object) -> None:
            logs[station].write(event)
            if station == 0 and type(event) is Progress:
                observer.progress(event.done, event.total)

        if isinstance(job.code, OwnProtocol):
            _run_own_protocol(job, job.code, listen, tap)
        else:
            _run_transfer(job, listen, tap)
    return []


def _run_transfer(job: Job, listen: Listener, tap: Tap | None) -> None:
    stores = [_CopyStore(job.folder.copies(k)) for k in range(1, job.scenario.receivers + 1)]
    policy = job.code.start() if isinstance(job.code, OwnPolicy) else None
    with FileSource(job.paths, resumable=False) as source:
        run_virtual(job.scenario, job.seed, source, stores, listen=listen, tap=tap, policy=policy)


def _run_own_protocol(job: Job, protocol: OwnProtocol, listen: Listener, tap: Tap | None) -> None:
    data = job.paths[0].read_bytes() if job.paths else None
    run = run_own(job.scenario, job.seed, protocol, data, listen=listen, tap=tap)
    for receiver, copy in run.copies.items():
        if path := job.own_file(receiver):
            path.write_bytes(copy)


class _CopyStore(ForgetfulStore):
    def __init__(self, root: Path) -> None:
        super().__init__()
        self._root = root

    def open(self, fingerprint: bytes, any_order: bool = False, arrival: Arrival | None = None) -> Unpacker:
        return Unpacker(_CopyTarget(self._root), any_order)


class _CopyTarget(Target):
    """Writes into a folder that the run has just made, so nothing in it needs protecting."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        self._root, self._part = root, root / f"{RESERVED}part"
        self._gathered = bytearray()

    def begin(self, manifest: bytes, layout: Layout) -> Inventory:
        for entry in layout.entries:
            if entry.kind is Kind.FOLDER:
                (self._root / entry.name).mkdir()
        return super().begin(manifest, layout)

    def write(self, index: int, data: memoryview) -> None:
        self._gathered += data
        if len(self._gathered) >= _GATHERED:
            self._append(index)

    def commit(self, index: int, sha256: bytes) -> None:
        self._append(index)
        self._part.rename(self._root / self.entries[index].name)

    def put_aside(self, index: int, keep: bool) -> None:
        self._gathered.clear()
        self._part.unlink(missing_ok=True)

    def close(self, resumable: bool) -> None:
        self._part.unlink(missing_ok=True)

    def _append(self, index: int) -> None:
        mode = 0o777 if self.entries[index].kind is Kind.EXECUTABLE else 0o666
        with open(self._part, "ab", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            file.write(self._gathered)
        self._gathered.clear()
