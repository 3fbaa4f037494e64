"""What the solvers that sweep backward in time share: their settings, passes and candidates."""

import dataclasses
import math
import time
from collections.abc import Iterator
from typing import ClassVar

import torch

from ... import clock
from ...config import Config, network_settings
from ...control.q_function import too_large
from ...errors import DeviceError, InputError, NoFiniteAnswer
from ...model.model import Model
from ...model.reach import MARKS
from ...paths.grid import TIMELESS_STEPS, timeless_step
from ...paths.scheme import Scheme
from ...problems.traits import FEW
from ...trust.candidate import Answer, Candidate
from ..base import Monitor, Solver, State, Task
from .outcome import Outcome, Parts

_QUIET_SECONDS = 2.0  # A sweep that ends sooner is not worth a line.
TOLERANCE_EFFORT = 5  # A tolerance may take this many times the usual work.


def size_of(task: Task, outcome: Outcome) -> float:
    """The size of v̂ to which the pass's error is relative. That of log v is so already."""
    return 1.0 if task.logarithmic else task.traits.size_of(outcome.size, outcome.error or math.inf)


class Sweep(Solver):
    """Rank 0 makes each pass from the horizon to t = 0, and all ranks share the paths that check
    it.

    Attributes:
        corrects: its values gain from the closing correction.
        outcome: the last pass that stayed finite. On other ranks it comes without its value.
        previous: the one before that.
        unjudged: that pass has not been handed in yet.
        finished: no further pass is to be made.
    """

    corrects: ClassVar[bool]
    passes: Iterator[Outcome]

    @classmethod
    def obstacle(cls, task: Task) -> str:
        for name in task.own.names + network_settings(task.config):
            return f"{name} is for a network, and method {task.config.method!r} has none"
        if task.equation.control_dim and (size := too_large(task.equation)):
            return f"a sweep cannot take {size}: leave method unset"
        return ""

    def __init__(
        self, task: Task, monitor: Monitor, guess: Answer | None, state: State | None
    ) -> None:
        config = task.config
        by_the_clock = bool(config.max_seconds and not config.tolerance)
        if config.effort is None:
            config = dataclasses.replace(config, effort=float(not by_the_clock))
        self.config: Config = config
        self.task = dataclasses.replace(task, starts=task.equation.after_events(0.0, task.starts))
        self.monitor = monitor
        self.ledger = monitor.ledger
        self.corrected = self.corrects and config._internal.get("correction", not by_the_clock)
        self.began = time.perf_counter() - self.ledger.seconds
        self.work_before = self.ledger.work
        self.passes_before = self.ledger.iteration
        self.outcome: Outcome | None = None
        self.previous: Outcome | None = None
        self.unjudged = False
        self.finished = False
        self._model: Model | None = None

    def size(self, outcome: Outcome) -> float:
        return size_of(self.task, outcome)

    def next_pass(self) -> Outcome | None:
        """None after the last one, or once the sweep has been told to end."""
        if self.finished or self.monitor.stopped:
            return None
        whole = None

        def advance() -> Outcome | None:
            nonlocal whole
            whole = next(self.passes, None)
            return whole and dataclasses.replace(whole, build=None, layout=None)

        try:
            with torch.no_grad():
                outcome = self.task.world.on_leader(advance)
        except clock.OutOfTime:
            if self.outcome is None:
                raise
            outcome = None
        except InputError as error:
            # A sweep takes functions further out than a network does, and differentiates them.
            if self.config.method != "auto" or isinstance(error, NoFiniteAnswer | DeviceError):
                raise
            self.monitor.note(f"the sweep ended early: {error}")
            outcome = None
        self.finished = outcome is None
        if outcome is not None:
            self.ledger.work += outcome.work
        if outcome is not None and outcome.finite:
            self.previous = self.outcome
            self.outcome = whole or outcome
            self.unjudged = True
            self._model = None
        return outcome

    def model(self) -> Model:
        """That of the last pass. Building it takes time, so most passes never get one."""
        if self._model is None:
            assert self.outcome is not None
            self._model = self.model_of(self.outcome)
        return self._model

    def model_of(self, outcome: Outcome) -> Model:
        task = self.task
        equation = task.equation

        @torch.no_grad()
        def build() -> Parts:
            assert outcome.build is not None
            parts = outcome.build()
            return parts if task.world.size == 1 else parts.cpu()

        value, control = task.world.on_leader(build)
        model = self.build(task.blueprint(solver=self.name, corrected=self.corrected), task.own)
        model.to(equation.device, equation.dtype)
        model.approximation = value.to(equation.device)  # It keeps its own types.
        if control is not None:
            model.policy = control.to(equation.device)
        model.copy_conditions(equation)
        x = task.pilot.x
        model.reach.record(x if len(x) == MARKS else x[:1].expand(MARKS, -1, -1), jointly=False)
        return model.freeze()

    def hand_in(self, steps: int) -> Candidate:
        """The last pass as a candidate, whose paths will take so many steps."""
        self.unjudged = False
        model = self.model()
        scheme = self.scheme(steps)
        model.blueprint = dataclasses.replace(model.blueprint, scheme=dataclasses.asdict(scheme))
        name = "time_steps" if self.task.equation.finite_horizon else "step_size"
        discretisation = {name: getattr(scheme, name)}
        simulator = self.task.simulator(model, scheme)
        return Candidate(
            simulator, "sweep", discretisation, turn=self.ledger.iteration - self.passes_before
        )

    def log(self, error: float) -> None:
        """Add the pass to the history, with its estimated relative error as the loss, and call the
        user's callback."""
        ledger = self.ledger
        monitor = self.monitor
        world = self.task.world
        loss = error if error < 1 else 1.0
        errors = monitor.errors(self.model()) if monitor.watches else {}
        ledger.iteration += 1
        ledger.seconds = world.agreed(time.perf_counter() - self.began)
        row = {"iteration": ledger.iteration, "seconds": ledger.seconds, "loss": loss}
        ledger.history.append(row | errors)
        if ledger.seconds > _QUIET_SECONDS and loss < 1:
            monitor.progress.say(f"pass {ledger.iteration} of the sweep: about {loss:.2%} off")
        if monitor.watches:
            figures = {"loss": self.task.equation.full(1, loss)[0, 0]}
            monitor.stopped = any(world.gather(monitor.asks_to_stop(self.model(), figures)))

    def work_left(self, allowed: float) -> float:
        """The work that may still be spent, given what effort = 1 would allow."""
        config = self.config
        ledger = self.ledger
        effort = max(config.effort, 1) * TOLERANCE_EFFORT if config.tolerance else config.effort
        left = allowed * effort - (ledger.work - self.work_before)
        if config.max_seconds:
            pace = ledger.work / max(ledger.seconds, 1e-3)
            seconds = min(config.max_seconds - ledger.seconds, clock.left())
            left = min(left if effort else math.inf, pace * seconds)
        return left

    def scheme(self, steps: int) -> Scheme:
        """That of paths with about so many steps to the horizon, or in a mean lifetime."""
        equation = self.task.equation
        traits = self.task.traits
        step_size = 0.0 if equation.finite_horizon or traits.indefinite else timeless_step(traits)
        if equation.infinite_horizon:
            step_size = min(step_size, equation.horizon / steps)
        stable_steps = max(steps, math.ceil(traits.stiffness))
        # A cubature would remove the diffusion's noise, but not that of jumps.
        few = equation.dynamics.diffusion.noise_dim <= FEW and equation.jumps is None
        elliptic = not (equation.finite_horizon or equation.infinite_horizon)
        return Scheme(
            time_steps=stable_steps if equation.finite_horizon else TIMELESS_STEPS,
            step_size=step_size,
            corrector=equation.control_dim > 0 or traits.drift_varies or traits.steering_matters,
            control_corrector=traits.steering_matters,
            second_order=traits.diffusion_separable and not elliptic,
            cubature=few and traits.diffusion_size > 0 and not equation.infinite_horizon,
        )
