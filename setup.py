"""Chooses the dependencies. All else is in pyproject.toml.

llvmlite has no wheels for musl or for 32-bit systems, and is hard to build. Environment markers can see
neither musl nor a 32-bit Python on a 64-bit kernel, as Raspberry Pi OS has. The Python that installs can.
"""

import sys
import sysconfig
import tomllib
from pathlib import Path

# For a wheel that is built on one machine and installed on another.
_MARKER = " or ".join(f'platform_machine == "{name}"' for name in ("x86_64", "AMD64", "aarch64", "arm64"))


def dependencies() -> list[str]:
    project = tomllib.loads(Path(__file__).with_name("pyproject.toml").read_text("utf-8"))
    listed = project["tool"]["turncast"]["dependencies"]
    if "musl" in (sysconfig.get_config_var("HOST_GNU_TYPE") or "") or sys.maxsize < 2**32:
        return listed["everywhere"]
    return listed["everywhere"] + [f"{each}; {_MARKER}" for each in listed["with-llvm"]]


if __name__ == "__main__":
    from setuptools import setup

    setup(install_requires=dependencies())
