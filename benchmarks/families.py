"""Sensitivities, fits and repeated solves, against closed forms and beside QuantLib."""

import dataclasses
import functools
import itertools
import math
import runpy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import QuantLib as ql
import torch
from scipy import optimize
from torch import Tensor

import drdm_fast as drdm

from . import functions
from .family_cases import UNSEEN, black
from .peers import DAYS, TODAY
from .record import ROOT, Study, ratio, scientific
from .timing import now

SEEDS = 0, 1
SMILE = {"speed": 1.5, "level": 0.08, "volvol": 0.5, "rho": -0.7}  # behind examples/smile.py
REPEATED = (
    "three_body_d30",
    "random_network_d20",
    "spreads_d16",
    "bumps_d12",
    "reverting_waves_d25",
)
_QUIET: dict[str, Any] = {"device": "cpu", "progress": False}


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = now()
    return call(), now() - began


def risks(name: str, seed: int) -> dict[str, Any]:
    """The worst parameter's relative error, its estimate, and the time in solves."""
    make, parameters, at, exact = UNSEEN[name]()
    warnings.simplefilter("ignore")
    leaves = tuple(torch.as_tensor(each, dtype=torch.float64) for each in parameters.values())
    truths = dict(zip(parameters, torch.autograd.functional.jacobian(exact, leaves), strict=True))
    one = timed(lambda: drdm.solve(make(**parameters), seed=seed, **_QUIET))[1]
    family = drdm.Family(make, seed=seed, **_QUIET)
    found, seconds = timed(lambda: family.sensitivities(*at, **parameters))
    error, estimate = max(
        [float(each.norm() / truth.norm()) for each in (found.by[key] - truth, found.error[key])]
        for key, truth in truths.items()
    )
    return {
        "entries": sum(leaf.numel() for leaf in leaves),
        "error": error,
        "estimate": estimate,
        "doubts": found.doubts,
        "seconds": seconds,
        "solves": seconds / one,
    }


def _curves(rate: float) -> list[Any]:
    ql.Settings.instance().evaluationDate = TODAY
    return [ql.YieldTermStructureHandle(ql.FlatForward(TODAY, r, DAYS)) for r in (rate, 0.0)]


def _price(strike: float, horizon: float, engine: Any) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, strike)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + round(365 * horizon)))
    option.setPricingEngine(engine)
    return option.NPV()


def heston_price(spot: float, horizon: float, model: Any, size: int | None) -> float:
    """By finite differences with so many nodes, or else by the analytic engine."""
    process = ql.HestonProcess(*_curves(0.0), ql.QuoteHandle(ql.SimpleQuote(spot)), 0.04, *model)
    heston = ql.HestonModel(process)
    if size is None:
        return _price(100.0, horizon, ql.AnalyticHestonEngine(heston))
    return _price(100.0, horizon, ql.FdHestonVanillaEngine(heston, size // 2, size, size // 4))


def _worst(found: Any, truth: Any) -> float:
    return float(np.abs(np.array([*found]) / np.array([*truth]) - 1).max())


def smile() -> dict[str, float]:
    """QuantLib gets the coarsest grid that recovers the parameters within 2%."""
    example = runpy.run_path(str(ROOT / "examples" / "smile.py"))
    guess, bounds, prices = (example[name] for name in ("guess", "bounds", "PRICES"))
    family = drdm.Family(example["heston"], **_QUIET)
    fit, seconds = timed(lambda: family.fit(example["quotes"], guess, bounds))

    def misses(model: np.ndarray, size: int) -> list[float]:
        return [
            heston_price(spot, horizon, model, size) - price
            for horizon in prices
            for spot, price in zip(example["SPOTS"].tolist(), prices[horizon], strict=True)
        ]

    sides = np.array([*bounds.values()]).T
    for size in (round(20 * 2 ** (k / 2)) for k in itertools.count()):
        call = functools.partial(optimize.least_squares, misses, [*guess.values()], args=(size,))
        result, their_seconds = timed(functools.partial(call, bounds=sides, x_scale="jac"))
        if (their_error := _worst(result.x, SMILE.values())) <= 0.02:
            break
    ours = {"error": _worst(fit.parameters.values(), SMILE.values()), "seconds": seconds}
    return ours | {"their_error": their_error, "their_seconds": their_seconds}


def basket_fit(seed: int, dim: int = 20) -> dict[str, float]:
    """Two sectors' volatilities, their correlation, a yield and a rate, from calls on geometric
    means of either sector and of both."""
    truth = {"first": 0.2, "second": 0.35, "rho": 0.4, "dividend": 0.03, "rate": 0.05}
    sectors = (torch.arange(dim) >= dim // 2).long()

    def shares(mix: float) -> Tensor:
        return torch.tensor([1 - mix, mix])[sectors] * 2 / dim

    def make(
        first: float, second: float, rho: float, dividend: float, rate: float, mix: float
    ) -> Any:
        vols = torch.tensor([first, second])[sectors]
        mixing = torch.cat([(1 - rho) ** 0.5 * torch.eye(dim), torch.full((dim, 1), rho**0.5)], 1)
        return drdm.ParabolicProblem(  # in the logarithms of the prices
            dim=dim,
            horizon=1.0,
            drift=rate - dividend - vols**2 / 2,
            diffusion=vols[:, None] * mixing,
            discount=rate,
            terminal=lambda x: ((x @ shares(mix)).exp() - 1).relu(),
            start=0.0,
        )

    def prices(x: Tensor, mix: float) -> Tensor:
        problem = make(**truth, mix=mix)
        variance = (shares(mix) @ problem.diffusion).square().sum()
        forward = ((x + problem.drift) @ shares(mix) + variance / 2).exp()
        return math.exp(-truth["rate"]) * black(forward, 1.0, variance)

    x = torch.tensor([-0.15, 0.0, 0.15, 0.4, 0.8])[:, None].expand(-1, dim)
    quotes = [drdm.Observation(0.0, x, prices(x, mix), {"mix": mix}) for mix in (0.0, 0.5, 1.0)]
    guess = {"first": 0.3, "second": 0.3, "rho": 0.2, "dividend": 0.01, "rate": 0.02}
    bounds = {"first": (0.05, 1), "second": (0.05, 1), "rho": (0.01, 0.95)}
    family = drdm.Family(make, seed=seed, **_QUIET)
    fit, seconds = timed(lambda: family.fit(quotes, guess, bounds))
    return {"error": _worst(fit.parameters.values(), truth.values()), "seconds": seconds}


def many_calls() -> dict[str, float]:
    """QuantLib gets the coarsest grid whose mean error is within 1e-4."""
    pairs = list(itertools.product(np.linspace(0.15, 0.35, 10), np.linspace(85, 115, 20)))
    vols, strikes = torch.tensor(pairs).T
    exact = black(torch.tensor(100.0), strikes, vols**2).numpy()

    def make(vol: float, strike: float) -> Any:
        return drdm.ParabolicProblem(
            dim=1,
            horizon=1.0,
            diffusion=lambda t, x: vol * x,
            terminal=lambda x: (x - strike).relu(),
            start=100.0,
        )

    def theirs(vol: float, strike: float, size: int) -> float:
        flat = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.TARGET(), vol, DAYS))
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(100)), *_curves(0), flat
        )
        return _price(strike, 1.0, ql.FdBlackScholesVanillaEngine(process, size, size))

    def run(price: Callable[..., Any]) -> tuple[float, float]:
        found, seconds = timed(lambda: [price(vol=v, strike=k) for v, k in pairs])
        return float(np.abs(np.ravel(found) / exact - 1).mean()), seconds

    runs = (
        run(functools.partial(theirs, size=round(20 * 2 ** (k / 2)))) for k in itertools.count()
    )
    their_error, their_seconds = next(each for each in runs if each[0] <= 1e-4)
    error, seconds = run(functools.partial(drdm.Family(make, **_QUIET).value, 0.0, 100.0))
    return {
        "error": error,
        "seconds": seconds,
        "their_error": their_error,
        "their_seconds": their_seconds,
    }


