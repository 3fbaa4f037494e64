"""Compares the emulated CUDA kernels with the reference. It is run under AddressSanitizer."""

import importlib.util
import sys

import torch

from drdm_fast.ops.selfcheck import cases, deviation

spec = importlib.util.spec_from_file_location("drdm_kernels._native", sys.argv[1])
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])
cpu = torch.device("cpu")


def check(rows, cols, dtype, tolerance, only=None):
    for name, case in cases(rows, cols, cpu, dtype).items():
        if not name.startswith(("project", "perceptron", "rotate")) and (
            only is None or name in only
        ):
            error = deviation(case, "native")
            assert error < tolerance, f"MISMATCH {name} {rows}x{cols} {dtype}: {error}"


def check_bfloat16(rows, cols):
    """The same bfloat16 numbers must give float32's sums, and its outputs rounded once."""
    from drdm_fast import ops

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


check(9, 5, torch.float32, 1e-4, only=["square_sum", "perturb"])
check(2, 4099, torch.float32, 1e-4, only=["square_sum", "perturb"])
for shape in (1, 1), (9, 7), (3, 512), (2, 513), (2, 4099):
    check(*shape, torch.float32, 1e-4)
check(3, 1030, torch.float64, 1e-6)
check(2, 100_000, torch.float32, 1e-4, only=["ridge_terms", "perturb, per row"])
check_bfloat16(3, 1031)
print("all match")
