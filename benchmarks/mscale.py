"""A standard network against MscaleDNN on `hjb2`, with about as many weights."""

from typing import Any

from .record import Study, scientific
from .runs import job

PLAIN = {"sine_share": 0.0, "activation": "relu"}
NETWORKS: dict[str, dict[str, Any]] = {
    "standard, ReLU, 3 × 64": PLAIN,
    "MscaleDNN, ReLU, six of 3 × 24": PLAIN | {"architecture": "mscale", "width": 144},
    "default: standard with sines, 3 × 64": {},
}


def main() -> None:
    study = Study("mscale", __doc__)
    runs = study.measure_untimed(
        {
            name: job("hjb2", 1000, iterations=100, device=study.device, **settings)
            for name, settings in NETWORKS.items()
        }
    )
    rows = [[name, scientific(r["error"]), scientific(r["re_inf"])] for name, r in runs.items()]
    study.table("mscale", ["network", "RE₁", "RE∞"], rows)


if __name__ == "__main__":
    main()
