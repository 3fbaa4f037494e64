"""Reads what a user's function returned as a tensor with one row for each point."""

import numbers
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..devices import wrong_device
from ..errors import InputError

Shapes = tuple[tuple[int, ...], ...]
SCALAR: Shapes = ((), (1,))


@dataclass
class Results:
    """Checks the results of one of a user's functions, and brings them to one shape.

    Attributes:
        shapes: what may follow the number of rows, with -1 for any size.
        constants: a result without an axis of rows is allowed, and holds at every point.
        arrays: so is a NumPy array with rows.
        shared: the shape of such a constant, once there has been one.
    """

    name: str
    shapes: Shapes
    constants: bool = True
    arrays: bool = False
    shared: tuple[int, ...] | None = None

    def read(self, result: object, rows: int, dtype: torch.dtype, device: torch.device) -> Tensor:
        """(rows, ·), of the given type."""
        if (
            type(result) is Tensor
            and result.dtype is dtype
            and (shape := result.shape)[1:] in self.shapes
            and len(shape) > 1
            and shape[0] == rows
            and result.device == device
        ):
            return result
        tensor = self._tensor(result, rows, dtype, device)
        if tensor.is_complex():
            raise InputError(f"{self.name} returned {tensor.dtype} in a {dtype} run")
        shape = tensor.shape
        if shape[:1] == (rows,) and self._fits(tuple(shape[1:])):
            if tensor.device != device:
                raise wrong_device(self.name, device, f"returned a tensor on {tensor.device}")
            return (tensor if len(shape) > 1 else tensor[:, None]).to(dtype)
        tail = tuple(shape[1:]) if shape[:1] == (1,) and self._fits(shape[1:]) else tuple(shape)
        tail = tail or (1,)
        # A shape that follows the number of rows is a transposed result, and no constant.
        varies = len(tail) > 1 and self.shared is not None and self.shared != shape
        if not self.constants or not self._fits(tail) or varies:
            raise InputError(self._wrong_shape(tuple(shape), rows))
        self.shared = tuple(shape)
        return tensor.to(device, dtype).reshape(1, *tail).expand(rows, *tail).contiguous()

    def _fits(self, tail: tuple[int, ...]) -> bool:
        return tail in self.shapes or (len(tail) > 1 and (*tail[:-1], -1) in self.shapes)

    def _tensor(self, result: object, rows: int, dtype: torch.dtype, where: torch.device) -> Tensor:
        if isinstance(result, Tensor):
            return result
        if isinstance(result, numbers.Real) and not isinstance(result, bool):
            return torch.full((), float(result), dtype=dtype, device=where)
        if isinstance(result, np.ndarray):
            constant = result.ndim == 0 or (result.shape != (1,) and self._fits(result.shape))
            if self.arrays or constant:
                return torch.tensor(result.copy(), device=where)
        if isinstance(result, list | tuple) and self.shapes[0] == (len(result),):  # by coordinate
            column = Results(f"an entry of {self.name}", SCALAR)
            return torch.cat([column.read(each, rows, dtype, where) for each in result], 1)
        raise InputError(f"{self.name} must return a torch.Tensor, not {type(result).__name__}")

    def _wrong_shape(self, shape: tuple[int, ...], rows: int) -> str:
        tails = dict.fromkeys(self.shapes)
        allowed = " or ".join(str((rows, *tail)).replace("-1", "q") for tail in tails)
        message = f"{self.name} returned shape {shape} for {rows} points; expected {allowed}"
        if shape == (rows, rows):
            message += (
                ". An (n,) term was probably combined with an (n, 1) one: t and v are (n, 1),"
                " so reduce with keepdim=True"
            )
        return message


def state_shapes(dim: int) -> Shapes:
    """The shapes that may follow the rows, for a function that gives a point."""
    return ((1,), ()) if dim == 1 else ((dim,),)


def vector_shapes(dim: int) -> Shapes:
    """The same for a function that gives a number for each coordinate, or one for all."""
    return ((1,), ()) if dim == 1 else ((dim,), (1,))
