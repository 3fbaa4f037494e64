"""The directions of a sum of ridge functions."""

import pytest
import torch
from support import heat

from drdm_fast.problems.equation import Equation
from drdm_fast.survey.ridges import ridge_directions


def directions(terminal, origin=0.0, unit=1.0):
    problem = heat(dim=8, terminal=lambda x: terminal((x - origin) / unit))
    equation = Equation(problem, torch.device("cpu"), torch.float64)
    x = torch.randn(3, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return ridge_directions(equation, origin + unit * x, unit * torch.ones_like(x[:1]))


@pytest.mark.parametrize(("origin", "unit"), [(0.0, 1.0), (40.0, torch.logspace(-2, 3, 8))])
@pytest.mark.parametrize("terms", [3, 8])
def test_they_are_found_at_any_origin_and_in_any_units(terms, origin, unit):
    waves = torch.randn(terms, 8, generator=torch.Generator().manual_seed(1)).double() / 2
    found = directions(lambda y: (y @ waves.T + 1).cos().sum(1), origin, unit)
    cosines = torch.nn.functional.normalize(waves, dim=1) @ found.T
    assert cosines.abs().amax(1).min() > 0.99


@pytest.mark.parametrize("terminal", [lambda y: y.sum(1), lambda y: y.cos().prod(1)])
def test_a_function_of_another_form_has_none(terminal):
    assert directions(terminal) is None
