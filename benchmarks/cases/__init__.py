"""Problems as practitioners pose them, each with an answer that does not come from the solver.

SciPy is imported by the answers that use it, so that the others run on a host without it.
"""

from . import (
    baskets,
    economies,
    edges,
    elliptic,
    events,
    exercise,
    jumps,
    machines,
    motion,
    nonlinear,
    operations,
    options,
    perpetual,
    portfolios,
    regulators,
    trading,
    transport,
)
from .base import Case

SUBJECTS = {
    "options": options.CASES,
    "baskets": baskets.CASES,
    "exercise": exercise.CASES,
    "events": events.CASES,
    "jumps": jumps.CASES,
    "transport": transport.CASES,
    "nonlinear": nonlinear.CASES,
    "edges": edges.CASES,
    "elliptic": elliptic.CASES,
    "regulators": regulators.CASES,
    "motion": motion.CASES,
    "machines": machines.CASES,
    "portfolios": portfolios.CASES,
    "trading": trading.CASES,
    "economies": economies.CASES,
    "operations": operations.CASES,
    "perpetual": perpetual.CASES,
}
CASES = {name: build for cases in SUBJECTS.values() for name, build in cases.items()}

# No default was tuned on these, and nothing in the solver was changed for them.
UNSEEN = """
    second_moment butterfly cooling_plate liouville corner_digital best_of_put_d25
    risk_averse_sum_d200 many_factor_bond_d35 call_spread_d60 sine_gordon_d15 three_stocks ramsey
    passport untraded_claim three_depots_d7 backlogs_d20 rod_with_heaters_d32 satellite reservoir
    two_sided_jumps cliquet_d10 brick option_to_invest cart buffeted_plant_d12
""".split()  # noqa: SIM905

__all__ = ["CASES", "SUBJECTS", "UNSEEN", "Case"]
