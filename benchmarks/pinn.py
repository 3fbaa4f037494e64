"""Weak and strong DRDM against an autograd-Hessian PINN and an RS-PINN, in equal time."""

import itertools
from typing import Any

import torch

import drdm_fast as drdm
from drdm_fast.memory import peak_megabytes

from .pinn_solvers import train
from .record import Study, scientific
from .timing import in_new_process

SECONDS, DIMS = 20, (10, 100, 1000)
DRDM: dict[str, dict[str, Any]] = {
    "weak, paper preset": {"preset": "paper", "method": "weak"},
    "strong, paper preset": {"preset": "paper", "method": "strong"},
    "strong, defaults": {},
}


def run(method: str, dim: int) -> dict[str, float]:
    problem = drdm.problems.get("allen-cahn", dim)
    if method in DRDM:
        config = drdm.Config(max_seconds=SECONDS, device="cpu", progress=False, **DRDM[method])
        summary = drdm.solve(problem, config, aim="value").summary
        pace = summary["seconds"] / summary["iterations"]
        result = {"pace": pace, "error": summary["errors"]["rel_l2"]}
    else:
        result = train(problem, method == "RS-PINN", SECONDS)
    return result | {"megabytes": peak_megabytes(torch.device("cpu"))}


def main() -> None:
    study, rows = Study("pinn", __doc__, attempts=1), []
    for dim, method in itertools.product(DIMS, ("PINN", "RS-PINN", *DRDM)):
        if r := study.measure(f"{method}/{dim}", in_new_process, run, method, dim):
            figures = (
                f"{1e3 * r['pace']:.0f}",
                f"{r['megabytes'] / 1e3:.1f}",
                scientific(r["error"]),
            )
            rows.append([dim, method, *figures])
    study.table("pinn", ["d", "method", "ms an iteration", "peak GB", "relative L₂"], rows)


if __name__ == "__main__":
    main()
