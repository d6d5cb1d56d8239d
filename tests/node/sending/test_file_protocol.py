import hashlib
import itertools
import random

import pytest

from support.cores import DELAY, SMALL, Bench, file_sender, lossy, noise, receiver
from turncast.node import Geometry, MemoryStore, Radio, ReceiveEnded, Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.delivery.sources.packing import Packer, stream_size
from turncast.node.events import BurstSent, Dropped
from turncast.node.flow.wants import Spans, Wants
from turncast.node.receiving.admission import MAX_TRANSFERS
from turncast.node.wire.frames import Data, Offer, Report
from turncast.node.wire.manifest import Entry, Kind
from turncast.node.wire.versions import Versions

pytestmark = pytest.mark.usefixtures("wire")

WIRE = Versions()
FRAMING = stream_size("f", 0)
COMPLETE = Status.COMPLETE


def is_data(frame):
    return isinstance(WIRE.parse(frame), Data)


def transfer(data, link=None, **plan):
    core, store = receiver(once=True)
    bench = Bench(link, s=file_sender({"f": data}, **plan), r=core).run()
    assert store.files == {"f": data}
    assert bench.statuses() == [COMPLETE]
    return bench


EDGES = [0, 1] + [n + d - cut for n in (100, 1_600, 3_200) for d in (-1, 0, 1) for cut in (0, FRAMING)]


@pytest.mark.parametrize("size", EDGES)
def test_sizes_around_a_packet_and_a_block_arrive_exactly(size):
    data = noise(size)
    (record,) = transfer(data, lossy(0.3, size)).ended().files
    assert record.sha256 == hashlib.sha256(data).hexdigest()


@pytest.mark.parametrize("bits", [1, 8, 16, 20])
def test_every_field_carries_a_payload_that_is_no_whole_number_of_symbols(bits):
    transfer(noise(20_000), lossy(0.3), geometry=Geometry(16, 101, bits))


