"""The balance of each node's box: mass·dv/ds = matrix·v + inflow − sink(v).

s runs away from the data. A link between two nodes has the resistances of its samples in series
along it, and in parallel across it. So a layer counts in full wherever it lies.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....problems.conditions import Edge, Mixed
from ....problems.equation import Equation
from .mesh import Mesh, along, spread

_SHORTEST = 0.01  # of a link: the least that an edge with given values leaves of it


class Coefficients(NamedTuple):
    """Vectors have an entry for each node.

    Attributes:
        matrix: sparse.
        weights: capacity times volume, for the two halves of each cell along each axis.
        fixed: the nodes whose values the edge gives, as `data`.
    """

    matrix: Any
    inflow: np.ndarray
    mass: np.ndarray
    weights: Tensor
    fixed: np.ndarray
    data: np.ndarray


def _face(edge: Edge, t: Tensor, x: Tensor, face: int) -> tuple[Tensor, Tensor]:
    """The rate and the data of one face's Robin condition, at points on it."""
    if not isinstance(edge, Mixed):
        return torch.zeros_like(t), edge.data_at(t, x)
    near = (torch.arange(len(edge.fixed), device=x.device) == face).expand(len(x), -1)
    rates, data = edge.on_faces(t, x, near)
    return rates[:, face, None], data[:, face, None]


