"""What a testbed of processes and one of containers share: telling how a run goes, and when to give it up."""

import time
from collections.abc import Collection

from turncast.channel.live.lockstep import ENDLESS
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.runs.logs import LogFollower
from turncast.experiments.runs.run_folder import station_name
from turncast.experiments.testbed.job import Job, Observer
from turncast.node.core import SECOND
from turncast.node.quantities import printable

TICK = 0.2  # seconds between looks at the sender's log


class Watch:
    """A station is named by its number, and the channel by None."""

    def __init__(self, job: Job, observer: Observer, straggling: float) -> None:
        """`straggling` is the seconds, besides a round trip, that others may outlive sender or channel."""
        self.failures: list[str] = []
        self._observer = observer
        self._sender_log = LogFollower(job.folder.log(0))
        self._begun = False
        self._give_up: float | None = None
        longest = max(max(*link.forward.delays, *link.back.delays) for link in job.scenario.links)
        self._straggling = straggling + 2 * longest / SECOND / job.scenario.speed

    def pass_on(self, station: int | None, line: str) -> None:
        """A line of its standard error. A failure of the user's own code ends the run at once."""
        for kind in (OwnPolicy, OwnProtocol):
            if line.startswith(f"turncast: {kind.opening()}"):
                raise kind.ERROR(line.removeprefix("turncast: "))
        if station is None and line.startswith(f"turncast: {ENDLESS}"):
            raise TimeoutError(line.removeprefix("turncast: "))
        if line:
            self._observer.warn(f"{station_name(station)}: {printable(line.removeprefix('turncast: '))}")

    def fail(self, station: int | None, what: str) -> None:
        self.failures.append(f"{'the ' * (not station)}{station_name(station)} {what}.")
        self._observer.warn(self.failures[-1])

    def goes_on(self, running: Collection[int | None]) -> bool:
        """Show the progress, and say whether those still running are worth waiting for."""
        if progress := self._sender_log.latest("Progress"):
            self._begun = True
            self._observer.progress(progress["done"], progress["total"])
        if self.failures and not self._begun:
            return False  # the channel would wait for a station that will never come
        if None not in running or 0 not in running:
            self._give_up = self._give_up or time.monotonic() + self._straggling
            if time.monotonic() > self._give_up:
                for station in running:
                    self.fail(station, "did not end with the others, and was stopped")
                return False
        return bool(running)
