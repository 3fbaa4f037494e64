"""Solve a built-in problem or one of your own, and write a run folder.

Flags override --config, which overrides the preset. Settings left out follow from the problem.
"""

import argparse
import itertools
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import problems
from .catalogue import canonical_name, describe
from .commands.problem_source import find_problem, is_file
from .commands.repeat import repeat, single_value
from .commands.shell import Parser, exit_status, literal
from .config import GENERAL, NETWORK, PAPER, SPECS, Config, override
from .errors import InputError
from .problems.system import System
from .problems.validation import require_count
from .run.preparation import Job
from .run.single import is_leader, run
from .run.system.solve import run_system
from .solution import Solution
from .solution.lines import doubt_lines, trust_lines
from .storage import guard
from .storage.config_file import UNNAMED, Identity, is_stored_config, read_config

_GROUPS = {
    "settings of every solver": GENERAL,
    "settings of a network; giving one selects a network": NETWORK,
    "the paper's settings, which select a network too": PAPER,
}


def _parser() -> Parser:
    parser = Parser("train", __doc__)
    parser.usage = "%(prog)s [PROBLEM] [--dim D] [--out FOLDER] [options]"
    add = parser.add_argument
    add("problem", nargs="?", help="a name from --list, or FILE.py:NAME (default: qlp1)")
    add("--dim", type=literal, help="the dimension (default for a built-in problem: 100)")
    add(
        "--param",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter of the problem",
    )
    add("--config", type=Path, metavar="FILE.toml", help="settings, such as a run's config.toml")
    add(
        "--out", type=Path, metavar="FOLDER", help="the run folder (default: a new one under runs/)"
    )
    add("--resume", action="store_true", help="continue the run in --out")
    add(
        "--repeat", type=literal, metavar="K", help="run K seeds, and give their mean and deviation"
    )
    add("--list", action="store_true", help="list the built-in problems")
    for title, names in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name in names:
            spec = SPECS[name]
            options: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
            if spec.type is not bool:
                metavar = "|".join(spec.choices) or {int: "N", float: "X", str: "NAME"}[spec.type]
                options = {"type": str if spec.type is str else literal, "metavar": metavar}
            flag = "--" + name.replace("_", "-")
            group.add_argument(flag, help=spec.help.replace("%", "%%"), **options)
    return parser


def _identity(arguments: argparse.Namespace, base: Identity) -> Identity:
    """The command line's problem, completed from a config file or from the run being resumed."""
    name = arguments.problem
    if is_file(base.problem) and name is None:
        raise InputError(
            f"no folder or config causes code to run: name {base.problem} on the command line"
        )
    param = {}
    for pair in arguments.param:
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--param takes NAME=VALUE, not {pair!r}")
        param[key.strip().replace("-", "_")] = literal(value)
    builtin = name is not None and not is_file(name) and base.problem in problems.names()
    inherited = {} if builtin and canonical_name(name) != base.problem else base.param
    return Identity(
        name or base.problem,
        base.dim if arguments.dim is None else arguments.dim,
        inherited | param,
    )


def _stored_identity(folder: Path, named: str | None) -> Identity | None:
    """The problem of the run that is being resumed. With a `named` one, there need be none yet."""
    begun = [folder, *guard.repeated_runs(folder).values()]
    paths = [run / guard.CONFIG for run in begun if is_stored_config(run / guard.CONFIG)]
    if not paths and named is None:
        raise InputError(
            f"cannot resume: {folder} is not a run folder. Name a problem to begin a run there"
        )
    if not paths:
        return None
    return read_config(paths[0])[0]


def _new_folder(identity: Identity) -> Path:
    name = re.sub(r".*/|\.py", "", identity.problem or UNNAMED).replace(":", "-")
    candidates = (Path("runs", f"{name}-d{identity.dim}-{k}") for k in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _report(solution: Solution) -> list[str]:
    summary = solution.summary
    lines = [
        f"{name}: {summary[name]}"
        for name in ("problem", "dim", "solver", "method", "backend", "device", "iterations")
    ]
    lines += [
        f"seconds: {summary['seconds']:.1f}",
        f"peak memory: {summary['peak_memory_mb']:.0f} MB",
    ]
    if (value := single_value(summary)) is not None:
        lines.append(f"value at the start: {value:.6g}")
    return lines + trust_lines(summary) + doubt_lines(summary)


def _train(argv: Sequence[str] | None) -> int:
    arguments = _parser().read(argv)
    if arguments.list:
        for name in problems.names():
            description, parameters = describe(name)
            print(
                f"{name:12} {description}", *(f"[--param {k}={v}]" for k, v in parameters.items())
            )
        return 0
    base, from_file, others = (
        read_config(arguments.config) if arguments.config else (Identity(), Config(), {})
    )
    config = override(from_file, Config(**{name: getattr(arguments, name) for name in SPECS}))
    out: Any = arguments.out or others.get("out")
    resume = arguments.resume or others.get("resume", False)
    count = others.get("repeat", 1) if arguments.repeat is None else arguments.repeat
    require_count("repeat", count)
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the run")
    if resume and base.problem is None:
        base = _stored_identity(Path(out), arguments.problem) or base
    problem, identity = find_problem(_identity(arguments, base))
    if isinstance(problem, System) and count > 1:
        raise InputError("--repeat is not for a system: run it once for each --seed")
    folder = Path(out) if out else _new_folder(identity)
    solutions = []

    def run_one(settings: Config, target: Path) -> Solution:
        if is_leader() and settings.progress is not False:
            print(f"{identity.problem}: run folder {target}", file=sys.stderr)
        if isinstance(problem, System):
            solutions.append(
                run_system(problem, Job(problem[0], identity, settings, target), resume)
            )
        else:
            solutions.append(run(Job(problem, identity, settings, target), resume))
        return solutions[-1]

    lines = (
        repeat(run_one, config, folder, count, resume)
        if count > 1
        else _report(run_one(config, folder))
    )
    if is_leader():
        print(*lines, f"run folder: {folder}", sep="\n")
    return int(any(solution.summary.get("tolerance_met") is False for solution in solutions))


def main(argv: Sequence[str] | None = None) -> int:
    return exit_status(lambda: _train(argv))


if __name__ == "__main__":
    sys.exit(main())
