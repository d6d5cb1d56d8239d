"""What a sweep varies: keys with their values, named configurations, and the user's own code."""

import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from turncast.experiments.own.code import OwnCode
from turncast.experiments.scenario.key_values import WORDS
from turncast.experiments.scenario.keys import find_key
from turncast.experiments.scenario.link_tables import LinkName
from turncast.node.quantities import shown

SEED, CONFIG = "seed", "config"  # the axes that are no scenario keys
Configs = Mapping[str, Mapping[str, str]]  # the keys' values, by the name of the configuration

_VALUE = re.compile(r'\s*+(?:\[([^\]]*)\]\s*|"([^"]*)"\s*|([^,\["][^,]*|))(,|\Z)')
_CONFIG_FORM = "NAME:KEY=VALUE,... Write, say, --config 'far: delay=270ms, loss=10%'."


@dataclass(frozen=True, slots=True)
class Axis:
    key: str
    values: tuple[str, ...]  # as typed

    def __post_init__(self) -> None:
        if twice := [value for value, count in Counter(self.values).items() if count > 1]:
            raise ValueError(
                f"--vary {self.key} lists {shown(twice[0])} twice. To repeat a point, use --seeds."
            )


def axis_key(name: str) -> str:
    if table := re.fullmatch(r"\s*receiver\.0*([0-9]+)\.(.*)", name, re.I | re.S):
        return f"receiver.{table[1]}.{find_key(table[2]).name}"
    if table := re.fullmatch(r"\s*link\.([^.]*)\.(.*)", name, re.I | re.S):
        return f"{LinkName.parse(table[1])}.{find_key(table[2]).name}"
    return SEED if name.strip().lower() == SEED else find_key(name).name


def parse_axis(text: str) -> Axis:
    """KEY=V1,V2,... A value that holds commas goes in square brackets or double quotes."""
    name, equals, rest = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--vary {shown(text)} is not KEY=V1,V2,... Write, say, --vary loss=10%,30%.")
    key, values = axis_key(name), []
    listed: str | None = rest
    while listed is not None:
        value, listed = _first_value(listed, f"--vary {key}")
        values.append(value)
    return Axis(key, tuple(values))


def parse_configs(texts: Iterable[str]) -> Configs:
    """Each is NAME:KEY=VALUE,KEY=VALUE,... A name alone stands for the scenario as it is."""
    configs: dict[str, dict[str, str]] = {}
    for text in texts:
        name, _, listed = (part.strip() for part in text.partition(":"))
        if not name or "=" in name:
            raise ValueError(f"--config {shown(text)} is not {_CONFIG_FORM}")
        if name in configs:
            raise ValueError(f"--config names {shown(name)} twice. Give each its own name.")
        configs[name] = config_keys(name, _assignments(name, listed))
    return configs


def config_keys(name: str, assignments: Iterable[tuple[str, str]]) -> dict[str, str]:
    keys: dict[str, str] = {}
    for word, value in assignments:
        if (key := axis_key(word)) in keys or key == SEED:
            fault = "twice. Keep one" if key in keys else "which is no scenario key. Use --seed"
            raise ValueError(f"The configuration {shown(name)} sets {key}, {fault}.")
        keys[key] = value
    return keys


def distinctly_named(codes: Iterable[OwnCode]) -> list[OwnCode]:
    """A name stands for its code on the `policy` or `protocol` axis, so one that is taken is numbered."""
    named: list[OwnCode] = []
    for code in codes:
        taken = {*WORDS[code.KEY], *(each.name for each in named if each.KEY == code.KEY)}
        names = itertools.chain([code.name], (f"{code.name} {copy}" for copy in itertools.count(2)))
        named.append(dataclasses.replace(code, name=next(name for name in names if name not in taken)))
    return named


def all_axes(axes: Sequence[Axis], configs: Configs, codes: Sequence[OwnCode]) -> tuple[Axis, ...]:
    """The varied keys, then the configurations. Code that neither of them names joins its key's axis."""
    if twice := [key for key, count in Counter(axis.key for axis in axes).items() if count > 1]:
        raise ValueError(f"--vary names {twice[0]} twice. List all its values in one --vary.")
    values = {axis.key: axis.values for axis in axes} | ({CONFIG: tuple(configs)} if configs else {})
    for code in codes:
        chosen = {keys[code.KEY] for keys in configs.values() if code.KEY in keys}
        if chosen and code.name not in chosen:
            raise ValueError(f"No configuration uses {code.name}. Add one with {code.KEY}={code.name}.")
        if not chosen:
            values[code.KEY] = tuple(dict.fromkeys([*values.get(code.KEY, ()), code.name]))
    for name, keys in configs.items():
        if both := [key for key in keys if key in values]:
            raise ValueError(
                f"The configuration {shown(name)} sets {both[0]}, which --vary does too. Keep one."
            )
    return tuple(itertools.starmap(Axis, values.items()))


def _assignments(name: str, text: str) -> Iterable[tuple[str, str]]:
    listed = text or None
    while listed is not None:
        key, equals, rest = listed.partition("=")
        if not equals or "," in key:
            raise ValueError(f"--config {name}: {shown(listed.strip())} does not fit {_CONFIG_FORM}")
        value, listed = _first_value(rest, f"--config {name}")
        yield key, value


def _first_value(listed: str, flag: str) -> tuple[str, str | None]:
    """The value, and what follows its comma if it has one."""
    if not (match := _VALUE.match(listed)):
        raise ValueError(f"{flag}: a bracket or a quote must enclose one whole value.")
    if not (value := (match[1] or match[2] or match[3] or "").strip()):
        raise ValueError(f"{flag} has an empty value. Put one between every two commas.")
    return value, listed[match.end() :] if match[4] else None
