"""What every testbed is given: a checked job with its own folder, and an observer to tell how it goes."""

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from turncast.experiments.own.code import OwnCode
from turncast.experiments.own.policy import OwnPolicy
from turncast.experiments.own.protocol import OwnProtocol
from turncast.experiments.prediction.expectation import predict
from turncast.experiments.runs.run_folder import DEFAULT_PARENT, RunFolder, create_run_folder
from turncast.experiments.runs.verdict import FEWEST_BLOCKS, FEWEST_FRAMES
from turncast.experiments.scenario.definition import Scenario, medium_settings
from turncast.experiments.scenario.key_values import MAX_BLOCKS_PER_TURN
from turncast.experiments.scenario.loading import with_overrides
from turncast.experiments.testbed.own_virtual import rehearse
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.random_payload import fewest_blocks, filler_bytes, filler_size, write_filler
from turncast.node.core import SECOND
from turncast.node.delivery.sources.file_source import FileSource
from turncast.node.quantities import format_size
from turncast.node.sending.sizing import MOST_CHOSEN_PACKETS
from turncast.node.settings import MAX_WINDOW_BYTES

# A run that is given nothing to send is sized for this much link time, up to these.
_DEFAULT_SECONDS = 15
_DEFAULT_BLOCKS = 30
_DEFAULT_BYTES = 4 << 20
_DEFAULT_FRAMES = 3 * FEWEST_FRAMES // 2  # and for no less than a verdict takes
_STORING_RATE = 500e6  # bytes a second that a small host decodes, hashes and writes, for all its receivers


class Observer(Protocol):
    def progress(self, done: int, total: int | None) -> None:
        """Bytes of the stream, as the sender counts them."""

    def warn(self, message: str) -> None: ...


@dataclass(frozen=True, slots=True)
class Job:
    scenario: Scenario
    seed: int
    paths: tuple[Path, ...]  # what to send; absolute
    folder: RunFolder
    pcap: Path | None = None
    code: OwnCode | None = None
    notes: tuple[str, ...] = ()  # on what differs from the scenario as it was given

    def own_file(self, station: int) -> Path | None:
        """For a protocol of the user's own: station 0's data, or where a receiver's copy goes."""
        if not self.paths:
            return None
        return self.folder.copies(station) / self.paths[0].name if station else self.paths[0]


def prepare_job(
    scenario: Scenario,
    seed: int,
    *,
    paths: Sequence[Path] = (),
    blocks: int | None = None,
    out: Path | None = None,
    pcap: Path | None = None,
    code: OwnCode | None = None,
    real_time: bool = False,
) -> Job:
    """Check everything, and only then make the folder. Without `paths`, seeded random bytes are sent.

    A protocol of the user's own gets those only if `blocks` is given.
    """
    absolute = tuple(Path(os.path.abspath(path)) for path in paths)
    size = check_inputs(paths, out)
    if pcap and os.path.lexists(pcap):
        raise ValueError(f"{pcap} exists already. Remove it, or name another file.")
    if pcap and not pcap.parent.is_dir() and pcap.parent != out:
        raise ValueError(f"{pcap}: there is no folder {pcap.parent}. Make it first.")
    if scenario.own_protocol and (len(paths) > 1 or any(map(Path.is_dir, paths))):
        raise ValueError(
            "A protocol of your own gets the bytes of one file. Give one, such as a tar archive."
        )
    filled = not paths and (blocks is not None or not scenario.own_protocol)
    if filled:
        size = default_size(scenario) if blocks is None else filler_size(scenario, blocks)
        _check_room(size * (scenario.receivers + 1), out or DEFAULT_PARENT)
    notes: tuple[str, ...] = ()
    if real_time and (bound := _storable_blocks(scenario, size)):
        scenario = with_overrides(scenario, {"blocks_per_turn": str(bound)})
        notes = (
            f"Up to {bound} blocks a turn are what receivers can store in real time. "
            "Give --blocks-per-turn for more.",
        )
    medium_settings(scenario, seed)
    briefings(scenario, seed)
    # A function that is no file's may note things in its caller's variables, and must do so only once.
    if real_time and isinstance(code, OwnProtocol) and code.file:
        data = filler_bytes(seed, size) if filled else paths[0].read_bytes() if paths else None
        rehearse(scenario, seed, code, data)
    folder = create_run_folder(out, scenario)
    sent = (write_filler(folder.path.absolute(), seed, size),) if filled else absolute
    return Job(scenario, seed, sent, folder, pcap, code, notes)


def _storable_blocks(scenario: Scenario, size: int) -> int | None:
    """The blocks that receivers can store before their answer is due, or None if no bound is needed.

    One repair packet can free all the blocks behind it, and in link time storing them takes none.
    """
    if scenario.blocks_per_turn is not None or scenario.own_protocol:
        return None
    spare = min(link.first_delay for link in scenario.links) / SECOND / scenario.speed
    most = max(MAX_WINDOW_BYTES, int(spare * _STORING_RATE / scenario.receivers))
    packets = MOST_CHOSEN_PACKETS if "block_packets" in scenario.choose else scenario.block_packets
    blocks = min(max(2, most // (packets * scenario.payload)), MAX_BLOCKS_PER_TURN)
    return blocks if size > most else None


def check_code(scenario: Scenario, code: OwnCode | None, *, containers: bool = False) -> None:
    """Refuse a scenario that names code which is not given, and code that the scenario would not use."""
    OwnProtocol.require(scenario.own_protocol, code)
    OwnPolicy.require(scenario.own_policy, code)
    if isinstance(code, OwnPolicy) and not scenario.own_policy:
        raise ValueError(f'scheme = "{scenario.scheme}" asks no policy for its bursts. Use "coded".')
    if code and containers and not code.file:
        raise ValueError(f'A container cannot reach {code.name}. Give {code.KEY}_from="FILE.py:NAME".')


def check_inputs(paths: Sequence[Path], out: Path | None) -> int:
    """Returns about how many bytes they make."""
    for path in paths:
        _check_input(path, out or DEFAULT_PARENT)
    if not paths:
        return 0
    with FileSource([Path(os.path.abspath(path)) for path in paths], resumable=False) as source:
        return source.size


def _check_input(path: Path, out: Path) -> None:
    if not path.exists():
        raise ValueError(f"{path}: there is no such file. Check the name after --file.")
    if not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path} is neither a file nor a folder. Save what it yields to a file first.")
    if out.resolve().is_relative_to(path.resolve()):
        raise ValueError(f"{path} would hold the run's own folder, {out}. Give an --out outside it.")


def _check_room(needed: int, out: Path) -> None:
    existing = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    if needed > (free := shutil.disk_usage(existing).free):
        raise ValueError(
            f"The copies would take {format_size(needed)}, and {existing} has {format_size(free)} free. "
            "Send fewer blocks."
        )


def default_size(scenario: Scenario) -> int:
    packets = -(-_DEFAULT_FRAMES // scenario.receivers)
    if not scenario.block_protocol:
        goodput = scenario.rates.first / 8 * (1 - max(link.loss.mean for link in scenario.links))
        least = packets * scenario.payload
        return max(least, min(_DEFAULT_BYTES, round(_DEFAULT_SECONDS * goodput)))
    blocks = min(
        _DEFAULT_BLOCKS, int(_DEFAULT_SECONDS / (predict(scenario).model_seconds or _DEFAULT_SECONDS))
    )
    enough = max(FEWEST_BLOCKS, -(-packets // scenario.block_packets), fewest_blocks(scenario))
    return filler_size(scenario, max(blocks, enough))
