import errno
import os
import signal
import subprocess
import sys

import click
import pytest

from turncast.cli import main, scenarios
from turncast.cli.options import ADDRESS, scenario_options, seconds
from turncast.experiments.scenario.loading import load_scenario, parse_scenario
from turncast.node.quantities import format_size

TURNCAST = [sys.executable, "-m", "turncast.cli"]


@pytest.fixture
def run_as_command(monkeypatch):
    def running(command, *arguments):
        monkeypatch.setattr(scenarios, "command", command)
        return main.execute(["scenarios", *arguments])

    return running


def test_help_lists_every_command_and_imports_none():
    script = (
        "import atexit, os, sys\n"
        "atexit.register(lambda: print(os.environ['OPENBLAS_NUM_THREADS'], *sys.modules, file=sys.stderr))\n"
        "from turncast.cli.main import main\n"
        "main(['--help'])"
    )
    environment = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    listed = [line.split()[0] for line in done.stdout.partition("Commands:\n")[2].splitlines()]
    commands = "run model report reproduce sweep compose channel send receive attach scenarios bench"
    assert " ".join(listed) == commands
    threads, *modules = done.stderr.split()
    assert threads == "1"
    assert "numpy" not in modules
    assert {name for name in modules if name.startswith("turncast.")} == {"turncast.cli", "turncast.cli.main"}


def test_version_is_printed(capsys):
    assert main.execute(["--version"]) == 0
    assert capsys.readouterr().out.startswith("turncast 0.")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sned"], "Did you mean send?"),
        (["scenarios", "--lose", "1%"], "--loss"),
        (["scenarios", "--loss"], "requires an argument"),
        (["scenarios", "paper", "extra"], "See 'turncast scenarios --help'."),
        (["scenarios", "--ack-loss", "10"], '--ack-loss 10 is above 1. For 10 per cent, write 0.1 or "10%".'),
        (["scenarios", "--delay", "125", "ms"], "Write --delay 125ms."),
        (["send", "a", "--rate=1.5", "Mbit/s", "--to", "127.0.0.1:9"], "Write --rate 1.5Mbit/s."),
        (["scenarios", "--loss", "../ping.txt"], "trace:FILE"),
        (["run", "--file", ""], "the name is empty"),
        (["sweep", "--out", ""], "the name is empty"),
        (["receive", "--into", ""], "the name is empty"),
        (["sweep", "--patience", "nan"], "'--patience'"),
        (["send", "a", "--patience", "nan"], "'--patience'"),
        (["channel", "--patience", "nan"], "'--patience'"),
        (["channel", "--patience", "0"], "too short"),
        (["scenarios", "underwater", "--receivers", "2"], "[receiver.3], but receivers = 2"),
        (["scenarios", "a\x1b[2J\n.toml"], "a\\x1b[2J\\n.toml: there is no such scenario file."),
    ],
)
def test_bad_usage_is_one_line_and_status_2(capsys, arguments, message):
    assert main.execute(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (FileNotFoundError(errno.ENOENT, "No such file", "a.bin"), 2, "turncast: a.bin: No such file.\n"),
        (OSError(errno.EADDRINUSE, "Port 9 is in use."), 2, "turncast: Port 9 is in use.\n"),
        (OSError(errno.ENOSPC, "No space left"), 1, "turncast: No space left\n"),
        (ConnectionError("The channel died."), 1, "turncast: The channel died.\n"),
        (KeyboardInterrupt(), 130, "turncast: interrupted.\n"),
        (SystemExit(1), 1, ""),
    ],
)
def test_a_failure_becomes_a_line_and_a_status(run_as_command, capsys, error, status, line):
    @click.command()
    def body():
        raise error

    assert run_as_command(body) == status
    assert capsys.readouterr().err == line


@pytest.mark.parametrize(
    "bug",
    [
        lambda: int("x"),
        lambda: parse_scenario("loss = 0.1").links[9],
        lambda: format_size(float("nan"), exact=True),
    ],
    ids=["outside our code", "of another kind", "inside our code"],
)
def test_a_bug_is_reported_as_ours_and_not_as_bad_input(run_as_command, capsys, bug):
    assert run_as_command(click.command()(lambda: bug())) == 1
    said = capsys.readouterr().err
    assert said.startswith("Traceback") and "a bug in turncast" in said.splitlines()[-1]


def test_a_flag_has_the_same_short_form_wherever_it_is_taken():
    spellings = {}
    for name in main.group.list_commands(None):
        for option in main.group.get_command(None, name).params:
            for flag in option.opts if isinstance(option, click.Option) else ():
                assert spellings.setdefault(flag, option.opts) == option.opts, name
    assert spellings["-q"] == ["--quiet", "-q"]


def test_a_command_gets_the_scenario_beside_its_own_options(run_as_command):
    seen = []

    @click.command()
    @click.option("--listen", type=ADDRESS)
    @scenario_options
    @click.option("--seed", type=int)
    def body(scenario, listen, seed):
        seen.append((scenario.receivers, scenario.ack_interference, scenario.ack_loss.mean, listen, seed))

    run_as_command(
        body, "hf", "--ack-interference", "--ack-loss", "10 %", "--listen", "[::1]:9", "--seed", "4"
    )
    run_as_command(body, "--ack-interference", "false")
    assert seen == [(4, True, 0.1, ("::1", 9), 4), (2, False, 0, None, None)]


def test_a_file_may_be_named_like_a_unit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "B").write_text('loss = "1%"')
    assert main.execute(["scenarios", "--receivers", "3", "B"]) == 0


@pytest.mark.parametrize("text", ["90", "90s", "1.5 min", "9e1"])
def test_patience_is_seconds_or_a_time(text):
    assert seconds(0).convert(text, None, None) == 90


def test_without_a_unix_every_command_says_so_and_help_works(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    assert main.execute(["--help"]) == 0
    for name in main.group.list_commands(None):
        assert main.execute([name]) == 1
        assert capsys.readouterr().err.endswith("another Unix. On Windows, run it in WSL.\n")


def test_a_closed_standard_output_is_quiet():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*TURNCAST, "--help"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (1, b"")


@pytest.mark.parametrize("waiting", ["wait()", "asyncio.run(wait_in_a_loop())"])
def test_sigterm_runs_a_commands_clean_up(waiting):
    script = f"""
import asyncio, time, click
from turncast.cli import main, scenarios

def wait():
    try:
        print("ready", flush=True)
        time.sleep(60)
    finally:
        print("cleaned")

async def wait_in_a_loop():
    try:
        print("ready", flush=True)
        await asyncio.sleep(60)
    finally:
        await asyncio.sleep(0.01)
        print("cleaned")

scenarios.command = click.command("scenarios")(lambda: {waiting})
main.main(["scenarios"])
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.SIGTERM)
        assert process.communicate(timeout=70) == ("cleaned\n", "turncast: interrupted.\n")
    assert process.returncode == 130


def test_scenarios_lists_the_built_in_ones_and_prints_files_that_load(capsys):
    assert main.execute(["scenarios"]) == 0
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert names == ["paper", "geo-file", "hf", "leo", "lora", "lunar", "packet-radio", "underwater"]
    main.execute(["scenarios", "leo"])
    printed = capsys.readouterr().out
    assert "# " in printed
    assert parse_scenario(printed) == load_scenario("leo")
    main.execute(["scenarios", "leo", "--receivers", "7"])
    assert parse_scenario(capsys.readouterr().out).receivers == 7
    main.execute(["scenarios", "--describe", "--rate", "1500k"])
    assert capsys.readouterr().out.startswith("Link: 1.5 Mbit/s, ")
