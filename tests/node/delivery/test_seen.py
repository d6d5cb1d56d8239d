"""`.turncast-seen` drops no fresh transfer, lets no recording through, and stays bounded."""

import os

from turncast.node import FolderStore
from turncast.node.core import SECOND
from turncast.node.delivery.stores import seen
from turncast.node.settings import Stamp

START = 1_600_000_000 * SECOND


def minute(number, host=1):
    return Stamp(START + 60 * number * SECOND, host)


def test_a_send_a_minute_drops_none_forgets_none_and_keeps_the_list_short(tmp_path):
    store, longest = FolderStore(tmp_path, flush=False), 0
    for number in range(7_000):
        assert not store.seen(number % 100, minute(number))  # numbers repeat far more often than by chance
        store.remember(number % 100, minute(number))
        longest = max(longest, (tmp_path / ".turncast-seen").stat().st_size)
    restarted = FolderStore(tmp_path)
    assert all(restarted.seen(number % 100, minute(number)) for number in range(7_000))
    assert not restarted.seen(1, minute(0, host=2))  # whose clock may be slow
    assert longest < 100_000 and os.listdir(tmp_path) == [".turncast-seen"]


def test_it_is_bounded_too_when_every_send_has_a_new_host_or_no_stamp(tmp_path, monkeypatch):
    for name in ("KEPT_STAMPED", "KEPT_UNSTAMPED", "_KEPT_HOSTS"):
        monkeypatch.setattr(seen, name, 10)
    store = FolderStore(tmp_path, flush=False)
    for number in range(300):
        store.remember(number, minute(number, host=number))
        store.remember(number, None, number.to_bytes(16, "little"))
    assert len((tmp_path / ".turncast-seen").read_text().splitlines()) <= 55
    assert all(FolderStore(tmp_path).seen(number, minute(number, host=number)) for number in range(300))
    assert store.seen(299, None, (299).to_bytes(16, "little")) and not store.seen(299, None, b"other files")


def test_an_earlier_releases_numbers_go_on_protecting_and_drop_no_later_send(tmp_path):
    (listed := tmp_path / ".turncast-seen").write_text("0123abcd\n1000000ff\n4567")  # the last is torn
    os.utime(listed, ns=(0, minute(10).time))
    for number in range(3):
        store = FolderStore(tmp_path)
        for transfer in (0x0123ABCD, 0x1_0000_00FF):
            assert store.seen(transfer) and store.seen(transfer, minute(9))
            assert not store.seen(transfer, minute(11))
        store.remember(number, minute(20))
    assert {b"0123abcd", b"00000002"} < set(listed.read_bytes().split())  # as earlier releases read it
