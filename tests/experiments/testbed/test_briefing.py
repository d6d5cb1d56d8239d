import json
import time

import pytest

from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.briefing import Briefing, sender_core
from turncast.experiments.testbed.provisioning import briefings
from turncast.node import MemorySource
from turncast.node.wire.versions import Versions

# What a released station passes whole to a class, and so must find nothing else in.
RELEASED = {
    "radio": {"rate", "ack_rate", "overhead", "turnaround", "guard"},
    "geometry": {"block_packets", "payload", "field_bits"},
    "plan": {"geometry", "packet", "wait", "scheme", "full_duplex", "patience", "timeout"},
}


@pytest.mark.parametrize(
    ("name", "read"), [("paper", {"plan", "bursts"}), ("geo-file", {"window", "timeout"})]
)
def test_a_briefing_holds_what_released_stations_read(name, read):
    told = json.loads(briefings(load_scenario(name, {}), None)[0].encode())
    assert read | {"receivers", "radio", "geometry"} <= told.keys()
    assert "seed" not in told and ("plan" in told) == ("plan" in read)
    assert all(told[part].keys() == names for part, names in RELEASED.items() if part in told)


@pytest.mark.parametrize("name", ["paper", "geo-file"])
def test_a_briefing_survives_fields_that_a_later_release_adds(name):
    for briefing in briefings(load_scenario(name, {}), 1):
        told = json.loads(briefing.encode(), object_hook=lambda part: part | {"colour": "blue"})
        assert Briefing.decode(briefing.encode()) == briefing
        later, now = Briefing.decode(json.dumps(told).encode()).under(b"key"), briefing.under(b"key")
        assert vars(later) | {"keyed": None} == vars(now) | {"keyed": None}


def test_a_released_channels_briefing_for_a_receiver_is_read_with_and_without_a_key():
    plan = {"geometry": {"block_packets": 5, "payload": 100, "field_bits": 20}, "packet": 7, "wait": 50}
    told = {"plan": plan, "ack_wait": 3, "keyed": {"plan": plan | {"packet": 8}, "ack_wait": 4}}
    briefing = Briefing.decode(json.dumps(told).encode())
    plain, keyed = briefing.under(None), briefing.under(b"key")
    assert (plain.plan.packet, plain.ack_wait, keyed.plan.packet, keyed.ack_wait) == (7, 3, 8, 4)
    assert briefing.geometry.payload == 100


def first_offer(seed, **said):
    core = sender_core(briefings(load_scenario("geo-file", {}), seed)[0], MemorySource({"f": b"x"}), **said)
    frames = [Versions(None).parse(frame) for each in core.advance(0) for frame in each.frames]
    return next(each for each in frames if getattr(each, "parameters", None))


@pytest.mark.parametrize("said", [{}, {"repeat": True}], ids=str)
def test_a_sender_on_a_channel_states_when_it_began_unless_the_run_is_seeded(said):
    before = time.time()
    assert before - 1 < first_offer(None, **said).parameters.stamp.time / 1e9 < time.time() + 1
    assert first_offer(7, **said).parameters.stamp is None
