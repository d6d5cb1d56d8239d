"""The file protocol in a cluster, on the virtual clock."""

import random

import pytest

from support.cores import KEY
from turncast.channel import Medium
from turncast.experiments.runs.efficiency import capacity_share
from turncast.experiments.runs.verdict import judge
from turncast.experiments.scenario.definition import medium_settings
from turncast.experiments.scenario.loading import load_scenario
from turncast.experiments.testbed.briefing import receiver_core, sender_core
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.virtual import VirtualClock, run_virtual
from turncast.node import FolderStore, MemorySource, MemoryStore, SendEnded, Status
from turncast.node.core import NEIGHBOURS, SECOND
from turncast.node.delivery.pipes import PipeStore
from turncast.node.wire.side import Combination, pack_message, parse_message
from turncast.node.wire.versions import Versions

LINK = {"rate": "200 kbit/s", "payload": "200", "block_packets": "128", "receivers": "4", "loss": "50%"}
SIDE = {"side_rate": "3 Mbit/s", "side_delay": "2 ms", "side_loss": "5%"}
FILES = {"file": random.Random(0).randbytes(150_000)}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def run(keys, kills=None):
    return run_virtual(load_scenario("geo-file", LINK | keys), 1, MemorySource(FILES), kills=kills)


@pytest.mark.parametrize(
    "keys", [{}, slow({"wire": "1"}), slow({"field_bits": "20", "loss": "gemodel 5% 5%"})], ids=str
)
def test_the_sender_sends_only_what_the_cluster_as_a_whole_lacks(keys):
    alone, shared = run(keys), run(keys | SIDE)
    assert shared.succeeded and shared.link_seconds < alone.link_seconds / 1.5
    assert judge(load_scenario("geo-file", LINK | keys | SIDE), shared).verdict == "agrees"
    assert 0.7 < capacity_share(load_scenario("geo-file", LINK | keys | SIDE), shared) < 1
    assert alone.side_bytes == 0 < shared.side_bytes


@pytest.mark.parametrize("wire", ["1", "2"])
def test_members_that_never_hear_the_sender_are_served_and_confirmed(wire):
    deaf = {f"receiver.{k}.outages": "1 h at 0 s" for k in (1, 3)} | {"ack_outages": "none"}
    measured = run(SIDE | deaf | {"wire": wire, "loss": "10%"})
    assert measured.succeeded and measured.link_seconds < 8


@pytest.mark.parametrize("wire", ["1", "2"])
def test_members_stay_to_pass_on_calls_until_the_one_that_hears_nothing_is_confirmed(wire):
    deaf = {"receiver.1.outages": "1 h at 0 s", "ack_outages": "none", "receiver.1.ack_loss": "80%"}
    scenario = load_scenario("geo-file", LINK | SIDE | deaf | {"wire": wire, "loss": "10%"})
    assert all(run_virtual(scenario, seed, MemorySource({"a": bytes(5_000)})).succeeded for seed in range(8))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "kills"),
    [({"side_rate": "50 kbit/s"}, {}), ({"side_outages": "1 h at 3 s"}, {}), ({}, {1: 3 * SECOND})],
    ids=["slow", "cut", "death"],
)
def test_a_side_link_that_fails_costs_little(keys, kills):
    link = {"receiver.1.loss": "5%", "timeout": "3 s"}
    alone, shared = run(link, kills), run(link | SIDE | keys, kills)
    assert set(shared.lacking) == set(kills) and shared.link_seconds < 1.1 * alone.link_seconds


@pytest.mark.parametrize("wire", [slow("1"), "2"])
def test_help_that_would_grow_at_a_lower_pace_is_not_taken_for_congestion(wire):
    link = {"delay": "5 ms", "rate": "1.5 Mbit/s", "wire": wire}
    assert run(link | SIDE | {"side_rate": "700 kbit/s"}).link_seconds < 1.1 * run(link).link_seconds


class Faulty:
    """A receiver whose combinations of one block are wrong, and sealed as if they were right."""

    def __init__(self, core, block, key):
        self._core, self._block, self._wire, self.spoiled = core, block, Versions(key), 0

    def __getattr__(self, name):
        return getattr(self._core, name)

    def advance(self, now):
        sent = self._core.advance(now)
        return [
            t._replace(frames=list(map(self._spoil, t.frames))) if t.to == NEIGHBOURS else t for t in sent
        ]

    def _spoil(self, raw):
        frame = self._wire.parse(raw)
        message = parse_message(frame.body)
        if not isinstance(message, Combination) or message.batch[0] >> 1 != self._block:
            return raw
        self.spoiled += 1
        wrong = message._replace(data=bytes(byte ^ 0x55 for byte in message.data))
        return self._wire[2].encode(frame._replace(body=pack_message(wrong)))


def two_members(store, keys, block, key=None):
    """The first hears everything and is faulty. The second has `store`."""
    scenario = load_scenario("geo-file", LINK | SIDE | {"receivers": "2", "receiver.1.loss": "0"} | keys)
    told, source, events = briefings(scenario, 1), MemorySource(FILES), []
    sender = sender_core(told[0], source, key=key)
    faulty = Faulty(receiver_core(told[1], 1, MemoryStore(), once=True, key=key), block, key)
    cores = [sender, faulty, receiver_core(told[2], 2, store, once=True, key=key)]
    VirtualClock(Medium(medium_settings(scenario, 1)), cores, lambda _, event: events.append(event)).run()
    (ended,) = (event for event in events if isinstance(event, SendEnded))
    assert [result.status for result in ended.results] == [Status.COMPLETE] * 2
    return faulty.spoiled, ended.packets


@pytest.mark.parametrize("wire", ["1", "2"])
@pytest.mark.parametrize("block", [0, 3], ids=["the manifest's block", "another"])
def test_after_a_neighbours_bad_packet_a_receiver_finishes_from_the_sender_alone(tmp_path, wire, block):
    spoiled, _ = two_members(FolderStore(tmp_path), {"wire": wire}, block)
    assert spoiled and (tmp_path / "file").read_bytes() == FILES["file"]


@pytest.mark.parametrize(("key", "block", "helped"), [(None, 1, False), (KEY, None, True)])
def test_a_pipe_takes_from_neighbours_only_under_a_key(tmp_path, key, block, helped):
    with (tmp_path / "out").open("wb") as out:
        spoiled, packets = two_members(PipeStore(out.fileno()), {}, block, key)
    assert not spoiled and (tmp_path / "out").read_bytes() == FILES["file"]
    assert (packets < 1.3 * len(FILES["file"]) / 200) == helped
