"""The image that a testbed's containers run, built from the very source that is running now."""

import contextlib
import hashlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from importlib import metadata, util
from pathlib import Path

from turncast.experiments.testbed.docker.engine import docker, gist

DEFAULT_BASE = "python:3.11-slim"
BASE_VARIABLE = "TURNCAST_BASE_IMAGE"

_PACKAGES = ("channel", "cli", "coding", "experiments", "model", "node")
_DOCKERFILE = "experiments/data/Dockerfile"
_BASE_LABEL = "turncast.base"  # the ID of the base, whose name may come to mean another image
_DESCRIBE_PYTHON = (
    "import platform, sys; print(*sys.version_info[:2], platform.machine(), platform.libc_ver()[1])"
)
_OLDEST_GLIBC = 17  # 2.17, which wheels also call manylinux2014


def base_image() -> str:
    return os.environ.get(BASE_VARIABLE, "").strip() or DEFAULT_BASE


def image_name() -> str:
    """Changes whenever the source, the dependencies or the base's name does. Needs no engine."""
    return _name(dict(_context()), base_image())


def find_or_build_image(tell: Callable[[str], None]) -> str:
    """The image's name, once the engine has it. `tell` hears of each slow step before it is taken."""
    files, base = dict(_context()), base_image()
    name = _name(files, base)
    built_on = _inspect(name, f'{{{{index .Config.Labels "{_BASE_LABEL}"}}}}')
    base_id = _inspect(base, "{{.Id}}")
    if built_on and base_id in (None, built_on):
        return name
    if base_id is None:
        tell(f"Pulling {base}.")
        try:
            docker("pull", "--", base, timeout=None)
        except ChildProcessError as error:
            raise ChildProcessError(
                f"There is no base image {base}. Set {BASE_VARIABLE} to one with Python and pip. ({error})"
            ) from None
        base_id = _inspect(base, "{{.Id}}")
    tell(f"Building {name} on {base}. Later runs will reuse it.")
    wheel_options = _wheel_options(base)
    with tempfile.TemporaryDirectory(prefix="turncast-image-") as context:
        for path, data in files.items():
            Path(context, path).parent.mkdir(parents=True, exist_ok=True)
            Path(context, path).write_bytes(data)
        if problem := _fetch_wheels(wheel_options, context):
            tell(f"The build will download its own dependencies, as pip here could not: {problem}")
        options = ["--build-arg", f"BASE_IMAGE={base}", "--label", f"{_BASE_LABEL}={base_id}", "--tag", name]
        _build(context, options if problem else [*options, "--network", "none"])
    return name


def _context() -> Iterator[tuple[str, bytes]]:
    """The files that the Dockerfile takes from a checkout, wherever this turncast was installed."""
    version, needs = json.dumps(metadata.version("turncast")), json.dumps(_dependencies())
    tables = f"[project]\nversion = {version}\n[tool.turncast.dependencies]\ninstalled = {needs}\n"
    yield "pyproject.toml", tables.encode()
    for package in _PACKAGES:
        spec = util.find_spec(f"turncast.{package}")
        assert spec and spec.origin
        folder = Path(spec.origin).parent
        for path in sorted([*folder.rglob("*.py"), *folder.glob("data/**/*")]):
            parts = path.relative_to(folder).parts
            if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in parts):
                yield "/".join((package, *parts)), path.read_bytes()


def _dependencies() -> list[str]:
    return sorted(need for need in metadata.requires("turncast") or () if "extra ==" not in need)


def _name(files: Mapping[str, bytes], base: str) -> str:
    listing = [(path, hashlib.sha256(data).hexdigest()) for path, data in sorted(files.items())]
    return f"turncast:{hashlib.sha256(json.dumps([base, listing]).encode()).hexdigest()[:16]}"


def _inspect(image: str, template: str) -> str | None:
    try:
        return docker("image", "inspect", "--format", template, "--", image)
    except ChildProcessError:
        return None


def _wheel_options(base: str) -> list[str]:
    """What tells pip to fetch wheels for the base's Python instead of its own."""
    run = ("run", "--rm", "--network", "none", "--entrypoint", "python3")
    with contextlib.suppress(ValueError, ChildProcessError):
        major, minor, machine, glibc = docker(*run, "--", base, "-c", _DESCRIBE_PYTHON).split()
        if (int(major), int(minor)) >= (3, 11):
            tags = ["manylinux2014"]
            tags += [f"manylinux_2_{each}" for each in range(_OLDEST_GLIBC, int(glibc.split(".")[1]) + 1)]
            return [f"--python-version={major}.{minor}", *(f"--platform={tag}_{machine}" for tag in tags)]
    raise ValueError(
        f"The base image {base} does not run Python 3.11 or later on glibc as python3. "
        f"Set {BASE_VARIABLE} to one that does, such as {DEFAULT_BASE}."
    )


def _fetch_wheels(options: list[str], into: str) -> str | None:
    """None, or why there are no wheels.

    The caller's pip knows the site's index, proxy and certificates, and has a cache. A build container
    has none of them, and to pass them in would leave them in its layers.
    """
    pip = (sys.executable, "-P", "-m", "pip", "download", "--quiet", "--no-input", "--only-binary=:all:")
    done = subprocess.run(
        [*pip, "--implementation=cp", *options, "--dest", into, *_dependencies()],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        errors="replace",
    )
    if not done.returncode:
        return None
    for wheel in Path(into).glob("*.whl"):
        wheel.unlink()
    return gist(done.stderr)


def _build(context: str, options: list[str]) -> None:
    done = subprocess.run(
        ["docker", "build", "--force-rm", "--file", os.path.join(context, _DOCKERFILE), *options, context],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    )
    if done.returncode:
        descriptor, log = tempfile.mkstemp(prefix="turncast-build-", suffix=".log")
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(done.stdout)
        raise ChildProcessError(f"The image did not build, and {log} has the details: {gist(done.stdout)}")
