"""A table of rates, delays or losses as a run saves it: with each step's length, so the last is exact too."""

from collections.abc import Callable
from typing import TypeVar

from turncast.channel import DelayTable, LossTable, RateTable
from turncast.experiments.scenario.traces.choices import NONE, Choices
from turncast.node.quantities import shown

_Value = TypeVar("_Value", int, float)
_HEADERS: dict[type, str] = {
    RateTable: "duration_ns,bit/s\n",
    DelayTable: "duration_ns,delay_ns\n",
    LossTable: "duration_ns,loss\n",
}


def saved_text(table: RateTable | DelayTable | LossTable) -> str:
    rows = zip(table.durations, table.values, strict=True)
    return _HEADERS[type(table)] + "".join(f"{duration},{value}\n" for duration, value in rows)


def is_saved(kind: type, text: str, choices: Choices) -> bool:
    """Whether to read this as a saved table of that kind. With any choice, it is a table like any other."""
    return choices == NONE and text.startswith(_HEADERS[kind])


def read_saved(text: str, number: Callable[[str], _Value]) -> tuple[list[int], list[_Value]]:
    """The edges and values of a saved table."""
    edges, values = [0], []
    for line in text.split()[1:]:
        duration, _, value = line[:60].partition(",")
        try:
            if not (duration.isdigit() and value[:1].isdigit()):
                raise ValueError
            edges.append(edges[-1] + int(duration))
            values.append(number(value))
        except ValueError:
            raise ValueError(f"{shown(line)} is not a duration and a value. Mend the row.") from None
    return edges, values
