"""A solution's values, derivatives and controls at given times and points."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..config import Config
from ..devices import cpu_by_default, default_dtype
from ..errors import AccuracyWarning, InputError
from ..memory import available_bytes, require_memory
from ..model.model import Model
from ..problems.conditions.exercise import SAME_TIME
from ..problems.equation import Equation
from ..solvers.base import History
from ..trust.report import Report
from ..trust.simulator import Simulator
from . import derivatives
from .arguments import checked_arguments, concrete, is_transformed
from .extension import Extensions
from .function import ValueFunction

_HESSIAN_COPIES = 3  # while its rows and its chunks are joined
_CHUNK = 2**22  # numbers in the widest layer of one chunk of points


def _solving(transformed: bool, call: Callable[[], Any]) -> Any:
    """Make a call that may solve. No solve can run under torch.func, which is per thread."""
    if not transformed:
        return call()
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(call).result()


class Evaluation:
    """The part of `Solution` that needs no paths."""

    def __init__(
        self,
        model: Model,
        equation: Equation | None,
        config: Config,
        history: History,
        summary: dict[str, Any],
    ) -> None:
        self._model = model
        self._function = ValueFunction(model, equation)
        self.config = config
        self.history = history
        self.summary = summary
        self._simulator: Simulator | None = None
        # One that is still in training has no reach yet.
        self._extensions = Extensions(self._function, config) if summary else None
        self._warned = False
        self._told_of_aim = False

    def value(self, t: Any = None, x: Any = None) -> Tensor:
        """v̂, of shape (n,). Autograd and torch.func differentiate it in t and x, to any order.

        Args:
            t: a number, or (n,). An elliptic solution takes none.
            x: (n, d) points, or one point of shape (d,). `Solution` lists other forms.
        """
        return self._evaluate(lambda v, t, x: v(t, x)[:, 0], t, x, at_any_time=False)

    def gradient(self, t: Any = None, x: Any = None) -> Tensor:
        """∇ₓv̂, of shape (n, d). The arguments are those of `value`."""
        return self._evaluate(ValueFunction.gradient, t, x)

    def hessian(self, t: Any = None, x: Any = None) -> Tensor:
        """∇ₓ²v̂, of shape (n, d, d). The arguments are those of `value`. Its error is not judged.

        Least squares is too rough for this and for `time_derivative`. So the first call of either
        then trains a network, unless the run had `aim="value"` or named its method.
        """
        points = checked_arguments(self._model, t, x).x
        needed = _HESSIAN_COPIES * points.numel() * points.shape[1] * points.dtype.itemsize
        what = "a Hessian of shape ({0}, {1}, {1})".format(*points.shape)
        device = self._model.approximation.scale.device
        require_memory(needed, available_bytes(device), device, what, "Ask for fewer points.")
        return self._smooth(t, x)._evaluate(derivatives.hessian, t, x)

    def time_derivative(self, t: Any, x: Any = None) -> Tensor:
        """∂t v̂, of shape (n,). The arguments are those of `value`. Its error is not judged.

        It is taken from the equation where that is more accurate than autograd, so a solution that
        was loaded needs its problem.
        """
        if not self._model.blueprint.takes_time:
            raise InputError("an elliptic solution has no time")
        smooth = self._smooth(t, x)
        return smooth._evaluate(lambda *at: derivatives.time_derivative(*at)[:, 0], t, x)

    def control(self, t: Any, x: Any = None) -> Tensor:
        """The learned feedback control, of shape (n, m). The arguments are those of `value`."""
        blueprint = self._model.blueprint
        if not blueprint.control_dim:
            raise InputError(f"only a control problem has a control; this one is {blueprint.kind}")
        return self._evaluate(ValueFunction.control, t, x)

    def _require_inside(self, x: Tensor, first: int = 0, past_the_edge: bool = True) -> None:
        """Unless `past_the_edge` is cleared, points may lie where the start reached outside."""
        answered = past_the_edge and self._model.blueprint.start_is_cut
        if (region := self._function.region) is not None and not answered:
            for row in region.outside(x).nonzero()[:1]:
                raise InputError(f"point {first + int(row) + 1} of x is outside the domain")

    def _chunks(self, t: Tensor, x: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """The first row of each, and copies of its times and points on the model's device."""
        rows = max(1, _CHUNK // max(x.shape[1], self._model.approximation.width))
        for index, (times, points) in enumerate(zip(t.split(rows), x.split(rows), strict=True)):
            yield index * rows, times.clone(), points.to(t.device, copy=True)

    def _cover(self, t: Tensor, x: Tensor) -> bool:
        """Whether any point lies beyond where it was solved. It is then extended to there."""
        if transformed := is_transformed(t, x):
            both = concrete(torch.cat([t, x.to(t.device)], 1)).reshape(-1, 1 + x.shape[1])
            t, x = both.split([1, x.shape[1]], 1)
        beyond = []
        for first, times, points in self._chunks(t.detach(), x.detach()):
            if not transformed:
                self._require_inside(points, first)
            (rows,) = self._function.is_beyond(times, points).nonzero().T
            beyond.append((times[rows], points[rows], first + rows))
        times, points, rows = map(torch.cat, zip(*beyond, strict=True))
        if self._extensions is None or not len(rows):
            return False
        if self._model.blueprint.as_trained:
            self._warn_of_guess(int(rows[0]))
            return False
        places = map(torch.func.debug_unwrap, (times, points, rows))
        _solving(transformed, functools.partial(self._extensions.cover, *places))
        return True

    def _warn_of_guess(self, row: int) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(
                f"point {row + 1} of x is far from where the training paths went, so the result"
                " there is a guess. Solve again with a start that covers it",
                AccuracyWarning,
                stacklevel=5,
            )

    def _smooth(self, t: Any, x: Any) -> "Evaluation":
        """The solution that is to give second derivatives at these arguments."""
        if self._model.approximation.good_curvature:
            return self
        asked = checked_arguments(self._model, t, x)
        transformed = is_transformed(asked.t, asked.x)
        if smooth := _solving(transformed, lambda: self._extensions and self._extensions.smooth):
            return smooth
        warnings.warn(
            "this solution fits each time by itself, so its Hessian and its derivative in time"
            ' can be tens of percent off. Solve with method="network" for these',
            AccuracyWarning,
            stacklevel=3,
        )
        return self

    def _warn_if_unjudged(self) -> None:
        self._told_of_aim = True
        if "doubts" not in self.summary or Report.of(self.summary).rest:
            return
        reason = "the rest cannot be judged for this problem"
        if self.config.aim == "value":
            reason = 'its aim was "value". Solve with aim="solution" for the rest'
        if not self.summary["doubts"] or self.config.aim == "value":
            warnings.warn(
                "this result may be far off: the run judged only the value at the start, since "
                + reason,
                AccuracyWarning,
                stacklevel=4,
            )

    def _evaluate(
        self,
        query: Callable[[ValueFunction, Tensor, Tensor], Tensor],
        t: Any,
        x: Any,
        at_any_time: bool = True,
    ) -> Any:
        """It goes beyond the value at the start `at_any_time`, or else only between the start and
        the horizon."""
        asked = checked_arguments(self._model, t, x)
        t, x = asked.t, asked.x
        if not self._told_of_aim:
            times = concrete(t) / self._model.blueprint.horizon
            if at_any_time or ((times > SAME_TIME) & (times < 1)).any():
                self._warn_if_unjudged()
        results = []
        transformed = is_transformed(t, x)
        tracked = transformed or (torch.is_grad_enabled() and (t.requires_grad or x.requires_grad))
        # Plain PyTorch, so that any derivative or transform of the result works.
        with (
            torch.inference_mode(False)
            if torch.is_inference_mode_enabled()
            else contextlib.nullcontext(),
            torch.set_grad_enabled(tracked),
            ops.use_backend("reference"),
            cpu_by_default(),
            default_dtype(x.dtype),
            ops.full_precision(),
        ):
            extensions = self._extensions if self._cover(t, x) else None
            for _, times, points in self._chunks(t, x):
                result = query(self._function, times, points)
                for extension, rows in extensions.share_out(times, points) if extensions else ():
                    if transformed or rows.any():
                        theirs = query(extension.function, *extension.arguments(times, points))
                        rows = rows.view(-1, *[1] * (result.ndim - 1))
                        result = torch.where(rows, theirs.to(result), result)
                results.append(result.to(x.device))
        return asked.returned(torch.cat(results))
