import pytest

from support.cores import DELAY, SLOT, TINY, Bench, ScriptedPipe, block_stations, lossy, receiver
from turncast.node import BlockPlan, BlockSender, Geometry, MemorySource, Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.events import AckHeard, BlockDone, BurstSent
from turncast.node.wire.frames import BlockAck, BlockData
from turncast.node.wire.version1 import Wire, block_sizes

WIRE = Wire()


def dropping(rule):
    return lambda time, source, target, frame: (
        [] if rule(source, target, WIRE.parse(frame)) else [(DELAY, frame)]
    )


def test_a_frame_is_a_header_the_coefficients_and_the_payload():
    # The paper's case: 5 coefficients of 20 bits make 13 bytes.
    assert block_sizes(Geometry(5, 1_250, 20), "coded") == (13 + 13 + 1_250 + 4, 22)


@pytest.mark.parametrize(
    "plan",
    [
        {},
        {"scheme": "round-robin"},
        {"scheme": "round-robin", "full_duplex": True},
        {"scheme": "selective-repeat"},
    ],
)
def test_every_scheme_delivers_the_file_when_data_and_acks_are_lost(plan):
    cores, intact = block_stations(12, **plan, patience=40)
    bench = Bench(lossy(0.4), **cores).run()
    assert bench.statuses() == [Status.COMPLETE] * 2
    assert intact() == [True, True]
    assert [done.block for done in bench.of("s", BlockDone)] == list(range(12))
    assert all(core.done for core in cores.values())


def test_the_neediest_receiver_sets_the_next_burst():
    heard = {"r1": 3, "r2": 1}
    first_round = dropping(
        lambda s, r, f: isinstance(f, BlockData) and f.round == 0 and f.remaining >= heard[r]
    )
    bench = Bench(first_round, **block_stations(1)[0]).run()
    assert [ack.need for ack in bench.of("s", AckHeard)] == [1, 3, 0, 0]
    assert [burst.packets for burst in bench.of("s", BurstSent)] == [6, 5]


def test_any_one_frame_of_a_burst_tells_a_receiver_its_slot():
    for kept in range(6):
        only = dropping(
            lambda s, r, f, kept=kept: isinstance(f, BlockData) and not f.round and f.remaining != kept
        )
        bench = Bench(only, **block_stations(1)[0]).run()
        end = bench.of("s", BurstSent)[0].end + 2 * DELAY
        assert [ack.time - end for ack in bench.of("s", AckHeard)[:2]] == [8_000 * 22, SLOT + 8_000 * 22]


def test_a_receiver_that_hears_nothing_stays_silent_and_the_senders_belief_stands():
    deaf = dropping(lambda s, r, f: r == "r2" and isinstance(f, BlockData) and f.round == 0)
    bench = Bench(deaf, **block_stations(1)[0]).run()
    assert [ack.round for ack in bench.frames("r2", BlockAck)] == [1]
    assert [burst.packets for burst in bench.of("s", BurstSent)] == [6, 6]


def test_receiver_keeps_its_packets_when_its_ack_is_lost():
    # Two packets in each of two rounds make four only if the first two are kept.
    rule = dropping(
        lambda s, r, f: f.remaining >= 2 if isinstance(f, BlockData) else s != "s" and f.round == 0
    )
    cores, intact = block_stations(1, receivers=1)
    bench = Bench(rule, **cores).run()
    assert len(bench.of("s", BurstSent)) == 2
    assert intact() == [True]


def test_selective_repeat_sends_again_only_what_someone_lacks():
    lost = {("r1", 3), ("r2", 1)}
    rule = dropping(lambda s, r, f: isinstance(f, BlockData) and f.round == 0 and (r, f.body[1]) in lost)
    bench = Bench(rule, **block_stations(1, scheme="selective-repeat")[0]).run()
    assert [frame.body[1] for frame in bench.frames("s", BlockData)] == [0, 1, 2, 3, 1, 3]


def test_a_dead_receiver_is_given_up_and_the_other_finishes():
    cores, intact = block_stations(30, timeout=4 * SECOND, patience=3)
    bench = Bench(**cores).run(until=SECOND)
    del bench.stations["r2"]
    assert bench.run().statuses() == [Status.COMPLETE, Status.SILENT]
    assert intact() == [True, False]
    assert max(done.time - done.start for done in bench.of("s", BlockDone)) < 6 * SECOND


def test_a_receiver_that_joins_after_the_first_block_says_that_it_is_behind():
    cores, _ = block_stations(30)
    bench = Bench(**cores).run(until=SECOND)
    bench.stations["r2"] = block_stations(30)[0]["r2"]
    assert bench.run().statuses() == [Status.COMPLETE, Status.BEHIND]


def test_the_sender_learns_to_wait_longer_when_it_talks_over_the_acks():
    cores, intact = block_stations(20, receivers=1, patience=2)

    def half_duplex(time, source, target, frame):
        return [(DELAY + (20 * MILLISECOND if source != "s" else 0), frame)]

    bench = Bench(half_duplex, **cores)
    hear = cores["s"].receive

    def deaf_unless_in_time(frames, now, origin):
        if WIRE.parse(frames[0]).round == bench.of("s", BurstSent)[-1].round:
            hear(frames, now, origin)

    cores["s"].receive = deaf_unless_in_time
    assert bench.run().statuses() == [Status.COMPLETE]
    assert [done.rounds for done in bench.of("s", BlockDone)] == [3] + [1] * 19
    assert intact() == [True]


def test_an_ack_that_cannot_fit_the_wait_is_refused_with_the_numbers():
    plan = BlockPlan(geometry=TINY, packet=1_000, wait=5_000)
    with pytest.raises(ValueError, match=r"6,000 ns .* 5,000 ns"):
        receiver(plan=plan, ack_wait=6_000)


def test_a_pipe_that_pauses_for_longer_than_the_timeout_is_not_taken_for_a_dead_sender():
    def pipe(data):
        return ScriptedPipe("f", data, lambda: 0.5 if bench.now < 20 * SECOND else 1)

    cores, intact = block_stations(4, source=pipe, timeout=4 * SECOND)
    bench = Bench(**cores)
    assert bench.run().statuses() == [Status.COMPLETE] * 2 and intact() == [True, True]


def test_a_sender_that_never_pauses_takes_an_ack_from_over_half_its_counter_ago():
    plan = BlockPlan(
        geometry=Geometry(1, 50), packet=1_000, wait=SECOND, scheme="round-robin", full_duplex=True
    )
    sender = BlockSender(MemorySource({"f": bytes(200)}), plan, None, receivers=1, seed=b"")
    for _ in range(40_000):
        (sent,) = sender.advance(sender.deadline)
    sender.take_events()
    ack = BlockAck(WIRE.parse(sent.frames[0]).transfer, 0, 0, 1, 0, 1, Status.RECEIVING)
    sender.receive([WIRE.encode(ack)], sender.deadline)
    assert [event.block for event in sender.take_events() if isinstance(event, BlockDone)] == [0]
