"""What a run does with its solvers' progress: the history, the user's callback and checkpoints."""

import math
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..devices import callers_default
from ..distributed import World
from ..model.model import Model
from ..problems.equation import Equation
from ..progress import Progress
from ..solution import Solution
from ..solution.function import ValueFunction
from ..solvers.base import Ledger, Solver
from ..storage import guard, run_folder
from .checkpoint import Checkpoint, comparable
from .reference import Benchmark, current_errors

_GRACE_SECONDS = 30  # that torchrun leaves between SIGTERM and SIGKILL, unless it is told otherwise
_NOTICE_SECONDS = 2  # that the ranks may take to agree on a signal


@dataclass(frozen=True)
class TrainingState:
    """What a callback is given after each iteration. If it returns True, training stops.

    Its tensors are single numbers. They are on the GPU that `device` names, and else on the CPU.

    Attributes:
        iteration: how many are done.
        loss: of the iteration's last descent.
        solution: the current iterate, whose weights go on changing.
        adversary_objective: what the test network maximises, at its last ascent. This and the two
            norms are None unless the method is the minimax loop.
        value_gradient_norm: of the value network's last gradient, before clipping.
        adversary_gradient_norm: of the test network's last gradient.
    """

    iteration: int
    loss: Tensor
    solution: Solution
    adversary_objective: Tensor | None = None
    value_gradient_norm: Tensor | None = None
    adversary_gradient_norm: Tensor | None = None


OnIteration = Callable[[TrainingState], object]


@dataclass
class RunMonitor:
    """The `Monitor` that solvers report to.

    Attributes:
        equation: as the user gave it, also where the solvers take its logarithm.
        config: the run's settings. The first solver completes them.
        fingerprint: of the problem, by which a resumed run knows it.
    """

    equation: Equation
    config: Config
    world: World
    benchmark: Benchmark
    fingerprint: dict[str, Any]
    progress: Progress
    logarithmic: bool
    folder: Path | None = None
    callback: OnIteration | None = None
    ledger: Ledger = field(default_factory=Ledger)
    stopped: bool = False

    @property
    def saves(self) -> bool:
        return self.folder is not None

    @property
    def watches(self) -> bool:
        return self.callback is not None or self.benchmark.exact is not None

    def note(self, recovery: str) -> None:
        self.ledger.recoveries.append(recovery)
        self.progress.say(recovery)

    def errors(self, model: Model) -> dict[str, float]:
        return current_errors(ValueFunction(model, self.equation), self.equation, self.benchmark)

    def asks_to_stop(self, model: Model, figures: dict[str, Tensor]) -> bool:
        """Only a True stops: Python's, NumPy's or a tensor's."""
        if self.callback is None:
            return False
        if self.config.device == "auto":  # The caller need not know that there is a GPU.
            figures = {name: figure.cpu() for name, figure in figures.items()}
        live = Solution(model, self.equation, self.config, self.ledger.history, {})
        with callers_default(self.equation.device):
            answer = self.callback(TrainingState(self.ledger.iteration, solution=live, **figures))
        if isinstance(answer, Tensor | np.ndarray | np.generic) and math.prod(answer.shape) == 1:
            boolean = answer.dtype is torch.bool or str(answer.dtype) == "bool"
            return boolean and bool(answer)
        return answer is True

    def save(self, solver: Solver) -> float:
        if (folder := self.folder) is None:
            return 0.0
        began = time.perf_counter()
        self.world.on_leader(lambda: self._write(solver, folder))
        seconds = time.perf_counter() - began
        grace = float(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", _GRACE_SECONDS))
        if self.world.size > 1 and self.world.rank == 0 and seconds + _NOTICE_SECONDS > grace:
            warnings.warn(
                f"a checkpoint takes longer than the {grace:g} s that torchrun allows after"
                " SIGTERM, so a job that is stopped will resume from the one before. Set"
                " TORCH_ELASTIC_SHUTDOWN_TIMEOUT, or choose a faster disk",
                RuntimeWarning,
                stacklevel=2,
            )
        return seconds

    def _write(self, solver: Solver, folder: Path) -> None:
        settings = comparable(self.config) | {"logarithmic": self.logarithmic}
        checkpoint = Checkpoint(
            settings, self.fingerprint, self.ledger, solver.name, solver.state()
        )
        try:
            checkpoint.write(folder / guard.CHECKPOINT)
            if self.ledger.history:
                run_folder.write_history(folder, self.ledger.history)
        except OSError as error:
            warnings.warn(
                f"could not write a checkpoint in {folder} ({error.strerror}); the previous"
                " one is kept, and training goes on",
                RuntimeWarning,
                stacklevel=2,
            )