def repeated(name: str, seed: int) -> dict[str, Any]:
    """A solve, and another after the diffusion has grown by 2%."""
    problem: Any = (functions.DENSE | functions.UNSEEN)[name]().problem
    warnings.simplefilter("ignore")

    def make(factor: float) -> Any:
        return dataclasses.replace(problem, diffusion=factor * problem.diffusion, exact=None)

    family = drdm.Family(make, seed=seed, **_QUIET)
    runs = [timed(functools.partial(family.solve, factor=factor)) for factor in (1.0, 1.02)]
    return {
        "solver": runs[0][0].summary["solver"],
        "seconds": [seconds for _, seconds in runs],
        "doubts": [len(solution.summary["doubts"]) for solution, _ in runs],
    }


def main() -> None:
    study = Study("families", __doc__, attempts=1)
    risks("short_rate", 0)  # The first solve of a process also checks the kernels.
    rows = []
    for name in UNSEEN:
        runs = [study.measure(f"{name}/{seed}", risks, name, seed) for seed in SEEDS]
        if all(runs):
            worst = max(runs, key=lambda run: run["error"])
            errors = (f"{100 * worst[key]:.2g}%" for key in ("error", "estimate"))
            doubted = sum(bool(run["doubts"]) for run in runs)
            cost = f"{worst['seconds']:.2g}", f"{worst['solves']:.1f}"
            rows.append([f"`{name}`", worst["entries"], *errors, doubted, *cost])
    header = "problem; numbers; worst error; its estimate; runs with a doubt; seconds; solves"
    study.table("sensitivities", header.split("; "), rows)

    jobs: dict[str, Callable[[], Any]] = {"`examples/smile.py`": smile, "200 calls": many_calls}
    jobs |= {f"5 parameters at d = 20, seed {s}": functools.partial(basket_fit, s) for s in SEEDS}
    rows = []
    for label, job in jobs.items():
        if run := study.measure(label, job):
            ours, theirs = (
                [scientific(run[f"{who}error"]), f"{run[f'{who}seconds']:.2g}"]
                if f"{who}error" in run
                else ["", ""]
                for who in ("", "their_")
            )
            rows.append([label, *ours, *theirs])
    study.table("fits", ["job", "our error", "seconds", "QuantLib's", "its seconds"], rows)

    rows = []
    for name in REPEATED:
        runs = [study.measure(f"again/{name}/{seed}", repeated, name, seed) for seed in SEEDS]
        if all(runs):
            first, second = np.mean([run["seconds"] for run in runs], 0)
            rows.append([f"`{name}`", runs[0]["solver"], f"{first:.2g}", ratio(first / second)])
    study.table("repeated", ["problem", "solver", "first seconds", "the next is faster by"], rows)


if __name__ == "__main__":
    main()
