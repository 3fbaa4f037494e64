import pytest
import torch
from harness import build
from support import heat, tiny

import drdm_fast as drdm
from drdm_fast import ops


@pytest.mark.slow
def test_the_half_batch_product_is_unbiased():
    """For v̂ = 0, g = 0 and f = 1 + x₁ with ρ = 1, L is −1 exactly, though each half is noisy."""
    problem = heat(terminal=lambda x: 0 * x[:, 0], source=lambda t, x, v: 1 + 2 * x[:, :1])
    method = build(
        problem, method="weak", paths=4, time_steps=4, time_subset=2, test_functions=1, pool_size=0
    )
    with torch.no_grad():
        method.model.value_network.offset.zero_()
        method.model.value_network.scale.fill_(1.0)
        for parameter in method.adversary.parameters():
            parameter.zero_()
        method.adversary.bias.fill_(torch.pi / 2)
        products, squares = [], []
        for iteration in range(3000):
            _, batch, forcing = method.draw(iteration)
            point = method.stepper.point(batch.t, batch.x, forcing=forcing)
            residual = method.stepper.step(
                point, method.shard.key(ops.Purpose.RESIDUAL, iteration), batch.final
            )
            products.append(method.loss(method.tests(batch), residual))
            squares.append((residual.mean() / method.stepper.h) ** 2)
    products = torch.stack(products)
    assert products.mean() == pytest.approx(
        1, abs=3.5 * float(products.std()) / len(products) ** 0.5
    )
    assert torch.stack(squares).mean() > 2  # The square of one batch is far off.


def test_each_pass_redraws_the_oldest_share_of_the_pool():
    method = build(drdm.problems.get("qlp1", 5), method="weak", paths=4, pool_size=20, refresh=0.4)
    method.pool.draw(0)
    redrawn = []
    for iteration in range(1, 16):
        before = method.pool.x.clone()
        method.pool.draw(iteration)
        if changed := [
            group for group in range(5) if not before[group].equal(method.pool.x[group])
        ]:
            redrawn.append((iteration, changed))
    assert redrawn == [(5, [0, 1]), (10, [2, 3]), (15, [0, 4])]


def test_descent_and_ascent_steps_are_counted():
    method = build(drdm.problems.get("hjb1a", 5), method="weak", descent_steps=3, ascent_steps=2)
    method.iterate(0, 1.0)
    assert {name: o.steps for name, o in method.optimizers.items()} == {
        "value": 3,
        "control": 3,
        "test": 2,
    }


def test_the_ascent_raises_the_loss():
    method = build(
        heat(),
        method="weak",
        optimizer="adam",
        learning_rate=1e-12,
        test_learning_rate=1e-4,
        pool_size=0,
    )
    assert method.iterate(0, 1.0) < method.iterate(0, 1.0)


def test_plain_sampling_ignores_the_drift():
    method = build(
        heat(drift=50.0, start=torch.zeros(3)),
        method="weak",
        sampling="plain",
        paths=2000,
        pool_size=0,
    )
    last = method.pool.draw(0)[-1]
    assert (float(last.mean()), float(last.var())) == pytest.approx((0, 0.75), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "share"), [(5, 0.3), (100, 0.5)])
def test_the_error_falls_under_the_papers_own_settings(dim, share):
    sizes = {
        "width": 32,
        "depth": 3,
        "paths": 64,
        "time_steps": 8,
        "pool_size": 256,
        "test_functions": 64,
    }
    solution = tiny(
        drdm.problems.get("qlp1", dim), preset="paper", iterations=500, log_every=1, **sizes
    )
    assert solution.summary["errors"]["re1"] < min(0.3, share * solution.history[0]["re1"])


@pytest.mark.parametrize("settings", [{"preset": "paper", "pool_size": 32}, {"rank": 0}])
def test_time_is_not_lost_among_many_inputs(settings):
    method = build(drdm.problems.get("hjb1a", 2000), method="weak", width=64, **settings)
    for network in method.model.value_network, method.model.control_network:
        first = network.trunk.branches[0].weights[0]
        assert 0.5 < first[:, 0].norm() / first[:, 1:].norm() < 2
    assert method.adversary.time_weight.std() > 0.5


@pytest.mark.slow
def test_the_minimax_loop_learns():
    solution = tiny(
        drdm.problems.get("qlp1", 20),
        method="weak",
        iterations=300,
        paths=64,
        width=32,
        time_steps=8,
    )
    assert solution.summary["errors"]["re1"] < 0.4 * solution.summary["constant_errors"]["re1"]
