"""How the time of an iteration and the peak memory grow from d = 10⁴ to 10⁵, with the defaults."""

import torch

import drdm_fast as drdm
from drdm_fast.memory import peak_megabytes

from .record import Study
from .runs import ELLIPTIC
from .timing import in_new_process, seconds_per_iteration


def cost(name: str, dim: int, device: str) -> dict[str, float]:
    counts = (5, 20) if name in ELLIPTIC else (1, 2)
    seconds = seconds_per_iteration(drdm.problems.get(name, dim), *counts, device=device)
    return {"seconds": seconds, "megabytes": peak_megabytes(torch.device(device))}


def compare(name: str, device: str) -> list[dict[str, float]]:
    return [in_new_process(cost, name, dim, device) for dim in (10**4, 10**5)]


def main() -> None:
    study, rows = Study("scaling", __doc__), []
    for name in drdm.problems.names()[:9]:  # the paper's
        if result := study.measure(name, compare, name, study.device):
            small, large = result
            growth = [large[key] / small[key] for key in ("seconds", "megabytes")]
            rows.append(
                [
                    name,
                    f"{large['seconds']:.2f}",
                    f"{large['megabytes'] / 1e3:.1f}",
                    *(f"{factor:.1f}×" for factor in growth),
                ]
            )
    header = ["problem", "seconds an iteration", "peak GB", "growth of time", "growth of memory"]
    study.table("scaling", header, rows)


if __name__ == "__main__":
    main()
