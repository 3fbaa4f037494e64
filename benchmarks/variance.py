"""The variance of the weak and strong losses at equal cost, as h falls."""

import torch

import drdm_fast as drdm

from .record import Study, scientific

DIM, POINTS, PROBES, REPEATS = 10, 64, 16, 400
STEPS = 1e-1, 1e-2, 1e-3, 1e-4


def trial(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
    """It solves ∂t v + ½Δv = 0, so both losses have a mean near 0 and all else is noise."""
    return torch.exp(t / 2) * torch.sin(x.sum(1, keepdim=True) / DIM**0.5)


def variances(h: float) -> dict[str, float]:
    """Each estimator evaluates the residual 2·POINTS·PROBES times."""
    generator = torch.Generator().manual_seed(0)

    def residuals(x: torch.Tensor, samples: int, seed: int) -> torch.Tensor:
        flat = drdm.random_difference(
            trial, 0.0, x.flatten(0, -2), h=h, samples=samples, antithetic=False, seed=seed
        )
        return flat.view(x.shape[:-1])

    x = torch.randn(REPEATS, POINTS, DIM, generator=generator, dtype=torch.float64)
    strong = (residuals(x, PROBES, 0) * residuals(x, PROBES, 1)).mean(1)
    x = torch.randn(2, REPEATS, POINTS * PROBES, DIM, generator=generator, dtype=torch.float64)
    halves = (residuals(x, 1, 2) * torch.sin(x[..., 0] + 1)).mean(2)
    return {"strong": float(strong.var()), "weak": float(halves.prod(0).var())}


def main() -> None:
    study, rows = Study("variance", __doc__), []
    for h in STEPS:
        if found := study.measure(f"{h:g}", variances, h):
            strong, weak = found["strong"], found["weak"]
            rows.append([f"{h:g}", scientific(strong), scientific(weak), f"{strong / weak:.0f}×"])
    study.table("variance", ["h", "strong", "weak", "ratio"], rows)


if __name__ == "__main__":
    main()
