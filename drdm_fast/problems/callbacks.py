"""Calls a user's function and checks what comes back."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..errors import InputError, TrainingError


class NonFiniteError(TrainingError):
    """A callback returned NaN or infinity for finite arguments."""

    def __init__(self, message: str, state: float) -> None:
        super().__init__(message)
        self.state = state  # the size of the v or u that it was given


@dataclass
class Inspection:
    """Looking at values makes a GPU wait, so it is on only in the pilot and after a failure."""

    active: bool = False
    found: NonFiniteError | None = None  # kept for later, so that the ranks stay in step


@dataclass
class Callback:
    """`fn` with a checked result. `shapes` lists what may follow n, with -1 for any size."""

    name: str
    fn: Callable[..., Tensor]
    parameters: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    inspection: Inspection
    timeless: bool = False  # an elliptic problem's callbacks are not given t

    def __call__(self, *arguments: Tensor) -> Tensor:
        x = arguments[self.parameters.index("x")]
        skip = self.timeless and self.parameters[0] == "t"
        try:
            result = self.fn(*arguments[skip:])
        except (InputError, TrainingError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            given = zip(self.parameters[skip:], arguments[skip:], strict=True)
            call = ", ".join(f"{name} {tuple(value.shape)}" for name, value in given)
            raise InputError(
                f"{self.name}, called with {call}, raised {type(error).__name__}: {error}"
            ) from error
        result = self.checked(result, x.shape[0], x.dtype, x.device)
        if self.inspection.active and self.inspection.found is None:
            self._inspect(result, dict(zip(self.parameters[skip:], arguments[skip:], strict=True)))
        return result

    def checked(
        self, result: object, rows: int, dtype: torch.dtype, device: torch.device
    ) -> Tensor:
        if not isinstance(result, Tensor):
            raise InputError(f"{self.name} must return a torch.Tensor, not {type(result).__name__}")
        tail = tuple(result.shape[1:])
        fits = tail in self.shapes or (*tail[:-1], -1) in self.shapes
        if result.shape[:1] != (rows,) or not fits:
            raise InputError(self._wrong_shape(tuple(result.shape), rows))
        if result.device != device:
            raise InputError(f"{self.name} returned a tensor on {result.device}, not on {device}")
        if result.dtype != dtype:
            if result.is_complex() or (dtype == torch.float64 and result.is_floating_point()):
                raise InputError(f"{self.name} returned {result.dtype} in a {dtype} run")
            result = result.to(dtype)
        return result if tail else result[:, None]

    def _wrong_shape(self, shape: tuple[int, ...], rows: int) -> str:
        allowed = " or ".join(str((rows, *tail)).replace("-1", "q") for tail in self.shapes)
        message = f"{self.name} returned shape {shape} for {rows} points; expected {allowed}"
        if shape == (rows, rows):
            message += (
                ". An (n,) term was probably combined with an (n, 1) one: t and v are (n, 1),"
                " so reduce with keepdim=True"
            )
        return message

    def _inspect(self, result: Tensor, arguments: dict[str, Tensor]) -> None:
        if result.detach().sum().isfinite():
            return
        bad = ~result.isfinite().flatten(1).all(1)
        for value in arguments.values():
            bad &= value.isfinite().all(1)
        if not bad.any():
            return
        row = {name: value[bad][0].detach() for name, value in arguments.items()}
        where = ", ".join(
            f"{name} = {float(value):.6g}"
            if len(value) == 1
            else f"{name} in [{float(value.min()):.4g}, {float(value.max()):.4g}]"
            for name, value in row.items()
        )
        state = max((float(row[name].abs().max()) for name in "vuz" if name in row), default=0.0)
        message = f"{self.name} returned a non-finite value at {where}"
        self.inspection.found = NonFiniteError(message, state)
