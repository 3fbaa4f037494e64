"""What a family is fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from ..problems.validation import as_tensor
from .parameters import Maker, Parameters, members_of
from .request import Request, read_request


@dataclass(frozen=True, eq=False)
class Observation:
    """Measured values of v. For an elliptic problem, write `Observation(x, values)`.

    Args:
        t: as for `Solution.value`.
        x: n points, as for `Solution.value`.
        values: (n,), or (n, m) for a system. Give what was not measured the weight 0.
        given: arguments of `make` that hold for these values, and are not fitted.
        weights: of that shape or a number, by which the misses are multiplied. One over each
            value's standard deviation is best.
    """

    t: Any
    x: Any
    values: Any = None
    given: Mapping[str, Any] = field(default_factory=dict)
    weights: Any = 1.0


class Data(NamedTuple):
    """Checked observations that share their `given` arguments. Both tensors are flat, by
    point and then by member."""

    request: Request
    values: Tensor
    weights: Tensor
    given: Parameters


def _column(name: str, numbers: Any, shape: tuple[int, ...], shared: bool) -> Tensor:
    column = as_tensor(name, numbers).detach().cpu()
    count = torch.Size(shape).numel()
    if shared and not column.ndim:
        column = column.expand(count)
    if column.squeeze().shape not in (torch.empty(shape).squeeze().shape, (count,)):
        raise InputError(
            f"{name} must have shape {shape}, one for each point, not {tuple(column.shape)}"
        )
    column = column.flatten()
    for row in (~column.isfinite()).nonzero()[:1]:
        raise InputError(
            f"{name} must be finite, but number {int(row) + 1} is {float(column[row])}"
        )
    return column


def _read(observation: Observation, make: Maker, guess: Parameters) -> Data:
    if not isinstance(observation, Observation):
        raise InputError(f"it must be a drdm.Observation, not {type(observation).__name__}")
    if not isinstance(observation.given, Mapping):
        raise InputError("given must be a dict from names to values")
    for name in observation.given.keys() & guess.keys():
        raise InputError(f"{name} is both given and to be fitted")
    parameters = make.checked({**guess, **observation.given})
    t, x, values = observation.t, observation.x, observation.values
    if values is None:
        t, x, values = None, t, x
    problem = make(parameters)
    request, asked = read_request(problem, t, x)
    shape = asked.shape + members_of(problem)
    values = _column("values", values, shape, shared=False)
    weights = _column("weights", observation.weights, shape, shared=True)
    if (weights < 0).any():
        raise InputError("weights must not be negative")
    return Data(request, values, weights, {name: parameters[name] for name in observation.given})


def read_observations(observations: Any, make: Maker, guess: Parameters) -> list[Data]:
    listed = list(observations) if isinstance(observations, list | tuple) else [observations]
    if not listed:
        raise InputError("a fit needs at least one Observation")
    data = []
    for number, observation in enumerate(listed, 1):
        try:
            data.append(_read(observation, make, guess))
        except InputError as error:
            raise InputError(f"observation {number}: {error}") from error
    return data


def _is_same(first: Parameters, second: Parameters) -> bool:
    return first.keys() == second.keys() and all(
        own is second[name] or (isinstance(own, int | float | str) and own == second[name])
        for name, own in first.items()
    )


def pooled(data: list[Data]) -> list[tuple[Tensor, Request, Parameters]]:
    """For each problem that has to be solved: the rows of all values that it gives, with their
    times and points, and what is given for it."""
    rows = torch.arange(sum(len(each.values) for each in data)).split([len(e.values) for e in data])
    groups: list[list[int]] = []
    for number, each in enumerate(data):
        group = next((g for g in groups if _is_same(data[g[0]].given, each.given)), None)
        groups += [[number]] if group is None else []
        if group is not None:
            group.append(number)
    return [
        (
            torch.cat([rows[k] for k in group]),
            Request._make(map(torch.cat, zip(*(data[k].request for k in group), strict=True))),
            data[group[0]].given,
        )
        for group in groups
    ]
