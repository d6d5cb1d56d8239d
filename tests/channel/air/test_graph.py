import itertools

import pytest

from support.air import MS, RATE, drain, numbered, settings
from support.tshark import dissect
from turncast.channel import Aired, Bernoulli, Direction, Graph, Medium, MediumSettings, Outage
from turncast.channel.capture import Capture
from turncast.channel.settings import MAX_LINKS
from turncast.channel.timing import Timing

A, B = (bytes([k]) * 1000 for k in range(2))  # a millisecond each
NEAR = Direction(2 * MS)


def line(stations, way=NEAR):
    hops = list(itertools.pairwise(range(stations)))
    return Graph(stations, dict.fromkeys(hops + [hop[::-1] for hop in hops], way))


def outcome(graph, *calls, **others):
    """The fates on every link that carried something."""
    medium = Medium(MediumSettings(RATE, graph, **others))
    for call in calls:
        medium.transmit(*call)
    drain(medium)
    aired = medium.take_events()
    return {(e.station, k): fates for e in aired for k, fates in zip(e.heard_by, e.fates, strict=True)}


def test_a_frame_reaches_only_the_neighbours_each_after_its_own_delay():
    links = {(1, 0): Direction(5 * MS), (1, 2): Direction(2 * MS), (2, 3): NEAR, (3, 1): NEAR}
    medium = Medium(MediumSettings(RATE, Graph(4, links)))
    medium.transmit(1, 0, [A])
    assert drain(medium) == [(3 * MS, 2, A, 1), (6 * MS, 0, A, 1)]


def test_hidden_stations_collide_only_at_the_one_that_hears_both():
    fates = outcome(line(5), (1, 0, [A]), (3, MS // 2, [B]))
    assert fates == {(1, 0): ".", (1, 2): "c", (3, 2): "c", (3, 4): "."}


def test_stations_that_share_no_listener_talk_at_once():
    assert set(outcome(line(6), (1, 0, [A]), (4, 0, [B])).values()) == {"."}


def test_frames_collide_by_when_they_arrive_and_not_by_when_they_leave():
    graph = Graph(3, {(0, 1): Direction(2 * MS), (2, 1): Direction(10 * MS)})
    assert outcome(graph, (0, 0, [A]), (2, 0, [B])) == {(0, 1): ".", (2, 1): "."}
    assert outcome(graph, (0, 7 * MS, [A] * 3), (2, 0, [B])) == {(0, 1): ".c.", (2, 1): "c"}


@pytest.mark.parametrize(("duplex", "heard"), [("half", ".d."), ("full", "...")])
def test_a_relay_that_talks_misses_what_arrives_meanwhile(duplex, heard):
    fates = outcome(line(3), (0, 0, [A] * 3), (1, 3 * MS, [B]), duplex=duplex)
    assert (fates[0, 1], fates[1, 2]) == (heard, ".")


def test_an_erased_frame_still_collides_but_one_in_an_outage_does_not():
    for other, fates in (
        (Direction(2 * MS, Bernoulli(1)), {(0, 1): "c", (2, 1): "x"}),
        (Direction(2 * MS, outages=(Outage(0, 10 * MS),)), {(0, 1): ".", (2, 1): "o"}),
    ):
        assert outcome(Graph(3, {(0, 1): NEAR, (2, 1): other}), (0, 0, [A]), (2, 0, [B])) == fates


def test_a_long_burst_settled_in_one_step_still_meets_another_stations_frame():
    medium = Medium(MediumSettings(RATE, line(4)))
    medium.transmit(1, 0, numbered(100, 1000))
    medium.transmit(3, 50 * MS, [B])
    heard = [int.from_bytes(frame[:4]) for _, k, frame, _ in medium.advance(1000 * MS) if k == 2]
    assert heard == [index for index in range(100) if index != 50]


def test_a_station_that_nobody_hears_still_takes_its_airtime():
    medium = Medium(MediumSettings(RATE, Graph(2, {(0, 1): NEAR}), mtu=1000))
    medium.transmit(1, 0, [A, A + B])
    assert drain(medium) == []
    assert [(e.sent, e.ends, e.fates) for e in medium.take_events()] == [(False, (0,), ()), (True, (MS,), ())]


def test_a_links_draws_do_not_depend_on_the_rest_of_the_graph():
    lossy, burst = Direction(MS, Bernoulli(0.5)), numbered(200)
    mesh = Graph(4, dict.fromkeys(itertools.permutations(range(4), 2), lossy))
    in_mesh, in_line = (outcome(graph, (1, 0, burst)) for graph in (mesh, line(3, lossy)))
    assert in_mesh[1, 2] == in_line[1, 2] and len(set(in_mesh.values())) == 3


def test_a_star_given_as_a_graph_has_the_stars_digest():
    star = settings(3, forward={"loss": Bernoulli(0.3)}, back={"loss": Bernoulli(0.2)}, ack_interference=True)
    digests = set()
    for each in (star, MediumSettings(RATE, star.graph)):
        medium = Medium(each)
        for station in range(4):
            medium.transmit(station, 4 * station * MS, numbered(50))
        drain(medium)
        digests.add(medium.digest())
    assert len(digests) == 1 and medium.summary().collisions


def test_a_past_stamp_is_honoured_unless_a_listener_has_settled_what_it_would_spoil():
    graph = Graph(4, {(0, 1): Direction(10 * MS), (2, 1): Direction(10 * MS), (3, 0): Direction(10 * MS)})
    medium = Medium(MediumSettings(RATE, graph), Timing())
    medium.transmit(0, 0, [A])
    medium.advance(11 * MS)
    medium.transmit(3, MS // 2, [B])
    assert medium.late_frames == 0
    medium.transmit(2, MS // 2, [B])
    assert medium.late_frames == 1
    drain(medium)
    starts = {event.station: event.start for event in medium.take_events() if type(event) is Aired}
    assert starts == {0: 0, 2: MS, 3: MS // 2}


@pytest.mark.parametrize("link", [(0, 3), (-1, 0), (1, 1)])
def test_a_link_needs_two_stations_that_exist(link):
    with pytest.raises(ValueError, match="two different stations, from 0 to 2"):
        Graph(3, {link: NEAR})


def test_too_many_links_are_refused():
    with pytest.raises(ValueError, match="at most 100,000 links"):
        MediumSettings(RATE, line(MAX_LINKS // 2 + 2))


def test_a_capture_names_each_frames_own_listeners(tmp_path):
    with Capture(tmp_path / "air.pcapng") as capture:
        medium = Medium(MediumSettings(RATE, Graph(5, line(4).links)), tap=capture.add)
        for station, start in ((1, 0), (3, 500), (4, 1000)):
            medium.transmit(station, start, [A])
        drain(medium)
    assert dissect(tmp_path / "air.pcapng", ["ip.src", "ip.dst", "frame.comment"]) == [
        ["10.1.0.1", "10.255.255.255", "delivered at the sender; collided at 2"],
        ["10.1.0.3", "10.255.255.255", "collided at 2"],
        ["10.1.0.4", "10.255.255.255", "nobody is in range"],
    ]
