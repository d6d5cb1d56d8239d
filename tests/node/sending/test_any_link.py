"""The file protocol on links far from the paper's. Link time does not depend on the host."""

import itertools
import json
import statistics

import pytest

from support import ROOT
from support.cores import DELAY, KEY, Bench, ScriptedPipe, file_sender, lossy, noise, receiver
from turncast.channel import Aired
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.random_payload import filler_source
from turncast.experiments.testbed.virtual import run_virtual
from turncast.node import Geometry, MemorySource, Radio, ReceiveEnded, Status
from turncast.node.core import MILLISECOND, SECOND
from turncast.node.events import AckSent, BurstSent
from turncast.node.settings import DEFAULT_GEOMETRY
from turncast.node.wire.frames import Close, Data

ATLAS = ROOT / "benchmarks/atlas"
TARGETS = json.loads((ATLAS / "targets.json").read_text())
CHEAP = ("note", "packet-radio", "short-wave", "acoustic", "lora-far", "geo")
BLOCKS = Geometry(64, 1_000)


def run(name, size, seed=1, listen=None, **keys):
    scenario = load_scenario(ATLAS / f"{name}.toml" if name in TARGETS else name, keys)
    measured = run_virtual(scenario, seed, filler_source(seed, size), listen=listen)
    assert measured.succeeded, measured.problem
    return measured


@pytest.mark.parametrize(
    "name", [*CHEAP, *(pytest.param(name, marks=pytest.mark.slow) for name in TARGETS if name not in CHEAP)]
)
def test_a_link_of_the_atlas_reaches_its_share_of_the_limit(name):
    size, limit, target = TARGETS[name].values()
    seeds = range(1, 6) if size < 100_000 else [1]
    assert limit / statistics.fmean(run(name, size, seed).link_seconds for seed in seeds) >= target


@pytest.mark.parametrize(
    ("name", "size", "keys"),
    [
        ("geo-file", 3 << 20, {"rate_changes": "200 kbit/s at 2 s"}),
        ("geo-file", 200_000, {"delay": "20 s"}),
        ("geo-file", 200_000, {"delay_changes": "5 s at 0.5 s"}),
        ("hf", 20_000, {}),
    ],
)
def test_a_live_receiver_is_not_given_up(name, size, keys):
    run(name, size, 2, **keys)


@pytest.mark.parametrize("seed", range(3))
def test_a_radio_that_is_eight_times_slower_than_stated_takes_about_eight_times_as_long(seed):
    assert run("packet-radio", 10_000, seed, rate_changes="150 bit/s at 0 s").link_seconds < 1.5 * 8 * 87


@pytest.mark.parametrize(("key", "mtu"), [(None, 32), (KEY, 56)])
def test_every_frame_keeps_to_the_least_mtu(key, mtu):
    data, radio = noise(30_000), Radio(rate=9_600, mtu=mtu)
    (source := MemorySource({"f": data})).fingerprint = b"does not fit one"
    sender = file_sender(source, key=key, radio=radio, geometry=Geometry(), receivers=3)
    cores = {f"r{k}": receiver(2**32 - k, key=key) for k in (1, 5, 9)}
    bench = Bench(lossy(0.3), key, radio, s=sender, **{name: core for name, (core, _) in cores.items()}).run()
    assert bench.statuses() == [Status.COMPLETE] * 3
    assert all(store.files == {"f": data} for _, store in cores.values())
    assert max(len(frame) for _, _, frame in bench.aired) == mtu


@pytest.mark.parametrize(
    ("mtu", "plan", "least"),
    [
        (31, {}, 32),
        (55, {"key": KEY}, 56),
        (64, {"wire": 1}, 73),
        (200, {"geometry": Geometry(16, 200)}, 209),
    ],
)
def test_frames_that_cannot_fit_are_refused_with_the_least_mtu_that_would_do(mtu, plan, least):
    def make(mtu):
        return file_sender(
            {"f": b"x"}, **{"radio": Radio(rate=300, mtu=mtu), "geometry": DEFAULT_GEOMETRY} | plan
        )

    with pytest.raises(ValueError, match=f"least that would do is {least} B"):
        make(mtu)
    make(least)


