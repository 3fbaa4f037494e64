import weakref

import pytest
import torch
from harness import build
from torch.utils._python_dispatch import TorchDispatchMode

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.solvers.network.methods import recompute, strong


class Allocations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.storages = weakref.WeakSet()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        out = function(*args, **kwargs or {})
        if isinstance(out, torch.Tensor):
            self.storages.add(out.untyped_storage())
        return out


@pytest.mark.parametrize("antithetic", [True, False])
@pytest.mark.parametrize(
    "network",
    [{}, {"rank": 0, "width": 4}, {"rank": 0, "width": 12, "architecture": "mscale"}],
)
def test_shared_probes_equal_the_perturbed_points(antithetic, network):
    settings = {"probes": 4, "antithetic": antithetic, "dtype": "float64", **network}
    method = build(drdm.problems.get("allen-cahn", 9), **settings)
    for iteration in range(3):
        method.iterate(iteration, 1.0)
    _, batch, forcing = method.draw(3)
    key = method.shard.key(ops.Purpose.RESIDUAL, 3)
    point = method.stepper.point(batch.t, batch.x, forcing=forcing)
    xi = (
        ops.noise(torch.empty(4, 1).double(), 9, key._replace(paths=4))
        * (2 * method.stepper.h) ** 0.5
    )
    means = [
        torch.stack(
            [
                method.model.value(batch.t, batch.x + sign * step)
                for step in half
                for sign in (1, -1)[: 1 + antithetic]
            ]
        ).mean(0)
        for half in xi.split(2)
    ]
    expected = torch.stack(means) - point.v - method.stepper.h * point.f
    found, weights = method._shared(batch, forcing, key), method.optimizers["value"].parameters
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        *(torch.autograd.grad(r.square().sum().log(), weights) for r in (found, expected))
    )


def test_shared_probes_form_no_perturbed_point_without_an_encoder():
    sizes = {"probes": 16, "paths": 20, "width": 8, "shared_probes": True}
    method = build(drdm.problems.get("allen-cahn", 2000), preset="paper", method="strong", **sizes)
    _, batch, forcing = method.draw(0)
    with Allocations() as made:
        residuals = method._shared(batch, forcing, method.shard.key(ops.Purpose.RESIDUAL, 0))
    assert residuals.requires_grad
    assert 0 < sum(storage.nbytes() for storage in made.storages) < 4 * batch.x.nbytes


def test_what_is_kept_for_backward_does_not_grow_with_the_probes():
    def kept(probes):
        method, storages = build(drdm.problems.get("qlp1", 500), method="strong", probes=probes), {}

        def pack(tensor):
            storages[tensor.untyped_storage().data_ptr()] = tensor
            return tensor

        _, batch, forcing = method.draw(0)
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            method._independent(batch, forcing, method.shard.key(ops.Purpose.RESIDUAL, 0))
        return sum(tensor.untyped_storage().nbytes() for tensor in storages.values())

    assert 0 < kept(64) <= kept(8)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("allen-cahn", {"preset": "paper"}),
        ("allen-cahn", {"preset": "paper", "scaling": True}),  # saves a scaled copy of the points
        ("allen-cahn", {"preset": "paper", "backend": "reference"}),
        ("qlp2b", {"time_steps": 2}),
    ],
)
def test_what_is_kept_for_backward_does_not_grow_with_probes_times_d(monkeypatch, name, settings):
    monkeypatch.setattr(strong, "_GROUP_ENTRIES", 1)
    monkeypatch.setattr(recompute, "_KEPT_ENTRIES", 100_000)

    def kept(probes):
        sizes = {"probes": probes, "paths": 10, "width": 8}
        method = build(drdm.problems.get(name, 2000), method="strong", **sizes, **settings)
        _, batch, forcing = method.draw(0)
        key = method.shard.key(ops.Purpose.RESIDUAL, 0)
        with ops.use_backend(settings.get("backend", "native")), Allocations() as made:
            residuals = method._independent(batch, forcing, key)
        assert residuals.requires_grad
        return sum(storage.nbytes() for storage in made.storages), batch.x.nbytes

    (few, points), (many, _) = kept(8), kept(24)
    assert few > 0 and many - few < points


@pytest.mark.parametrize(
    ("name", "antithetic"),
    [("allen-cahn", False), ("allen-cahn", True), ("qlp2b", True), ("hjb1a", True)],
)
@pytest.mark.parametrize(
    ("group", "kept"),
    [(12, 0), (2, 2**30), (1, 2**30), (2, 0), (1, 0)],  # all at once; redrawn; recomputed whole
)
def test_grouping_and_recomputing_probes_changes_no_gradient(
    monkeypatch, name, antithetic, group, kept
):
    settings = {"preset": "paper", "method": "strong", "paths": 10, "width": 8, "probes": 12}
    settings |= {"antithetic": antithetic, "pool_size": 10}
    if name != "allen-cahn":
        settings |= {"time_steps": 2, "trapezoid": True, "corrector": True}
    method = build(drdm.problems.get(name, 300), dtype="float64", **settings)
    _, batch, forcing = method.draw(0)
    key, grad = method.shard.key(ops.Purpose.RESIDUAL, 0), method.optimizers["value"].grad
    monkeypatch.setattr(strong, "_GROUP_ENTRIES", group * batch.x.numel())
    monkeypatch.setattr(recompute, "_KEPT_ENTRIES", kept)
    method._independent(batch, forcing, key).prod(0).sum().backward()
    found = grad.clone()
    grad.zero_()
    point = method.stepper.point(batch.t, batch.x, forcing=forcing)
    keys = [key._replace(first_step=k * method.shard.steps) for k in range(12)]
    each = [method.stepper.step(point, key, batch.final) for key in keys]
    (sum(each[:6]) * sum(each[6:]) / 36).sum().backward()
    assert grad.any()
    torch.testing.assert_close(found, grad, rtol=1e-7, atol=1e-9 * float(grad.abs().max()))
