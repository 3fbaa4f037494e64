"""A stand-in GPU: CPU memory that says it is on cuda:0, and refuses what a real GPU refuses.

The numbers are real, and the CPU kernels compute them. So it shows faults of placement, waits by
the host and sums in no fixed order, but nothing about CUDA code or speed.
"""

import contextlib

from support import search_path

from .runtime import patches
from .tensors import StandIn


@contextlib.contextmanager
def stand_in_gpu():
    mode = StandIn()
    with contextlib.ExitStack() as stack:
        for patch in patches(mode):
            stack.enter_context(patch)
        yield stack.enter_context(mode)


def for_child_processes(folder, monkeypatch):
    """Give the stand-in to every Python process that the test starts."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(
        "from gpu.stand_in import stand_in_gpu\n\n(gpu := stand_in_gpu()).__enter__()\n"
    )
    monkeypatch.setenv("PYTHONPATH", search_path(folder))
