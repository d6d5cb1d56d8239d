"""What a user may say after a trace's name, as in "trace:drive.csv column=back lost=0"."""

import re
from typing import NamedTuple

from turncast.node.quantities import shown

_CHOICE = re.compile(r"[\s,]+([a-z][a-z_-]{1,15}) ?= ?", re.I)
_KINDS = {
    "loss": ("column", "lost", "unit", "time", "time_unit", "step", "decimal"),
    "delay": ("column", "unit", "trip", "time", "time_unit", "step", "decimal"),
    "rate": ("column", "unit", "time", "time_unit", "step", "decimal"),
}


class Choices(NamedTuple):
    """Each as it was typed. An empty one is left to the table's header."""

    column: str = ""  # the name or number of the column of losses, rates or delays
    lost: str = ""  # the value that marks a loss
    unit: str = ""  # of the values
    trip: str = ""  # whether delays are "one-way" or "round"
    time: str = ""  # the name or number of the column of times
    time_unit: str = ""
    step: str = ""  # the time from row to row, where no column has it
    decimal: str = ""  # "comma" or "point"

    @property
    def typed(self) -> list[str]:
        """Those that were made, for advice that adds one more."""
        return [f"{name}={value}" for name, value in self._asdict().items() if value]


NONE = Choices()


def split_choices(text: str, kind: str) -> tuple[str, Choices]:
    """The file's name, and the choices after it. `kind` is "loss", "delay" or "rate"."""
    name, *parts = _CHOICE.split(text[:5000])
    chosen: dict[str, str] = {}
    for word, value in zip(parts[::2], parts[1::2], strict=True):
        word = word.lower().replace("-", "_")
        if word not in _KINDS[kind]:
            known = ", ".join(f"{each}=" for each in _KINDS[kind])
            raise ValueError(
                f"{shown(text)} is no file, and a {kind} trace has no {word}=. It takes {known}."
            )
        value = value.strip().strip("\"'")
        if word in chosen or not value:
            raise ValueError(f"{shown(text)} must give {word}= one value.")
        chosen[word] = value
    return name, Choices(**chosen)


def advice(*choices: str) -> str:
    """The end of a message that asks for a choice."""
    return f'after the file\'s name, as in "trace:FILE {" ".join(choices)}".'
