"""A table's cells as quantities and times, in the spellings of many programs and countries."""

import itertools
import re
from collections.abc import Callable
from datetime import UTC, datetime

from turncast.experiments.scenario.traces.choices import advice
from turncast.experiments.scenario.traces.tables import Table
from turncast.node.quantities import parse_rate, parse_time, shown

_NUMBER = re.compile(r"'?\+?([0-9.,][0-9.,'’\s]*)([eE][-+]?[0-9]{1,2})?\s*([^\W\d][\w/]*|%)?")
_PLAIN = re.compile(r"[0-9]{1,20}(?:\.[0-9]{1,20})?")
_CLOCK = re.compile(r"(.*?)[ T]?([0-9]{1,3}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")
# With the year first the order is certain, whatever parts the fields.
_YEAR_FIRST = re.compile(
    r"([0-9]{4})[-./_]([0-9]{1,2})[-./_]([0-9]{1,2})[-T_ ]+"
    r"([0-9]{1,2})[-.:_]([0-9]{2})[-.:_]([0-9]{2})(?:[.,]([0-9]+))? ?(Z|UTC|[-+][0-9:]{2,5})?"
)


def is_bare(cell: str) -> bool:
    """Whether it is a number without a unit."""
    number = _NUMBER.fullmatch(cell)
    return number is not None and not number[3]


def read_rates_in(table: Table, column: int, unit: str, decimal: str) -> list[float]:
    """Bit/s."""
    return _quantities(table, column, unit, _bits_a_second, decimal)


def read_delays_in(table: Table, column: int, unit: str, decimal: str) -> list[float]:
    """Nanoseconds."""
    return _quantities(table, column, unit, _nanoseconds, decimal)


def read_shares_in(table: Table, column: int, unit: str, decimal: str) -> list[float]:
    """Fractions. A number without a unit is one already, as in a scenario."""
    # The rounding makes 7% the very number that 0.07 is.
    return [round(share, 12) for share in _quantities(table, column, unit or "fraction", _fraction, decimal)]


def read_times_in(table: Table, column: int, unit: str, decimal: str) -> list[int]:
    """Nanoseconds, which never fall. Dates and times of day count from the first."""
    cells = table.cells(column)
    if ":" in cells[0] or re.match("[0-9]{4}-", cells[0]) or _YEAR_FIRST.match(cells[0]):
        instants = [_instant(cell, cells[0]) for cell in cells]
        if None in instants:
            place = table.place(instants.index(None), column)
            raise ValueError(f"{place}, which is not a time like 2025-01-31 12:00:05, or 12:00:05.")
        seconds = [each for each in instants if each is not None]
        times = [1e9 * (each - seconds[0]) for each in seconds]
    else:
        times = _quantities(table, column, unit, _nanoseconds, decimal)
    for row, (before, after) in enumerate(itertools.pairwise(times), 1):
        if after < before:
            raise ValueError(f"{table.place(row, column)}, which goes back. Sort the rows by time.")
    # A float holds a time since 1970 to the microsecond, and any finer digits would be noise.
    return [1000 * round(time / 1000) for time in times]


def _bits_a_second(unit: str) -> float:
    try:
        return parse_rate(f"1 {unit}")
    except ValueError:
        raise ValueError(
            f"{shown(unit)} is not a unit of rate, like bit/s, kbit/s, Mbit/s or kB/s."
        ) from None


def _fraction(unit: str) -> float:
    if unit.lower() not in ("%", "percent", "pct", "fraction"):
        raise ValueError(f"{shown(unit)} is not a unit of loss, like % or fraction.")
    return 1 if unit.lower() == "fraction" else 0.01


def _nanoseconds(unit: str) -> float:
    try:
        return parse_time(f"1 {unit}")
    except ValueError:
        raise ValueError(f"{shown(unit)} is not a unit of time, like s, ms or min.") from None


def _quantities(
    table: Table, column: int, unit: str, scale: Callable[[str], float], decimal: str
) -> list[float]:
    """A column's numbers, each in its own unit or else in `unit`."""
    cells = table.cells(column)
    if unit and not decimal and table.separator != ";" and all(map(_PLAIN.fullmatch, cells)):
        factor = scale(unit)  # the usual case, which a long table needs to be quick
        return [float(cell) * factor for cell in cells]
    numbers = []
    for row, cell in enumerate(cells):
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


def _instant(cell: str, first: str) -> float | None:
    """Seconds. A date in a local order cannot be read, but does no harm while it stays the same."""
    if fields := _YEAR_FIRST.fullmatch(cell):
        cell = "{}-{:0>2}-{:0>2}T{:0>2}:{}:{}.{:0<6}{}".format(*fields.groups("")).replace("UTC", "Z")
    try:
        moment = datetime.fromisoformat(cell)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        clock, start = _CLOCK.fullmatch(cell[:100]), _CLOCK.fullmatch(first[:100])
    if clock is None or start is None or clock[1] != start[1]:
        return None
    return 3600 * int(clock[2]) + 60 * int(clock[3]) + float(clock[4].replace(",", "."))
