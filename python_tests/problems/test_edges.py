import math

import pytest
import torch
from support import heat, steering, tiny

import drdm_fast as drdm

QUICK = {"iterations": 50, "progress": False}
SQUARE = drdm.Domain(lambda x: 1 - x.abs().amax(1))
DOMAINS = [drdm.Ball(1, center=0.1), drdm.Box(-1, [1, 1, math.inf]), drdm.Shell(0.3, 1.2), SQUARE]


def laplace(**changes):
    return drdm.EllipticProblem(**{"dim": 2, "diffusion": 1.0, "domain": drdm.Box(0, 1)} | changes)


@pytest.mark.parametrize("flux", [False, True])
@pytest.mark.parametrize("domain", DOMAINS)
def test_callbacks_stay_inside_and_data_stay_on_the_edge(domain, flux):
    region, inside, edge = domain._region(3), [], []

    def watched(seen, function):
        def call(*arguments):
            x = arguments[len(arguments) > 1]
            seen.append(region.distance(x.detach().double().nan_to_num(0.5)))
            return function(x)

        return call

    data = watched(edge, lambda x: x[:, 0])
    problem = heat(
        domain=domain,
        start=0.4,
        boundary=drdm.Flux(data) if flux else data,
        drift=watched(inside, lambda x: -x),
        diffusion=drdm.Diagonal(watched(inside, lambda x: 1 + x.cos() / 2)),
        source=watched(inside, lambda x: x[:, 1]),
        terminal=watched(inside, lambda x: x[:, 0]),
    )
    tiny(problem, iterations=2)
    assert torch.cat(inside).min() > -1e-6
    assert torch.cat(edge).abs().max() < 1e-5


@pytest.mark.slow
def test_the_strong_form_keeps_its_probes_inside():
    seen = []
    problem = laplace(dim=300, boundary=lambda x: seen.append(x.detach()) or x[:, 0])
    tiny(problem, method="strong")
    assert torch.cat(seen).min() >= 0 and torch.cat(seen).max() <= 1


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: heat(domain=drdm.Ball(1), start=2.0), "starting points lie outside"),
        (lambda: heat(domain=drdm.Shell(2, 1)), "is empty"),
        (lambda: heat(domain=drdm.Domain(lambda x: x.norm(dim=1) - 1), start=0.0), "sign wrong"),
        (lambda: heat(boundary=1.0), "boundary needs a domain"),
        (lambda: heat(exercise=lambda t, x: x[:, 0], exercise_times=[0.5, 2]), "time 2 is outside"),
        (lambda: heat(exercise_times=[0.5]), "exercise must be a function"),
        (lambda: laplace(domain=drdm.Box(0, math.inf)), "give start"),
        (lambda: laplace(diffusion=0.0, source=-1.0), "never leave"),
        (lambda: laplace(diffusion=0.02, drift=lambda x: 0.5 - x, source=-1.0), "never leave"),
        (lambda: laplace(boundary=drdm.Flux(1.0), source=2.0), "any constant can be added"),
    ],
)
def test_bad_input_is_named_before_training(make, cause):
    with pytest.raises(drdm.InputError, match=cause):
        tiny(make(), callback=lambda state: pytest.fail("training started"))


@pytest.mark.parametrize("changes", [{"domain": drdm.Ball(9)}, {"exercise": lambda t, x: x[:, 0]}])
def test_the_weak_form_refuses_and_names_the_method(changes):
    with pytest.raises(drdm.InputError, match="use method 'tangent'"):
        tiny(heat(**changes), method="weak")


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (drdm.problems.get("allen-cahn", 10), "strong"),
        (laplace(source=-1.0), "tangent"),
        (
            laplace(source=lambda x, v: -15 * v - 1),
            "strong",
        ),  # Helmholtz, past its first eigenvalue
        (laplace(domain=SQUARE, start=0.0), "tangent"),
    ],
)
def test_auto_chooses_from_the_problem(problem, method):
    assert tiny(problem, iterations=1).summary["method"] == method


@pytest.mark.slow
def test_data_that_jump_on_the_edge():
    """One side of a square at 1 gives ¼ at the centre, by symmetry."""
    solution = drdm.solve(laplace(boundary=lambda x: x[:, 1] == 1), **QUICK)
    centre = [[0.5, 0.5]]
    assert solution.value(centre).item() == pytest.approx(0.25, rel=0.05)
    assert solution.value([[0.3, 1], [0, 0.5]]).tolist() == [1, 0]
    refined = solution.refine(centre, tolerance=0.01)
    assert refined.value.item() == pytest.approx(0.25, abs=3 * refined.stderr.item())


@pytest.mark.slow
def test_flux_data_with_a_reaction():
    """½v″ = 2v with v′(0) = 0 and v′(1) = 1 is cosh 2x/(2 sinh 2)."""
    problem = laplace(dim=1, boundary=drdm.Flux(lambda x: x > 0.5), source=lambda x, v: 2 * v)
    x = torch.linspace(0, 1, 5)
    found = drdm.solve(problem, **QUICK).value(x)
    torch.testing.assert_close(found, (2 * x).cosh() / (2 * math.sinh(2)), rtol=0.03, atol=0)


@pytest.mark.slow
def test_control_with_an_exit():
    """By Cole–Hopf, v = −log E[exp(−cost)], where leaving (0, ∞) costs 1."""
    problem = steering(
        dim=1,
        control_dim=1,
        diffusion=1.0,
        running_cost=lambda t, x, u: u.square() / 2,
        terminal=lambda x: 0.0,
        domain=drdm.Box(0, math.inf),
        boundary=1.0,
        start=drdm.Box(0.1, 2),
    )
    x = torch.linspace(0.2, 1.8, 9)
    stay = torch.erf(x / 2**0.5)
    solution = drdm.solve(problem, **QUICK | {"iterations": 80, "aim": "value"})
    torch.testing.assert_close(
        solution.value(0.0, x), -(stay + (1 - stay) / math.e).log(), rtol=0, atol=0.015
    )
