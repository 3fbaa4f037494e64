"""The arguments of a family's `make`, and the problems that it gives for them."""

import inspect
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, unknown
from ..problems.definitions import Problem
from ..problems.system import System
from ..problems.validation import constant

Parameters = dict[str, Any]
Posed = Problem | System
_LEAST_SCALE = 0.25  # of the entries' root mean square, for the size of one
_RESERVED = "t", "x"


def is_numeric(value: Any) -> bool:
    """Whether it can have a derivative. Any other argument is passed on as it is."""
    if isinstance(value, Tensor):
        return value.is_floating_point()
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f"
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_numeric, value))
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def numbers_of(name: str, value: Any) -> Tensor:
    """A copy in float64 on the CPU."""
    return constant(f"the parameter {name}", value, infinite=True).clone()


def in_form_of(given: Any, values: Tensor) -> Any:
    """The values as the kind of object that was given for the parameter."""
    if isinstance(given, Tensor):
        return values.to(given.device, given.dtype, copy=True)
    if isinstance(given, np.ndarray):
        return values.numpy().astype(given.dtype)
    return values.tolist()


def members_of(problem: Posed) -> tuple[int, ...]:
    """The shape of its value at one point."""
    return (len(problem),) if isinstance(problem, System) else ()


class Maker:
    """Calls `make`, and holds it to one kind and dimension of problem."""

    def __init__(self, make: Callable[..., Posed]) -> None:
        if not callable(make):
            raise InputError(
                f"make must be a function from parameters to a problem, not {type(make).__name__}"
            )
        self._make = make
        self._outline: dict[str, Any] = {}
        declared = inspect.signature(make).parameters.values()
        self._takes_any = any(each.kind is each.VAR_KEYWORD for each in declared)
        named = [p for p in declared if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        self._names = [each.name for each in named]
        self._required = [each.name for each in named if each.default is each.empty]
        for name in set(self._names) & set(_RESERVED):
            raise InputError(f"make's parameter {name} needs another name: t and x are the points")

    def require_names(self, names: Iterable[str]) -> None:
        names = list(names)
        for name in names:
            if name not in self._names and not self._takes_any:
                raise unknown("parameter", name, self._names)
        if missing := [name for name in self._required if name not in names]:
            raise InputError(f"make needs a value for {' and '.join(missing)}")

    def checked(self, parameters: Mapping[str, Any]) -> Parameters:
        """Copies that need no gradient, and that no later change by the caller reaches."""
        self.require_names(parameters)
        own = dict(parameters)
        for name, value in parameters.items():
            if is_numeric(value) and not isinstance(value, numbers.Integral):
                own[name] = in_form_of(value, numbers_of(name, value))
        return own

    def __call__(self, parameters: Parameters) -> Posed:
        try:
            problem = self._make(**parameters)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"make raised {type(error).__name__}: {error}") from error
        if not isinstance(problem, Posed):
            raise InputError(f"make must return a problem, not {type(problem).__name__}")
        outline = {"kind": problem.kind, "dim": problem.dim}
        outline["control_dim"] = getattr(problem, "control_dim", 0)
        outline["number of members"] = sum(members_of(problem))
        self._outline = self._outline or outline
        for name, first in self._outline.items():
            if outline[name] != first:
                raise InputError(
                    f"make gave a problem whose {name} is {outline[name]}, after one with {first}."
                    " All problems of a family must be of one kind and dimension"
                )
        return problem


def tracked(name: str, given: Any) -> Tensor:
    """A leaf for autograd that can take the parameter's place."""
    values = numbers_of(name, given)
    if isinstance(given, Tensor):
        values = values.to(given)
    elif values.ndim:
        values = values.to(torch.get_default_dtype())
    return values.requires_grad_()


def scales_of(values: Tensor) -> Tensor:
    """The size of each entry of a parameter. With nothing to go by, it is 1."""
    finite = values.nan_to_num(0, 0, 0)
    return finite.abs().clamp(min=_LEAST_SCALE * float(finite.square().mean().sqrt()) or 1.0)
