"""Programs written on a laptop, with no settings, run as they are on a machine with a GPU.

Each checks its own answer. Most are large enough to be tried on the GPU.
"""

import json

import numpy as np
import pytest
import torch
from run.launching import torchrun
from support import ROOT, TINY, heat, tiny
from torch import nn

import drdm_fast as drdm
from drdm_fast.run import single as solving

pytestmark = pytest.mark.gpu
D = 260
ORIGIN = torch.zeros(1, D)


def mean_of(**changes):
    """With g the mean of the coordinates and nothing else, v(0, 1) = 1."""
    arguments = {"dim": D, "start": 1.0, "terminal": lambda x: x.mean(1)}
    return heat(**arguments | changes)


def has_value(problem, expected, x=ORIGIN + 1):
    solution = drdm.solve(problem, aim="value")
    assert solution.value(0.0, x).numpy() == pytest.approx(expected, rel=0.02)
    return solution


def weights_in_a_payoff():
    weights = torch.linspace(0, 2, D) / D
    has_value(mean_of(terminal=lambda x: x @ weights), 1)


def volatilities_in_a_diffusion():
    volatilities = torch.linspace(0.1, 0.3, D)
    has_value(mean_of(diffusion=lambda t, x: volatilities * x), 1)


def a_module_as_payoff():
    layer = nn.Linear(D, 1)
    has_value(mean_of(terminal=lambda x: 5 + layer(x)), 5 + layer(ORIGIN + 1).item())


def a_payoff_in_numpy():
    has_value(mean_of(terminal=lambda x: np.asarray(x).mean(axis=1)), 1)


def a_fresh_tensor_as_source():
    has_value(mean_of(source=lambda t, x: -torch.ones(len(x))), 2)


def starts_from_a_table():
    table = 1 + torch.rand(50, D, generator=torch.Generator().manual_seed(0)) / 10

    def start(n, generator):
        return table[torch.randint(len(table), (n,), generator=generator)]

    has_value(mean_of(start=start), table[0].mean().item(), table[:1])


def a_rate_from_a_curve():
    dates, rates = torch.tensor([0.5]), torch.tensor([0.1, 0.3])
    has_value(
        mean_of(discount=lambda t, x: rates[torch.bucketize(t.contiguous(), dates)]), np.exp(-0.2)
    )


def an_exact_solution_in_numpy():
    solution = has_value(mean_of(exact=lambda t, x: x.numpy().mean(1)), 1)
    assert solution.summary["errors"]["re1"] < 0.02


def the_module_in_a_model_of_ones_own():
    value = drdm.solve(mean_of()).module()
    model = nn.ModuleList([value, nn.Linear(1, 1)])
    weights = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
    assert len(weights) > 2 and value(0.0, ORIGIN + 1).item() == pytest.approx(1, rel=0.02)


def losses_kept_for_a_plot():
    losses = []
    drdm.solve(mean_of(), callback=lambda state: losses.append(state.loss.numpy()))
    assert losses and np.isfinite(losses).all()


def a_regulator_with_a_matrix():
    gain, x = torch.tensor([[2.0]]), torch.ones(1, 1)
    problem = drdm.ControlProblem(
        dim=1,
        horizon=1.0,
        control_dim=1,
        drift=lambda t, x, u: u @ gain,
        diffusion=0.1,
        running_cost=lambda t, x, u: u.square().sum(1),
        terminal=lambda x: x.square().sum(1),
        start=drdm.Box(-1, 1),
    )
    assert drdm.solve(problem).control(0.0, x).item() == pytest.approx(-0.4, rel=0.02)


def a_plate_with_a_hot_spot():
    spot = torch.tensor([3.0, 0.0])

    def potential(x):
        return (x - spot).norm(dim=1).log()

    problem = drdm.EllipticProblem(dim=2, domain=drdm.Ball(), diffusion=1.0, boundary=potential)
    assert drdm.solve(problem).value([0.0, 0.0]).item() == pytest.approx(np.log(3), rel=0.01)


PROGRAMS = [
    weights_in_a_payoff,
    volatilities_in_a_diffusion,
    a_module_as_payoff,
    a_payoff_in_numpy,
    a_fresh_tensor_as_source,
    starts_from_a_table,
    a_rate_from_a_curve,
    an_exact_solution_in_numpy,
    the_module_in_a_model_of_ones_own,
    losses_kept_for_a_plot,
    a_regulator_with_a_matrix,
    a_plate_with_a_hot_spot,
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*uses NumPy")
@pytest.mark.parametrize("program", PROGRAMS)
def test_it_runs(program):
    program()


@pytest.mark.slow
@pytest.mark.parametrize("program", PROGRAMS)
def test_it_fails_if_auto_only_means_the_gpu(program, monkeypatch):
    monkeypatch.setitem(solving.BASICS, "device", "cuda")
    with pytest.raises((drdm.InputError, TypeError), match="cuda:0"):
        program()


def test_a_line_says_why_and_how_to_move_it(capsys):
    weights = torch.ones(D)
    problem = mean_of(drift=lambda t, x: weights * x)
    assert tiny(problem, progress=True).summary["device"] == "cpu"
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "drift" in line)
    assert "moves to cpu, since drift works on the CPU only" in line and ".to(x.device)" in line
    with pytest.warns(RuntimeWarning, match="moves to cpu, since drift"):
        tiny(problem)
    with pytest.raises(drdm.InputError, match=r"^drift works on the CPU only: on cuda:0"):
        tiny(problem, device="cuda")
    assert tiny(mean_of(drift=lambda t, x: weights.to(x.device) * x)).summary["device"] == "cuda:0"


