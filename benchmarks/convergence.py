"""Error against time, for the defaults and for the paper's own algorithm and settings."""

import warnings
from typing import Any

import drdm_fast as drdm
from drdm_fast.storage.plots import panels

from .record import Study, scientific
from .runs import builtin

DIM = 100
# The preset with networks, batches and a length that fit two cores.
PAPER = {
    "preset": "paper",
    "width": 128,
    "depth": 4,
    "time_steps": 32,
    "paths": 64,
    "pool_size": 640,
    "test_functions": 600,
    "iterations": 1000,
}


def curve(name: str, settings: dict[str, Any]) -> list[list[float]]:
    warnings.simplefilter("ignore", drdm.AccuracyWarning)
    history = drdm.solve(builtin(name, DIM), progress=False, **settings).history
    return [[round(row[key], 5) for row in history] for key in ("seconds", "re1")]


def main() -> None:
    study, rows = Study("convergence", __doc__, attempts=1), []
    figure, all_axes = panels(2)
    for name, axes in zip(("qlp1", "hjb1a"), all_axes, strict=True):
        axes.set(
            title=f"{name}, d = {DIM}",
            xlabel="seconds",
            ylabel="RE$_1$",
            xscale="log",
            yscale="log",
        )
        for label, settings in ("defaults", {}), ("paper preset", PAPER):
            if found := study.measure(
                f"{name}/{label}", curve, name, settings | {"device": study.device}
            ):
                axes.plot(*found, label=label)
                rows.append([name, label, f"{found[0][-1]:.0f}", scientific(found[1][-1])])
    study.table("convergence", ["problem", "settings", "seconds", "last RE₁"], rows)
    study.plot("convergence", figure)


if __name__ == "__main__":
    main()
