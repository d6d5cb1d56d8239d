"""A job as a Compose file, written for a person to read and edit."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from turncast.experiments.runs.run_folder import station_name
from turncast.experiments.scenario.definition import Scenario
from turncast.experiments.testbed.docker.engine import Engine
from turncast.experiments.testbed.job import Job, check_inputs

NAME = "compose.yaml"
MAX_RECEIVERS = 200  # Docker may give a network as few as 253 addresses

_PORT = 9000
_FOLDER = "/testbed"
_BARE = re.compile(r"--[a-z]+|/?[a-z][a-z0-9]*([-./][a-z0-9]+)+|channel|send|receive|attach")

_OPENING = """\
# A turncast testbed: the channel, the sender and {receivers} on a network of their own.
# They may start in any order, and each exits when the transfer is over.
#
#   docker compose up       run it (docker-compose will do as well)
#   docker compose ps -a    see each exit status
#   docker compose down     remove the containers and the network
#   turncast report DIR     judge the logs, where DIR is what is mounted at /testbed
#
# The link and the protocol are set in DIR/scenario.toml. A second run adds to the logs, and
# `report` reads the latest.
"""


def service_name(station: int | None) -> str:
    return station_name(station).replace(" ", "-")


def check_for_containers(
    scenario: Scenario, paths: Sequence[Path], out: Path | None, pcap: Path | None = None
) -> None:
    """Refuse, before minutes go into an image, bad inputs and whatever works only between processes."""
    if scenario.receivers > MAX_RECEIVERS:
        raise ValueError(
            f"receivers = {scenario.receivers} is more than a testbed starts as containers "
            f"({MAX_RECEIVERS}). Use `turncast run --clock virtual`."
        )
    check_inputs(paths, out)
    for path in [*paths, out or Path(), *filter(None, [pcap])]:
        try:
            f"{path.absolute()}{os.path.realpath(path)}".encode()
        except UnicodeEncodeError:
            raise ValueError(
                f"{path.absolute()}: Docker mounts only paths that are UTF-8. Rename it, or use another."
            ) from None
    for path in paths:
        for link in _links_that_leave(Path(os.path.realpath(path))):
            raise ValueError(
                f"{link} is a link that a container, which sees only {path}, could not follow. "
                "Make it a relative link within that folder, or put the file in its place."
            )


def compose_text(job: Job, image: str, engine: Engine, *, beside_logs: bool = False) -> str:
    """With `beside_logs` the file is to lie in the run's folder, and the two can be moved together."""
    receivers, folder = job.scenario.receivers, job.folder
    root = Path(os.path.realpath(folder.path))
    shared = _mount("." if beside_logs else str(root), _FOLDER)
    # Containers start far more slowly than processes, and one after another.
    patience = f"--patience {120 + 3 * receivers}"

    def command(station: int | None, *lines: str | list[str]) -> Iterator[str]:
        yield from (f"  {service_name(station)}:", "    <<: *station", "    command: [")
        for line in (*lines, f"{patience} --log {folder.log(station).name}"):
            yield f"      {', '.join(map(_scalar, line.split() if isinstance(line, str) else line))},"
        yield "    ]"

    def volumes(mounts: list[str]) -> list[str]:
        return ["    volumes:", "      - *folder", *(f"      - {each}" for each in mounts)] if mounts else []

    inputs, input_mounts = [], []
    for number, path in enumerate(job.paths, 1):
        if path.parent.resolve() == root and not path.is_symlink():
            inputs.append(f"{_FOLDER}/{path.name}")
        else:  # under a folder each, since a file is sent by the last part of its path
            inputs.append(f"/input/{number}/{path.name}")
            input_mounts.append(_mount(os.path.realpath(path), inputs[-1], ", read_only: true"))
    own, own_mounts = [], []
    if job.code and (code := job.code.file):  # with its folder, from which it may import
        kind = job.code.KEY
        own = [[f"--{kind}-from", f"/{kind}/{os.path.basename(code.path)}:{code.attribute}"]]
        own_mounts = [_mount(os.path.dirname(code.path), f"/{kind}", ", read_only: true")]
    capture, capture_mounts = [], []
    if job.pcap:
        outside = (parent := job.pcap.parent.resolve()) != root
        capture = [["--pcap", f"{'/capture' if outside else _FOLDER}/{job.pcap.name}"]]
        capture_mounts = [_mount(str(parent), "/capture")] * outside

    attach = f"--channel channel:{_PORT}"
    listen = f"--listen 0.0.0.0:{_PORT} --once --seed {job.seed}"
    lines = [
        _OPENING.format(receivers=f"{receivers} receiver{'s' * (receivers > 1)}"),
        "x-station: &station",
        f"  image: {_scalar(image)}  # from `turncast compose --build-only`",
        "  pull_policy: never",
        *_identity(engine),
        '  security_opt: ["no-new-privileges:true"]',
        "  networks: [link]",
        "  dns: [127.0.0.1]  # so that a service which is not up yet is not looked for elsewhere",
        f"  working_dir: {_FOLDER}",
        "  volumes:",
        f"    - &folder {shared}",
        "",
        "services:",
        *command(None, f"channel {folder.scenario.name} {listen} --quiet", *capture),
        *volumes(capture_mounts),
    ]
    for k in range(receivers + 1):
        if job.scenario.own_protocol:
            files = [f"{folder.copies(k).name}/{path.name}" for path in job.paths] if k else inputs
            station = command(
                k, f"attach --id {k} {attach} --quiet", *own, *(["--file", each] for each in files)
            )
            lines += ["", *station, *volumes(own_mounts if k else input_mounts + own_mounts)]
        elif k == 0:
            lines += [
                "",
                *command(0, ["send", *inputs], *own, f"{attach} --quiet"),
                *volumes(input_mounts + own_mounts),
            ]
        else:
            lines += [
                "",
                *command(k, f"receive --id {k} --into {folder.copies(k).name} --once {attach} --quiet"),
            ]
    return "\n".join([*lines, "", "networks:", "  link:", "    internal: true", ""])


