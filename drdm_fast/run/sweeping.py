"""Runs passes of a backward sweep until one is good enough, or more work would not pay."""

from ..solvers.lattice.solver import OnLattice
from ..solvers.network.defaults.resolve import LATTICE_DIMENSIONS
from ..solvers.network.training import Trainer
from ..solvers.regression.solver import OnPaths
from ..trust.report import Assessment


def sweep(trainer: Trainer) -> Assessment | None:
    """Leaves the value in the trainer's model. None means that no pass stayed finite."""
    return (OnLattice if trainer.equation.dim <= LATTICE_DIMENSIONS else OnPaths)(trainer).run()
