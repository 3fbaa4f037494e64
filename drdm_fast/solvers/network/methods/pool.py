"""The pool of paths that the weak and strong forms draw their batches from."""

import dataclasses
import math

import torch
from torch import Tensor

from .... import ops
from ....model.model import Model
from ....paths.guide import StandIn
from ....paths.stepper import Stepper
from ....paths.walk import walk
from ..settings import Settings
from .batch import Shard

_MOST_KEPT = 2**26  # numbers in all copies of the weights that steered a pool


def snapshots(config: Settings, weights: float) -> int:
    """How many copies of so many weights a pool keeps. Of a very large network it keeps none."""
    count = math.ceil(1 / config.refresh + 1)
    return count if count * weights <= _MOST_KEPT else 0


class Pool:
    """`groups` batches of paths. After each pass, the oldest share of them is redrawn.

    Paths are a function of their key and of the weights that steered them, so a checkpoint holds
    those weights instead of the paths, and is the same for any number of ranks. Where the copies
    would outweigh the rest of a checkpoint by gigabytes, a resumed run redraws its pool with the
    weights that it has.
    """

    def __init__(self, stepper: Stepper, model: Model, shard: Shard) -> None:
        config = shard.config
        equation = shard.equation
        self.stepper = dataclasses.replace(
            stepper, antithetic=False, midpoint=False, feedback=False, cubature=False
        )
        self.shard = shard
        self.config = config
        self.equation = equation
        self.model = model
        self.groups = -(-config.pool_size // config.paths)
        self.per_refresh = math.ceil(self.groups * config.refresh)
        self.remembers = equation.dynamics.reads_argument or equation.source.needs_gradient
        self.remembers &= equation.finite_horizon and config.sampling == "dynamics"
        self.remembers &= snapshots(config, sum(p.numel() for p in model.parameters())) > 0
        kept = self.groups or int(shard.steps > 1 and not config.along_paths)
        self.x = shard.times.new_empty(kept, shard.steps, shard.paths, equation.dim)
        self._drawn_by = [-1] * self.groups  # the refresh that each group is from; 0 is the pilot
        self._weights: dict[int, dict[str, Tensor]] = {}

    @torch.no_grad()
    def draw(self, iteration: int) -> Tensor:
        """The (steps, paths, d) batch of this iteration. No path appears in it twice."""
        if not self.groups and self.shard.steps == 1:
            return self.shard.start(iteration)[None]
        if not self.groups:
            self._simulate(self.x[0], iteration, pilot=False)
            return self.x[0]
        self._bring_up_to(iteration // self.groups)
        generator = self.shard.key(ops.Purpose.BATCH, iteration).generator(self.x.device)
        groups = torch.randint(
            self.groups, (self.config.paths,), generator=generator, device=self.x.device
        )
        mine = groups[self.shard.first :][: self.shard.paths]
        steps = torch.arange(self.shard.steps, device=self.x.device)[:, None]
        return self.x[mine, steps, torch.arange(self.shard.paths, device=self.x.device)]

    def _bring_up_to(self, refresh: int) -> None:
        model = self.model
        new = refresh not in self._weights
        if self.remembers and refresh and new:
            self._weights[refresh] = {k: v.clone() for k, v in model.state_dict().items()}
        for group in range(self.groups):
            # Refresh k redraws the groups (k − 1)·per_refresh and on, cyclically.
            newest = refresh * self.per_refresh - 1
            due = max(0, (newest - (newest - group) % self.groups) // self.per_refresh + 1)
            if self._drawn_by[group] == due:
                continue
            steering = None if new and due == refresh else self._weights.get(due)
            current = steering and {k: v.clone() for k, v in model.state_dict().items()}
            if steering:
                model.load_state_dict(steering)
            self._simulate(self.x[group], due * self.groups + group, pilot=due == 0)
            if current:
                model.load_state_dict(current)
            self._drawn_by[group] = due
        self._weights = {k: w for k, w in self._weights.items() if k in self._drawn_by}

    def _simulate(self, x: Tensor, number: int, pilot: bool) -> None:
        stepper = self.stepper
        shard = self.shard
        equation = self.equation
        brownian = 1.0 if self.config.sampling == "plain" else self.config.pilot_diffusion * pilot
        if brownian:
            dynamics = equation.dynamics.brownian(brownian)
            equation = equation.replace(
                dynamics=dynamics, source=equation.source.without_gradient()
            )
        guide = StandIn(equation) if pilot else stepper.guide
        stepper = dataclasses.replace(stepper, equation=equation, guide=guide)
        x[0] = shard.start(number)
        key = shard.key(ops.Purpose.PATHS, number)
        for _ in walk(stepper, shard.grid.head(shard.steps - 1), x[0], key, x):
            pass

    def forget(self) -> None:
        """Have the next draw simulate every path again."""
        self._drawn_by = [-1] * self.groups

    def state_dict(self) -> dict[str, Tensor]:
        return {
            f"{k}.{name}": w for k, weights in self._weights.items() for name, w in weights.items()
        }

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        for label, weight in state.items():
            refresh, _, name = label.partition(".")
            self._weights.setdefault(int(refresh), {})[name] = weight.to(self.x.device, copy=True)
