"""The defaults on `qlp1` at d = 1000, with one part taken out at a time."""

import contextlib
from typing import Any

from .record import Study, scientific
from .runs import outcome
from .timing import library_noise

COMMON = {"iterations": 100}
VARIANTS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "plain PyTorch for the kernels": {"backend": "reference"},
    "no encoder: the layers see x": {"rank": 0},
    "the paper's first-order difference": dict.fromkeys(
        ("antithetic", "trapezoid", "midpoint"), False
    ),
    "Adam for SOAP": {"optimizer": "adam"},
    "minimax for the tangent method": {"method": "weak", "iterations": 400},
}


def run(settings: dict[str, Any]) -> dict[str, Any]:
    with library_noise() if "backend" in settings else contextlib.nullcontext():
        return outcome("qlp1", 1000, **COMMON | settings)


def main() -> None:
    study, rows = Study("ablation", __doc__, attempts=1), []
    for label, settings in VARIANTS.items():
        if found := study.measure(label, run, settings | {"device": study.device}):
            rows.append(
                [
                    label,
                    f"{found['seconds']:.0f}",
                    *map(scientific, (found["error"], found["along"])),
                ]
            )
    study.table("ablation", ["variant", "seconds", "RE₁ at t = 0", "worst RE₁ along paths"], rows)


if __name__ == "__main__":
    main()
