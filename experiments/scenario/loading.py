"""A scenario from a file, a built-in name or flags."""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from turncast.channel import (
    BitErrors,
    Change,
    RateTable,
    RateTrace,
)
from turncast.experiments.scenario.consistency import check_scenario, frame_sizes
from turncast.experiments.scenario.definition import ONE_WAY_KEYS, Scenario, Values, key_values
from turncast.experiments.scenario.key_values import Entry, ValueReader
from turncast.experiments.scenario.keys import Key, find_key, suggestion
from turncast.experiments.scenario.link_tables import LinkTables, Pair
from turncast.experiments.scenario.text_files import read_text
from turncast.experiments.scenario.toml_entries import (
    TABLES,
    line_of,
    line_of_key,
    read_entries,
    split_traces,
)
from turncast.experiments.scenario.traces import MAX_TRACE_BYTES, TraceReader
from turncast.model.lora import MAX_FRAME as MAX_LORA_FRAME
from turncast.node.quantities import printable, shown
from turncast.node.settings import DEFAULT_GEOMETRY, MAX_BLOCK_BYTES, MAX_PAYLOAD

_BUILT_IN = Path(__file__).parents[1] / "data" / "scenarios"
# What `send` uses, and so the defaults when blocks_per_turn is not 1.
_FILE_DEFAULTS = asdict(DEFAULT_GEOMETRY) | {"policy": "adaptive"}
_MODEM_KEYS = ("lora", "access", "persistence", "slot_time", "duty_cycle")  # whose faults name their line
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
        written = _read(read_entries(text), ValueReader(folder, traces), text)
    except ValueError as error:
        raise ValueError(printable(f"{label}: {error}")) from None
    values, flags = written.values, _read_flags(overrides or {})
    _merge(values, flags.values)
    if values[0].get("blocks_per_turn", 1) != 1:
        defaulted = tuple(name for name in ("block_packets", "payload") if name not in values[0])
        values[0] = _FILE_DEFAULTS | values[0] | {"defaulted": defaulted}
    try:
        links = written.tables.links(values[0].get("receivers", Scenario.receivers))
        return _with_links(_built(values, links, stations), flags.tables, stations)
    except ValueError as error:
        key = str(error).partition(" = ")[0]
        line = line_of_key(text, key) if key in _MODEM_KEYS and key not in flags.values[0] else ""
        raise ValueError(printable(f"{label}: {line}{error}")) from None


def with_overrides(scenario: Scenario, overrides: Mapping[str, str]) -> Scenario:
    """The scenario with some keys replaced, such as {"loss": "40%", "link.1-2.delay": "1 s"}.

    Every other value stays, even one that came from a default.
    """
    flags = _read_flags(overrides)
    values = _values(scenario, tuple(name for name in scenario.defaulted if name not in flags.values[0]))
    _merge(values, flags.values)
    links = {pair: dict(keys) for pair, keys in scenario.link_keys}
    if (last := max(map(max, links), default=0)) > values[0]["receivers"]:
        raise ValueError(f"there is a link to station {last}. Give at least {last} receivers.")
    return _with_links(_built(values, links), flags.tables)


def _values(scenario: Scenario, defaulted: tuple[str, ...]) -> Values:
    values = key_values(scenario)
    values[0] |= {name: _FILE_DEFAULTS[name] for name in defaulted} | {"defaulted": defaulted}
    return values


def _with_links(scenario: Scenario, tables: LinkTables, stations: bool = True) -> Scenario:
    """A flag changes or adds the link that it names, and every other link stays as it was."""
    if not (changed := tables.links(scenario.receivers)):
        return scenario
    links = {
        pair: {
            name: value for name in ONE_WAY_KEYS if (value := getattr(link, name)) != getattr(scenario, name)
        }
        for pair, link in scenario.network.items()
    }
    links |= {pair: dict(keys) for pair, keys in scenario.link_keys}
    for pair, own in changed.items():
        links.setdefault(pair, {}).update(own)
    return _built({0: _values(scenario, scenario.defaulted)[0]}, links, stations)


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


