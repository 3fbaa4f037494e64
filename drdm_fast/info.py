"""Print what was built, which back ends are usable, and whether they match the reference."""

import sys
from collections.abc import Sequence

import torch

from . import __version__
from .commands.shell import Parser, exit_status
from .ops.backend import extension, obstacle
from .ops.selfcheck import mismatches


def _info(argv: Sequence[str] | None) -> int:
    Parser("info", __doc__).read(argv)
    print(f"drdm_fast {__version__}, torch {torch.__version__}, {torch.get_num_threads()} threads")
    if not obstacle("native", "cpu"):
        module = extension()
        usable = ", ".join(module.instruction_sets())
        print(f"instruction sets: {usable} (using {module.instruction_set()})")
        print(f"OpenMP: {'built' if module.OPENMP else 'not built'}")
        print(f"CUDA kernels: {f'built with nvcc {module.CUDA}' if module.CUDA else 'not built'}")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    print(
        f"GPUs: {', '.join(map(torch.cuda.get_device_name, gpus)) or 'none that PyTorch can use'}"
    )
    failed = False
    for device in torch.device("cpu"), *gpus:
        for backend in "native", "triton":
            if reason := obstacle(backend, device.type):
                print(f"{backend} on {device}: not usable, since {reason}")
                continue
            wrong = mismatches(backend, device)
            failed |= bool(wrong)
            print(
                f"{backend} on {device}: {'; '.join(wrong) or 'usable, and matches the reference'}"
            )
        print(f"reference on {device}: usable")
    return int(failed)


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _info(argv))


if __name__ == "__main__":
    sys.exit(main())
