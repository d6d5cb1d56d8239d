"""Burst tables in files, so that one is worked out once and used many times."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from turncast.experiments.scenario.text_files import read_text
from turncast.experiments.scenario.traces.tables import Table, is_value, words
from turncast.node.quantities import parse_count, shown
from turncast.node.settings import MAX_BLOCK_PACKETS, MAX_BURST

FORMAT = "turncast-table"
VERSION = 1
_MAX_BYTES = 1 << 20
_NEED_NAMES = {"need", "needs", "needed", "missing", "lacking", "lacks", "remaining", "dof", "dofs"}
_BURST_NAMES = {"burst", "bursts"}


def save_table(path: str | os.PathLike[str], bursts: Sequence[int], made_for: Mapping[str, object]) -> None:
    """Write a new table file. `made_for` tells a reader where it came from; loading ignores it."""
    fields = {"format": FORMAT, "version": VERSION, "bursts": list(bursts), "made_for": dict(made_for)}
    lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(f"{{\n{lines}\n}}\n")
    except FileExistsError:
        raise ValueError(f"{Path(path)} already exists. Choose another name, or remove it.") from None
    except OSError as error:
        raise ValueError(f"{Path(path)}: cannot write the table: {error.strerror}.") from None


def load_table(path: str | os.PathLike[str]) -> tuple[int, ...]:
    """The bursts N_1 ... N_M in a table file."""
    text = read_text(path, _MAX_BYTES, "table file")
    try:
        return parse_table(text)
    except ValueError as error:
        raise ValueError(f"{Path(path)}: {error}") from None


def parse_table(text: str) -> tuple[int, ...]:
    """The bursts in a table file's text: what `save_table` wrote, or only the list."""
    try:
        fields = json.loads(text)
    except json.JSONDecodeError as error:
        if FORMAT in text or text.lstrip().startswith("{"):
            raise ValueError(
                f"line {error.lineno} is not JSON ({error.msg}). Mend it, or save the table again."
            ) from None
        fields = _listed(text)
    except (ValueError, RecursionError):
        fields = None
    if isinstance(fields, list | int | float):
        fields = {"bursts": fields if isinstance(fields, list) else [fields]}
    if not isinstance(fields, dict) or fields.get("format", FORMAT if "bursts" in fields else "") != FORMAT:
        raise ValueError("this is not a burst table. Make one with `turncast model --save-table FILE`.")
    if (version := fields.get("version", VERSION)) == str(VERSION):
        raise ValueError("the version is in quotes. Write every number without them.")
    if version != VERSION:
        raise ValueError(
            f"this table has format version {shown(str(version))}, and only {VERSION} is known. "
            "Upgrade, or save the table again."
        )
    bursts = fields.get("bursts")
    if not isinstance(bursts, list) or not 1 <= len(bursts) <= MAX_BLOCK_PACKETS:
        raise ValueError(f'"bursts" must be a list of 1 to {MAX_BLOCK_PACKETS:,} numbers, one for each need.')
    return tuple(_burst(need, burst) for need, burst in enumerate(bursts, 1))


def _burst(need: int, burst: object) -> int:
    try:
        text = str(burst)
        return parse_count(float(text) if "e+" in text.lower() else text, 1, MAX_BURST)
    except ValueError:
        raise ValueError(
            f"the burst for a need of {need}, {shown(str(burst))}, "
            f"must be a whole number from 1 to {MAX_BURST:,}."
        ) from None


def _listed(text: str) -> list[str] | None:
    """Bursts in a row or a column, which may have a header and a column of needs."""
    table = Table(text)
    if not table.sample or not any(map(is_value, table.sample[0] + table.sample[-1])):
        return None
    if len(table.rows) == 1 and not any(_is_need(name) for name in table.names):
        return [cell for cell in (cell.strip("[]") for cell in table.rows[0][1]) if cell]
    column = _burst_column(table)
    others = [k for k in table.columns if k != column]
    # Without a heading that says so, any other numbers could be the needs, and in another order.
    numbers = [k for k in others if all(is_value(row[k]) for row in table.sample)]
    for needs in [k for k in others if _is_need(table.name(k))] or numbers[:1]:
        for row, cell in enumerate(table.cells(needs)):
            if not re.fullmatch(r"[0-9]+(?:\.[0-9]*)?(?:[eE]\+?[0-9]+)?", cell) or float(cell) != row + 1:
                raise ValueError(f"{table.place(row, needs)}, but the needs 1, 2, 3... must come in order.")
    return table.cells(column)


def _burst_column(table: Table) -> int:
    """A column whose heading is not known is never taken for the bursts."""
    named = [k for k in table.columns if _is_burst(table.name(k))]
    able = table.columns[len(table.columns) > 1 :] if table.unnamed else named
    if len(able) != 1:
        raise ValueError(f'the columns are {table.listed(table.columns)}. Name one of them "burst".')
    return able[0]


def _is_burst(name: str) -> bool:
    return bool(_BURST_NAMES & set(words(name))) or "".join(words(name)) in ("n", "ni")  # the paper's N_i


def _is_need(name: str) -> bool:
    return (bool(_NEED_NAMES & set(words(name))) or name == "i") and not _is_burst(name)
