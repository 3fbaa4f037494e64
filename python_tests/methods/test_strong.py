import pytest
import torch
from harness import build

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.methods import strong


@pytest.mark.parametrize("antithetic", [True, False])
def test_shared_probes_equal_the_perturbed_points(antithetic):
    method = build(
        drdm.problems.get("allen-cahn", 9), probes=4, antithetic=antithetic, dtype="float64"
    )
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
    torch.testing.assert_close(method._shared(batch, forcing, key), expected)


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


@pytest.mark.parametrize("entries", [2**22, 16_000, 5_000])  # all kept; groups; one at a time
def test_grouping_and_recomputing_probes_changes_no_gradient(monkeypatch, entries):
    problem = drdm.problems.get("allen-cahn", 300)
    settings = {"preset": "paper", "method": "strong", "paths": 10, "width": 8, "probes": 12}
    method = build(problem, dtype="float64", **settings)
    _, batch, forcing = method.draw(0)
    key, grad = method.shard.key(ops.Purpose.RESIDUAL, 0), method.optimizers["value"].grad
    monkeypatch.setattr(strong, "_GROUP_ENTRIES", entries)
    method._independent(batch, forcing, key).prod(0).sum().backward()
    found = grad.clone()
    grad.zero_()
    point = method.stepper.point(batch.t, batch.x, forcing=forcing)
    each = [method.stepper.step(point, key._replace(first_step=k), False)[0] for k in range(12)]
    (sum(each[:6]) * sum(each[6:]) / 36).sum().backward()
    torch.testing.assert_close(found, grad, rtol=1e-7, atol=1e-9 * float(grad.abs().max()))
