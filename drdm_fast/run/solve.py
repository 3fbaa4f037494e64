"""`solve`: check the input, run the problem or the system, and hand over its solution."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from torch import nn

from ..config import Config, override
from ..errors import AccuracyWarning, InputError
from ..problems.definitions import Problem
from ..problems.system import System
from ..progress import Progress
from ..solution import Solution
from ..solution.lines import trust_lines
from ..solvers.own import MakeOptimizer, OwnParts
from ..storage.config_file import UNNAMED, Identity
from .guess import require_alike
from .monitor import OnIteration
from .preparation import Job
from .single import is_leader, run
from .system.solve import run_system


def solve(
    problem: Problem | System,
    config: Config | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    guess: Solution | None = None,
    network: nn.Module | None = None,
    control_network: nn.Module | None = None,
    test_network: nn.Module | None = None,
    optimizer: str | MakeOptimizer | None = None,
    callback: OnIteration | None = None,
    **settings: Any,
) -> Solution:
    """Solve the problem, and check the answer on fresh paths.

    It needs no settings. The usual ones are `tolerance`, the relative error to aim at;
    `max_seconds`; `seed`; `device`; and `progress=False` for silence. `Config` has them all.

    ```python
    import drdm_fast as drdm

    heat = drdm.ParabolicProblem(
        dim=2, horizon=1.0, diffusion=1.0, terminal=lambda x: x.square().sum(1), start=0.0
    )
    solution = drdm.solve(heat, tolerance=1e-3)
    print(solution.value(0.0, [0.0, 0.0]), solution.summary["doubts"])  # 2, and no doubts
    ```

    Args:
        problem: a `ParabolicProblem`, `ControlProblem`, `EllipticProblem` or `InitialValueProblem`,
            or a `System` of them.
        config: settings, as a `Config`.
        out: a run folder for checkpoints and the result.
        resume: continue the run in `out`, with the settings stored there.
        guess: the solution of a problem like this one. Its lattices, fit or network are reused as
            far as the checks allow.
        network: your own value network, from (n, 1 + d) columns [t, x] to (n, 1); an elliptic
            problem has no t column. Its inputs and outputs are scaled. A copy is trained.
        control_network: your own control, from the same columns to (n, control_dim). It is scaled
            and copied likewise, and its result is clipped to the bounds.
        test_network: your own adversary, from the same columns to (n, r) test functions. It selects
            the minimax loop.
        optimizer: "soap", "adam" or "rmsprop"; or a `torch.optim` class, or a function from a list
            of parameters to such an optimiser. It is called once for each network and stage.
        callback: called with a `TrainingState` after each iteration; True stops training.
        **settings: any of `Config`'s, which override those in `config`.

    Warns:
        AccuracyWarning: for each of `summary["doubts"]`.

    Raises:
        InputError: before training, if the problem, a setting or the folder is at fault.
        TrainingError: if training diverges or a callback returns a non-finite value.
    """
    expected: dict[str, tuple[Any, Any, str]] = {
        "problem": (problem, Problem | System, "a ParabolicProblem or another of drdm's problems"),
        "config": (config, Config | None, "a Config"),
        "guess": (guess, Solution | None, "a Solution"),
        "optimizer": (optimizer, str | Callable | None, "a name, or a class such as optim.Adam"),
        "callback": (callback, Callable | None, "a function"),
    }
    for name, (value, kind, description) in expected.items():
        if not isinstance(value, kind):
            raise InputError(f"{name} must be {description}, not {type(value).__name__}")
    began = time.perf_counter()
    named, make = (None, optimizer) if callable(optimizer) else (optimizer, None)
    own = OwnParts(network, control_network, test_network, make)
    chosen = own.settle(override(config or Config(), Config(optimizer=named, **settings)))
    folder = None if out is None else Path(out)
    guesses = [] if guess is None else guess._as_guesses()
    require_alike(guesses, problem)
    if isinstance(problem, System):
        job = Job(problem[0], Identity(UNNAMED, problem.dim), chosen, folder, own, callback)
        solution = run_system(problem, job, resume, guesses)
    else:
        known = guesses[0] if guesses else None
        solution = run(
            Job(problem, Identity.of(problem), chosen, folder, own, callback, known), resume
        )
    solution._call_seconds = time.perf_counter() - began
    Progress(solution.config.progress and is_leader()).say("\n".join(trust_lines(solution.summary)))
    for doubt in solution.summary.get("doubts", []) if is_leader() else ():
        warnings.warn(doubt, AccuracyWarning, stacklevel=2)
    return solution
