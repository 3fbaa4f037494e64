"""The one table of problems that are solved, and compared with an answer from elsewhere."""

from functools import partial
from typing import NamedTuple

import pytest
from support import solve

from benchmarks.cases import (
    CASES,
    baskets,
    motion,
    nonlinear,
    portfolios,
    regulators,
    trading,
    transport,
)

pytestmark = pytest.mark.slow


class Expected(NamedTuple):
    """The limits are on `Case.errors`. A `trusted` run has no doubts, and an honest estimate."""

    solver: str
    limits: dict
    settings: dict | None = None
    trusted: bool = True


def lattice(re1=1e-3, settings=None, **limits):
    return Expected("lattice", {"re1": re1, "of_constant": 0.1, "control": 0.02} | limits, settings)


def regression(re1, settings=None):
    return Expected("regression", {"re1": re1, "of_constant": 0.1, "control": 0.02}, settings)


def one_stage(**limits):
    """A network's first answer, which may well be doubted."""
    return Expected("network", limits, {"method": "network", "effort": 0}, trusted=False)


# Names are those of the benchmark's cases. The other problems are smaller ones of the same kinds.
TABLE = [
    (
        """heston far_call burgers_shock barrier rod put_50_dates exchange_option stepped_volatility
        whirl cole_hopf_d2 double_barrier digital_d1 fisher_front_d3 heated_lid bratu boundary_layer
        windy_ball_d2 ruin quiet_american_put helmholtz

        cash_dividend crash_call_d1 cooling_slab torus_d2 lasting_firm dividend_put_d1
        jumping_put_d1 catastrophe_d1 contagion_d1 overshoot_d1 monitored_barrier coupon_bond_d1
        inspected_regulator_d1 kicked_regulator_d1 channel_d2 heated_ball_d2 fin quench
        sudden_quench perpetual_put_d1 growing_perpetuity_d1 patient_cost_d1 lasting_steering_d1
        discounted_exit_d1 circling insurers_ruin_d1 uneven_coin lasting_steering_d2

        saving exponential_cost firm_investment rare_crossing consumption uncertain_volatility
        one_queue docking_d2 two_speeds""",
        lattice(),
    ),
    ("quickest_exit", lattice(settings={"aim": "value"})),  # Its control is in doubt.
    ("call_1d put_with_greeks", lattice(gradient=1e-3, gamma=1e-2)),
    ("call_1d", lattice(2e-6, {"tolerance": 2e-6})),
    ("call_1d", lattice(2e-6, {"tolerance": 2e-6, "dtype": "float64"})),
    (
        """monthly_asian_d20 crash_call_d50 cooling_cube_d8 torus_d12 dividend_put_d5 jumping_put_d5
        catastrophe_d20 overshoot_d10 coupon_bond_d10 inspected_regulator_d8 channel_d5
        lasting_steering_d6 growing_perpetuity_d10 autocall

        systemic_risk_d10 liquidation_d10 volatile_portfolio""",
        regression(1e-2),
    ),
    ("three_waves_d24 insulated_cube_d30 bermudan_d10", regression(5e-3)),
    ("default_risk_d100", regression(1e-3)),
    ("call_1d heston", regression(1e-2, {"method": "regression"})),
    (partial(regulators.coupled_lq, 2), regression(1e-2, {"method": "regression"})),
    (partial(transport.separable, 30), regression(1e-2)),
    (partial(transport.second_neighbours, 8), regression(5e-3)),
    (partial(nonlinear.fisher_front, 6), regression(5e-3)),
    (partial(baskets.worst_of_put, 5), regression(5e-3)),
    (partial(baskets.geometric_basket, 6, region=True), regression(5e-3)),
    (partial(nonlinear.cole_hopf, 6, 1.0), regression(5e-3)),
    (partial(motion.saturated, 5), regression(1e-2)),
    (partial(portfolios.sectors, 4), regression(1e-2)),
    (partial(trading.sale_with_prices, 2), regression(1e-2)),
    # Its paths spread over orders of magnitude, and its windows must still settle.
    ("perpetual_put_d4", Expected("regression", {"re1": 0.02}, trusted=False)),
    (
        partial(motion.without_noise, "quartic", 5),
        regression(1e-2, {"method": "tangent"})._replace(solver="network"),
    ),
    ("coupon_bond_d10 dividend_put_d5 crash_call_d1 cooling_slab", one_stage(re1=0.025)),
    ("poisson_sines_d10", one_stage(re1=0.03)),
    ("saving", one_stage(re1=0.03)),
    ("exponential_cost", one_stage(re1=0.015)),
    (partial(regulators.coupled_lq, 20), one_stage(re1=0.01, control=0.05)),
    (partial(transport.separable, 40), one_stage(of_constant=0.04)),
    (partial(transport.chain, 8), one_stage(of_constant=0.1)),
    (partial(baskets.max_call, 10), one_stage(of_constant=0.1)),
]


def rows():
    for cases, expected in TABLE:
        if isinstance(cases, str):
            builders = {name: CASES[name] for name in cases.split()}
        else:
            builders = {"_".join([cases.func.__name__, *map(str, cases.args)]): cases}
        for name, build in builders.items():
            yield pytest.param(build, expected, id=f"{expected.solver}-{name}")


@pytest.mark.parametrize(("build", "expected"), list(rows()))
def test_the_answer_is_right(build, expected):
    case = build()
    aim = "solution" if expected.solver == "lattice" else "value"
    solution = solve(case.problem, **{"aim": aim} | (expected.settings or {}))
    errors = case.errors(solution)
    assert solution.summary["solver"] == expected.solver
    beyond = {name: x for name, x in errors.items() if not x < expected.limits.get(name, 1e9)}
    assert beyond == {}
    if expected.trusted:
        assert solution.summary["doubts"] == []
        negligible = 3e-3 if case.problem.kind == "control" else 1e-3
        assert errors["re1"] < max(3 * solution.summary["estimated_error"]["re1"], negligible)