def _identity(engine: Engine) -> Iterator[str]:
    """Whoever asks for the run must be able to read its inputs, and must own what it leaves."""
    yield "  cap_drop: [ALL]"
    if not hasattr(os, "getuid"):  # on Windows, Docker Desktop sees to that
        return
    user, group = (0, 0) if engine.rootless else (os.getuid(), os.getgid())
    if user == 0:
        yield "  cap_add: [DAC_OVERRIDE]  # root reaches other users' files here too"
    yield f'  user: "{user}:{group}"  # so that the logs and the copies are yours'
    if user and (others := sorted(set(os.getgroups()) - {group})):
        yield f"  group_add: [{', '.join(_scalar(str(each)) for each in others)}]"
    if engine.remapped:
        yield "  userns_mode: host"


def _mount(source: str, target: str, more: str = "") -> str:
    return f"{{type: bind, source: {_scalar(source)}, target: {_scalar(target)}{more}}}"


def _scalar(text: str) -> str:
    """Text that YAML reads as a string, and in which Compose finds no variable."""
    if _BARE.fullmatch(text):
        return text
    escaped = text.replace("\\", "\\\\").replace('"', '\\"').replace("$", "$$")
    return '"' + "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in escaped) + '"'


def _links_that_leave(root: Path) -> Iterator[Path]:
    """Links to files, which a sender follows, that would break if `root` were mounted elsewhere."""
    for parent, _, names in os.walk(root):
        for link in (Path(parent, name) for name in names):
            if link.is_symlink() and link.is_file():
                step = Path(os.path.normpath(link.parent.relative_to(root) / link.readlink()))
                beside = root / step.parent
                if step.is_absolute() or step.parts[0] == ".." or beside.resolve() != beside:
                    yield link
