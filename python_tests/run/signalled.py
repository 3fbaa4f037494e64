"""Run under torchrun: rank 1 alone gets SIGTERM, long before any logging step."""

import atexit
import os
import signal
import sys

import torch.distributed as dist
from support import heat

import drdm_fast as drdm
from drdm_fast.errors import Terminated

done = []


def callback(state):
    done.append(state.iteration)
    if state.iteration == 3 and os.environ["RANK"] == "1":
        os.kill(os.getpid(), signal.SIGTERM)


# Registered first, so it runs after the solver's own handler.
atexit.register(lambda: os.write(1, f"group left: {not dist.is_initialized()}\n".encode()))
try:
    drdm.solve(
        heat(),
        out=sys.argv[1],
        callback=callback,
        device="cpu",
        iterations=3000,
        log_every=3000,
        paths=32,
        time_steps=4,
        checkpoint_seconds=1e6,
    )
except Terminated:
    assert dist.is_initialized()
    os.write(1, f"stopped after {done[-1]}\n".encode())
