"""A repeated transfer follows its files."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from support.cores import KEY, Bench, file_sender, noise, receiver
from turncast.node import MemoryStore, ReceiveEnded, Status, receive, send
from turncast.node.core import SECOND
from turncast.node.settings import Stamp

REPEATED = {"repeat": True, "receivers": 0}


@asynccontextmanager
async def repeated(path, key=None):
    """Yields a function that waits until a silent receiver holds these files."""
    store, events = MemoryStore(), asyncio.Queue()
    options = {"once": False, "silent": True, "key": key, "on_event": events.put_nowait}
    tasks = [asyncio.create_task(receive(store, "127.0.0.1:0", **options))]
    listening = await events.get()
    tasks.append(
        asyncio.create_task(send(path, ("127.0.0.1", listening.port), rate="4M", repeat=True, key=key))
    )

    async def arrival(files):
        async with asyncio.timeout(60):
            while not files.items() <= store.files.items():
                assert not any(task.done() for task in tasks)
                await asyncio.sleep(0.01)

    try:
        yield arrival
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_each_new_version_of_a_repeated_file_follows(tmp_path, key):
    async def main(path):
        path.write_bytes(b"first")
        async with repeated(path, key) as arrival:
            await arrival({"f": b"first"})
            (tmp_path / "new").write_bytes(noise(30_000))
            (tmp_path / "new").rename(path)
            await arrival({"f": noise(30_000)})
            path.write_bytes(b"in place")
            await arrival({"f": b"in place"})

    asyncio.run(main(tmp_path / "f"))


def test_a_repeated_file_may_be_gone_for_a_while(tmp_path, caplog):
    async def main(path):
        path.write_bytes(b"first")
        async with repeated(path) as arrival, asyncio.timeout(60):
            await arrival({"f": b"first"})
            path.unlink()
            while "as they were" not in caplog.text:
                await asyncio.sleep(0.01)
            path.write_bytes(b"second")
            await arrival({"f": b"second"})

    asyncio.run(main(tmp_path / "f"))


def test_a_new_member_of_a_folder_gets_through_beside_one_that_never_rests(tmp_path):
    async def keep_changing(path):
        for count in range(1 << 30):
            path.write_text(str(count))
            await asyncio.sleep(0.05)

    async def main(folder):
        folder.mkdir()
        (folder / "a").write_bytes(b"a")
        async with repeated(folder) as arrival:
            await arrival({"set/a": b"a"})
            changing = asyncio.create_task(keep_changing(folder / "clock"))
            (folder / "large").write_bytes(noise(400_000))  # a pass now takes longer than a look
            await arrival({"set/large": noise(400_000)})
            changing.cancel()

    asyncio.run(main(tmp_path / "set"))


def outcomes_after_a_change(station, host, **options):
    """A receiver has part of a repeated file when its sender falls silent, and `station` repeats another."""
    old = file_sender({"f": noise(200_000)}, b"old", KEY, Stamp(SECOND, 1), **REPEATED)
    core, _ = receiver(silent=True, key=KEY, **options)
    bench = Bench(key=KEY, s=old, r=core).run(until=SECOND // 2)
    del bench.stations["s"]
    bench.run(until=SECOND)
    new = file_sender({"f": noise(20_000, 1)}, b"new", KEY, Stamp(2 * SECOND, host), **REPEATED)
    bench.stations[station] = new
    bench.run(until=3 * SECOND)
    del bench.stations[station]
    return [each.status for each in bench.run().of("r", ReceiveEnded)]


@pytest.mark.parametrize("once", [False, True])
def test_a_version_that_its_sender_has_replaced_is_no_failure(once):
    assert outcomes_after_a_change("s", host=1, once=once) == [Status.COMPLETE]


@pytest.mark.parametrize(("station", "host"), [("s2", 1), ("s", 2)], ids=["other port", "other host"])
def test_a_repeating_sender_that_dies_beside_another_is_a_failure(station, host):
    assert outcomes_after_a_change(station, host) == [Status.COMPLETE, Status.SILENT]
