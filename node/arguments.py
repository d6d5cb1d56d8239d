"""What callers give `send` and `receive`, in the cores' units, or a ValueError that names the argument.

A quantity may be text, as its flag takes it, or a number of bit/s, bytes or seconds.
"""

import math
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any, TypeVar

from turncast.node import quantities
from turncast.node.core import SECOND
from turncast.node.settings import FilePlan, Geometry, Radio

Quantity = float | str
Duration = float | str | timedelta
PathName = str | os.PathLike[str]
Place = tuple[str, int] | str
Key = bytes | str | os.PathLike[str]

_Value = TypeVar("_Value")


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{value!r:.60} is not a number.")
    return float(value)


def _whole(value: Any) -> int:
    if isinstance(value, str):
        return quantities.parse_count(value, 0, 2**32)
    if not _number(value).is_integer():
        raise ValueError(f"{value} is not a whole number.")
    return int(value)


def _rate(value: Any) -> int:
    return quantities.parse_rate(value) if isinstance(value, str) else round(_number(value))


def _size(value: Any) -> int:
    return quantities.parse_size(value) if isinstance(value, str) else _whole(value)


def _time(value: Any) -> int:
    if isinstance(value, str):
        return quantities.parse_time(value)
    return round(_number(value.total_seconds() if isinstance(value, timedelta) else value) * SECOND)


def _probability(value: Any) -> float:
    return quantities.parse_probability(value) if isinstance(value, str) else _number(value)


def _text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{value!r:.60} is not text.")
    return value


def _flag(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{value!r:.60} is neither True nor False.")
    return value


def _callable(value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"{value!r:.60} cannot be called.")
    return value


TIMES = ("timeout", "delay", "max_burst", "turnaround", "guard", "latency")
_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(TIMES, _time),
    **dict.fromkeys(("rate", "ack_rate"), _rate),
    **dict.fromkeys(("mtu", "payload", "overhead"), _size),
    **dict.fromkeys(("receivers", "block_packets", "wire", "ttl", "number"), _whole),
    "silent_loss": _probability,
    "encrypt": _flag,
    "repeat": _flag,
    "skip_gaps": _flag,
    "interface": _text,
    "neighbours_interface": _text,
    "call": _text,
    "persist": _whole,
    "txdelay": _time,
    "on_event": _callable,
}


def _named(name: str, reader: Callable[[Any], _Value], value: Any) -> _Value:
    try:
        return reader(value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def read(name: str, value: Any) -> Any:
    """None stays None."""
    return None if value is None else _named(name, _READERS[name], value)


def amend(plan: FilePlan, **options: Any) -> FilePlan:
    """Each option that is not None replaces the field of its name: the radio's, geometry's or plan's."""
    given = {name: value for name, value in options.items() if value is not None}
    radio = {name: given.pop(name) for name in list(given) if hasattr(plan.radio, name)}
    sizes = {name: given.pop(name) for name in list(given) if hasattr(plan.geometry, name)}
    given["choose"] = tuple(name for name in plan.choose or () if name not in sizes)
    return replace(
        plan, radio=replace(plan.radio, **radio), geometry=replace(plan.geometry, **sizes), **given
    )


def file_plan(radio: Radio, geometry: Geometry | None, options: Mapping[str, Any]) -> FilePlan:
    """The sender chooses those sizes that are neither in a `geometry` nor among the options."""
    if not isinstance(geometry, Geometry | None):
        raise ValueError(f"geometry: {geometry!r:.60} is not a Geometry.")
    choose = () if geometry else ("payload", "block_packets")
    plan = FilePlan(radio=radio, geometry=geometry or Geometry(), choose=choose)
    return amend(plan, **{name: read(name, value) for name, value in options.items()})


def path(name: str, value: Any) -> str:
    if not isinstance(value, str | bytes | os.PathLike):
        raise ValueError(f"{name}: {value!r:.60} is not a path.")
    if not (text := os.fsdecode(value)) or "\0" in text:
        raise ValueError(f"{name}: {text!r:.60} cannot be a path. For the working folder, write a dot.")
    return text


def paths(name: str, value: Any) -> list[str]:
    """One, or any collection of them."""
    if isinstance(value, Mapping):
        raise ValueError(f"{name}: a mapping is not a list of paths. To send bytes, give MemorySource(...).")
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return [path(name, each) for each in (value if several else [value])]


def _address(value: Any) -> tuple[str, int]:
    match value:
        case str():
            return quantities.parse_address(value)
        case (host, port) if isinstance(host, str) or hasattr(host, "packed"):  # as ipaddress's have
            return str(host), _whole(port)
    raise ValueError(f'{value!r:.60} is not an address. Write it like "192.0.2.7:5000" or ("::1", 5000).')


def address(name: str, value: Any) -> tuple[str, int]:
    return _named(name, _address, value)


def addresses(name: str, value: Any) -> list[tuple[str, int]]:
    """One, or any collection of them."""
    match value:
        case str() | (_, Real()):
            return [address(name, value)]
        case (_, str(port)) if port.isdigit():
            return [address(name, value)]
    return [address(name, each) for each in (value if isinstance(value, Iterable) else [value])]
