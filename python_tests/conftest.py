import json
import os
import sys

import pytest
import torch
from drdm_kernels import _native
from gpu.stand_in import stand_in_gpu

from drdm_fast.ops import selfcheck

os.environ["MPLBACKEND"] = "agg"  # No test opens a window.
if "PYTEST_XDIST_WORKER" in os.environ:  # Each worker, with what it starts, gets one core.
    os.environ["OMP_NUM_THREADS"] = "1"
    torch.set_num_threads(1)

# A test sees no GPU unless it asks for one, and nor do the processes that it starts. The workers of
# xdist are such processes, so they are told what was visible.
VISIBLE = json.loads(
    os.environ.setdefault("DRDM_TEST_GPUS", json.dumps(os.environ.get("CUDA_VISIBLE_DEVICES")))
)
os.environ.pop("CUDA_VISIBLE_DEVICES", None)
os.environ.update({} if VISIBLE is None else {"CUDA_VISIBLE_DEVICES": VISIBLE})
if HAS_GPU := torch.cuda.is_available():
    torch.cuda.init()  # which fixes the devices that this process has
    torch.cuda.is_available = lambda: False
os.environ["CUDA_VISIBLE_DEVICES"] = ""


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


@pytest.fixture
def stand_in():
    """A stand-in GPU, also on a machine with a real one."""
    with stand_in_gpu() as mode:
        yield mode
    if HAS_GPU:  # The real one's kernels are still to be checked.
        selfcheck.mismatches.cache_clear()


@pytest.fixture(autouse=True)
def _gpu_if_asked_for(request, monkeypatch):
    real = request.node.get_closest_marker("real_gpu")
    if not (real or request.node.get_closest_marker("gpu")):
        return
    if HAS_GPU:
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
        if VISIBLE is not None:
            monkeypatch.setenv("CUDA_VISIBLE_DEVICES", VISIBLE)
    elif real:
        pytest.skip("needs a CUDA device, and PyTorch sees none")
    else:
        request.getfixturevalue("stand_in")
