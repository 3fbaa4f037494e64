"""The stand-in refuses what a GPU refuses, and takes what one takes."""

import numpy as np
import pytest
import torch

from drdm_fast import ops

pytestmark = pytest.mark.gpu  # On a real one, this checks the expectations themselves.


def through_a_kernel(gpu, cpu):
    with ops.use_backend("native"), torch.no_grad():
        return ops.tanh_drift(gpu, cpu[:, :1])


def in_a_backward_rule(gpu, cpu):
    class Careless(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, grad: grad * cpu)

    return Careless.apply(gpu.requires_grad_()).sum().backward()


REFUSED = [
    lambda gpu, cpu: gpu + cpu,
    lambda gpu, cpu: gpu @ cpu,
    lambda gpu, cpu: torch.cat([gpu.sin(), cpu]),
    lambda gpu, cpu: torch.stack([gpu.sum(), cpu.sum()]),
    lambda gpu, cpu: cpu[gpu[0].long()],
    lambda gpu, cpu: gpu * torch.ones(3),
    lambda gpu, cpu: np.exp(gpu),
    lambda gpu, cpu: torch.nn.Linear(3, 1)(gpu),
    lambda gpu, cpu: torch.rand(3, device="cuda", generator=torch.Generator()),
    lambda gpu, cpu: torch.func.grad(lambda x: x.sum())(gpu) + cpu,
    through_a_kernel,
    in_a_backward_rule,
]
TAKEN = [
    lambda gpu, cpu: gpu * cpu.sum(),
    lambda gpu, cpu: gpu[cpu[0].long()],
    lambda gpu, cpu: gpu + cpu.to(gpu),
    lambda gpu, cpu: gpu.copy_(cpu),
    lambda gpu, cpu: gpu * gpu.new_tensor([1, 2, 3]) * torch.ones_like(gpu),
    lambda gpu, cpu: torch.nn.Linear(3, 1).to(gpu)(gpu),
    lambda gpu, cpu: (gpu.cpu() + cpu).cuda(),
]


@pytest.mark.parametrize("function", REFUSED)
def test_it_refuses(function):
    with pytest.raises((RuntimeError, TypeError, ValueError), match="device"):
        function(torch.ones(3, 3, device="cuda"), torch.ones(3, 3))


@pytest.mark.parametrize("function", TAKEN)
def test_it_takes(function):
    cpu = torch.ones(3, 3)
    assert function(torch.ones(3, 3, device="cuda"), cpu).is_cuda and cpu.is_cpu


def test_it_notices_a_wait():
    x = torch.ones(3, device="cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        with pytest.raises(RuntimeError, match="synchronizing"):
            float(x.sum())
    finally:
        torch.cuda.set_sync_debug_mode("default")
