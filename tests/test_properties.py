"""What must hold for any input. `make fuzz` and `make soak` try the same things for much longer."""

import itertools

import pytest
from fuzz.tampering import PATCH, cores
from fuzz.targets import TARGETS
from hypothesis import given, settings
from hypothesis import strategies as st

from support.cores import DELAY, KEY, Bench, block_stations, file_sender, noise, receiver
from turncast.channel import Medium
from turncast.experiments.scenario.definition import medium_settings
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.briefing import receiver_core, sender_core
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.virtual import VirtualClock
from turncast.node import MemorySource, MemoryStore, Status
from turncast.node.core import MILLISECOND


def examples(count):
    return settings(derandomize=True, deadline=None, database=None, max_examples=count)


@pytest.mark.parametrize("name", ["frame", "envelope", "manifest", "scenario", "trace"])
@examples(100)
@given(data=st.data())
def test_no_bytes_crash_a_parser(name, data):
    target, valid = TARGETS[name]
    raw = bytearray(data.draw(st.sampled_from([b"", *valid])))
    edits = st.tuples(st.integers(0, len(raw)), st.integers(0, 4), st.binary(max_size=8))
    for at, removed, added in data.draw(st.lists(edits, max_size=4)):
        raw[at : at + removed] = added
    target(bytes(raw))


absurd = st.sampled_from([0, 1, 0x7F, 0x8000, 0x7FFF_FFFF, 0xFFFF_FFFE, 0xFFFF_FFFF])
patches = st.builds(PATCH.pack, st.integers(0, 47), st.integers(0, 68), st.integers(0, 31), absurd)


@examples(150)
@given(st.integers(0, 63), st.lists(patches, min_size=1, max_size=12))
def test_absurd_fields_under_a_valid_checksum_crash_no_core_and_store_no_wrong_byte(setup, patches):
    cores(bytes([setup]) + b"".join(patches))


# The copies of one frame that arrive: how late each is, and which bit of it is flipped, if any.
fates = st.lists(st.tuples(st.integers(0, 400), st.none() | st.integers(0, 999)), max_size=2)


@examples(60)
@given(st.sampled_from(["file", "coded", "round-robin", "selective-repeat"]), st.lists(fates, min_size=40))
def test_under_any_loss_reordering_duplication_and_corruption_the_file_is_the_senders(scheme, script):
    longest, script = len(script), itertools.chain(script, itertools.repeat([(0, None)]))

    def link(time, source, target, frame):
        for late, bit in next(script):
            flip = 0 if bit is None else 1 << bit % (8 * len(frame))
            yield DELAY + late * MILLISECOND, (int.from_bytes(frame) ^ flip).to_bytes(len(frame))

    if scheme == "file":
        core, store = receiver()
        stations = {"s": file_sender({"f": noise(2_500)}), "r": core}
    else:
        stations, intact = block_stations(3, 1, scheme, longest_fade=longest)
    assert Bench(link, **stations).run().statuses() == [Status.COMPLETE]
    assert store.files == {"f": noise(2_500)} if scheme == "file" else intact() == [True]


def microseconds(least, most):
    return st.integers(least, most).map("{} us".format)


schedules = st.fixed_dictionaries(
    {"rate": st.sampled_from(["2400", "1.5M", "1G"])},
    optional={
        "ack_rate": st.sampled_from(["300", "64k", "10M"]),
        "scheme": st.sampled_from(["round-robin", "selective-repeat"]),
        "ack_interference": st.just("true"),
        "overhead": st.sampled_from(["1", "48"]),
        **dict.fromkeys(["turnaround", "guard", "jitter", "ack_jitter"], microseconds(0, 300_000)),
    },
)
paths = st.fixed_dictionaries(
    {"delay": microseconds(1, 10**6)}, optional={"ack_delay": microseconds(1, 10**6)}
)


@examples(60)
@given(schedules, st.lists(paths, min_size=1, max_size=5), st.sampled_from([None, KEY]))
def test_no_station_transmits_while_it_is_being_sent_to(keys, paths, key):
    keys |= {f"receiver.{k}.{name}": v for k, path in enumerate(paths, 1) for name, v in path.items()}
    keys |= {"receivers": len(paths), "payload": 40, "field_bits": 8, "policy": "2 3 4 5 6", "loss": 0.2}
    scenario = load_scenario("paper", keys)
    told, stores = briefings(scenario, 0), [MemoryStore() for _ in paths]
    stations = [sender_core(told[0], MemorySource({"f": noise(400)}), key=key)]
    stations += [receiver_core(told[k], k, store, key=key) for k, store in enumerate(stores, 1)]
    medium = Medium(medium_settings(scenario, 0))
    VirtualClock(medium, stations, lambda *_: None).run()
    summary = medium.summary()
    assert {fate for way in (summary.forward, summary.back) for fate in way if way[fate]} <= {
        "delivered",
        "erased",
    }
    assert all(store.files == {"f": noise(400)} for store in stores)
