"""Starts a network from what a sweep found."""

import dataclasses

import torch

from ... import ops
from ...distributed import World
from ...model.feedback import Feedback
from ...model.model import Model
from ...paths.stepper import Stepper
from ...paths.walk import walk
from .methods.batch import Shard
from .optimizers.built_in import Optimizer
from .training import Trainer, rate_factor

_BATCHES, _DESCENTS = 16, 16  # of fresh paths, and on each
_ROWS = 1024  # in one descent


def imitate(trainer: Trainer, swept: Model) -> None:
    """Fit the trainer's network to the swept value on that value's own paths.

    These targets have no noise and need no check, so a descent costs a fraction of training's.
    Every rank does the same work, and ends with rank 0's weights.
    """
    equation, config, network = trainer.equation, trainer.config, trainer.model.value_network
    shard = Shard(equation, config, World())
    stepper = dataclasses.replace(Stepper.of(equation, swept, config), antithetic=False)
    optimizer = Optimizer(network, config.learning_rate, config, World())
    for batch in range(_BATCHES):
        key = shard.key(ops.Purpose.SWEEP, 2**16 + batch)
        with torch.no_grad():
            legs = list(walk(stepper, shard.grid, shard.start(2**30 + batch), key))
            t, x = (
                torch.cat([getattr(leg, name)[:-1] for leg in legs]).flatten(0, 1) for name in "tx"
            )
            targets = swept.value(t, x)
        order = torch.randperm(len(x), generator=key.generator(x.device), device=x.device)
        for descent in range(_DESCENTS):
            rows = order.roll(descent * _ROWS)[:_ROWS]
            value = network(t[rows], x[rows])
            miss = (value.detach() - targets[rows]) / trainer.model.unit(t[rows]).square()
            optimizer.accumulate(value, miss.nan_to_num(0, 0, 0) * (2 / len(rows)))
            optimizer.step(rate_factor(config, batch * _DESCENTS + descent, _BATCHES * _DESCENTS))
    trainer.world.align(trainer.model)
    if config.fitted_control and isinstance(swept.control_network, Feedback):
        trainer.model.control_network.load_state_dict(swept.control_network.state_dict())
