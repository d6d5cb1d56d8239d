"""Losses that run on time: a table of times and shares, or a sequence of losses with a step between them.

A column of 0s and 1s is usually a log of probes, whose entries are for frames. It runs on time only if the
user says so, or if its table describes a whole link: it has rates, or a one-way delay even where all is lost.
"""

from collections.abc import Sequence

from turncast.channel import LossTable, LossTrace
from turncast.experiments.scenario.traces import headings
from turncast.experiments.scenario.traces.cells import is_bare, read_shares_in
from turncast.experiments.scenario.traces.choices import Choices, advice
from turncast.experiments.scenario.traces.losses import flag_of, losses_in, read_losses
from turncast.experiments.scenario.traces.ping import looks_like_ping
from turncast.experiments.scenario.traces.saved import is_saved, read_saved
from turncast.experiments.scenario.traces.series import chosen_columns, only, read_step, series, steps
from turncast.experiments.scenario.traces.tables import MISSING, Table, TraceFile, names_a_link, words
from turncast.node.quantities import shown


def read_loss(file: TraceFile, choices: Choices, room: int) -> LossTrace | LossTable | None:
    """None if there are no entries. Reading may stop soon after `room` of them."""
    if is_saved(LossTable, file.text, choices):
        return _loss_table(*read_saved(file.text, float))
    by_frame = choices.step.lower() == "frame"
    if not by_frame and not looks_like_ping(file.text) and _is_series(file.table, choices):
        return _from_table(file.table, choices)
    lost = read_losses(file, choices._replace(step=""), room)
    if choices.step and not by_frame:
        step = read_step(choices.step)
        return _loss_table(range(0, step * (len(lost) + 1), step), list(lost))
    return LossTrace(tuple(map(bool, lost))) if lost else None


def _loss_table(edges: Sequence[int], shares: Sequence[float]) -> LossTable | None:
    return LossTable(*steps(edges, [float(share) for share in shares])) if shares else None


def _is_series(table: Table, choices: Choices) -> bool:
    if choices.time or choices.time_unit or choices.unit or choices.decimal:
        return bool(table.rows)
    if choices.lost or not table.names or not table.sample or choices.column.lower() == "all":
        return False
    columns = [table.find(choices.column)] if choices.column else _named(table)
    timed = any(headings.is_time(name) for name in table.names)
    if (timed or choices.step) and any(_holds_shares(table, column) for column in columns):
        return True
    numbered = any(set(words(name)) & headings.SEQUENCE_NAMES for name in table.names)
    return bool(columns) and timed and not numbered and not choices.step and _describes_a_link(table)


def _named(table: Table) -> list[int]:
    return [
        k for k in table.columns if headings.means_loss(table.name(k)) and not headings.is_rate(table.name(k))
    ]


def _holds_shares(table: Table, column: int) -> bool:
    if headings.share_unit(table.name(column)):
        return True
    cells = {row[column] for _, row in table.rows}
    return any(cell.endswith("%") or (is_bare(cell) and flag_of(cell) is None) for cell in cells)


def _describes_a_link(table: Table) -> bool:
    delays = [k for k in table.columns if headings.crossings(table.name(k)) == 1]
    return any(map(headings.is_rate, table.names)) or any(
        MISSING.isdisjoint(cell.lower() for cell in table.cells(column)) for column in delays
    )


def _from_table(table: Table, choices: Choices) -> LossTable | None:
    time, column = chosen_columns(table, choices)
    if column is None:
        if not (able := _named(table) or [k for k in table.columns if k != time]):
            raise ValueError("this table has no column of losses.")
        column = only(table, able, "losses", "column", choices)
    measured, edges = series(table, time, column, choices, "losses")
    if choices.lost or not (choices.unit or _holds_shares(table, column)):
        return _loss_table(edges, list(losses_in(measured, column, choices)))
    name = table.name(column)
    if not (headings.means_loss(name) or table.unnamed or names_a_link(name) or choices.unit):
        raise ValueError(
            f"{shown(name)} does not tell that it is the share of frames that are lost. If it is, give its "
            f"unit, % or fraction, {advice(*choices.typed, 'unit=%')}"
        )
    if headings.means_loss(name) is False:
        raise ValueError(f"{shown(name)} is a share of frames that arrived. Give a column of those lost.")
    shares = read_shares_in(measured, column, choices.unit or headings.share_unit(name), choices.decimal)
    if max(shares) > 1:
        place = measured.place(shares.index(max(shares)), column)
        mend = f"If these are per cent, say so {advice(*choices.typed, 'unit=%')}"
        raise ValueError(f"{place}, which is more than all. {'Mend the row.' if choices.unit else mend}")
    return _loss_table(edges, shares)
