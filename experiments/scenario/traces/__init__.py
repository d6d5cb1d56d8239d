"""Traces of loss, delay and rate: reading the files that people have, and writing them in one plain form."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from turncast.channel import DelayTable, LossTable, LossTrace, RateTable, RateTrace
from turncast.experiments.scenario.text_files import read_text
from turncast.experiments.scenario.traces.choices import NONE, Choices
from turncast.experiments.scenario.traces.delays import read_delays
from turncast.experiments.scenario.traces.loss_tables import read_loss
from turncast.experiments.scenario.traces.rates import read_rates
from turncast.experiments.scenario.traces.saved import saved_text
from turncast.experiments.scenario.traces.sequences import MAX_TRACE_ENTRIES, TOO_LONG
from turncast.experiments.scenario.traces.tables import TraceFile
from turncast.node.quantities import format_probability, format_rate, format_time

MAX_TRACE_BYTES = 64 * 2**20

Trace: TypeAlias = LossTrace | LossTable | DelayTable | RateTrace | RateTable
_READERS: dict[str, Callable[[TraceFile, Choices, int], Trace | None]] = {
    "loss": read_loss,
    "delay": read_delays,
    "rate": read_rates,
}


class TraceReader:
    """Reads one scenario's traces: each file once, and all of them within one limit.

    `embedded` has the entries of traces that came inside the scenario, by the paths that they stand for.
    """

    def __init__(self, embedded: Mapping[Path, str] | None = None) -> None:
        self._embedded = embedded or {}
        self._room = MAX_TRACE_ENTRIES
        self._files: dict[Path, TraceFile] = {}
        self._traces: dict[tuple[str, Path, Choices], Trace] = {}

    def read(self, kind: str, path: Path, choices: Choices = NONE) -> Trace:
        """The file's "loss", "delay" or "rate"."""
        if (kind, path, choices) not in self._traces:
            self._traces[kind, path, choices] = self._parse(kind, path, choices)
        return self._traces[kind, path, choices]

    def _file(self, path: Path) -> TraceFile:
        if path in self._embedded:
            return TraceFile(self._embedded[path].replace(" ", "\n"))
        if path not in self._files:
            self._files[path] = TraceFile(read_text(path, MAX_TRACE_BYTES, "trace"))
        return self._files[path]

    def _parse(self, kind: str, path: Path, choices: Choices) -> Trace:
        file = self._file(path)
        try:
            trace = _READERS[kind](file, choices, self._room)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if trace is None:
            raise ValueError(f"{path}: this trace has no entries.")
        if _length(trace) > self._room:
            raise ValueError(f"{path}: {TOO_LONG}")
        self._room -= _length(trace)
        return replace(trace, source=_source(path, choices))


def _length(trace: Trace) -> int:
    if isinstance(trace, LossTrace):
        return len(trace.lost)
    return len(trace.milliseconds if isinstance(trace, RateTrace) else trace.starts)


def describe_trace(trace: Trace) -> str:
    """One line with the trace's length, mean and longest gap, from which a misreading would show."""
    if isinstance(trace, LossTrace):
        return (
            f"{trace.source}: {sum(trace.lost):,} of {len(trace.lost):,} lost "
            f"({format_probability(trace.mean)}), at most {trace.longest_gap:,} in a row"
        )
    if isinstance(trace, RateTable):
        return _describe_table(trace, ("rate", "rates"), format_rate)
    if isinstance(trace, DelayTable):
        return _describe_table(trace, ("one-way delay", "one-way delays"), format_time)
    if isinstance(trace, LossTable):
        return _describe_table(trace, ("loss", "losses"), format_probability)
    chances = len(trace.milliseconds)
    return (
        f"{trace.source}: {chances:,} chance{'s' * (chances > 1)} of 1500 B in "
        f"{format_time(trace.period, exact=True)} ({format_rate(trace.mean)}), "
        f"longest gap {format_time(trace.longest_gap)}"
    )


def _describe_table(
    table: RateTable | DelayTable | LossTable,
    nouns: tuple[str, str],
    write: Callable[[float], str],
) -> str:
    steps, period = len(table.values), format_time(table.period, exact=True)
    return (
        f"{table.source}: {steps:,} {nouns[steps > 1]} in {period}, "
        f"from {write(table.lowest)} to {write(table.highest)} ({write(table.mean)} on average)"
    )


def trace_text(trace: Trace) -> str:
    """The entries, one a line, as a file that reads back as this trace."""
    if isinstance(trace, RateTable | DelayTable | LossTable):
        return saved_text(trace)
    entries = map(int, trace.lost) if isinstance(trace, LossTrace) else trace.milliseconds
    return "\n".join(map(str, entries)) + "\n"


def _source(path: Path, choices: Choices) -> str:
    """The file's name and any chosen column, without odd characters, so that a saved copy can bear it too."""
    name = f"{path.name}+{choices.column}" if choices.column else path.name
    return re.sub(r"[^\w.+-]", "_", name).encode()[-100:].decode(errors="ignore")
