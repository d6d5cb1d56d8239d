import contextlib
import socket
import sys
import time

import pytest

from support import need
from support.air import MS, fates, numbered, serving, settings
from turncast.channel import Csma, Direction, Graph, LossTrace
from turncast.channel.events import Aired
from turncast.channel.live import forward, sockets
from turncast.channel.live.forward import Forwarder


@pytest.fixture
def program():
    """Makes the sockets of outside programs."""
    with contextlib.ExitStack() as stack:

        def make(host="127.0.0.1"):
            try:
                sock = stack.enter_context(sockets.listen(host, 0))
            except OSError:
                need(False, f"this host has no {host}")
            sock.settimeout(10)
            return sock

        yield make


def forwarder(medium_settings, *targets, host="127.0.0.1"):
    return Forwarder(medium_settings, (host, 0), [target.getsockname()[:2] for target in targets])


def wait_for(channel, frames):
    give_up = time.monotonic() + 10
    while sum(len(event.sizes) for event in channel.events if isinstance(event, Aired)) < frames:
        assert time.monotonic() < give_up
        time.sleep(0.005)


@pytest.mark.parametrize(("near", "far"), [("127.0.0.1", "127.0.0.1"), ("::1", "::1"), ("127.0.0.1", "::1")])
def test_datagrams_reach_every_target_unchanged_and_replies_return(program, near, far):
    source, targets = program(near), [program(far), program(far)]
    with serving(forwarder(settings(2), *targets, host=near)) as channel:
        source.sendto(b"question", channel.address)
        for index, target in enumerate(targets):
            datagram, address = target.recvfrom(100)
            assert datagram == b"question"
            target.sendto(b"answer %d" % index, address)
            answer, origin = source.recvfrom(100)
            assert (answer, origin[:2]) == (b"answer %d" % index, channel.address)


@pytest.mark.parametrize("corrupt", [0, 1])
def test_two_programs_each_get_their_own_replies(program, corrupt):
    one, other, target = program(), program(), program()
    link = settings(duplex="full", forward={"corrupt": corrupt}, back={"corrupt": corrupt})
    with serving(forwarder(link, target)) as channel:
        one.sendto(bytes(10), channel.address)
        other.sendto(bytes(20), channel.address)
        for question, address in [target.recvfrom(100) for _ in range(2)]:
            target.sendto(question * 2, address)
        assert [len(one.recv(100)), len(other.recv(100))] == [20, 40]


def test_a_program_that_asks_from_a_new_port_each_time_does_not_use_up_the_sockets(program, monkeypatch):
    monkeypatch.setattr(forward, "_MOST_SOCKETS", 3)
    steady, target = program(), program()
    with serving(forwarder(settings(delay=MS), target)) as channel:
        ports = set()
        for _ in range(8):
            program().sendto(b"once", channel.address)
            target.recv(100)
            steady.sendto(b"again", channel.address)
            ports.add(target.recvfrom(100)[1])
        assert len(ports) == 1 and len(channel._programs) == 3


def test_no_datagram_is_early(program):
    source, target = program(), program()
    with serving(forwarder(settings(delay=3 * MS), target)) as channel:
        for _ in range(50):
            sent = time.monotonic_ns()
            source.sendto(bytes(1000), channel.address)
            target.recv(2000)
            assert time.monotonic_ns() - sent >= 4 * MS
    error = channel.events[-1].timing_error
    assert (error["frames"], error["early"]) == (50, 0)


