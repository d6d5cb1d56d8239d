"""The finished trials of a sweep or a reproduction, kept so that the same command resumes.

The file is JSON Lines: a header that identifies the work, then one line for each finished trial. It is only
appended to, so a kill can spoil no more than the line that was being written.
"""

import hashlib
import json
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from turncast.experiments.sweeps.trial import Outcome, Trial

NAME = "journal.jsonl"
FORMAT = "turncast-journal"
VERSION = 1
_MAX_LINE = 16 << 20  # a protocol of the user's own may record much


def identity(trials: Sequence[Trial]) -> str:
    """Equal for the same trials in the same order, however their values were spelt."""
    digest = hashlib.sha256()
    scenarios = {text: hashlib.sha256(text.encode()).hexdigest() for text in {t.scenario for t in trials}}
    for trial in trials:
        digest.update(f"{scenarios[trial.scenario]} {trial.seed} {trial.size} {trial.real}\n".encode())
        if trial.code and trial.code.file:
            digest.update(f"{trial.code.file.digest}\n".encode())
    return digest.hexdigest()


class Journal:
    """Claims `folder` for these trials. `outputs` are the other files that the caller will write there."""

    def __init__(self, folder: Path, kind: str, trials: Sequence[Trial], outputs: Sequence[str]) -> None:
        self.path, self.trials = folder / NAME, trials
        self.outcomes: dict[int, Outcome] = {}
        self.other_release: str | None = None  # the one that began the work, unless it is this one
        if os.path.lexists(folder) and not folder.is_dir():
            raise ValueError(f"{folder} is not a folder. Give another --out.")
        if not self.path.exists():
            for name in (NAME, *outputs):
                if os.path.lexists(folder / name):
                    raise ValueError(f"{folder / name} exists already. Remove it, or give another --out.")
        folder.mkdir(parents=True, exist_ok=True)
        self._file = self.path.open("a+b")
        try:
            self._lock()
            self._load(
                {"format": FORMAT, "version": VERSION, "release": version("turncast"), "kind": kind}
                | {"identity": identity(trials)}
            )
        except BaseException:
            self._file.close()
            raise

    @property
    def unfinished(self) -> dict[int, Trial]:
        return {number: trial for number, trial in enumerate(self.trials) if number not in self.outcomes}

    def add(self, number: int, outcome: Outcome) -> None:
        recorded = {"recorded": outcome.recorded} if outcome.recorded else {}
        line = _line({"trial": number, "outcome": outcome.columns | recorded})
        self.outcomes[number] = outcome  # first, since Ctrl-C may come while the written line is being synced
        try:
            self._append(line)
        except OSError:
            del self.outcomes[number]
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _lock(self) -> None:
        if sys.platform == "win32":  # where two commands at once merely repeat each other's work
            return
        import fcntl

        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(
                f"{self.path.parent} is in use by another turncast. Wait for it, or give another --out."
            ) from None
        except OSError:
            pass  # some network file systems have no locks

    def _load(self, header: dict[str, Any]) -> None:
        self._file.seek(0)
        line, ours = self._file.readline(_MAX_LINE), _line(header)
        if ours.startswith(line):
            if line != ours:
                self._append(ours[len(line) :])
                return
        else:
            self._check(_parse(line), header)
        while following := self._file.readline(_MAX_LINE):
            line, record = following, _parse(following)
            number, outcome = record.get("trial"), Outcome.from_json(record.get("outcome"))
            # A spoilt line costs only its own trial, which is run again.
            if not (outcome and type(number) is int and 0 <= number < len(self.trials)):
                continue
            # A failure would only repeat itself on the virtual clock. On the real one, it may not.
            # And nothing shows whether code that is an object is still the same.
            trial = self.trials[number]
            if (outcome.sound or not trial.real) and trial.self_contained:
                self.outcomes[number] = outcome
        if not line.endswith(b"\n"):
            self._append(b"\n")

    def _check(self, found: dict[str, Any], header: dict[str, Any]) -> None:
        if found.get("format") != FORMAT:
            fault = f"{self.path} is not a turncast journal"
        elif found.get("version") != VERSION:
            fault = f"{self.path} has version {found.get('version')!a:.20}, and this turncast reads {VERSION}"
        elif any(found.get(field) != header[field] for field in ("kind", "identity")):
            fault = f"{self.path.parent} holds another {found.get('kind')!s:.20}, with other settings"
        else:
            if found.get("release") != header["release"]:
                self.other_release = f"{found.get('release')!s:.40}"
            return
        raise ValueError(f"{fault}. Give another --out.")

    def _append(self, data: bytes) -> None:
        self._file.write(data)
        self._file.flush()
        os.fsync(self._file.fileno())


def _line(record: dict[str, Any]) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _parse(line: bytes) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return record if isinstance(record, dict) else {}
