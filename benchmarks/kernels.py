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
from .timing import SQUARE_FLOP, race, square_product

DIMS = 10**3, 10**4, 10**5
_FLAT = "sine stage", "adam", "perceptron", "spline"  # Their shapes do not depend on d.
WITH_TRITON = "step", "perturbation", "sine_product"


def _limits(device: str) -> dict[str, Callable[[], object]]:
    """The library's fastest routines for moving numbers and for multiplying them."""
    x, y = torch.randn(2, ELEMENTS, device=device)
    return {"add": lambda: y.add_(x), "sum": x.sum, "product": square_product(device)}


def limit(case: Case, times: dict[str, float]) -> float:
    """The seconds of the op's bytes or of its arithmetic, at the rates of those routines."""
    moving = case.moved * min(times["add"] / 3, times["sum"])
    return max(moving, ELEMENTS * case.operations * times["product"] / (SQUARE_FLOP / 2))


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
    compiled = torch.compile(case.plain, dynamic=False, options=options)  # type: ignore[arg-type]
    functions = {"native": case.fused, "eager": case.plain, "compiled": compiled}
    calls: dict[str, Callable[[], object]] = {
        label: functools.partial(call, function) for label, function in functions.items()
    }
    if case.inputs[0].is_cuda and name in WITH_TRITON:
        calls["triton"] = functools.partial(call, case.fused, "triton")
    return race(calls | _limits(str(case.inputs[0].device)), rounds=6)


def main() -> None:
    study = Study("kernels", __doc__)
    os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # Its workers would disturb the timings.
    cells: dict[str, list[str]] = {}
    with reusing_memory():  # The baselines get training's allocator too.
        for dim in DIMS:
            for name, case in cases(dim, study.device).items():
                if name.startswith(_FLAT) and dim != DIMS[0]:
                    continue
                if times := study.measure(f"{name}/{dim}", compare, name, case):
                    row = cells.setdefault(name, [f"{limit(case, times) / times['native']:.0%}"])
                    row.append(ratio(min(times["eager"], times["compiled"]) / times["native"]))
    rows = [[name, *(gains + [""] * 2)[:3], share] for name, (share, *gains) in cells.items()]
    study.table("kernels", ["op", "d = 10³", "d = 10⁴", "d = 10⁵", "share of limit at 10³"], rows)


if __name__ == "__main__":
    main()
