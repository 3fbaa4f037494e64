"""`Family`: a problem as a function of its parameters."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..config import Config, given
from ..errors import AccuracyWarning
from ..problems.system import System
from ..problems.traits import LOW
from ..run.solve import solve
from ..solution import Solution
from .anchor import Anchor
from .fit import Fit, fit_parameters
from .observation import Observation
from .parameters import Maker, Parameters, Posed, is_numeric
from .request import Request, read_request

_TIGHT = 1e-4  # the tolerance of solves on a lattice whose differences are taken
_REMEMBERED = 32  # requests whose last solve is kept


class Sensitivities(NamedTuple):
    """The value at n points, and its derivatives. They are arrays if x was one.

    For a system, an axis for the members follows that of the points.

    Attributes:
        value: (n,).
        by: for each parameter, the (n, *its shape) derivative.
        error: the estimated absolute error of each of those.
        doubts: reasons to distrust any of it.
    """

    value: Tensor
    by: dict[str, Tensor]
    error: dict[str, Tensor]
    doubts: list[str]


def _warn(doubts: list[str]) -> None:
    for doubt in doubts:
        warnings.warn(doubt, AccuracyWarning, stacklevel=3)


def _is_linear(problem: Posed) -> bool:
    """Whether paths do without v̂, as far as the problem's outline shows."""
    parts = "control_dim", "gradient_source", "exercise"
    return not any(getattr(problem, name, None) for name in parts)


class Family:
    """The problems that `make(**parameters)` gives. Each solve reuses what earlier ones found.

    ```python
    import drdm_fast as drdm

    def call(vol, strike):
        return drdm.ParabolicProblem(
            dim=1,
            horizon=1.0,
            diffusion=lambda t, x: vol * x,
            terminal=lambda x: (x - strike).relu(),
            start=100.0,
        )

    risks = drdm.Family(call).sensitivities(0.0, [100.0], vol=0.2, strike=100.0)
    print(risks.by["vol"], risks.error["vol"])  # 39.7
    ```

    Args:
        make: returns a problem of one kind and dimension. A parameter is a number, or a tensor, an
            array or a list of them. Any other argument is passed on, and has no derivative.
        **settings: any of `Config`'s, for all solves.
    """

    def __init__(self, make: Callable[..., Posed], **settings: Any) -> None:
        self._make = Maker(make)
        self._settings = given(Config(**settings))
        self._last: Solution | None = None
        self._solved: list[tuple[Request, Solution]] = []
        self._anchors: list[Anchor] = []

    def solve(self, **parameters: Any) -> Solution:
        """The `Solution` of `make(**parameters)`, with the last one as its guess."""
        problem = self._make(self._make.checked(parameters))
        self._last = solve(problem, guess=self._last, **self._settings)
        return self._last

    def value(self, t: Any = None, x: Any = None, **parameters: Any) -> Tensor:
        """v at the points, of shape (n,) and in float64. The problem's `start` plays no part.

        Autograd differentiates it once in any parameter that requires a gradient. Within 10⁻⁴ of
        parameters that it has just solved for, it follows its derivatives. So an optimiser's
        differences give those, however short its step is.

        Args:
            t: as for `Solution.value`, before the horizon or after the initial time.
            x: as for `Solution.value`.
        """
        plain = self._make.checked(parameters)
        request, asked = read_request(self._make(plain), t, x)
        anchor, changes = self._near(plain, request)
        for name, each in parameters.items() if torch.is_grad_enabled() else ():
            if isinstance(each, Tensor) and each.requires_grad:
                live = each.double().cpu()
                changes[name] = changes.get(name, 0.0) + (live - live.detach())
        derivatives = anchor.derivatives(list(changes))
        _warn(anchor.doubts + anchor.doubts_of(derivatives))
        value = anchor.values.value.clone()
        for name, change in changes.items():
            value = value + derivatives[name].value.reshape(len(value), -1) @ change.flatten()
        value = value.view(-1, *anchor.shape)
        return asked._replace(numpy=asked.numpy and not value.requires_grad).returned(value)

    def sensitivities(self, t: Any = None, x: Any = None, **parameters: Any) -> Sensitivities:
        """The value and its derivatives in all the given parameters. The arguments are those of
        `value`."""
        plain = self._make.checked(parameters)
        request, asked = read_request(self._make(plain), t, x)
        anchor, _ = self._near(plain, request, exactly=True)
        derivatives = anchor.derivatives([name for name in plain if is_numeric(plain[name])])
        doubts = anchor.doubts + anchor.doubts_of(derivatives)
        _warn(doubts)

        def returned(result: Tensor) -> Any:
            return asked.returned(result.unflatten(0, (-1, *anchor.shape)).clone())

        return Sensitivities(
            returned(anchor.values.value),
            {name: returned(each.value) for name, each in derivatives.items()},
            {name: returned(each.error) for name, each in derivatives.items()},
            doubts,
        )

    def fit(
        self,
        observations: Observation | Sequence[Observation],
        guess: Mapping[str, Any],
        bounds: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> Fit:
        """The parameters whose values are nearest to the observed ones, by least squares.

        Args:
            observations: one, or a list.
            guess: a first value for each parameter that is to be fitted.
            bounds: (low, high) for any of them. Either may be None.
        """
        shown = self._settings.get("progress", True)
        fit = fit_parameters(self._make, self._solve_for, observations, guess, bounds or {}, shown)
        _warn(fit.doubts)
        return fit

    def _near(
        self, parameters: Parameters, request: Request, exactly: bool = False
    ) -> tuple[Anchor, dict[str, Tensor]]:
        """An anchor for the request, and how the parameters differ from its own."""
        for anchor in self._anchors:
            changes = anchor.changes_to(parameters) if anchor.request.same_as(request) else None
            if changes is not None and not (changes and exactly) and anchor.is_current():
                return anchor, changes
        anchor = Anchor(self._make, self._solve_for, parameters, request)
        self._anchors = [anchor, *self._anchors[: _REMEMBERED - 1]]
        return anchor, {}

    def _solve_quietly(self, problem: Posed, guess: Solution | None, **usual: Any) -> Solution:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # They are passed on as doubts.
            return solve(problem, Config(**usual | self._settings), guess=guess, progress=False)

    def _solve_for(self, problem: Posed, request: Request | None) -> Solution:
        """With the last solve for the same times and points as its guess. With no request, it is
        for a difference between whole solves, and so as accurate as is cheap."""
        if request is None:
            return self._solve_quietly(problem, None, tolerance=_TIGHT * (problem.dim <= LOW))
        assert not isinstance(problem, System)
        known = [pair for pair in self._solved if pair[0].same_as(request)]
        duration = getattr(problem, "horizon", 0.0) - problem._begin
        alike = [pair for pair in known if pair[1]._model.blueprint.horizon == duration]
        guess = next((solution for _, solution in alike + known), None)
        aim = "value" if _is_linear(problem) or problem.dim <= LOW else "solution"
        solution = self._solve_quietly(problem, guess, aim=aim)
        others = [pair for pair in self._solved if not any(pair is each for each in alike)]
        self._solved = [(request, solution), *others[: _REMEMBERED - 1]]
        return solution
