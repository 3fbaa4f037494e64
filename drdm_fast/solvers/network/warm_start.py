"""Starts a network from an earlier solver's answer."""

import dataclasses
import math
from typing import Any

import torch

from ... import ops
from ...distributed import World
from ...model.feedback import Feedback
from ...model.model import Model
from ...paths.stepper import Stepper
from ...paths.walk import walk
from ...problems.equation import Equation
from .methods.batch import Shard
from .optimizers.built_in import Optimizer
from .settings import Settings
from .training import rate_factor

_BATCHES, _DESCENTS = 16, 16  # of fresh paths, and on each
_ROWS = 1024  # in one descent
_RETOUCH_LENGTH, _RETOUCH_RATE = 0.15, 0.2  # shares of those of a first stage


def has_same_form(earlier: Model, model: Model) -> bool:
    """Whether it is a network whose weights the model can take."""
    shapes = [{name: x.shape for name, x in each.state_dict().items()} for each in (earlier, model)]
    return shapes[0] == shapes[1]


def retouching(config: Settings) -> dict[str, Any]:
    """The changes for a stage that sets out from the weights for a problem like this one."""
    return {
        "iterations": math.ceil(_RETOUCH_LENGTH * config.iterations),
        "learning_rate": _RETOUCH_RATE * config.learning_rate,
        "exploring": 0,
    }


def resumed_after_retouching(stage: Settings, first: Settings) -> Settings:
    """What the next stage is planned from, if such a short one was not enough."""
    return dataclasses.replace(
        stage, iterations=first.iterations, learning_rate=first.learning_rate / 2
    )


def imitate(model: Model, earlier: Model, equation: Equation, config: Settings) -> None:
    """Fit the model's network to the earlier value, on that value's own paths.

    These targets have no noise and need no check, so a descent costs a fraction of training's.
    """
    network = model.approximation
    shard = Shard(equation, config, World())
    stepper = dataclasses.replace(Stepper.of(equation, earlier, config.scheme), antithetic=False)
    optimizer = Optimizer(network, config.learning_rate, config, World())
    for batch in range(_BATCHES):
        key = shard.key(ops.Purpose.SWEEP, 2**16 + batch)
        with torch.no_grad():
            segments = list(walk(stepper, shard.grid, shard.start(2**30 + batch), key))
            t, x = (
                torch.cat([getattr(segment, name)[:-1] for segment in segments]).flatten(0, 1)
                for name in "tx"
            )
            targets = earlier.value(t, x)
        order = torch.randperm(len(x), generator=key.generator(x.device), device=x.device)
        for descent in range(_DESCENTS):
            rows = order.roll(descent * _ROWS)[:_ROWS]
            value = network(t[rows], x[rows])
            miss = (value.detach() - targets[rows]) / model.unit(t[rows]).square()
            optimizer.accumulate(value, miss.nan_to_num(0, 0, 0) * (2 / len(rows)))
            optimizer.step(rate_factor(config, batch * _DESCENTS + descent, _BATCHES * _DESCENTS))
    if config.fitted_control and isinstance(earlier.policy, Feedback):
        model.policy.load_state_dict(earlier.policy.state_dict())
