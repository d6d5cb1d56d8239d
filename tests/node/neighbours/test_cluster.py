"""Members that have each heard some of the sender's packets, on a real side link and with nothing else."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.air import MS, SECOND, settings
from turncast.channel import Bernoulli, Medium, Outage, SideAired, SideSettings
from turncast.node.neighbours.cluster import Cluster
from turncast.node.neighbours.sharing import Sharing
from turncast.node.wire.frames import FrameError
from turncast.node.wire.side import (
    MAX_ENTRIES,
    MAX_PIECE,
    BatchEntry,
    Combination,
    Echo,
    Given,
    Holdings,
    pack_message,
    parse_message,
)


class Village:
    def __init__(self, losses, size=100, rate=20_000_000, delay=2 * MS, loss=0.05, outages=()):
        side = SideSettings(rate, delay, Bernoulli(loss), outages)
        self.medium = Medium(settings(len(losses), side=side))
        self.members = {k: Cluster(k, size, Sharing(), lambda _: True) for k in range(1, len(losses) + 1)}
        self.held = {k: {} for k in self.members}
        self.union, self.now, self.sizes = {}, 0, []
        self._losses, self._size, self._draws = losses, size, random.Random(1)

    def burst(self, numbers):
        for number in numbers:
            packet = self._draws.randbytes(self._size)
            for k, member in self.members.items():
                if self._draws.random() >= self._losses[k - 1]:
                    self.union[number] = self.held[k][number] = packet
                    member.hear_burst(1, self.now, self.now)
                    member.hear_packet(0, number, packet, self.now)
        return self

    def settle(self):
        """Until nobody has anything left to say."""
        for _ in range(50_000):
            times = [self.medium.deadline, *(member.deadline for member in self.members.values())]
            if times == [None] * len(times):
                self.sizes += [s for e in self.medium.take_events() if type(e) is SideAired for s in e.sizes]
                return self
            self.now = max(self.now, min(time for time in times if time is not None))
            for _, k, frame, _ in self.medium.advance(self.now):
                if k in self.members:
                    self.members[k].receive(parse_message(frame), self.now)
            for k, member in self.members.items():
                self.medium.transmit_side(k, self.now, list(map(pack_message, member.advance(self.now))))
                for _, number, packet in member.take_recovered():
                    assert number not in self.held[k]
                    self.held[k][number] = packet
        raise AssertionError("the members never come to rest")

    @property
    def shared(self):
        return all(self.held[k] == self.union for k in self.members)


@pytest.mark.parametrize(
    "link", [{}, {"loss": 0.3}, {"rate": 50_000}, {"delay": 200 * MS}, {"delay": 0, "loss": 0}], ids=str
)
def test_every_member_ends_with_all_that_any_heard_whatever_the_side_link(link):
    assert Village([0.5, 0.5, 0.2, 1.0], **link).burst(range(200)).settle().shared


def test_recoding_takes_fewer_frames_than_passing_on_each_packet_that_someone_lacks():
    village = Village([0.5] * 6, loss=0).burst(range(640)).settle()
    # Of the packets that anyone heard, all but 1 in 63 are lacked by someone.
    assert village.shared and sum(size > 100 for size in village.sizes) < 0.9 * len(village.union)


def test_one_need_is_answered_once_however_many_could():
    village = Village([0.0] * 7 + [1.0], size=1_000, loss=0).burst(range(64)).settle()
    assert village.shared and sum(size > 1_000 for size in village.sizes) in (64, 65)


@pytest.mark.parametrize("size", [1, 1_408, 1_409, 9_000, 65_000])
def test_packets_of_any_size_travel_in_frames_that_fit_an_ethernet(size):
    village = Village([0.3, 0.5], size=size).burst(range(8)).settle()
    # 1,500 less IPv6 and UDP, and less a frame's header and tag.
    assert village.shared and max(village.sizes) <= 1_452 - 28


def test_the_rest_go_on_when_the_fullest_member_dies():
    village = Village([0.0, 0.5, 0.5]).burst(range(64)).settle()
    del village.members[1]
    assert village.burst(range(64, 256)).settle().shared


def test_what_was_heard_during_a_break_is_shared_after_it():
    village = Village([0.5] * 3, outages=(Outage(SECOND, 100 * SECOND),)).burst(range(64)).settle()
    village.now = SECOND
    assert not village.burst(range(64, 192)).settle().shared
    village.now = 200 * SECOND
    assert village.burst(range(192, 200)).settle().shared


def test_a_member_that_is_not_taking_gives_and_gets_nothing():
    village = Village([0.5, 0.5])
    village.members[1].taking = False
    own = dict(village.burst(range(100)).held[1])
    assert village.settle().held == {1: own, 2: village.union}


def test_a_burst_that_both_have_timed_lets_a_member_time_the_next_by_its_neighbours_clock():
    member = Cluster(1, 10, Sharing(), lambda _: True)
    member.receive(Holdings(2, 0, True, 1, 9_000, ()), 0)
    assert member.turn == 0
    member.hear_burst(1, 500, 0)
    member.receive(Holdings(2, 2, True, 1, 9_000, ()), 0)
    member.receive(Holdings(2, 4, True, 2, 9_700, ()), 0)
    assert (member.turn, member.end) == (2, 1_200)


def test_messages_have_the_bytes_that_the_specification_gives():
    for message, text in [
        (Given(7, 259), "01 00000007 0103"),
        (Combination((300, 2), 0x0B, b"\0\5", b"\xab"), "02 ac02 02 000000000000000b 0005 ab"),
        (Echo(b"\x14"), "03 14"),
        (
            Holdings(7, 4, True, 3, -1, (BatchEntry((1, 2), 5, 2, True),)),
            "00 00000007 0004 01 0000000000000003 ffffffffffffffff01 02 0000000000000005 0000000000000002 01",
        ),
    ]:
        assert (pack_message(message), parse_message(bytes.fromhex(text))) == (bytes.fromhex(text), message)
    fullest = Holdings(1, 0, True, 1, 0, (BatchEntry((2**32 - 1, 2**32), 0, 0, True),) * MAX_ENTRIES)
    assert len(pack_message(fullest)) <= MAX_PIECE


_MASKS, _NAMES = st.integers(0, 2**64 - 1), st.tuples(st.integers(0, 2), st.integers(0, 2))
_ENTRIES = st.lists(st.builds(BatchEntry, _NAMES, _MASKS, _MASKS, st.booleans()), max_size=2).map(tuple)
_HEAD = st.integers(1, 3), st.integers(0, 5)
_MESSAGES = (
    st.builds(Holdings, *_HEAD, st.booleans(), st.integers(0, 3), st.integers(-(2**63), 2**63 - 1), _ENTRIES)
    | st.builds(Given, *_HEAD)
    | st.builds(Combination, _NAMES, _MASKS, st.just(b"ab"), st.binary(min_size=3, max_size=4))
)


@given(st.lists(_MESSAGES.map(pack_message) | st.binary(max_size=50), max_size=12))
def test_any_bytes_are_taken_or_refused_with_a_reason(bodies):
    member = Cluster(1, 4, Sharing(), lambda _: True)
    member.hear_burst(1, 0, 0)
    member.hear_packet(0, 1, b"data", 0)
    for now, body in enumerate(bodies):
        try:
            if not isinstance(message := parse_message(body), Echo):
                member.receive(message, now * 8 * MS)
        except FrameError as error:
            assert str(error)
        for said in member.advance(now * 8 * MS):
            assert parse_message(pack_message(said)) == said
