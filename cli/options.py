"""What commands share: the SCENARIO argument, a flag for each scenario key, and types for quantities."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from turncast.cli.help import KEY_PREFIX
from turncast.experiments.scenario.keys import KEYS
from turncast.node import quantities

Command = Callable[..., Any]


class _Quantity(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not isinstance(value, str):  # a default that is already in our units
            return value
        try:
            return self._parse(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


class _Path(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":  # from an unset shell variable, and would stand for the working folder
            self.fail("the name is empty. For the working folder, write a dot.", param, ctx)
        return super().convert(value, param, ctx)


def seconds(least: float) -> _Quantity:
    """A wait on the host's clock: plain seconds, or a time with its unit."""

    def parse(text: str) -> float:
        wait = quantities.parse_time(f"{text} s" if re.fullmatch(r"[-+0-9.,eE]+", text) else text) / 1e9
        if wait < least:
            raise ValueError(f"{quantities.shown(text)} is too short. Give at least {least:g} s.")
        return wait

    return _Quantity("seconds", parse)


PATH = _Path(path_type=Path)
PATH_AS_TYPED = _Path(readable=False)  # keeps "./-" apart from "-"
RATE = _Quantity("rate", quantities.parse_rate)
TIME = _Quantity("time", quantities.parse_time)
SIZE = _Quantity("size", quantities.parse_size)
BITS = _Quantity("size", quantities.parse_bits)
PROBABILITY = _Quantity("probability", quantities.parse_probability)
ADDRESS = _Quantity("host:port", quantities.parse_address)


def complete_scenario(ctx: click.Context, param: click.Parameter, start: str) -> list[Any]:
    """Built-in names and the working folder's TOML files, or else any path."""
    from click.shell_completion import CompletionItem

    from turncast.experiments.scenario.loading import built_in_scenarios

    names = [*built_in_scenarios(), *sorted(path.name for path in Path().glob("*.toml"))]
    return [CompletionItem(name) for name in names if name.startswith(start)] or [
        CompletionItem(start, "file")
    ]


format_option = click.option(
    "--format",
    "formats",
    type=click.Choice(["png", "svg", "pdf"], case_sensitive=False),
    multiple=True,
    default=["png"],
    help="The kind of file for figures. May be repeated.  [default: png]",
)
scenario_argument = click.argument("scenario", default="paper", shell_complete=complete_scenario)


def _complete_key(ctx: click.Context, param: click.Parameter, start: str) -> list[str]:
    from turncast.experiments.scenario.key_values import WORDS

    return [
        word for word in WORDS.get(str(param.name).removeprefix(KEY_PREFIX), ()) if word.startswith(start)
    ]


def key_options(command: Command) -> Command:
    """Add a flag for each scenario key. The command gets `overrides`: the text of those given."""

    @functools.wraps(command)
    def with_keys(*arguments: Any, **options: Any) -> Any:
        given = {name: options.pop(KEY_PREFIX + name) for name in KEYS}
        overrides = {name: text for name, text in given.items() if text is not None}
        return command(*arguments, overrides=overrides, **options)

    # click lists options in the reverse of this list's order, and the command's own should come first.
    flags = []
    for key in reversed(KEYS.values()):
        flag = "--" + key.name.replace("_", "-")
        extra: dict[str, Any] = {"metavar": key.kind.upper()}
        if key.kind == "switch":  # both `--ack-interference` and `--ack-interference false`
            extra = {"metavar": "[true|false]", "is_flag": False, "flag_value": "true"}
        flags.append(
            click.Option([flag, KEY_PREFIX + key.name], help=key.help, shell_complete=_complete_key, **extra)
        )
    vars(with_keys)["__click_params__"] = flags + getattr(command, "__click_params__", [])
    return with_keys


def scenario_options(command: Command) -> Command:
    """Add the SCENARIO argument and the keys' flags. The command gets `scenario`, loaded and checked."""

    @functools.wraps(command)
    def with_scenario(*arguments: Any, scenario: str, overrides: dict[str, str], **options: Any) -> Any:
        from turncast.experiments.scenario.loading import load_scenario

        return command(*arguments, scenario=load_scenario(scenario, overrides), **options)

    return scenario_argument(key_options(with_scenario))
