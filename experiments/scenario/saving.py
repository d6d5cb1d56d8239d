"""A scenario written back as a file, with its traces."""

import itertools
import os
from pathlib import Path

from turncast.experiments.scenario.definition import Scenario, key_values
from turncast.experiments.scenario.key_values import write_value
from turncast.experiments.scenario.keys import KEYS
from turncast.experiments.scenario.link_tables import tables_of
from turncast.experiments.scenario.toml_entries import FORMAT_VERSION, TRACES_TABLE
from turncast.experiments.scenario.traces import Trace, trace_text

SAVED_NAME = "scenario.toml"


def to_toml(scenario: Scenario) -> str:
    """Every value, as a scenario file. Traces are inside it, so that a log can carry the whole scenario."""
    keys, traces = _written(scenario)
    lines = [f'"{path}" = "{text.strip().replace(chr(10), " ")}"\n' for path, text in traces.items()]
    return keys + TRACES_TABLE + "".join(lines) if traces else keys


def save_scenario(scenario: Scenario, folder: str | os.PathLike[str]) -> Path:
    """Write `scenario.toml` and copies of its traces, which load back equal wherever the folder goes.

    A file that is already there with the same text is left alone; one with other text is a refusal.
    """
    keys, traces = _written(scenario)
    files = {Path(folder, name): text.encode() for name, text in (traces | {SAVED_NAME: keys}).items()}
    for path, data in files.items():
        if os.path.lexists(path) and not (path.stat().st_size == len(data) and path.read_bytes() == data):
            raise ValueError(f"{path} already holds something else. Choose another folder.")
    for path, data in files.items():  # the scenario comes last, so that it never names a missing trace
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("xb") as file:
                file.write(data)
    return Path(folder, SAVED_NAME)


def _written(scenario: Scenario) -> tuple[str, dict[str, str]]:
    """The scenario's keys as TOML, and the text of each trace by the path that the keys give it."""
    traces: dict[str, str] = {}
    paths: dict[int, str] = {}
    taken: dict[str, tuple[str, str]] = {}  # by the path in lower case, since some file systems ignore case

    def name_trace(trace: Trace) -> str:
        if id(trace) not in paths:
            text, name = trace_text(trace), trace.source or "trace"
            for copy in itertools.count(1):
                path = f"traces/{name}" if copy == 1 else f"traces-{copy}/{name}"
                if taken.setdefault(path.lower(), (path, text)) == (path, text):
                    break
            paths[id(trace)], traces[path] = path, text
        return paths[id(trace)]

    lines = [f"version = {FORMAT_VERSION}"]
    plain = Scenario()
    for receiver, own in key_values(scenario).items():
        if receiver:
            lines += ["", f"[receiver.{receiver}]"]
        for name, value in own.items():
            if name in scenario.choose:
                continue  # left out, it stays the sender's to choose
            if receiver or KEYS[name].always_saved or value != plain.value(name):
                lines.append(f"{name} = {write_value(KEYS[name], value, name_trace)}")
    for link, keys in tables_of(scenario.link_keys):
        lines += ["", f"[{link}]"]
        lines += [f"{name} = {write_value(KEYS[name], value, name_trace)}" for name, value in keys]
    return "\n".join(lines) + "\n", traces
