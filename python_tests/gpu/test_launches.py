"""What the sweeps ask of a GPU in one step, as counted on the stand-in."""

import contextlib
import warnings

import torch
from support import heat

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.ops import selfcheck
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers.lattice.grid import Lattice
from drdm_fast.solvers.lattice.level import solve_level
from drdm_fast.solvers.regression.fitting import Fitting
from drdm_fast.solvers.sweep.schedule import Schedule
from drdm_fast.survey.pilot import run_pilot

from .stand_in.graphs import Recorder

GPU = torch.device("cuda", 0)


@contextlib.contextmanager
def counting(counts):
    """Adds the launches and the waits to the list."""
    torch.cuda.set_sync_debug_mode("warn")
    with warnings.catch_warnings(record=True, action="always") as waits, Recorder() as recorder:
        yield
    torch.cuda.set_sync_debug_mode("default")
    counts.append((len(recorder.launches), len(waits)))


def test_further_steps_of_a_lattice_cost_the_host_nothing(stand_in):
    problem = heat(dim=1, start=drdm.Box(-1, 1), discount=0.1)
    equation = run_pilot(Equation(problem, GPU, torch.float32), 0).equation
    lattice = Lattice([torch.linspace(-6, 6, 41, dtype=torch.float64, device=GPU)])
    counts = []
    for steps in 100, 1100:
        with torch.no_grad(), counting(counts):
            solve_level(equation, lattice, Schedule.of(equation, steps))
    assert counts[1][0] - counts[0][0] < 100 and counts[1][1] <= counts[0][1]


def test_least_squares_waits_once_in_a_step_that_keeps_its_features(stand_in, monkeypatch):
    counts, earlier = [], Fitting.earlier

    def counted(*arguments):
        with counting(counts):
            return earlier(*arguments)

    monkeypatch.setattr(Fitting, "earlier", counted)
    problem = heat(dim=12, terminal=lambda x: x.amin(1), start=0.0)
    drdm.solve(problem, device="cuda", aim="value", effort=0, progress=False)
    launches, waits = min(counts)
    assert waits == 1 and launches < max(counts)[0] / 3


def test_the_first_check_of_the_kernels_needs_no_back_end_in_a_backward_pass(stand_in):
    """There it would ask for the check again, without end."""
    selfcheck.mismatches.cache_clear()
    ops.backend._automatic.cache_clear()
    assert ops.current_backend(torch.zeros(1, device=GPU)) == "native"
