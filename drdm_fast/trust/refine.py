"""The value corrected by fresh paths, with the bias of the time step extrapolated away."""

import math
import time
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..errors import AccuracyWarning
from .simulator import Simulator, default_pairs


class Refinement(NamedTuple):
    """`value` at each point, and its Monte Carlo standard error."""

    value: Tensor
    stderr: Tensor


def refine(
    simulator: Simulator, t: float, x: Tensor, tolerance: float, max_seconds: float, key: ops.Key
) -> Refinement:
    """Paths are added until twice the standard error is within the tolerance at every point."""
    began = time.monotonic()
    sums = x.new_zeros(3, len(x), dtype=torch.float64)  # of the samples' powers 0, 1 and 2
    going = torch.ones_like(x[:, 0], dtype=torch.bool)
    # A standard error from few paths is itself unsure, and stopping on it would favour low ones.
    pairs = max(16, 2 * default_pairs(x.shape[1]) // math.isqrt(len(x)))
    for turn in range(2**20):
        own = key._replace(iteration=turn)
        samples = simulator.extrapolated(t, x[going], pairs, own)[0].double()
        sums[:, going] += torch.stack([(samples**k).sum(1) for k in range(3)])
        count, mean = sums[0], sums[1] / sums[0]
        stderr = ((sums[2] / count - mean.square()).clamp(min=0) / (count - 1)).sqrt()
        value, (error, stderr) = simulator.outward(t, x, mean.to(x.dtype), stderr.to(x.dtype))
        excess = (2 * stderr / (tolerance * (value + error).abs())).nan_to_num(0)
        going, spent = excess > 1, time.monotonic() - began
        if not going.any():
            break
        affordable = (max_seconds - spent) / spent * float(count.sum()) / int(going.sum())
        needed = 1.1 * float((count * (excess.square() - 1))[going].median())
        pairs = int(
            min(
                max(needed, float(count[going].min()) / 4),
                3 * float(count[going].min()),
                affordable,
            )
        )
        if pairs < float(count[going].min()) / 20 or pairs < 2:
            warnings.warn(
                f"refine ran out of time with {int(going.sum())} of {len(x)} points short of the"
                " tolerance; see stderr, or raise max_seconds",
                AccuracyWarning,
                stacklevel=4,
            )
            break
    return Refinement(value + error, stderr)
