import functools
import itertools
import tracemalloc
from dataclasses import replace

import pytest
from soak import cases

from support import ROOT
from support.judging import faults, judged, link, record
from turncast.channel.events import Aired
from turncast.coding import Decoder, seeded_coefficients
from turncast.experiments.runs import audit
from turncast.experiments.runs.audit import Audit
from turncast.experiments.scenario.loading import load_scenario
from turncast.node import Receiver
from turncast.node.delivery.incoming.assembly import Assembly
from turncast.node.events import Heard
from turncast.node.wire.frames import repair_seed

FADES = "gemodel 1% 4%"  # a fifth is lost, as on the plain link


@functools.cache
def recorded(protocol, **keys):
    return record(link(protocol, **keys), 2_400)


@pytest.mark.parametrize(
    ("protocol", "real", "supposed", "expected"),
    [
        ("file", {}, {"loss": "24%"}, {("loss", 1), ("loss", 2)}),
        ("block", {}, {"loss": "16%"}, {("loss", 1), ("loss", 2)}),
        ("file", {}, {"receiver__2__loss": "30%"}, {("loss", 2)}),
        ("file", {}, {"loss": FADES}, {("burstiness", 1), ("burstiness", 2)}),
        ("file", {"receiver__1__loss": FADES}, {"receiver__1__loss": "20%"}, {("burstiness", 1)}),
        ("file", {"receiver__1__loss": FADES}, {"receiver__1__loss": "gemodel 4% 16%"}, {("burstiness", 1)}),
        ("block", {}, {"receiver__2__delay": "150 ms"}, {("timing", 2)}),
        ("block", {}, {"receiver__1__ack_delay": "100 ms"}, {("timing", 1)}),
        ("file", {}, {"receiver__1__jitter": "5 ms"}, {("timing", 1)}),
        ("file", {}, {"ack_rate": "100 kbit/s"}, {("timing", 1), ("timing", 2)}),
        ("block", {}, {"receiver__2__ack_loss": "15%"}, {("ACKs", 2)}),
        ("file", {}, {"receiver__2__outages": "0.2 s at 5 s"}, {("loss", 2)}),
    ],
    ids=lambda value: str(sorted(value) if isinstance(value, set) else value),
)
def test_a_wrong_scenario_is_told_by_subject_and_receiver(protocol, real, supposed, expected):
    events = recorded(protocol, **real)
    assert judged(link(protocol, **real), events).verdict == "agrees"
    judgement = judged(link(protocol, **real | supposed), events)
    assert judgement.verdict == "disagrees" and faults(judgement) == expected
    assert all(f"{subject} at receiver {k}".lower() in judgement.reason.lower() for subject, k in expected)


def test_frames_that_the_supposed_mtu_would_have_stopped_are_found():
    assert judged(link("file", mtu="1500 B"), recorded("file")).verdict == "agrees"
    judgement = judged(link("file", mtu="100 B"), recorded("file"))
    assert judgement.verdict == "disagrees" and "longer than the mtu" in judgement.reason


def test_a_schedule_that_keeps_the_mean_loss_is_missed_by_the_total_and_found_by_the_stretches():
    changes = "2% at 6 s; 38% at 12 s; 20% at 18 s"
    events = record(link("file", loss_changes=changes), 2_400)
    assert judged(link("file", loss_changes=changes), events).verdict == "agrees"
    failed = [check for check in judged(link("file"), events).checks if not check.passed]
    assert failed and all("between" in check.sentence for check in failed if check.subject == "loss")


def test_a_change_of_rate_that_is_left_out_is_dated():
    reason = judged(link("file"), record(link("file", rate_changes="120 kbit/s at 1 s"), 300)).reason
    assert "sent at another rate" in reason and "at 1.0" in reason


def test_a_trace_must_match_frame_for_frame(tmp_path):
    (tmp_path / "a").write_text("0\n0\n1\n0\n0\n")
    (tmp_path / "b").write_text("0\n0\n0\n1\n0\n")
    real, shifted = (link("file", loss=f"trace:{tmp_path / name}") for name in "ab")
    events = record(real, 200)
    assert judged(real, events).verdict == "agrees"
    assert faults(judged(shifted, events)) == {("loss", 1), ("loss", 2)}


