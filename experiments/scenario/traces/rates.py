"""Rate traces: Mahimahi's timestamps, or a table of times and rates, which is turned into them.

Each rate of a table holds until the next row, and the last as long as the one before.
"""

import itertools
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime

from turncast.channel.settings import CHANCE_SIZE, MILLISECOND, SECOND
from turncast.experiments.scenario.traces.choices import NONE, Choices, advice
from turncast.experiments.scenario.traces.sequences import TOO_LONG, read_timestamps
from turncast.experiments.scenario.traces.tables import Table, words
from turncast.node.quantities import MAX_RATE, MAX_TIME, parse_rate, parse_time, shown

_TIME_NAMES = {
    "time",
    "t",
    "timestamp",
    "ts",
    "date",
    "datetime",
    "elapsed",
    "epoch",
    "start",
    "zeit",
    "temps",
}
_RATE_NAMES = {"rate", "bitrate", "throughput", "goodput", "bandwidth", "bw", "capacity", "speed"}
_TIME_UNIT = re.compile(r"[mnuµ]?s|[mnu]?secs?|(?:milli|micro|nano)?seconds?|min|minutes?|hours?")
_RATE_UNIT = re.compile(
    r"(?<![^\W_])((?:[kmg]i?|kilo|mega|giga)?(?:bits?|bytes?|b))"
    r"[ _.]?(?:/|p|per[ _.]|[_.])(?:s|sec|second)(?![^\W_])",
    re.I,
)
_NUMBER = re.compile(r"'?\+?([0-9.,][0-9.,'’\s]*)([eE][-+]?[0-9]{1,2})?\s*([^\W\d][\w/]*)?")
_CLOCK = re.compile(r"(.*?)[ T]?([0-9]{1,3}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")
_FEWEST_CHANCES = 20  # with fewer, rounding to whole chances would move the mean by more than 2.5%


def read_rates(text: str, choices: Choices, room: int) -> list[int]:
    """The millisecond of each chance to send. Reading may stop soon after `room` of them."""
    table = Table(text)
    if choices == NONE and _is_mahimahi(table):
        return read_timestamps(text, room)
    if not table.rows:
        return []
    if choices.decimal.lower() not in ("", "comma", "point"):
        raise ValueError(f"decimal={shown(choices.decimal)} is neither comma nor point.")
    time, rate = _columns(table, choices)
    time_unit = choices.time_unit or (_time_unit(table.name(time)) if time is not None else "")
    if rate is None:
        assert time is not None
        times = _times(table, time, time_unit or "ms", choices.decimal)
        return read_timestamps("\n".join(str(round(each)) for each in times), room)
    unit = choices.unit or _rate_unit(table.name(rate))
    wanted = {
        "time_unit=s": time is not None and not time_unit and _is_bare(table.rows[0][1][time]),
        "unit=kbit/s": not unit and _is_bare(table.rows[0][1][rate]),
        "step=1s": time is None and not choices.step,
    }
    if any(wanted.values()):
        what = f"rates in column {shown(table.label(rate))}"
        what += f" and times in column {shown(table.label(time))}" if time is not None else ""
        lacking = "the time from row to row" if wanted["step=1s"] else "the units"
        given = [f"{name}={value}" for name, value in choices._asdict().items() if value]
        raise ValueError(
            f"this is a table with {what}, but it does not tell {lacking}. "
            f"Say so {advice(*given, *filter(wanted.__getitem__, wanted))}"
        )
    rates = _quantities(table, rate, unit, _bits_a_second, choices.decimal)
    if time is None:
        step = _chosen("step", choices.step, parse_time) / MILLISECOND
        return _chances([step * row for row in range(len(rates) + 1)], rates, room)
    times = _times(table, time, time_unit, choices.decimal)
    for row, (before, after) in enumerate(itertools.pairwise(times), 1):
        if after == before:
            raise ValueError(f"{table.place(row, time)} again. Keep one row for each time.")
    if len(times) < 2:
        raise ValueError("a table of rates needs two rows or more. For a steady rate, give it as the value.")
    # The last row lasts as long as the one before it.
    return _chances([each - times[0] for each in (*times, 2 * times[-1] - times[-2])], rates, room)


