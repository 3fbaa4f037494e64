"""Builds a solver's parts without running it, to look inside."""

import dataclasses
import math
from typing import NamedTuple

import torch
from support import config_of, tiny_settings

from drdm_fast.config import BASICS
from drdm_fast.distributed import World
from drdm_fast.problems.equation import Equation
from drdm_fast.progress import Progress
from drdm_fast.solvers import choose_solvers
from drdm_fast.solvers.base import Ledger, Task, prefers_logarithm
from drdm_fast.solvers.machine import Machine
from drdm_fast.solvers.network.architecture.ansatz import study_ansatz
from drdm_fast.solvers.network.architecture.assembly import build_model, new_model
from drdm_fast.solvers.network.defaults.resolve import (
    choose_method,
    has_hard_boundary,
    resolve,
    settings_of,
)
from drdm_fast.solvers.network.methods import METHODS
from drdm_fast.solvers.own import OwnParts
from drdm_fast.survey.pilot import run_pilot
from drdm_fast.survey.study import study, study_logarithm


def task_of(problem, ranks=1, machine=None, device="cpu", own=None, **settings):
    config = config_of(**BASICS | {"aim": "value"} | settings)
    equation = Equation(problem, torch.device(device), getattr(torch, config.dtype))
    machine = machine or Machine(torch.device("cpu"), "native", ranks, math.inf)
    pilot = study(run_pilot(equation, config.seed))
    if logarithmic := prefers_logarithm(pilot, config):
        pilot = study_logarithm(pilot)
    return Task(pilot, pilot.starts, config, machine, World(), own or OwnParts(), logarithmic)


def solvers_for(problem, **settings):
    return [solver.name for solver in choose_solvers(task_of(problem, **settings))]


@dataclasses.dataclass
class Silent:
    """A monitor with no folder, callback or reference."""

    ledger: Ledger = dataclasses.field(default_factory=Ledger)
    progress: Progress = dataclasses.field(default_factory=lambda: Progress(False))
    stopped = saves = watches = False

    def note(self, recovery):
        self.ledger.recoveries.append(recovery)


class Plan(NamedTuple):
    """What a network would be trained with."""

    task: Task
    config: object
    method: str

    @property
    def equation(self):
        return self.task.equation

    @property
    def pilot(self):
        return self.task.pilot


def plan(problem, *others, **settings):
    task = task_of(problem, *others, **settings)
    asked = settings_of(task.config)
    method = choose_method(asked, task.equation, task.traits)
    if has_hard_boundary(task.equation, method):
        aims = asked.preset == "fast" and asked.rank != 0
        task = dataclasses.replace(task, pilot=study_ansatz(task.pilot, aims))
    return Plan(task, resolve(asked, task.equation, task.traits, task.machine, task.own), method)


def build(problem, world=None, device="cpu", own=None, **settings):
    """A network's method, ready for its first iteration."""
    world = world or World()
    planned_on = "cpu" if device == "meta" else "cuda:0" if device == "cuda" else device
    made = plan(problem, world.size, device=planned_on, own=own, **tiny_settings(problem, settings))
    equation, model = made.equation, new_model(made.task, made.config, made.method)
    if device == "meta":
        equation = Equation(problem, torch.device(device), equation.dtype)
        model = build_model(model.blueprint, made.task.own).to(device, equation.dtype)
        for module in model.modules():
            if hasattr(module, "_layers"):  # Moving to the meta device replaces the parameters.
                module._layers = module._gather()
        if made.config.fitted_control:
            model.policy.hold(bounds=equation.bounds, neutral_control=equation.neutral_control)
        model.attach(equation)
    return METHODS[made.method](equation, model, made.config, world, made.task.own)
