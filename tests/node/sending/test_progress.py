"""Both ends of a slow transfer tell how far it has come, all along."""

from itertools import pairwise

import pytest

from support.cores import Bench, file_sender, lossy, noise, receiver
from turncast.node import Geometry, Progress, Radio, ReceiveEnded
from turncast.node.core import SECOND

RADIO = Radio(rate=9_600)
SIZE = 100_000


@pytest.mark.parametrize("station", "sr")
@pytest.mark.parametrize("plan", [{}, {"receivers": 0, "silent_loss": 0.2}], ids=["answering", "silent"])
@pytest.mark.parametrize("block_packets", [64, 512])
def test_progress_keeps_rising_and_follows_the_clock(station, plan, block_packets):
    sender = file_sender({"f": noise(SIZE)}, radio=RADIO, geometry=Geometry(block_packets, 250), **plan)
    bench = Bench(lossy(0.2), None, RADIO, s=sender, r=receiver(once=True)[0]).run()
    end = bench.ended().time if station == "s" else bench.of("r", ReceiveEnded)[0].time
    told = {}  # when each figure was first given
    for event in bench.of(station, Progress):
        told.setdefault(event.done, event.time)
    assert max(later - earlier for earlier, later in pairwise([0, *told.values()])) < 6 * SECOND
    assert all(abs(done / SIZE - time / end) < 0.15 for done, time in told.items())
    assert max(told) > 0.99 * SIZE


def test_a_frame_counts_only_once_it_has_had_time_to_leave():
    sender = file_sender({"f": noise(12_000)}, radio=RADIO, geometry=Geometry())
    bench = Bench(None, None, RADIO, s=sender, r=receiver(once=True)[0]).run()
    assert all(event.done <= 1_200 * event.time / SECOND + 20 for event in bench.of("s", Progress))
