"""A sweep's points: every combination of the varied keys' values, with every seed."""

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from turncast.experiments.own.code import OwnCode
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.experiments.scenario.loading import with_overrides
from turncast.experiments.scenario.saving import to_toml
from turncast.experiments.sweeps.axes import CONFIG, SEED, Axis, Configs, all_axes
from turncast.experiments.sweeps.trial import Trial
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.random_payload import fewest_blocks, filler_size
from turncast.node.quantities import shown
from turncast.node.settings import MAX_BLOCKS

MAX_POINTS = 100_000
_DEFAULT_BLOCKS = 200
_DEFAULT_BYTES = 2 << 20


@dataclass(frozen=True, slots=True)
class Point:
    values: tuple[str, ...]  # one for each of the grid's axes
    scenario: Scenario
    trial: Trial


@dataclass(frozen=True, slots=True)
class Grid:
    axes: tuple[Axis, ...]  # without the seeds
    points: tuple[Point, ...]  # the last axis turns fastest, and the seeds faster still


def build_grid(
    base: Scenario,
    axes: Sequence[Axis],
    seeds: range,
    *,
    blocks: int | None = None,
    size: int | None = None,
    configs: Configs | None = None,
    codes: Sequence[OwnCode] = (),
) -> Grid:
    """Check every point, so that a slip in the last does not show only after hours.

    `codes` come from `distinctly_named`.
    """
    configs = configs or {}
    axes = all_axes(axes, configs, codes)
    chosen = next((_listed_seeds(axis, seeds) for axis in axes if axis.key == SEED), seeds)
    axes = tuple(axis for axis in axes if axis.key != SEED)
    if (count := len(chosen) * math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise ValueError(f"The grid has {count:,} points, and a sweep takes {MAX_POINTS:,}. Split it.")
    usual_blocks = min(_DEFAULT_BLOCKS, -(-_DEFAULT_BYTES // (base.block_packets * base.payload)))
    points = []
    for values in itertools.product(*(axis.values for axis in axes)):
        varied = {axis.key: value for axis, value in zip(axes, values, strict=True)}
        keys = {key: value for key, value in varied.items() if key != CONFIG}
        try:
            scenario, code = _resolved(base, keys | dict(configs.get(varied.get(CONFIG, ""), {})), codes)
            _check(scenario, chosen[0], size)
            sent = size
            if blocks or (size is None and not scenario.own_protocol):
                sent = filler_size(scenario, blocks or usual_blocks)
        except ValueError as error:
            where = ", ".join(f"{key} = {shown(value)}" for key, value in varied.items())
            raise ValueError(f"At {where}: {error}" if where else str(error)) from None
        text = to_toml(scenario)
        points += [Point(values, scenario, Trial(text, seed, sent, code=code)) for seed in chosen]
    if any(isinstance(code, OwnPolicy) for code in codes) and not any(p.scenario.own_policy for p in points):
        raise ValueError(
            'No point would use a policy of your own, which takes scheme = "coded" and blocks_per_turn = 1.'
        )
    return Grid(axes, tuple(points))


def _resolved(
    base: Scenario, keys: dict[str, str], codes: Sequence[OwnCode]
) -> tuple[Scenario, OwnCode | None]:
    """A point's scenario and its code. Where no policy sizes the bursts, it runs without the user's."""
    named = {type(code): code for code in codes if keys.get(code.KEY) == code.name}
    keys = keys | {code.KEY: f"own:{code.name}" for code in named.values()}
    if OwnPolicy in named and not with_overrides(base, keys | {"policy": "adaptive"}).block_protocol:
        keys["policy"] = "adaptive"
    scenario = with_overrides(base, keys)
    code = named.get(OwnProtocol if scenario.own_protocol else OwnPolicy)
    OwnProtocol.require(scenario.own_protocol, code)
    OwnPolicy.require(scenario.own_policy, code)
    return scenario, code


def _listed_seeds(axis: Axis, given: range) -> Sequence[int]:
    if given != range(1):
        raise ValueError("Give seeds either with --vary seed=... or with --seed and --seeds.")
    if wrong := [value for value in axis.values if not re.fullmatch(r"-?[0-9]{1,18}", value)]:
        raise ValueError(f"--vary seed: {shown(wrong[0])} is not a whole number.")
    return list(dict.fromkeys(map(int, axis.values)))


def _check(scenario: Scenario, seed: int, size: int | None) -> None:
    if size and size // (scenario.block_packets * scenario.payload) + fewest_blocks(scenario) >= MAX_BLOCKS:
        raise ValueError(f"--size makes more than {MAX_BLOCKS:,} blocks. Send less.")
    medium_settings(scenario, seed)
    # Searching for an optimal table can take seconds, and is the workers' job.
    searched = scenario.policy in ("optimal", "optimal-fades")
    briefings(dataclasses.replace(scenario, policy="worst-link") if searched else scenario, seed)
