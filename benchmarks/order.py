"""The solution's error against the step h, with the paper's difference and with the default one."""

import itertools
import math

from .record import Study, scientific
from .runs import job

STEPS = 4, 8, 16, 32  # with two steps the tangent method diverges, and another takes over
FIXED = {"iterations": 150}  # so that no later stage shortens the steps
SCHEMES = {"paper": {"trapezoid": False, "midpoint": False}, "default": {}}


def main() -> None:
    study, rows = Study("order", __doc__), []
    runs = study.measure_untimed(
        {
            f"{name}/{n}": job("qlp1", 100, time_steps=n, device=study.device, **FIXED, **scheme)
            for name, scheme in SCHEMES.items()
            for n in STEPS
        }
    )
    for name in SCHEMES:
        errors = [run["error"] for key, run in runs.items() if key.startswith(name)]
        if len(errors) == len(STEPS):
            orders = (f"{math.log2(a / b):.1f}" for a, b in itertools.pairwise(errors))
            rows.append([name, *map(scientific, errors), ", ".join(orders)])
    study.table("order", ["difference", *(f"h = 1/{n}" for n in STEPS), "observed orders"], rows)


if __name__ == "__main__":
    main()
