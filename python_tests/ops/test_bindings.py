import pytest
import torch
from drdm_kernels import _native
from torch.utils.dlpack import to_dlpack

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.ops import selection, selfcheck

X = torch.zeros(4, 6)


@pytest.mark.parametrize(
    ("position", "bad", "error", "cause"),
    [
        (0, X.int(), TypeError, "x must have dtype"),
        (0, X[0], ValueError, "two dimensions"),
        (0, torch.zeros(6, 4).T, ValueError, "column stride"),
        (1, X.double(), TypeError, "drift has the wrong dtype"),
        (1, X[:, :5], ValueError, r"drift has the wrong shape \(4, 5\)"),
        (2, None, TypeError, "diffusion must be a DLPack capsule"),
        (3, X[:3], ValueError, "plus has the wrong shape"),
        (3, X[:1].expand(4, 6), ValueError, "overlap"),
    ],
)
def test_a_wrong_buffer_is_rejected(position, bad, error, cause):
    operands = [X, X, X, torch.empty(4, 6), None]
    operands[position] = bad
    with pytest.raises(error, match=cause):
        _native.perturb([x if x is None else to_dlpack(x) for x in operands], key=ops.Key())


def test_a_wrong_sum_buffer_or_key_is_rejected():
    with pytest.raises(ValueError, match="sums has the wrong shape"):
        _native.square_sum([to_dlpack(X)], to_dlpack(torch.empty(3, 1)))
    with pytest.raises(ValueError, match="paths >= 1"):
        _native.noise([to_dlpack(X.clone())], key=ops.Key(paths=0))


@pytest.fixture
def broken_kernel(monkeypatch):
    monkeypatch.setattr(_native, "square_sum", _native.square_sine_sum)
    monkeypatch.setattr(selection, "mismatches", selfcheck.mismatches.__wrapped__)


def test_a_mismatch_is_reported_and_passed_over(broken_kernel):
    with pytest.warns(RuntimeWarning, match="square_sum differs"):
        assert ops.select_backend("auto", torch.device("cpu"), torch.float32) == "reference"


def test_a_mismatch_is_an_error_for_a_named_backend(broken_kernel):
    with pytest.raises(drdm.TrainingError, match="square_sum differs"):
        ops.select_backend("native", torch.device("cpu"), torch.float32)


def test_triton_on_a_cpu_is_refused():
    with pytest.raises(drdm.InputError, match="triton"):
        ops.select_backend("triton", torch.device("cpu"), torch.float32)


def test_the_thread_setting_comes_back_and_no_result_depends_on_waiting():
    before, x = torch.get_num_threads(), torch.randn(64, 5000)
    torch.set_num_threads(3)
    try:
        with ops.threads_for_kernels_alone():
            assert (torch.get_num_threads(), ops.kernel_threads()) == (1, 3)
            shared = ops.square_sum(x)
        assert torch.get_num_threads() == 3
        torch.set_num_threads(1)
        assert torch.equal(shared, ops.square_sum(x))
    finally:
        torch.set_num_threads(before)
