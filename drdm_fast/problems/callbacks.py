"""Calls a user's function and checks what comes back."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrainingError
from .reading import reads


class NonFiniteError(TrainingError):
    """A callback returned NaN or infinity for finite arguments."""

    def __init__(self, message: str, state: float, reach: float) -> None:
        super().__init__(message)
        self.state = state  # the size of the v or u that it was given
        self.reach = reach  # and of the x


@dataclass
class Inspection:
    """Looking at values makes a GPU wait, so it is on only in the pilot and after a failure."""

    active: bool = False
    found: NonFiniteError | None = None  # kept for later, so that the ranks stay in step
    surveying: bool = False  # callbacks find out which arguments they read


@dataclass
class Callback:
    """`fn` with a checked result. `shapes` lists what may follow n, with -1 for any size."""

    name: str
    fn: Callable[..., Tensor]
    parameters: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    inspection: Inspection
    omitted: tuple[str, ...] = ()  # parameters that fn is not given
    numpy_allowed: bool = False  # fn is data, whose gradient the solver can do without
    convert: Callable[[Tensor], Any] | None = None  # for a fn that turned out to use NumPy
    unread: frozenset[str] = frozenset()  # those of t, x, v and u that a survey showed it to ignore

    @property
    def reads_argument(self) -> bool:
        return not self.unread & {"v", "u"}

    def __call__(self, *arguments: Tensor) -> Tensor:
        x, names = arguments[self.parameters.index("x")], self.parameters
        if self.omitted:
            arguments = tuple(
                a for a, n in zip(arguments, names, strict=True) if n not in self.omitted
            )
            names = tuple(name for name in names if name not in self.omitted)
        try:
            result = self._call(arguments)
        except (InputError, TrainingError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            given = zip(names, arguments, strict=True)
            call = ", ".join(f"{name} {tuple(value.shape)}" for name, value in given)
            raise InputError(
                f"{self.name}, called with {call}, raised {type(error).__name__}: {error}"
            ) from error
        result = self.checked(result, x.shape[0], x.dtype, x.device)
        if self.inspection.active and self.inspection.found is None:
            self._inspect(result, dict(zip(names, arguments, strict=True)))
        if self.inspection.surveying and not self.numpy_allowed:
            self.unread = frozenset(
                name
                for name in {"t", "x", "v", "u"}.intersection(self.parameters)
                if name not in names or not reads(self.fn, arguments, names.index(name))
            )
        return result

    def _call(self, arguments: tuple[Tensor, ...]) -> object:
        if self.convert is not None:
            return self.fn(*map(self.convert, arguments))
        try:
            return self.fn(*arguments)
        except (RuntimeError, TypeError, AttributeError) as error:
            if not self.numpy_allowed or not arguments[0].is_cpu:
                raise
            for convert in Tensor.detach, lambda x: x.detach().numpy():
                try:
                    result = self.fn(*map(convert, arguments))
                except Exception:  # The first error is the one to report.
                    continue
                self.convert = convert
                warnings.warn(
                    f"{self.name} uses NumPy, so it runs on the CPU only and training goes without"
                    " its gradient. That can cost an order of magnitude in accuracy where v depends"
                    " on many coordinates; write it with torch to avoid it",
                    RuntimeWarning,
                    stacklevel=2,
                )
                return result
            raise error

    def checked(
        self, result: object, rows: int, dtype: torch.dtype, device: torch.device
    ) -> Tensor:
        if (
            type(result) is Tensor
            and result.dtype is dtype
            and (shape := result.shape)[1:] in self.shapes
            and len(shape) > 1
            and shape[0] == rows
            and result.device == device
        ):
            return result
        if isinstance(result, np.ndarray) and self.numpy_allowed:
            result = torch.tensor(result, device=device)
        number = isinstance(result, numbers.Real) and not isinstance(result, bool)
        if number and ((1,) in self.shapes):
            return torch.full((rows, 1), float(result), dtype=dtype, device=device)  # type: ignore[arg-type]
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
        if (row["x"] < 0).any() and self.name in ("drift", "diffusion"):
            message += (
                ". A step can take a variance or a rate below 0: if a root or a logarithm is taken"
                " of one, clamp it first, as in x.clamp(min=0).sqrt()"
            )
        self.inspection.found = NonFiniteError(message, state, float(row["x"].abs().max()))


@dataclass
class Binder:
    """Makes an equation's callbacks. In `parameters`, "a" stands for v or u."""

    like: Tensor  # (1, d), of the run's type and device
    timed: bool  # An elliptic problem's callbacks are not given t.
    control_dim: int
    inspection: Inspection = field(default_factory=Inspection)

    def bind(
        self, name: str, fn: Any, parameters: Sequence[str], shapes: Any = ((), (1,))
    ) -> Callback:
        argument = "u" if self.control_dim else "v"
        names = tuple(argument if each == "a" else each for each in parameters)
        omitted: tuple[str, ...] = () if self.timed else ("t",)
        function: Callable[..., Any] = fn if callable(fn) else lambda *_: float(fn)
        if argument in names and _leaves_out(
            name, function, [n for n in names if n not in omitted]
        ):
            omitted += (argument,)
        return Callback(name, function, names, shapes, self.inspection, omitted)

    def data(self, name: str, fn: Any, parameters: Sequence[str]) -> Callback:
        callback = self.bind(name, fn, parameters)
        callback.numpy_allowed = True
        return callback


def _leaves_out(name: str, fn: Callable[..., Any], offered: list[str]) -> bool:
    """Whether fn takes one argument fewer than it is offered, which is then v or u."""
    try:
        signature = inspect.signature(fn)
    except (TypeError, ValueError):
        return False

    def takes(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    if takes(len(offered)) or not takes(len(offered) - 1):
        return False
    kept = [each for each in offered if each not in "vu"]
    for theirs, ours in zip(signature.parameters, kept, strict=False):
        if theirs != ours and theirs in (*offered, "t"):
            raise InputError(
                f"{name} takes ({', '.join(signature.parameters)}), but would be given"
                f" ({', '.join(kept)}). Write it as a function of ({', '.join(offered)})"
            )
    return True
