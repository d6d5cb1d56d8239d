"""`--policy-from` and `--protocol-from`, the only ways in which a command loads code."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from turncast.experiments.own.code import OwnCode
    from turncast.experiments.scenario.definition import Scenario

policy_option = click.option(
    "--policy-from",
    metavar="FILE.py:NAME",
    help="A burst policy of your own: NAME is called with no arguments, and gives one.",
)
protocol_option = click.option(
    "--protocol-from",
    metavar="FILE.py:NAME",
    help="A protocol of your own: an `async def NAME(station)`, which every station runs.",
)


def with_own_code(
    scenario: str, overrides: dict[str, str], policy_from: str | None, protocol_from: str | None
) -> "tuple[Scenario, OwnCode | None]":
    from turncast.experiments.api.arguments import naming, own_code
    from turncast.experiments.scenario.loading import load_scenario

    code, keys = own_code(overrides, policy_from, protocol_from)
    return load_scenario(scenario, naming(code, keys)), code
