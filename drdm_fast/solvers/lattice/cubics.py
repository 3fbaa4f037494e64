"""Interpolation along an axis on which the values may jump or have kinks."""

import numpy as np
import torch
from torch import Tensor


def cubic_cells(pieces: list[list[float]], close: float) -> Tensor:
    """An axis for `ops.spline`: in each piece, the cubic through the four nearest of its places.
    Each piece has values of its own, also at its ends."""
    rows = []
    first = 0
    total = max(4, sum(map(len, pieces)))
    for times in map(np.array, pieces):
        count = min(4, len(times))
        left = times[:-1, None]
        width = np.diff(times)[:, None]
        begin = (np.arange(len(left))[:, None] - 1).clip(0, len(times) - count)
        u = (times[begin + np.arange(count)] - left) / width
        index = np.minimum(first + begin, total - 4)
        shift = int(first - index[0, 0])  # It is not 0 only in a short piece near the horizon.
        basis = np.zeros((len(left), 4, 4))
        basis[:, :count, shift : shift + count] = np.linalg.inv(u[..., None] ** np.arange(count))
        rows.append(np.hstack([left, left, 1 / width, index, basis.reshape(-1, 16)]))
        # A date that was rounded down still belongs to the piece that begins on it.
        rows[-1][0, 0] -= close
        first += len(times)
    return torch.from_numpy(np.concatenate(rows))
