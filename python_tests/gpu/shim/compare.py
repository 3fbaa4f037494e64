"""Compares the emulated CUDA kernels with the reference. It is run under AddressSanitizer."""

import importlib.util
import sys

import torch

from drdm_fast import ops
from drdm_fast.ops.selfcheck import cases, deviation

spec = importlib.util.spec_from_file_location("drdm_kernels._native", sys.argv[1])
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])
cpu = torch.device("cpu")


def check(rows, cols, dtype, tolerance, only=None):
    for name, case in cases(rows, cols, cpu, dtype).items():
        if only is None or name in only:
            error = deviation(case, "native")
            assert error < tolerance, f"MISMATCH {name} {rows}x{cols} {dtype}: {error}"


def check_bfloat16(rows, cols):
    """The same bfloat16 numbers must give float32's sums, and its outputs rounded once."""
    x = torch.randn(rows, cols, generator=torch.Generator().manual_seed(0)).bfloat16()
    shift, weight = torch.full((rows, 1), 0.3), torch.ones(1, cols)
    with ops.use_backend("native"):
        sums = ops.ridge_terms(x, shift, weight)
        moved = ops.perturb(x, x[:1], x[:, :1], 0.1, ops.Key(), True)
    with ops.use_backend("reference"):
        y = x.float()
        torch.testing.assert_close(sums, ops.ridge_terms(y, shift, weight), rtol=1e-4, atol=1e-3)
        expected = ops.perturb(y, y[:1], y[:, :1], 0.1, ops.Key(), True)
        torch.testing.assert_close(moved.float(), expected, rtol=2**-8, atol=1e-5)


def check_networks():
    """The widest layers, several shares of ragged tiles, and more matrices than a launch takes."""
    generator = torch.Generator().manual_seed(1)

    def draw(*shape, scale=1.0):
        return (torch.randn(shape, generator=generator) * scale).requires_grad_()

    def network(activation):
        return lambda t, y, *p: ops.perceptron(
            t, y, [ops.Layer(*p[:4]), ops.Layer(*p[4:6]), ops.Layer(*p[6:])], activation
        )

    def rotated(*parts):
        copies = [ops.Rotated(*(x.detach() * (1 + k / 9) for x in parts)) for k in range(20)]
        copies[1] = copies[1]._replace(right=None, right_covariance=None)
        for back in False, True:
            ops.rotate(copies, back, 0.9)
        return torch.cat([x.flatten() for copy in copies for x in (copy[0], copy[3])])

    torch.set_num_threads(3)
    for activation, rows, cols, width in ("relu", 197, 3, 33), ("silu", 9, 255, 256):
        shapes = (width, 1 + cols), *[(width,)] * 3, (5, width), (5,), (40, 5), (40,)
        inputs = [draw(rows, 1), draw(rows, cols), *(draw(*s, scale=0.2) for s in shapes)]
        error = deviation((network(activation), inputs), "native")
        assert error < 1e-4, f"MISMATCH {activation} network: {error}"
    parts = [*draw(2, 17, 19), *draw(2, 17, 17), *draw(2, 19, 19)]
    assert deviation((rotated, parts), "native") < 1e-4, "MISMATCH rotations"


def check_shared_lines_and_rows():
    """Lines that fill a warp or not, so many that each gets a thread, and pairs that collide."""
    generator = torch.Generator().manual_seed(2)

    def draw(*shape):
        return torch.randn(shape, generator=generator)

    for shape in (1, 3, 1), (1, 32, 1), (1, 333, 1), (9, 65, 2), (2, 3, 2**13):
        bands = draw(shape[1], 5).double().tanh() + torch.tensor([0, 0, 2.5, 0, 0])
        case = ops.solve_bands, [draw(*shape).double(), ops.band_factors(bands), 1]
        assert deviation(case, "native") < 1e-10, f"MISMATCH solve_bands {shape}"
    for rows, cols, count in (70, 3, 9), (9, 40, 75):
        pairs = torch.randint(cols, (count, 2), generator=generator)
        parts = draw(1, cols), draw(1, cols), draw(cols, 2, 12), pairs, draw(count, 8, 8)

        def sums(x, parts=parts):
            return ops.curve_sums(ops.Axis(x, *parts[:2]), *parts[2:])

        error = deviation((sums, [draw(rows, cols).requires_grad_()]), "native")
        assert error < 1e-4, f"MISMATCH curve_sums {rows}x{cols}: {error}"


check(9, 5, torch.float32, 1e-4, only=["square_sum", "perturb"])
check(2, 4099, torch.float32, 1e-4, only=["square_sum", "perturb"])
check(35, 1025, torch.float32, 1e-4, only=["project"])
check_networks()
check_shared_lines_and_rows()
for shape in (1, 1), (9, 7), (3, 512), (2, 513), (2, 4099):
    check(*shape, torch.float32, 1e-4)
check(3, 1030, torch.float64, 1e-6)
check(2, 100_000, torch.float32, 1e-4, only=["ridge_terms", "perturb, per row"])
check_bfloat16(3, 1031)
print("all match")
