"""The first mesh: how far it reaches, where it has interfaces, and where it needs its nodes."""

import itertools

import torch
from torch import Tensor

from ....paths.guide import StandIn
from ....problems.equation import Equation
from ....spreading import IRRATIONAL
from ....survey.timing import abrupt_places
from ..cloud import Cloud
from ..spacing import place_nodes
from .mesh import Mesh

_CELLS = 0, 48, 16, 6  # along each axis, by the dimension
_LEAST_CELLS = 3  # in a piece, for its cubics
_MOST_PIECES = 0, 2000, 40, 8  # along an axis, by the dimension. Beyond, no node is put on them.
_REACH = 5.0  # standard deviations of a path that stays in the best conductor
_LINES = 12  # along each axis, on which interfaces are looked for
_SAMPLES = 2**13  # on each
_ALIGNED = 1e-5  # of an axis: jumps on two lines that are so close lie on one interface
_EVEN = 0.4  # the share of the nodes that are spread evenly


def extent(equation: Equation, cloud: Cloud, starts: Tensor) -> Tensor:
    """(2, d): the corners of the mesh."""
    region = equation.region
    stored = region is not None and region.stored
    box = torch.stack([cloud.low, cloud.high])
    if region is not None and stored and not (equation.finite_horizon and region.flat):
        return region.box
    if equation.finite_horizon:
        x = equation.confine(cloud.x[:, ::3].flatten(0, 1).to(starts))
        t = equation.full(len(x), equation.horizon / 2)
        variances = equation.dynamics.diffusion.variances(t, x, StandIn(equation).argument(t, x))
        reach = _REACH * (equation.horizon * variances.max()).sqrt()
        box[0] = box[0].minimum(starts.amin(0) - reach)
        box[1] = box[1].maximum(starts.amax(0) + reach)
    if region is None or not stored:
        return box
    return torch.where(
        torch.tensor(wraps_of(equation)).to(box.device), region.box, box.clamp(*region.box)
    )


def wraps_of(equation: Equation) -> list[bool]:
    return getattr(equation.region, "wraps", torch.zeros(equation.dim, dtype=torch.bool)).tolist()


def _interfaces(equation: Equation, box: Tensor, axis: int) -> list[float]:
    """The places along the axis at which k or the capacity jumps on several lines."""
    conduction = equation.conduction
    assert conduction is not None
    count = _LINES if equation.dim > 1 else 1
    shares = (
        0.5 + torch.arange(1, count + 1)[:, None] * torch.tensor(IRRATIONAL[: equation.dim])
    ) % 1
    low, high = box[:, axis].tolist()
    grid = torch.linspace(low, high, _SAMPLES * _LINES // count, dtype=torch.float64)
    found = []
    for point in box[0].lerp(box[1], shares.to(box)):
        t = equation.full(1, equation.horizon / 2 * equation.finite_horizon)
        v = StandIn(equation).argument(t, equation.confine(point[None].to(t))) + 1

        def logarithms(
            places: Tensor, point: Tensor = point, t: Tensor = t, v: Tensor = v
        ) -> Tensor:
            x = point.repeat(len(places), 1)
            x[:, axis] = places
            at = t.expand(len(x), 1), equation.confine(x.to(t)), v.expand(len(x), 1)
            return (
                torch.cat([conduction.k(*at), conduction.capacity(*at)], 1).clamp(min=1e-30).log()
            )

        found += abrupt_places(logarithms, grid)
    close = _ALIGNED * (high - low)
    groups: list[list[float]] = []
    for place in sorted(found):
        groups += [] if groups and place - groups[-1][-1] < close else [[]]
        groups[-1].append(place)
    places = [group[0] for group in groups if len(group) >= min(2, count)]
    places = [place for place in places if low + close < place < high - close]
    return places if len(places) < _MOST_PIECES[equation.dim] else []


def first_mesh(equation: Equation, box: Tensor) -> Mesh:
    """With even nodes between its interfaces."""
    pieces: list[list[Tensor]] = []
    for axis, (low, high) in enumerate(box.T.tolist()):
        ends = itertools.pairwise([low, *_interfaces(equation, box, axis), high])
        pieces.append([])
        for first, last in ends:
            cells = max(_LEAST_CELLS, round(_CELLS[equation.dim] * (last - first) / (high - low)))
            pieces[-1].append(
                torch.linspace(first, last, cells + 1, dtype=box.dtype, device=box.device)
            )
    return Mesh(pieces, wraps_of(equation))


def adapted(mesh: Mesh, values: Tensor) -> Mesh:
    """One whose cells shrink like the inverse root of the (times, *shape) values' curvature."""
    pieces = []
    for axis, own in enumerate(mesh.pieces):
        lines = values.movedim(1 + axis, 0).flatten(1)
        firsts = itertools.accumulate((len(nodes) - 1 for nodes in own), initial=0)
        bends = []
        for first, nodes in zip(firsts, own, strict=False):
            gaps = nodes.diff()[:, None]
            slopes = lines[first : first + len(nodes)].diff(dim=0) / gaps
            bend = (slopes.diff(dim=0) / (gaps[1:] + gaps[:-1])).abs().mean(1).sqrt()
            bends.append((torch.cat([bend[:1], bend]) + torch.cat([bend, bend[-1:]])) / 2)
        length = float(own[-1][-1] - own[0][0])
        total = sum(float(bend @ nodes.diff()) for bend, nodes in zip(bends, own, strict=True))
        # Values that hardly bend ask for nothing.
        total += 0.1 * float(values.max() - values.min()) ** 0.5 + 1e-300
        densities = [_EVEN / length + (1 - _EVEN) * bend / total for bend in bends]
        shares = [float(each @ nodes.diff()) for each, nodes in zip(densities, own, strict=True)]
        counts = [max(_LEAST_CELLS, round(_CELLS[mesh.dim] * s / sum(shares))) + 1 for s in shares]
        pieces.append(list(map(place_nodes, own, densities, counts)))
    return Mesh(pieces, mesh.wraps)
