import pytest

from turncast.channel import Aired, SideAired
from turncast.experiments.runs import spending
from turncast.experiments.runs.spending import Spending, Spent
from turncast.experiments.scenario.loading import load_scenario

S = 10**9
POWERS = {"transmit_power": "100 W", "receive_power": "10 W", "idle_power": "1 W"}


def spent(events, seconds, **keys):
    account = Spending(load_scenario("paper", {"topology": "line", "overhead": "20 B"} | keys))
    for event in events:
        account.add(event)
    return account.spent(seconds)


def frames(station, start, *fates, listeners=(1,), kind=Aired):
    """Of 80 bytes and a second each, with no delay."""
    count = len(fates[0])
    ends = tuple((start + 1 + index) * S for index in range(count))
    return kind(ends[-1], station, start * S, ends, (80,) * count, (0,) * len(fates), fates, listeners)


def test_a_radio_transmits_or_else_receives_or_else_is_idle():
    # Station 1 meets signals from 0 to 4 s, two at once for a second, and talks from 3 to 5 s.
    events = [frames(0, 0, ".xc"), frames(2, 2, "cd"), frames(1, 3, "..", "d.", listeners=(0, 2))]
    assert spent(events, 10, **POWERS) == (
        Spent(0, 3, 300, 3.0, 3 * 100 + 2 * 10 + 5),
        Spent(1, 2, 200, 2.0, 2 * 100 + 3 * 10 + 5),
        Spent(2, 2, 200, 2.0, 2 * 100 + 1 * 10 + 7),
    )


def test_nothing_is_received_in_an_outage():
    assert spent([frames(0, 0, ".oo.")], 4, **POWERS)[1].joules == 2 * 10 + 2


def test_a_refused_frame_costs_nothing_and_the_side_link_has_no_overhead():
    refused = Aired(0, 0, 0, (0,), (80,), (0,), ("q",))
    found = spent([refused, frames(1, 0, ".", listeners=(2,), kind=SideAired)], 1)
    assert found[:2] == (Spent(0, 0, 0, 0.0, None), Spent(1, 1, 80, 1.0, None))


def test_without_a_power_for_receiving_a_listener_draws_as_when_idle():
    assert [each.joules for each in spent([frames(0, 0, "..")], 5, idle_power="2 W")] == [6, 10, 10]


def test_a_long_run_is_counted_in_full(monkeypatch):
    monkeypatch.setattr(spending, "_MOST_SPANS", 16)
    found = spent([frames(0, 2 * index, ".") for index in range(100)], 200, **POWERS)
    assert found[1].joules == pytest.approx(100 * 10 + 100)
