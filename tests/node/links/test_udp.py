import asyncio
import errno
import os
import shutil
import socket
import struct
import subprocess
import sys
from unittest.mock import Mock

import pytest

from support import need
from support.cores import noise
from turncast.node import Listening, MemorySource, MemoryStore, receive, send
from turncast.node.links import addressing, bulk, datagrams, udp
from turncast.node.links.udp import UdpLink
from turncast.node.wire.batch import Batch

DATA = noise(1_500_000)


async def transfer(**options):
    store, ready = MemoryStore(), asyncio.Queue()
    receiving = asyncio.create_task(receive(store, ("127.0.0.1", 0), on_event=ready.put_nowait))
    listening = await ready.get()
    assert isinstance(listening, Listening)
    sent = await send(MemorySource({"f": DATA}), [("127.0.0.1", listening.port)], **{"rate": 1e9} | options)
    await receiving
    assert sent.succeeded and store.files == {"f": DATA}
    return sent


async def test_a_system_without_linuxs_socket_options_takes_the_plain_path(monkeypatch):
    monkeypatch.setattr(datagrams, "_LINUX", False)
    await transfer()


@pytest.fixture(params=[True, False], ids=["many to a call", "one to a call"])
def either_way(request, monkeypatch):
    if sys.platform != "linux":
        pytest.skip("only Linux joins and stamps datagrams")
    assert bulk.AVAILABLE
    monkeypatch.setattr(bulk, "AVAILABLE", request.param)


async def test_datagrams_keep_their_bounds_and_senders_however_the_kernel_joins_them(either_way):
    endpoint = datagrams.Endpoint(socket.AF_INET)
    endpoint.socket.bind(("127.0.0.1", 0))
    link, address = UdpLink([endpoint]), endpoint.socket.getsockname()
    with socket.socket(type=socket.SOCK_DGRAM) as one, socket.socket(type=socket.SOCK_DGRAM) as other:
        in_threes = [(socket.IPPROTO_UDP, datagrams._UDP_SEGMENT, struct.pack("H", 3))]
        one.sendmsg([b"aaabbbcc"], in_threes, 0, address)
        for frame in (b"", b"", b"ddd"):
            one.sendto(frame, address)
        other.sendmsg([b"eeefff"], in_threes, 0, address)
        first, second = (f"127.0.0.1:{each.getsockname()[1]}" for each in (one, other))
    came = []
    async with asyncio.timeout(30):
        while len(came) < 8:
            await link.wait(link.now() + 10**7)
            came += [(origin, frame) for _, frames, origin in link.read() for frame in frames]
    link.close()
    assert [frame for origin, frame in came if origin == first] == [b"aaa", b"bbb", b"cc", b"", b"", b"ddd"]
    assert [frame for origin, frame in came if origin == second] == [b"eee", b"fff"]


def listener(host="127.0.0.1"):
    return addressing.listening_link(addressing.resolve((host, 0)), None, keyed=True)


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("offload", [True, False])
async def test_frames_of_any_sizes_arrive_whole_and_in_order(either_way, host, offload):
    link, address = listener(host)
    sender = datagrams.Endpoint(addressing.resolve(address)[0])
    sender._segmenting = offload
    sizes = [30] * 3 + [900] * 70 + [899, 1] + [20] * 100 + [40_000] * 2
    frames = [noise(size + number)[number:] for number, size in enumerate(sizes)]
    assert sender.send(frames, addressing.resolve(address)[1]) == (len(frames), 0)
    came = []
    async with asyncio.timeout(30):
        while len(came) < len(frames):
            await link.wait(link.now() + 10**7)
            came += [frame for _, run, _ in link.read() for frame in run]
    link.close()
    sender.socket.close()
    assert came == frames


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux joins datagrams")
def test_copies_of_an_offer_never_share_a_datagram_but_data_does():
    sender = datagrams.Endpoint(socket.AF_INET)
    with sender.socket, socket.socket(type=socket.SOCK_DGRAM) as listening:
        listening.setsockopt(socket.IPPROTO_UDP, datagrams._UDP_GRO, 1)  # so that they stay as they were sent
        listening.bind(("127.0.0.1", 0))
        listening.settimeout(30)
        for frames in ([bytes(40)] * 3, [bytes(900)] * 3, Batch(bytes(120), 40)):
            sender.send(frames, listening.getsockname())
        assert [len(listening.recv(9_000)) for _ in range(5)] == [40, 40, 40, 2_700, 120]


async def test_frames_that_waited_keep_their_times_and_no_deadline_overtakes_them(either_way):
    link, address = listener()
    await asyncio.sleep(0.05)  # the kernel switches stamping on in the background
    sent = []
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for number in range(12):
            before = link.now()
            sender.sendto(bytes([number]), address)
            sent.append(before)
            await asyncio.sleep(0.005)
    await asyncio.sleep(0.2)
    first = link.read()
    assert 0 < len(first) < 12 and link.horizon() == first[-1][0]
    times = [time for time, _, _ in first + link.read()]
    assert link.horizon() > times[-1] + 10**8
    link.close()
    assert len(times) == 12 and all(
        before <= time < before + 10**8 for before, time in zip(sent, times, strict=True)
    )


