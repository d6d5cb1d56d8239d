"""Rate traces: Mahimahi's timestamps, a table of times and rates, or iperf3's output.

A column is used only if its heading says what it is, or the user does.
"""

from collections.abc import Sequence

from turncast.channel.settings import MILLISECOND, SECOND, RateTable, RateTrace
from turncast.experiments.scenario.traces import headings
from turncast.experiments.scenario.traces.cells import read_rates_in, read_times_in
from turncast.experiments.scenario.traces.choices import NONE, Choices
from turncast.experiments.scenario.traces.iperf import looks_like_iperf, read_iperf
from turncast.experiments.scenario.traces.saved import is_saved, read_saved
from turncast.experiments.scenario.traces.sequences import read_timestamps
from turncast.experiments.scenario.traces.series import chosen_columns, only, series, steps
from turncast.experiments.scenario.traces.tables import Table, TraceFile, names_a_link, words
from turncast.node.quantities import MAX_RATE


def read_rates(file: TraceFile, choices: Choices, room: int) -> RateTrace | RateTable | None:
    """None if there are no entries. Reading may stop soon after `room` of them."""
    if is_saved(RateTable, file.text, choices):
        return _rate_table(*read_saved(file.text, int))
    if looks_like_iperf(file.text):
        intervals = read_iperf(file.text, choices)
        seconds = [each.start for each in intervals] + [each.end for each in intervals[-1:]]
        return _rate_table([round(each * SECOND) for each in seconds], [each.rate for each in intervals])
    table = file.table
    if choices == NONE and _is_mahimahi(table):
        return _chances(file.text, room)
    if not table.rows:
        return None
    time, rate = _columns(table, choices)
    if rate is not None:
        unit = choices.unit or headings.rate_unit(table.name(rate))
        measured, edges = series(table, time, rate, choices, "rates", "" if unit else "unit=kbit/s")
        return _rate_table(edges, read_rates_in(measured, rate, unit, choices.decimal))
    assert time is not None
    unit = choices.time_unit or headings.time_unit(table.name(time)) or "ms"
    times = read_times_in(table, time, unit, choices.decimal)
    return _chances("\n".join(str(round(each / MILLISECOND)) for each in times), room)


def _chances(text: str, room: int) -> RateTrace | None:
    times = read_timestamps(text, room)
    return RateTrace(tuple(times)) if times else None


def _rate_table(edges: Sequence[int], rates: Sequence[float]) -> RateTable | None:
    if not rates:
        return None
    if max(rates) > MAX_RATE:
        raise ValueError("this table passes the limit of 1 Tbit/s. Check its units.")
    return RateTable(*steps(edges, [round(rate) for rate in rates]))


def _is_mahimahi(table: Table) -> bool:
    if any(cell for row in table.sample for cell in row[1:]):
        return not table.names and len(table.sample) < 2
    with_unit = any(headings.rate_unit(row[0].lstrip("0123456789.,")) for row in table.sample[:1])
    return not with_unit and _may_be_timestamps(table, 0) and headings.time_unit(table.name(0)) in ("", "ms")


def _may_be_timestamps(table: Table, column: int) -> bool:
    name = table.name(column)
    return table.unnamed or names_a_link(name) or headings.is_time(name) or words(name) == ["mahimahi"]


def _columns(table: Table, choices: Choices) -> tuple[int | None, int | None]:
    """Those of the times and of the rates. Times alone are Mahimahi's timestamps."""
    time, rate = chosen_columns(table, choices)
    free = [k for k in table.columns if k != time and not headings.is_time(table.name(k))]
    if rate is None and free:
        named = [k for k in free if headings.is_rate(table.name(k))]
        rate = only(table, named or free, "rates", "column", choices)
        if time is None and not (choices.unit or choices.step) and _may_be_timestamps(table, rate):
            return rate, None
    if rate is None and (time is None or choices.unit):
        raise ValueError("this table has no column of rates.")
    return time, rate
