import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support import ROOT
from turncast.experiments.scenario import traces
from turncast.experiments.scenario.traces import TraceReader, describe_trace
from turncast.experiments.scenario.traces.ping import read_replies

LINUX = "PING far.example (192.0.2.7) 56(84) bytes of data.\n"
BSD = "PING 192.0.2.7 (192.0.2.7): 56 data bytes\n"
WINDOWS_REPLY = "Reply from 192.0.2.7: bytes=32 time=41ms TTL=55\n"


def replies(*numbers, form="64 bytes from 192.0.2.7: icmp_seq={} ttl=55 time=41.2 ms\n"):
    return "".join(form.format(number) for number in numbers)


def summary(sent, received):
    return (
        f"\n--- 192.0.2.7 ping statistics ---\n{sent} packets transmitted, {received} received, "
        "50% packet loss, time 4005ms\nrtt min/avg/max/mdev = 40.1/41.2/42.3/0.9 ms\n"
    )


@pytest.fixture
def read(tmp_path):
    def reading(text, kind="loss"):
        (tmp_path / "t.txt").write_text(text, encoding="utf-8")
        return TraceReader().read(kind, tmp_path / "t.txt")

    return reading


PINGS = {
    "losses at both ends": (LINUX + replies(2, 3, 5) + summary(7, 3), "1001011"),
    "cut short": (LINUX + replies(1, 4), "0110"),
    "cut inside a number": (LINUX + replies(9, 10) + "64 bytes from 192.0.2.7: icmp_seq=11", "1" * 8 + "00"),
    "only the tail": (replies(70, 72) + summary(72, 60), "010"),
    "no header": (replies(2, 3) + summary(4, 2), "1001"),
    "timestamps": (LINUX + replies(1, 3, form="[1700000000.25] 64 bytes from h: icmp_seq={} ttl=5\n"), "010"),
    "a logger's prefix": (
        "Started 1700000000\n"
        + "".join(
            f"[2025-01-02 03:04:05] {line}\n" for line in (LINUX + replies(2) + summary(3, 1)).splitlines()
        ),
        "101",
    ),
    "IPv6": (
        "PING 2001:db8::7(2001:db8::7) 56 data bytes\n"
        + replies(1, 3, form="64 bytes from 2001:db8::7: icmp_seq={} ttl=55 time=9 ms\n"),
        "010",
    ),
    "late and doubled replies": (
        LINUX
        + replies(1)
        + "no answer yet for icmp_seq=2\n"
        + replies(3, 2, 3)
        + "no answer yet for icmp_seq=4\n",
        "0001",
    ),
    "the first reply overtaken": (LINUX + replies(2, 3, 1), "000"),
    "a doubled first reply": (LINUX + replies(1, 2) + replies(1)[:-1] + " (DUP!)\n" + replies(3), "000"),
    "errors are losses": (
        LINUX + replies(1) + "From 192.0.2.1 icmp_seq=2 Destination Host Unreachable\n"
        "From 192.0.2.1 icmp_seq=3 Time to live exceeded\n" + replies(4),
        "0110",
    ),
    "numbers wrap": (replies(65534, 65535, 0, 1, 3), "000010"),
    "two runs": (LINUX + replies(1) + summary(2, 1) + LINUX + replies(2), "0110"),
    "two runs without headers": (replies(1, 3, 1, 2), "01000"),
    "macOS": (
        BSD
        + "Request timeout for icmp_seq 0\n"
        + replies(1, 2)
        + "4 packets transmitted, 2 packets received, 50.0% packet loss\n",
        "1001",
    ),
    "macOS IPv6": (
        "PING6(56=40+8+8 bytes) 2001:db8::1 --> 2001:db8::7\n"
        + replies(1, 2, form="16 bytes from 2001:db8::7, icmp_seq={} hlim=55 time=9.1 ms\n"),
        "100",
    ),
    "BusyBox": (BSD + replies(0, 2, form="64 bytes from 192.0.2.7: seq={} ttl=55 time=9.1 ms\n"), "010"),
    "German": (
        "PING 192.0.2.7 (192.0.2.7) 56(84) Bytes an Daten.\n"
        + replies(1, 3, form="64 Bytes von 192.0.2.7: icmp_seq={} ttl=55 Zeit=9,1 ms\n")
        + "4 Pakete übertragen, 2 empfangen, 50% Paketverlust, Zeit 3004ms\n",
        "0101",
    ),
    "fping": (
        "h : [0], 64 bytes, 9.1 ms (9.1 avg, 0% loss)\nh : [1], timed out (9.1 avg, 50% loss)\n",
        "01",
    ),
    "Windows": (
        "\nPinging 192.0.2.7 with 32 bytes of data:\nRequest timed out.\n"
        + WINDOWS_REPLY
        + "Reply from 192.0.2.1: Destination host unreachable.\n"
        + WINDOWS_REPLY
        + "\nPing statistics for 192.0.2.7:\n    Packets: Sent = 4, Received = 3, Lost = 1 (25% loss),\n"
        "Approximate round trip times in milli-seconds:\n    Minimum = 4ms, Maximum = 4ms, Average = 4ms\n",
        "1010",
    ),
    "iputils from an address": (
        "PING ::1 (::1) from ::1 : 56 data bytes\n" + replies(2) + summary(3, 1),
        "101",
    ),
    "BusyBox from an address": ("PING h (192.0.2.7) from 192.0.2.1: 56 data bytes\n" + replies(1), "10"),
    "an unknown ping that counts from 1": (BSD + replies(2, 3) + summary(3, 2), "100"),
    "BSD without its header": (
        replies(1, 2) + "4 packets transmitted, 2 packets received, 50.0% packet loss\n",
        "1001",
    ),
    "a summary with the words first": (
        LINUX + replies(2) + "--- 192.0.2.7 ping 統計 ---\n送信パケット数 3, 受信パケット数 1, 損失 66%\n",
        "101",
    ),
    "hping": (
        "HPING h (lo 192.0.2.7): icmp mode set, 28 headers + 0 data bytes\n"
        + replies(1, form="len=28 ip=192.0.2.7 ttl=64 id=7 icmp_seq={} rtt=0.3 ms\n"),
        "10",
    ),
    "nping": (
        replies(1, 2, form="SENT (0.1s) ICMP [a > b Echo request id=7 seq={}] IP [ttl=64 id=9]\n")
        + "RCVD (0.2s) ICMP [b > a Echo reply id=7 seq=2] IP [ttl=64 id=9]\n",
        "10",
    ),
    "fping's list": ("127.0.0.1 : - 0.058 12 - \n", "1001"),
    "irtt, with losses at both ends": (
        "[192.0.2.7:2112] [Connected] connection established\nseq=1 rtt=117µs rd=40.2µs sd=77.1µs ipdv=n/a\n"
        "   packets sent/received: 3/1 (66.67% loss)\n server packets received: 1/3 (66.67%/0.00% loss)\n",
        "101",
    ),
    "irtt's JSON": (
        '{"round_trips": [{\n "seqno": 0,\n "lost": "true_up"},\n{"seqno": 1,\n "lost": "false"}]}',
        "10",
    ),
    "a router": (
        "Sending 5, 100-byte ICMP Echos to 192.0.2.7, timeout is 2 seconds:\n.!!U!\nSuccess rate is 60\n",
        "10010",
    ),
    "Windows in Japanese": (
        "192.0.2.7 に ping を送信しています 32 バイトのデータ:\n要求がタイムアウトしました。\n"
        "192.0.2.7 からの応答: バイト数 =32 時間 =41ms TTL=55\n要求がタイムアウトしました。\n\n"
        "192.0.2.7 の ping 統計:\n    パケット数: 送信 = 3、受信 = 1、損失 = 2 (66% の損失)、\n",
        "101",
    ),
    "Windows IPv6, cut short": ("Reply from ::1: time<1ms\nGeneral failure.\nReply fr", "01"),
}


