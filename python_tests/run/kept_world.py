"""Run by torchrun: a World that is still referred to when the process ends."""

import atexit
import os
from pathlib import Path

import torch

from drdm_fast.distributed import joined


def gloo_threads():
    names = (path.read_text() for path in Path("/proc/self/task").glob("*/comm"))
    return "some" if any("gloo" in name for name in names) else "none"


def report():
    os.write(1, f"threads: {at_work} at work, {gloo_threads()} at exit\n".encode())


atexit.register(report)  # Registered first, so it runs after the solver's own handler.
with joined(torch.device("cpu"), 60) as world:
    world.gather(1)
    import torch._dynamo  # As optimisers do. It imports modules that refer to the group.

    at_work = gloo_threads()
