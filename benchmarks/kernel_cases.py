"""Each fused op beside the plain PyTorch that a user would write in its place."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from drdm_fast import ops
from drdm_fast.ops.curves import reference_curves
from drdm_fast.ops.native import launch
from drdm_fast.ops.platen import reference_platen
from drdm_fast.ops.project import reference_project
from drdm_fast.ops.sine_product import reference_sine_product
from drdm_fast.ops.spline import reference_spline
from drdm_fast.ops.staying import reference_box_staying
from drdm_fast.solvers.lattice.grid import Lattice

ELEMENTS, TESTS, H = 5_000_000, 600, 0.01
# Vector instructions for each element, counted from csrc/math.
SIN, SINCOS, TANH, NOISE = 14, 20, 22, 55


@dataclass
class Case:
    fused: Callable[..., Any]
    plain: Callable[..., Any]
    inputs: list[Tensor]
    moved: float  # numbers read and written for each element
    operations: float  # for each element
    backward: bool = False
    refilled: bool = False  # The op clears its first input, which is filled again before each call.
    compiles: bool = True  # torch.compile can take the plain version


def _step(x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
    return torch.add(x, drift, alpha=H).addcmul_(sigma, torch.randn_like(x), value=math.sqrt(H))


def _pair(x: Tensor, drift: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    mean, shock = torch.add(x, drift, alpha=H), torch.randn_like(x).mul_(sigma * math.sqrt(H))
    return mean + shock, mean - shock


def _stage(z: Tensor, scale: Tensor, rate: Tensor, bias: Tensor, t: Tensor, r: Tensor) -> Tensor:
    return torch.sin(scale * (torch.addcmul(bias, rate, t) + z)) @ r.T


def _fused_stage(*inputs: Tensor) -> Tensor:
    return launch("sine_forward", [*inputs[:-1], *inputs[-1][:, None]])


def _adam(grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor) -> Tensor:
    mean.lerp_(grad, 0.1)
    square.mul_(0.99).addcmul_(grad, grad, value=0.01)
    return torch.div(mean, square.sqrt().add_(1e-12), out=grad)


def _adam_step(
    grad: Tensor, mean: Tensor, square: Tensor, constants: Tensor, weights: Tensor, factors: Tensor
) -> None:
    grad.mul_(factors[0])
    mean.lerp_(grad, 0.1)
    square.mul_(0.99).addcmul_(grad, grad, value=0.01)
    weights.addcdiv_(mean, square.sqrt().add_(1e-12), value=1e-3)
    grad.zero_()


def _perceptron(rows: int, sizes: list[int], activation: str, device: str) -> Case:
    shapes = [(after, before) for before, after in itertools.pairwise(sizes)]
    tensors = [torch.randn(rows, 1), torch.randn(rows, sizes[0] - 1)]
    for shape in shapes:
        tensors += [torch.randn(shape) / shape[1] ** 0.5, *torch.randn(3, shape[0])]
    inputs = [x.to(device, copy=True).requires_grad_() for x in tensors[:-2]]

    def layers(parameters: tuple[Tensor, ...]) -> list[ops.Layer]:
        return [ops.Layer(*parameters[k : k + 4]) for k in range(0, len(parameters), 4)]

    def fused(t: Tensor, y: Tensor, *parameters: Tensor) -> Tensor:
        return ops.perceptron(t, y, layers(parameters), activation)

    def plain(t: Tensor, y: Tensor, *parameters: Tensor) -> Tensor:
        y = torch.cat([t, y], 1)
        for weight, bias, gain, shift in layers(parameters)[:-1]:
            z = F.layer_norm(F.linear(y, weight, bias), bias.shape, gain, shift)
            y = getattr(F, activation)(z)
        return F.linear(y, *parameters[-2:])

    products = 3 * rows * sum(map(math.prod, shapes))
    return Case(fused, plain, inputs, 0, products / ELEMENTS, backward=True)


def _spline(axes: int, nodes: int, device: str) -> Case:
    """As in a step of a lattice: a few points near each node, in the nodes' order."""
    lattice = Lattice(
        [torch.linspace(-2, 2, nodes, dtype=torch.float64, device=device).sinh()] * axes
    )
    x = lattice.x.repeat(3**axes, 1)
    x += torch.randn_like(x) * (4 / nodes)
    products = len(x) * (4**axes + 12 * axes) * 2  # A float64 counts twice.
    return Case(
        lambda y, table: ops.spline(y, table, lattice.cells),
        lambda y, table: reference_spline(y, table, lattice.cells),
        [x, torch.randn(lattice.shape).to(x)],
        2 * len(x) * (axes + 1) / ELEMENTS,
        products / ELEMENTS,
    )


