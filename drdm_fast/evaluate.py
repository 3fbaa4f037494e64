"""Evaluate a trained solution at the points in a .npy or CSV file, and write CSV."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from .commands.problem_source import find_problem
from .commands.shell import Parser, exit_status
from .errors import InputError
from .solution import load
from .storage.config_file import Identity
from .storage.files import write_atomically
from .storage.points import read_points


def _parser() -> Parser:
    parser = Parser("evaluate", __doc__)
    add = parser.add_argument
    add("folder", type=Path, help="a run folder")
    add("--points", type=Path, required=True, metavar="FILE", help="one point in each row")
    add("--time", type=float, metavar="T", help="the time (default: 0)")
    add("--gradient", action="store_true", help="add the columns gradient_1, gradient_2, ...")
    add("--control", action="store_true", help="add the columns control_1, control_2, ...")
    add("--error", action="store_true", help="add the estimated error and its stderr")
    add(
        "--problem",
        metavar="FILE.py:NAME",
        help="your own problem, for --error, the terminal time or a boundary function",
    )
    add("--out", type=Path, metavar="FILE", help="a new file to write (default: standard output)")
    return parser


def _evaluate(argv: Sequence[str] | None) -> int:
    arguments = _parser().read(argv)
    out = arguments.out
    if out is not None and out.exists():
        raise InputError(f"{out} already exists; choose another --out")
    if out is not None and not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    solution = load(arguments.folder)
    summary = solution.summary
    if arguments.problem:
        wanted = Identity(arguments.problem, summary["dim"], summary["param"])
        solution = load(arguments.folder, find_problem(wanted)[0])
    t = arguments.time if summary["kind"] == "elliptic" else arguments.time or 0.0
    x = read_points(arguments.points, summary["dim"])
    names, blocks = ["value"], [solution.value(t, x)[:, None]]
    for name in "gradient", "control":
        if getattr(arguments, name):
            blocks.append(getattr(solution, name)(t, x))
            names += [f"{name}_{k + 1}" for k in range(blocks[-1].shape[1])]
    if arguments.error:
        names += ["error", "stderr"]
        blocks.append(torch.stack(solution.estimate_error(t, x), 1))
    table, text = torch.cat(blocks, 1), io.StringIO()
    digits = "%.17g" if table.dtype == torch.float64 else "%.9g"  # enough to read back exactly
    np.savetxt(text, table.numpy(), digits, ",", header=",".join(names), comments="")
    if out is None:
        sys.stdout.write(text.getvalue())
    else:
        write_atomically(out, text.getvalue())
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _evaluate(argv))


if __name__ == "__main__":
    sys.exit(main())
