"""From a problem and its settings to a Trainer, with every rank sure to hold the same run."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

from .. import ops
from ..config import Config, given
from ..distributed import World, on_every_rank
from ..errors import InputError
from ..model.blueprint import Blueprint
from ..problems.definitions import Problem
from ..problems.equation import Equation
from ..progress import Progress
from ..solvers.machine import Machine
from ..solvers.network.footprint import fitting_paths, require_room, require_room_for_pilot
from ..solvers.network.own_parts import require_usable
from ..solvers.network.training import Trainer
from ..solvers.own import OwnParts
from ..solvers.setup import Plan, make_plan, new_model
from ..storage import run_folder
from ..storage.config_file import Identity
from ..survey.fingerprint import differences, differing_parts, fingerprint, moments
from ..survey.pilot import Pilot, pilot_starts, run_pilot
from ..survey.samples import require_independent_rows
from .checkpoint import Position, checkpoint_in, read_position, require_same_problem
from .reference import benchmark_of

_OWN_TO_A_RANK = "device", "progress", "checkpoint_seconds"
T = TypeVar("T")


def prepare(
    problem: Problem,
    identity: Identity,
    config: Config,
    world: World,
    device: torch.device,
    folder: Path | None,
    resumed: bool,
    own: OwnParts,
) -> Trainer:
    dtype, paper = getattr(torch, config.dtype), config.preset == "paper"
    equation = world.own(lambda: Equation(problem, device, dtype, paper_start=paper))
    _require_same_outline(equation, config, own, world)
    pilot = _shared_pilot(equation, config.seed, world)
    marks = fingerprint(equation, pilot)
    _require_alike(world, marks["parts"], differing_parts)
    # The problem is compared before the plan is made, which may change the resting control.
    changed: list[str] = []
    if resumed and folder is not None and checkpoint_in(folder):
        theirs = world.own(lambda: run_folder.stored_fingerprint(folder))
        changed = world.own(lambda: differences(theirs, equation, pilot))
    machine = Machine.of(device, ops.current_backend(pilot.x), world)
    # A stored batch suited the ranks that chose it, and is fitted to the present ones below.
    chooser = dataclasses.replace(machine, ranks=1) if resumed else machine
    plan = world.own(lambda: make_plan(pilot, config, chooser, own.network is not None))
    world.own(lambda: require_usable(own, equation, plan.config))
    world.own(lambda: require_independent_rows(equation, plan.pilot))
    this_ranks = {name: getattr(config, name) for name in _OWN_TO_A_RANK}
    plan.config = dataclasses.replace(world.agreed(plan.config), **this_ranks)
    position = Position("sweep" if plan.config.sweep_first else plan.method, plan.config.iterations)
    if resumed and folder is not None and (path := checkpoint_in(folder)):
        position = world.own(lambda: read_position(path, plan.config))
        world.own(lambda: require_same_problem(changed, folder))
    progress = Progress(config.progress and world.rank == 0)
    if resumed and position.method != "sweep":
        _fit_stored_batch(plan, position, machine, progress)
    benchmark = benchmark_of(equation, world)
    trainer = Trainer(equation, plan, world, machine, position, benchmark, folder, marks, progress)
    trainer.own = own
    if position.method != "sweep":
        start_network(trainer)
    if folder is not None and not resumed:
        # A logarithm that the solver chose may be undone, also when resuming or repeating.
        chosen = config.logarithmic if plan.config.logarithmic else False
        stored = Config(**vars(plan.config) | {"logarithmic": chosen})
        world.on_leader(lambda: run_folder.create(folder, identity, stored))
    return trainer


def start_network(trainer: Trainer) -> None:
    """Give the trainer a new network, the same on every rank."""
    world, method = trainer.world, trainer.position.method
    world.own(lambda: require_room(trainer.equation, trainer.stage, method, trainer.machine))
    trainer.model = world.own(lambda: new_model(trainer.plan, trainer.own))
    world.align(trainer.model)  # A user's may start differently on each.


def _shared_pilot(equation: Equation, seed: int, world: World) -> Pilot:
    """The pilot's paths from rank 0's starting points, on which the ranks compare their
    functions."""
    world.own(lambda: require_room_for_pilot(equation))
    x = world.own(lambda: pilot_starts(equation, seed))
    if world.size > 1:
        # A start that ignores the generator it is given draws other points at every call anyway.
        repeatable = all(world.each(lambda: x.equal(pilot_starts(equation, seed))))
        _require_alike(world, {"start": moments(x)} if repeatable else {}, differing_parts)
        x = world.broadcast(x)
    return world.own(lambda: run_pilot(equation, seed, x))


def _require_same_outline(equation: Equation, config: Config, own: OwnParts, world: World) -> None:
    """Refuse ranks that differ in anything that shapes the tensors which they will exchange."""
    outline = {
        **Blueprint.problem_fields(equation),
        **{f"setting {k}": x for k, x in given(config).items() if k not in _OWN_TO_A_RANK},
        "exact": equation.exact is not None,
        **{name: [x.shape for x in net.state_dict().values()] for name, net in own.modules.items()},
    }
    _require_alike(world, outline, lambda a, b: [k for k in a | b if a.get(k) != b.get(k)])


def _require_alike(world: World, own: T, compare: Callable[[T, T], list[str]]) -> None:
    first, *others = world.gather(own)
    for rank, other in enumerate(others, 1):
        for name in compare(first, other):
            raise on_every_rank(
                InputError(
                    f"ranks 0 and {rank} were not given the same problem: they differ in the"
                    f" {name}. Each rank runs your script for itself, so seed any random numbers"
                    " that go into the problem, as with torch.manual_seed(0)"
                )
            )


def _fit_stored_batch(plan: Plan, position: Position, machine: Machine, progress: Progress) -> None:
    """Adapt a resumed run's paths to its ranks and device, which may have changed."""
    stage = dataclasses.replace(plan.config, **position.changes)
    paths = fitting_paths(plan.equation, stage, position.method, machine, share=1.0)
    if paths != stage.paths:
        position.changes["paths"] = paths
        position.recoveries.append(
            f"paths went from {stage.paths} to {paths} at iteration {position.iteration}, to suit"
            f" {machine.ranks} rank(s) on {machine.device.type}"
        )
        progress.say(position.recoveries[-1])
