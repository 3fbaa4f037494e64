"""What is known of a problem before training. Defaults follow from this and from nothing else.

A trait stays the same when x, t or v is shifted or rescaled, unless it names its unit. Only
`spans_orders` and `cancelling` depend on where v is zero.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

LOW = 3  # dimensions, up to which a grid can cover the space
FEW = 4  # dimensions, up to which a cubature costs little more than a path's own step
# Up to this dimension a step costs mostly Python's time, so that more paths are nearly free.
SMALL = 256
HUGE = 2**18  # Beyond it, one path costs so much that every batch is as small as it can be.
MOST_DENSE = 512  # dimensions in which a full matrix of couplings or gains is affordable
ROUGH = 4.0  # the roughness from which g has detail that needs sines
# A value below the first share of what cancels in it counts as 0. Its error is then measured
# against the second share of that.
_NEAR_ZERO, _ZEROS_SIZE = 0.025, 0.25
_TOLD_APART = 20.0  # times its error
STIFF = 8.0  # the stiffness from which a drift makes v steep


class Rarity(NamedTuple):
    """A share of v that comes from where the pilot's paths did not go."""

    share: float
    chance: float  # that a path goes there


@dataclass
class Traits:
    stiffness: float = 0.0  # T times the drift's Lipschitz constant in x, or f's in v
    drift_stiffness: float = math.inf  # the first of those alone, where the two were told apart
    noise_stiffness: float = 0.0  # T times the square of σ's relative change along the noise
    crowding: float = 0.0  # how often the noise would carry a path across its domain within T
    jumps: float = 0.0  # that a path makes within T, on average
    # The share of T after which the edge or a discount has ended all paths.
    active_share: float = 1.0
    drift_varies: bool = False  # with x
    diffusion_varies: bool = False
    diffusion_separable: bool = False  # diagonal, and each entry reads its own coordinate alone
    diffusion_size: float = 1.0  # the root mean square of σξ's coordinates, in x per √t
    roughness: float = 0.0  # of g at the paths' ends: 1 if it is linear, about 2 if quadratic
    # A control, or the extra drift of a gradient source, changes v much.
    steering_matters: bool = False
    steering_leads: bool = False  # a control changes v by more than the spread of the paths' costs
    known_cost: float = math.inf  # the mean cost of the pilot's own control, at most; in v
    feedback: Tensor | None = None  # (1 or d, m): the best u is ∇v times this

    few_dimensions: bool = False  # of x and of the noise, so that a cubature is affordable
    thin_starts: bool = False  # they vary, but in far fewer directions than x has
    differentiable: bool = False  # paths carry the gradients of the data faithfully
    terminal_jumps: bool = False  # they would, but for jumps of the terminal function
    pairs: Tensor | None = None  # (2, k): coupled coordinates, if each has few partners
    spans_orders: bool = False  # v is positive, and better learned through its logarithm

    rarities: tuple[Rarity, ...] = ()
    cancelling: float = 0.0  # the smaller of a path's mean gains and its mean losses, in v

    exit_time: float = 0.0  # without a horizon: how long a path lasts on average, in t
    indefinite: bool = False  # errors grow faster than paths leave, so paths cannot solve it
    # (k, d), where v̂'s form meets the edge's data: φ depends on little but the factor and these.
    directions: Tensor | None = None

    def size_of(self, size: float, error: float = math.inf) -> float:
        """What the error of a value of this mean size is relative to. One that is far larger than a
        known `error` is not 0, however small it is."""
        near_zero = size < min(_NEAR_ZERO * self.cancelling, _TOLD_APART * error)
        return _ZEROS_SIZE * self.cancelling if near_zero else size
