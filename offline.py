"""Installs drdm_fast on a host that has PyTorch and a compiler, but no network.

Run `gather` where there is a network, copy the whole checkout to the host, and run `install` there.
"""

import argparse
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent
WHEELS = ROOT / "wheelhouse"
TO_INSTALL = WHEELS / "requirements.txt"
# PyTorch brings Triton. SciPy and Matplotlib together are larger than all the rest, and are
# imported only where they are used. Only a test uses pandas.
_LEFT_OUT = "torch", "triton", "scipy", "matplotlib", "pandas"
_CMAKE = "cmake>=3.26,<3.27"  # 24 MB, where later ones are 30. A host's own is used if it will do.
_GLIBC = 17, 24, 26, 27, 28  # pip matches a wheel's version exactly, so each is named


def _name(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def _pip(*arguments: object) -> None:
    if status := subprocess.run([sys.executable, "-m", "pip", *map(str, arguments)]).returncode:
        raise SystemExit(status)


def gather(python: str, machine: str, also: list[str], has: list[str]) -> None:
    """Fill wheelhouse/ with what it takes to build, run and test."""
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, present = settings["project"], {_name(name) for name in has}
    wanted = [*project["dependencies"], *project["optional-dependencies"]["test"]]
    wanted = [each for each in wanted if _name(each) not in {*_LEFT_OUT, *present}] + also
    tools = [*settings["build-system"]["requires"], *[_CMAKE] * ("cmake" not in present)]
    platforms = [f"manylinux_2_{glibc}" for glibc in _GLIBC] + ["manylinux2014"]
    target = [f"--platform={each}_{machine}" for each in platforms] + [f"--python-version={python}"]
    for stale in WHEELS.glob("*.whl"):
        stale.unlink()
    _pip("download", "--quiet", "--only-binary=:all:", f"--dest={WHEELS}", *target, *wanted, *tools)
    if "numpy" in present:  # Other wheels have brought it along.
        for wheel in WHEELS.glob("numpy-*.whl"):
            wheel.unlink()
    TO_INSTALL.write_text("\n".join(wanted) + "\n")
    size = sum(wheel.stat().st_size for wheel in WHEELS.glob("*.whl"))
    print(f"{WHEELS} holds {size / 1e6:.1f} MB, for Python {python} on Linux {machine}")


def install() -> None:
    """Add what this environment lacks from wheelhouse/, and build the package."""
    if not TO_INSTALL.exists():
        raise SystemExit(f"{WHEELS} is not there: run `python offline.py gather` where pip works")
    import torch

    # Building for the GPUs at hand is quicker than for every generation.
    cards = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
    if generations := sorted({f"{major}{minor}" for major, minor in cards}):
        os.environ.setdefault("CUDAARCHS", ";".join(generations))
    offline = "install", "--no-index", f"--find-links={WHEELS}"
    _pip(*offline, "--requirement", TO_INSTALL)
    _pip(*offline, "--no-deps", ROOT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("install", help=install.__doc__)
    add = commands.add_parser("gather", help=gather.__doc__).add_argument
    add("--python", default="3.12", help="the host's version (default: 3.12)")
    add("--machine", default="x86_64", help="the host's processor (default: x86_64)")
    add("--also", nargs="+", default=[], metavar="NAME", help="more, such as scipy matplotlib")
    add("--has", nargs="+", default=[], metavar="NAME", help="what to leave out: numpy cmake")
    arguments = parser.parse_args()
    if arguments.command == "gather":
        gather(arguments.python, arguments.machine, arguments.also, arguments.has)
    else:
        install()


if __name__ == "__main__":
    main()
