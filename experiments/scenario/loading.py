"""A scenario from a file, a built-in name or flags."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from turncast.channel import (
    BitErrors,
    Change,
    RateTable,
    RateTrace,
)
from turncast.experiments.scenario.consistency import check_scenario, frame_sizes
from turncast.experiments.scenario.definition import Scenario, Values, key_values
from turncast.experiments.scenario.key_values import Entry, ValueReader
from turncast.experiments.scenario.keys import find_key, suggestion
from turncast.experiments.scenario.text_files import read_text
from turncast.experiments.scenario.toml_entries import read_entries, split_traces
from turncast.experiments.scenario.traces import MAX_TRACE_BYTES, TraceReader
from turncast.node.quantities import printable, shown
from turncast.node.settings import DEFAULT_GEOMETRY, MAX_BLOCK_BYTES, MAX_PAYLOAD

_BUILT_IN = Path(__file__).parents[1] / "data" / "scenarios"
# What `send` uses, and so the defaults when blocks_per_turn is not 1.
_FILE_DEFAULTS = asdict(DEFAULT_GEOMETRY) | {"policy": "adaptive"}
_USUAL_HEADER = 12  # bytes of a data frame that are not payload, in wire version 2


def built_in_scenarios() -> dict[str, Path]:
    """The files of the built-in scenarios by name, the default first."""
    files = sorted(_BUILT_IN.glob("*.toml"), key=lambda path: (path.stem != "paper", path.stem))
    return {path.stem: path for path in files}


def load_scenario(
    name_or_path: str | os.PathLike[str] = "paper",
    overrides: Mapping[str, str] | None = None,
    *,
    stations: bool = True,
) -> Scenario:
    """A scenario file or a built-in scenario, with flags' text in `overrides` replacing its values."""
    path, label = _locate(name_or_path)
    text = read_text(path, MAX_TRACE_BYTES, "scenario file")  # it may hold traces
    return parse_scenario(text, path.parent, overrides, label, stations=stations)


def parse_scenario(
    text: str,
    folder: Path = Path(),
    overrides: Mapping[str, str] | None = None,
    label: str = "scenario",
    *,
    stations: bool = True,
) -> Scenario:
    """A scenario from a file's text. Paths in it start from `folder`, and messages call it `label`."""
    try:
        text, embedded = split_traces(text)
        traces = TraceReader({folder / name: entries for name, entries in embedded.items()})
        values = _read(read_entries(text), ValueReader(folder, traces), lambda name: f"{name} = ")
    except ValueError as error:
        raise ValueError(printable(f"{label}: {error}")) from None
    _merge(values, _read_flags(overrides or {}))
    if values[0].get("blocks_per_turn", 1) != 1:
        defaulted = tuple(name for name in ("block_packets", "payload") if name not in values[0])
        values[0] = _FILE_DEFAULTS | values[0] | {"defaulted": defaulted}
    try:
        return _built(values, stations)
    except ValueError as error:
        raise ValueError(printable(f"{label}: {error}")) from None


def with_overrides(scenario: Scenario, overrides: Mapping[str, str]) -> Scenario:
    """The scenario with some keys replaced, such as {"loss": "40%", "receiver.2.delay": "1 s"}.

    Every other value stays, even one that came from a default.
    """
    values = key_values(scenario)
    flags = _read_flags(overrides)
    defaulted = tuple(name for name in scenario.defaulted if name not in flags[0])
    values[0] |= {name: _FILE_DEFAULTS[name] for name in defaulted} | {"defaulted": defaulted}
    _merge(values, flags)
    return _built(values)


def _locate(name_or_path: str | os.PathLike[str]) -> tuple[Path, str]:
    name, built_in = os.fspath(name_or_path), built_in_scenarios()
    spelling = name.lower().replace("_", "-")
    # A folder does not hide a built-in name: `run leo --out leo` makes one.
    if spelling in built_in and not os.path.isfile(name):
        return built_in[spelling], spelling
    if not name or (not os.path.lexists(name) and re.fullmatch(r"[\w -]+", name)):
        hint = suggestion(spelling, built_in) or f"The built-in ones are {', '.join(built_in)}."
        raise ValueError(f"{shown(name)} is neither a file nor a built-in scenario. {hint}")
    return Path(name), name


def _read(entries: Iterable[tuple[str, Entry]], reader: ValueReader, place: Callable[[str], str]) -> Values:
    values: Values = {0: {}}
    for name, entry in entries:
        receiver, word = 0, name
        if table := re.fullmatch(r"receiver\.([^.]*)(?:\.(.*))?", name, re.I | re.S):
            if not re.fullmatch(r"0{0,3}[1-9][0-9]{0,8}", table[1]) or not table[2]:
                raise ValueError(f"{shown(name)} names no receiver's key. Write [receiver.K], with K from 1.")
            receiver, word = int(table[1]), table[2]
        key = find_key(word)
        name = f"receiver.{receiver}.{key.name}" if receiver else key.name
        if receiver and not key.per_link:
            raise ValueError(f"{name} cannot differ between receivers. Move it above the first [receiver.K].")
        if key.name in values.setdefault(receiver, {}):
            raise ValueError(f"{name} is given twice. Keep one.")
        try:
            values[receiver][key.name] = reader.read(key, entry)
        except ValueError as error:
            raise ValueError(f"{place(name)}{error}") from None
    return values


def _read_flags(overrides: Mapping[str, str]) -> Values:
    return _read(
        ((name, str(text)) for name, text in overrides.items()),
        ValueReader(Path(), TraceReader()),
        lambda name: f"{name} = " if "." in name else f"--{name.replace('_', '-')} ",
    )


def _merge(values: Values, overrides: Values) -> None:
    for receiver, own in overrides.items():
        values.setdefault(receiver, {}).update(own)


def _built(values: Values, stations: bool = True) -> Scenario:
    top = values.pop(0)
    for name in ("rate", "ack_rate"):
        if isinstance(trace := top.get(name), RateTrace | RateTable):
            top |= {name: trace.mean, f"{name}_trace": trace}
    if top.get("mtu") and top.get("blocks_per_turn", 1) != 1:
        top["choose"] = top.get("defaulted", ())
        if "payload" in top["choose"]:
            most = min(MAX_PAYLOAD, MAX_BLOCK_BYTES // top["block_packets"])
            top["payload"] = max(1, min(top["mtu"] - _USUAL_HEADER, most))
        elif "block_packets" in top["choose"]:
            top["block_packets"] = min(top["block_packets"], MAX_BLOCK_BYTES // top["payload"])
    sizes = frame_sizes(Scenario(**top))

    def sized(name: str, value: Any) -> Any:
        """A bit error rate has a mean loss only once the size of the frames is known."""
        if isinstance(value, BitErrors):
            return BitErrors(value.rate, sizes[name.startswith("ack_")] + top.get("overhead", 0))
        if name.endswith("loss_changes"):
            return tuple(
                Change(change.at, sized(name.removesuffix("_changes"), change.loss)) for change in value
            )
        return value

    scenario = Scenario(
        **{name: sized(name, value) for name, value in top.items()},
        receiver_keys=tuple(
            (k, name, sized(name, values[k][name])) for k in sorted(values) for name in sorted(values[k])
        ),
    )
    check_scenario(scenario, stations=stations)
    return scenario