@pytest.mark.parametrize(
    ("name", "size", "keys"),
    [
        ("packet-radio", 10_000, {"max_burst": "10 s"}),
        ("lora", 5_000, {"max_burst": "0.4 s"}),
        ("geo-file", 500_000, {"max_burst": "0.1 s"}),
        ("geo-file", 500_000, {"max_burst": "0.5 s", "wire": "1"}),
    ],
)
def test_the_sender_is_never_on_the_air_for_longer_than_max_burst(name, size, keys):
    spans = []

    def listen(station, event):
        if isinstance(event, Aired) and event.station == 0:
            joined = spans and event.start - spans[-1][1] < 2 * MILLISECOND
            spans.append((spans.pop()[0] if joined else event.start, event.ends[-1]))

    run(name, size, listen=listen, **keys)
    most = float(keys["max_burst"].split()[0]) * SECOND
    assert 0.8 * most < max(end - start for start, end in spans) <= most


def test_pauses_cost_no_round_trips_on_a_long_link():
    assert run("mars", 2_000_000, max_burst="2 s").link_seconds < 1_300


def bottleneck(rate_at, queue, loss=0):
    """A link whose queue holds so many nanoseconds, and the count of data frames that it dropped."""
    free, dropped, draws = [0], [], lossy(loss)

    def link(time, source, target, frame):
        if source != "s":
            return [(DELAY, frame)]
        if free[0] - time > queue:
            dropped.append(frame)
            return []
        free[0] = max(free[0], time) + 8 * len(frame) * SECOND // rate_at(time)
        return [(free[0] - time + delay, copy) for delay, copy in draws(time, source, target, frame)]

    return link, dropped


@pytest.mark.parametrize(("queue", "loss"), [(0, 0), (50, 0), (400, 0), (50, 0.2)])
def test_a_path_that_drops_what_exceeds_its_rate_is_filled_and_not_flooded(queue, loss):
    link, dropped = bottleneck(lambda time: 2_000_000, (queue + 5) * MILLISECOND, loss)
    radio, data = Radio(rate=20_000_000), noise(4_000_000)
    sender = file_sender({"f": data}, radio=radio, geometry=BLOCKS)
    ended = Bench(link, None, radio, s=sender, r=receiver()[0]).run().ended()
    assert ended.succeeded and len(dropped) < 0.15 * ended.packets
    assert 8 * len(data) / (1 - loss) / (ended.time / SECOND) > 0.75 * 2_000_000


def test_the_sender_speeds_up_again_when_the_path_does():
    link, _ = bottleneck(lambda time: 1_000_000 if time < 5 * SECOND else 8_000_000, 50 * MILLISECOND)
    radio = Radio(rate=4_000_000)
    sender = file_sender({"f": noise(8_000_000)}, radio=radio, geometry=BLOCKS)
    bench = Bench(link, None, radio, s=sender, r=receiver()[0]).run()
    assert bench.ended().time < 30 * SECOND  # 20 s at best, and 64 s if it stayed slow


def test_half_of_all_frames_lost_at_random_does_not_slow_the_sender():
    sender = file_sender({"f": noise(2_000_000)}, geometry=Geometry(512, 1_000))
    bench = Bench(lossy(0.5), s=sender, r=receiver()[0]).run()
    bursts = bench.of("s", BurstSent)
    assert sum(burst.end - burst.time for burst in bursts) < 1.03 * bench.ended().packets * 8_000 * 1_012


