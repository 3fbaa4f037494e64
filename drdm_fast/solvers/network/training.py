"""The loop that trains a network through one stage, for every method and kind of problem."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ... import clock, ops
from ...distributed import on_every_rank
from ...model.feedback import Feedback
from ..base import Monitor, Task
from .methods import Method
from .methods.refitting import Refitting, is_due
from .settings import Settings
from .signals import deferred_signals, interruption

_VOTE_SECONDS = 2.0  # how often the ranks compare their signals and their callbacks' answers
_TRAINING_PER_WRITE = 4  # Training goes on at least this many times as long as a checkpoint took.
_LASTING = 5  # iterations for which a loss must stay high, since one rare path can raise it


class Diverged(Exception):
    def __init__(self, iteration: int) -> None:
        self.iteration = iteration  # the first whose loss was not finite, or the latest


@dataclass
class Stage:
    """How far one schedule of the learning rate has got.

    Attributes:
        method: its name in `METHODS`.
        length, done: its iterations, and how many of them are done.
        began: the run's seconds when it began.
        changes: to the run's settings.
        number: of stages that trained on from a judged one, up to this.
        losses, figures: since the last row of the history. The figures are the method's own.
        recent: the last few losses.
    """

    method: str
    length: int
    began: float
    changes: dict[str, Any] = field(default_factory=dict)
    number: int = 0
    done: int = 0
    first_loss: float | None = None
    losses: list[float] = field(default_factory=list)
    figures: dict[str, list[float]] = field(default_factory=dict)
    recent: list[float] = field(default_factory=list)


def rate_factor(config: Settings, done: int, length: int) -> float:
    """The share of the first learning rate that applies after `done` of `length` iterations."""
    if config.schedule == "exponential":
        return config.final_rate ** (done / length)
    warm_up = min(1.0, (done + 1) / min(20, 1 + length / 30))
    return warm_up * (1 - (1 - config.final_rate) * done / length)


@dataclass
class Training:
    """One stage. `save` writes a checkpoint, and returns the seconds that it took."""

    task: Task
    monitor: Monitor
    method: Method
    stage: Stage
    save: Callable[[], float]

    def run(self) -> None:
        """Train to the end of the stage. Only logging steps and votes wait for the device."""
        stage = self.stage
        method = self.method
        monitor = self.monitor
        ledger = monitor.ledger
        world = self.task.world
        pending: list[dict[str, Tensor]] = []  # the figures that the host has not read yet
        saved = time.perf_counter()
        origin = saved - ledger.seconds
        interval = method.config.checkpoint_seconds
        stop = False
        vote_every = 1
        with deferred_signals(monitor.saves) as signals, clock.uninterrupted():
            while stage.done < stage.length and not monitor.stopped:
                factor = rate_factor(method.config, stage.done, stage.length)
                if method.config.fitted_control:
                    self._renew_control()
                pending.append({"loss": method.iterate(ledger.iteration, factor), **method.figures})
                stage.done += 1
                ledger.iteration += 1
                stop |= monitor.asks_to_stop(method.model, pending[-1])
                logging = self._is_logging_step() or (stop and world.size == 1)
                if not (logging or world.size == 1 or stage.done % vote_every == 0):
                    continue
                now = time.perf_counter()
                due = world.rank == 0 and monitor.saves and now - saved >= interval
                votes = world.gather((now - origin, stop, max(signals, default=0), due))
                ledger.seconds, monitor.stopped, signal, due = map(max, zip(*votes, strict=True))
                # Ranks must agree on a signal well within the 30 s that torchrun gives them.
                vote_every = max(1, int(_VOTE_SECONDS / max(self._pace, 1e-3)))
                if logging or signal or due:
                    self._collect(pending)
                if logging:
                    self._log(method.optimizers["value"].rate * factor)
                if signal or due:
                    rest = _TRAINING_PER_WRITE * self.save() * (interval > 0)
                    saved = time.perf_counter()
                    interval = max(method.config.checkpoint_seconds, rest)
                if signal:
                    raise on_every_rank(interruption(signal))
            self.save()
        if signal := max(world.gather(max(signals, default=0))):
            raise on_every_rank(interruption(signal))

    @property
    def _pace(self) -> float:
        """The seconds of one iteration."""
        return (self.monitor.ledger.seconds - self.stage.began) / self.stage.done

    def _renew_control(self) -> None:
        """Fit the stored control to the minimiser's answers again, if that is due."""
        method = self.method
        control = method.model.policy
        iteration = self.monitor.ledger.iteration
        assert isinstance(control, Feedback)
        if len(control.fits) and not is_due(self.stage.done, iteration):
            return
        key = ops.Key(method.config.seed, ops.Purpose.CONTROL, iteration)
        refitting = Refitting(method.equation, method.model, method.config, key)

        def refit() -> dict[str, Tensor] | None:
            stiffness = self.task.traits.stiffness
            better = refitting.improve() if len(control.fits) else refitting.first(stiffness)
            return None if better is None else better.cpu().state_dict()

        if (state := self.task.world.on_leader(refit)) is not None:
            control.load_state_dict(state)

    def _is_logging_step(self) -> bool:
        stage = self.stage
        config = self.method.config
        every = config.log_every or max(1, min(100, stage.length // 50))
        early = config.max_seconds > 0 and stage.done in (2, 4, 8, 16)
        early |= clock.left() < 0
        return stage.done % every == 0 or stage.done == stage.length or early

    def _collect(self, pending: list[dict[str, Tensor]]) -> None:
        """Bring the pending figures to the host, and raise Diverged if training has broken down."""
        stage = self.stage
        iteration = self.monitor.ledger.iteration
        names = list(pending[0])
        table = torch.stack([each[name] for name in names for each in pending])
        figures = dict(zip(names, table.view(len(names), -1).tolist(), strict=True))
        losses = figures.pop("loss")
        pending.clear()
        for index, loss in enumerate(losses):
            if not math.isfinite(loss):
                raise Diverged(iteration - len(losses) + index)
        if not all(optimizer.healthy for optimizer in self.method.optimizers.values()):
            raise Diverged(iteration - 1)
        if stage.first_loss is None:
            stage.first_loss = losses[0]
        stage.losses += losses
        for name, more in figures.items():
            stage.figures.setdefault(name, []).extend(more)
        stage.recent = (stage.recent + losses)[-_LASTING:]

    def _log(self, rate: float) -> None:
        """Add a row to the history, and fit the stage's length to any `max_seconds`."""
        stage = self.stage
        ledger = self.monitor.ledger
        config = self.method.config
        # The first steps may overshoot, but after a far larger excursion the network is dead.
        allowance = 1 if stage.done > max(10, stage.length / 4) else 100
        if self.method.has_diverged(min(stage.recent) / allowance, stage.first_loss or 0.0):
            raise Diverged(ledger.iteration - 1)
        row = {
            "iteration": ledger.iteration,
            "seconds": ledger.seconds,
            "loss": sum(stage.losses) / len(stage.losses),
            "learning_rate": rate,
            **{name: sum(values) / len(values) for name, values in stage.figures.items()},
            **self.monitor.errors(self.method.model),
        }
        ledger.history.append(row)
        stage.losses = []
        stage.figures = {}
        if config.max_seconds and stage.done < stage.length:
            seconds = min(config.max_seconds - ledger.seconds, clock.left())
            affordable = max(0, int(seconds / self._pace))
            stage.length = min(config.iterations, stage.done + affordable)
        error = "re1" if self.task.equation.finite_horizon else "rel_l2"
        status = ", ".join(f"{name} {row[name]:.2e}" for name in ("loss", error) if name in row)
        if (left := self._pace * (stage.length - stage.done)) >= 1:
            status += f", {left:.0f} s to the next check"
        self.monitor.progress.update("iteration", stage.done, stage.length, status)
