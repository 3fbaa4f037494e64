"""A value held on a lattice, as a cubic spline in time and in each coordinate."""

import torch
from torch import Tensor

from ... import ops
from ...model.autograd import with_gradient
from ...model.base import Approximation, Stored

# Where exercise is best, the value of holding on is put below the payoff by this share of v̂'s
# scale.
_CLEARLY = 0.05


def offset_at(offsets: Tensor, t: Tensor) -> Tensor:
    """(n, d): `Table.offsets` at the (n, 1) times, linear between its own."""
    places = t.to(offsets.dtype) * ((len(offsets) - 1) / offsets[-1, 0])
    left = places.detach().floor().clamp(0, len(offsets) - 2)
    rows = left[:, 0].long()
    return offsets[rows, 1:].lerp(offsets[rows + 1, 1:], places - left).to(t.dtype)


class Table(Stored, Approximation):
    """v̂ as a tensor-product spline.

    Attributes:
        coefficients: in float64, with an axis for time, if there is any, and for each coordinate.
        cells: those of all the axes, as `ops.spline` takes them; `counts` has each axis's number.
        stopping: with exercise at any time, a spline that is positive where exercise is best. There
            v equals the payoff, and comparing the two would leave the rule to rounding.
        marks: the times, beyond the problem's dates, on which its steps landed.
        offsets: if the lattice moves, rows of evenly spaced times with its shift at each.
        inner: (2, d), the corners of the box in which it holds at t = 0. Paths from further out
            would feel the lattice's ends. Toward the horizon, the box grows to the whole lattice.
    """

    coefficients: Tensor
    cells: Tensor
    counts: Tensor
    stopping: Tensor
    marks: Tensor
    offsets: Tensor
    inner: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.hold(counts=self.counts.long())
        self._counts: list[int] = []
        self.register_load_state_dict_post_hook(Table._read_counts)

    def _read_counts(self, *_: object) -> None:
        self._counts = self.counts.tolist()  # An exported graph cannot read a tensor's numbers.

    def fill(self, coefficients: Tensor, cells: list[Tensor], stopping: Tensor | None) -> "Table":
        counts = torch.tensor([len(axis) for axis in cells], device=coefficients.device)
        stopping = coefficients.new_zeros(0) if stopping is None else stopping
        self.hold(coefficients=coefficients, cells=torch.cat(cells), counts=counts)
        self.hold(stopping=stopping)
        self._read_counts()
        return self

    def kinks_in_time(self) -> list[float]:
        return self.marks.tolist()

    def corners(self, t: Tensor, progress: Tensor) -> tuple[Tensor, Tensor]:
        axes = self.cells.double().split(self._counts)[-self.inner.shape[1] :]
        low = torch.stack([cells[0, 1] for cells in axes])
        high = torch.stack([cells[-1, 1] + 1 / cells[-1, 2] for cells in axes])
        rounding = 4 * torch.finfo(t.dtype).eps * (low.abs() + high.abs())
        inner = self.inner.double().clamp(low, high)
        share = (1 - progress.double()).clamp(min=0).sqrt()
        offset = offset_at(self.offsets, t) if len(self.offsets) else 0
        return (
            low + share * (inner[0] - low) + offset - rounding,
            high + share * (inner[1] - high) + offset + rounding,
        )

    def _at(self, table: Tensor, t: Tensor, x: Tensor, gradients: bool = False) -> Tensor:
        x = x - offset_at(self.offsets, t) if len(self.offsets) else x
        points = torch.cat([t, x], 1) if len(self._counts) > x.shape[1] else x
        cells = self.cells.double().split(self._counts)
        return ops.spline(points.double(), table.double(), cells, gradients).to(x.dtype)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        value = self._at(self.coefficients, t, x)
        if not self.stopping.numel():
            return value
        return value - _CLEARLY * self.scale * self._at(self.stopping, t, x).detach().relu()

    def value_and_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return with_gradient(self, t, x)
        both = self._at(self.coefficients, t, x, gradients=True)
        return self(t, x) if self.stopping.numel() else both[:, :1], both[:, -x.shape[1] :]
