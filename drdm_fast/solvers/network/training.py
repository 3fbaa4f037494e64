"""The one training loop, for every method and kind of problem."""

import dataclasses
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

from ... import ops
from ...config import Config
from ...devices import callers_default
from ...distributed import World, on_every_rank
from ...model.feedback import Feedback
from ...model.model import Model
from ...problems.equation import Equation
from ...problems.traits import Traits
from ...progress import Progress
from ...run.checkpoint import Position, write_checkpoint
from ...run.reference import Benchmark, current_errors
from ...solution import Solution
from ...solution.function import ValueFunction
from ...storage import guard, run_folder
from ...trust.simulator import Simulator
from ..machine import Machine
from ..own import OwnParts
from ..setup import Plan
from .effort import Workload
from .methods import METHODS, Method
from .methods.refitting import Refitting, is_due
from .signals import deferred_signals, interruption

_VOTE_SECONDS = 2.0  # how often the ranks compare their signals and their callbacks' answers
_TRAINING_PER_WRITE = 4  # Training goes on at least this many times as long as a checkpoint took.
_GRACE_SECONDS = 30  # that torchrun leaves between SIGTERM and SIGKILL, unless it is told otherwise
_LASTING = 5  # iterations for which a loss must stay high, since one rare path can raise it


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


class Diverged(Exception):
    def __init__(self, iteration: int) -> None:
        self.iteration = iteration  # the first whose loss was not finite, or the latest


def rate_factor(config: Config, done: int, length: int) -> float:
    """The share of the first learning rate that applies after `done` of `length` iterations."""
    if config.schedule == "exponential":
        return config.final_rate ** (done / length)
    warm_up = min(1.0, (done + 1) / min(20, 1 + length / 30))
    return warm_up * (1 - (1 - config.final_rate) * done / length)


