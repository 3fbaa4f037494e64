import pytest
import torch
from support import heat, steering, tiny

import drdm_fast as drdm


def poisson(**changes):
    arguments = {
        "dim": 3,
        "domain": drdm.Ball(),
        "diffusion": 1.0,
        "source": lambda x, v: v * 0 - 1,
    }
    return drdm.EllipticProblem(**arguments | changes)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: heat(dim=0), "dim must be a positive integer"),
        (lambda: heat(horizon=-1), "horizon must be a positive"),
        (lambda: heat(start=torch.zeros(4)), r"start must be \(3,\)"),
        (lambda: heat(drift=[1, 2]), "drift must be a number or have shape"),
        (lambda: heat(diffusion=[1, 2]), r"Diagonal\(...\) and Matrix"),
        (lambda: heat(diffusion=drdm.Matrix(torch.ones(2, 3))), r"Matrix must be \(3, q\)"),
        (lambda: heat(diffusion=float("nan")), "diffusion must be finite"),
        (lambda: heat(terminal="x"), "terminal must be numbers"),
        (lambda: heat(terminal=lambda x: x), "terminal returned shape"),
        (lambda: heat(terminal=lambda x: x.sum(1).tolist()), "terminal must return a torch.Tensor"),
        (lambda: heat(source=lambda x, v: v), r"source takes \(x, v\), but would"),
        (lambda: heat(source=lambda v: v), r"source takes \(v\), which does not fit"),
        (lambda: heat(drift=lambda t, x, v: x[:, :2]), "drift returned shape"),
        (lambda: heat(drift=lambda t, x, v: x[0]), "drift returned shape"),
        (lambda: heat(diffusion=drdm.Matrix(lambda t, x, v: x)), "diffusion returned shape"),
        (lambda: heat(start=lambda n, generator: torch.zeros(n, 2)), "start returned shape"),
        (lambda: heat(gradient_source=lambda t, x, v, z: z), "gradient_source returned shape"),
        (lambda: heat(exact=lambda t, x: x), "exact returned shape"),
        (lambda: steering(control_dim=2), "drift returned shape"),
        (lambda: steering(control_bounds=(1, -1)), "control_bounds must be in the order"),
        (lambda: steering(control_bounds=([0, 0], 1)), r"control_bounds .* shape \(3,\)"),
        (lambda: poisson(domain=drdm.Box(1, 0)), "corners must be in the order"),
        (lambda: poisson(domain=drdm.Ball(0)), "radius must be a positive"),
        (lambda: poisson(boundary=lambda x: x), "boundary returned shape"),
    ],
)
def test_a_faulty_problem_is_named_before_training(make, cause):
    with pytest.raises(drdm.InputError, match=cause):
        tiny(make(), callback=lambda state: pytest.fail("training started"))


@pytest.mark.parametrize(
    ("make", "settings", "cause"),
    [
        (heat, {"iteratons": 3}, "Did you mean 'iterations'"),
        (heat, {"method": "week"}, "Did you mean 'weak'"),
        (heat, {"iterations": 0}, "iterations must be at least 1"),
        (heat, {"iterations": 2.5}, "whole number"),
        (heat, {"learning_rate": 0}, "above 0"),
        (heat, {"noise": "three-point", "jump": 0.5}, "jump must be at least 1"),
        (heat, {"antithetic": "yes"}, "true or false"),
        (heat, {"paths": 9}, "must be a multiple of"),
        (heat, {"method": "strong", "probes": 3}, "probes must be even"),
        (heat, {"method": "tangent", "sampling": "plain"}, "paths that follow the equation"),
        (heat, {"device": "cuda:99"}, "not available"),
        (heat, {"resume": True}, "resume needs the folder"),
        (heat, {"network": torch.nn.Linear(3, 1)}, r"network must map \(n, 4\)"),
        (heat, {"paths": 2**30, "time_steps": 1000}, r"needs about [\d,.]+ GB.*lower: paths"),
        (poisson, {"method": "strong", "time_steps": 4}, "elliptic"),
        (heat, {"features": "curvs"}, "Did you mean 'curves'"),
    ],
)
def test_a_faulty_setting_is_named(make, settings, cause):
    with pytest.raises(drdm.InputError, match=cause):
        tiny(make(), **settings)


@pytest.mark.parametrize(
    ("t", "x", "cause"),
    [
        (0.0, torch.zeros(2, 4), r"shape \(n, 3\)"),
        (1.5, torch.zeros(2, 3), r"outside \[0, 1\]"),
        (torch.zeros(3), torch.zeros(2, 3), "t must be a number or"),
        (0.0, [[0, 0, 0], [0, float("nan"), 0]], "point 2 of x is not finite"),
        (0.0, [[0, 0, 0], [0, 0]], "must be numbers"),
        (torch.zeros(2, 3), None, "both t and x"),
    ],
)
def test_faulty_points(t, x, cause):
    with pytest.raises(drdm.InputError, match=cause):
        tiny(heat(), iterations=1).value(t, x)


def test_a_point_outside_the_domain():
    with pytest.raises(drdm.InputError, match="point 2 of x is outside the domain"):
        tiny(poisson()).value([[0, 0, 0], [0.9, 0.9, 0]])
