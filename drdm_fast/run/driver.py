"""Tries the cheapest solver that suits a problem, judges its answer, and stops or hands on."""

import copy
import math
from collections.abc import Callable
from pathlib import Path

import torch

from ..distributed import on_every_rank
from ..errors import InputError, TrainingError
from ..model.model import Model
from ..solvers.network.solver import train
from ..solvers.network.training import Trainer
from ..solvers.network.warm_start import imitate
from ..trust.doubts import blind_spots, doubts, is_good
from ..trust.report import Assessment, Verdict
from .checkpoint import Position
from .preparation import start_network
from .sweeping import sweep

_USEFUL = 0.1  # the error below which a network starts from the sweep's value
_CLEAR = 3.0  # standard errors by which two controls' costs must differ


Rescue = Callable[[Assessment | None], bool]


def climb(trainer: Trainer, checkpoint: Path | None, rescue: Rescue | None = None) -> Verdict:
    """Leaves the answer in the trainer's model.

    `rescue` is given a sweep's result that will not do. If it returns True, no network follows.
    """
    if trainer.position.method == "sweep":
        assessment = _from_a_sweep(trainer, rescue)
    else:
        assessment = _from_a_network(trainer, checkpoint, None)
    if assessment.correction is not None:
        trainer.model.correction.copy_(torch.tensor(assessment.correction).nan_to_num(0, 0, 0))
    tolerance = trainer.config.tolerance
    return Verdict(
        assessment,
        doubts(assessment, trainer.equation.control_dim > 0),
        is_good(assessment, tolerance) if tolerance else None,
    )


def _is_final(trainer: Trainer, swept: Assessment) -> bool:
    """Whether the sweep's answer stands, so that no network is tried after it."""
    config, estimate = trainer.config, swept.estimated_error
    assert estimate is not None
    out_of_time = 0 < config.max_seconds / 2 < trainer.position.seconds
    if config.method == "sweep" or trainer.plan.obstacle or trainer.stopped or out_of_time:
        return True
    if not (config.effort or config.tolerance or config.max_seconds) or estimate.blank:
        return True
    if trainer.equation.lasting:  # A network's paths would have the same steps, and more noise.
        return True
    if config.tolerance and estimate.lattice is None:  # No network could outdo a lattice.
        return is_good(swept, config.tolerance)
    # If the doubt is only the noise of the checking paths, a network would get the same doubt.
    return not doubts(swept, False) or (estimate.is_noise and not blind_spots(estimate))


def _from_a_sweep(trainer: Trainer, rescue: Rescue | None) -> Assessment:
    position = trainer.position
    trainer.save(None)
    swept = sweep(trainer)
    if swept is not None and _is_final(trainer, swept):
        return swept
    if rescue is not None and rescue(swept):
        return Assessment()
    if swept is None and trainer.plan.obstacle and not trainer.equation.lasting:
        raise on_every_rank(InputError(trainer.plan.obstacle))
    if swept is None and (trainer.config.method == "sweep" or trainer.plan.obstacle):
        raise on_every_rank(
            TrainingError(
                "the sweep did not stay finite. Check that the problem's functions are finite"
                " wherever paths may go, or try another method"
            )
        )
    result = "gave no answer" if swept is None else f"may be {swept.error:.1%} off"
    trainer.progress.say(f"the sweep {result}; training a network")
    model = None if swept is None else trainer.model
    position.method, position.stage_began = trainer.plan.method, position.seconds
    position.swept = swept
    start_network(trainer)
    useful = swept is not None and swept.error < _USEFUL and not trainer.model.anchored
    if model is not None and useful:
        imitate(trainer, model)
    return _from_a_network(trainer, None, model)


def _from_a_network(trainer: Trainer, checkpoint: Path | None, model: Model | None) -> Assessment:
    """Train it. If a sweep came before and did better, go back to that sweep's `model`."""
    position, swept = trainer.position, trainer.position.swept
    if swept is None:
        return train(trainer, checkpoint)
    try:
        trained = train(trainer, checkpoint)
    except TrainingError:
        trained = Assessment()
    beaten = _steers_better(swept, trained, trainer.equation.sense)
    if trainer.stopped or (_rank(trained) <= _rank(swept) and not beaten):
        return trained
    if model is None:  # The run was resumed. A checkpoint holds no sweep, so that is repeated.
        anew = Position("sweep", trainer.config.iterations)
        again = copy.copy(trainer)
        again.position, again.callback = anew, None
        if (swept := sweep(again)) is None:
            raise on_every_rank(TrainingError("the sweep did not stay finite when it was repeated"))
        model = again.model
    position.recoveries.append("a network did no better than the sweep, whose answer was kept")
    trainer.progress.say(position.recoveries[-1])
    trainer.model, position.method = model, "sweep"
    return swept


def _steers_better(swept: Assessment, trained: Assessment, sense: int) -> bool:
    """Whether the sweep's control costs less than the network's, by more than its error and noise.

    An estimate cannot see a cheaper route that no path comes near, but this comparison can.
    """
    first, second = swept.control_cost, trained.control_cost
    if first is None or second is None or not swept.error < _USEFUL:
        return False
    margin = swept.error * abs(first.mean) + _CLEAR * math.hypot(first.stderr, second.stderr)
    return sense * (second.mean - first.mean) > margin


def _rank(assessment: Assessment) -> tuple[bool, float]:
    """A key by which to compare two answers, from their own estimates. The lower one is better."""
    estimate = assessment.estimated_error
    error = assessment.error if estimate is None else estimate.re1
    return (bool(doubts(assessment, False)), error) if error >= 0 else (True, float("inf"))
