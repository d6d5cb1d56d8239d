"""One receiver with a real folder, and senders that come and go, on the virtual clock."""

import itertools
import os
import shutil
from pathlib import Path

from support.cores import DELAY, RADIO, Bench, file_sender, receiver
from turncast.node import FileSource, FolderStore, Geometry
from turncast.node.core import SECOND
from turncast.node.settings import Stamp

EPOCH = 1_700_000_000 * SECOND
ONE_WAY = {"receivers": 0, "silent_loss": 0.1}


class Inbox:
    """Senders send the folder `source`. The receiver puts it into `into`, where it is `copy`."""

    def __init__(self, root, key=None, radio=RADIO, delay=DELAY, **options):
        self.source, self.into, self.copy = root / "from/set", root / "into", root / "into/set"
        self.source.mkdir(parents=True)
        self.cut_off = set()  # stations whose link is broken
        self.bench = Bench(self._link, key, radio)
        self._key, self._radio, self._delay = key, radio, delay
        self._options = {"overwrite": True, "flush": False} | options
        self._numbers, self._sources = itertools.count(1), []
        self._start_receiver()

    def _link(self, time, source, target, frame):
        return [] if self.cut_off & {source, target} else [(self._delay, frame)]

    def _start_receiver(self):
        store = FolderStore(self.into, clock=lambda: EPOCH + self.bench.now, **self._options)
        self.bench.stations["r"] = receiver(store=store, key=self._key, run=next(self._numbers))[0]

    def write(self, name, data):
        """As an editor does, by a rename. It takes the place of a folder, or of a file above it."""
        path = self.source / name
        if path.is_dir():
            shutil.rmtree(path)
        for folder in filter(Path.is_file, path.parents):
            folder.unlink()
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.source.with_name("draft")
        draft.write_bytes(data)
        os.utime(draft, ns=(EPOCH, EPOCH + next(self._numbers) * SECOND))
        draft.replace(path)

    def start(self, path=None, *, host=1, skew=0, stamped=True, seed=None, **plan):
        """A sender, whose name is returned. Its clock is `skew` seconds ahead of the receiver's."""
        name = f"s{next(self._numbers)}"
        self.bench.now += 1_000  # no two begin in one microsecond
        stamp = Stamp(EPOCH + self.bench.now + skew * SECOND, host) if stamped else None
        self._sources.append(FileSource([path or self.source]))
        plan = {"radio": self._radio, "geometry": Geometry(16, 500), "wire": None} | plan
        sender = file_sender(self._sources[-1], seed or name.encode(), self._key, stamp, **plan)
        self.bench.stations[name] = sender
        return name

    def finish(self, name):
        """How the receiver fared, as this sender was told."""
        sender = self.bench.stations[name]
        self.bench.run(self.bench.now + 3_600 * SECOND, stop=lambda: sender.done)
        self.wait(1)
        return self.bench.statuses(name)

    def send(self, path=None, **plan):
        return self.finish(self.start(path, **plan))

    def record(self, **plan):
        """A send that the receiver does not hear."""
        self.cut_off.add(name := self.start(**plan))
        self.finish(name)
        return name

    def replay(self, name, most=None):
        aired = [(time, frame) for time, sender, frame in self.bench.aired if sender == name][:most]
        for time, frame in aired:
            self.bench.inject("r", frame, delay=time - aired[0][0])

    def wait(self, seconds, watch=lambda: False):
        until = self.bench.now + int(seconds * SECOND)
        self.bench.run(until, watch).now = until

    def kill(self, name):
        del self.bench.stations[name]

    def restart(self, *, killed=False):
        """A receiver that is killed leaves the folder just as it is at that moment."""
        if killed:
            left = shutil.copytree(self.into, self.into.with_name("left"))
        self.bench.stations["r"].close(self.bench.now)
        if killed:
            shutil.rmtree(self.into)
            left.rename(self.into)
        self._start_receiver()

    def work_folders(self):
        return [path for path in self.into.rglob(".turncast-*") if path.is_dir()]

    def close(self):
        self.bench.stations["r"].close(self.bench.now)
        for source in self._sources:
            source.close()