async def test_a_name_with_two_addresses_means_the_one_that_can_be_reached(monkeypatch):
    found = [(socket.AF_INET6, 0, 0, "", ("::1", 9, 0, 0)), (socket.AF_INET, 0, 0, "", ("127.0.0.1", 9))]
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: list(found))
    assert addressing.resolve(("both", 9))[1][0] == "127.0.0.1"
    monkeypatch.setattr(addressing, "_obstacle", lambda address: errno.ENETUNREACH * ("." in address[0]))
    assert addressing.resolve(("both", 9))[1][0] == "::1"


def test_the_default_interface_for_an_ipv6_group_is_left_unset_as_macos_insists():
    sock = Mock(family=socket.AF_INET6)
    addressing._aim(sock, ("ff15::1", 9, 0, 0), None, 3)
    sock.setsockopt.assert_called_once_with(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 3)


async def test_a_tiny_socket_buffer_only_slows_the_transfer(monkeypatch):
    monkeypatch.setattr(datagrams, "_BUFFER", 8_192)
    await transfer(rate=1e10)


@pytest.mark.parametrize("code", [errno.ENETUNREACH, errno.EAGAIN])
async def test_sending_goes_on_without_a_busy_loop_when_the_socket_fails_for_a_while(
    code, monkeypatch, caplog
):
    loop, real, failures = asyncio.get_running_loop(), datagrams.Endpoint.send, []

    def failing(endpoint, *arguments):
        if failures and loop.time() > failures[0] + 0.5:
            return real(endpoint, *arguments)
        failures.append(loop.time())
        return 0, code

    monkeypatch.setattr(datagrams.Endpoint, "send", failing)
    await transfer()
    assert len(failures) < 2_000
    assert all(os.strerror(code) in record.getMessage() for record in caplog.records)
    assert len(caplog.records) == 1 or code == errno.EAGAIN


@pytest.mark.parametrize("port", [-1, 65_536])
async def test_a_port_out_of_range_is_refused_and_not_taken_for_another(port):
    with pytest.raises(ValueError, match="A port must be from 0 to 65,535"):
        await asyncio.wait_for(receive(MemoryStore(), ("127.0.0.1", port)), 5)


def test_windows_is_told_what_to_use_instead():
    script = "import sys; sys.platform = 'win32'; from turncast.node import send"
    assert "WSL" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


TWO_INTERFACES = """
import asyncio, subprocess
from turncast.node.links.addressing import listening_link, resolve, sending_link

for number, name in enumerate(["near", "far"], 1):
    for command in [
        f"link add {name} type veth peer name {name}-end",
        f"address add 192.0.2.{number}/32 dev {name}",
        f"address add 2001:db8::{number}/128 dev {name} nodad",
        f"link set {name}-end up",
        f"link set {name} up",
    ]:
        subprocess.run(["ip", *command.split()], check=True)

async def main():
    for host in ["239.1.2.3", "ff15::1:2"]:
        group = resolve((host, 5000))
        near, far = (listening_link(group, name, keyed=True)[0] for name in ["near", "far"])
        sender = sending_link([group], 1, 1, "near", 0)
        while not near.read():
            sender.send(0, 0, [b"x"], None)
            await asyncio.sleep(0.02)
        print(host, "heard on the other interface:", bool(far.read()))
    try:
        sending_link([resolve(("239.1.2.3", 5000))], 1, 1, "192.0.2.9", 0)
    except OSError as error:
        print(error.strerror)

asyncio.run(main())
"""


def test_a_group_is_joined_only_on_the_chosen_interface_and_a_wrong_one_is_named():
    isolated = ["unshare", "--map-root-user", "--net"]
    usable = shutil.which("unshare") and shutil.which("ip") and not subprocess.call([*isolated, "true"])
    need(usable, "multicast is tested in a network namespace, which needs unshare and ip")
    command = [*isolated, sys.executable, "-c", TWO_INTERFACES]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("heard on the other interface: False") == 2
    assert "Cannot send to 239.1.2.3:5000 through 192.0.2.9" in done.stdout


async def test_a_group_beside_an_address_needs_a_count_or_a_dead_address_would_go_unnoticed():
    with pytest.raises(ValueError, match="how many receivers"):
        await send(MemorySource({"f": b""}), [("239.1.2.3", 9), ("127.0.0.1", 9)], rate=1e6, interface="lo")


async def test_a_crowded_socket_is_emptied_ahead_of_the_core_and_in_order(either_way, monkeypatch):
    monkeypatch.setattr(datagrams, "_BUFFER", 100_000)
    monkeypatch.setattr(udp, "READ_BYTES", 1)  # so the core takes little at a time
    endpoint = datagrams.Endpoint(socket.AF_INET)
    endpoint.socket.bind(("127.0.0.1", 0))
    link, came = UdpLink([endpoint]), []
    frames = [noise(1_000 + k % 2, k) for k in range(2_000)]
    with socket.socket(type=socket.SOCK_DGRAM) as peer:
        for first in range(0, len(frames), 10):
            for frame in frames[first : first + 10]:
                peer.sendto(frame, endpoint.socket.getsockname())
            came += link.read()
    assert len(came) < len(frames) / 2 and link.horizon() == came[-1][0]
    while arrivals := link.read():
        came += arrivals
    assert [frame for _, batch, _ in came for frame in batch] == frames and not link.overflows()
    link.close()
