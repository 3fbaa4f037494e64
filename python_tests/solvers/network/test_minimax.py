import pytest
import torch
from harness import build
from support import heat, tiny

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.paths.labels import pull_back
from drdm_fast.paths.stepper import Stepper
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.network.defaults.paper import paper_preset
from drdm_fast.solvers.network.optimizers.built_in import Optimizer
from drdm_fast.solvers.network.settings import Settings


@pytest.mark.slow
def test_the_half_batch_product_is_unbiased():
    """For v̂ = 0, g = 0 and f = 1 + x₁ with ρ = 1, L is −1 exactly, though each half is noisy."""
    problem = heat(terminal=lambda x: 0 * x[:, 0], source=lambda t, x, v: 1 + 2 * x[:, :1])
    method = build(
        problem,
        method="weak",
        paths=4,
        time_steps=4,
        time_subset=2,
        test_functions=1,
        pool_size=0,
        whitening=0.0,
        shared_starts=False,
    )
    with torch.no_grad():
        method.model.approximation.offset.zero_()
        method.model.approximation.scale.fill_(1.0)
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
            products.append(method.loss_at(batch.t, batch.x)(residual / method.residual_unit()))
            squares.append((residual.mean() / method.stepper.h) ** 2)
    products = torch.stack(products)
    assert products.mean() == pytest.approx(
        1, abs=3.5 * float(products.std()) / len(products) ** 0.5
    )
    assert torch.stack(squares).mean() > 2  # The square of one batch is far off.


@pytest.mark.parametrize(
    "settings",
    [
        {"preset": "paper", "method": "weak", "pool_size": 32, "ascent_steps": 2},
        {"preset": "paper", "method": "strong", "pool_size": 32, "probes": 4},
        {"method": "weak", "ascent_steps": 2, "control_every": 1},
        {"method": "weak", "ascent_steps": 2, "along_paths": False, "control_every": 1},
    ],
)
def test_no_update_meets_noise_that_an_earlier_one_learned_from(monkeypatch, settings):
    method, used, fresh = (
        build(drdm.problems.get("hjb1a", 5), descent_steps=2, **settings),
        set(),
        set(),
    )
    advance, step = Stepper.advance, Optimizer.step

    def drawing(self, point, noise, out=None):
        xi = set(ops.noise(point.x, 1, noise).flatten().tolist())
        assert not xi & used
        fresh.update(xi)
        return advance(self, point, noise, out)

    def stepping(self, *args, **kwargs):
        used.update(fresh)
        step(self, *args, **kwargs)

    monkeypatch.setattr(Stepper, "advance", drawing)
    monkeypatch.setattr(Optimizer, "step", stepping)
    for iteration in range(2):
        method.iterate(iteration, 1.0)
    assert len(used) >= 2 * 2 * 64


def gradients(method, monkeypatch):
    """Each optimiser's first gradient, with no step taken."""
    seen = {}
    for name, optimizer in method.optimizers.items():

        def record(*_, name=name, optimizer=optimizer, **__):
            seen.setdefault(name, optimizer.grad.clone())
            optimizer.grad.zero_()

        monkeypatch.setattr(optimizer, "step", record)
    method.iterate(0, 1.0)
    return seen


@pytest.mark.parametrize("name", ["hjb1a", "hjb2"])
def test_one_pass_gives_the_gradients_of_the_value_and_of_the_control(monkeypatch, name):
    settings = {"preset": "paper", "pool_size": 32, "test_functions": 12, "dtype": "float64"}
    method = build(drdm.problems.get(name, 5), **settings)
    found, (_, batch, forcing) = gradients(method, monkeypatch), method.draw(0)
    with ops.use_backend("reference"):
        u = method.model.policy(batch.t, batch.x)
        point = method.stepper.point(batch.t, batch.x, u=u, forcing=forcing)
        key = method.shard.key(ops.Purpose.RESIDUAL, 0)
        residual = method.stepper.step(point, key, batch.final) / method.residual_unit()
        losses = {"value": method.loss_at(batch.t, batch.x)(residual), "control": residual.mean()}
    for part, loss in losses.items():
        grads = torch.autograd.grad(loss, method.optimizers[part].parameters, retain_graph=True)
        expected = torch.cat([grad.flatten() for grad in grads])
        assert (found[part] - expected).norm() < 1e-5 * expected.norm()


@pytest.mark.parametrize("trace_decay", [0.0, 0.7, 1.0])
def test_the_gradient_along_paths_is_that_of_the_summed_residuals(trace_decay):
    generator = torch.Generator().manual_seed(0)
    v, cotangent, gains = torch.rand(3, 6, 2, 1, dtype=torch.float64, generator=generator)
    values, error, total = [*v.requires_grad_(), 0], 0, 0
    for n in reversed(range(6)):
        error = gains[n] * (values[n + 1] + trace_decay * error) - values[n]
        total = total + (cotangent[n] * error).sum()
    expected = torch.autograd.grad(total, v)[0]
    torch.testing.assert_close(pull_back(cotangent, gains, trace_decay), expected)


def test_the_whitened_loss_is_the_size_of_the_residuals_projection():
    settings = {"whitening": 1e-12, "test_functions": 6, "dtype": "float64"}
    method = build(heat(), method="weak", **settings)
    generator = torch.Generator().manual_seed(0)
    t, x, residual = torch.rand(40, 5, dtype=torch.float64, generator=generator).split([1, 3, 1], 1)
    loss = method.loss_at(t.repeat_interleave(2, 0), x.repeat_interleave(2, 0))
    rho = ops.sine_units(loss.y[::2], t, *method.adversary._affine(), method.adversary.scale)
    projection = rho @ torch.linalg.lstsq(rho, residual).solution
    torch.testing.assert_close(
        6 * loss(residual.repeat_interleave(2, 0)), projection.square().mean()
    )


def test_the_paper_preset_follows_the_published_runs():
    def config(name, dim):
        equation = Equation(drdm.problems.get(name, dim), torch.device("cpu"), torch.float32)
        return Settings(**paper_preset(equation, "weak"))

    assert (config("hjb1a", 10).clip, config("hjb2", 10).clip) == (0, 10)
    assert config("qlp2a", 10**5).test_learning_rate == pytest.approx(3e-7)
    assert config("qlp2b", 10**5).learning_rate == pytest.approx(3e-7)
    method = build(drdm.problems.get("hjb2", 5), preset="paper", pool_size=16)
    assert (method.optimizers["value"].clip, method.optimizers["test"].clip) == (10, 0)
    tests, (t, x) = method.adversary, torch.rand(1, 6).split([1, 5], 1)
    branches = zip(
        *(p.chunk(6) for p in (tests.weight, tests.time_weight, tests.bias)), strict=True
    )
    phases = [k * x @ w.T + t * rate + b for k, (w, rate, b) in enumerate(branches, 1)]
    expected = (torch.cat(phases) * torch.linspace(1, 10, 200)).sin().mean(0)
    torch.testing.assert_close(tests(t, x, torch.ones(1, 1))[0], expected, atol=1e-4, rtol=0)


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
    for network in method.model.approximation, method.model.policy:
        first = network.trunk.branches[0].weights[0]
        assert 0.5 < first[:, 0].norm() / first[:, 1:].norm() < 2
        assert network.trunk.branches[0].biases[0].std() > 0.4
    assert method.adversary.time_weight.std() > 0.5 and method.adversary.bias.std() > 0.5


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
