"""Each fused op against the faster of eager PyTorch and torch.compile."""

import functools
import os
from collections.abc import Callable
from typing import Any

import torch

from drdm_fast import ops
from drdm_fast.run.allocator import reusing_memory

from .kernel_cases import ELEMENTS, Case, cases
from .record import Study, ratio
from .timing import Limits, race

DIMS = 10**2, 10**3, 10**4, 10**5
WITH_TRITON = "step", "perturbation", "sine_product"  # These are measured at each of the DIMS.
_USUAL_DIM = 10**3


def compare(name: str, case: Case) -> dict[str, float]:
    def call(function: Callable[..., Any], backend: str = "native") -> None:
        if case.refilled:  # Otherwise the moments would decay into subnormal numbers.
            case.inputs[0].fill_(1)
        with ops.use_backend(backend), torch.set_grad_enabled(case.backward):
            out = function(*case.inputs)
            if case.backward:
                wanted = [x for x in case.inputs if x.requires_grad]
                torch.autograd.grad(out.square().sum(), wanted)

    torch.compiler.reset()  # Each shape is compiled for itself, however many there are.
    # On a CPU, the compiler's own generator is several times slower than torch.randn.
    options = {"fallback_random": not case.inputs[0].is_cuda}
    compiled = case.plain
    if case.compiles:
        compiled = torch.compile(compiled, dynamic=False, options=options)  # type: ignore[arg-type]
    functions = {"native": case.fused, "eager": case.plain, "compiled": compiled}
    calls: dict[str, Callable[[], object]] = {
        label: functools.partial(call, function) for label, function in functions.items()
    }
    if case.inputs[0].is_cuda and name in WITH_TRITON:
        calls["triton"] = functools.partial(call, case.fused, "triton")
    return race(calls, rounds=6)


def beside_limit(name: str, case: Case, device: str) -> dict[str, float]:
    limits = Limits.measure(device, ELEMENTS)
    least = limits.seconds(ELEMENTS * case.moved, ELEMENTS * case.operations)
    return compare(name, case) | {"limit": least}


def _cells(times: dict[str, float]) -> list[str]:
    gain = min(times["eager"], times["compiled"]) / times["native"]
    return [ratio(gain), f"{times['limit'] / times['native']:.0%}"]


def main() -> None:
    study = Study("kernels", __doc__)
    os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # Its workers would disturb the timings.
    if limits := study.measure("limits", Limits.measure, study.device, ELEMENTS):
        products, bandwidth = limits
        figures = [*(2 * rate for rate in products.values()), 4 * bandwidth]
        titles = [*(f"GFLOP/s, {name}" for name in products), "GB/s"]
        study.table("limits", titles, [[f"{figure / 1e9:.0f}" for figure in figures]])
    named: dict[str, list[str]] = {name: [name] for name in WITH_TRITON}
    others = []
    with reusing_memory():  # The baselines get training's allocator too.
        for dim in DIMS:
            for name, case in cases(dim, study.device).items():
                if name not in named and dim != _USUAL_DIM:
                    continue
                times = study.measure(f"{name}/{dim}", beside_limit, name, case, study.device)
                if name in named:
                    named[name].append("{} ({})".format(*_cells(times)) if times else "")
                elif times:
                    others.append([name, *_cells(times)])
    study.table("named kernels", ["op", *(f"d = {dim:,}" for dim in DIMS)], named.values())
    study.table("kernels", ["op", "faster by", "share of limit"], others)


if __name__ == "__main__":
    main()
