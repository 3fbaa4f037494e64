"""How many threads the CPU kernels use, and how many PyTorch does."""

import contextlib
import contextvars
from collections.abc import Iterator

import torch

_threads = contextvars.ContextVar("drdm_threads", default=0)


def kernel_threads() -> int:
    return _threads.get() or torch.get_num_threads()


@contextlib.contextmanager
def threads_for_kernels_alone() -> Iterator[None]:
    """Run PyTorch's own operations on one thread, and the kernels on as many as before.

    A small operation gains little from a second thread, and waits a whole time slice for it when
    another program has taken its core. The kernels notice such waits and work alone meanwhile.
    PyTorch cannot do that, as its sums depend on the number of threads.
    """
    before = torch.get_num_threads()
    token = _threads.set(kernel_threads())
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _threads.reset(token)
