"""Finds out whether a conductivity jumps. Paths know only its gradient, and would pass a jump as
if it were not there."""

import torch

from ..paths.guide import StandIn, differentiate
from ..problems.traits import LOW
from ..spreading import GOLDEN
from .pilot import Pilot

_SAMPLES = 256  # along each chord between two of the pilot's points
_COORDINATES = 2**20  # in all of them
_UNEXPLAINED = 0.005  # of k: a change between two samples that its gradient does not account for
_STEEP = 0.1  # the same for any change, in a dimension in which a lattice can take it for a jump


def is_layered(pilot: Pilot) -> bool:
    equation = pilot.equation
    conduction = equation.conduction
    if conduction is None or not conduction.varies:
        return False
    points = pilot.x.flatten(0, 1)
    if (region := equation.region) is not None and region.bounded and not equation.finite_horizon:
        everywhere = region.sample(len(points), pilot.key._replace(paths=len(points)))
        points = torch.cat([points, everywhere.to(points)])
    chords = max(4, min(_SAMPLES, _COORDINATES // (_SAMPLES * equation.dim)))
    order = (torch.arange(2 * chords) * GOLDEN % 1 * len(points)).long()
    ends = points[order].view(2, chords, 1, -1)
    if equation.dim <= LOW:  # A lattice reaches further than these few paths.
        ends = ends + (ends - points.mean(0))
    shares = torch.linspace(0, 1, _SAMPLES).to(points)[:, None]
    x = equation.confine(ends[0].lerp(ends[1], shares).flatten(0, 1))
    # Each chord has one time and one v.
    t = torch.linspace(0, equation.horizon * equation.finite_horizon, chords).to(x)[:, None]
    v = StandIn(equation).argument(t, x[::_SAMPLES])
    t, v = (each.repeat_interleave(_SAMPLES, 0) for each in (t, v))
    k, slopes = differentiate(lambda y: conduction.k(t, y, v), x)
    k, slopes, x = (each.view(chords, _SAMPLES, -1) for each in (k, slopes, x))
    changes = k.diff(dim=1)
    early, late = ((part * x.diff(dim=1)).sum(2, True) for part in (slopes[:, :-1], slopes[:, 1:]))
    size = k[:, 1:].maximum(k[:, :-1])
    # At a kink, the change lies between those that the slopes at both ends would give.
    unexplained = (changes - (early + late) / 2).abs() - (early - late).abs()
    steep = changes.abs() > _STEEP * size.maximum(_STEEP * k.median())
    return bool((unexplained > _UNEXPLAINED * size).any() or (equation.dim <= LOW and steep.any()))
