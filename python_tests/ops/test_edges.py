"""The kernels for a box, on its faces and beyond them."""

import pytest
import torch

from drdm_fast import ops
from drdm_fast.ops.selfcheck import deviation

FACES = torch.tensor([[0.0, -1, -1e15], [1, 2, 0.5], [1, 2, 0.7], [3, 0.5, 1]])
# Inside, on one face, in a corner, outside one face, outside two, and midway between two.
POINTS = [[0.3, 0, 0], [0, 1, -1], [1, -1, 0], [-0.1, 1, 0], [1.2, 2.1, -3], [0.75, 0, 0]]


@pytest.mark.parametrize("nearer", [False, True])
def test_the_chance_to_stay_and_its_slope(instruction_set, nearer):
    x = torch.tensor(POINTS, requires_grad=True)
    case = lambda y: ops.box_staying(y, FACES, torch.tensor([[0.8]]), nearer), [x]
    assert deviation(case, "native") < 1e-5


def test_its_slope_can_be_differentiated_in_what_follows():
    def slope(weights):
        x = torch.tensor(POINTS, requires_grad=True)
        value = (ops.box_staying(x, FACES, torch.ones(1, 1), False) @ weights).sin().sum()
        return torch.autograd.grad(value, x, create_graph=True)[0]

    assert deviation((slope, [torch.linspace(-1, 2, 5).requires_grad_()]), "native") < 1e-5


def test_the_gradient_of_a_step_that_crosses(instruction_set):
    ends = torch.tensor(POINTS, requires_grad=True)
    starts = torch.tensor([[0.2, 1.5, 0.1]] * 5 + [[0, 1, 0]], requires_grad=True)

    def crossing(end, start):
        sums = ops.box_crossing(end, start, torch.tensor([[0.4, 1, 0.2]]), FACES[:1], FACES[1:2])
        return torch.cat([sums[:, :1].clamp(min=-60).exp(), sums[:, 1:]], 1)

    assert deviation((crossing, [ends, starts]), "native") < 1e-5
