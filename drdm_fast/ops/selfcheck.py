"""Compares every kernel of a back end with its reference."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from . import fields, ridge
from .adam import adam_direction, adam_step
from .affine import WIDE, affine
from .backend import current_backend, use_backend
from .crossing import box_crossing
from .curves import curve_normals, curve_sums
from .key import Key
from .march import Stage, march
from .maxima import soft_maxima
from .noise import noise
from .perceptron import Layer, perceptron
from .perturb import perturb
from .platen import platen_step
from .precision import full_precision
from .product import product_into
from .project import Encoding, project
from .rotate import Rotated, rotate
from .series import Axis, series, table_rows
from .sine_product import sine_product
from .spline import band_factors, solve_bands, spline
from .staying import box_staying
from .step import euler_step
from .wide import Wide, WideWeights

Case = tuple[Callable[..., Tensor], list[Tensor]]


def cases(rows: int, cols: int, device: torch.device, dtype: torch.dtype) -> dict[str, Case]:
    """A call of each op, with inputs that require a gradient where training takes one."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape: int, grad: bool = False, scale: float = 1.0) -> Tensor:
        values = torch.randn(shape, generator=generator, device="cpu") * scale
        return values.to(device, dtype).requires_grad_(grad)

    key = Key(seed=2**40 + 7, purpose=3, iteration=5, first_step=2, first_path=4, paths=3)
    jumps = key._replace(jump=1.5, mirror=True)
    x = draw(rows, cols)
    column = draw(rows, 1)
    row = draw(1, cols)
    small = cols**-0.5
    field = draw(rows, cols, grad=True)
    per_row = draw(rows, 1, grad=True)
    network = [draw(19, cols, grad=True, scale=small), draw(19, grad=True), draw(19, grad=True)]
    first_layer = [row, draw(1, cols), draw(12, cols, grad=True, scale=small)]

    wide = max(cols, WIDE)
    wide_layer = [draw(rows, wide, grad=True), draw(3, 1 + wide, grad=True, scale=wide**-0.5)]
    shapes = (11,), (9, 11), (9,), (9,), (9,), (2, 9), (2,)
    layers = [draw(11, 1 + cols, grad=True, scale=small), *(draw(*s, grad=True) for s in shapes)]

    def network_at(t: Tensor, y: Tensor, *p: Tensor) -> Tensor:
        return perceptron(t, y, [Layer(*p[:2]), Layer(*p[2:6]), Layer(*p[6:])], "silu", sines=4)

    narrow, some = min(cols, 37), min(cols, 4100)  # A series' reference is slow beyond two chunks.
    encoded = [draw(rows, narrow, grad=True), draw(7, narrow, grad=True, scale=0.1)]
    encoded += [draw(1, narrow), draw(1, narrow), draw(7), draw(7), draw(11, 8, grad=True)]

    def encoded_network(t: Tensor, y: Tensor, *p: Tensor) -> Tensor:
        network = [Layer(p[5], layers[1].detach()), Layer(layers[2][:1].detach(), p[4][:1])]
        return perceptron(t, y, network, "tanh", encoding=Encoding(*p[:5], 3))  # type: ignore[call-arg, arg-type]

    def step(x: Tensor, drift: Tensor, diffusion: Tensor) -> Tensor:
        out = x.new_empty((2, rows, cols))
        euler_step(x, drift, diffusion, 0.1, key, out)
        return out

    def rotated(*given: Tensor) -> Tensor:
        parts = Rotated(given[0].clone(), *(x.clone() for x in given))
        rotate([parts], False, 0.9)
        rotate([parts._replace(left=None, left_covariance=None)], True, 0.9)
        return torch.cat([x.flatten() for x in (parts[0], *parts[2:]) if x is not None])

    def summed(clock: Tensor, table: Tensor, *points: Tensor) -> Tensor:
        return series(clock, table, [Axis(y, row[:, :some], row[:, :some].cos()) for y in points])

    def adam(vectors: Tensor, constants: Tensor, factors: Tensor | None = None) -> Tensor:
        grad, mean, square, weights = (x.clone() for x in vectors)
        if factors is None:
            adam_direction(grad, mean, square.abs_(), constants)
        else:
            adam_step(grad, mean, square.abs_(), constants, weights, factors)
        return torch.stack([grad, mean, square, weights])

    # Three cells of an axis, with arbitrary cubics as their functions.
    cells = torch.arange(60.0, device=device, dtype=torch.float64).cos().view(3, 20)
    cells[:, :4] = cells.new_tensor([[-1, -1, 2, 0], [-0.5, -0.5, 1, 1], [0.5, 0.5, 2, 2]])

    def factored(bands: Tensor) -> Tensor:
        return band_factors(bands.double().tanh() + bands.new_tensor([0, 0, 5, 0, 0]))

    def splined(points: Tensor, slopes: bool) -> Tensor:
        axes = points.shape[1]
        table = torch.arange(6.0**axes).to(cells).square().sin().view([6] * axes)
        with torch.no_grad():
            return spline(points.double(), table, [cells] * axes, slopes).to(dtype)

    def banded(data: Tensor, bands: Tensor) -> Tensor:
        data = solve_bands(data.double(), factored(bands), 1)
        return solve_bands(data, factored(bands[:5]), 2).to(dtype)

    def marched(points: Tensor, bands: Tensor) -> Tensor:
        """The nodes have no point, one and two in turn."""
        x = points.double()
        axes = x.shape[1]
        counts = torch.arange(len(x), device=device)[:, None] % 3
        first = x[:, :1]
        stages = [
            Stage(x, first.cos(), first.sin(), first / 9, counts, first.tanh()),
            Stage(-x, first.sin(), None, None, counts, first, keeps=True),
        ]
        return march(first, [2, 1], [cells] * axes, [factored(bands)] * axes, stages).to(dtype)

    def curved(y: Tensor, curves: Tensor, surfaces: Tensor) -> Tensor:
        pairs = torch.arange(2 * len(surfaces), device=device).view(-1, 2).square() % some
        return curve_sums(Axis(y, row[:, :some], row[:, :some].cos()), curves, pairs, surfaces)

    def normals(y: Tensor, slopes: Tensor, weights: Tensor) -> Tensor:
        parts = curve_normals(Axis(y, row[:, :narrow], row[:, :narrow].cos()), slopes, weights)
        return torch.cat([part.flatten() for part in parts]).to(dtype)

    few = min(cols, 7)
    layer_shapes = (9, few), (3, few), (3, few), (2, 10), (2, few)
    general = [*layer_shapes, *((units, 6) for units in (9, 9, 10, 2, 2, few, few, 1, 1, 3))]

    def wide_network(times: Tensor, y: Tensor, *weights: Tensor) -> Tensor:
        network = Wide(WideWeights._make(weights), row[:, :few], 0.5 + row[:, :few].cos() / 4, 4)
        return torch.cat(network.jet(times, y), 1)

    def rough(left: Tensor, right: Tensor) -> Tensor:
        left, right = (each.bfloat16().to(dtype) for each in (left, right))  # so rounding is exact
        if current_backend(left) == "reference":
            return left @ right.T
        return product_into(left, right.T, left.new_empty(rows, len(right)), rough=True)

    def platen(x: Tensor, drift: Tensor, sigma: Tensor, up: Tensor, *rest: Tensor) -> Tensor:
        return platen_step(x, drift, (sigma, up, rest[0]), rest[1], 0.1, True)

    ends = (x / 4).requires_grad_(), (x.cos() / 2).requires_grad_()
    # Only the first few faces are near, or the chances would vanish in many dimensions.
    rates = 0.3 + torch.arange(cols).to(row)[None]
    faces = torch.cat([row.tanh() - 3, 2 + row.cos() / 2, rates, 2 * rates])

    return {
        "noise": (lambda x: noise(x, cols, key), [x]),
        "noise, three-point": (lambda x: noise(x, cols, jumps), [x]),
        "euler_step": (step, [x, row, column]),
        "perturb": (lambda x, m, s: perturb(x, m, s, 0.1, key, True), [x, per_row, field]),
        "perturb, per row": (lambda x, m, s: perturb(x, m, s, 0.1, jumps), [x, field, per_row]),
        "perturb, given σξ": (lambda x, s: perturb(x, None, s, 0.1, None, True), [x, field]),
        "sine_product": (sine_product, [x, column, per_row, *network, draw(19, scale=3)]),
        "project": (functools.partial(project, linear=8), [field, *first_layer]),
        "affine": (affine, [per_row, *wide_layer, draw(3, grad=True)]),
        "perceptron": (network_at, [per_row, field, *layers]),
        "perceptron, encoded": (encoded_network, [per_row, *encoded]),
        "wide": (
            wide_network,
            [
                draw(rows + 32, 2).sigmoid(),
                draw(rows + 32, few),
                *(draw(*s, grad=True, scale=0.1) for s in general),
            ],
        ),
        "rotate": (rotated, [draw(5, narrow), *draw(2, 5, 5), *draw(2, narrow, narrow)]),
        "series, curves": (
            summed,
            [column.sin(), draw(table_rows(1), some, grad=True), draw(rows, some, grad=True)],
        ),
        "series, surfaces": (
            summed,
            [
                column.sin(),
                draw(table_rows(2), some),
                *(draw(rows, some, grad=True) for _ in range(2)),
            ],
        ),
        "box_crossing": (
            box_crossing,
            [*ends, column.square() + 0.1, row.tanh() - 4, 0 * row + 4],
        ),
        "box_staying": (
            functools.partial(box_staying, nearer=False),
            [ends[0], faces, 1 + column.square()],
        ),
        "box_staying, nearer": (
            functools.partial(box_staying, nearer=True),
            [ends[0], faces, 1 + row[:, :1].cos() / 4],
        ),
        "rough product": (rough, [x, draw(8, cols)]),
        "platen_step": (platen, [x, row, column, x.cos(), x.sin(), draw(rows, cols)]),
        "soft_maxima": (soft_maxima, [field, draw(1, 1), draw(1, 1)]),
        "ridge_value": (ridge.ridge_value, [field, column, row]),
        "ridge_terms": (ridge.ridge_terms, [x, column, row]),
        "ridge_dense_terms": (
            ridge.ridge_dense_terms,
            [x, column, row, column.sin(), column.cos()],
        ),
        "tanh_drift": (fields.tanh_drift, [x, column]),
        "sine_drift": (fields.sine_drift, [x, column, row, field, draw(1, 1)]),
        "cosine_field": (fields.cosine_field, [x, column, per_row]),
        "sine_moments": (fields.sine_moments, [x, draw(rows, cols)]),
        "square_sum": (fields.square_sum, [field]),
        "tanh_cosine_sum": (fields.tanh_cosine_sum, [x]),
        "square_sine_sum": (fields.square_sine_sum, [field]),
        "adam_direction": (adam, [draw(4, cols), draw(3).sigmoid()]),
        "adam_step": (adam, [draw(4, cols), draw(3).sigmoid(), draw(2)]),
        **{
            f"spline, {axes} axes{', slopes' * slopes}": (
                functools.partial(splined, slopes=slopes),
                [draw(rows + narrow, axes)],
            )
            for axes in range(1, 5)
            for slopes in (False, True)
        },
        "curve_sums": (
            curved,
            [draw(rows + 16, some, grad=True), draw(some, 2, 12), draw(3, 8, 8)],
        ),
        "curve_sums, one": (
            curved,
            [draw(rows, some, grad=True), draw(some, 1, 12), draw(0, 8, 8)],
        ),
        "curve_normals": (normals, [*draw(2, rows + 270, narrow), draw(rows + 270, 1)]),
        "solve_bands": (banded, [draw(narrow, 7, 5), draw(7, 5)]),
        "solve_bands, long": (banded, [draw(1, 101, 5), draw(101, 5)]),
        **{
            f"march, {axes} axes": (marched, [draw(6**axes, axes), draw(6, 5)])
            for axes in (1, 2, 3)
        },
    }


