"""Rate traces: Mahimahi's timestamps, a table of times and rates, or iperf3's output.

Each rate of a table holds until the next, and the last as long as the one before. A blank is no measurement.
A column is used only if its heading says what it is, or the user does.
"""

import itertools
import re
from collections.abc import Sequence

from turncast.channel.settings import MILLISECOND, SECOND, RateTable, RateTrace
from turncast.experiments.scenario.traces.cells import is_bare, read_rates_in, read_times_in
from turncast.experiments.scenario.traces.choices import NONE, Choices, advice
from turncast.experiments.scenario.traces.iperf import looks_like_iperf, read_iperf
from turncast.experiments.scenario.traces.sequences import read_timestamps
from turncast.experiments.scenario.traces.tables import Table, names_a_link, words
from turncast.node.quantities import MAX_RATE, MAX_TIME, parse_time, shown

_TIME_NAMES = {
    *("time", "times", "t", "timestamp", "timestamps", "ts", "date", "datetime", "elapsed", "epoch"),
    *("start", "zeit", "temps"),
}
# Any other word may make it a time of another kind, as in "response time".
_BESIDE_TIME = {
    *("unix", "utc", "gmt", "local", "iso", "wall", "clock", "stamp", "relative", "rel", "offset", "since"),
    *("in", "of", "day", "interval", "sample", "test", "log", "mahimahi"),
}
_RATE_NAMES = {"rate", "bitrate", "throughput", "goodput", "bandwidth", "bw", "capacity", "speed"}
_TIME_UNIT = re.compile(r"[mnuµ]?s|[mnu]?secs?|(?:milli|micro|nano)?seconds?|min|minutes?|hours?")
_RATE_UNIT = re.compile(
    r"(?<![^\W_])((?:[kmg]i?|kilo|mega|giga)?(?:bits?|bytes?|b))"
    r"[ _.]?(?:/|p|per[ _.]|[_.])(?:s|sec|second)(?![^\W_])",
    re.I,
)
# A saved table has each step's length, so that the last is exact too.
_SAVED_HEADER = "duration_ns,bit/s\n"
_SAVED_ROW = re.compile(r"([0-9]{1,19}),([0-9]{1,19})")


def read_rates(text: str, choices: Choices, room: int) -> RateTrace | RateTable | None:
    """None if there are no entries. Reading may stop soon after `room` of them."""
    if choices == NONE and text.startswith(_SAVED_HEADER):
        return _from_saved(text)
    if looks_like_iperf(text):
        intervals = read_iperf(text, choices)
        seconds = [each.start for each in intervals] + [each.end for each in intervals[-1:]]
        return _steps([round(each * SECOND) for each in seconds], [each.rate for each in intervals])
    table = Table(text)
    if choices == NONE and _is_mahimahi(table):
        return _chances(text, room)
    if not table.rows:
        return None
    if choices.decimal.lower() not in ("", "comma", "point"):
        raise ValueError(f"decimal={shown(choices.decimal)} is neither comma nor point.")
    time, rate = _columns(table, choices)
    time_unit = choices.time_unit or (_time_unit(table.name(time)) if time is not None else "")
    if rate is not None:
        return _from_table(table, time, rate, time_unit, choices)
    assert time is not None
    times = read_times_in(table, time, time_unit or "ms", choices.decimal)
    return _chances("\n".join(str(round(each / MILLISECOND)) for each in times), room)


def saved_table(table: RateTable) -> str:
    """Text that reads back as exactly this table."""
    rows = (f"{duration},{rate}\n" for duration, rate in zip(table.durations, table.rates, strict=True))
    return _SAVED_HEADER + "".join(rows)


def _from_saved(text: str) -> RateTable | None:
    edges, rates = [0], []
    for line in text.split()[1:]:
        if (row := _SAVED_ROW.fullmatch(line)) is None:
            raise ValueError(f"{shown(line)} is not a duration and a rate in whole numbers. Mend the row.")
        edges.append(edges[-1] + int(row[1]))
        rates.append(int(row[2]))
    return _steps(edges, rates)


def _chances(text: str, room: int) -> RateTrace | None:
    times = read_timestamps(text, room)
    return RateTrace(tuple(times)) if times else None


def _steps(edges: Sequence[int], rates: Sequence[float]) -> RateTable | None:
    """Rate k holds from edge k to the next. Neighbours with one rate become one step."""
    if not rates:
        return None
    if max(rates) > MAX_RATE or edges[-1] - edges[0] > MAX_TIME:
        raise ValueError("this table passes the limit of 1 Tbit/s or of 30 days. Check its units.")
    whole = [round(rate) for rate in rates]
    firsts = [row for row, rate in enumerate(whole) if not row or rate != whole[row - 1]]
    starts = tuple(edges[row] - edges[0] for row in firsts)
    return RateTable(starts, tuple(whole[row] for row in firsts), edges[-1] - edges[0])


