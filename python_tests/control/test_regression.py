"""The stored control's fit."""

import pytest
import torch

from drdm_fast import ops
from drdm_fast.control.regression import fit_control
from drdm_fast.model.feedback import inputs_of


@pytest.fixture
def two_threads():
    """With them, MKL cannot factorise this fit's matrices as a batch."""
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_a_gain_that_varies_with_the_state_is_fitted(two_threads):
    x, gradient = torch.randn(2, 3000, 4, generator=torch.Generator().manual_seed(0))
    u = -(1 + 0.5 * x[:, :2].cos()) * gradient[:, 2:]
    inputs = inputs_of(x, 0 * x[:, :1], gradient)
    bounds = torch.tensor([[-torch.inf] * 2, [torch.inf] * 2])
    fit = fit_control(inputs[:2000], u[:2000], 0 * u[:2000], bounds, ops.Key())
    assert (fit.value(inputs) - u)[2000:].norm() < 0.02 * u[2000:].norm()
