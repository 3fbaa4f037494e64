import numpy as np
import pytest
import torch
from support import heat, steering, tiny

import drdm_fast as drdm

X = torch.randn(5, 3, generator=torch.Generator().manual_seed(0)) / 4
MATRIX = torch.tensor([[1.0, 0.0], [0.8, 0.6], [0.0, 0.5]])


@pytest.mark.parametrize(
    ("name", "short", "explicit"),
    [
        ("diffusion", lambda t, x, v: 0.2 * x, drdm.Diagonal(lambda t, x, v: 0.2 * x)),
        ("diffusion", [1, 2, 3], drdm.Diagonal([1, 2, 3])),
        ("diffusion", MATRIX, drdm.Matrix(MATRIX)),
        (
            "diffusion",
            lambda t, x: MATRIX * x[..., None],
            drdm.Matrix(lambda t, x, v: MATRIX * x[..., None]),
        ),
        ("source", 1.0, lambda t, x, v: torch.ones_like(t)),
        ("source", lambda t, x, v: 2, lambda t, x, v: 2 + 0 * t),
        ("drift", lambda t, x: -x, lambda t, x, v: -x),
        ("start", 0.5, [0.5, 0.5, 0.5]),
    ],
)
def test_a_short_form_means_the_same(name, short, explicit):
    assert torch.equal(*(tiny(heat(**{name: form})).value(0.0, X) for form in (short, explicit)))


def test_a_running_cost_may_be_a_number():
    runs = [
        tiny(steering(running_cost=c, control_bounds=(-1, 1)))
        for c in (2.0, lambda t, x, u: 2 + 0 * t)
    ]
    assert torch.equal(*(run.value(0.0, X) for run in runs))


@pytest.mark.parametrize(
    ("start", "mean", "spread"),
    [
        (drdm.Box(90, 110), 100, 20 / 12**0.5),
        (drdm.Ball(3, center=7), 7, 1),
        (torch.distributions.Normal(5.0, 2.0), 5, 2),
        (torch.distributions.MultivariateNormal(torch.ones(3), 9 * torch.eye(3)), 1, 3),
    ],
)
def test_a_start_may_be_a_shape_or_a_distribution(start, mean, spread):
    state = torch.get_rng_state()
    first, again = (tiny(heat(start=start))._model.reach for _ in range(2))
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(first.mean, again.mean)
    assert first.mean[0].tolist() == pytest.approx([mean] * 3, abs=0.25 * spread)
    assert first.spread[0].tolist() == pytest.approx([spread] * 3, rel=0.2)


@pytest.mark.parametrize(
    "terminal",
    [lambda x: np.maximum(x.mean(1), 0), lambda x: np.clip(np.sum(x, axis=1) / 6, 0, None) * 2],
)
def test_a_terminal_function_in_numpy(terminal):
    with pytest.warns(RuntimeWarning, match="terminal uses NumPy.*without its gradient"):
        solution = tiny(heat(dim=6, start=0.0, terminal=terminal), iterations=40, paths=128)
    slope = 1 if float(terminal(np.ones((1, 6)))[0]) == 1 else 2
    assert solution.value(0.0, torch.zeros(6)).item() == pytest.approx(
        slope / (12 * np.pi) ** 0.5, rel=0.05
    )
    assert solution.config._internal["gradient_weight"] == 0


def test_a_root_of_a_negative_variance_is_explained():
    with pytest.raises(drdm.InputError, match=r"diffusion returned a non-finite.*clamp"):
        tiny(heat(start=0.01, diffusion=lambda t, x: x.sqrt()))
