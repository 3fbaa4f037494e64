"""The sweeps beside QuantLib, scikit-fem, SciPy, and random deep splitting in NumPy."""

import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
import skfem
from skfem.helpers import dot, grad
from skfem.models.poisson import laplace

import drdm_fast as drdm

from .cases import CASES
from .cases.base import Case, assets, black_scholes
from .record import Study, scientific
from .system_cases import Posed, slab_by_lines, two_layers, two_species
from .timing import now

SEEDS = range(6)
_FIGURES = "their_error", "their_seconds", "error", "seconds"
TODAY, DAYS = ql.Date(1, 1, 2025), ql.Actual365Fixed()


def timed(call: Callable[[], float], rounds: int = 3) -> tuple[float, float]:
    """Its result, and the seconds of its fastest call."""
    seconds = []
    for _ in range(rounds):
        began, value = now(), call()
        seconds.append(now() - began)
    return value, min(seconds)


def _engine(name: str, process: Any, size: int | None) -> Any:
    """Finite differences with so many steps and nodes, of which Heston's variance gets a quarter.
    With no size, the fastest engine that is made for this one problem."""
    if name == "heston":
        model = ql.HestonModel(process)
        if size is None:
            return ql.AnalyticHestonEngine(model, 32)
        return ql.FdHestonVanillaEngine(model, size // 2, size, size // 4)
    if size is not None:
        return ql.FdBlackScholesVanillaEngine(process, size, size)
    if name == "call":
        return ql.AnalyticEuropeanEngine(process)
    return ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.fastScheme())


def quantlib(name: str, size: int | None) -> float:
    ql.Settings.instance().evaluationDate = TODAY
    spot, strike, rate = {"call": (100, 100, 0.05), "american_put": (36, 40, 0.06)}.get(
        name, (100, 100, 0.0)
    )
    quote, end = ql.QuoteHandle(ql.SimpleQuote(spot)), TODAY + 365
    rates = [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (rate, 0.0)]
    american = name == "american_put"
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put if american else ql.Option.Call, strike),
        ql.AmericanExercise(TODAY, end) if american else ql.EuropeanExercise(end),
    )
    if name == "heston":
        process = ql.HestonProcess(*rates, quote, 0.0175, 1.5768, 0.0398, 0.5751, -0.5711)
    else:
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.TARGET(), 0.2, DAYS))
        process = ql.BlackScholesMertonProcess(quote, rates[1], rates[0], flat)
    option.setPricingEngine(_engine(name, process, size))
    return option.NPV()


def _case(name: str) -> Case:
    if name != "call":
        return CASES[name]()
    problem = drdm.ParabolicProblem(
        dim=1,
        horizon=1.0,
        terminal=lambda x: (x - 100).relu(),
        start=100.0,
        **assets(0.05, 0.2, 0.05),
    )
    x = CASES["far_call"]().x
    return Case(problem, x, black_scholes(x.double(), 100, 0.05, 0.2, 1.0))


def _ours(case: Case, **settings: Any) -> float:
    return (
        drdm.solve(case.problem, device="cpu", aim="value", progress=False, **settings)
        .value(0.0, case.x)
        .item()
    )


def _figures(exact: float, *runs: tuple[float, float]) -> dict[str, float]:
    """From the peer's value and seconds, and ours."""
    figures = (figure for value, seconds in runs for figure in (abs(value / exact - 1), seconds))
    return dict(zip(_FIGURES, figures, strict=True))


def against_quantlib(name: str, target: float) -> dict[str, float]:
    """QuantLib gets the smallest grid that, with the next two, meets the target. Choosing that
    takes the true answer, which is not timed. Our time includes finding out the error."""
    case, errors, sizes = _case(name), [], [round(20 * 2 ** (k / 2)) for k in range(20)]
    exact = case.values.item()
    for size in sizes:
        errors.append(abs(quantlib(name, size) / exact - 1))
        if len(errors) >= 3 and max(errors[-3:]) <= target:
            break
    theirs = timed(lambda: quantlib(name, sizes[len(errors) - 3]))
    ours = timed(lambda: _ours(case, tolerance=target), rounds=2)
    return _figures(exact, theirs, ours)


def against_special_engine(name: str, target: float) -> dict[str, float]:
    case = _case(name)
    theirs = timed(lambda: quantlib(name, None), rounds=20)
    ours = timed(lambda: _ours(case, tolerance=target), rounds=2)
    return _figures(case.values.item(), theirs, ours)


def finite_elements(cells: int, x: np.ndarray) -> np.ndarray:
    """The plate with a heated lid at the (n, 2) points, by quadratic elements."""
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(edges, edges), skfem.ElementQuad2())
    across, up = basis.doflocs
    data = (up == 1) * np.sin(math.pi * across)
    values = skfem.solve(*skfem.condense(laplace.assemble(basis), x=data, D=basis.get_dofs()))
    return basis.probes(x.T) @ values


