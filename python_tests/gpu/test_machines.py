"""What the solver chooses for GPUs that are only described to it."""

import dataclasses
import weakref

import pytest
import torch
from harness import Silent, build, plan, task_of
from support import heat, tiny
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.devices import choose_device
from drdm_fast.solvers import machine as machines
from drdm_fast.solvers.machine import Machine
from drdm_fast.solvers.network.effort import Workload, next_stage
from drdm_fast.solvers.network.footprint import fits, footprint
from drdm_fast.solvers.network.solver import NetworkSolver
from drdm_fast.trust.report import Report, Row

CPU = Machine(torch.device("cpu"), "native", 1, 80e9)


def gpus(count, memory=80e9, backend="native"):
    return Machine(torch.device("cuda"), backend, count, memory)


def stiff(dim):
    return heat(dim=dim, start=drdm.Box(-1, 1), drift=lambda t, x, v: -100 * x)


@pytest.mark.slow
def test_more_devices_never_give_less_training_or_shorter_checks():
    problem, found = drdm.problems.get("qlp2b", 4096), []
    for machine in CPU, gpus(1), gpus(8):
        made = plan(problem, machine=machine)
        workload = Workload(made.equation, made.method, machine)
        left = 140 - workload.stage_work(made.config)
        later = next_stage(workload, made.config, Report([Row("value", 0.02)]), left)
        pairs = workload.affordable_pairs(made.config, 4)
        found.append((later["iterations"], later["iterations"] * later["paths"], pairs))
    cpu, one, eight = found
    assert cpu[1] < one[1] < eight[1] and cpu[2] < one[2] < eight[2]
    assert one[0] <= eight[0]


@pytest.mark.slow
def test_the_default_batch_shrinks_to_the_memory():
    roomy, small = (plan(stiff(1024), machine=gpus(1, memory)) for memory in (80e9, 2e9))
    assert 16 <= small.config.paths < roomy.config.paths
    assert fits(small.equation, small.config, small.method, gpus(1, 2e9))
    assert not fits(roomy.equation, roomy.config, roomy.method, gpus(1, 2e9))


def test_later_stages_and_recoveries_are_fitted_to_the_memory():
    made = plan(stiff(8), machine=gpus(1))
    memory = 1.2 * sum(footprint(made.equation, made.config, made.method, gpus(1)).values())
    machine = gpus(1, memory)
    workload = Workload(made.equation, made.method, machine)
    later = next_stage(workload, made.config, Report([Row("value", 1.0)], front=1.0), 1e4)
    solver = NetworkSolver(task_of(stiff(8), machine=gpus(1)), Silent(), None, None)
    solver.task = dataclasses.replace(solver.task, machine=machine)
    assert solver._begin({"time_steps": 3 * made.config.time_steps}, solver.model, 0)
    for changes in later, solver.stage.changes:
        stage = dataclasses.replace(made.config, **changes)
        assert stage.time_steps > made.config.time_steps
        assert fits(made.equation, stage, made.method, machine)


class Peak(TorchDispatchMode):
    """The most bytes that tensors made inside held at one time."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = {}, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if (
                isinstance(tensor, torch.Tensor)
                and id(storage := tensor.untyped_storage()) not in self.live
            ):
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage), None)
        self.peak = max(self.peak, sum(self.live.values()))
        return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "settings"),
    [
        ("native", {"features": "curves,pairs"}),
        ("native", {"method": "weak"}),
        ("triton", {"features": "curves"}),
        ("triton", {"method": "weak"}),
        ("triton", {"method": "weak", "along_paths": False}),
    ],
)
def test_the_estimate_covers_an_iterations_peak(backend, settings):
    problem = heat(
        dim=2048, start=drdm.Box(-1, 1), terminal=lambda x: (x * x.roll(1, 1)).cos().sum(1)
    )
    method = build(
        problem, device="meta", paths=512, time_steps=6, descent_steps=1, width=64, **settings
    )
    name = settings.get("method", "tangent")
    estimate = sum(
        footprint(method.equation, method.config, name, gpus(1, backend=backend)).values()
    )
    with ops.use_backend(backend), Peak() as watch:
        method.iterate(0, 1.0)
    assert 0.25 * estimate < watch.peak < estimate


@pytest.mark.parametrize(
    ("name", "visible", "index"), [("cuda", 8, 3), ("auto", 8, 3), ("cuda", 1, 0), ("cuda:1", 8, 1)]
)
def test_each_rank_finds_its_gpu(monkeypatch, name, visible, index):
    """Slurm shows each task one GPU, which is then number 0 on every rank."""
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    assert choose_device(name) == torch.device("cuda", index)


def test_a_run_from_one_gpu_resumes_on_the_cpu_and_with_a_batch_for_eight(tmp_path, monkeypatch):
    def interrupt(state):
        if state.iteration == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tiny(
            heat(), out=tmp_path, paths=840, device="cpu", checkpoint_seconds=0, callback=interrupt
        )
    config = tmp_path / "config.toml"
    config.write_text(config.read_text().replace('device = "cpu"', 'device = "cuda:0"'))
    with pytest.raises(drdm.InputError, match="cuda:0 is not available"):
        monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
        drdm.solve(heat(), out=tmp_path, resume=True)
    monkeypatch.setattr(machines.Machine, "of", lambda *_: dataclasses.replace(CPU, ranks=8))
    solution = drdm.solve(heat(), out=tmp_path, resume=True, device="cpu")
    assert solution.summary["iterations"] == 6
    assert solution.summary["last_stage"]["paths"] == 896
