"""Run by torchrun: the gradients of two ranks against those of one."""

import torch
from harness import build
from run.strictness import strict_collectives
from support import heat, steering

import drdm_fast as drdm
from drdm_fast import distributed
from drdm_fast.distributed import World, joined

strict_collectives()
distributed._BUCKET = 100  # several buckets, even for these networks


def gradients(problem, world, **settings):
    """Every reduced gradient of four iterations, in order."""
    seen = []

    class Recording(World):
        def sum_buckets(self, flat):
            super().sum_buckets(flat)
            seen.append(flat.clone())

    options = {
        "dtype": "float64",
        "optimizer": "adam",
        "learning_rate": 1e-3,
        "paths": 32,
        "descent_steps": 2,
    }
    method = build(problem, Recording(world.rank, world.size), **options | settings)
    for iteration in range(4):
        method.iterate(iteration, 1.0)
    return seen


with joined(torch.device("cpu"), 60) as world:
    runs = [
        (problem, {"method": method, "pool_size": 64, "time_subset": subset})
        for problem in (
            drdm.problems.get("qlp2b", 5),
            drdm.problems.get("hjb2", 5),
            steering(control_bounds=(-1, 1)),
        )
        for method, subset in (("tangent", 0), ("weak", 2), ("strong", 0))
    ]
    runs += [
        (drdm.problems.get("allen-cahn", 5), {"method": method}) for method in ("weak", "strong")
    ]
    wide = {"dim": 6, "start": drdm.Box(-1, 1), "terminal": lambda x: x.cumsum(1).square().sum(1)}
    runs += [
        (heat(**wide), {"features": "curves,dense"}),
        (drdm.problems.get("qlp2b", 5), {"method": "weak"}),
        (drdm.problems.get("hjb2", 5), {"method": "weak", "fresh_ascent": True}),
        (drdm.problems.get("hjb1a", 5), {"preset": "paper", "pool_size": 64, "test_functions": 8}),
        (heat(domain=drdm.Ball(2), start=0.5, exercise=lambda t, x: 1 + x[:, 0]), {}),
        (drdm.EllipticProblem(dim=5, diffusion=1.0, domain=drdm.Box(0, 1), source=-1.0), {}),
    ]
    for problem, settings in runs:
        pairs = list(
            zip(
                gradients(problem, world, **settings),
                gradients(problem, World(), **settings),
                strict=True,
            )
        )
        assert pairs[-1][1].norm() > 0
        for shared, alone in pairs:
            assert (shared - alone).norm() <= 1e-7 * alone.norm() + 1e-12, (problem.kind, settings)
    try:
        build(steering(), world, method="weak", paths=6)
    except drdm.InputError as error:
        print(f"{len(runs)} agree; {error}")
