"""Trains a network in stages. It starts again after a divergence, and goes on while the error is
too large."""

import dataclasses
import functools
import math
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from ...config import Config
from ...distributed import on_every_rank
from ...errors import TrainingError
from ...problems.callbacks import NonFiniteError
from ...run.checkpoint import restore
from ...trust.doubts import STEEP_FRONT, is_good
from ...trust.estimate import Allowance, assess
from ...trust.report import WORSE, Assessment
from .effort import BUDGET, next_stage
from .footprint import fits, fitting_paths
from .methods import Method
from .training import Diverged, Trainer

_MOST_EXTENSIONS = 4  # toward a tolerance, where `iterations` is given
_TOLERANCE_EFFORT = 3  # A tolerance may take this many times the usual work.
_SETTLED = 50  # iterations, from which a stage has gone as far as its learning rate allows
_USELESS = 0.1  # an estimate above which a stage is not kept merely for disagreeing with the last


def train(trainer: Trainer, checkpoint: Path | None) -> Assessment:
    """Train the network, and return the assessment of the stage that is kept."""
    position, initial = trainer.position, _weights(trainer)
    while True:
        method = trainer.new_method()
        if checkpoint is not None:
            trainer.kept = trainer.world.own(functools.partial(restore, method, checkpoint))
        stage, trust, checkpoint = method.config, None, None
        try:
            trainer.run_stage(method)
        except Diverged as failure:
            trainer.progress.close()
            _blame_callback(trainer, method, failure.iteration)
            del method
            position.work += trainer.workload.stage_work(stage) * position.done / position.length
            if position.kept is None:
                _begin(trainer, _recovery(trainer, failure.iteration))
                trainer.model.load_state_dict(initial)
                continue
        else:
            del method  # frees the paths
            # The clock or a callback may have ended it early, and its check is a share of its work.
            done = dataclasses.replace(stage, iterations=position.done)
            position.work += trainer.workload.stage_work(done)
            trust = _assess(trainer, done)
        improved = _keep_the_better(trainer, trust)
        changes = None if trainer.stopped else _continuation(trainer, stage, improved)
        if changes is None:
            assert position.kept is not None
            return position.kept
        if position.kept and position.kept.error == math.inf:  # More of the same would not help.
            trainer.model.load_state_dict(initial)
            changes["learning_rate"] /= 3
        position.extensions += 1
        _begin(trainer, changes)


def _weights(trainer: Trainer) -> dict[str, Tensor]:
    return {name: x.clone() for name, x in trainer.model.state_dict().items()}


def _assess(trainer: Trainer, stage: Config) -> Assessment:
    trainer.progress.say("checking the result on fresh paths")
    simulator = trainer.simulator(stage)
    pairs = trainer.workload.affordable_pairs(stage, simulator.fine)
    trust = assess(simulator, trainer.benchmark.x, trainer.position.extensions, Allowance(pairs))
    return trainer.world.agreed(trust)


def _within_memory(trainer: Trainer, changes: dict[str, Any]) -> dict[str, Any] | None:
    """The changes, with fewer paths if their steps need the room. None if that is not enough."""
    stage = dataclasses.replace(trainer.stage, **changes)
    where = trainer.position.method, trainer.machine
    if fits(trainer.equation, stage, *where):
        return changes
    paths = fitting_paths(trainer.equation, stage, *where)
    smaller = dataclasses.replace(stage, paths=paths)
    return changes | {"paths": paths} if fits(trainer.equation, smaller, *where) else None


def _disagreement(now: Assessment, before: Assessment) -> float | None:
    """By how much more the values of two stages differ than their estimated errors allow. If it is
    positive, neither estimate can be trusted to say which stage is better."""
    estimates = [e for e in (now.estimated_error, before.estimated_error) if e is not None]
    if now.values is None or before.values is None:
        return None
    change = sum(abs(a - b) for a, b in zip(now.values, before.values, strict=True))
    allowed = sum(estimate.re1 + estimate.stderr for estimate in estimates)
    return max(0.0, change / (sum(map(abs, now.values)) or 1) - 2 * allowed)


def _keep_the_better(trainer: Trainer, trust: Assessment | None) -> bool:
    """Keep this stage or the one that was kept so far, by their own estimates, and return True for
    this one. `trust` is this stage's assessment, or None if it diverged."""
    position, kept = trainer.position, trainer.position.kept
    disagreement = None if trust is None or kept is None else _disagreement(trust, kept)
    if trust is not None and trust.estimated_error is not None:
        trust.estimated_error.disagreement = disagreement
    if trust is not None and (
        kept is None
        or trainer.stopped
        or trust.error <= WORSE * kept.error
        or not math.isfinite(kept.error)
        or (disagreement and trust.error <= _USELESS)
    ):
        position.kept = dataclasses.replace(trust, last_stage=dict(position.changes))
        trainer.kept = _weights(trainer)
        return True
    trainer.model.load_state_dict(trainer.kept)
    if kept is not None and kept.estimated_error is not None and disagreement:
        kept.estimated_error.disagreement = disagreement
    outcome = "diverged" if trust is None else "ended worse than it began"
    position.recoveries.append(
        f"the stage up to iteration {position.iteration} {outcome}, and was undone"
    )
    trainer.progress.say(position.recoveries[-1])
    return False


