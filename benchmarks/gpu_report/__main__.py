"""Checks and measures the package on a GPU, in stages that each end within eight minutes.

Each result is written as it ends, and a failure stops neither its stage nor the next.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import torch

from ..record import ROOT
from .results import NOT_REACHED, Results, report
from .stages import STAGES

SECONDS = 460.0  # of a stage. Starting and ending it take less than the other 20.
_GRACE = 5.0  # seconds between asking a worker to end and killing it


def _arguments() -> argparse.Namespace:
    listed = "\n".join(f"  {name:15}{stage.__doc__}" for name, stage in STAGES.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks.gpu_report",
        description=__doc__,
        epilog=f"stages, the most valuable first:\n{listed}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("stages", nargs="*", metavar="STAGE", help="all of them by default")
    parser.add_argument("--out", type=Path, default=Path("gpu-report"), help="a folder")
    parser.add_argument("--only", default="", help="run only the items that match this regex")
    parser.add_argument("--device", default="cuda", choices=["cuda", "cpu"])
    parser.add_argument("--small", action="store_true", help="sizes that only show that it runs")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the limit of each stage")
    arguments = parser.parse_args()
    for name in set(arguments.stages) - STAGES.keys():
        parser.error(f"unknown stage {name!r}. Known: {', '.join(STAGES)}")
    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("PyTorch sees no GPU. To rehearse without one, give --device cpu --small")
    return arguments


def _run_worker(command: list[str], seconds: float) -> None:
    """Run it for at most so long, and leave none of its own processes behind."""
    worker = subprocess.Popen(command, cwd=ROOT, start_new_session=True)
    try:
        with contextlib.suppress(subprocess.TimeoutExpired):
            worker.wait(seconds)
    finally:
        for ending in signal.SIGTERM, signal.SIGKILL:
            with contextlib.suppress(ProcessLookupError, subprocess.TimeoutExpired):
                os.killpg(worker.pid, ending)
                worker.wait(_GRACE)


def run_stage(name: str, arguments: argparse.Namespace) -> bool:
    """Whether every item ended well. After a crash, a new worker takes the items that are left."""
    path, deadline = (
        (arguments.out / f"{name}.json").resolve(),
        time.monotonic() + arguments.seconds,
    )
    results = Results.begin(path, name, arguments.device, arguments.small, arguments.only)
    left = None
    while (now := results.with_status(NOT_REACHED)) and now != left:
        if time.monotonic() > deadline:
            break
        worker = [sys.executable, "-m", "benchmarks.gpu_report.worker", str(path)]
        _run_worker(worker, deadline - time.monotonic())
        results, left = Results.read(path), now
    return results.passed


def main() -> int:
    arguments, passed = _arguments(), True
    arguments.out.mkdir(parents=True, exist_ok=True)
    for name in arguments.stages or STAGES:
        print(f"== {name}", flush=True)
        passed &= run_stage(name, arguments)
        (arguments.out / "report.md").write_text(report(arguments.out))
    print(f"{'all passed' if passed else 'NOT ALL PASSED'}: see {arguments.out / 'report.md'}")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
