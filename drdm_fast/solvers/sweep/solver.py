"""What every kind of sweep does with a pass: its model, its row of history, and its work."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

import torch

from ...errors import DeviceError, InputError, NoFiniteAnswer
from ...paths.cubature import MOST_NOISE_DIM
from ...paths.grid import TIMELESS_STEPS, timeless_step
from ...run.reference import current_errors
from ..network.training import Trainer
from ..setup import swept_model
from .outcome import Found, Outcome, Task

_QUIET_SECONDS = 2.0  # A sweep that ends sooner is not worth a line.
_TOLERANCE_EFFORT = 5  # A tolerance may take this many times the usual work.


class Sweeping:
    """Rank 0 sweeps, and all ranks share the paths that check the result."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer, self.config, self.world = trainer, trainer.config, trainer.world
        self.began = time.perf_counter() - trainer.position.seconds
        self.outcome: Outcome | None = None  # the last one; on other ranks, without its value
        self.installed = False

    def task(self) -> Task:
        trainer, plan = self.trainer, self.trainer.plan
        starts = plan.equation.opened(0.0, trainer.benchmark.x)
        return Task(plan.equation, plan.pilot, starts, self.config.seed)

    def size(self, outcome: Outcome) -> float:
        """The size of v̂ to which the pass's error is relative. That of log v is relative
        already."""
        return 1.0 if self.config.logarithmic else outcome.size

    def take(self, passes: Iterator[Outcome]) -> Outcome | None:
        """The next pass, or None after the last. If it failed, `outcome` stays as it was."""
        own: list[Outcome | None] = [None]

        def advance() -> Outcome | None:
            own[0] = found = next(passes, None)
            return found and dataclasses.replace(found, build=None)

        try:
            with torch.no_grad():
                told = self.world.on_leader(advance)
        except InputError as error:
            # A sweep takes functions further out than a network does, and differentiates them.
            if self.config.method == "sweep" or isinstance(error, NoFiniteAnswer | DeviceError):
                raise
            self.trainer.position.recoveries.append(f"the sweep ended early: {error}")
            self.trainer.progress.say(self.trainer.position.recoveries[-1])
            return None
        if told is not None:
            self.trainer.position.work += told.work
        if told is not None and told.finite:
            self.outcome, self.installed = own[0] or told, False
        return told

    def install(self) -> None:
        """Make the last pass the trainer's model."""
        if self.installed:
            return
        outcome, alone = self.outcome, self.world.size == 1

        def build() -> Found:
            assert outcome is not None and outcome.build is not None
            return outcome.build() if alone else outcome.build().cpu()

        with torch.no_grad():
            found = self.world.on_leader(build)
        self.trainer.model, self.installed = swept_model(self.trainer.plan, *found), True

    def report(self, error: float) -> None:
        """Add the pass to the history, with its estimated relative error as the loss, and call the
        user's callback."""
        trainer, position, loss = self.trainer, self.trainer.position, error if error < 1 else 1.0
        position.iteration += 1
        row = {"iteration": position.iteration, "seconds": 0.0, "loss": loss, "learning_rate": 0.0}
        if trainer.benchmark.exact is not None:
            self.install()
            row |= current_errors(trainer.value, trainer.posed, trainer.benchmark)
        row["seconds"] = position.seconds = self.world.agreed(time.perf_counter() - self.began)
        position.history.append(row)
        if position.seconds > _QUIET_SECONDS and loss < 1:
            trainer.progress.say(f"pass {position.iteration} of the sweep: about {loss:.2%} off")
        if trainer.callback is not None:
            self.install()
            stop = trainer.asks_to_stop({"loss": trainer.posed.full(1, loss)[0, 0]})
            trainer.stopped = any(self.world.gather(stop))

    def left(self, allowed: float) -> float:
        """The work that may still be spent, given what effort = 1 would allow and any
        `max_seconds`."""
        config, position = self.config, self.trainer.position
        effort = max(config.effort, 1) * _TOLERANCE_EFFORT if config.tolerance else config.effort
        left = allowed * effort - position.work
        if config.max_seconds:
            pace = position.work / max(position.seconds, 1e-3)
            left = min(left if effort else math.inf, pace * (config.max_seconds - position.seconds))
        return left

    def checking(self, steps: int) -> dict[str, Any]:
        """The settings of the paths that check the value, and later refine or bound it."""
        equation, traits = self.trainer.equation, self.trainer.traits
        # A cubature would remove the diffusion's noise, but not that of jumps.
        few = equation.dynamics.diffusion.noise_dim <= MOST_NOISE_DIM and equation.jumps is None
        changes = {"cubature": few and traits.diffusion_size > 0, "gradient_weight": 0.0}
        if equation.control_dim:
            changes["corrector"] = True
        if equation.timed:
            return changes | {"time_steps": max(steps, math.ceil(traits.stiffness))}
        step = {} if traits.indefinite else {"step_size": timeless_step(traits)}
        if equation.lasting:
            changes["cubature"] = False
            step = {"step_size": min(timeless_step(traits), equation.horizon / steps)}
        return changes | step | {"time_steps": TIMELESS_STEPS}
