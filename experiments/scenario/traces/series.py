"""One column of a table as a series in time, whether it holds rates, delays or losses.

Each value holds until the next, and the last row lasts as long as the one before. A blank is no measurement.
The rates, delays and losses of one table begin and repeat together, whichever of their cells are blank.
"""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

from turncast.experiments.scenario.traces import headings
from turncast.experiments.scenario.traces.cells import is_bare, read_times_in
from turncast.experiments.scenario.traces.choices import Choices, advice
from turncast.experiments.scenario.traces.tables import Table, words
from turncast.node.quantities import MAX_TIME, parse_time, shown

_Value = TypeVar("_Value", int, float)
_QUANTITIES = (headings.is_rate, headings.crossings, headings.means_loss)


class Series(NamedTuple):
    """Row k of `table` holds from `edges[k]` until the next edge."""

    table: Table
    edges: list[int]


def series(
    table: Table,
    time: int | None,
    column: int,
    choices: Choices,
    what: str,
    lacks_unit: str = "",
    blanks: Collection[str] = ("",),
) -> Series:
    """The rows with a measurement of `what`. `lacks_unit` is the choice to advise if bare numbers need it."""
    filled = [row for row, cell in enumerate(table.cells(column)) if cell.lower() not in blanks]
    if not filled:
        raise ValueError(f"column {shown(table.label(column))} is blank. Choose another with column=.")
    measured = table.keeping(filled)
    unit = choices.time_unit or (headings.time_unit(table.name(time)) if time is not None else "")
    first = measured.rows[0][1]
    wanted = {
        "time_unit=s": time is not None and not unit and is_bare(first[time]),
        lacks_unit: bool(lacks_unit) and is_bare(first[column]),
        "step=1s": time is None and not choices.step,
    }
    if any(wanted.values()):
        held = f"{what} in column {shown(table.label(column))}"
        held += f" and times in column {shown(table.label(time))}" if time is not None else ""
        lacking = "the time from row to row" if wanted["step=1s"] else "the units"
        raise ValueError(
            f"this is a table with {held}, but it does not tell {lacking}. "
            f"Say so {advice(*choices.typed, *filter(wanted.__getitem__, wanted))}"
        )
    spanned = _rows_of_the_link(table, column, filled)
    if time is None:
        step = read_step(choices.step)
        return Series(measured, [step * row for row in (spanned[0], *filled[1:], len(table.rows))])
    times = read_times_in(table.keeping(spanned), time, unit, choices.decimal)
    own = times if spanned is filled else [*map(dict(zip(spanned, times, strict=True)).__getitem__, filled)]
    for row, (before, after) in enumerate(itertools.pairwise(own), 1):
        if after == before:
            raise ValueError(f"{measured.place(row, time)} again. Keep one row for each time.")
    if times[0] == times[-1]:
        raise ValueError(f"a table of {what} needs two rows or more. Give one that is steady as the value.")
    last_but_one = next(each for each in reversed(times) if each < times[-1])
    return Series(measured, [times[0], *own[1:], 2 * times[-1] - last_but_one])


def _rows_of_the_link(table: Table, column: int, filled: list[int]) -> list[int]:
    """The filled rows, and those that measure one of the link's other quantities."""
    kinds = [says for says in _QUANTITIES if not says(table.name(column))]
    others = [k for k in table.columns if k != column and any(says(table.name(k)) for says in kinds)]
    if not others or len(filled) == len(table.rows):
        return filled
    return sorted({*filled, *(row for k in others for row, cell in enumerate(table.cells(k)) if cell)})


def steps(edges: Sequence[int], values: Sequence[_Value]) -> tuple[tuple[int, ...], tuple[_Value, ...], int]:
    """Starts, values and period, where value k holds from edge k to the next. Equal neighbours become one."""
    if edges[-1] - edges[0] > MAX_TIME:
        raise ValueError("this table passes the limit of 30 days. Check its units.")
    firsts = [row for row, value in enumerate(values) if not row or value != values[row - 1]]
    origin = edges[0]
    return (
        tuple(edges[row] - origin for row in firsts),
        tuple(values[row] for row in firsts),
        edges[-1] - origin,
    )


def read_step(text: str) -> int:
    try:
        step = parse_time(text)
    except ValueError as error:
        raise ValueError(f"step={error}") from None
    if not step:
        raise ValueError("step= must be above 0.")
    return step


def chosen_columns(table: Table, choices: Choices) -> tuple[int | None, int | None]:
    """That of the times, if there is one, and that of the values, if the user has named it."""
    if choices.decimal.lower() not in ("", "comma", "point"):
        raise ValueError(f"decimal={shown(choices.decimal)} is neither comma nor point.")
    if choices.step and (choices.time or choices.time_unit):
        raise ValueError("step= stands in for a column of times, so it does not go with time= or time_unit=.")
    time = table.find(choices.time) if choices.time else None
    column = table.find(choices.column) if choices.column else None
    if time is not None and time == column:
        raise ValueError("time= and column= name the same column.")
    if time is None and not choices.step:
        time = _time_column(table, column, choices)
    return time, column


def _time_column(table: Table, values: int | None, choices: Choices) -> int | None:
    free = [k for k in table.columns if k != values]
    if timed := [k for k in free if headings.is_time(table.name(k))]:
        named = [k for k in timed if set(words(table.name(k))) & headings.TIME_NAMES]
        return only(table, named or timed, "times", "time", choices)
    if len(table.columns) < 2 or headings.is_rate(table.name(free[0])):
        return 0 if choices.time_unit and any(table.columns[:1]) else None  # pandas's index
    first = free[0]
    dated = ":" in table.rows[0][1][first]
    if first == table.columns[0] and (table.unnamed or choices.time_unit or dated):
        return first
    raise ValueError(
        f"no heading of {table.listed(table.columns)} tells when a row was measured. Name that column with "
        f"time=, or give the time from row to row {advice(*choices.typed, 'step=1s')}"
    )


def only(table: Table, able: list[int], what: str, choice: str, choices: Choices) -> int:
    """The one column of those that could hold `what`. If there are more, the user has to make a `choice`."""
    if len(able) > 1:
        likely = next((k for k in able if headings.rate_unit(table.name(k))), able[0])
        raise ValueError(
            f"the {what} could be in any of the columns {table.listed(able)}. "
            f"Choose one {advice(*choices.typed, f'{choice}={table.label(likely)}')}"
        )
    return able[0]
