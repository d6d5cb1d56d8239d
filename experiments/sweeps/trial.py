"""One run of a scenario, judged and reduced to plain values that can be sent or saved."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from turncast.experiments.own.code import OwnCode
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.runs.efficiency import capacity_share
from turncast.experiments.runs.measures import Measured
from turncast.experiments.runs.run_folder import create_run_folder
from turncast.experiments.runs.saved_run import read_run
from turncast.experiments.runs.spending import Spent
from turncast.experiments.runs.verdict import judge
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.loading import parse_scenario
from turncast.experiments.sweeps.intervals import run_error
from turncast.experiments.testbed.job import Job
from turncast.experiments.testbed.own_virtual import run_own
from turncast.experiments.testbed.processes import run_processes
from turncast.experiments.testbed.random_payload import filler_bytes, filler_source, write_filler
from turncast.experiments.testbed.virtual import run_virtual

_SPENT = (
    *("frames", "bytes", "air_seconds", "joules"),
    *("sender_air_seconds", "sender_joules", "receiver_air_seconds", "receiver_joules"),
)
# Earlier releases' journals lack these.
_ADDED_LATER: dict[str, Any] = {"limit_share": None, "model_is_reference": False, "recorded": {}}
_ADDED_LATER |= dict.fromkeys(_SPENT)


@dataclass(frozen=True, slots=True)
class Trial:
    scenario: str  # as TOML with its traces inside, so that a worker needs none of our files
    seed: int
    size: int | None  # bytes of seeded filler; a protocol of the user's own may have none
    real: bool = False  # processes over UDP, instead of the virtual clock
    code: OwnCode | None = None  # a policy is unused unless the scenario asks one for its bursts

    @property
    def self_contained(self) -> bool:
        """Not if its code is an object, which may hang on anything in the process that made it."""
        return self.code is None or self.code.file is not None


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """The fields of `run --json` that do not depend on the host, and a few more."""

    verified: bool = False
    blocks: int = 0
    mean_seconds: float | None = None
    error_seconds: float | None = None  # half the width of a 95% interval for `mean_seconds`, if it is known
    model_seconds: float | None = None
    paper_seconds: float | None = None
    verdict: str | None = None
    link_seconds: float | None = None
    capacity_share: float | None = None
    rounds: int = 0
    most_rounds: int | None = None  # of any one block
    packets: int = 0
    acks: int = 0
    collisions: int = 0
    late_frames: int = 0
    digest: str | None = None
    problem: str | None = None
    limit_share: float | None = None
    model_is_reference: bool = False  # the scenario breaks an assumption behind `model_seconds`
    # What all stations spent, what the sender did, and the most that any one receiver did.
    frames: int | None = None
    bytes: int | None = None
    air_seconds: float | None = None
    joules: float | None = None
    sender_air_seconds: float | None = None
    sender_joules: float | None = None
    receiver_air_seconds: float | None = None
    receiver_joules: float | None = None
    recorded: dict[str, float] = field(default_factory=dict)  # by a protocol of the user's own

    @property
    def columns(self) -> dict[str, Any]:
        """Those that every run has, and so not the recorded ones."""
        return {name: getattr(self, name) for name in Outcome.__annotations__ if name != "recorded"}

    @property
    def sound(self) -> bool:
        """The transfer succeeded, and the host did not distort it."""
        return not self.problem and self.verdict != "host too slow"

    @classmethod
    def from_json(cls, values: object) -> "Outcome | None":
        """None unless `values` has every field, each of its type. A later release's are passed over."""
        kinds = cls.__annotations__ | {"recorded": dict}
        if not isinstance(values, dict):
            return None
        values = _ADDED_LATER | values
        if not all(isinstance(values.get(name, ...), kinds[name]) for name in kinds):
            return None
        are_numbers = all(type(each) in (int, float) for each in values["recorded"].values())
        return cls(**{name: values[name] for name in kinds}) if are_numbers else None


def run_trial(trial: Trial, scratch: str | None = None) -> Outcome:
    """A real trial keeps its logs and copies in `scratch` while it runs."""
    scenario = parse_scenario(trial.scenario)
    try:
        measured = _run_real(scenario, trial, scratch) if trial.real else _run_virtual(scenario, trial)
    except TimeoutError as stuck:
        return Outcome(problem=str(stuck))
    judgement = judge(scenario, measured)
    return Outcome(
        verified=measured.verified,
        blocks=measured.blocks,
        mean_seconds=measured.mean_seconds,
        error_seconds=run_error(scenario, measured),
        model_seconds=judgement.model_seconds,
        paper_seconds=judgement.paper_seconds,
        verdict=judgement.verdict,
        link_seconds=measured.link_seconds,
        capacity_share=capacity_share(scenario, measured),
        rounds=measured.rounds,
        most_rounds=max(measured.rounds_per_block, default=None),
        packets=measured.packets,
        acks=sum(link.acks for link in measured.links),
        collisions=measured.collisions,
        late_frames=measured.late_frames,
        digest=measured.digest,
        problem=measured.problem,
        limit_share=judgement.efficiency.share if judgement.efficiency else None,
        model_is_reference=bool(judgement.broken),
        recorded=measured.recorded,
        **_spent(measured.stations),
    )


def _run_virtual(scenario: Scenario, trial: Trial) -> Measured:
    if isinstance(trial.code, OwnProtocol):
        data = None if trial.size is None else filler_bytes(trial.seed, trial.size)
        return run_own(scenario, trial.seed, trial.code, data).measured
    policy = trial.code.start() if scenario.own_policy and isinstance(trial.code, OwnPolicy) else None
    return run_virtual(scenario, trial.seed, filler_source(trial.seed, trial.size or 0), policy=policy)


def _spent(stations: Sequence[Spent]) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name in ("frames", "bytes", "air_seconds", "joules"):
        sender, *receivers = values = [getattr(each, name) for each in stations]
        if sender is not None:
            columns |= {name: sum(values), f"sender_{name}": sender, f"receiver_{name}": max(receivers)}
    return {name: columns.get(name) for name in _SPENT}


class _Silent:
    def __init__(self) -> None:
        self.warnings: list[str] = []

    def progress(self, done: int, total: int | None) -> None:
        pass

    def warn(self, message: str) -> None:
        self.warnings.append(message)


def _run_real(scenario: Scenario, trial: Trial, scratch: str | None) -> Measured:
    with tempfile.TemporaryDirectory(dir=scratch) as name:
        folder, observer = create_run_folder(Path(name), scenario), _Silent()
        job = Job(
            scenario,
            trial.seed,
            (write_filler(folder.path, trial.seed, trial.size or 0),),
            folder,
            code=trial.code if scenario.own_policy else None,
        )
        if run_processes(job, observer):
            raise ChildProcessError(f"A run on the real clock failed: {observer.warnings[0]}")
        return read_run(folder.path).measured
