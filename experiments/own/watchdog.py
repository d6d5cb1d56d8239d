"""Interrupts a protocol that computes for ever without awaiting anything.

Only the host's clock can tell that. A thread looks at intervals, and raises `Stuck` in the protocol's own
thread, so that the traceback has the user's line. Unlike a signal, that also works on a Dask worker.
"""

import ctypes
import threading
from typing import Self

PATIENCE = 20.0  # seconds
_LOOKS = 40  # counted, so that time for which the process was suspended does not count


class Stuck(BaseException):
    """No `Exception`, so that a protocol's `except Exception` lets it through."""


class Watchdog:
    """Watches the thread that enters it. That thread calls `arm` and `disarm` around each step."""

    def __init__(self) -> None:
        self.patience = PATIENCE
        self._looks: int | None = None  # since the step began
        self._lock, self._closed = threading.Lock(), threading.Event()

    def __enter__(self) -> Self:
        self._watched = ctypes.c_ulong(threading.get_ident())
        threading.Thread(target=self._watch, name="turncast watchdog", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()

    def arm(self) -> None:
        self._looks = 0

    def disarm(self) -> None:
        with self._lock:
            self._looks = None

    def _watch(self) -> None:
        while not self._closed.wait(self.patience / _LOOKS):
            with self._lock:
                if self._looks is None:
                    continue
                self._looks += 1
                if self._looks > _LOOKS:  # at every look from now on, since a bare `except` may swallow it
                    ctypes.pythonapi.PyThreadState_SetAsyncExc(self._watched, ctypes.py_object(Stuck))