def test_a_clean_link_gets_source_packets_and_next_to_nothing_else():
    bench = transfer(noise(400_000), geometry=Geometry(64, 1_000))
    sources = -(-(400_000 + FRAMING) // 1_000)
    assert sources <= bench.ended().packets <= sources * 1.03


def test_a_small_file_takes_one_round_trip_with_no_set_up():
    core, _ = receiver(once=True)
    bench = Bench(s=file_sender({"f": b"x" * 500}, numbered=True), r=core).run()
    (burst,) = bench.of("s", BurstSent)
    assert bench.ended().time < burst.end + 2 * DELAY + 5 * MILLISECOND
    assert core.done


def test_duplicates_and_a_burst_that_arrives_backwards_cost_no_round():
    def backwards(time, source, target, frame):
        parsed = WIRE.parse(frame)
        if not isinstance(parsed, Data):
            return [(DELAY, frame)]
        # The later a frame was sent, the sooner it arrives; the closing offers overtake them all.
        late = DELAY + 2 * parsed.remaining
        return [(late, frame), (late + 1_000, frame)]

    plan = {"numbered": True, "radio": Radio(rate=1_000_000, guard=20 * MILLISECOND)}
    assert len(transfer(noise(1_000), backwards, **plan).of("s", BurstSent)) == 1


@pytest.mark.parametrize("outage", [(0, 1), (0.4, 4)])
def test_the_transfer_completes_after_whole_bursts_are_lost(outage):
    start, end = (time * SECOND for time in outage)
    transfer(
        noise(200_000), lambda time, source, target, frame: [] if start <= time < end else [(DELAY, frame)]
    )


def test_data_that_overtakes_every_offer_is_not_lost():
    def no_early_offers(time, source, target, frame):
        parsed = WIRE.parse(frame)
        return [] if isinstance(parsed, Offer) and parsed.remaining > MILLISECOND else [(DELAY, frame)]

    assert len(transfer(noise(5_000), no_early_offers).of("s", BurstSent)) == 1


def test_one_bad_burst_does_not_flood_the_next_with_repair():
    def outage(time, source, target, frame):
        return [] if SECOND < time < 5 * SECOND and is_data(frame) else [(DELAY, frame)]

    bench = transfer(noise(2_000_000), outage, geometry=Geometry(64, 1_000))
    assert bench.ended().packets < 1.1 * (2_000 + 4 * 125)


@pytest.mark.parametrize("delay", [1, 700, 4_000])
def test_the_round_trip_is_found_however_long_it_is(delay):
    bench = transfer(noise(50_000), lambda time, source, target, frame: [(delay * MILLISECOND, frame)])
    # A frame takes a millisecond. Spare ones are worth a hundredth of the round trip that they may save.
    assert bench.ended().packets < 501 + max(50, 2 * delay / 100)
    sources = [(data.block, data.packet) for data in bench.frames("s", Data) if data.packet < 16]
    assert len(sources) == len(set(sources))


def test_with_the_return_path_cut_the_sender_stops_its_data_and_gives_up_on_time():
    def cut(time, source, target, frame):
        return [] if source == "r" and time > 2 * SECOND else [(DELAY, frame)]

    sender = file_sender({"f": noise(3_000_000)}, timeout=20 * SECOND, geometry=Geometry(64, 1_000))
    bench = Bench(cut, s=sender, r=receiver()[0]).run()
    assert [(result.receiver, result.status) for result in bench.ended().results] == [(1, Status.SILENT)]
    unanswered = [burst for burst in bench.of("s", BurstSent) if burst.end > 2 * SECOND]
    assert sum(burst.packets > 0 for burst in unanswered) == 1
    assert 20 * SECOND <= bench.ended().time - unanswered[0].end <= 25 * SECOND


def test_with_nobody_there_one_short_burst_is_all_the_data_sent():
    bench = Bench(s=file_sender({"f": noise(1_000_000)})).run()
    assert bench.statuses() == [Status.SILENT]
    assert bench.ended().packets == 128
    queued = 64 * bench.of("s", BurstSent)[0].end  # on the slowest link that is allowed for
    assert 0 <= bench.ended().time - queued - 30 * SECOND < 2 * SECOND


def test_a_path_that_drops_only_long_frames_is_given_up_and_named():
    sender = file_sender({"f": noise(20_000)}, geometry=Geometry(16, 1_000), timeout=5 * SECOND)
    small_only = Bench(
        lambda t, s, r, frame: [(DELAY, frame)] * (len(frame) < 500), s=sender, r=receiver()[0]
    )
    assert small_only.run().statuses() == [Status.STARVED]


def test_the_others_finish_at_full_speed_when_one_receiver_dies():
    data, finished = noise(3_000_000), []
    for dies in (False, True):
        (first, store), (second, _) = receiver(1), receiver(2)
        sender = file_sender({"f": data}, receivers=2, geometry=Geometry(64, 1_000), window=8)
        bench = Bench(lossy(0.1), s=sender, a=first, b=second).run(until=3 * SECOND)
        if dies:
            del bench.stations["b"]
        finished.append(bench.run().of("a", ReceiveEnded)[0].time)
        assert store.files == {"f": data}
    assert bench.statuses() == [COMPLETE, Status.SILENT]
    assert finished[1] < finished[0] + 2 * SECOND


@pytest.mark.parametrize("start", [1, 4, 20])
@pytest.mark.slow
def test_a_receiver_that_starts_late_gets_everything(start):
    data = noise(500_000)
    (early, first), (late, second) = receiver(1), receiver(2)
    bench = Bench(lossy(0.1), s=file_sender({"f": data}, receivers=2, window=16), a=early).run(
        until=start * SECOND
    )
    bench.stations["b"] = late
    assert bench.run().statuses() == [COMPLETE, COMPLETE]
    assert first.files == second.files == {"f": data}


@pytest.mark.slow
def test_an_open_group_serves_whoever_answers():
    cores = {f"r{number}": receiver(number)[0] for number in range(1, 41)}
    bench = Bench(lossy(0.1), s=file_sender({"f": noise(10_000)}, receivers=None), **cores).run()
    assert bench.statuses() == [COMPLETE] * 40


@pytest.mark.slow
def test_reports_on_very_many_incomplete_blocks_keep_to_their_slots(wire):
    delays = {"a": 10, "b": 30, "c": 31, "d": 90}
    draws = random.Random(1)

    def link(time, source, target, frame):
        delay = delays[target if source == "s" else source] * MILLISECOND
        return [] if source == "s" and draws.random() < 0.4 else [(delay, frame)]

    cores = {name: receiver(number)[0] for number, name in enumerate(delays, 1)}
    sender = file_sender({"f": noise(40_000)}, geometry=Geometry(4, 20), receivers=4, numbered=True)
    bench = Bench(link, s=sender, **cores).run()
    told = max(sum(run for _, run in report.needs) for report in bench.frames("a", Report))
    assert told > (200 if wire == 1 else 40)  # version 2 keeps to frames no longer than 128 B here
    reports = [(t + delays[name] * MILLISECOND, f) for t, name, f in bench.aired if name != "s"]
    spans = sorted((end - 8_000 * len(f), end) for end, f in reports if WIRE.parse(f).round > 0)
    assert all(earlier[1] <= later[0] for earlier, later in itertools.pairwise(spans))


def test_a_receiver_that_never_transmits_is_served_for_a_stated_loss():
    data = noise(100_000)
    for seed in range(5):
        core, store = receiver(silent=True, once=True)
        bench = Bench(
            lossy(0.3, seed), s=file_sender({"f": data}, receivers=0, silent_loss=0.3), r=core
        ).run()
        assert store.files == {"f": data} and core.done
        assert {name for _, name, _ in bench.aired} == {"s"}
        assert bench.ended().results == ()


def test_a_silent_receiver_says_so_when_the_loss_was_worse_than_stated():
    core, store = receiver(silent=True, once=True)
    bench = Bench(
        lossy(0.5), s=file_sender({"f": noise(20_000)}, receivers=0, silent_loss=0.01), r=core
    ).run()
    assert [event.status for event in bench.of("r", ReceiveEnded)] == [Status.BEHIND]
    assert not store.files and core.done


def test_silent_and_answering_receivers_share_a_transfer():
    data = noise(100_000)
    (talker, first), (listener, second) = receiver(1), receiver(2, silent=True)
    bench = Bench(lossy(0.2), s=file_sender({"f": data}, silent_loss=0.2), a=talker, b=listener).run()
    assert bench.statuses() == [COMPLETE]
    assert first.files == second.files == {"f": data}


def test_two_senders_at_once_give_two_intact_files():
    files = {"one": noise(60_000, 1), "two": noise(60_000, 2)}
    core, store = receiver()
    senders = {f"s{name}": file_sender({name: data}, seed=name.encode()) for name, data in files.items()}
    bench = Bench(lossy(0.1), r=core, **senders).run()
    assert store.files == files
    assert bench.statuses("sone") == bench.statuses("stwo") == [COMPLETE]


def test_a_receiver_for_one_transfer_refuses_the_second_in_so_many_words():
    core, store = receiver(once=True)
    quick, slow = file_sender({"one": noise(500)}, seed=b"1"), file_sender({"two": noise(90_000)}, seed=b"2")
    bench = Bench(s1=quick, s2=slow, r=core).run()
    assert (bench.statuses("s1"), bench.statuses("s2")) == ([COMPLETE], [Status.BUSY])
    assert list(store.files) == ["one"] and core.done


def test_a_transfer_beyond_the_limit_waits_its_turn():
    senders = {
        f"s{n}": file_sender({f"f{n}": noise(30_000)}, seed=bytes([n])) for n in range(MAX_TRANSFERS + 1)
    }
    bench = Bench(r=receiver()[0], **senders).run()
    assert [bench.statuses(name) for name in senders] == [[COMPLETE]] * (MAX_TRANSFERS + 1)


def test_a_restarted_sender_is_never_mixed_with_its_earlier_self():
    core, store = receiver(once=True)
    bench = Bench(lossy(0.1), s1=file_sender({"f": noise(99_000, 1)}, seed=b"1"), r=core).run(
        until=SECOND // 2
    )
    bench.stations = {"r": core, "s2": file_sender({"f": noise(99_000, 2)}, seed=b"2")}
    bench.run(stop=lambda: core.done)
    assert store.files == {"f": noise(99_000, 2)}
    assert bench.now < 10 * SECOND


def test_round_and_packet_counters_wrap():
    sender = file_sender({"f": noise(60_000)}, window=4)
    core, store = receiver()
    bench = Bench(lossy(0.2), s=sender, r=core)
    bench.run(stop=lambda: True)
    # The receiver has heard nothing yet, so it can be started on any round.
    bench._arrivals.clear()
    sender._talker._rounds, sender._transfer.flow._window._repairs = (
        2**32 - 3,
        2**16 - SMALL.block_packets - 5,
    )
    bench.run()
    rounds = {offer.round for offer in bench.frames("s", Offer)}
    assert {2**32 - 1, 1} <= rounds
    assert 0xFFFF in {data.packet for data in bench.frames("s", Data)}
    assert store.files == {"f": noise(60_000)}


def test_offsets_beyond_4_gib_are_sent_and_stored_where_they_belong():
    size = (4 << 30) + 5_000

    class Tail(MemoryStore):
        """Holds all but the end of the stream already."""

        offset, files, got = (4 << 30) - 3_000, (), b""
        size = FRAMING + (4 << 30) + 5_000
        wants, layout, faults, busy, padding = Wants(Spans([(offset, size)])), None, (), False, 0

        @property
        def finished(self):
            return self.offset == self.size

        def held(self, fingerprint):
            return self.offset

        def open(self, fingerprint, any_order, arrival):
            return self

        def ready(self):
            return True

        def write(self, data, at):
            data = data[self.offset - at : self.size - at]
            self.got += data
            self.offset += len(data)

        def close(self):
            pass

    def content(offset, count):
        return b"".join((at * 2_654_435_761 % 2**40).to_bytes(5)[:1] for at in range(offset, offset + count))

    source = Packer([Entry("f", Kind.FILE, size)], None, fingerprint=b"resumable stream")
    source.available = lambda offset: source.size
    source.read = lambda offset, count: content(offset, min(count, source.size - offset))
    store = Tail()
    assert Bench(lossy(0.2), s=file_sender(source, wire=1), r=receiver(store=store)[0]).run().statuses() == [
        COMPLETE
    ]
    assert store.got == content((4 << 30) - 3_000, 8_000 + FRAMING)


def test_a_block_out_of_range_is_dropped_with_a_reason(wire):
    core, store = receiver()
    bench = Bench(s=file_sender({"f": noise(30_000)}), r=core).run(until=2 * DELAY)
    number = bench.frames("s", Offer)[0].transfer
    bench.inject("r", WIRE[wire].encode(Data(number, 0, 0, 2**32 - 1, 0, bytes(100), 0, 1 << 16, 16)))
    bench.run()
    assert [event.reason for event in bench.of("r", Dropped)] == ["block out of range"]
    assert store.files == {"f": noise(30_000)}


def test_a_sender_slows_to_a_link_that_is_slower_than_it_was_told():
    free = [0]

    def slow(time, source, target, frame):
        if source != "s":
            return [(DELAY, frame)]
        free[0] = max(free[0], time) + 4 * 8_000 * len(frame)
        return [(free[0] - time + DELAY, frame)]

    bench = transfer(noise(1_500_000), slow, geometry=Geometry(64, 1_000))
    longest = max(bench.of("s", BurstSent), key=lambda burst: burst.packets)
    assert (longest.end - longest.time) / longest.packets == pytest.approx(4 * 8_000 * 1_023, rel=0.2)
    assert bench.ended().packets < 1.05 * 1_500


def test_a_receiver_whose_host_drops_frames_slows_the_sender_instead_of_drawing_repair():
    core, _ = receiver()
    last = [-SECOND]

    def small_buffer(time, source, target, frame):
        if source == "s" and is_data(frame):
            if time - last[0] < 24 * MILLISECOND:
                core.overflowed()
                return []
            last[0] = time
        return [(DELAY, frame)]

    sender = file_sender({"f": noise(2_000_000)}, geometry=Geometry(64, 1_000))
    bench = Bench(small_buffer, s=sender, r=core).run()
    assert bench.statuses() == [COMPLETE]
    assert bench.ended().packets < 2 * 2_000  # at full pace, two frames in three would be dropped


def test_two_receivers_with_one_number_cannot_confirm_for_each_other():
    def link(time, source, target, frame):
        return [] if target == "r2" and is_data(frame) else [(DELAY, frame)]

    twins = {"r1": receiver(7, run=1)[0], "r2": receiver(7, run=2)[0]}
    bench = Bench(link, s=file_sender({"f": noise(50_000)}), **twins).run()
    assert bench.statuses() == [Status.AMBIGUOUS]