class _Written(NamedTuple):
    values: Values
    tables: LinkTables


def _read(entries: Iterable[tuple[str, Entry]], reader: ValueReader, text: str | None) -> _Written:
    """The entries of a file with this `text`, or else of flags."""
    values: Values = {0: {}}
    tables = LinkTables(lambda table: line_of(text or "", table))
    for name, entry in entries:
        if link := re.fullmatch(r"link(?:\.([^.]*)(?:\.(.*))?)?", name, re.I | re.S):
            own = tables.table(link[1] or "")
            if link[2] is None and text is not None and not entry:
                continue
            key, prefix = _link_key(name, link[2]), f"link.{link[1]}."
        elif table := re.fullmatch(r"receiver\.([^.]*)(?:\.(.*))?", name, re.I | re.S):
            if not re.fullmatch(r"0{0,3}[1-9][0-9]{0,8}", table[1]) or not table[2]:
                raise ValueError(f"{shown(name)} names no receiver's key. Write [receiver.K], with K from 1.")
            key, prefix = find_key(table[2]), f"receiver.{int(table[1])}."
            own = values.setdefault(int(table[1]), {})
            if not key.per_link:
                raise ValueError(
                    f"{prefix}{key.name} cannot differ between receivers. "
                    "Move it above the first [receiver.K]."
                )
        else:
            own, key, prefix = values[0], find_key(name), ""
        if key.name in own:
            raise ValueError(f"{prefix}{key.name} is given twice. Keep one.")
        try:
            own[key.name] = reader.read(key, entry)
        except ValueError as error:
            is_flag = text is None and not prefix
            place = f"--{key.name.replace('_', '-')} " if is_flag else f"{prefix}{key.name} = "
            raise ValueError(f"{place}{error}") from None
    return _Written(values, tables)


def _link_key(name: str, word: str | None) -> Key:
    if not word:
        raise ValueError(f"{shown(name)} names no link's key. {TABLES}")
    key = find_key(word)
    if not key.per_link:
        raise ValueError(f"{shown(name)} cannot differ between links. Move {key.name} above the first table.")
    if key.name not in ONE_WAY_KEYS:
        raise ValueError(
            f"{shown(name)} is a key of a star. For a link that differs each way, give [link.A-to-B] and "
            f"[link.B-to-A] their own {key.name.removeprefix('ack_')}."
        )
    return key


def _read_flags(overrides: Mapping[str, str]) -> _Written:
    entries = ((name, str(text)) for name, text in overrides.items())
    return _read(entries, ValueReader(Path(), TraceReader()), None)


def _merge(values: Values, overrides: Values) -> None:
    for name, replaced in (("lora", "rate"), ("rate", "lora")):
        if overrides[0].get(name):
            values[0].pop(replaced, None)
    for receiver, own in overrides.items():
        values.setdefault(receiver, {}).update(own)


def _built(values: Values, links: Mapping[Pair, Mapping[str, Any]], stations: bool = True) -> Scenario:
    top = values.pop(0)
    if lora := top.get("lora"):
        if "rate" in top:
            raise ValueError(
                f'lora = "{lora}" gives the airtime in place of a rate. Leave out rate, or lora.'
            )
        top["rate"] = lora.rate
        top["mtu"] = top.get("mtu") or max(MAX_LORA_FRAME - top.get("overhead", 0), 1)
    for name in ("rate", "ack_rate"):
        if isinstance(trace := top.get(name), RateTrace | RateTable):
            top |= {name: round(trace.mean), f"{name}_trace": trace}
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
        link_keys=tuple(
            (pair, tuple((name, sized(name, links[pair][name])) for name in sorted(links[pair])))
            for pair in sorted(links)
        ),
    )
    check_scenario(scenario, stations=stations)
    return scenario