@pytest.mark.parametrize(("text", "expected"), PINGS.values(), ids=PINGS)
def test_ping_output_gives_one_entry_a_probe(read, text, expected):
    assert "".join(str(int(lost)) for lost in read(text).lost) == expected


@pytest.mark.parametrize(
    ("name", "lost"),
    [
        ("ping6-from-interface.txt", [2, 6, 7]),
        ("ping-freebsd-ipv6.txt", [0, 1, 7]),
        ("ping-coloured.txt", [17, 18, 19]),
        ("irtt.txt", [3, 7, 8]),
        ("loss-with-index.csv", [3, 7, 8]),
        ("loss-seq-lost.csv", [3, 7, 8]),
    ],
)
def test_files_that_people_have_give_their_losses(name, lost):
    trace = TraceReader().read("loss", ROOT / "tests/data/traces" / name)
    assert trace.lost == tuple(entry in lost for entry in range(20))


def test_a_loss_sequence_reads_in_any_layout(read):
    for text in (
        "0\n1\n1\n0\n",
        "0110",
        "0, 1, 1, 0",
        "[0 1 1 0]",
        'Drive test, 2024\n\n"lost"\n0\n1 # tunnel\n\n1\n0',
        "[False, True, True, False]",
        " [1] 0 1\n [3] 1 0\n",
        "[1] FALSE  TRUE  TRUE FALSE\n",
        "0 1\n1 0\n",
        "0.000000e+00\n1.000000e+00\n1.0\n0E+00\n",
    ):
        assert read(text).lost == (False, True, True, False), text


