"""Experiments from Python: `run`, `predict`, `sweep` and `load`, which docs/research.md describes.

Anything not listed here may change between releases. To read the code, start at `scenario/definition.py`,
then `testbed/virtual.py`.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from turncast.experiments.api.predicting import ModelResult, predict
    from turncast.experiments.api.running import RunResult, load, run
    from turncast.experiments.api.sweeping import SweepResult, sweep
    from turncast.experiments.own.policy import PolicyError
    from turncast.experiments.own.protocol import ProtocolError
    from turncast.experiments.own.station import Station

__all__ = [
    "ModelResult",
    "PolicyError",
    "ProtocolError",
    "RunResult",
    "Station",
    "SweepResult",
    "load",
    "predict",
    "run",
    "sweep",
]

# Every command imports this package, so a name is loaded only when it is first used.
_HOMES = {
    **dict.fromkeys(["ModelResult", "predict"], "api.predicting"),
    **dict.fromkeys(["RunResult", "load", "run"], "api.running"),
    **dict.fromkeys(["SweepResult", "sweep"], "api.sweeping"),
    "PolicyError": "own.policy",
    "ProtocolError": "own.protocol",
    "Station": "own.station",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
