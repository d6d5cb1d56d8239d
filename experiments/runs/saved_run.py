"""A run read back from its logs."""

import dataclasses
import heapq
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from functools import cache
from pathlib import Path
from typing import Any

from turncast.channel import events as channel_events
from turncast.experiments.runs.logs import LogReader
from turncast.experiments.runs.measures import Measured, Tally
from turncast.experiments.runs.recorded import Recorded
from turncast.experiments.runs.run_folder import RunFolder, station_name
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.scenario.loading import load_scenario, parse_scenario, with_overrides
from turncast.node import events as node_events

_EVENTS_AT_ONCE = 4
_KINDS = {
    kind.__name__: kind for kind in typing.get_args(node_events.Event | channel_events.Event | Recorded)
}


@dataclass(frozen=True, slots=True, kw_only=True)
class SavedRun:
    folder: Path
    scenario: Scenario
    against: Scenario  # what it is to be judged by
    seed: int | None
    clock: str  # "real" or "virtual"
    measured: Measured
    logs: dict[int | None, Path]  # by station, with the channel's under None
    warnings: tuple[str, ...]  # about logs that are cut off or missing
    running: bool = False  # a log was still being written
    outside: bool = False  # the channel carried other programs' frames, so there is no transfer to verify

    @property
    def problem(self) -> str | None:
        return None if self.outside else self.measured.problem

    def events(self, station: int | None) -> Iterator[Any]:
        """One log's events, read afresh, as the dataclasses of the cores or of the channel."""
        if station in self.logs:
            yield from (event for event, _ in _events(LogReader(self.logs[station])))


def read_run(folder: Path, overrides: Mapping[str, str] | None = None) -> SavedRun:
    """Logs are known by their first lines and not by their names, so those made by hand will do.

    `folder` may also be one log. `overrides` are keys in which the scenario that it is judged by differs
    from its own.
    """
    readers, warnings = _open_logs(_log_paths(folder))
    if not readers and not warnings:
        what = "holds no logs (*.jsonl)" if folder.is_dir() else "is not a turncast log"
        raise ValueError(f"{folder} {what}. Give the folder in which a run left its logs.")
    folder = folder if folder.is_dir() else folder.parent
    told = readers[None].configuration if None in readers else {}
    outside = list(readers) == [None] and _carried_other_programs(readers[None])
    scenario = _scenario(RunFolder(folder), told.get("scenario"), outside)
    against = with_overrides(scenario, dict(overrides)) if overrides else scenario
    for station, reader in readers.items():
        if (station or 0) > scenario.receivers:
            raise ValueError(
                f"{reader.path} is of receiver {station}, whom the run's scenario does not have."
            )
    # Frames cannot be held against other links than the run had.
    same_links = against.receivers == scenario.receivers and against.network.keys() == scenario.network.keys()
    measured = _tally(against if same_links else scenario, readers)
    running = any(reader.live for reader in readers.values())
    for reader in readers.values():
        if reader.first_line > 1:
            warnings.append(f"{reader.path} holds earlier runs. It is read from line {reader.first_line} on.")
        if reader.cut and not running:
            warnings.append(f"{reader.path} was cut off in line {reader.line}. The lines before it are used.")
    absent = [station_name(k) for k in (None, *range(scenario.receivers + 1)) if k not in readers]
    if absent and not outside:
        more = f" and {len(absent) - 5} more" if len(absent) > 5 else ""
        warnings.append(f"{folder} holds no log of: {', '.join(absent[:5])}{more}.")
    if None in readers and not readers[None].cut and measured.digest is None and not running:
        warnings.append(f"{readers[None].path} ends before the channel's summary, so there is no digest.")
    return SavedRun(
        folder=folder,
        scenario=scenario,
        against=against,
        seed=seed if type(seed := told.get("seed")) is int else None,
        clock="virtual" if told.get("clock") == "virtual" else "real",
        measured=measured,
        logs={station: reader.path for station, reader in readers.items()},
        warnings=tuple(warnings),
        running=running,
        outside=outside,
    )


def _log_paths(given: Path) -> list[Path]:
    if given.is_dir():
        return sorted(path for path in given.glob("*.jsonl") if path.is_file() and path.name[0] != ".")
    if not given.is_file():
        what = "is not a folder" if given.exists() else "does not exist"
        raise ValueError(f"{given} {what}. Give the folder in which a run left its logs.")
    return [given]