def _results(case: Case, backend: str) -> list[Tensor]:
    function, inputs = case
    with use_backend(backend), torch.enable_grad(), full_precision():
        out = function(*inputs)
        if not out.requires_grad:
            return [out]
        grad = torch.arange(out.numel(), device=out.device).cos().view(out.shape).to(out.dtype)
        # From a scalar, since handing autograd a gradient makes it import SymPy, which is slow.
        wanted = [x for x in inputs if x.requires_grad]
        return [out.detach(), *torch.autograd.grad((out * grad).sum(), wanted)]


def deviation(case: Case, backend: str) -> float:
    """The largest difference in the result or a gradient, relative to 1 + its largest entry."""
    pairs = zip(_results(case, backend), _results(case, "reference"), strict=True)
    return float(torch.stack([(a - b).abs().max() / (1 + b.abs().max()) for a, b in pairs]).max())


@functools.cache
def mismatches(backend: str, device: torch.device) -> tuple[str, ...]:
    """A line for each kernel that fails or disagrees on a small case. Runs once for a device."""
    faults = []
    with torch.inference_mode(False):
        every = cases(6, 531, device, torch.float32)
    for name, case in every.items():
        try:
            with torch.inference_mode(False):
                error = deviation(case, backend)
        except Exception as failure:  # A compiler or a driver can fail in any way.
            faults.append(f"{name} failed: {failure}")
        else:
            if not error < 1e-4:
                faults.append(f"{name} differs from its reference by {error:.1e}")
    return tuple(faults)