def test_traffic_that_comes_before_the_channel_serves_is_impaired_like_any_other(program):
    source, target = program(), program()
    channel = forwarder(settings(delay=100 * MS, forward={"loss": LossTrace((True, False))}), target)
    sent = time.monotonic_ns()
    for datagram in (b"lost", b"", b"lost", b"kept"):
        source.sendto(datagram, channel.address)
    with serving(channel):
        assert [target.recv(100), target.recv(100)] == [b"", b"kept"]
        assert time.monotonic_ns() - sent >= 100 * MS


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux stamps datagrams")
def test_a_datagram_starts_when_the_kernel_received_it_and_not_when_it_was_read(program):
    source, target = program(), program()
    channel = forwarder(settings(), target)
    time.sleep(0.05)  # the kernel switches stamping on in the background
    source.sendto(b"waited", channel.address)
    sent_by = time.monotonic_ns() - channel._epoch
    time.sleep(0.2)
    with serving(channel):
        target.recv(100)
    assert next(event for event in channel.events if isinstance(event, Aired)).start < sent_by + 100 * MS
    assert channel.events[-1].late_frames == 1


def test_targets_that_answer_together_collide(program):
    source, targets = program(), [program(), program()]
    with serving(forwarder(settings(2, ack_rate=8000), *targets)) as channel:
        source.sendto(b"?", channel.address)
        for target, address in [(target, target.recvfrom(100)[1]) for target in targets]:
            target.sendto(bytes(400), address)
        wait_for(channel, 3)
    assert channel.events[-1].collisions == 2


def test_a_program_that_talks_out_of_turn_misses_the_reply(program):
    source, target = program(), program()
    with serving(forwarder(settings(rate=8000), target)) as channel:
        source.sendto(b"?", channel.address)
        address = target.recvfrom(100)[1]
        source.sendto(bytes(400), channel.address)
        target.sendto(bytes(20), address)
        wait_for(channel, 3)
    assert fates(channel.events, 1) == "d"


def test_overload_is_dropped_at_the_queue_and_counted(program):
    source, target = program(), program()
    with serving(forwarder(settings(rate=8, queue=5), target)) as channel:
        for datagram in numbered(100):
            source.sendto(datagram, channel.address)
        wait_for(channel, 94)
    counts = channel.events[-1].forward
    assert (counts["queue_full"], counts["in_flight"]) == (94, 6)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a socket's drops")
def test_what_overflows_the_socket_is_counted_as_the_hosts_doing(program, monkeypatch):
    source, target = program(), program()
    monkeypatch.setattr(sockets, "_BUFFER", 8192)
    channel = forwarder(settings(), target)
    for datagram in numbered(200):
        source.sendto(datagram, channel.address)
    with serving(channel):
        target.recv(200)
        source.sendto(b"last", channel.address)
        while target.recv(200) != b"last":
            pass
    summary = channel.events[-1]
    assert summary.host_drops == 201 - summary.frames > 100


def test_a_target_that_is_the_channel_itself_is_refused(program):
    with program() as taken:
        address = taken.getsockname()
    with pytest.raises(ValueError, match="the channel itself"):
        Forwarder(settings(), address, [address])
    with socket.socket(type=socket.SOCK_DGRAM) as again:
        again.bind(address)


def test_along_a_line_a_datagram_goes_one_hop_and_a_target_can_pass_it_on(program):
    source, middle, far = program(), program(), program()
    links = dict.fromkeys([(0, 1), (1, 0), (1, 2), (2, 1)], Direction(MS))
    with serving(forwarder(settings(links=Graph(3, links)), middle, far)) as channel:
        source.sendto(b"first", channel.address)
        datagram, address = middle.recvfrom(100)
        middle.sendto(datagram + b" hop", address)
        assert far.recv(100) == source.recv(100) == b"first hop"


def test_csma_holds_a_datagram_until_the_carrier_has_gone(program):
    source, target = program(), program()
    slow = settings(delay=50 * MS, rate=8_000, access=Csma(10 * MS, persistence=1))
    with serving(forwarder(slow, target)) as channel:
        source.sendto(b"short", channel.address)
        source.sendto(bytes(500), channel.address)
        _, address = target.recvfrom(1_000)
        target.sendto(b"answer", address)  # while the long one is arriving
        assert source.recv(100) == b"answer" and target.recv(1_000) == bytes(500)
