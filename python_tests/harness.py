"""Builds a method without the training loop, to look inside one iteration."""

import math

import torch
from support import TINY, TINY_ELLIPTIC

from drdm_fast.config import Config
from drdm_fast.distributed import World
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.machine import Machine
from drdm_fast.solvers.network.defaults.resolve import BASICS
from drdm_fast.solvers.network.methods import METHODS
from drdm_fast.solvers.own import OwnParts
from drdm_fast.solvers.setup import make_plan, new_model
from drdm_fast.survey.pilot import run_pilot


def plan(problem, ranks=1, machine=None, device="cpu", **settings):
    config = Config(**BASICS | settings)
    equation = Equation(problem, torch.device(device), getattr(torch, config.dtype))
    machine = machine or Machine(torch.device("cpu"), "native", ranks, math.inf)
    return make_plan(run_pilot(equation, config.seed), config, machine)


def build(problem, world=None, device="cpu", own=None, **settings):
    own = own or OwnParts()
    world = world or World()
    small = TINY_ELLIPTIC if problem.kind == "elliptic" else TINY
    planned_on = "cpu" if device == "meta" else "cuda:0" if device == "cuda" else device
    made = plan(problem, world.size, device=planned_on, **small | settings)
    equation, config, model = made.equation, made.config, new_model(made, own)
    dtype = equation.dtype
    if device == "meta":
        equation = Equation(problem, torch.device(device), dtype)
        model = type(model)(model.blueprint, config).to(device, dtype)
        for module in model.modules():
            if hasattr(module, "_layers"):  # Moving to the meta device replaces the parameters.
                module._layers = module._gather()
        model.attach(equation)
    return METHODS[made.method](equation, model, config, world, own)
