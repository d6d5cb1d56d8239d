"""Loss traces: ping's output, a plain sequence of 0s and 1s, or one column of a table.

A column's heading must say whether it marks losses or deliveries, or else the user must. Only where nobody
wrote a heading does the plain convention hold, that 1 is lost.

A column named like `seq` puts the rows in order, and must have no gaps.
"""

import itertools
import re

from turncast.experiments.scenario.traces.choices import NONE, Choices, advice
from turncast.experiments.scenario.traces.headings import SEQUENCE_NAMES, means_loss
from turncast.experiments.scenario.traces.ping import looks_like_ping, read_replies
from turncast.experiments.scenario.traces.sequences import read_flags
from turncast.experiments.scenario.traces.tables import (
    FALSE,
    MISSING,
    TRUE,
    Table,
    TraceFile,
    is_value,
    names_a_link,
    words,
)
from turncast.node.quantities import shown

_ORDER = SEQUENCE_NAMES | {"time", "timestamp", "t", "date", "datetime", "packet", "probe", "frame", "index"}
_FLAG = re.compile(r"'?\+?([01])(?:[.,]0+)?(?:e[-+]?0+)?")
_NARROW = 4  # a sequence is not wrapped into rows as short as this


def read_losses(file: TraceFile, choices: Choices, room: int) -> bytes:
    """A byte for each entry, 1 if it was lost. Reading may stop soon after `room` of them."""
    if choices == NONE and looks_like_ping(file.text):
        return bytes(reply is None for reply in read_replies(file.text, room))
    table = file.table
    ones = flag_of(choices.lost or "1")
    if ones is not None and (choices.column.lower() == "all" or (not choices.column and _is_sequence(table))):
        flags = read_flags(file.text)
        return flags if ones else flags.translate(bytes.maketrans(b"\0\1", b"\1\0"))
    if choices.lost.lower() == "gaps":
        numbered = table.find(choices.column) if choices.column else _sequence_column(table)
        return _gaps(table, min(table.columns, default=0) if numbered is None else numbered, room)
    column = table.find(choices.column) if choices.column else _column(table)
    lost = losses_in(table, column, choices)
    return bytes(lost[row] for row in _order(table))


def losses_in(table: Table, column: int, choices: Choices) -> bytes:
    """A byte for each row, 1 if it marks a loss."""
    return _marked(table, column, choices.lost) if choices.lost else _by_heading(table, column, choices)


def flag_of(cell: str) -> bool | None:
    cell = cell.lower()
    if number := _FLAG.fullmatch(cell):
        return number[1] == "1"
    return (
        True if cell in TRUE or cell in ("t", "y") else False if cell in FALSE or cell in ("f", "n") else None
    )


def _true_is_lost(table: Table, column: int, *, chosen: bool = False) -> bool | None:
    """What a 1 means in this column, if that is known."""
    name = table.name(column)
    if (said := means_loss(name)) is not None:
        return said
    # A title that does not fit the columns may still be their header.
    if not table.names and means_loss(table.title) is False:
        return None
    # The name of a link makes the column that link's loss trace, once it is sure to be the one meant.
    return True if table.unnamed or (names_a_link(name) and (chosen or table.width == 1)) else None


def _is_sequence(table: Table) -> bool:
    """Whether there are only entries, to be read row after row."""
    cells = [cell for row in table.sample for cell in row]
    filled = {k for row in table.sample for k, cell in enumerate(row) if cell}
    if len(filled) < 2:
        if filled and not _true_is_lost(table, min(filled)):
            return False
        in_words = any(means_loss(c) is not None or (c.isalpha() and flag_of(c) is not None) for c in cells)
        return not in_words and not any(_FLAG.fullmatch(cell) and "," in cell for cell in cells)
    if any(cell.startswith("[") for cell in cells) or len(table.sample) < 2:
        return not table.names or all(flag_of(cell.strip("[]")) is not None for cell in cells)
    long = len(table.columns) <= _NARROW and len(table.sample) > 2 * len(table.columns) and not table.ragged
    return (
        not table.names
        and not long
        and all(re.fullmatch("[01,]*", c) or flag_of(c) is not None for c in cells)
    )


def _column(table: Table) -> int:
    """The one column that can be meant."""

    def holds_flags(column: int) -> bool:
        cells = [row[column] for row in table.sample]
        return 2 * sum(flag_of(cell) is not None or means_loss(cell) is not None for cell in cells) > len(
            cells
        )

    def only_orders(column: int) -> bool:
        cells = [row[column] for row in table.sample]
        if table.names:
            return bool(set(words(table.name(column))) & _ORDER)
        return all(map(is_value, cells)) and len(set(cells)) > 2

    if len(table.columns) == 1:
        return table.columns[0]
    flags = [k for k in table.columns if holds_flags(k) and not set(words(table.name(k))) & SEQUENCE_NAMES]
    named = [k for k in table.columns if means_loss(table.name(k)) is not None]
    statuses = [k for k in flags if any(means_loss(row[k]) is not None for row in table.sample)]
    told = [k for k in flags if k in named] or statuses  # a heading outweighs notes that read like a status
    if len(told) == 1 or (told and len({_by_heading(table, k, NONE) for k in told}) == 1):
        return told[0]
    others = [k for k in table.columns if not only_orders(k)]
    if len(others) == 1 and others[0] in flags + named:
        return others[0]
    if len(flags) > 1 or (flags and not named):
        able = flags if len(flags) > 1 else table.columns
        rows = "" if table.names else " To read every cell, row after row, write column=all."
        raise ValueError(
            f"the losses could be in any of the columns {table.listed(able)}. "
            f"Choose one {advice(f'column={table.label(flags[0])}')}{rows}"
        )
    example = table.label((others or table.columns or [0])[-1])
    raise ValueError(
        f"none of the columns {table.listed(table.columns)} holds a 0 or 1 for each frame. Name one, and the "
        f"value that marks a loss, {advice(f'column={example}', 'lost=NA')} "
        "If lost frames have no row, name the column of sequence numbers, with lost=gaps."
    )


