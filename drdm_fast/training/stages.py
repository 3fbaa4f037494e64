"""Runs schedules until one ends well: it recovers from divergence and extends to a tolerance."""

import dataclasses
import warnings
from typing import Any

from torch import Tensor

from ..errors import TrainingError
from ..methods import Method
from ..problems.callbacks import NonFiniteError
from ..storage.run_folder import CHECKPOINT
from ..trust.estimate import estimate_run, relative_residual
from .checkpoint import restore
from .loop import Diverged, Trainer

_MOST_EXTENSIONS = 4


def train(trainer: Trainer, checkpoint: dict[str, Tensor] | None) -> dict[str, Any]:
    """Train, and return the summary's entries on how far the result can be trusted."""
    config, position = trainer.config, trainer.position
    initial = {name: x.clone() for name, x in trainer.model.state_dict().items()}
    while True:
        method = trainer.new_method()
        if checkpoint is not None and trainer.folder is not None:
            restore(method, checkpoint, trainer.folder / CHECKPOINT)
            checkpoint = None
        try:
            trainer.run_stage(method)
        except Diverged as failure:
            trainer.progress.close()
            _blame_callback(trainer, method, failure.iteration)
            _begin(trainer, _recovery(trainer, failure.iteration))
            trainer.model.load_state_dict(initial)
            continue
        stage = method.config
        del method  # frees the paths
        trust = trainer.world.on_leader(lambda stage=stage: _assess(trainer, stage))  # type: ignore[misc]
        if not config.tolerance:
            return trust
        error = (
            trust["estimated_error"]["re1"]
            if "estimated_error" in trust
            else trust["relative_residual"]
        )
        out_of_time = 0 < 0.9 * config.max_seconds <= position.seconds
        met = error <= config.tolerance
        if met or out_of_time or trainer.stopped or position.extensions == _MOST_EXTENSIONS:
            return trust | {"tolerance_met": met}
        position.extensions += 1
        changes = {"iterations": 2 * stage.iterations, "learning_rate": 0.7 * stage.learning_rate}
        if trainer.equation.timed and position.extensions % 2 == 0:
            changes["time_steps"] = 2 * stage.time_steps
        trainer.progress.say(f"estimated error {error:.2e} is above the tolerance; training on")
        _begin(trainer, changes)


def _assess(trainer: Trainer, stage: Any) -> dict[str, Any]:
    assert trainer.benchmark is not None
    if trainer.model.anchored:
        return {"relative_residual": relative_residual(trainer.model, trainer.equation, stage)}
    return estimate_run(trainer.model, trainer.equation, stage, trainer.benchmark.x)


def _begin(trainer: Trainer, changes: dict[str, Any]) -> None:
    position = trainer.position
    position.changes |= changes
    position.length = position.changes.get("iterations", trainer.config.iterations)
    position.done, position.stage_began = 0, position.seconds
    position.first_loss, position.losses = None, []


def _blame_callback(trainer: Trainer, method: Method, iteration: int) -> None:
    """Repeat the iteration with every result inspected, and report a callback that is at fault.

    The weights stopped changing at the failure and the noise is a function of the iteration, so
    this sees what that iteration saw. A callback that was fed an absurd value is not to blame.
    """
    network, found = trainer.model.value_network, None
    plausible = 100 * float(network.offset.abs() + network.scale)
    try:
        with trainer.equation.inspected():
            method.replay(iteration)
    except NonFiniteError as error:
        found = f"{error} (iteration {iteration + 1})" if error.state <= plausible else None
    for message in filter(None, trainer.world.gather(found)):
        raise TrainingError(message)


def _recovery(trainer: Trainer, iteration: int) -> dict[str, Any]:
    """The settings to start again with, or TrainingError if there is nothing left to try."""
    position = trainer.position
    stage = dataclasses.replace(trainer.config, **position.changes)
    failure = f"the {position.method} method diverged at iteration {iteration + 1}"
    if trainer.config.method != "auto" or position.method != "tangent":
        raise TrainingError(
            f"{failure}. Try a lower learning_rate, more time_steps, or another method"
        )
    changes: dict[str, Any] = {"learning_rate": min(stage.learning_rate, 0.01) / 2}
    if not position.recoveries:
        changes["time_weight"] = min(50, stage.time_weight + 5)
        remedy = f"time_weight = {changes['time_weight']:g} and a lower learning rate"
    else:
        position.method, remedy = "weak", "the weak form"
        changes |= {"iterations": 4 * stage.iterations, "descent_steps": 1}
    position.recoveries.append(f"{failure}; starting again with {remedy}")
    if trainer.world.rank == 0:
        warnings.warn(position.recoveries[-1], RuntimeWarning, stacklevel=2)
    return changes
