"""Delays and losses over time: from ping's output, and from one table with the rates."""

import pytest

from turncast.channel import Bernoulli, LossTrace
from turncast.experiments.scenario.description import describe
from turncast.experiments.scenario.loading import load_scenario, parse_scenario
from turncast.experiments.scenario.saving import save_scenario, to_toml

MS, SECOND = 10**6, 10**9


@pytest.fixture
def load(tmp_path):
    def loading(text, **choices):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return load_scenario("paper", {k: f"trace:{tmp_path / 't.csv'} {own}" for k, own in choices.items()})

    return loading


LINKS = {
    "plain": "time_s,delay_ms,rate_mbps,loss\n0,20,2,0\n1,30.5,1,0.07\n2,25,3,1\n",
    "per cent": "Time (s),Delay (ms),Rate (Mbit/s),Loss (%)\n0,20,2,0\n1,30.5,1,7\n2,25,3,100\n",
    "units in cells": "time,delay,rate,loss\n0s,20 ms,2Mbps,0%\n1s,30.5 ms,1Mbps,7%\n2s,25 ms,3Mbps,100%\n",
    "German": "Zeit [s];Delay [ms];kbit/s;Verlust\n0;20;2000;0,0 %\n1;30,5;1000;7,0 %\n2;25;3000;100,0 %\n",
    "round trips": "t_ms,rtt_ms,kbps,loss_rate\n5000,40,2000,0\n6000,61,1000,7e-2\n7000,50,3000,1\n",
    "clock": "time,owd_s,mbps,loss_pct\n12:00:00,0.02,2,0\n12:00:01,0.0305,1,7\n12:00:02,0.025,3,100\n",
    "a row of units": "Time,Delay,Rate,Loss\ns,ms,Mbit/s,%\n0,20,2,0\n1,30.5,1,7\n2,25,3,100\n",
    "blanks at both ends": "s,delay_ms,mbps,loss\n0,,2,0\n0.5,20,,\n1,30.5,1,0.07\n2,25,3,1\n2.5,25,,\n",
}


@pytest.mark.parametrize("text", LINKS.values(), ids=LINKS)
def test_one_table_gives_delay_rate_and_loss(load, text):
    link = load(text, delay="", rate="", loss="")
    assert link.delay.values == (20 * MS, 30_500_000, 25 * MS)
    assert link.rate_trace.values == (2_000_000, 1_000_000, 3_000_000)
    assert link.loss.values == (0, 0.07, 1)
    assert link.delay.durations == link.loss.durations == link.rate_trace.durations == [SECOND] * 3


def test_a_link_from_one_table_is_described_saved_and_reloaded(load, tmp_path):
    link = load(LINKS["plain"].replace("0.07", "0.00001"), delay="", rate="", loss="")
    assert "Trace t.csv: 3 one-way delays in 3 s, from 20 ms to 30.5 ms" in "\n".join(describe(link))
    assert load_scenario(save_scenario(link, tmp_path / "run")) == parse_scenario(to_toml(link)) == link


@pytest.mark.parametrize(
    ("text", "choices", "by_time"),
    [
        ("s,lost\n0,0\n1,1\n2,0\n", "", False),
        ("s,rtt_ms,lost\n0,9,0\n1,9,1\n2,9,0\n", "", False),
        ("s,delay_ms,lost\n0,9,0\n1,,1\n2,9,0\n", "", False),
        ("s,mbps,lost\n0,9,0\n1,9,1\n2,9,0\n", "step=frame", False),
        ("s,delay_ms,loss\n0,9,0\n1,9,1\n2,9,0\n", "", True),
        ("s,mbps,loss\n0,9,0\n1,9,1\n2,9,0\n", "", True),
        ("s,received\n0,1\n1,0\n2,1\n", "time=s", True),
        ("0\n1\n0\n", "step=1s", True),
    ],
)
def test_zeros_and_ones_run_on_time_only_in_the_table_of_a_link_or_if_told(load, text, choices, by_time):
    loss = load(text, loss=choices).loss
    if by_time:
        assert (loss.values, loss.period) == ((0, 1, 0), 3 * SECOND)
    else:
        assert isinstance(loss, LossTrace) and loss.lost == (False, True, False)


