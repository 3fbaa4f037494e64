import pytest
import torch

import drdm_fast as drdm

X = torch.tensor([[0.3, -0.2], [0.0, 0.5]], dtype=torch.float64)


def function(t, x):
    return torch.exp(t[:, 0] + x.sum(1))


@pytest.mark.parametrize(
    "law", [{}, {"noise": "three-point"}, {"noise": "three-point", "jump": 2.0}]
)
def test_the_difference_is_first_order_in_h(law):
    exact = function(torch.zeros(2, 1), X) * (1 + 2 * 0.7 + 0.5**2)
    errors = []
    for h in 0.1, 0.05, 0.025:
        found = drdm.random_difference(
            function, 0.0, X, h=h, drift=0.7, diffusion=0.5, samples=400_000, **law
        )
        errors.append((found - exact).abs().mean())
    orders = torch.stack(errors).log2().diff().neg()
    assert orders.tolist() == pytest.approx([1, 1], abs=0.12)


def test_the_difference_takes_a_matrix():
    a = torch.tensor([[1.0, 0.5, 0.0], [0.3, 0.0, -1.0]])
    found = drdm.random_difference(
        lambda t, x: x[:, 0] * x[:, 1], 0, X, h=0.01, diffusion=drdm.Matrix(a), samples=200_000
    )
    assert found.tolist() == pytest.approx([0.3, 0.3], abs=0.015)


def test_the_gradient():
    found = drdm.random_gradient(function, 0.0, X, h=1e-4, samples=100_000)
    torch.testing.assert_close(
        found, function(torch.zeros(2, 1), X)[:, None].expand(2, 2), rtol=0.02, atol=0
    )


def test_the_square_of_the_gradient_is_unbiased_with_few_samples():
    x, options = torch.zeros(40_000, 5), {"h": 1e-2, "samples": 2}
    square = drdm.random_gradient_square(lambda t, x: x.sum(1), 0.0, x, **options)
    naive = drdm.random_gradient(lambda t, x: x.sum(1), 0.0, x, **options).square().sum(1)
    assert square.mean() == pytest.approx(5, rel=0.04)
    assert naive.mean() > 15
