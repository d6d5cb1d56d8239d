"""A caller's Python values as the scenario, the policy and the folder that a command's flags would give."""

import atexit
import contextlib
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import timedelta
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

from turncast.experiments.own.code import OwnCode
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.keys import KEYS, normal_name
from turncast.experiments.scenario.loading import load_scenario
from turncast.model import BurstPolicy

PathName: TypeAlias = str | os.PathLike[str]
# A name or a table, as the key takes them; a policy of one's own; or what gives one when called.
Policy: TypeAlias = str | Iterable[int] | BurstPolicy | Callable[[], BurstPolicy]
OWN_KINDS: dict[str, type[OwnCode]] = {kind.KEY: kind for kind in (OwnPolicy, OwnProtocol)}


def is_own(value: object) -> bool:
    """Whether it is meant as code, and not as a value of the key `policy` or `protocol`."""
    return hasattr(value, "burst") or not (value is None or isinstance(value, Iterable | Integral))


def split_code(
    keys: Mapping[str, Any], policy_from: Iterable[str], protocol_from: Iterable[str]
) -> tuple[list[OwnCode], dict[str, Any]]:
    """The code that is among the keys or in these files, and the other keys."""
    objects = {key: value for key, value in keys.items() if key in OWN_KINDS and is_own(value)}
    codes = [OWN_KINDS[key].from_object(value) for key, value in objects.items()]
    codes += [*map(OwnPolicy.from_file, policy_from), *map(OwnProtocol.from_file, protocol_from)]
    return codes, {key: value for key, value in keys.items() if key not in objects}


def own_code(
    keys: Mapping[str, Any], policy_from: str | None, protocol_from: str | None
) -> tuple[OwnCode | None, dict[str, Any]]:
    """The same for one run, which takes one piece of code at most."""
    codes, others = split_code(
        keys, *([] if text is None else [text] for text in (policy_from, protocol_from))
    )
    if len(codes) > 1 and (key := codes[0].KEY) == codes[1].KEY:
        raise ValueError(f"Give either {key} or {key}_from.")
    if len(codes) > 1:
        raise ValueError("A protocol of your own asks no policy for its bursts. Give one of the two.")
    return next(iter(codes), None), others


def key_text(name: str, value: object) -> str:
    """What the flag of this key would say. A time may be a `timedelta`, or a number of seconds."""
    key = KEYS.get(normal_name(name.rpartition(".")[2]))
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    if key and key.kind == "time" and isinstance(value, Real) and not isinstance(value, bool) and value:
        return f"{float(value)} s"
    if isinstance(value, Iterable) and not isinstance(value, str):
        return "; ".join(map(str, value)) or "none"
    return str(value)


def key_texts(keys: Mapping[str, Any]) -> dict[str, str]:
    """A key that is None is left out. `receiver={2: {"loss": 0.3}}` stands for a [receiver.2] table."""

    def flattened(prefix: str, table: Mapping[Any, Any]) -> Iterator[tuple[str, str]]:
        for name, value in table.items():
            if isinstance(value, Mapping):
                yield from flattened(f"{prefix}{name}.", value)
            elif value is not None:
                yield f"{prefix}{name}", key_text(str(name), value)

    return dict(flattened("", keys))


@contextlib.contextmanager
def as_keywords() -> Iterator[None]:
    """Reword a complaint about a flag's value for one who gave it as a keyword."""
    try:
        yield
    except ValueError as error:
        reworded = re.sub(r"^--([a-z-]+) (?=[^a-z])", lambda flag: f"{normal_name(flag[1])} = ", str(error))
        raise ValueError(reworded) from None


def scenario_from(scenario: PathName, keys: Mapping[str, Any], *, stations: bool = True) -> Scenario:
    with as_keywords():
        return load_scenario(scenario, key_texts(keys), stations=stations)


def needs_stations(codes: Iterable[OwnCode]) -> bool:
    """Whether a sweep's scenario must suit turncast's stations. If not, each point that runs them must."""
    return not any(isinstance(code, OwnProtocol) for code in codes)


def naming(own: OwnCode | None, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys, with `policy` or `protocol` saying that it is `own`."""
    if own and keys.get(own.KEY) is not None:
        raise ValueError(
            f"Both --{own.KEY} and {own.name}, a {own.KEY} of your own, are given. Keep one, or compare "
            f"them with `turncast sweep --vary {own.KEY}=...`."
        )
    return {**keys, own.KEY: f"own:{own.name}"} if own else dict(keys)


def whole(name: str, value: object, least: int | None = None) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or (least is not None and int(value) < least)
    ):
        rule = "" if least is None else f" of at least {least}"
        raise ValueError(f"{name} = {value!r:.60} must be a whole number{rule}.")
    return int(value)


def quantity(name: str, value: int | str | None, parse: Callable[[str], int]) -> int | None:
    """A number in the quantity's base unit, or text with a unit."""
    if not isinstance(value, str):
        return None if value is None else whole(name, value, 0)
    try:
        return parse(value)
    except ValueError as error:
        raise ValueError(f"{name} = {error}") from None


def folder_from(out: PathName | None) -> Path:
    """Absolute, since a result reads its logs later. Without `out`, one that lasts until Python exits."""
    if out == "":
        raise ValueError("out is empty. For the working folder, write a dot.")
    return Path(tempfile.mkdtemp(dir=_scratch().name) if out is None else out).absolute()


@cache
def _scratch() -> "tempfile.TemporaryDirectory[str]":
    scratch = tempfile.TemporaryDirectory(prefix="turncast-", ignore_cleanup_errors=True)
    atexit.register(scratch.cleanup)
    return scratch