def _from_table(
    table: Table, time: int | None, rate: int, time_unit: str, choices: Choices
) -> RateTable | None:
    filled = [row for row, cell in enumerate(table.cells(rate)) if cell]
    if not filled:
        raise ValueError(f"column {shown(table.label(rate))} is blank. Choose another with column=.")
    measured = table.keeping(filled)
    unit = choices.unit or _rate_unit(table.name(rate))
    _require_units(measured, time, rate, time_unit, unit, choices)
    rates = read_rates_in(measured, rate, unit, choices.decimal)
    if time is None:
        step = _step(choices.step)
        return _steps([step * row for row in (*filled, len(table.rows))], rates)
    times = read_times_in(measured, time, time_unit, choices.decimal)
    for row, (before, after) in enumerate(itertools.pairwise(times), 1):
        if after == before:
            raise ValueError(f"{measured.place(row, time)} again. Keep one row for each time.")
    if len(times) < 2:
        raise ValueError("a table of rates needs two rows or more. For a steady rate, give it as the value.")
    return _steps([*times, 2 * times[-1] - times[-2]], rates)


def _require_units(
    table: Table, time: int | None, rate: int, time_unit: str, unit: str, choices: Choices
) -> None:
    first = table.rows[0][1]
    wanted = {
        "time_unit=s": time is not None and not time_unit and is_bare(first[time]),
        "unit=kbit/s": not unit and is_bare(first[rate]),
        "step=1s": time is None and not choices.step,
    }
    if any(wanted.values()):
        what = f"rates in column {shown(table.label(rate))}"
        what += f" and times in column {shown(table.label(time))}" if time is not None else ""
        lacking = "the time from row to row" if wanted["step=1s"] else "the units"
        raise ValueError(
            f"this is a table with {what}, but it does not tell {lacking}. "
            f"Say so {advice(*choices.typed, *filter(wanted.__getitem__, wanted))}"
        )


def _step(text: str) -> int:
    try:
        step = parse_time(text)
    except ValueError as error:
        raise ValueError(f"step={error}") from None
    if not step:
        raise ValueError("step= must be above 0.")
    return step


def _is_mahimahi(table: Table) -> bool:
    if any(cell for row in table.sample for cell in row[1:]):
        return not table.names and len(table.sample) < 2
    with_unit = any(_RATE_UNIT.search(re.sub(r"^[0-9.,]+", "", row[0])) for row in table.sample[:1])
    return not with_unit and _may_be_timestamps(table, 0) and _time_unit(table.name(0)) in ("", "ms")


def _may_be_timestamps(table: Table, column: int) -> bool:
    name = table.name(column)
    return table.unnamed or names_a_link(name) or _is_time(name) or words(name) == ["mahimahi"]


def _is_time(name: str) -> bool:
    """Whether the heading says that this is when each row was measured, as "time_s" and "ms" do."""
    telling = set(words(name)) - _BESIDE_TIME
    return bool(telling) and all(word in _TIME_NAMES or _TIME_UNIT.fullmatch(word) for word in telling)


def _is_rate(name: str) -> bool:
    return bool(_rate_unit(name) or set(words(name)) & _RATE_NAMES)


def _rate_unit(name: str) -> str:
    unit = _RATE_UNIT.search(re.sub(r"(?<=[a-z]{2})(?=[KMG])", " ", name))
    if unit is None:
        return ""
    return (unit[1].lower() if unit[0].endswith("PS") else unit[1]) + "/s"


def _time_unit(name: str) -> str:
    units = [word for word in words(name) if _TIME_UNIT.fullmatch(word)]
    return units[-1] if units and not _rate_unit(name) else ""


def _columns(table: Table, choices: Choices) -> tuple[int | None, int | None]:
    """Those of the times and of the rates. Times alone are Mahimahi's timestamps."""
    if choices.step and (choices.time or choices.time_unit):
        raise ValueError("step= stands in for a column of times, so it does not go with time= or time_unit=.")
    time = table.find(choices.time) if choices.time else None
    rate = table.find(choices.column) if choices.column else None
    if time is not None and time == rate:
        raise ValueError("time= and column= name the same column.")
    if time is None and not choices.step:
        time = _time_column(table, rate, choices)
    free = [k for k in table.columns if k != time and not _is_time(table.name(k))]
    if rate is None and free:
        rate = _only(table, [k for k in free if _is_rate(table.name(k))] or free, "rates", "column", choices)
        if time is None and not (choices.unit or choices.step) and _may_be_timestamps(table, rate):
            return rate, None
    if rate is None and (time is None or choices.unit):
        raise ValueError("this table has no column of rates.")
    return time, rate


def _time_column(table: Table, rate: int | None, choices: Choices) -> int | None:
    free = [k for k in table.columns if k != rate]
    if timed := [k for k in free if _is_time(table.name(k))]:
        named = [k for k in timed if set(words(table.name(k))) & _TIME_NAMES]
        return _only(table, named or timed, "times", "time", choices)
    if len(table.columns) < 2 or _is_rate(table.name(free[0])):
        return 0 if choices.time_unit and any(table.columns[:1]) else None  # pandas's index
    first = free[0]
    dated = ":" in table.rows[0][1][first]
    if first == table.columns[0] and (table.unnamed or choices.time_unit or dated):
        return first
    raise ValueError(
        f"no heading of {table.listed(table.columns)} tells when a row was measured. Name that column with "
        f"time=, or give the time from row to row {advice(*choices.typed, 'step=1s')}"
    )


def _only(table: Table, able: list[int], what: str, choice: str, choices: Choices) -> int:
    if len(able) > 1:
        likely = next((k for k in able if _rate_unit(table.name(k))), able[0])
        raise ValueError(
            f"the {what} could be in any of the columns {table.listed(able)}. "
            f"Choose one {advice(*choices.typed, f'{choice}={table.label(likely)}')}"
        )
    return able[0]
