"""Makes gloo refuse what NCCL refuses."""

import functools

import torch.distributed as dist


def strict_collectives():
    def strict(collective):
        @functools.wraps(collective)
        def checked(tensor, *args, **kwargs):
            if not tensor.is_contiguous():
                raise ValueError("Tensors must be contiguous")
            return collective(tensor, *args, **kwargs)

        return checked

    for name in "all_reduce", "broadcast":
        setattr(dist, name, strict(getattr(dist, name)))
