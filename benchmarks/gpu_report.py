"""The GPU tests, and the kernel, iteration and scaling tables, in one file."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

from .record import ROOT

STEPS = {
    "Installation": ["drdm_fast.info"],
    "Tests": ["pytest", "-q", "-m", "gpu"],
    **{
        name.capitalize(): [f"benchmarks.{name}", "--device=cuda", "--fresh"]
        for name in ("kernels", "iteration", "scaling")
    },
}


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_report", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("gpu-report.md"))
    out, failed = parser.parse_args().out, False
    if not torch.cuda.is_available():
        parser.error("this needs a CUDA device, and PyTorch sees none")
    with out.open("w") as report:
        for title, module in STEPS.items():
            print(f"{title}...", flush=True)
            done = subprocess.run(
                [sys.executable, "-m", *module], cwd=ROOT, capture_output=True, text=True
            )
            failed |= done.returncode != 0
            command = f"`python -m {' '.join(module)}` exited with {done.returncode}."
            print(
                f"## {title}\n\n{command}\n\n```\n{done.stdout}{done.stderr}```\n",
                file=report,
                flush=True,
            )
    print(f"wrote {out}")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
