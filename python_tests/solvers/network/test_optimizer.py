import copy

import pytest
import torch

from drdm_fast import ops
from drdm_fast.distributed import World
from drdm_fast.solvers.network.optimizers.built_in import Optimizer
from drdm_fast.solvers.network.settings import Settings

GENERATOR = torch.Generator().manual_seed(0)
ROTATION = torch.linalg.qr(torch.randn(6, 6, generator=GENERATOR).double()).Q
X = torch.randn(64, 6, generator=GENERATOR).double() * torch.logspace(0, -2, 6) @ ROTATION
X -= X.mean(0)
Y = X @ torch.randn(6, 4, generator=GENERATOR).double()


def fit(layer, step, steps):
    for done in range(steps):
        loss = (layer(X) - Y).square().mean()
        loss.backward()
        step(1 - done / steps)
    return loss.item()


def ours(name, layer, rate):
    return Optimizer(layer, rate, Settings(optimizer=name, clip=0, weight_decay=0), World())


@pytest.fixture
def layer():
    layer = torch.nn.Linear(6, 4).double()
    for parameter in layer.parameters():
        torch.nn.init.zeros_(parameter)
    return layer


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("adam", torch.optim.Adam, {"betas": (0.9, 0.99), "eps": 1e-12}),
        ("rmsprop", torch.optim.RMSprop, {}),
    ],
)
def test_against_torch(layer, name, kind, options):
    twin = copy.deepcopy(layer)
    mine, theirs = ours(name, layer, 1e-2), kind(twin.parameters(), 1e-2, **options)
    fit(layer, lambda _: mine.step(1.0), 20)
    fit(twin, lambda _: (theirs.step(), theirs.zero_grad()), 20)
    torch.testing.assert_close(layer.weight, twin.weight)


def test_soap_is_adam_in_the_eigenbasis_of_the_gradients(layer):
    """Gradients U·S·Vᵀ with a positive diagonal S make Adam's direction there the identity."""
    left, right = torch.linalg.qr(ROTATION[:4, :4]).Q, ROTATION[:, :4]
    optimizer = ours("soap", layer, 1.0)
    for _ in range(1000):
        before = layer.weight.detach().clone()
        layer.weight.grad.copy_(left * torch.tensor([8.0, 4, 2, 1]) @ right.T)
        optimizer.step(1.0)
    update = left.T @ (before - layer.weight.detach()) @ right
    torch.testing.assert_close(update, torch.eye(4).double(), rtol=0, atol=0.02)


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("name", ["soap", "adam", "rmsprop"])
def test_a_non_finite_gradient_leaves_the_weights_alone(layer, name, backend):
    optimizer = ours(name, layer, 0.1)
    fit(layer, optimizer.step, 2)
    before = optimizer.flat.clone()
    layer.weight.grad[0, 0] = torch.inf
    with ops.use_backend(backend):
        fit(layer, optimizer.step, 4)
    assert not optimizer.healthy
    assert torch.equal(optimizer.flat, before)


@pytest.mark.parametrize("name", ["soap", "adam"])
def test_a_gradient_is_clipped_to_a_multiple_of_the_usual_norm(layer, name):
    optimizer = Optimizer(layer, 0.1, Settings(optimizer=name, clip=3, weight_decay=0), World())
    for size in 1.0, 1000.0:
        layer.bias.grad[0] = size
        optimizer.step(1.0)
    assert optimizer.mean.max() == pytest.approx(0.9 * 0.1 * 1 + 0.1 * 3)