def test_what_was_heard_is_the_stations_word_and_not_the_channels():
    def all_erased(event):
        return (
            replace(event, fates=tuple("x" * len(f) for f in event.fates)) if type(event) is Aired else event
        )

    scenario, events = link("file"), recorded("file")
    assert judged(scenario, [(k, all_erased(e)) for k, e in events]).checks == judged(scenario, events).checks


@pytest.mark.slow
def test_packets_that_wait_for_an_offer_and_turn_out_surplus_are_not_held_against_a_receiver():
    scenario = load_scenario(ROOT / "benchmarks/atlas/lora-far.toml")
    verdicts = [judged(scenario, record(scenario, 100, seed)).verdict for seed in range(30, 40)]
    assert verdicts == ["agrees"] * 10


def one_in(count, real, otherwise=lambda *_: None):
    calls = itertools.count(1)
    return lambda *arguments: (real if next(calls) % count else otherwise)(*arguments)


@pytest.mark.parametrize(
    ("protocol", "owner", "method", "subject"),
    [
        ("block", Receiver, "receive", "loss"),
        ("block", Decoder, "add_coded", "rank"),
        ("file", Receiver, "receive", "loss"),
        ("file", Assembly, "add", "rank"),
    ],
)
def test_a_receiver_that_discards_one_frame_in_twenty_is_caught(
    monkeypatch, protocol, owner, method, subject
):
    monkeypatch.setattr(owner, method, one_in(20, getattr(owner, method)))
    scenario = link(protocol, loss="50%", receivers=1)
    assert faults(judged(scenario, record(scenario, 600))) == {(subject, 1)}


def test_an_encoder_that_repeats_coefficients_is_caught(monkeypatch):
    seeds = []

    def fresh(field, seed, count):
        seeds.append(seed)
        return seeded_coefficients(field, seed, count)

    faulty = one_in(20, fresh, lambda field, _, count: seeded_coefficients(field, seeds[-1], count))
    monkeypatch.setattr("turncast.node.sending.block_sender.seeded_coefficients", faulty)
    assert faults(judged(link("block"), record(link("block"), 600))) == {("rank", 1), ("rank", 2)}


def test_a_file_sender_whose_seeds_repeat_is_caught(monkeypatch):
    def faulty(transfer, block, packet):
        return repair_seed(transfer, block, packet - (packet % 5 == 0))

    for module in ("flow.packets", "flow.inflow"):
        monkeypatch.setattr(f"turncast.node.{module}.repair_seed", faulty)
    assert faults(judged(link("file"), record(link("file"), 1_000))) == {("rank", 1), ("rank", 2)}


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["file", "coded"])
def test_no_impairment_raises_an_alarm_wherever_the_batches_end(monkeypatch, protocol):
    monkeypatch.setattr(audit, "_BATCH", 16)
    for seed, name in enumerate(cases.IMPAIRMENTS):
        scenario = cases.case(seed, protocol, [name]).scenario
        tested = Audit(scenario)
        for event in record(scenario, 60, seed):
            tested.add(*event)
        found = tested.finish()
        assert found.frames >= 50 and [c.sentence for c in found.checks if not c.passed] == [], name


@pytest.mark.slow
@pytest.mark.parametrize("silent", [False, True], ids=["all logs go on", "one has stopped"])
def test_memory_does_not_grow_with_the_run(monkeypatch, silent):
    monkeypatch.setattr(audit, "_MOST_LAG", 10_000)
    scenario, step, delay = link("file", loss=0, rate="8 Mbit/s"), 100_000, 125_000_000

    def peak(records):
        tested = Audit(scenario)
        tracemalloc.start()
        for start in range(0, records * 256 * step, 256 * step):
            ends = tuple(range(start + step, start + 257 * step, step))
            now = ends[-1] + delay
            tested.add(None, Aired(now, 0, start, ends, (100,) * 256, (delay,) * 2, ("." * 256,) * 2))
            for receiver in (1,) if silent else (1, 2):
                tested.add(receiver, Heard(now, (ends[0] + delay, step), (1, 255), (), 0, 0, 0, 0))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        found = tested.finish()
        assert found.frames == records * 256 * (2 - silent) and all(check.passed for check in found.checks)
        return most

    assert peak(300) < 1.2 * peak(100)