def test_traces_are_described_as_understood(read):
    assert describe_trace(read("0 1 1 0 1")) == "t.txt: 3 of 5 lost (60%), at most 2 in a row"
    assert (
        describe_trace(read("1\n", "rate"))
        == "t.txt: 1 chance of 1500 B in 1 ms (12 Mbit/s), longest gap 1 ms"
    )
    assert read("Uplink\n\n0\n0\n 40 \n1,000\n", "rate").mean == 4 * 1500 * 8


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        ("loss", "0\n1\n2\n", "line 3, 2, is neither"),
        ("loss", "0\n0.5\n", "line 2"),
        ("loss", "lost\nNaN\n0\n1\n", "line 2"),
        ("loss", "", "no entries"),
        ("rate", "", "no entries"),
        ("loss", "Only a title\n", "no entries"),
        ("loss", LINUX + summary(100, 90), "without -q"),
        ("loss", LINUX + replies(1) + summary(4_000_000_000, 1), "may hold 4,000,000 entries"),
        ("loss", "a : [0], 64 bytes, 1 ms\nb : [0], 64 bytes, 1 ms\n", "second host"),
        ("loss", WINDOWS_REPLY + "Upłynął limit czasu.\n" + WINDOWS_REPLY, "line 2.*in English"),
        ("rate", "5\n3\n", "line 2, 3, goes back from 5"),
        ("rate", "0\n0\n", "period"),
        ("rate", "1\n2.5\n", "line 2, 2.5, is not a timestamp"),
        ("rate", "1700000000000\n", "from the trace's start"),
    ],
)
def test_a_faulty_trace_is_refused_with_its_line(read, kind, text, message):
    with pytest.raises(ValueError, match=f"t.txt: .*{message}"):
        read(text, kind)


def test_one_limit_covers_all_of_a_scenarios_traces(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "MAX_TRACE_ENTRIES", 10)
    for name in "ab":
        (tmp_path / name).write_text("0\n1\n1\n1\n1\n1\n")
    reader = TraceReader()
    assert reader.read("loss", tmp_path / "a") is reader.read("loss", tmp_path / "a")
    with pytest.raises(ValueError, match="Use a shorter part"):
        reader.read("rate", tmp_path / "b")


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(st.lists(st.booleans(), min_size=1, max_size=40), st.sampled_from([(LINUX, 1), (BSD, 0)]))
def test_any_pattern_of_losses_survives_being_printed_by_ping(lost, style):
    header, first = style
    heard = [number for number, gone in enumerate(lost, first) if not gone]
    assert [
        reply is None
        for reply in read_replies(header + replies(*heard) + summary(len(lost), len(heard)), 100)
    ] == lost


@settings(derandomize=True, deadline=None, database=None, max_examples=100)
@given(st.lists(st.sampled_from(sorted({line for text, _ in PINGS.values() for line in text.split("\n")}))))
def test_jumbled_ping_output_is_read_within_bounds_or_refused(lines):
    try:
        assert len(read_replies("\n".join(lines), 1000)) <= 1000 + 2 * 2**16
    except ValueError as error:
        assert str(error).startswith("line ")