def test_a_table_in_which_nothing_changes_is_a_constant(load):
    link = load("s,delay_ms,loss\n0,20,0.1\n1,20,0.1\n", delay="", loss="")
    assert (link.delay, link.loss) == (20 * MS, Bernoulli(0.1))


def pinged(form, header="PING h (192.0.2.7) 56(84) bytes of data.\n", summary=""):
    """Four probes, 200 ms apart, of which the third is lost."""
    replies = ((1, 40), (2, 60), (4, 50))
    return header + "".join(form.format(n=n, ms=ms, at=0.2 * n + ms / 1000) for n, ms in replies) + summary


REPLY = "64 bytes from 192.0.2.7: icmp_seq={n} ttl=58 time={ms}.0 ms\n"
PINGS = {
    "no times": (pinged(REPLY), "", SECOND),
    "a step": (pinged(REPLY), "step=50ms", 50 * MS),
    "a summary": (
        pinged(REPLY, summary="4 packets transmitted, 3 received, 25% packet loss, time 600ms\n"),
        "",
        200 * MS,
    ),
    "ping -D": (pinged("[170000000{at:.6f}] " + REPLY), "", 200 * MS),
    "a logger's dates": (pinged("[2025-01-31 23:59:0{at:.6f}] " + REPLY), "", 200 * MS),
    "fping": ("h : 40.0 60.0 - 50.0\n", "", SECOND),
    "Windows": (
        "Reply from 192.0.2.7: bytes=32 time=40ms TTL=58\nReply from 192.0.2.7: bytes=32 time=60ms TTL=58\n"
        "Request timed out.\nReply from 192.0.2.7: bytes=32 time=50ms TTL=58\n",
        "",
        SECOND,
    ),
}


@pytest.mark.parametrize(("text", "choices", "step"), PINGS.values(), ids=PINGS)
def test_ping_gives_half_of_each_round_trip_until_the_next_reply(load, text, choices, step):
    delay = load(text, delay=choices).delay
    assert (delay.values, delay.durations) == ((20 * MS, 30 * MS, 25 * MS), [step, 2 * step, step])


@pytest.mark.parametrize(
    ("key", "text", "message"),
    [
        ("delay", "s,latency_ms\n0,20\n1,30\n", '"latency_ms" does not tell.*trip=one-way'),
        ("delay", "s,jitter_ms\n0,20\n1,30\n", '"jitter_ms" does not tell'),
        ("delay", "s,delay\n0,20\n1,30\n", "does not tell the units.*unit=ms"),
        ("delay", "delay_ms\n20\n30\n", "step=1s"),
        ("delay", "s,up_delay_ms,down_delay_ms\n0,1,2\n1,2,3\n", "column=up_delay_ms"),
        ("delay", "s,mbps\n0,20\n1,30\n", "holds delays"),
        ("delay", "s,delay_ms\n0,20\n1,-3\n2,5\n", "line 3"),
        ("delay", "Sending 5, 100-byte ICMP Echos to h\n!!.!!\n", "tells no delay"),
        ("loss", "s,loss\n0,0.5\n1,20\n", "line 3 .*unit=%"),
        ("loss", "s,loss %\n0,0.5\n1,120\n", "line 3 .*more than all"),
        ("loss", "s,loss\n0,100%\n1,100%\n", "loses every frame"),
    ],
)
def test_a_doubtful_series_is_refused_with_the_cause(load, key, text, message):
    with pytest.raises(ValueError, match=message):
        load(text, **{key: ""})


def test_the_user_may_say_what_an_unknown_heading_holds(load):
    assert load("s,latency_ms\n0,20\n1,30\n", delay="trip=round").delay.values == (10 * MS, 15 * MS)
    assert load("s,per\n0,0.5\n1,20\n", loss="column=per unit=%").loss.values == (0.005, 0.2)
    with pytest.raises(ValueError, match='"per" does not tell'):
        load("s,per\n0,0.5\n1,0.2\n", loss="column=per")
