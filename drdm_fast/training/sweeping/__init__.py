"""Runs passes of a backward sweep until one is good enough, or more work would not pay."""

from ...trust.estimate import Assessment
from ...tuning.presets import LATTICE_DIMENSIONS
from ..loop import Trainer
from .on_lattice import OnLattice
from .on_paths import OnPaths


def sweep(trainer: Trainer) -> Assessment | None:
    """Leaves the value in the trainer's model. None means that no pass stayed finite."""
    return (OnLattice if trainer.equation.dim <= LATTICE_DIMENSIONS else OnPaths)(trainer).run()
