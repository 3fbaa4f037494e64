"""The errors of the defaults at d = 1000, and of the minimax loop."""

from .record import Study, scientific
from .runs import ELLIPTIC, job

LABELS = ["qlp1", "qlp2a", "qlp2b", "cde c=1", "cde c=5", "hjb1a", "hjb1b", "hjb2", *ELLIPTIC]
PRINTED = [f"{name} printed_sign=1" for name in ("qlp1", "qlp2a", "qlp2b")]
WEAK = "qlp2a", "qlp2b", "cde c=1"  # `convergence` has qlp1 and hjb1a.


def defaults(study: Study) -> None:
    jobs = {
        f"default/{label}/0": job(label, 1000, device=study.device) for label in LABELS + PRINTED
    }
    results = study.measure_untimed(jobs)
    rows = [
        [
            key.split("/")[1],
            *(
                scientific(run[k]) if run.get(k) else ""
                for k in ("error", "estimate", "along", "constant")
            ),
        ]
        for key, run in results.items()
    ]
    header = ["problem", "error", "its estimate", "worst error along paths", "best constant"]
    study.table("d1000", header, rows)


def minimax(study: Study) -> None:
    weak = {"method": "weak", "device": study.device}
    jobs = {f"weak/{label}/100/fast": job(label, 100, **weak) for label in WEAK}
    jobs["weak/allen-cahn/1000/paper"] = job("allen-cahn", 1000, preset="paper", **weak)
    rows = [
        [*key.split("/")[1:], scientific(run["error"]), scientific(run["constant"])]
        for key, run in study.measure_untimed(jobs).items()
    ]
    study.table("minimax", ["problem", "d", "preset", "error", "best constant"], rows)


def main() -> None:
    study = Study("accuracy", __doc__)
    defaults(study)
    minimax(study)


if __name__ == "__main__":
    main()
