"""Loss and rate traces: reading the files that people have, and writing them in one plain form."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, TypeVar

from turncast.channel import LossTrace, RateTable, RateTrace
from turncast.experiments.scenario.text_files import read_text
from turncast.experiments.scenario.traces.choices import NONE, Choices
from turncast.experiments.scenario.traces.losses import read_losses
from turncast.experiments.scenario.traces.rates import read_rates, saved_table
from turncast.experiments.scenario.traces.sequences import MAX_TRACE_ENTRIES, TOO_LONG
from turncast.node.quantities import format_probability, format_rate, format_time

MAX_TRACE_BYTES = 64 * 2**20

Trace: TypeAlias = LossTrace | RateTrace | RateTable
_Read = TypeVar("_Read", bound=Trace)


class TraceReader:
    """Reads one scenario's traces: each file once, and all of them within one limit.

    `embedded` has the entries of traces that came inside the scenario, by the paths that they stand for.
    """

    def __init__(self, embedded: Mapping[Path, str] | None = None) -> None:
        self._embedded = embedded or {}
        self._room = MAX_TRACE_ENTRIES
        self._losses: dict[tuple[Path, Choices], LossTrace] = {}
        self._rates: dict[tuple[Path, Choices], RateTrace | RateTable] = {}

    def loss(self, path: Path, choices: Choices = NONE) -> LossTrace:
        """Saved ping output, a table, or a sequence in which 1 means lost and 0 delivered."""
        if (path, choices) not in self._losses:
            self._losses[path, choices] = self._read(path, choices, _read_loss_trace)
        return self._losses[path, choices]

    def rate(self, path: Path, choices: Choices = NONE) -> RateTrace | RateTable:
        """A Mahimahi file, with one millisecond timestamp a line, a table of rates, or iperf3's output."""
        if (path, choices) not in self._rates:
            self._rates[path, choices] = self._read(path, choices, read_rates)
        return self._rates[path, choices]

    def _read(
        self, path: Path, choices: Choices, parse: Callable[[str, Choices, int], _Read | None]
    ) -> _Read:
        if path in self._embedded:
            text = self._embedded[path].replace(" ", "\n")
        else:
            text = read_text(path, MAX_TRACE_BYTES, "trace")
        try:
            trace = parse(text, choices, self._room)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if trace is None:
            raise ValueError(f"{path}: this trace has no entries.")
        if _length(trace) > self._room:
            raise ValueError(f"{path}: {TOO_LONG}")
        self._room -= _length(trace)
        return replace(trace, source=_source(path, choices))


def _read_loss_trace(text: str, choices: Choices, room: int) -> LossTrace | None:
    lost = read_losses(text, choices, room)
    return LossTrace(tuple(map(bool, lost))) if lost else None


def _length(trace: Trace) -> int:
    if isinstance(trace, LossTrace):
        return len(trace.lost)
    return len(trace.rates if isinstance(trace, RateTable) else trace.milliseconds)


def describe_trace(trace: Trace) -> str:
    """One line with the trace's length, mean and longest gap, from which a misreading would show."""
    if isinstance(trace, LossTrace):
        return (
            f"{trace.source}: {sum(trace.lost):,} of {len(trace.lost):,} lost "
            f"({format_probability(trace.mean)}), at most {trace.longest_gap:,} in a row"
        )
    if isinstance(trace, RateTable):
        count = len(trace.rates)
        return (
            f"{trace.source}: {count:,} rate{'s' * (count > 1)} in {format_time(trace.period, exact=True)}, "
            f"from {format_rate(min(trace.rates))} to {format_rate(max(trace.rates))} "
            f"({format_rate(trace.mean)} on average)"
        )
    chances = len(trace.milliseconds)
    return (
        f"{trace.source}: {chances:,} chance{'s' * (chances > 1)} of 1500 B in "
        f"{format_time(trace.period, exact=True)} ({format_rate(trace.mean)}), "
        f"longest gap {format_time(trace.longest_gap)}"
    )


def trace_text(trace: Trace) -> str:
    """The entries, one a line, as a file that reads back as this trace."""
    if isinstance(trace, RateTable):
        return saved_table(trace)
    entries = map(int, trace.lost) if isinstance(trace, LossTrace) else trace.milliseconds
    return "\n".join(map(str, entries)) + "\n"


def _source(path: Path, choices: Choices) -> str:
    """The file's name and any chosen column, without odd characters, so that a saved copy can bear it too."""
    name = f"{path.name}+{choices.column}" if choices.column else path.name
    return re.sub(r"[^\w.+-]", "_", name).encode()[-100:].decode(errors="ignore")