class Balance:
    """
    Attributes:
        inside: the nodes whose values are solved for or given, and so are not just continued.
    """

    def __init__(self, equation: Equation, mesh: Mesh) -> None:
        assert equation.conduction is not None
        self.equation = equation
        self.conduction = equation.conduction
        self.mesh = mesh
        region = equation.region
        self._curved = region is not None and not region.flat
        self._stops = equation.edge is not None and equation.edge.stops
        samples = spread(mesh.middles(mesh.parts)).to(equation.dtype)
        self._shape = [(size - 1) * mesh.parts for size in mesh.shape]
        self._samples = equation.confine(samples)
        self._halves = equation.confine(spread(mesh.middles(2)).to(equation.dtype))
        self._nodes = equation.confine(mesh.x.to(equation.dtype))
        self._volumes = mesh.x.new_ones(self._shape)
        for axis in range(mesh.dim):
            self._volumes = self._volumes * mesh.widths(axis)
        self._depths = torch.ones_like(mesh.x[:, 0]).view(mesh.shape)
        self._open = torch.ones_like(self._volumes)
        if region is not None and self._curved and self._stops:
            self._depths = region.distance(mesh.x.to(equation.dtype)).double().view(mesh.shape)
        elif region is not None and self._curved:
            normals = region.normal(samples).T.reshape(-1, *self._shape)
            across = sum((n * mesh.widths(axis)).square() for axis, n in enumerate(normals)) ** 0.5
            depths = region.distance(samples).view(self._shape) / across
            self._open = (0.5 + depths.nan_to_num(1)).clamp(0, 1)  # the share that is inside
        self._volumes = self._volumes * self._open
        self.inside = (self._depths > 0) & (mesh.sums(self._volumes, mesh.parts) > 0)

    def _by_node(self, values: Tensor, numbers: Tensor | None = None) -> np.ndarray:
        numbers = self.mesh.numbers if numbers is None else numbers
        places, weights = (each.flatten().cpu().numpy() for each in (numbers, values))
        return np.bincount(places, weights, len(self.mesh.x))

    def _at_samples(self, function: Any, t: float, values: Tensor) -> Tensor:
        times = self.equation.full(len(self._samples), t)
        reads = self.conduction.reads_value
        v = self.mesh.in_cells(values).view(-1, 1).to(times) if reads else times
        return function(times, self._samples, v).double().view(self._shape)

    def _apertures(self, axis: int) -> Tensor:
        """For each line of samples along the axis: its area that is open midway in each cell."""
        mesh = self.mesh
        areas = (self._volumes / mesh.widths(axis)).unflatten(axis, (-1, mesh.parts))
        return areas.narrow(axis + 1, mesh.parts // 2 - 1, 2).mean(axis + 1)

    def _conductances(self, k: Tensor, axis: int) -> Tensor:
        mesh = self.mesh
        resistances = (mesh.widths(axis) / k).unflatten(axis, (-1, mesh.parts)).sum(axis + 1)
        return mesh.sums(self._apertures(axis) / resistances, mesh.parts, but=axis)

    def _links(self, k: Tensor, mass: Tensor, t: float, values: Tensor) -> Any:
        from scipy import sparse  # It takes a while to import.

        mesh = self.mesh
        flows = None
        if (velocity := self.conduction.velocity) is not None:
            times = self.equation.full(len(self._nodes), t)
            flows = velocity(times, self._nodes, values.reshape(-1, 1).to(times)).double()
            flows = flows.expand(-1, mesh.dim).T.reshape(-1, *mesh.shape) * mass
        entries = []
        for axis, size in enumerate(mesh.shape):
            conductances = self._conductances(k, axis)
            gaps = mesh.axes[axis].diff()
            spans = along(
                torch.cat([gaps, 0 * gaps[:1]]) + torch.cat([0 * gaps[:1], gaps]), axis, mesh.dim
            )
            for own, other, sign in (0, 1, 1), (1, 0, -1):
                here, there = (self._depths.narrow(axis, end, size - 1) for end in (own, other))
                share = torch.where((here > 0) & (there <= 0), here / (here - there), 1)
                weights = conductances
                if flows is not None:  # central differences, half from each side
                    carried = sign * (flows[axis] / spans).narrow(axis, own, size - 1)
                    weights = weights + carried * (conductances > 0)
                weights = weights / share.clamp(min=_SHORTEST)
                rows, columns = (mesh.numbers.narrow(axis, end, size - 1) for end in (own, other))
                entries += [(weights, rows, columns), (-weights, rows, rows)]
        data, *places = (
            torch.cat([part.flatten() for part in parts]).cpu().numpy()
            for parts in zip(*entries, strict=True)
        )
        return sparse.csr_array((data, tuple(places)), (len(mesh.x),) * 2)

    def _sides(self, edge: Edge, k: Tensor, t: float) -> list[np.ndarray]:
        """For a box: each node's loss, inflow, whether it is fixed, and its data."""
        mesh = self.mesh
        equation = self.equation
        loss, inflow, fixed, data = np.zeros((4, len(mesh.x)))
        for face in range(2 * mesh.dim):
            side, axis = divmod(face, mesh.dim)
            end = mesh.axes[axis][-side, None]
            if mesh.wraps[axis] or end != edge.region.box[side, axis]:
                continue
            numbers = mesh.numbers.narrow(axis, -side, 1)
            is_fixed = bool(edge.fixed[face]) if isinstance(edge, Mixed) else edge.stops
            axes = list(mesh.axes if is_fixed else mesh.middles(mesh.parts))
            axes[axis] = end
            x = spread(axes).to(equation.dtype)
            rates, given = _face(edge, equation.full(len(x), t), x, face)
            if is_fixed:
                fixed += self._by_node(torch.ones_like(given), numbers)
                data += self._by_node(given.double(), numbers)
                continue
            areas = (k * self._volumes / mesh.widths(axis)).narrow(axis, -side, 1)
            for total, part in (loss, rates), (inflow, given):
                total += self._by_node(
                    mesh.sums(areas * part.reshape(areas.shape), mesh.parts, axis), numbers
                )
        return [loss, inflow, fixed > 0, data / fixed.clip(1)]

    def _curve(self, edge: Edge, t: float, values: Tensor) -> list[np.ndarray]:
        """The same for any other domain. Its area in a box closes that box's open sides."""
        mesh = self.mesh
        loss, inflow, data = np.zeros((3, len(mesh.x)))
        fixed = (self._depths <= 0).flatten()
        normals = edge.region.normal(mesh.x.to(self.equation.dtype)).T
        areas = torch.zeros_like(mesh.x[:, 0])
        for axis, normal in enumerate(normals):
            apertures = mesh.sums(self._apertures(axis), mesh.parts, but=axis)
            none = torch.zeros_like(apertures.narrow(axis, 0, 1))
            areas -= normal * apertures.diff(dim=axis, prepend=none, append=none).flatten()
        areas = areas.nan_to_num(0)
        (rows,) = (fixed if self._stops else areas.abs() > 1e-9 * areas.max()).nonzero().T
        feet = edge.region.nearest(mesh.x[rows].to(self.equation.dtype))
        times = self.equation.full(len(rows), t)
        rates, given = _face(edge, times, feet, 0)
        if self._stops:
            return [loss, inflow, fixed.cpu().numpy(), self._by_node(given.double(), rows)]
        v = values.reshape(-1, 1)[rows].to(times)
        flows = areas[rows, None] * self.conduction.k(times, feet, v)
        # v at the edge is that of the node, continued along the normal.
        depths = edge.region.distance(mesh.x[rows].to(times))
        flows = flows / (1 + rates * depths).clamp(min=0.5)
        loss, inflow = (self._by_node(flows * part, rows) for part in (rates, given))
        return [loss, inflow, fixed.cpu().numpy(), data]

    def coefficients(self, t: float, values: Tensor) -> Coefficients:
        """At this time, and for these values at the nodes."""
        from scipy import sparse

        mesh = self.mesh
        k = self._at_samples(self.conduction.k, t, values)
        weights = self._at_samples(self.conduction.capacity, t, values) * self._volumes
        for axis in range(mesh.dim):
            weights = weights.unflatten(axis, (-1, mesh.parts // 2)).sum(axis + 1)
        mass = mesh.sums(weights, 2)
        matrix = self._links(k, mass, t, values)
        edge = self.equation.following(lambda t, x: mesh.nearest(values, x)).edge
        loss, inflow, fixed, data = np.zeros((4, len(mesh.x)))
        if edge is not None:
            sides = self._curve(edge, t, values) if self._curved else self._sides(edge, k, t)
            loss, inflow, fixed, data = sides
        masses = self._by_node(mass)
        idle = (masses == 0) & (matrix.diagonal() == 0)
        matrix = matrix - sparse.diags_array(loss)
        return Coefficients(matrix, inflow, masses, weights, (fixed > 0) | idle, data)

    def sink(self, t: float, values: Tensor, weights: Tensor) -> np.ndarray:
        """The source and the discount, summed over each node's box."""
        equation = self.equation
        x = self._halves
        times = equation.full(len(x), t)
        v = self.mesh.at_owners(values, 2).reshape(-1, 1)
        f = equation.source(times, x, v.to(times), equation.source.forcing(times, x)).double()
        if equation.discount is not None:
            f = f + equation.discount.rate(times, x) * v
        return self._by_node(self.mesh.sums(weights * f.view_as(weights), 2))

    def first_values(self) -> Tensor:
        """The data's mean over each box, weighted so that their heat is kept."""
        mesh = self.mesh
        equation = self.equation
        data = equation.terminal(self._samples).double().view(self._shape)
        times = equation.full(len(self._samples), equation.horizon)
        capacity = self.conduction.capacity(times, self._samples, data.view(-1, 1).to(times))
        weights = capacity.view(self._shape) * self._volumes
        heat, mass = (
            self._by_node(mesh.sums(each, mesh.parts)) for each in (weights * data, weights)
        )
        return torch.from_numpy(heat / mass.clip(1e-300)).to(mesh.x)[mesh.numbers]
