"""A receiver that restarts during the first burst, before anyone has heard of it."""

import shutil

import pytest

from support.cores import KEY, Bench, file_sender, noise, receiver
from support.storing import tree
from turncast.node import FileSource, FolderStore, Geometry, Radio, Status
from turncast.node.core import SECOND
from turncast.node.events import BurstSent

RADIO = Radio(rate=96_000, delay=4 * SECOND)  # so far away that the first burst carries everything
DATA = noise(200_000)


def begun(tmp_path, key):
    (tmp_path / "f").write_bytes(DATA)
    sender = file_sender(FileSource([tmp_path / "f"]), key=key, radio=RADIO, geometry=Geometry(64, 1_000))
    core, _ = receiver(store=FolderStore(tmp_path / "in", flush=False), key=key)
    bench = Bench(lambda time, source, target, frame: [(RADIO.delay, frame)], key, RADIO, s=sender, r=core)
    return bench.run(until=18 * SECOND)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("how", ["stopped", "killed"])
def test_what_came_before_a_restart_is_not_sent_again(tmp_path, key, how):
    bench = begun(tmp_path, key)
    if how == "stopped":
        bench.stations["r"].close(bench.now)
    into = shutil.copytree(tmp_path / "in", tmp_path / "again")  # as a kill leaves it, with no lock held
    bench.stations["r"], _ = receiver(store=FolderStore(into, flush=False), key=key, run=2)
    assert bench.run().statuses() == [Status.COMPLETE] and tree(into) == {"f": DATA}
    first, *later = (burst.packets for burst in bench.of("s", BurstSent))
    assert first > 200 and sum(later) < 50  # a kill costs a second, which is 12 packets


def test_a_transfer_that_never_proves_to_be_live_leaves_nothing(tmp_path):
    bench = begun(tmp_path, KEY)
    del bench.stations["s"]
    bench.run()
    assert tree(tmp_path / "in") == {}
