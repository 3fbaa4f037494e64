"""Run by torchrun: jobs of two ranks, each of which writes what it saw to FOLDER/RANK.json."""

import dataclasses
import datetime
import json
import sys
import time
from pathlib import Path
from unittest import mock

import torch
import torch.distributed as dist
from run.strictness import strict_collectives
from support import heat, tiny

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.catalogue.monte_carlo import MonteCarloExact
from drdm_fast.distributed import World, joined, require_own_gpu
from drdm_fast.run.checkpoint import Checkpoint
from drdm_fast.solvers.network import training as loop
from drdm_fast.trust import simulator

strict_collectives()
folder = Path(sys.argv[1])


def shared_checks():
    points = []

    def exact(t, x):
        points.append(len(x))
        return torch.stack([x.square().sum(1) + 3 * (1 - t), 0 * x[:, 0]], 1)

    simulator._ROWS = 64
    with mock.patch.object(simulator, "path_errors", wraps=simulator.path_errors) as walks:
        solution = tiny(heat(exact=MonteCarloExact(exact)), device="cpu", correction=True)
    alone, question = solution._simulator, (0.0, torch.ones(5, 3), 64, ops.Key())
    return {
        "summary": json.dumps(solution.summary),
        "rows": sum(len(call.args[2]) for call in walks.call_args_list),
        "references": sum(points),
        "estimate": dataclasses.replace(alone, world=world).samples(*question).mean().item(),
        "estimate_alone": alone.samples(*question).mean().item(),
    }


def slow_leader():
    hasty = dist.new_group(timeout=datetime.timedelta(seconds=3))
    gather = dist.all_gather_object
    with mock.patch.object(dist, "all_gather_object", lambda *args, **_: gather(*args, hasty)):
        return World(world.rank, 2, pulse=0.3).on_leader(lambda: time.sleep(5) or "done")


def slow_checkpoints():
    """On a clock that an iteration moves by 1 s and a write by 5 s, with one due every 2 s."""
    now = [0.0]

    def tick(seconds):
        now[0] += seconds

    with (
        mock.patch.object(loop, "time", clock := mock.Mock(perf_counter=lambda: now[0])),
        mock.patch("drdm_fast.run.monitor.time", clock),
        mock.patch.object(Checkpoint, "write", side_effect=lambda *_: tick(5)) as writes,
    ):
        settings = {"iterations": 60, "checkpoint_seconds": 2, "device": "cpu"}
        tiny(heat(), out=folder / "run", callback=lambda _: tick(1), **settings)
    return writes.call_count


def swept(dim):
    problem = heat(dim=dim, start=drdm.Box(-1, 1))
    solution = drdm.solve(problem, device="cpu", progress=False, callback=lambda _: False)
    return solution.summary["method"], solution.value(0.0, torch.ones(dim) / 2).item()


def outcome(job):
    try:
        return job()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


with joined(torch.device("cpu"), 60) as world:
    own = torch.rand(3, generator=torch.Generator().manual_seed(world.rank))
    others = {
        "terminal": heat(terminal=lambda x: (own * x).square().sum(1)),
        "drift": heat(drift=own),
        "start": heat(start=own),
        "dim": heat(dim=3 + world.rank, start=0.0),
    }
    jobs = {
        "shared_checks": shared_checks,
        "transposed": lambda: world.sum(torch.arange(4.0).view(2, 2).T).tolist(),
        "sweeps": lambda: [swept(dim) for dim in (1, 4)],
        "slow_leader": slow_leader,
        "failing_leader": lambda: world.on_leader(lambda: 1 / 0),
        **{f"another {k}": lambda p=p: tiny(p, device="cpu") and None for k, p in others.items()},
        "another setting seed": lambda: tiny(heat(), device="cpu", seed=world.rank) and None,
        "one_gpu": lambda: require_own_gpu(world, "a"),
        "two_gpus": lambda: require_own_gpu(world, str(world.rank)),
        "slow_checkpoints": slow_checkpoints,
    }
    seen = {name: outcome(job) for name, job in jobs.items()}
    (folder / f"{world.rank}.json").write_text(json.dumps(seen))
