"""One run of a scenario, judged and reduced to plain values that can be sent or saved."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from turncast.experiments.runs.efficiency import capacity_share
from turncast.experiments.runs.measures import Measured
from turncast.experiments.runs.run_folder import create_run_folder
from turncast.experiments.runs.saved_run import read_run
from turncast.experiments.runs.verdict import judge
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.loading import parse_scenario
from turncast.experiments.sweeps.intervals import run_error
from turncast.experiments.testbed.job import Job
from turncast.experiments.testbed.own_policy import OwnPolicy
from turncast.experiments.testbed.processes import run_processes
from turncast.experiments.testbed.random_payload import filler_source, write_filler
from turncast.experiments.testbed.virtual import run_virtual

# The first release's journals lack these.
_ADDED_LATER: dict[str, Any] = {"limit_share": None, "model_is_reference": False}


@dataclass(frozen=True, slots=True)
class Trial:
    scenario: str  # as TOML with its traces inside, so that a worker needs none of our files
    seed: int
    size: int  # bytes of seeded filler
    real: bool = False  # processes over UDP, instead of the virtual clock
    policy: OwnPolicy | None = None  # unused unless the scenario asks a policy for its bursts

    @property
    def self_contained(self) -> bool:
        """Not if its policy is an object, which may hang on anything in the process that made it."""
        return self.policy is None or self.policy.file is not None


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

    @property
    def sound(self) -> bool:
        """The transfer succeeded, and the host did not distort it."""
        return not self.problem and self.verdict != "host too slow"

    @classmethod
    def from_json(cls, values: object) -> "Outcome | None":
        """None unless `values` has every field, each of its type. A later release's are passed over."""
        kinds = cls.__annotations__
        if not isinstance(values, dict):
            return None
        values = _ADDED_LATER | values
        if all(isinstance(values.get(name, ...), kinds[name]) for name in kinds):
            return cls(**{name: values[name] for name in kinds})
        return None


def run_trial(trial: Trial, scratch: str | None = None) -> Outcome:
    """A real trial keeps its logs and copies in `scratch` while it runs."""
    scenario = parse_scenario(trial.scenario)
    if not scenario.own_policy:
        trial = replace(trial, policy=None)
    try:
        if trial.real:
            measured = _run_real(scenario, trial, scratch)
        else:
            policy = trial.policy.start() if trial.policy else None
            measured = run_virtual(scenario, trial.seed, filler_source(trial.seed, trial.size), policy=policy)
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
    )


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
            (write_filler(folder.path, trial.seed, trial.size),),
            folder,
            policy=trial.policy,
        )
        if run_processes(job, observer):
            raise ChildProcessError(f"A run on the real clock failed: {observer.warnings[0]}")
        return read_run(folder.path).measured
