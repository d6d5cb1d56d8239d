"""A sweep's points: every combination of the varied keys' values, with every seed."""

import dataclasses
import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.experiments.scenario.key_values import WORDS
from turncast.experiments.scenario.keys import find_key
from turncast.experiments.scenario.loading import with_overrides
from turncast.experiments.scenario.saving import to_toml
from turncast.experiments.sweeps.trial import Trial
from turncast.experiments.testbed.own_policy import OwnPolicy, require_code
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.random_payload import fewest_blocks, filler_size
from turncast.node.quantities import shown
from turncast.node.settings import MAX_BLOCKS

MAX_POINTS = 100_000
SEED = "seed"
_DEFAULT_BLOCKS = 200
_DEFAULT_BYTES = 2 << 20
_VALUE = re.compile(r'\s*+(?:\[([^\]]*)\]\s*|"([^"]*)"\s*|([^,\["][^,]*|))(,|\Z)')


@dataclass(frozen=True, slots=True)
class Axis:
    key: str
    values: tuple[str, ...]  # as typed

    def __post_init__(self) -> None:
        if twice := [value for value, count in Counter(self.values).items() if count > 1]:
            raise ValueError(
                f"--vary {self.key} lists {shown(twice[0])} twice. To repeat a point, use --seeds."
            )


@dataclass(frozen=True, slots=True)
class Point:
    values: tuple[str, ...]  # one for each of the grid's axes
    scenario: Scenario
    trial: Trial


@dataclass(frozen=True, slots=True)
class Grid:
    axes: tuple[Axis, ...]  # without the seeds
    points: tuple[Point, ...]  # the last axis turns fastest, and the seeds faster still


def axis_key(name: str) -> str:
    if table := re.fullmatch(r"\s*receiver\.0*([0-9]+)\.(.*)", name, re.I | re.S):
        return f"receiver.{table[1]}.{find_key(table[2]).name}"
    return SEED if name.strip().lower() == SEED else find_key(name).name


def policy_values(policies: Iterable[OwnPolicy]) -> dict[str, OwnPolicy]:
    """Each by the value that stands for it on the `policy` axis: its name, numbered if that is taken."""
    values: dict[str, OwnPolicy] = {}
    for policy in policies:
        names = itertools.chain([policy.name], (f"{policy.name} {copy}" for copy in itertools.count(2)))
        name = next(name for name in names if name not in values and name not in WORDS["policy"])
        values[name] = dataclasses.replace(policy, name=name)
    return values


def parse_axis(text: str) -> Axis:
    """KEY=V1,V2,... A value that holds commas goes in square brackets or double quotes."""
    name, equals, listed = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--vary {shown(text)} is not KEY=V1,V2,... Write, say, --vary loss=10%,30%.")
    key, at = axis_key(name), 0
    values: list[str] = []
    while True:
        if not (match := _VALUE.match(listed, at)):
            raise ValueError(f"--vary {key}: a bracket or a quote must enclose one whole value.")
        if not (value := (match[1] or match[2] or match[3] or "").strip()):
            raise ValueError(f"--vary {key} has an empty value. Put one between every two commas.")
        values.append(value)
        at = match.end()
        if not match[4]:
            return Axis(key, tuple(values))


def build_grid(
    base: Scenario,
    axes: Sequence[Axis],
    seeds: range,
    *,
    blocks: int | None = None,
    size: int | None = None,
    own: Mapping[str, OwnPolicy] | None = None,
) -> Grid:
    """Check every point, so that a slip in the last does not show only after hours.

    `own` comes from `policy_values`. Those that the `policy` axis does not list are added to it.
    """
    own = own or {}
    keys = [axis.key for axis in axes]
    if twice := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"--vary names {twice[0]} twice. List all its values in one --vary.")
    chosen = _listed_seeds(axes[keys.index(SEED)], seeds) if SEED in keys else seeds
    axes = [axis for axis in axes if axis.key != SEED] + [Axis("policy", ())] * (
        bool(own) and "policy" not in keys
    )
    axes = tuple(
        Axis(axis.key, tuple(dict.fromkeys([*axis.values, *own]))) if axis.key == "policy" else axis
        for axis in axes
    )
    if (count := len(chosen) * math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise ValueError(f"The grid has {count:,} points, and a sweep takes {MAX_POINTS:,}. Split it.")
    if blocks is None and size is None:
        blocks = min(_DEFAULT_BLOCKS, -(-_DEFAULT_BYTES // (base.block_packets * base.payload)))
    points = []
    for values in itertools.product(*(axis.values for axis in axes)):
        overrides = {axis.key: value for axis, value in zip(axes, values, strict=True)}
        policy = own.get(overrides.get("policy", ""))
        try:
            scenario = _with_own(base, overrides, policy) if policy else with_overrides(base, overrides)
            require_code(scenario.own_policy, policy)
            _check(scenario, chosen[0], size)
            sent = size or 0 if blocks is None else filler_size(scenario, blocks)
        except ValueError as error:
            where = ", ".join(f"{key} = {shown(value)}" for key, value in overrides.items())
            raise ValueError(f"At {where}: {error}" if where else str(error)) from None
        text = to_toml(scenario)
        points += [Point(values, scenario, Trial(text, seed, sent, policy=policy)) for seed in chosen]
    if own and not any(point.scenario.own_policy for point in points):
        raise ValueError(
            'No point would use a policy of your own, which takes scheme = "coded" and blocks_per_turn = 1.'
        )
    return Grid(axes, tuple(points))


def _with_own(base: Scenario, overrides: dict[str, str], policy: OwnPolicy) -> Scenario:
    """With many blocks a turn the sender plans its own bursts, so such a point runs without the policy."""
    others = {key: value for key, value in overrides.items() if key != "policy"}
    if not (plain := with_overrides(base, others | {"policy": "adaptive"})).block_protocol:
        return plain
    return with_overrides(base, overrides | {"policy": f"own:{policy.name}"})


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
