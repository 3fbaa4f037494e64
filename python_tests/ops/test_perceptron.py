"""The fused network against torch.nn's modules in float64."""

import pytest
import torch
from drdm_kernels import _native
from torch import nn
from torch.utils.dlpack import to_dlpack

from drdm_fast import ops

ACTIVATIONS = {"silu": nn.SiLU, "relu": nn.ReLU, "tanh": nn.Tanh}


def networks(sizes, activation, norm):
    """The modules, and float32 copies of their parameters as layers."""
    torch.manual_seed(0)
    modules, layers = nn.Sequential(), []
    for index in range(1, len(sizes)):
        parts = nn.Sequential(nn.Linear(sizes[index - 1], sizes[index]))
        if index < len(sizes) - 1:
            parts.extend([nn.LayerNorm(sizes[index])] * norm + [ACTIVATIONS[activation]()])
        for parameter in parts[1:].parameters():
            nn.init.normal_(parameter)
        layers.append(ops.Layer(*(p.detach().clone().requires_grad_() for p in parts.parameters())))
        modules.append(parts)
    return modules.double(), layers


@pytest.mark.parametrize("norm", [False, True])
@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize(
    ("rows", "sizes"),
    [
        (1, [2, 5, 1]),
        (200, [17, 64, 64, 64, 1]),
        (67, [256, 256, 33, 256]),
        (131, [257, 31, 15, 7]),
        (5, [9, 257, 1]),
    ],
)
def test_values_and_gradients(instruction_set, rows, sizes, activation, norm):
    modules, layers = networks(sizes, activation, norm)
    x, grad = torch.randn(rows, sizes[0], requires_grad=True), torch.randn(rows, sizes[-1])
    with ops.use_backend("native"):
        out = ops.perceptron(x[:, :1], x[:, 1:], layers, activation)
        with torch.no_grad():
            assert torch.equal(out, ops.perceptron(x[:, :1], x[:, 1:], layers, activation))
    parameters = [p for layer in layers for p in layer if p is not None]
    found = out, *torch.autograd.grad(out, [x, *parameters], grad)
    exact = modules(x.double())
    expected = exact, *torch.autograd.grad(exact, [x, *modules.parameters()], grad.double())
    for a, b in zip(found, expected, strict=True):
        assert (a - b).abs().max() < 1e-5 * b.abs().max()
    for parameter in parameters:
        parameter.requires_grad_(False)
    with ops.use_backend("native"):
        out = ops.perceptron(x[:, :1], x[:, 1:], layers, activation)
    assert torch.equal(torch.autograd.grad(out, x, grad)[0], found[1])


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_nan_reaches_its_own_row_alone(instruction_set, activation):
    y = torch.tensor([[1.0], [float("nan")], [1e30]])
    with ops.use_backend("native"):
        out = ops.perceptron(y * 0, y, networks([2, 8, 1], activation, False)[1], activation, 4)
    assert out.isnan().tolist() == [[False], [True], [False]]


def test_no_rows():
    _, layers = networks([2, 8, 1], "silu", True)
    with ops.use_backend("native"):
        ops.perceptron(torch.empty(0, 1), torch.empty(0, 1), layers, "silu").sum().backward()
    assert not layers[0].weight.grad.any()


@pytest.fixture
def parameters():
    return [p if p is None else p.detach() for q in networks([3, 8, 2], "silu", 1)[1] for p in q]


def test_opcheck(parameters):
    arguments = torch.randn(5, 3), parameters, "silu", 2, 0
    out, kept = torch.ops.drdm.perceptron(*arguments, True)
    # The rows that pad `kept` are unspecified, so the comparison of results goes without it.
    back = out, kept, [True, True], *arguments
    reports = [
        torch.library.opcheck(torch.ops.drdm.perceptron, (*arguments, False)),
        torch.library.opcheck(torch.ops.drdm.perceptron_backward, back),
    ]
    assert {verdict for report in reports for verdict in report.values()} == {"SUCCESS"}


@pytest.mark.parametrize(
    ("position", "bad", "error", "cause"),
    [
        (0, torch.zeros(8, 4), ValueError, r"weight has the wrong shape \(8, 4\)"),
        (0, torch.zeros(300, 3), ValueError, "weight has the wrong shape"),
        (1, torch.zeros(7), ValueError, "bias has the wrong shape"),
        (2, torch.zeros(16)[::2], ValueError, "gain must have a column stride"),
        (3, None, TypeError, "shift must be a DLPack capsule"),
        (4, torch.zeros(2, 8).double(), TypeError, "weight has the wrong dtype"),
        (6, torch.zeros(2), ValueError, "output normalised"),
    ],
)
def test_a_wrong_buffer_is_rejected(parameters, position, bad, error, cause):
    parameters[position] = bad
    capsules = [p if p is None else to_dlpack(p) for p in parameters]
    x, out = to_dlpack(torch.zeros(5, 3)), to_dlpack(torch.zeros(5, 2))
    with pytest.raises(error, match=cause):
        _native.perceptron(x, capsules, "silu", 0, 0, out, None, 1, 0, None)
