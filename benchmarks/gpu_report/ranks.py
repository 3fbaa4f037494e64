"""Run by torchrun with a device and a dimension. Rank 0 prints its figures as JSON."""

import json
import os
import sys
from unittest import mock

import torch
import torch.distributed as dist

import drdm_fast as drdm
from drdm_fast.devices import choose_device
from drdm_fast.distributed import joined

from ..timing import now

_GRADIENT = 2**24  # numbers, which make four buckets
_AGREEMENT = 1e-2  # Ranks add in another order, and a few iterations amplify that.


def main(name: str, dim: int) -> None:
    device, ranks = choose_device(name), int(os.environ["WORLD_SIZE"])
    problem, x = drdm.problems.get("qlp2b", dim), torch.linspace(-1, 1, 5)[:, None].repeat(1, dim)

    def solve() -> drdm.Solution:
        sizes = drdm.Config(iterations=5, paths=16 * ranks, time_steps=4)
        return drdm.solve(problem, sizes, method="minimax", device=name, progress=False)

    with mock.patch.dict(os.environ, WORLD_SIZE="1"):
        alone = solve()
    dist.init_process_group("nccl" if name == "cuda" else "gloo")
    with joined(device, 120) as world:
        assert not world.alone and world.gather(world.rank) == list(range(ranks))
        flat = torch.ones(_GRADIENT, device=device)
        world.sum_buckets(flat)
        began = now()
        world.sum_buckets(flat)
        seconds = now() - began
        assert flat.eq(ranks**2).all() and not world.broadcast(flat * world.rank).any()
    together = solve()
    first, second = (solution.value(0.0, x) for solution in (alone, together))
    gap = float((first - second).norm() / first.norm())
    assert gap < _AGREEMENT, f"the group's solution is {gap:.1e} off that of one rank alone"
    if world.rank == 0:
        figures = {"backend": dist.get_backend_config(), "ranks": together.summary["ranks"]}
        print(json.dumps(figures | {"all-reduce GB/s": flat.nbytes / seconds / 1e9, "gap": gap}))
    dist.destroy_process_group()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
