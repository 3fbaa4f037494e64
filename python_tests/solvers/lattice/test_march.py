"""The march is a pure function of sampled coefficients."""

import math

import pytest
import torch

from drdm_fast.solvers.lattice.grid import Lattice
from drdm_fast.solvers.lattice.march import SourceTerm, Step, Transition, complete, expectation

LATTICE = Lattice([torch.linspace(-8, 8, 161, dtype=torch.float64)])
STEPS = 20


def march(values, sigma, source):
    """∂t v + ½σ²·∂²x v = source, back over a time of 1, by the three-point rule."""
    nodes = torch.tensor([-(3**0.5), 0, 3**0.5], dtype=torch.float64)
    ends = LATTICE.x + sigma * nodes[:, None, None] / STEPS**0.5
    transition = Transition(ends.flatten(0, 1), nodes.new_tensor([[1, 4, 1]]) / 6, None, None)
    step = Step(1 / STEPS, transition, source=SourceTerm(source))
    for _ in range(STEPS):
        mean = expectation(LATTICE.interpolate(values, transition.x), step)
        values = complete(LATTICE, mean, step)
    return values


def test_each_component_is_marched_by_itself_and_no_argument_changes():
    x = LATTICE.x
    terminal, source = torch.cat([x.cos(), x.square()], 1), x.new_tensor([[0.0, 2.0]])
    copies = terminal.clone(), source.clone()
    values = march(terminal, 0.5, source)
    assert values[80].tolist() == pytest.approx([math.exp(-1 / 8), 0.25 - 2], abs=1e-5)
    assert terminal.equal(copies[0]) and source.equal(copies[1])
    assert march(terminal, 0.5, source).equal(values)


def test_autograd_gives_the_derivative_in_a_coefficient():
    sigma = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    value = march(LATTICE.x.cos(), sigma, 0 * LATTICE.x)[80, 0]
    assert torch.autograd.grad(value, sigma)[0] == pytest.approx(-0.5 * math.exp(-1 / 8), abs=1e-4)
