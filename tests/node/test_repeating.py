"""A repeated transfer follows its files, on real sockets."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from support.cores import KEY, noise
from turncast.node import MemoryStore, receive, send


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