def _carried_other_programs(channel: LogReader) -> bool:
    """Earlier releases did not say. But our stations attach first, and those of --forward never do."""
    told = channel.configuration
    if "outside" in told or told.get("clock") == "virtual":
        return told.get("outside") is True
    return next((record["event"] for record in LogReader(channel.path)), "Attached") != "Attached"


def _tally(scenario: Scenario, readers: Mapping[int | None, LogReader]) -> Measured:
    """Read the logs side by side, always on with the one that is furthest behind in link time."""
    tally = Tally(scenario)
    logs = [(0, place, station, _events(reader)) for place, (station, reader) in enumerate(readers.items())]
    while logs:
        _, place, station, events = heapq.heappop(logs)
        for count, (event, wall) in enumerate(events):
            try:
                tally.add(station, event, wall)
            except (IndexError, OverflowError):
                reader = readers[station]
                raise ValueError(
                    f"{reader.path}, line {reader.line}: this does not fit the scenario."
                ) from None
            if count >= _EVENTS_AT_ONCE and logs and event.time > logs[0][0]:
                heapq.heappush(logs, (event.time, place, station, events))
                break
    return tally.measured()


def _open_logs(paths: list[Path]) -> tuple[dict[int | None, LogReader], list[str]]:
    readers: dict[int | None, LogReader] = {}
    warnings = []
    for path in paths:
        reader = LogReader(path) if _is_ours(path) else None
        if reader is None:
            continue
        if reader.cut:
            warnings.append(f"{path} was cut off in its first line.")
            continue
        station = {"channel": None, "sender": 0}.get(reader.role, reader.station)
        if station is None and reader.role != "channel":
            raise ValueError(f"{path} does not say which receiver wrote it. Start receivers with --id.")
        if station in readers:
            raise ValueError(
                f"{readers[station].path} and {path.name} are both logs of the {station_name(station)}. "
                "Keep one run in a folder."
            )
        readers[station] = reader
    return readers, warnings


def _is_ours(path: Path) -> bool:
    """A folder may hold other JSON Lines, which are passed over unless they bear a log's name."""
    with path.open("rb") as file:
        return b'"turncast-log"' in file.read(200) or path.name.startswith(
            ("sender.", "channel.", "receiver-")
        )


def _scenario(folder: RunFolder, logged: object, outside: bool) -> Scenario:
    if folder.scenario.exists() and not outside:
        return load_scenario(folder.scenario)
    if isinstance(logged, str):
        label = f"the scenario in the channel's log in {folder.path}"
        return parse_scenario(logged, folder.path, label=label, stations=not outside)
    raise ValueError(f"{folder.path} holds neither {folder.scenario.name} nor the channel's log. Add either.")


def _events(reader: LogReader) -> Iterator[tuple[Any, int]]:
    for record in reader:
        # A later release may add events and fields without changing the version.
        if kind := _KINDS.get(record["event"]):
            try:
                event, wall = _reader(kind)(record), _reader(int)(record["wall"])
            except (KeyError, TypeError, ValueError):
                raise reader.damaged() from None
            yield event, wall


def _integers(values: Any) -> tuple[int, ...]:
    """Most of a log is these, so they are checked all at once."""
    if type(values) is not list or not set(map(type, values)) <= {int}:
        raise TypeError(values)
    if values and not -(2**64) < min(values) <= max(values) < 2**64:
        raise TypeError(values)
    return tuple(values)


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    """Makes a value of this type from JSON, or raises KeyError, TypeError or ValueError."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin is types.UnionType:
        present = _reader(parts[0])
        return lambda value: None if value is None else present(value)
    if origin is tuple and parts[0] is int:
        return _integers
    if origin is tuple:
        is_list, item = _reader(list), _reader(parts[0])
        return lambda value: tuple(map(item, is_list(value)))
    if origin is dict:
        is_dict, entry = _reader(dict), _reader(parts[1])
        return lambda value: {key: entry(each) for key, each in is_dict(value).items()}
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        fields = [(name, _reader(part)) for name, part in typing.get_type_hints(kind).items()]
        return lambda value: kind(**{name: read(value[name]) for name, read in fields if name in value})
    if issubclass(kind, Enum):
        return lambda value: kind(value)

    def checked(value: Any) -> Any:
        if type(value) is not kind or (kind is int and not -(2**64) < value < 2**64):
            raise TypeError(kind)
        return value

    return checked
