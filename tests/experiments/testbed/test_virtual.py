import cProfile
import pickle
import pstats
import random

import pytest

from turncast.channel import Medium
from turncast.experiments.runs.run_folder import PAYLOAD_NAME
from turncast.experiments.scenario.definition import medium_settings
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.random_payload import filler_size, filler_source, write_filler
from turncast.experiments.testbed.virtual import VirtualClock, run_virtual, simulate
from turncast.node import MemorySource, MemoryStore
from turncast.node.core import MILLISECOND, SECOND, EventQueue, Transmission
from turncast.node.events import BurstSent

SMALL = {"payload": "100 B", "field_bits": "8"}
PROTOCOLS = {
    "coded": {},
    "round robin": {"scheme": "round-robin"},
    "full-duplex round robin": {"scheme": "round-robin", "duplex": "full"},
    "selective repeat": {"scheme": "selective-repeat"},
    "file": {"blocks_per_turn": "auto", "block_packets": "16"},
}


def scenario(**keys):
    return load_scenario("paper", SMALL | keys)


class Scripted(EventQueue):
    """Transmits one frame at each of its times, and notes what happens to it."""

    def __init__(self, times, frame=None):
        super().__init__()
        self.times, self.frame, self.history = list(times), frame, []

    deadline = property(lambda self: self.times[0] if self.times else None)
    done = property(lambda self: not self.times)

    def receive(self, frames, now, origin=None):
        self.history.append(("frame", now))

    def advance(self, now):
        self.history.append(("deadline", now))
        self.times.pop(0)
        return [Transmission(now, now, [self.frame])] if self.frame else []


def run_scripts(*cores, **options):
    link = scenario(receivers="1", loss="0", rate="8 kbit/s")
    VirtualClock(Medium(medium_settings(link, 0)), cores, lambda station, event: None, **options).run()


def test_a_frame_comes_before_a_deadline_at_the_same_time_even_after_the_sender_has_left():
    arrival = 135 * MILLISECOND  # ten bytes at a byte a millisecond, and the delay
    receiver = Scripted([arrival - 1, arrival, 9 * SECOND])
    run_scripts(Scripted([0], bytes(10)), receiver)
    assert receiver.history[:2] == [("deadline", arrival - 1), ("frame", arrival)]


def test_stations_that_never_get_further_are_stopped():
    with pytest.raises(TimeoutError, match="stuck"):
        run_scripts(Scripted([5] * 3_000), Scripted([]), idle_steps=10)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_receiver_gets_the_bytes_and_one_seed_is_one_run(protocol):
    link, data = scenario(ack_loss="20%", **PROTOCOLS[protocol]), random.Random(1).randbytes(4_000)
    stores = [MemoryStore(), MemoryStore()]
    measured = run_virtual(link, 1, MemorySource({"a": data}), stores)
    assert [store.files for store in stores] == [{"a": data}] * 2
    assert measured.succeeded and measured.late_frames == 0
    assert run_virtual(link, 1, MemorySource({"a": data})).digest == measured.digest
    assert run_virtual(link, 2, MemorySource({"a": data})).digest != measured.digest


def test_a_lossless_run_takes_the_time_that_its_frames_and_the_delay_add_up_to():
    sizes = {}

    def listen(station, event):
        if type(event).__name__ == "Aired":
            sizes.setdefault(min(event.station, 1), event.sizes[0])

    link = scenario(loss="0", rate="8 kbit/s", policy="[1, 2, 3, 4, 5]")
    measured = run_virtual(link, 0, filler_source(0, filler_size(link, 7)), listen=listen)
    block = (5 * sizes[0] + 250 + 2 * sizes[1]) / 1_000
    assert (measured.blocks, measured.rounds, measured.packets) == (7, 7, 35)
    assert measured.mean_seconds == pytest.approx(block)
    assert measured.link_seconds == pytest.approx(7 * block)


@pytest.mark.parametrize("protocol", ["coded", "file"])
def test_the_filler_makes_exactly_the_blocks_asked_for(protocol):
    link = scenario(loss="0", **PROTOCOLS[protocol])
    measured = simulate(link, 0, 3)
    assert (measured.blocks, measured.stream_bytes) == (3, 3 * link.block_packets * 100)


def test_the_filler_is_the_same_on_disk_and_from_any_offset(tmp_path):
    data, source = write_filler(tmp_path, 5, 150_000).read_bytes(), filler_source(5, 150_000)
    start = source.size - 32 - len(data)
    assert (tmp_path / PAYLOAD_NAME).stat().st_size == 150_000 and len(set(data)) == 256
    assert source.read(start + 65_000, 70_000) == data[65_000:135_000]
    assert filler_source(6, 150_000).read(start, 100) != data[:100]


@pytest.mark.parametrize("protocol", ["coded", "file"])
def test_the_others_finish_when_a_receiver_is_killed(protocol):
    measured = simulate(scenario(receivers="3", **PROTOCOLS[protocol]), 0, 6, kills={2: 200 * MILLISECOND})
    assert measured.finished and not measured.verified
    assert (list(measured.lacking), measured.unconfirmed) == ([2], (2,))


def test_a_killed_sender_ends_the_run_with_nothing_verified():
    measured = simulate(scenario(), 0, 50, kills={0: SECOND})
    assert not measured.finished and not measured.verified and list(measured.lacking) == [1, 2]
    assert 0 < measured.blocks < 5


def test_a_cut_return_path_is_no_success_although_the_copies_are_whole():
    measured = simulate(scenario(ack_outages="1000 s at 0 s"), 0, 1)
    assert measured.verified and not measured.succeeded and measured.unconfirmed == (1, 2)


def test_a_simulation_can_be_sent_to_another_process_and_back():
    function, link = pickle.loads(pickle.dumps((simulate, scenario())))
    measured = function(link, 3, 2)
    assert pickle.loads(pickle.dumps(measured)) == measured
    assert measured.digest == simulate(scenario(), 3, 2).digest


def test_the_work_grows_in_step_with_the_receivers():
    def calls(receivers):
        link = scenario(receivers=str(receivers), scheme="round-robin", loss="0")
        simulate(link, 0, 1)
        with cProfile.Profile() as profile:
            assert simulate(link, 0, 1).succeeded
        return pstats.Stats(profile).total_calls

    assert calls(400) < 11 * calls(40)


def test_a_window_is_not_filled_before_the_loss_is_known():
    """Every block would fall short, and the receivers would have all of them to decode and store at once."""
    keys = {"loss": "30%", "blocks_per_turn": "8", "block_packets": "128", "payload": "64 B", "rate": "5M"}
    events = []
    run_virtual(
        load_scenario("geo-file", keys),
        0,
        filler_source(0, 20 * 128 * 64),
        listen=lambda _, event: events.append(event),
    )
    sample, first_window = [event.packets for event in events if type(event) is BurstSent][:2]
    assert sample <= 128
    assert first_window > 7 * 128 / 0.7