def _is_mahimahi(table: Table) -> bool:
    if any(cell for row in table.sample for cell in row[1:]):
        return not table.names and len(table.sample) < 2
    name = table.name(0)
    with_unit = any(_RATE_UNIT.search(re.sub(r"^[0-9.,]+", "", row[0])) for row in table.sample[:1])
    return not (with_unit or _rate_unit(name)) and _time_unit(name) in ("", "ms")


def _rate_unit(name: str) -> str:
    unit = _RATE_UNIT.search(re.sub(r"(?<=[a-z]{2})(?=[KMG])", " ", name))
    if unit is None:
        return ""
    return (unit[1].lower() if unit[0].endswith("PS") else unit[1]) + "/s"


def _time_unit(name: str) -> str:
    units = [word for word in words(name) if _TIME_UNIT.fullmatch(word)]
    return units[-1] if units and not _rate_unit(name) else ""


def _is_bare(cell: str) -> bool:
    number = _NUMBER.fullmatch(cell)
    return number is not None and not number[3]


def _columns(table: Table, choices: Choices) -> tuple[int | None, int | None]:
    """Those of the times and of the rates. Times alone are Mahimahi's timestamps."""

    def only(able: list[int], what: str, choice: str) -> int:
        if len(able) != 1:
            able = able or table.columns or [0]
            raise ValueError(
                f"the {what} could be in any of the columns {table.listed(able)}. "
                f"Choose one {advice(f'{choice}={table.label(able[0])}')}"
            )
        return able[0]

    def is_rate(name: str) -> bool:
        return bool(_rate_unit(name) or set(words(name)) & _RATE_NAMES)

    if choices.step and (choices.time or choices.time_unit):
        raise ValueError("step= stands in for a column of times, so it does not go with time= or time_unit=.")
    time = table.find(choices.time) if choices.time else None
    rate = table.find(choices.column) if choices.column else None
    if time is not None and time == rate:
        raise ValueError("time= and column= name the same column.")
    free = [k for k in table.columns if k not in (time, rate)]
    timed = [k for k in free if set(words(table.name(k))) & _TIME_NAMES and not is_rate(table.name(k))]
    timed = timed or [k for k in free if _time_unit(table.name(k))]
    if time is None and not choices.step:
        if timed:
            time = only(timed, "times", "time")
        elif len(free) + (rate is not None) > 1 and not is_rate(table.name(free[0])):
            time = free[0] if free[0] == table.columns[0] else only(free, "times", "time")
        elif choices.time_unit and table.columns[0]:  # pandas's index
            time = 0
    free = [k for k in free if k != time and k not in timed]
    if rate is None and free:
        rate = only([k for k in free if is_rate(table.name(k))] or free, "rates", "column")
        if time is None and not (choices.unit or choices.step or is_rate(table.name(rate))):
            return rate, None
    if rate is None and (time is None or choices.unit):
        raise ValueError("this table has no column of rates.")
    return time, rate


def _chosen(name: str, text: str, parse: Callable[[str], float]) -> float:
    try:
        return parse(text)
    except ValueError as error:
        raise ValueError(f"{name}={error}") from None


def _bits_a_second(unit: str) -> float:
    try:
        return parse_rate(f"1 {unit}")
    except ValueError:
        raise ValueError(
            f"{shown(unit)} is not a unit of rate, like bit/s, kbit/s, Mbit/s or kB/s."
        ) from None


def _milliseconds(unit: str) -> float:
    try:
        return parse_time(f"1 {unit}") / MILLISECOND
    except ValueError:
        raise ValueError(f"{shown(unit)} is not a unit of time, like s, ms or min.") from None


def _quantities(
    table: Table, column: int, unit: str, scale: Callable[[str], float], decimal: str
) -> list[float]:
    """A column's numbers, each in its own unit or else in `unit`."""
    numbers = []
    for row, cell in enumerate(table.cells(column)):
        number = _NUMBER.fullmatch(cell[:100])
        if number is None or not (number[3] or unit):
            fault = "has no unit" if number else "is not a number of 0 or more"
            raise ValueError(f"{table.place(row, column)}, which {fault}. Mend or remove the row.")
        numbers.append((re.sub(r"['’\s]", "", number[1]), number[2] or "", number[3] or unit))
    mark = {"comma": ",", "point": "."}.get(decimal.lower()) or _decimal_mark(table, column, numbers)
    other = ",."[mark == ","]
    form = re.compile(rf"(?=.*[0-9])(?:[0-9]*|[0-9]{{1,3}}(?:[{other}][0-9]{{3}})+)(?:[{mark}][0-9]*)?")
    scales = {unit: scale(unit)} if unit else {}
    values = []
    for row, (digits, exponent, own) in enumerate(numbers):
        try:
            if not form.fullmatch(digits):
                raise ValueError(f'the column\'s decimal mark is "{mark}".')
            if own not in scales:
                scales[own] = scale(own)
        except ValueError as error:
            raise ValueError(f"{table.place(row, column)}, but {error}") from None
        values.append(float(digits.replace(other, "").replace(mark, ".") + exponent) * scales[own])
    return values