def _on_reference(function: Callable[..., Any]) -> Callable[..., Any]:
    return ops.use_backend("reference")(function)


def _general_network(rows: int, device: str) -> Case:
    """The gradient of a fit to values and slopes, at d = 30."""
    dim, width, narrow, pooled, terms = 30, 128, 32, 32, ops.USUAL_TERMS
    shapes = [(width, dim), (pooled, dim), (0, dim), (narrow, width + 1), (2, dim)]
    timed = width, width, width + 1, narrow, narrow, dim, dim, 1, 1, pooled
    shapes += [(units, terms) for units in timed]
    weights = ops.WideWeights._make(torch.randn(shape, device=device) / 10 for shape in shapes)
    ones = torch.ones(1, dim, device=device)
    network = ops.Wide(weights, 0 * ones, ones, width // 2)
    inputs = [torch.rand(rows, columns, device=device) for columns in (1, dim, 1, dim, 2)]
    products = rows * (6 * sum(map(math.prod, shapes[:4])) + 2 * terms * sum(timed))
    fit = network.fit_gradients
    return Case(fit, _on_reference(fit), inputs, 0, products / ELEMENTS, compiles=False)


def _march(nodes: int, device: str) -> Case:
    """Steps of a lattice with two axes, each from nine points near every node."""
    steps, count = 16, 9
    axis = torch.linspace(-2, 2, nodes, dtype=torch.float64, device=device).sinh()
    lattice = Lattice([axis] * 2)
    x = lattice.x.repeat_interleave(count, 0)
    x += torch.randn_like(x) * (4 / nodes)
    values = torch.randn_like(lattice.x[:, :1])
    counts = torch.full_like(values, count).long()
    stage = ops.Stage(x, torch.full_like(x[:, :1], 1 / count), None, None, counts, 0 * values)

    def march(values: Tensor) -> Tensor:
        return ops.march(
            values, [steps], lattice.cells, [each.factors for each in lattice.axes], [stage]
        )

    products = steps * len(x) * 20 * 2  # A float64 counts twice.
    return Case(march, _on_reference(march), [values], 0, products / ELEMENTS, compiles=False)


def cases(dim: int, device: str, elements: int = ELEMENTS) -> dict[str, Case]:
    """`elements` is the size of the large operands. The share of a limit assumes the default."""
    rows, key = elements // dim, ops.Key()

    def draw(*shape: int) -> Tensor:
        return torch.randn(shape, device=device)

    def field(op: Any, inputs: list[Tensor], moved: int, operations: int) -> Case:
        return Case(op, op.__wrapped__, inputs, moved, operations)

    def step(x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        out = x.new_empty(1, rows, dim)
        ops.euler_step(x, drift, sigma, H, key, out)
        return out

    def pair(x: Tensor, drift: Tensor, sigma: Tensor) -> Tensor:
        return ops.perturb(x, drift, sigma, H, key, True)

    x, y, column, row = draw(rows, dim), draw(rows, dim), draw(rows, 1), draw(1, dim)
    ridge, points = [x, column, row], elements // TESTS
    stage = [draw(TESTS, points), *(draw(TESTS, 1) for _ in range(3))]
    learned = [draw(rows, 1), draw(TESTS, dim) / dim**0.5, draw(TESTS), draw(TESTS)]
    network = [x, column, *(p.requires_grad_() for p in learned), draw(TESTS)]
    moments = [draw(elements), draw(elements), draw(elements).abs()]
    constants = torch.tensor([0.1, 0.01, 1e-12], device=device)
    faces = torch.tensor([[-5.0], [5], [1], [1]], device=device).repeat(1, dim)

    def platen(*inputs: Tensor) -> Tensor:
        return ops.platen_step(inputs[0], column, (y, inputs[1], inputs[2]), inputs[3], H, True)

    def plain_platen(*inputs: Tensor) -> Tensor:
        return reference_platen(inputs[0], column, (y, inputs[1], inputs[2]), inputs[3], H, True)

    return {
        "step": Case(step, _step, [x, column, draw(rows, 1)], 2, NOISE + 4),
        "perturbation": Case(pair, _pair, [x, column, draw(rows, 1)], 3, NOISE + 5),
        "ridge_terms": field(ops.ridge_terms, ridge, 1, 2 * SINCOS + 26),
        "ridge_dense_terms": field(
            ops.ridge_dense_terms, [*ridge, column.sin(), column.cos()], 1, 2 * SINCOS + 42
        ),
        "sine stage": Case(
            _fused_stage, _stage, [*stage, draw(1, points), draw(2, points)], 1, SIN + 5
        ),
        "sine_product": Case(
            ops.sine_product, reference_sine_product, network, 2, 2 * TESTS, backward=True
        ),
        "ridge_value": field(ops.ridge_value, ridge, 1, 2 * SIN + 5),
        "tanh_drift": field(ops.tanh_drift, [x, column], 2, TANH + 2),
        "sine_drift": field(ops.sine_drift, [x, column, row, y, draw(rows, 1)], 3, SIN + 3),
        "cosine_field": field(ops.cosine_field, [x, column, draw(rows, 1)], 2, SIN + 1),
        "sine_moments": field(ops.sine_moments, [x, y], 2, SIN + 2),
        "square_sum": field(ops.square_sum, [x], 1, 1),
        "tanh_cosine_sum": field(ops.tanh_cosine_sum, [x], 1, TANH + SIN + 3),
        "square_sine_sum": field(ops.square_sine_sum, [x], 1, SIN + 4),
        "project": Case(
            lambda a, b, c, d: ops.project(a, b, c, d, 12),
            lambda a, b, c, d: reference_project(a, b, c, d, 12),
            [x, row, draw(1, dim), draw(16, dim)],
            1,
            19,
        ),
        "curve_sums": Case(
            lambda a, b, c, d: ops.curve_sums(ops.Axis(a, b, c), d),
            lambda a, b, c, d: reference_curves(a, b, c, d, x[:0], x[:0]),
            [x, row, draw(1, dim), draw(dim, 2, ops.TERMS[1])],
            1,
            3 * ops.TERMS[1] + 6,
        ),
        "platen_step": Case(platen, plain_platen, [x, x.cos(), x.sin(), draw(rows, dim)], 7, 12),
        "box_crossing": field(
            ops.box_crossing, [x, y, column.square(), faces[:1], faces[1:2]], 2, 2 * TANH + 60
        ),
        "box_staying": Case(
            lambda a: ops.box_staying(a, faces, row[:, :1].exp(), True),
            lambda a: reference_box_staying(a, faces, row[:, :1].exp(), True),
            [x],
            1,
            5 * 32 + 12,
        ),
        "product": Case(ops.product, torch.mm, [x, draw(dim, 128)], 1, 128, compiles=False),
        "general network": _general_network(max(32, elements // 2400), device),
        "march": _march(max(8, round(elements**0.5) // 24), device),
        "spline, 2 axes": _spline(2, 128, device),
        "spline, 3 axes": _spline(3, 20, device),
        "adam_direction": Case(ops.adam_direction, _adam, [*moments, constants], 6, 8),
        "adam_step": Case(
            ops.adam_step,
            _adam_step,
            [*moments, constants, draw(elements), torch.tensor([1, 1e-3], device=device)],
            9,
            10,
            refilled=True,
        ),
        "perceptron, 3 × 64": _perceptron(672, [17, 64, 64, 64, 1], "silu", device),
        "perceptron, 4 × 128": _perceptron(2048, [101, *[128] * 4, 1], "relu", device),
    }
