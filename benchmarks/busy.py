"""Whole solves while another program keeps one core busy."""

import subprocess
import sys
import time
import warnings

import drdm_fast as drdm

from .record import Study, ratio

CASES = ("qlp1", 100, 20), ("qlp1", 1000, 60), ("qlp1", 10**4, 20)


def compare(name: str, dim: int, iterations: int) -> dict[str, float]:
    def run() -> tuple[float, float]:
        began = time.perf_counter()
        summary = drdm.solve(
            drdm.problems.get(name, dim),
            iterations=iterations,
            device="cpu",
            aim="value",
            progress=False,
        ).summary
        return time.perf_counter() - began, summary["errors"]["re1"]

    warnings.simplefilter("ignore", drdm.AccuracyWarning)
    idle, error = run()
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            busy, again = run()
        finally:
            other.kill()
    return {"idle": idle, "busy": busy, "same": error == again}


def main() -> None:
    study, rows = Study("busy", __doc__, attempts=1), []
    for name, dim, iterations in CASES:
        if found := study.measure(f"{name}/{dim}", compare, name, dim, iterations):
            slower, same = ratio(found["busy"] / found["idle"]), "yes" if found["same"] else "no"
            rows.append([name, dim, iterations, f"{found['idle']:.1f}", slower, same])
    study.table(
        "busy",
        ["problem", "d", "iterations", "seconds when idle", "slower by", "same result"],
        rows,
    )


if __name__ == "__main__":
    main()
