"""`run` and `load`: one run, judged."""

import logging
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Protocol

from turncast.experiments.api import arguments
from turncast.experiments.api.arguments import PathName, Policy
from turncast.experiments.api.result import Record, Result
from turncast.experiments.own.code import OwnCode
from turncast.experiments.own.protocol import ProtocolFunction
from turncast.experiments.report.documents import Page
from turncast.experiments.runs.run_folder import PAGE_NAME, PAYLOAD_NAME, RunFolder
from turncast.experiments.runs.saved_run import read_run
from turncast.experiments.runs.summary import summary_lines, summary_object
from turncast.experiments.runs.verdict import judge, judge_outside
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.description import describe
from turncast.experiments.testbed.docker.compose import check_for_containers
from turncast.experiments.testbed.docker.containers import prepare_host, run_containers
from turncast.experiments.testbed.job import Observer, check_code, prepare_job
from turncast.experiments.testbed.processes import check_host, run_processes
from turncast.experiments.testbed.recording import record_virtual
from turncast.node.core import SECOND
from turncast.node.events import AckHeard, BurstSent

_log = logging.getLogger("turncast")


class RunResult(Result):
    """A run as its logs tell it. `overrides` are keys that change the model's side."""

    def __init__(self, folder: Path, overrides: Mapping[str, str], failures: Sequence[str] = ()) -> None:
        self._run, self._overrides = read_run(folder, overrides), overrides
        run = self._run
        self._judgement = judge_outside(run.measured) if run.outside else judge(run.against, run.measured)
        super().__init__(summary_object(self._run, self._judgement))
        self.problem: str | None = failures[0] if failures else run.problem

    @cached_property
    def rows(self) -> list[Record]:
        """One record for each round, from the sender's log."""
        rows: list[Record] = []
        needs: dict[int, int] = {}  # as reported in the latest round, by receiver
        for event in self._run.events(0):
            if type(event) is BurstSent:
                needs = {}
                rows.append(
                    {"round": len(rows) + 1, "block": event.block, "packets": event.packets}
                    | {"start_seconds": event.time / SECOND, "end_seconds": event.end / SECOND}
                    | {"answered": 0, "need": None}
                )
            elif type(event) is AckHeard and rows:
                needs[event.receiver] = event.need
                rows[-1].update(answered=len(needs), need=max(event.need, rows[-1]["need"] or 0))
        return rows

    def save_page(self, path: PathName) -> None:
        """Write the report. Only an earlier report is ever replaced."""
        from turncast.experiments.report.run_page import write_page

        write_page(Path(path), self._run, self._judgement, self._overrides)

    def save_timeline(self, path: PathName) -> None:
        """Write the time-space diagram as a new .png, .svg or .pdf."""
        from turncast.experiments.report.run_page import write_time_space

        write_time_space(Path(path), self._run)

    def __repr__(self) -> str:
        return "\n".join(summary_lines(self._run, self._judgement))

    def _page(self) -> Page:
        from turncast.experiments.report.run_page import build_page

        return build_page(self._run, self._judgement, self._overrides)


class Display(Observer, Protocol):
    def inform(self, message: str) -> None:
        """What is about to happen."""


def run(
    scenario: PathName = "paper",
    *,
    policy: Policy | None = None,
    blocks: int | None = None,
    file: PathName | Iterable[PathName] | None = None,
    seed: int = 0,
    clock: str = "virtual",
    out: PathName | None = None,
    policy_from: str | None = None,
    containers: bool = False,
    pcap: PathName | None = None,
    protocol: ProtocolFunction | str | None = None,
    protocol_from: str | None = None,
    **keys: Any,
) -> RunResult:
    """Broadcast over an emulated link, verify every copy and judge the run, as `turncast run` does.

    `scenario` is a file or a built-in name, and `keys` take what a scenario file takes. `policy` may also be
    a `BurstPolicy`, or a class or function that gives one, and `protocol` an `async def` that takes a
    `Station`. Without `out`, the logs last until Python exits. A transfer that fails is a result with a
    `problem`, and not an exception.
    """
    code, keys = arguments.own_code(
        keys | {"policy": policy, "protocol": protocol}, policy_from, protocol_from
    )
    if clock not in ("real", "virtual"):
        raise ValueError(f'clock = {clock!r:.60} is neither "real" nor "virtual".')
    if containers and clock != "real":
        raise ValueError('Containers run in real time. Add clock="real".')
    names = [file] if isinstance(file, str | os.PathLike) else list(file or ())
    if file is not None and (blocks is not None or not names or "" in names):
        raise ValueError("Give either file, with at least one name, or blocks.")
    result = run_scenario(
        arguments.scenario_from(scenario, arguments.naming(code, keys)),
        _Logged(),
        code=code,
        blocks=None if blocks is None else arguments.whole("blocks", blocks, 1),
        paths=list(map(Path, names)),
        seed=arguments.whole("seed", seed),
        clock=clock,
        containers=containers,
        out=(folder := arguments.folder_from(out)),
        pcap=None if pcap is None else Path(pcap).absolute(),
    )
    if out is not None:
        result.save_page(folder / PAGE_NAME)
    elif file is None:  # a loop of runs must not fill the disk with random bytes
        (folder / PAYLOAD_NAME).unlink(missing_ok=True)
        for receiver in range(1, len(result.receivers) + 1):
            shutil.rmtree(RunFolder(folder).copies(receiver))
    return result


def load(folder: PathName, **keys: Any) -> RunResult:
    """Judge the logs that a run left, as `turncast report` does. `keys` change the model's side only.

    Nothing in the folder is executed, and nothing is written.
    """
    with arguments.as_keywords():
        return RunResult(Path(folder).absolute(), arguments.key_texts(keys))


def run_scenario(
    scenario: Scenario,
    display: Display,
    *,
    code: OwnCode | None,
    blocks: int | None,
    paths: Sequence[Path],
    seed: int,
    clock: str,
    containers: bool,
    out: Path | None,
    pcap: Path | None,
) -> RunResult:
    check_code(scenario, code, containers=containers)
    testbed = run_processes if clock == "real" else record_virtual
    if containers:
        check_for_containers(scenario, paths, out, pcap)
        testbed = partial(run_containers, prepare_host(display.inform))
    elif clock == "real":
        check_host(scenario)
    job = prepare_job(
        scenario,
        seed,
        paths=paths,
        blocks=blocks,
        out=out,
        pcap=pcap,
        code=code,
        real_time=clock == "real",
    )
    for line in (
        *describe(job.scenario),
        *job.notes,
        f"Running on the {clock} clock with seed {seed}, into {job.folder.path}",
    ):
        display.inform(line)
    failures = testbed(job, display)
    if failures and not job.folder.log(None).exists():
        raise ChildProcessError(f"The run did not start: {failures[0]}")
    return RunResult(job.folder.path, {}, failures)


class _Logged:
    def progress(self, done: int, total: int | None) -> None:
        pass

    def inform(self, message: str) -> None:
        _log.info("%s", message)

    def warn(self, message: str) -> None:
        _log.warning("%s", message)