def _continuation(trainer: Trainer, stage: Config, improved: bool) -> dict[str, Any] | None:
    """The changes of the settings for a further stage, or None if training ends here."""
    config, position, trust = trainer.config, trainer.position, trainer.position.kept
    assert trust is not None
    out_of_time = 0 < 0.9 * config.max_seconds <= position.seconds
    if is_good(trust, config.tolerance) or out_of_time or not (config.effort or config.tolerance):
        return None
    if config.effort and not trust.by_residual and (estimate := trust.estimated_error):
        budget = BUDGET * config.effort * (_TOLERANCE_EFFORT if config.tolerance else 1)
        over, bias = estimate.excess(config.tolerance), estimate.time_step / (estimate.re1 or 1.0)
        steep, left = estimate.front > STEEP_FRONT, budget - position.work
        changes = next_stage(trainer.workload, stage, over, bias, steep, left)
        if changes is None or estimate.blank:
            return None
    elif position.extensions < _MOST_EXTENSIONS:
        rate = stage.learning_rate * (0.7 if stage.iterations >= _SETTLED else 1)
        changes = {"iterations": 2 * stage.iterations, "learning_rate": rate}
        if trainer.equation.timed and position.extensions % 2:
            changes["time_steps"] = 2 * stage.time_steps
    else:
        return None
    if not improved:
        changes["learning_rate"] /= 3
    if (changes := _within_memory(trainer, changes)) is None:
        position.recoveries.append("a further stage would not fit in memory, so training ended")
        trainer.progress.say(position.recoveries[-1])
        return None
    trainer.progress.say(f"the error is about {trust.error:.2%}; training on")
    return changes


def _begin(trainer: Trainer, changes: dict[str, Any]) -> None:
    position = trainer.position
    position.changes |= changes
    position.length = position.changes.get("iterations", trainer.config.iterations)
    position.done, position.stage_began = 0, position.seconds
    position.first_loss, position.losses, position.recent = None, [], []
    position.figures = {}


def _blame_callback(trainer: Trainer, method: Method, iteration: int) -> None:
    """Repeat the iteration with every result inspected, and report a callback that is at fault.

    The weights stopped changing at the failure and the noise is a function of the iteration, so
    this sees what that iteration saw. A callback that was fed an absurd value is not to blame.
    """
    network, found = trainer.model.value_network, None
    plausible = 100 * float(network.offset.abs() + network.scale)
    encoder = network.encoder
    nearby = float((encoder.center.abs() + 20 / encoder.inverse_scale).max())
    try:
        with trainer.equation.inspected():
            method.replay(iteration)
    except NonFiniteError as error:
        blamed = error.state <= plausible and (error.reach <= nearby or not trainer.config.scaling)
        found = f"{error} (iteration {iteration + 1})" if blamed else None
    for message in filter(None, trainer.world.gather(found)):
        raise on_every_rank(TrainingError(message))


def _recovery(trainer: Trainer, iteration: int) -> dict[str, Any]:
    """The settings to start again with, or TrainingError if there is nothing left to try."""
    position, equation, stage = trainer.position, trainer.equation, trainer.stage
    failure = f"the {position.method} method diverged at iteration {iteration + 1}"
    needs_paths = equation.interrupted or equation.lasting
    last_resort = position.method != "tangent" or (needs_paths and position.recoveries)
    if trainer.config.method != "auto" or last_resort:
        advice = "Try a lower learning_rate, more time_steps, or another method"
        raise on_every_rank(TrainingError(f"{failure}. {advice}"))
    changes: dict[str, Any] = {"learning_rate": min(stage.learning_rate, 0.01) / 2}
    if not position.recoveries:
        changes["time_weight"] = min(50, stage.time_weight + 5)
        remedy = f"time_weight = {changes['time_weight']:g} and a lower learning rate"
        if stage.effort and equation.timed:  # Steps that are too long for the drift blow up too.
            changes["time_steps"], remedy = 3 * stage.time_steps, f"shorter steps, {remedy}"
    else:
        position.method, remedy = "weak", "the weak form"
        changes |= {"iterations": 4 * stage.iterations, "descent_steps": 1}
    if (fitted := _within_memory(trainer, changes)) is None:
        raise on_every_rank(TrainingError(f"{failure}, and {remedy} would not fit in memory"))
    position.recoveries.append(f"{failure}; starting again with {remedy}")
    if trainer.world.rank == 0:
        warnings.warn(position.recoveries[-1], RuntimeWarning, stacklevel=2)
    return fitted