def _by_heading(table: Table, column: int, choices: Choices) -> bytes:
    cells, name = table.cells(column), table.name(column)
    true_is_lost = _true_is_lost(table, column, chosen=bool(choices.column))
    meanings: dict[str, bool] = {}
    for cell in dict.fromkeys(cells):
        flag, status = flag_of(cell), means_loss(cell)
        if flag is not None and true_is_lost is None:
            raise ValueError(
                f"{shown(name or table.title)} does not tell whether {shown(cell)} is a lost frame or a "
                f"delivered one. Say what marks a loss, 0 or 1, {advice(*choices.typed, 'lost=0')}"
            )
        if flag is not None:
            meanings[cell] = flag == true_is_lost
        elif status is not None and cell != name:
            meanings[cell] = status
        else:
            missing = cell.lower() in MISSING
            raise ValueError(
                f"{table.place(cells.index(cell), column)}, which is neither 0 nor 1. Mend or remove "
                f"the row, or say what marks a loss {advice('lost=1+NA' if missing else 'lost=VALUE')}"
            )
    return bytes(map(meanings.__getitem__, cells))


def _marked(table: Table, column: int, marks: str) -> bytes:
    """The cells that equal one of the marks are the losses. Any spelling of a value will do."""

    def value(cell: str) -> object:
        if (flag := flag_of(cell)) is not None:
            return flag
        return None if cell.lower() in MISSING else re.sub(r"(?<=[0-9])[.,]0+$", "", cell.lower())

    cells, wanted = table.cells(column), {value(mark.strip()) for mark in marks.split("+")}
    values = {cell: value(cell) for cell in set(cells)}
    if None not in wanted and (holes := [cell for cell, found in values.items() if found is None]):
        place = table.place(min(map(cells.index, holes)), column)
        raise ValueError(f"{place}. Remove the row, or count it as a loss with {shown(f'lost={marks}+NA')}.")
    if cells and wanted.isdisjoint(values.values()) and not all(type(v) is not str for v in wanted):
        raise ValueError(f"no cell of column {shown(table.label(column))} is {shown(marks)}. Check lost=.")
    return bytes(values[cell] in wanted for cell in cells)


def _sequence_column(table: Table) -> int | None:
    return next((k for k in table.columns if set(words(table.name(k))) & SEQUENCE_NAMES), None)


def _numbers(table: Table, column: int) -> list[int]:
    numbers = []
    for row, cell in enumerate(table.cells(column)):
        if re.fullmatch(r"[0-9]{1,3}(?:[,.'\s][0-9]{3}){1,5}", cell) and not cell.startswith("0"):
            cell = re.sub(r"\D", "", cell)
        number = re.fullmatch(r"'?([0-9]{1,15}(?:\.[0-9]+)?(?:[eE]\+?0?[0-9])?)", cell.replace(",", "."))
        if number is None or not float(number[1]).is_integer():
            raise ValueError(f"{table.place(row, column)}, which is not a sequence number.")
        numbers.append(int(float(number[1])))
    return numbers


def _order(table: Table) -> list[int]:
    """The rows by their sequence numbers, which show rows that were sorted, left out or of several links."""
    order = list(range(len(table.rows)))
    column = _sequence_column(table)
    if column is None or table.width == 1:
        return order
    numbers = _numbers(table, column)
    if len(set(numbers)) == len(numbers):
        order.sort(key=numbers.__getitem__)
    steps = [numbers[b] - numbers[a] for a, b in itertools.pairwise(order)]
    usual = min((step for step in steps if step > 0), default=1)
    for step, row in zip(steps, order[1:], strict=False):
        if step != usual and not (step < -1 and numbers[row] <= 1):  # the numbers may wrap, or start again
            raise ValueError(
                f"{table.place(row, column)}, after {numbers[row] - step}. Keep one row for each frame of "
                "one link. If lost frames have no row, say so "
                + advice(f"column={table.label(column)}", "lost=gaps")
            )
    return order


def _gaps(table: Table, column: int, room: int) -> bytes:
    numbers = _numbers(table, column)
    for row, (before, number) in enumerate(itertools.pairwise(numbers), 1):
        if number <= 1 and before > number + 100:
            raise ValueError(f"{table.place(row, column)}, after {before}. Keep one run of numbers.")
    heard, first = set(numbers), min(numbers, default=0)
    last = min(max(numbers, default=-1), first + room)
    return bytes(number not in heard for number in range(first, last + 1))
