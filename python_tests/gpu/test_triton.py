import itertools
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from drdm_fast import ops

pytestmark = pytest.mark.slow
triton = pytest.importorskip("triton", reason="Triton is not installed")


def test_interpreted_kernels():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        Path(__file__).with_name("triton_interpreted.py"),
    ]
    result = subprocess.run(
        command, env=os.environ | {"TRITON_INTERPRET": "1"}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout[-3000:]


def record_launches(monkeypatch):
    """Drives the real launchers through each variant, and returns what they would have launched."""
    from drdm_kernels import sine, step

    launches = []
    for module in sine, step:
        monkeypatch.setattr(
            module, "launch", lambda kernel, grid, like, **kw: launches.append((kernel, kw))
        )
    keys = [
        ops.Key(2**40, jump=jump, mirror=mirror) for jump in (0.0, 1.5) for mirror in (False, True)
    ]
    for cols in 100, 1000:
        x = torch.zeros(4, cols)
        for key in keys:
            step.noise(x, key)
        for key, drift, diffusion, minus in itertools.product(
            [*keys, None], [None, x, x[:, :1]], [x, x[:, :1]], [None, x]
        ):
            step.perturb(x, drift, diffusion, x, minus, 0.1, key)
        for key, minus, out in itertools.product(keys, [None, x], [None, x]):
            step.perturb_backward(x, minus, out, 0.1, key)
        low = x.bfloat16()
        step.perturb(low, low, low, low, low, 0.1, keys[0])
        step.perturb_backward(low, low, low, 0.1, keys[0])
    inputs = [x, *[torch.zeros(4, 1)] * 3, *[x[:1]] * 3]
    sine.sine_forward(*inputs)
    for grad_z in None, x:
        sine.sine_backward(*inputs, x[:, :1], x[:, :1], x, grad_z)
    return launches


def source_of(kernel, arguments):
    signature, constants = {}, {}
    for parameter in kernel.params:
        value = arguments[parameter.name]
        if parameter.is_constexpr or value is None:
            signature[parameter.name], constants[parameter.name] = "constexpr", value
        elif isinstance(value, torch.Tensor):
            signature[parameter.name] = {torch.float32: "*fp32", torch.bfloat16: "*bf16"}[
                value.dtype
            ]
        else:
            signature[parameter.name] = (
                "fp32" if isinstance(value, float) else "i64" if value >= 2**31 else "i32"
            )
    return triton.compiler.ASTSource(kernel, signature, constants)


@pytest.mark.parametrize("capability", [80, 90])
def test_every_configuration_compiles(monkeypatch, tmp_path, capability):
    from triton.backends.compiler import GPUTarget

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    sources = {
        source.hash(): source
        for source in itertools.starmap(source_of, record_launches(monkeypatch))
    }
    assert len(sources) > 30
    for source in sources.values():
        cubin = triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm["cubin"]
        assert cubin.startswith(b"\x7fELF")
