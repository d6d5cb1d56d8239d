"""Delay traces: ping's output, or a table of times and delays.

A link's delay is one way, so half of a round trip is taken. A lost probe measures nothing, and the delay
before it goes on.
"""

from collections.abc import Sequence

from turncast.channel import DelayTable
from turncast.experiments.scenario.traces import headings
from turncast.experiments.scenario.traces.cells import read_delays_in
from turncast.experiments.scenario.traces.choices import NONE, Choices, advice
from turncast.experiments.scenario.traces.ping import looks_like_ping, read_replies
from turncast.experiments.scenario.traces.ping_times import probe_interval, round_trip
from turncast.experiments.scenario.traces.saved import is_saved, read_saved
from turncast.experiments.scenario.traces.series import chosen_columns, only, read_step, series, steps
from turncast.experiments.scenario.traces.tables import MISSING, Table, TraceFile, names_a_link, words
from turncast.node.quantities import MAX_TIME, shown

_TRIPS = {"oneway": 1, "round": 2, "roundtrip": 2}
_UNMEASURED = MISSING | {"lost", "timeout", "*"}


def read_delays(file: TraceFile, choices: Choices, room: int) -> DelayTable | None:
    """None if there are no entries. Reading may stop soon after `room` of them."""
    if is_saved(DelayTable, file.text, choices):
        return _delay_table(*read_saved(file.text, int))
    if choices._replace(step="", trip="") == NONE and looks_like_ping(file.text):
        return _from_ping(file.text, choices, room)
    table = file.table
    if not table.rows:
        return None
    time, column = chosen_columns(table, choices)
    if column is None:
        column = _column(table, time, choices)
    crossings = _chosen_crossings(choices) or _crossings(table, column, choices)
    unit = choices.unit or headings.time_unit(table.name(column))
    measured, edges = series(table, time, column, choices, "delays", "" if unit else "unit=ms", _UNMEASURED)
    delays = read_delays_in(measured, column, unit, choices.decimal)
    return _delay_table(edges, [round(delay / crossings) for delay in delays])


def _from_ping(text: str, choices: Choices, room: int) -> DelayTable:
    replies = read_replies(text, room)
    trips = {
        probe: trip
        for probe, reply in enumerate(replies)
        if reply and (trip := round_trip(reply)) is not None
    }
    if not trips:
        raise ValueError("no reply in ping's output shows a time, so it tells no delay.")
    step = read_step(choices.step) if choices.step else probe_interval(text, replies)
    edges = [step * probe for probe in (0, *list(trips)[1:], len(replies))]
    crossings = _chosen_crossings(choices) or 2
    table = _delay_table(edges, [round(trip / crossings) for trip in trips.values()])
    assert table is not None
    return table


def _delay_table(edges: Sequence[int], delays: Sequence[int]) -> DelayTable | None:
    if max(delays, default=0) > MAX_TIME:
        raise ValueError("a delay passes the limit of 30 days. Check its units.")
    return DelayTable(*steps(edges, delays)) if delays else None


def _column(table: Table, time: int | None, choices: Choices) -> int:
    free = [k for k in table.columns if k != time]
    named = [k for k in free if headings.crossings(table.name(k))]
    unknown = [
        k for k in free if not headings.is_rate(table.name(k)) and not headings.means_loss(table.name(k))
    ]
    if not (able := named or unknown):
        raise ValueError(f"none of the columns {table.listed(table.columns)} holds delays.")
    return only(table, able, "delays", "column", choices)


def _chosen_crossings(choices: Choices) -> int | None:
    trip = "".join(words(choices.trip))
    if choices.trip and trip not in _TRIPS:
        raise ValueError(f"trip={shown(choices.trip)} is neither one-way nor round.")
    return _TRIPS.get(trip)


def _crossings(table: Table, column: int, choices: Choices) -> int:
    """Without a heading of its own, a column holds what the key does: one-way delays."""
    name = table.name(column)
    if crossings := headings.crossings(name):
        return crossings
    if table.unnamed or names_a_link(name):
        return 1
    raise ValueError(
        f"{shown(name)} does not tell whether it holds one-way delays or round trips. "
        f"Say which, with trip=round for the latter, {advice(*choices.typed, 'trip=one-way')}"
    )