def test_a_fault_on_any_device_is_reported_as_it_is(recwarn):
    with pytest.raises(drdm.InputError, match=r"^drift, called with.*IndexError"):
        tiny(mean_of(drift=lambda t, x: x[:, D]))
    assert not recwarn.list


@pytest.mark.parametrize(
    ("settings", "device"),
    [({}, "cpu"), ({"width": 256, "paths": 128}, "cuda:0"), ({"device": "cuda"}, "cuda:0")],
)
def test_small_work_stays_on_the_cpu(settings, device, capsys):
    solution = tiny(heat(), progress=True, **settings)
    assert solution.summary["device"] == device
    assert ("too small to gain" in capsys.readouterr().err) == (device == "cpu")
    assert next(solution.module().buffers()).is_cuda == ("device" in settings)


def test_small_work_that_was_written_for_the_gpu_goes_there(tmp_path):
    strike, x = torch.ones(1, device="cuda"), torch.zeros(2, 3)
    problem = heat(exercise=lambda t, x: strike + x[:, 0])
    with pytest.warns(RuntimeWarning, match="moves to cuda:0, since exercise holds data on a GPU"):
        solution = tiny(problem, out=tmp_path)
    module = solution.module()
    assert next(module.buffers()).is_cuda
    torch.testing.assert_close(module(0.5, x), solution.value(0.5, x))
    assert drdm.solve(problem, out=tmp_path, resume=True).summary == solution.summary
    with pytest.raises(drdm.InputError, match='needs device="cuda"'):
        drdm.load(tmp_path, problem)


@pytest.mark.parametrize("settings", [{"effort": 0, "progress": False}, TINY])
def test_a_gpu_as_pytorchs_default_device(settings, tmp_path):
    with torch.device("cuda"):
        weights = torch.ones(1)
        problem = heat(
            dim=1, start=drdm.Box(-1, 1), terminal=lambda x: x @ weights + torch.ones(len(x))
        )
        solution = drdm.solve(problem, out=tmp_path, **settings)
        assert solution.summary["device"] == "cuda:0"
        assert solution.value(1.0, torch.ones(1)).item() == 2 and torch.ones(1).is_cuda
        assert drdm.load(tmp_path, problem, device="cuda").gradient(0.5, weights).is_cuda


@pytest.mark.filterwarnings("ignore:The run moves")
def test_a_function_that_fails_late_goes_on_from_its_checkpoint(tmp_path):
    table, seen = torch.zeros(D), []

    def drift(t, x):
        return x * 0 + (table if len(seen) >= 3 else 0)

    def note(state):
        seen.append(state.iteration)

    solution = tiny(mean_of(drift=drift), out=tmp_path, checkpoint_seconds=0, callback=note)
    assert seen == [1, 2, 3, 4, 5, 6] and solution.summary["device"] == "cpu"


def test_a_network_that_holds_a_plain_tensor_is_named():
    class Fourier(nn.Module):
        def __init__(self):
            super().__init__()
            self.waves, self.out = torch.randn(1 + D, 8), nn.Linear(8, 1)

        def forward(self, inputs):
            return self.out((inputs @ self.waves).sin())

    with pytest.warns(RuntimeWarning, match="since network works on the CPU only"):
        assert tiny(mean_of(), network=Fourier()).summary["device"] == "cpu"


@pytest.mark.slow
def test_ranks_move_to_the_cpu_together():
    result = torchrun(ROOT / "python_tests/gpu/ranks_on_gpus.py")
    assert result.returncode == 0, result.stderr
    plain, held, crowded = json.loads(result.stdout).values()
    assert [each["device"] for each in (plain, held, crowded)] == ["cuda:0", "cpu", "cpu"]
    assert all(len(set(each["values"])) == 1 for each in (plain, held, crowded))
    assert "terminal works on the CPU" in held["said"][0] and "same GPU" in crowded["said"][0]


def test_loading_with_auto_falls_back_too(tmp_path):
    weights = torch.ones(3)
    problem = heat(terminal=lambda x: x @ weights)
    tiny(problem, out=tmp_path)
    with pytest.warns(RuntimeWarning, match="loaded on the CPU, since terminal"):
        assert drdm.load(tmp_path, problem, device="auto").value(1.0, weights).item() == 3