def _decimal_mark(table: Table, column: int, numbers: list[tuple[str, str, str]]) -> str:
    """One number that can be read only one way decides for its column."""
    doubtful = None
    for row, (digits, exponent, _) in enumerate(numbers):
        marks = re.findall("[.,]", digits)
        if not exponent and re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", digits):
            # A point marks thousands only where commas are decimal, and there spreadsheets use semicolons.
            if doubtful is None and (marks == [","] or table.separator == ";"):
                doubtful = row
        elif marks:
            return marks[-1] if marks.count(marks[-1]) == 1 else ",."[marks[-1] == ","]
    if doubtful is not None:
        raise ValueError(
            f"{table.place(doubtful, column)}, where the mark may part thousands or decimals. "
            f"Name the decimal mark, comma or point, {advice('decimal=comma')}"
        )
    return "."


def _times(table: Table, column: int, unit: str, decimal: str) -> list[float]:
    """Milliseconds. Dates and times of day count from the first."""
    cells = table.cells(column)
    if ":" in cells[0] or re.match("[0-9]{4}-", cells[0]):
        times = [_instant(cell, cells[0]) for cell in cells]
        if None in times:
            place = table.place(times.index(None), column)
            raise ValueError(f"{place}, which is not a time like 2025-01-31 12:00:05, or 12:00:05.")
        seconds = [time for time in times if time is not None]
        found = [round(1000 * (time - seconds[0]), 3) for time in seconds]
    else:
        found = _quantities(table, column, unit, _milliseconds, decimal)
    for row, (before, after) in enumerate(itertools.pairwise(found), 1):
        if after < before:
            raise ValueError(f"{table.place(row, column)}, which goes back. Sort the rows by time.")
    return found


def _instant(cell: str, first: str) -> float | None:
    """Seconds. A date in a local order cannot be read, but does no harm while it stays the same."""
    try:
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        clock, start = _CLOCK.fullmatch(cell[:100]), _CLOCK.fullmatch(first[:100])
    if clock is None or start is None or clock[1] != start[1]:
        return None
    return 3600 * int(clock[2]) + 60 * int(clock[3]) + float(clock[4].replace(",", "."))


def _chances(edges: list[float], rates: list[float], room: int) -> list[int]:
    """Rate k holds from edge k to the next. A chance comes whenever 1,500 more bytes could have been sent."""
    if max(rates) > MAX_RATE or edges[-1] * MILLISECOND > MAX_TIME:
        raise ValueError("this table passes the limit of 1 Tbit/s or of 30 days. Check its units.")
    per_bit = MILLISECOND / SECOND / (8 * CHANCE_SIZE)
    shares = [
        rate * (end - start) * per_bit
        for rate, (start, end) in zip(rates, itertools.pairwise(edges), strict=True)
    ]
    total = sum(shares)
    if total > room:
        raise ValueError(
            f"this table makes {total:,.0f} chances of 1500 B, but {TOO_LONG} Or check its units."
        )
    if total < _FEWEST_CHANCES:
        raise ValueError(
            f"this table carries only {total * CHANCE_SIZE:,.0f} B in all, too little for chances of 1500 B. "
            "Check its units, or give the rates as rate_changes."
        )
    times: list[int] = []
    done, stretch = 0.0, round(total) / total
    for share, (start, end) in zip(shares, itertools.pairwise(edges), strict=True):
        share *= stretch
        due = range(len(times) + 1, math.floor(done + share + 1e-6) + 1)
        times += [min(round(start + (k - done) / share * (end - start)), round(end)) for k in due]
        done += share
    times[-1] = max(1, round(edges[-1]))  # the last timestamp is the period
    return times