def test_a_late_receiver_keeps_nobody_waiting_and_shares_what_is_on_the_air():
    data, finished = noise(3_000_000), []
    for late in (False, True):
        sender = file_sender({"f": data}, receivers=1 + late, geometry=Geometry(512, 1_000))
        bench = Bench(lossy(0.1), s=sender, a=receiver(1)[0]).run(until=12 * SECOND)
        if late:
            bench.stations["b"], store = receiver(2)
        finished.append(bench.run().of("a", ReceiveEnded)[0].time)
    assert store.files == {"f": data}
    assert finished[1] < 1.05 * finished[0]
    assert bench.ended().time < finished[0] + 14 * SECOND


@pytest.mark.slow
def test_mid_transfer_only_a_few_of_a_crowd_answer():
    answers = []
    run("thin-return", 1_800_000, receivers="24", listen=lambda _, event: answers.append(event))
    first, second = [event.time for event in answers if isinstance(event, BurstSent)][:2]
    assert 0 < sum(isinstance(event, AckSent) and first < event.time < second for event in answers) <= 8


def test_by_default_a_dead_receiver_is_given_up_in_the_stated_time():
    bench = Bench(s=file_sender({"f": noise(3_000_000)}, geometry=BLOCKS), r=receiver()[0]).run(
        until=2 * SECOND
    )
    del bench.stations["r"]
    last = [burst for burst in bench.run().of("s", BurstSent) if burst.packets][-1]
    stated = 30 * SECOND + 63 * (last.end - last.time)
    assert bench.statuses() == [Status.SILENT] and 1 <= (bench.ended().time - last.end) / stated < 1.1


def test_a_receiver_that_misses_the_close_stays_for_as_long_as_the_sender_might_call():
    def link(time, source, target, frame):
        return [] if isinstance(bench._wire.parse(frame), Close) else [(DELAY, frame)]

    core, _ = receiver(once=True)
    bench = Bench(link, s=file_sender({"f": noise(50_000)}), r=core)
    bench.run(stop=lambda: core.done)
    assert core.done and 30 * SECOND < bench.now - bench.ended().time < 90 * SECOND


def test_a_sender_that_is_stopped_says_so():
    (core, _), sender = receiver(once=True), file_sender({"f": noise(500_000)})
    bench = Bench(s=sender, r=core).run(until=SECOND)
    for transmission in sender.close(bench.now):
        bench._air("s", transmission)
    bench.run(stop=lambda: core.done)
    assert [event.status for event in bench.of("r", ReceiveEnded)] == [
        Status.BEHIND
    ] and bench.now < 2 * SECOND


class Released:
    """Hears only version 1, and answers the question whether anyone does, as the release would."""

    def __init__(self, core):
        self._core = core

    def __getattr__(self, name):
        return getattr(self._core, name)

    def receive(self, frames, now, origin):
        for frame in frames:
            if frame[0] >> 4 == 1:
                wire = self._core._station.wire
                parsed = wire.parse(frame)
                if getattr(parsed, "parameters", None) and parsed.parameters.size == 1:
                    frame = wire[1].encode(
                        parsed._replace(parameters=parsed.parameters._replace(fingerprint=bytes(16)))
                    )
                self._core.receive([frame], now, origin)


@pytest.mark.parametrize(("numbered", "piped"), list(itertools.product([False, True], repeat=2)))
def test_a_mixed_fleet_goes_on_in_version_1(numbered, piped):
    data = noise(100_000)
    (new, first), (old, second) = receiver(1, once=True), receiver(2, once=True)
    source = ScriptedPipe("f", data, lambda: 0.1 + bench.now / SECOND) if piped else {"f": data}
    bench = Bench(lossy(0.1))
    bench.stations |= {"s": file_sender(source, receivers=2, numbered=numbered), "a": new, "b": Released(old)}
    assert bench.run().statuses() == [Status.COMPLETE] * 2
    assert first.files == second.files == {"f": data}
    assert [event.status for event in bench.of("a", ReceiveEnded)] == [Status.COMPLETE]
    assert bench.frames("s", Data)[0].wrap and not bench.frames("s", Data)[-1].wrap