def layered_elements(cells: int, x: np.ndarray) -> np.ndarray:
    """Glass under copper at the (n, 2) points, by linear elements."""
    edges = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshQuad.init_tensor(edges, edges)
    basis = skfem.Basis(mesh, skfem.ElementQuad1())
    top = basis.boundary(mesh.facets_satisfying(lambda x: x[1] == 1))
    conduction = skfem.BilinearForm(
        lambda u, v, w: np.where(w.x[1] > 0.5, 400, 1.38) * dot(grad(u), grad(v))
    )
    heat = skfem.LinearForm(lambda v, w: 200 * v).assemble(top)
    held = basis.get_dofs(lambda x: x[1] == 0)
    return basis.probes(x.T) @ skfem.solve(
        *skfem.condense(conduction.assemble(basis), heat, D=held)
    )


def _against_mesh(posed: Posed, peer: Callable[[int], Any], target: float) -> dict[str, float]:
    """The peer gets the smallest size that meets the target. Both give the value at all points."""

    def ours() -> float:
        settings: dict[str, Any] = {"device": "cpu", "aim": "value", "progress": False}
        return posed.error(drdm.solve(posed.problem, tolerance=target, **settings).value(*posed.at))

    size = next(n for n in itertools.count(2) if posed.error(peer(n)) <= target)
    theirs = timed(lambda: posed.error(peer(size)))
    return dict(zip(_FIGURES, (*theirs, *timed(ours, rounds=2)), strict=True))


def against_finite_elements(name: str, target: float) -> dict[str, float]:
    if name == "two_layers":
        posed, elements = two_layers(), layered_elements
    else:
        case, elements = CASES[name](), finite_elements
        posed = Posed(case.problem, (case.x[:100].numpy(),), case.values[:100].view(-1, 1).numpy())
    return _against_mesh(posed, lambda cells: elements(cells, posed.at[0]), target)


def against_lines(name: str, target: float) -> dict[str, float]:
    return _against_mesh(two_species(), lambda size: slab_by_lines(20 * size, target / 10), target)


def random_deep_splitting(
    dim: int, paths: int, seed: int, steps: int = 12, units: int = 64
) -> float:
    """Neufeld, Schmocker and Wu's method on the default risk, with exact steps of the assets."""
    random, h = np.random.default_rng(seed), 1 / 3 / steps
    logs = random.standard_normal((steps, paths, dim), np.float32)
    logs *= 0.15 * math.sqrt(h)
    logs -= 0.01 * h
    np.cumsum(logs, 0, out=logs)
    weights = random.standard_normal((dim, units), np.float32) / math.sqrt(dim)
    biases, values = random.standard_normal(units, np.float32), 30.0 * np.exp(logs[-1].min(1))
    for n in reversed(range(steps)):
        targets = values - h * (0.02 + np.clip(0.38 - 0.0072 * values, 0.02, 0.2) / 3) * values
        if n:
            features = np.tanh(logs[n - 1] @ weights / (0.15 * math.sqrt(n * h)) + biases)
            features -= features.mean(0)
            right = features.T @ (targets - targets.mean())
            values = targets.mean() + features @ np.linalg.solve(features.T @ features, right)
    return float(targets.mean())


def against_splitting(dim: int, target: float = 1e-3) -> dict[str, float]:
    """It gets the fewest paths with which every seed meets the target. We take no settings."""
    case = CASES[f"default_risk_d{dim}"]()

    def runs(solve: Callable[[int], float]) -> tuple[float, float]:
        found = [timed(lambda seed=seed: solve(seed), rounds=1) for seed in SEEDS]  # type: ignore[misc]
        errors = (abs(value / case.values.item() - 1) for value, _ in found)
        return max(errors), statistics.median(seconds for _, seconds in found)

    paths, theirs = 250, (math.inf, 0.0)
    while theirs[0] > target:
        paths *= 2
        theirs = runs(lambda seed: random_deep_splitting(dim, paths, seed))  # noqa: B023
    return dict(zip(_FIGURES, (*theirs, *runs(lambda seed: _ours(case, seed=seed))), strict=True))


def main() -> None:
    study, rows = Study("peers", __doc__, attempts=1), []
    _ours(_case("call"))  # The first solve of a process also checks the kernels.
    options = "call", "american_put", "heston"
    jobs: list[tuple[Any, ...]] = [
        (name, "QuantLib, differences", target, against_quantlib, name)
        for name in options
        for target in (1e-3, 1e-4)
    ]
    jobs += [(name, "QuantLib, special", 1e-4, against_special_engine, name) for name in options]
    plates = "heated_lid", "two_layers"
    jobs += [(name, "scikit-fem", 1e-4, against_finite_elements, name) for name in plates]
    jobs += [("two_species", "SciPy", 1e-4, against_lines, "two_species")]
    jobs += [(f"default_risk_d{d}", "splitting", 1e-3, against_splitting, d) for d in (100, 1000)]
    for name, peer, target, function, argument in jobs:
        if run := study.measure(f"{name}/{peer}/{target:g}", function, argument, target):
            errors = (scientific(x) for x in (target, run["their_error"], run["error"]))
            seconds = (f"{run[key]:.2g}" for key in ("their_seconds", "seconds"))
            rows.append([f"`{name}`", peer, *errors, *seconds])
    header = "problem; peer; target; its error; ours; its seconds; our seconds"
    study.table("peers", header.split("; "), rows)


if __name__ == "__main__":
    main()
