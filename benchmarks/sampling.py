"""Paths that follow the equation against plain Brownian paths, on `cde` at d = 1."""

import functools
from typing import Any

from drdm_fast.storage.plots import panels

from .record import Study
from .runs import builtin, solve

STRENGTHS, SAMPLINGS = (1, 5), ("dynamics", "plain")


def train(c: int, **settings: Any) -> dict[str, Any]:
    problem = builtin(f"cde c={c}", 1)
    settings |= {"method": "weak", "along_paths": False, "iterations": 400}
    summary = solve(problem, **settings).summary
    return {"re1": summary["errors"]["re1"], **summary["profiles"]["S2"]}


def main() -> None:
    study = Study("sampling", __doc__)
    runs = study.measure_untimed(
        {
            f"{c}/{sampling}": functools.partial(train, c, sampling=sampling, device=study.device)
            for c in STRENGTHS
            for sampling in SAMPLINGS
        }
    )
    figure, all_axes = panels(len(STRENGTHS))
    for key, run in runs.items():
        c, sampling = key.split("/")
        axes = all_axes[STRENGTHS.index(int(c))]
        if not axes.lines:
            axes.plot(run["s"], run["reference"], "k--", lw=1, label="reference")
        axes.plot(run["s"], run["value"], label=f"{sampling}: {run['re1']:.1%}")
        axes.set(title=f"c = {c}, with each run's RE$_1$", xlabel="x", ylabel="v(0, x)")
    study.plot("sampling", figure)


if __name__ == "__main__":
    main()
