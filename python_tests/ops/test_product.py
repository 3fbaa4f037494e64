import itertools

import pytest
import torch

from drdm_fast import ops
from drdm_fast.ops.product import own_product

SHAPES = [(1, 1, 1), (7, 33, 31), (33, 257, 65), (323, 515, 40), (9, 70, 1031)]


def factors(rows, depth, cols, transposed):
    """Both are parts of larger matrices, whose other entries would spoil a result."""
    generator = torch.Generator().manual_seed(0)

    def draw(shape, flipped):
        whole = torch.full([n + 2 for n in shape[:: -1 if flipped else 1]], torch.nan)
        part = (whole.T if flipped else whole)[1:-1, 1:-1]
        return part.copy_(torch.randn(shape, generator=generator))

    return draw((rows, depth), transposed[0]), draw((depth, cols), transposed[1])


@pytest.mark.parametrize("transposed", list(itertools.product([False, True], repeat=2)))
@pytest.mark.parametrize("adds", [False, True])
def test_the_kernel_matches_float64(instruction_set, transposed, adds):
    for rows, depth, cols in SHAPES:
        left, right = factors(rows, depth, cols, transposed)
        exact = left.double() @ right.double() + adds
        for rough, rounding in (False, 2**-20), (True, 2**-7):
            whole = torch.ones(rows, cols + 1)
            own_product(left, right, whole[:, :-1], adds, rough)
            assert (
                (whole[:, :-1] - exact).abs() <= rounding * (1 + left.abs() @ right.abs())
            ).all()
            assert (whole[:, -1] == 1).all()


def test_a_rough_product_rounds_its_factors_alone(instruction_set):
    left, right = (x.bfloat16().float() for x in factors(40, 1001, 50, (False, True)))
    out = torch.empty(40, 50)
    own_product(left, right, out, False, True)
    torch.testing.assert_close(out.double(), left.double() @ right.double(), rtol=0, atol=1e-4)


def test_threads_change_no_result():
    left, right = factors(100, 700, 300, (True, False))
    results = torch.empty(2, 100, 300)
    before = torch.get_num_threads()
    try:
        for out, threads in zip(results, (1, 3), strict=True):
            torch.set_num_threads(threads)
            own_product(left, right, out, False, False)
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize("transposed", [(False, True), (True, False)])
def test_gradients_match_the_librarys(transposed, monkeypatch):
    monkeypatch.setattr(ops.backend.extension(), "outruns_library", lambda: True)
    inputs = [x.requires_grad_() for x in factors(130, 140, 150, transposed)]
    with ops.use_backend("native"):
        results = [f(*inputs) for f in (ops.product, torch.mm)]
        assert results[0].grad_fn.name() != results[1].grad_fn.name()
        ours, theirs = (torch.autograd.grad(each.sin().sum(), inputs) for each in results)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-3)
