"""The `turncast` command: finds the subcommand, and turns every expected failure into one line."""

import contextlib
import errno
import importlib
import os
import re
import signal
import sys
from collections.abc import Sequence
from types import FrameType
from typing import NoReturn

import click

# The summaries stand here so that --help imports no command. Command X is `command` in cli/X.py.
_COMMANDS = {
    "run": "Broadcast over an emulated link, and check it against the model.",
    "model": "Predict timing, burst sizes and completion time.",
    "report": "Compare a saved run with the model.",
    "reproduce": "Regenerate the paper's figures and check its claims.",
    "sweep": "Run a grid of scenarios and seeds.",
    "compose": "Write a Compose file for a testbed in containers.",
    "channel": "Emulate a link for stations, or for any UDP program.",
    "send": "Send files to receivers.",
    "receive": "Receive files into a folder.",
    "attach": "Run one station of your own protocol on a channel.",
    "scenarios": "List the built-in scenarios, or print one.",
    "bench": "Measure this machine's speed and timing.",
}
_BAD_INPUT = {
    errno.ENOENT,
    errno.EEXIST,
    errno.EISDIR,
    errno.ENOTDIR,
    errno.ENAMETOOLONG,
    errno.EACCES,
    errno.EADDRINUSE,
    errno.EADDRNOTAVAIL,
}
_SPLIT_QUANTITY = re.compile(
    r"(--[a-z-]+)[=\0]([0-9][0-9.,]*)\0(%|[mun]?s|min|[kKMG]?i?(?:bits?|bps|B)(?:/s)?|[kMG]|k?baud|k?Bd)(?=\0|$)"
)
_stop_requests: set[int] = set()


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            from turncast.cli.help import GroupedCommand

            _require_unix()
            return GroupedCommand(importlib.import_module(f"turncast.cli.{cmd_name}").command)
        if ctx.resilient_parsing:
            return None
        from difflib import get_close_matches

        nearest = get_close_matches(cmd_name.lower(), _COMMANDS, n=1)
        hint = f" Did you mean {nearest[0]}?" if nearest else ""
        raise click.UsageError(f"there is no command {cmd_name!r}.{hint}", ctx)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_COMMANDS.items()))


def _require_unix() -> None:
    # Every command loads the stations, which lock folders and open files relative to them.
    try:
        importlib.import_module("fcntl")
    except ImportError:
        raise click.ClickException("this needs Linux or another Unix. On Windows, run it in WSL.") from None


def _refuse_split_quantity(arguments: Sequence[str]) -> None:
    """The unit in `--rate 10 Mbit/s` would be taken for a scenario, or for a file to send."""
    for split in _SPLIT_QUANTITY.finditer("\0".join(arguments)):
        flag, number, unit = split.groups()
        if not os.path.lexists(unit):
            raise ValueError(f"a space parts {number} from its unit. Write {flag} {number}{unit}.")


@click.group(
    "turncast",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(package_name="turncast", message="turncast %(version)s")
def group() -> None:
    """Network-coded broadcast for lossy, long-delay, half-duplex links.

    The exit status is 0 when the job was done, 1 when it was not, and 2 for bad usage or input.

    Start with `turncast run geo-file`. Each command's --help ends with an example.

    \b
    To have bash complete commands and flags (for zsh, write zsh_source):
      eval "$(_TURNCAST_COMPLETE=bash_source turncast)"
    """


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """The program: set the process up, run one command, and exit with its status."""
    # OpenBLAS starts a thread for each core when numpy loads, in every one of a testbed's processes.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a terminal that lacks "λ" must not end a run
            stream.reconfigure(errors="backslashreplace")
    # A shell starts background jobs with SIGINT ignored, and `kill -INT` should still stop a channel.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGTERM, _interrupt)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) is signal.SIG_DFL:  # not under nohup
        signal.signal(signal.SIGHUP, _interrupt)
    if hasattr(os, "register_at_fork"):  # a pool ends its forked workers with SIGTERM, and expects silence
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))
    sys.exit(execute(sys.argv[1:] if arguments is None else arguments))


def execute(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and return its exit status."""
    try:
        _dispatch(arguments)
    except click.exceptions.Exit as stop:
        return stop.exit_code
    except SystemExit as stop:
        return _fail(stop.code, 1) if isinstance(stop.code, str) else stop.code or 0
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return error.exit_code
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "turncast"
        message = " ".join(part.strip() for part in error.format_message().split("\n"))
        ending = "" if message.endswith((".", "?", ")")) else "."
        return _fail(f"{message}{ending} See '{command} --help'.", 2)
    except click.ClickException as error:
        return _fail(error.format_message(), error.exit_code)
    except (KeyboardInterrupt, click.Abort):
        return _fail("interrupted.", 130)
    except OSError as error:
        return _fail_from_system(error)
    except MemoryError:
        return _fail("out of memory.", 1)
    except Exception as error:
        return _fail_from_code(error)
    return 0


def _dispatch(arguments: Sequence[str]) -> None:
    if "_TURNCAST_COMPLETE" in os.environ:  # a shell asks for completions, which click answers and exits
        group.main(prog_name="turncast")
    _refuse_split_quantity(arguments)
    try:
        with group.make_context("turncast", list(arguments)) as context:
            group.invoke(context)
    finally:
        if sys.stdout is not None:  # a full disk or a closed pipe shows here, and not at interpreter exit
            sys.stdout.flush()


def asked_to_stop() -> bool:
    """Whether an interruption came as a service manager's request, and not as Ctrl-C."""
    return bool(_stop_requests)


def _interrupt(number: int, frame: FrameType | None) -> None:
    _stop_requests.add(number)
    # asyncio.run has its own SIGINT handler, which cancels the main task so that its clean-ups can await.
    if not callable(signal.getsignal(signal.SIGINT)):
        raise KeyboardInterrupt
    signal.raise_signal(signal.SIGINT)


def _fail_from_code(error: Exception) -> int:
    import traceback

    from turncast.experiments.faults import is_refusal

    if is_refusal(error):
        return _fail(str(error), 2)
    with contextlib.suppress(OSError):
        traceback.print_exception(error)
    return _fail("internal error: this is a bug in turncast. Please report it, with the lines above.", 1)


def _fail_from_system(error: OSError) -> int:
    try:
        sys.stdout.flush()
    except OSError:
        # Otherwise the interpreter tries again as it exits, and prints a complaint of its own.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if error.errno == errno.EPIPE:  # as with `turncast scenarios | head -1`
        return 1
    message = error.strerror or str(error) or type(error).__name__
    if error.filename is not None:
        message = f"{error.filename}: {message}."
    bad_input = error.errno in _BAD_INPUT or isinstance(error, FileNotFoundError | FileExistsError)
    return _fail(message, 2 if bad_input else 1)


def _fail(message: str, status: int) -> int:
    from turncast.node.quantities import printable

    with contextlib.suppress(OSError):  # with standard error gone, the status is all that we can give
        click.echo(f"turncast: {printable(message)}", err=True)
    return status
