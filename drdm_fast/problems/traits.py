"""What is known of a problem before training. Defaults follow from this and from nothing else.

Each trait stays the same when x, t or v is shifted or rescaled, unless it names its unit.
"""

from dataclasses import dataclass


@dataclass
class Traits:
    stiffness: float = 0.0  # T times the drift's Lipschitz constant near the starts
    drift_varies: bool = False  # with x
    diffusion_varies: bool = False
    roughness: float = 0.0  # of g at the paths' ends: 1 if it is linear, about 2 if quadratic
    control_matters: bool = False
    diffusion_size: float = 1.0  # the root mean square of σξ's coordinates, in x per √t
