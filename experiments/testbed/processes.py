"""The testbed on the real clock: the channel and every station as a process of its own, on loopback."""

import asyncio
import contextlib
import os
import selectors
import signal
import subprocess
import sys
import time
from collections.abc import Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.runs.run_folder import RunFolder
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.testbed.job import Job, Observer
from turncast.experiments.testbed.own_station import Seat, attach
from turncast.experiments.testbed.policy_relay import RELAY, SOCKET_VARIABLE, PolicyServer
from turncast.experiments.testbed.watch import TICK, Watch
from turncast.node.quantities import parse_address

MAX_RECEIVERS = 200  # with a pipe each, within the 256 open files that some systems allow
_MEMORY_EACH = 40 << 20
_STRAGGLING = 15.0  # seconds for which the others may outlive the sender or the channel
_TIDYING = 3.0  # seconds between asking a process to end and killing it
_LISTENING = "listening on "


def check_host(scenario: Scenario) -> None:
    """Refuse a run that this machine could not hold as processes."""
    if os.name != "posix":
        raise ValueError("A testbed of processes needs Linux, macOS or another Unix. Use --clock virtual.")
    most = MAX_RECEIVERS
    with contextlib.suppress(ValueError, OSError):
        most = min(most, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // _MEMORY_EACH)
    if scenario.receivers > most:
        raise ValueError(
            f"receivers = {scenario.receivers} is more processes than a testbed starts on this machine "
            f"({most}). Use --clock virtual."
        )


def run_processes(job: Job, observer: Observer) -> list[str]:
    """Run the job, and return a sentence for each process that failed."""
    scenario, folder = job.scenario, job.folder
    watch = Watch(job, observer, _STRAGGLING)
    testbed = _Testbed(folder, watch)
    try:
        policy = testbed.offer(job.code) if isinstance(job.code, OwnPolicy) else ()
        listen = ("--listen", "127.0.0.1:0", "--once", "--seed", str(job.seed))
        capture = ("--pcap", os.path.abspath(job.pcap)) if job.pcap else ()
        # Dozens of interpreters that start at once on a few cores take their time.
        patience = 60 + scenario.receivers
        testbed.start(
            None, "channel", os.path.abspath(folder.scenario), *listen, *capture, "--patience", str(patience)
        )
        address = testbed.wait_for_address()
        stations = range(scenario.receivers + 1)
        if address and isinstance(job.code, OwnProtocol) and not job.code.file:
            seats = [Seat(k, job.own_file(k), folder.log(k)) for k in stations]
            testbed.host(attach(parse_address(address), patience, job.code, seats))
        elif address:
            for k in stations:
                own = () if k else policy
                testbed.start(k, *_command(job, k), *own, "--channel", address, "--patience", str(patience))
        testbed.wait_for_end()
    finally:
        testbed.stop()
    return watch.failures


def _command(job: Job, station: int) -> list[str]:
    if isinstance(job.code, OwnProtocol) and (code := job.code.file):
        file = ["--file", os.path.abspath(path)] if (path := job.own_file(station)) else []
        return ["attach", "--protocol-from", f"{code.path}:{code.attribute}", "--id", str(station), *file]
    if station == 0:
        return ["send", *map(str, job.paths)]
    return ["receive", "--id", str(station), "--into", os.path.abspath(job.folder.copies(station)), "--once"]


@dataclass(slots=True)
class _Child:
    station: int | None
    process: subprocess.Popen[bytes]
    unfinished_line: bytes = b""


class _Testbed:
    def __init__(self, folder: RunFolder, watch: Watch) -> None:
        self._folder, self._watch = folder, watch
        self._running: dict[int | None, _Child] = {}
        self._selector = selectors.DefaultSelector()
        self._tether = os.pipe()
        self._server: PolicyServer | None = None
        self._hosted: Future[None] | None = None

    def host(self, stations: Coroutine[Any, Any, None]) -> None:
        """Run stations on a thread, since no other process has their code. They end with the channel."""
        thread = ThreadPoolExecutor(1, "turncast stations")
        self._hosted = thread.submit(asyncio.run, stations)
        thread.shutdown(wait=False)

    def offer(self, policy: OwnPolicy) -> tuple[str, str]:
        """The flag that gives the sender this policy: from its file, or else from this process."""
        if policy.file:
            return "--policy-from", f"{policy.file.path}:{policy.file.attribute}"
        self._server = PolicyServer(policy.start())
        self._selector.register(self._server.ours, selectors.EVENT_READ, self._server)
        return "--policy-from", RELAY

    def start(self, station: int | None, *arguments: str) -> None:
        log = os.path.abspath(self._folder.log(station))
        relayed = [self._server.theirs.fileno()] if self._server and station == 0 else []
        process = subprocess.Popen(
            # -P keeps a stray numpy.py in the user's folder from being imported.
            [sys.executable, "-P", "-m", "turncast.cli.testbed_child", *arguments, "--quiet", "--log", log],
            stdin=self._tether[0],
            # The channel's output opens with its address; the rest, like the stations', is in the logs.
            stdout=subprocess.PIPE if station is None else subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            pass_fds=relayed,
            env=os.environ | {SOCKET_VARIABLE: str(relayed[0])} if relayed else None,
            process_group=0,  # so that Ctrl-C reaches the testbed alone, which then ends them in order
        )
        child = self._running[station] = _Child(station, process)
        assert process.stderr
        self._selector.register(process.stderr, selectors.EVENT_READ, child)

    def wait_for_address(self) -> str | None:
        """None if the channel ended instead of opening its socket."""
        output = self._running[None].process.stdout
        assert output
        line = output.readline().decode(errors="replace")
        return line.removeprefix(_LISTENING).strip() if line.startswith(_LISTENING) else None

    def wait_for_end(self) -> None:
        while self._watch.goes_on([*self._running, *[0] * bool(self._hosted)]):
            self._listen()
            if self._hosted and self._hosted.done():
                ended, self._hosted = self._hosted, None
                try:
                    ended.result()
                except ConnectionError as error:  # the channel, which has gone, will say why
                    self._watch.fail(0, f"lost the channel: {str(error).rstrip('.')}")

    def stop(self) -> None:
        processes = [child.process for child in self._running.values()]
        try:
            for process in processes:
                process.terminate()
            give_up = time.monotonic() + _TIDYING
            with contextlib.suppress(subprocess.TimeoutExpired):
                for process in processes:
                    process.wait(max(0, give_up - time.monotonic()))
        finally:  # a second Ctrl-C cuts the waiting short
            for end in self._tether:
                os.close(end)
            for process in processes:
                process.kill()
            for process in processes:
                process.communicate()
            self._selector.close()
            if self._server:
                self._server.close()

    def _listen(self) -> None:
        for key, _ in self._selector.select(TICK):
            if isinstance(child := key.data, PolicyServer):
                child.serve()
                continue
            data = os.read(key.fd, 65_536)
            *lines, child.unfinished_line = (child.unfinished_line + (data or b"\n")).split(b"\n")
            for line in lines:
                self._watch.pass_on(child.station, line.decode(errors="replace").rstrip())
            if not data:
                self._selector.unregister(key.fileobj)
                self._reap(child)

    def _reap(self, child: _Child) -> None:
        child.process.communicate()
        status = child.process.returncode
        del self._running[child.station]
        if status < 0:
            names = {number.value: number.name for number in signal.Signals}
            self._watch.fail(
                child.station, f"died: it was killed by {names.get(-status, f'signal {-status}')}"
            )
        elif status:
            self._watch.fail(child.station, f"ended with exit status {status}")
