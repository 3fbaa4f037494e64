"""The march is a pure function of sampled coefficients."""

import math

import pytest
import torch

import drdm_fast as drdm
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.lattice.grid import Lattice
from drdm_fast.solvers.lattice.level import solve_level
from drdm_fast.solvers.lattice.march import SourceTerm, Step, Transition, complete, expectation
from drdm_fast.solvers.lattice.step import TimeStepper
from drdm_fast.solvers.sweep.schedule import Schedule
from drdm_fast.survey.pilot import run_pilot

LATTICE = Lattice([torch.linspace(-8, 8, 161, dtype=torch.float64)])
STEPS = 20


def march(values, sigma, source):
    """∂t v + ½σ²·∂²x v = source, back over a time of 1, by the three-point rule."""
    nodes = torch.tensor([-(3**0.5), 0, 3**0.5], dtype=torch.float64)
    ends = LATTICE.x + sigma * nodes[:, None, None] / STEPS**0.5
    transition = Transition(ends.flatten(0, 1), nodes.new_tensor([[1, 4, 1]]) / 6, None, None)
    step = Step(1 / STEPS, transition, source=SourceTerm(source))
    for _ in range(STEPS):
        mean = expectation(LATTICE.interpolate(values, transition.x), step)
        values = complete(LATTICE, mean, step)
    return values


def test_each_component_is_marched_by_itself_and_no_argument_changes():
    x = LATTICE.x
    terminal, source = torch.cat([x.cos(), x.square()], 1), x.new_tensor([[0.0, 2.0]])
    copies = terminal.clone(), source.clone()
    values = march(terminal, 0.5, source)
    assert values[80].tolist() == pytest.approx([math.exp(-1 / 8), 0.25 - 2], abs=1e-5)
    assert terminal.equal(copies[0]) and source.equal(copies[1])
    assert march(terminal, 0.5, source).equal(values)


def test_autograd_gives_the_derivative_in_a_coefficient():
    sigma = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    value = march(LATTICE.x.cos(), sigma, 0 * LATTICE.x)[80, 0]
    assert torch.autograd.grad(value, sigma)[0] == pytest.approx(-0.5 * math.exp(-1 / 8), abs=1e-4)


STEADY = {
    "american": {"exercise": lambda t, x: (1 - x[:, 0]).relu(), "discount": 0.06},
    "linear source": {"source": lambda t, x, v: 0.3 * v * x[:, :1].square() - 1},
    "edge": {"domain": drdm.Box(-1, 2), "boundary": lambda t, x: x[:, 0].cos()},
    "flux": {"domain": drdm.Box(-1, 2), "boundary": drdm.Flux(0.5)},
}
UNSTEADY = {
    "payoff in time": {"exercise": lambda t, x: (1 - x[:, :1]).relu() + (6 * t).sin()},
    "edge in time": {"domain": drdm.Box(-1, 2), "boundary": lambda t, x: (6 * t).sin()},
    "nonlinear source": {"source": lambda t, x, v: v.sin()},
    "source in a narrow band": {
        "terminal": lambda x: 0 * x[:, 0],
        "source": lambda t, x, v: -1 - 1.0 * ((v - 0.51).abs() < 0.002),
    },
}


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", [*STEADY, *UNSTEADY])
def test_compiled_runs_give_what_single_steps_do(name, dim, monkeypatch):
    parts = {"terminal": lambda x: (1 - x[:, 0]).relu()} | (STEADY | UNSTEADY)[name]
    problem = drdm.ParabolicProblem(dim=dim, horizon=1.0, diffusion=0.7, start=0.5, **parts)
    equation = run_pilot(Equation(problem, torch.device("cpu"), torch.float32), 0).equation
    lattice = Lattice([torch.linspace(-1, 2, 23 + a, dtype=torch.float64) for a in range(dim)])
    results = []
    repeat = TimeStepper.repeat

    def recorded(*arguments):
        results.append(repeat(*arguments))
        return results[-1]

    levels = []
    for stand_in in recorded, lambda *_: None:
        monkeypatch.setattr(TimeStepper, "repeat", stand_in)
        with torch.no_grad():
            levels.append(solve_level(equation, lattice, Schedule.of(equation, 200)))
    assert results and all((each is not None) == (name in STEADY) for each in results)
    assert levels[0].times == levels[1].times
    torch.testing.assert_close(levels[0].values, levels[1].values, rtol=0, atol=2e-6)
