"""Evaluate a trained solution at the points in a .npy or CSV file, and write CSV."""

import csv
import io
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .commands.problem_source import find_problem
from .commands.shell import Parser, exit_status
from .errors import InputError
from .solution import Solution, load
from .solution.system import SystemSolution
from .storage.config_file import Identity
from .storage.files import write_atomically
from .storage.points import read_table
from .storage.run_folder import read_result
from .storage.system_folder import is_system, read_summary


def _parser() -> Parser:
    parser = Parser("evaluate", __doc__)
    add = parser.add_argument
    add("folder", type=Path, help="a run folder")
    add("--points", type=Path, required=True, metavar="FILE", help="one point in each row")
    add(
        "--time",
        type=float,
        metavar="T",
        help="the time, unless a column t gives each row its own (default: 0; for an initial-value"
        " problem, its horizon)",
    )
    add("--gradient", action="store_true", help="add the columns gradient_1, gradient_2, ...")
    add("--control", action="store_true", help="add the columns control_1, control_2, ...")
    add("--exercise", action="store_true", help="add a column that is 1 where to exercise")
    add("--error", action="store_true", help="add the estimated error and its stderr")
    add(
        "--problem",
        metavar="FILE.py:NAME",
        help="your own problem, for --error, exercise, the terminal time or a boundary function",
    )
    add("--out", type=Path, metavar="FILE", help="a new file to write (default: standard output)")
    return parser


def _inert(text: str) -> str:
    """With a leading apostrophe where a spreadsheet would take it for a formula."""
    number = re.fullmatch(r"[-+][\d.,]+([eE][-+]?\d+)?", text)
    formula = text.startswith(tuple("=+-@\t\r")) and not number
    return "'" + text if formula else text


def _columns(solution: Solution, t: Any, x: Tensor, arguments: Namespace) -> dict[str, Tensor]:
    columns = {"value": solution.value(t, x)}
    for name in "gradient", "control":
        for k, column in enumerate(
            getattr(solution, name)(t, x).T if getattr(arguments, name) else ()
        ):
            columns[f"{name}_{k + 1}"] = column
    if arguments.exercise:
        columns["exercise"] = solution.should_exercise(t, x).to(columns["value"].dtype)
    if arguments.error:
        columns |= solution.estimate_error(t, x)._asdict()
    return columns


def _evaluate(argv: Sequence[str] | None) -> int:
    arguments = _parser().read(argv)
    out = arguments.out
    if out is not None and out.exists():
        raise InputError(f"{out} already exists; choose another --out")
    if out is not None and not out.parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")
    problem = None
    if arguments.problem:
        folder = arguments.folder
        stored = read_summary(folder) if is_system(folder) else read_result(folder)[-1]
        problem = find_problem(Identity(arguments.problem, stored["dim"], stored["param"]))[0]
    solution = load(arguments.folder, problem)
    summary = solution.summary
    points, times, carried, description = read_table(arguments.points, summary["dim"])
    x = torch.from_numpy(points)
    if times is not None and (arguments.time is not None or summary["kind"] == "elliptic"):
        other = "an elliptic solution has no time" if arguments.time is None else "so does --time"
        raise InputError(f"{arguments.points} has a column that gives the time, and {other}")
    t = arguments.time
    if t is None and summary["kind"] != "elliptic":
        t = summary.get("time", 0.0)
    t = t if times is None else times
    members = solution._named if isinstance(solution, SystemSolution) else {None: solution}
    names = []
    blocks = []
    for member, own in members.items():
        columns = _columns(own, t, x, arguments)
        names += [name if member is None else _inert(f"{member}_{name}") for name in columns]
        blocks += [column[:, None] for column in columns.values()]
    table = torch.cat(blocks, 1)
    text = io.StringIO()
    digits = "%.17g" if table.dtype == torch.float64 else "%.9g"  # enough to read back exactly
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([f"given_{n}" if n in names else _inert(n) for n, _ in carried] + names)
    for row, numbers in enumerate(table.tolist()):
        writer.writerow(
            [_inert(cells[row]) for _, cells in carried] + [digits % x for x in numbers]
        )
    print(description, file=sys.stderr)
    if out is None:
        sys.stdout.write(text.getvalue())
    else:
        write_atomically(out, text.getvalue())
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _evaluate(argv))


if __name__ == "__main__":
    sys.exit(main())
