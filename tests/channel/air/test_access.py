"""How modems take the air: against the textbooks, and rule by rule."""

import itertools
from random import Random

import pytest

from support import contention
from support.air import MS, RATE, SECOND, US, drain, fates, settings
from turncast.channel import (
    Aired,
    Bernoulli,
    Csma,
    Direction,
    DutyCycle,
    Graph,
    Medium,
    MediumSettings,
    Outage,
    Tdma,
)
from turncast.channel.timing import Timing

FRAME = bytes(1_000)  # a millisecond


@pytest.mark.slow
@pytest.mark.parametrize(("slotted", "load", "share"), [(False, 0.5, 0.184), (True, 1, 0.368)])
def test_aloha_has_the_throughput_of_the_textbooks(slotted, load, share):
    assert contention.aloha_throughput(load, 30_000, slotted=slotted) == pytest.approx(share, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("p", [0.05, 0.25])
def test_csma_has_the_throughput_of_its_formula(p):
    assert contention.csma_throughput(p, 12_000, in_range=True) == pytest.approx(contention.csma(p), rel=0.03)


@pytest.mark.slow
def test_hidden_stations_do_no_better_than_aloha():
    share = contention.csma_throughput(0.005, 30_000, in_range=False)
    assert share == pytest.approx(contention.hidden(0.005), rel=0.03)
    assert share < contention.slotted_aloha(1)


def mesh(stations, way=None, **others):
    links = dict.fromkeys(itertools.permutations(range(stations), 2), way or Direction(100 * US))
    return MediumSettings(RATE, Graph(stations, links), **others)


def aired(medium_settings, *offers):
    medium = Medium(medium_settings)
    for station, stamp, frames in offers:
        medium.transmit(station, stamp, frames)
    drain(medium)
    return medium.take_events()


def spans(events, station):
    own = [e for e in events if isinstance(e, Aired) and e.station == station and e.sent]
    return sorted(span for e in own for span in itertools.pairwise((e.start, *e.ends)))


EAGER = Csma(10 * US, persistence=1)


@pytest.mark.parametrize(
    ("stamp", "start", "fate"), [(0, 0, "c"), (90 * US, 90 * US, "c"), (100 * US, 1_100 * US, ".")]
)
def test_a_carrier_is_sensed_only_after_the_links_delay(stamp, start, fate):
    events = aired(mesh(3, access=EAGER), (1, 0, [FRAME]), (2, stamp, [FRAME]))
    assert spans(events, 2) == [(start, start + MS)] and fates(events, 1) == fate


def test_the_receivers_of_a_star_are_hidden_from_each_other():
    events = aired(settings(2, 100 * US, access=EAGER), (1, 0, [FRAME]), (2, 500 * US, [FRAME]))
    assert fates(events, 1) == fates(events, 2) == "c"


@pytest.mark.parametrize(
    ("way", "start"),
    [(Direction(0, Bernoulli(1)), MS), (Direction(0, outages=(Outage(0, SECOND),)), 500 * US)],
)
def test_an_erased_frame_has_a_carrier_and_one_in_an_outage_has_none(way, start):
    events = aired(mesh(2, way, access=EAGER), (0, 0, [FRAME]), (1, 500 * US, [FRAME]))
    assert spans(events, 1)[0][0] == start


def test_queued_frames_follow_at_once_but_a_full_queue_does_not_keep_the_air():
    floods = [(station, 0, [FRAME]) for station in (0, 1) for _ in range(300)]
    events = aired(mesh(2, access=Csma(200 * US)), *floods)
    starts = sorted((start, station) for station in (0, 1) for start, _ in spans(events, station))
    turns = [len(list(run)) for _, run in itertools.groupby(starts[:300], key=lambda each: each[1])]
    assert 20 in turns and len(turns) > 4  # a hundred slots are twenty frames


def test_frames_that_wait_for_the_air_count_against_the_queue_and_are_accounted_for_at_a_stop():
    medium = Medium(mesh(2, access=Csma(SECOND), queue=2))
    for _ in range(5):
        medium.transmit(0, 1, [FRAME])
    medium.advance(MS)
    assert fates(medium.take_events()) == "qqq"
    medium.abandon()
    assert medium.summary().frames == 5


def test_tdma_keeps_each_station_to_its_slots_and_loses_nothing():
    events = aired(mesh(3, access=Tdma(2_500 * US, 100 * US)), *((k, 0, [FRAME] * 3) for k in range(3)))
    for k in range(3):
        assert [start - k * 2_500 * US for start, _ in spans(events, k)] == [0, MS, 7_500 * US]
        assert fates(events, k) == "..."


@pytest.mark.parametrize("rule", [{"access": Tdma(MS)}, {"duty_cycle": DutyCycle(0.01, 100 * MS)}])
def test_a_frame_that_could_never_go_is_dropped_and_holds_up_no_other(rule):
    assert sorted(fates(aired(mesh(2, **rule), (0, 0, [bytes(1_001), FRAME])))) == [".", "m"]


def busiest(on_air, window):
    return max(sum(max(min(b, end) - max(a, end - window), 0) for a, b in on_air) for _, end in on_air)


def test_a_duty_cycle_spends_its_budget_at_once_and_then_as_the_window_moves_on():
    events = aired(mesh(2, duty_cycle=DutyCycle(0.025, 100 * MS)), (0, 0, [FRAME] * 4))
    assert [start for start, _ in spans(events, 0)] == [0, MS, 99_500 * US, 100_500 * US]


def traffic(stations, count):
    random = Random(3)
    stamps = sorted(random.randrange(2 * SECOND) for _ in range(count))
    return [
        (random.randrange(stations), stamp, [bytes(random.randrange(1, 3_000))] * random.randint(1, 3))
        for stamp in stamps
    ]


RULES = [None, Csma(6 * MS), Tdma(12 * MS, 5 * MS)]


@pytest.mark.parametrize("access", RULES)
def test_no_window_holds_more_than_the_duty_cycle(access):
    events = aired(mesh(2, access=access, duty_cycle=DutyCycle(0.05, 200 * MS)), *traffic(2, 150))
    assert 9 * MS < busiest(spans(events, 0), 200 * MS) <= 10 * MS


@pytest.mark.parametrize("access", RULES[1:])
def test_stamps_that_come_late_within_the_delay_give_the_punctual_result(access):
    links = mesh(4, Direction(5 * MS), access=access, duty_cycle=DutyCycle(0.1, 300 * MS), duplex="full")
    digests = []
    for most in (0, 4 * MS):
        medium, random = Medium(links, Timing()), Random(1)
        lateness = [random.randint(0, most) for _ in range(4)]
        for station, stamp, frames in sorted(
            traffic(4, 300), key=lambda offer: offer[1] + lateness[offer[0]]
        ):
            medium.advance(stamp + lateness[station])
            medium.transmit(station, stamp, frames)
        drain(medium)
        digests.append((medium.digest(), medium.late_frames))
    assert digests[0] == digests[1] and not digests[0][1]


def test_a_common_loss_takes_the_same_frames_from_all_and_leaves_their_own_draws_alone():
    own = {"forward": {"loss": Bernoulli(0.2)}}
    alone, common, both = (
        aired(settings(2, **keys), (0, 0, [b"a"] * 2_000))
        for keys in (own, {"common_loss": Bernoulli(0.3)}, own | {"common_loss": Bernoulli(0.3)})
    )
    assert fates(common) == fates(common, link=1) and fates(common).count("x") == pytest.approx(600, abs=70)
    for link in (0, 1):
        assert fates(both, link=link) == "".join(map(max, fates(alone, link=link), fates(common)))
