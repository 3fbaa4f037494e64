"""Run by torchrun: a callback raises on rank 1 alone, while rank 0 goes on to a collective."""

import os

import torch.distributed as dist
from support import heat, tiny

rank = os.environ["RANK"]
dist.destroy_process_group = lambda: os.write(1, f"rank {rank} destroys\n".encode())
dist.ProcessGroup.abort = lambda _: os.write(1, f"rank {rank} aborts\n".encode())
tiny(heat(), device="cpu", timeout_seconds=30, callback=lambda _: 1 / (rank == "0"))
