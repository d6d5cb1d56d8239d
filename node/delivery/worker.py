"""A thread that does slow jobs in order, so that a station on a real network keeps listening meanwhile."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

_NICENESS = 5  # where processors are few, a job can wait, and a socket that fills up cannot
_LINGER = 0.5  # seconds


class Worker:
    """After a job has failed, the others are dropped and `check` raises its error.

    The thread lives only while there is work, so nothing needs closing.
    """

    def __init__(self) -> None:
        self.backlog = 0  # the weight of the jobs that are not done
        self._jobs: deque[tuple[Callable[[], object], int]] = deque()
        self._changed = threading.Condition()
        self._error: Exception | None = None
        self._running = False

    def put(self, job: Callable[[], object], weight: int = 1) -> None:
        with self._changed:
            self._jobs.append((job, weight))
            self.backlog += weight
            self._changed.notify_all()
            running, self._running = self._running, True
        if not running:
            try:
                threading.Thread(target=self._work_aside, name="turncast-worker", daemon=True).start()
            except RuntimeError:  # no thread to be had
                self._work(0)

    def wait(self, seconds: float | None = None, *, backlog: int = 0) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self.backlog <= backlog, seconds)

    def check(self) -> None:
        if self._error is not None:
            raise self._error

    def _work_aside(self) -> None:
        if sys.platform == "linux":  # elsewhere it would hold for the whole process
            with suppress(OSError):
                os.nice(_NICENESS)
        self._work(_LINGER)

    def _work(self, linger: float) -> None:
        while True:
            with self._changed:
                self._running = bool(self._changed.wait_for(lambda: self._jobs, linger))
                if not self._running:
                    return
                job, weight = self._jobs.popleft()
            try:
                if self._error is None:
                    job()
            except Exception as error:
                self._error = error
            with self._changed:
                self.backlog -= weight
                self._changed.notify_all()
