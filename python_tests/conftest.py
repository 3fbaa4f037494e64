import os
import sys

import pytest
import torch
from drdm_kernels import _native

os.environ["MPLBACKEND"] = "agg"  # No test opens a window.
if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker, with what it starts, gets one core.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)


@pytest.fixture(params=_native.instruction_sets())
def instruction_set(request):
    previous = _native.instruction_set()
    _native.select_instruction_set(request.param)
    yield request.param
    _native.select_instruction_set(previous)


@pytest.fixture(autouse=True)
def _no_figures_left():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device, and PyTorch sees none")
