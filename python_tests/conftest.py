import pytest
import torch
from drdm_kernels import _native


@pytest.fixture(params=_native.instruction_sets())
def instruction_set(request):
    previous = _native.instruction_set()
    _native.select_instruction_set(request.param)
    yield request.param
    _native.select_instruction_set(previous)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device, and PyTorch sees none")