@dataclass
class Trainer:
    posed: Equation  # as the user gave it
    plan: Plan
    world: World
    machine: Machine
    position: Position
    benchmark: Benchmark
    folder: Path | None
    fingerprint: dict[str, Any]
    progress: Progress
    model: Model = field(init=False)  # of the solver that is at work
    own: OwnParts = field(default_factory=OwnParts)
    callback: Callable[[TrainingState], object] | None = None
    stopped: bool = False  # by the callback
    kept: dict[str, Tensor] = field(default_factory=dict)  # the weights of `position.kept`

    @property
    def equation(self) -> Equation:
        """The one that is solved, which may be that of log v."""
        return self.plan.equation

    @property
    def traits(self) -> Traits:
        return self.plan.pilot.traits

    @property
    def config(self) -> Config:
        return self.plan.config

    @property
    def value(self) -> ValueFunction:
        return ValueFunction(self.model, self.posed, self.config.logarithmic)

    @property
    def stage(self) -> Config:
        """The settings of the current stage."""
        return dataclasses.replace(self.config, **self.position.changes)

    @property
    def workload(self) -> Workload:
        return Workload(self.equation, self.position.method, self.machine)

    def simulator(self, stage: Config) -> Simulator:
        """One whose paths the ranks share, so that all of them must use it together."""
        return Simulator(self.equation, self.model, stage, self.traits, self.world)

    def asks_to_stop(self, figures: dict[str, Tensor]) -> bool:
        """Call the callback, with the loss and any other figures of the latest iteration.

        Only a True stops: Python's, NumPy's or a tensor's.
        """
        assert self.callback is not None
        if self.config.device == "auto":  # The caller need not know that there is a GPU.
            figures = {name: figure.cpu() for name, figure in figures.items()}
        live = Solution(self.model, self.posed, self.config, self.position.history, {})
        with callers_default(self.posed.device):
            answer = self.callback(TrainingState(self.position.iteration, solution=live, **figures))
        if isinstance(answer, Tensor | np.ndarray | np.generic) and math.prod(answer.shape) == 1:
            boolean = answer.dtype is torch.bool or str(answer.dtype) == "bool"
            return boolean and bool(answer)
        return answer is True

    def new_method(self) -> Method:
        stage = self.stage
        own = dataclasses.replace(self.own, slowing=stage.learning_rate / self.config.learning_rate)
        return METHODS[self.position.method](self.equation, self.model, stage, self.world, own)

    def run_stage(self, method: Method) -> None:
        """Train to the end of the stage. Only logging steps and votes wait for the device."""
        position, config, alone = self.position, self.config, self.world.size == 1
        pending: list[dict[str, Tensor]] = []  # the figures that the host has not read yet
        saved = time.perf_counter()
        origin, stop, every = saved - position.seconds, False, 1
        interval = config.checkpoint_seconds
        with deferred_signals(self.folder is not None) as signals:
            while position.done < position.length and not self.stopped:
                factor = rate_factor(method.config, position.done, position.length)
                if method.config.fitted_control:
                    self._renew_control(method)
                loss = method.iterate(position.iteration, factor)
                pending.append({"loss": loss, **method.figures})
                position.done += 1
                position.iteration += 1
                if self.callback is not None:
                    stop |= self.asks_to_stop(pending[-1])
                logging = self._is_logging_step() or (stop and alone)
                if not (logging or alone or position.done % every == 0):
                    continue
                now = time.perf_counter()
                due = self.world.rank == 0 and self.folder is not None and now - saved >= interval
                votes = self.world.gather((now - origin, stop, max(signals, default=0), due))
                position.seconds, self.stopped, signal, due = map(max, zip(*votes, strict=True))
                # Ranks must agree on a signal well within the 30 s that torchrun gives them.
                pace = (position.seconds - position.stage_began) / position.done
                every = max(1, int(_VOTE_SECONDS / max(pace, 1e-3)))
                if logging or signal or due:
                    self._collect(method, pending)
                if logging:
                    self._log(method.optimizers["value"].rate * factor)
                if signal or due:
                    rest = _TRAINING_PER_WRITE * self.save(method) * (interval > 0)
                    saved, interval = time.perf_counter(), max(config.checkpoint_seconds, rest)
                if signal:
                    self.progress.close()
                    raise on_every_rank(interruption(signal))
            self.save(method)
        self.progress.close()
        if signal := max(self.world.gather(max(signals, default=0))):
            raise on_every_rank(interruption(signal))

    def _renew_control(self, method: Method) -> None:
        """Fit the stored control to the minimiser's answers again, if that is due."""
        control, position = self.model.control_network, self.position
        assert isinstance(control, Feedback)
        if len(control.fits) and not is_due(position.done, position.iteration):
            return
        key = ops.Key(self.config.seed, ops.Purpose.CONTROL, position.iteration)
        refitting = Refitting(self.equation, self.model, method.config, key)

        def fitted() -> dict[str, Tensor] | None:
            found = (
                refitting.improved()
                if len(control.fits)
                else refitting.first(self.traits.stiffness)
            )
            return None if found is None else found.cpu().state_dict()

        if (state := self.world.on_leader(fitted)) is not None:
            control.load_state_dict(state)

    def _is_logging_step(self) -> bool:
        position = self.position
        every = self.config.log_every or max(1, min(100, position.length // 50))
        early = self.config.max_seconds > 0 and position.done in (2, 4, 8, 16)
        return position.done % every == 0 or position.done == position.length or early

    def _collect(self, method: Method, pending: list[dict[str, Tensor]]) -> None:
        """Bring the pending figures to the host, and raise Diverged if training has broken down."""
        position, names = self.position, list(pending[0])
        table = torch.stack([each[name] for name in names for each in pending])
        figures = dict(zip(names, table.view(len(names), -1).tolist(), strict=True))
        values = figures.pop("loss")
        pending.clear()
        for index, value in enumerate(values):
            if not math.isfinite(value):
                raise Diverged(position.iteration - len(values) + index)
        if not all(optimizer.healthy for optimizer in method.optimizers.values()):
            raise Diverged(position.iteration - 1)
        if position.first_loss is None:
            position.first_loss = values[0]
        position.losses += values
        for name, more in figures.items():
            position.figures.setdefault(name, []).extend(more)
        position.recent = (position.recent + values)[-_LASTING:]

    def _log(self, rate: float) -> None:
        position, budget = self.position, self.config.max_seconds
        loss, position.losses = sum(position.losses) / len(position.losses), []
        # The first steps may overshoot, but after a far larger excursion the network is dead.
        allowance = 1 if position.done > max(10, position.length / 4) else 100
        if METHODS[position.method].has_diverged(
            min(position.recent) / allowance, position.first_loss or 0.0
        ):
            raise Diverged(position.iteration - 1)
        row = {
            "iteration": position.iteration,
            "seconds": position.seconds,
            "loss": loss,
            "learning_rate": rate,
        }
        figures, position.figures = position.figures, {}
        # A history keeps the columns that it began with.
        if not position.history or figures.keys() <= position.history[0].keys():
            row |= {name: sum(values) / len(values) for name, values in figures.items()}
        row |= current_errors(self.value, self.posed, self.benchmark)
        position.history.append(row)
        pace = (position.seconds - position.stage_began) / position.done
        if budget and position.done < position.length:
            fitting = position.done + max(0, int((budget - position.seconds) / pace))
            position.length = min(
                position.changes.get("iterations", self.config.iterations), fitting
            )
        error, status = "re1" if self.equation.timed else "rel_l2", f"loss {loss:.2e}"
        status += f", {error} {row[error]:.2e}" if error in row else ""
        if (left := pace * (position.length - position.done)) >= 1:
            status += f", {left:.0f} s to the next check"
        self.progress.update("iteration", position.done, position.length, status)

    def save(self, method: Method | None) -> float:
        """Write a checkpoint. All ranks wait for it, and get the seconds that it took."""
        if (folder := self.folder) is None:
            return 0.0
        began = time.perf_counter()
        self.world.on_leader(lambda: self._write(method, folder))
        seconds = time.perf_counter() - began
        grace = float(os.environ.get("TORCH_ELASTIC_SHUTDOWN_TIMEOUT", _GRACE_SECONDS))
        if self.world.size > 1 and self.world.rank == 0 and seconds + _VOTE_SECONDS > grace:
            warnings.warn(
                f"a checkpoint takes longer than the {grace:g} s that torchrun allows after"
                " SIGTERM, so a job that is stopped will resume from the one before. Set"
                " TORCH_ELASTIC_SHUTDOWN_TIMEOUT, or choose a faster disk",
                RuntimeWarning,
                stacklevel=2,
            )
        return seconds

    def _write(self, method: Method | None, folder: Path) -> None:
        try:
            write_checkpoint(
                folder / guard.CHECKPOINT,
                method,
                self.position,
                self.config,
                self.fingerprint,
                self.kept,
            )
            run_folder.write_history(folder, self.position.history)
        except OSError as error:
            warnings.warn(
                f"could not write a checkpoint in {folder} ({error.strerror}); the previous"
                " one is kept, and training goes on",
                RuntimeWarning,
                stacklevel=2,
            )
