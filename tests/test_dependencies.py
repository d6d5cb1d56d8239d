"""turncast installs and runs where llvmlite has no wheel, and so without numba and galois too."""

import os
import runpy
import subprocess
import sys

import pytest
from packaging.requirements import Requirement

from support import ROOT

PLAIN, FAST = {"click", "numpy"}, {"click", "galois", "llvmlite", "numpy"}


@pytest.mark.parametrize(
    ("built_on", "bits", "machine", "expected"),
    [
        ("x86_64-pc-linux-gnu", 64, "x86_64", FAST),
        ("aarch64-unknown-linux-gnu", 64, "aarch64", FAST),
        (None, 64, "AMD64", FAST),
        ("x86_64-alpine-linux-musl", 64, "x86_64", PLAIN),
        ("arm-unknown-linux-gnueabihf", 32, "armv7l", PLAIN),
        ("arm-unknown-linux-gnueabihf", 32, "aarch64", PLAIN),
        ("x86_64-pc-linux-gnu", 64, "armv7l", PLAIN),
    ],
    ids=[
        "PC",
        "64-bit Pi",
        "Windows",
        "Alpine",
        "Pi",
        "32-bit Pi on a 64-bit kernel",
        "a PC's wheel on a Pi",
    ],
)
def test_llvmlite_is_required_only_where_it_has_wheels(monkeypatch, built_on, bits, machine, expected):
    dependencies = runpy.run_path(str(ROOT / "setup.py"))["dependencies"]
    with monkeypatch.context() as patch:
        patch.setattr("sysconfig.get_config_var", {"HOST_GNU_TYPE": built_on}.get)
        patch.setattr("sys.maxsize", 2 ** (bits - 1) - 1)
        listed = dependencies()
    needs, system = map(Requirement, listed), {"platform_machine": machine}
    assert {each.name for each in needs if not each.marker or each.marker.evaluate(system)} == expected


@pytest.fixture
def without_llvm(tmp_path):
    """Runs a command in which, as in all that it starts, the three cannot be imported."""
    hide = "import sys; sys.modules.update(galois=None, llvmlite=None, numba=None)"
    (tmp_path / "sitecustomize.py").write_text(hide)

    def run(*arguments):
        command = [sys.executable, "-m", "turncast.cli", *arguments]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    return run


@pytest.mark.slow
def test_a_large_transfer_is_coded_by_numpy_alone(without_llvm):
    done = without_llvm("run", "geo-file", "--blocks", "8", "--clock", "virtual")
    assert done.returncode == 0 and "Coding will be slower" in done.stderr


def test_a_field_that_takes_galois_is_refused_with_those_that_do_not(without_llvm, tmp_path):
    done = without_llvm("run", "--field-bits", "4", "--blocks", "1")
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "needs galois" in done.stderr and "1, 8, 16 or 20" in done.stderr
    assert not (tmp_path / "turncast-runs").exists()
