"""Calls a user's function and checks what comes back."""

import contextlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from .. import ops
from ..devices import CPU, blame_device, callers_default
from ..errors import InputError, TrainingError
from .independence import dependent_row
from .reading import reads
from .results import SCALAR, Results, Shapes
from .signatures import Call, read_signature, read_with_value

# A function may change its arguments in place, so it is given copies. For an x of more numbers than
# this, that would cost time: it then gets them only in its first calls, or if it has changed one.
_ALWAYS_COPIED, _WATCHED_CALLS = 2**14, 4
# NumPy's functions still take tensors, but say that PyTorch's hook for that is out of date. The
# user cannot mend it, and if they stop taking tensors, the callback is given arrays.
_NUMPYS_COMPLAINT = "__array_wrap__ must accept"
# Autograd says this of a constant that was made under torch.inference_mode.
_FROM_INFERENCE = "Inference tensors cannot be saved"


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
    probing: bool = False  # and whether their rows are independent


@dataclass
class Callback:
    """`fn` with protected arguments and a checked result.

    Attributes:
        parameters: the names of the arguments that the solver passes, in their order.
        call: those that `fn` is given.
        convert: what a `fn` that turned out to use NumPy needs done to its arguments.
        unread: those of t, x, v and u that a survey showed it to ignore.
        reversal: if `fn`'s time runs the other way, the horizon.
        delay: otherwise, `fn`'s time when the solver's is 0.
    """

    fn: Callable[..., Any]
    parameters: tuple[str, ...]
    call: Call
    results: Results
    inspection: Inspection = field(default_factory=Inspection)
    convert: Callable[[Tensor], Any] | None = None
    unread: frozenset[str] = frozenset()
    reversal: float | None = None
    delay: float = 0.0

    def __post_init__(self) -> None:
        self.name = self.results.name
        self._places = [self.parameters.index(name) for name in self.call.names]
        self._x = self.parameters.index("x")
        self._calls = 0
        self._overwrites = False
        self._may_round = True
        self._is_own_copy = False
        self._complaint: Literal["error", "ignore", "none"] = "error"

    @staticmethod
    def of(name: str, fn: Callable[..., Any], parameters: Sequence[str]) -> "Callback":
        """A scalar function that is no part of an equation."""
        call = read_signature(name, fn, parameters)
        return Callback(fn, tuple(parameters), call, Results(name, SCALAR))

    @property
    def reads_argument(self) -> bool:
        return not self.unread & {"v", "u"}

    def __call__(self, *arguments: Tensor) -> Tensor:
        if self.reversal is not None:
            arguments = (ops.clip(self.reversal - arguments[0], low=0), *arguments[1:])
        elif self.delay:
            arguments = (arguments[0] + self.delay, *arguments[1:])
        result = self._evaluate(*arguments)
        inspection = self.inspection
        if inspection.active and inspection.found is None:
            self._inspect(result, {self.parameters[k]: arguments[k] for k in self._places})
        if inspection.surveying and not self.results.arrays:
            self.unread = frozenset(
                name
                for k, name in enumerate(self.parameters)
                if name in ("t", "x", "v", "u")
                and (k not in self._places or not reads(self._call_directly, arguments, k))
            )
        if inspection.probing and dependent_row(self._evaluate, arguments) is not None:
            raise InputError(self._mixes_rows())
        return result

    def _evaluate(self, *arguments: Tensor) -> Tensor:
        x = arguments[self._x]
        given = [arguments[k] for k in self._places]
        try:
            result = self._call_quietly(given, x.numel())
            if x.dtype is torch.float64 and self._may_round:
                self._require_precision(result, given)
        except (InputError, TrainingError, MemoryError, torch.OutOfMemoryError):
            raise
        except Exception as error:
            blame_device(self.name, error, x.device, lambda: self._call_on_cpu(given))
            raise InputError(self._describe_error(error, given)) from error
        return self.results.read(result, x.shape[0], x.dtype, x.device)

    def _call_directly(self, *arguments: Tensor) -> Tensor:
        x = arguments[self._x]
        result = self._apply([arguments[k] for k in self._places])
        return self.results.read(result, x.shape[0], x.dtype, x.device)

    def _apply(self, given: Sequence[Any]) -> object:
        count = len(self.call.positional)
        named = dict(zip(self.call.keywords, given[count:], strict=True))
        with callers_default(given[0].device if isinstance(given[0], Tensor) else CPU):
            return self.fn(*given[:count], **named)

    def _call_on_copies(self, given: list[Tensor], size: int) -> object:
        """Call `fn` on copies of the arguments, where it might change them in place.

        `size` is the number of x's entries. It is no int while torch.export traces.
        """
        self._calls += 1
        if type(size) is not int or torch.is_inference_mode_enabled():
            return self._apply([each.clone() for each in given])
        watched = self._calls <= _WATCHED_CALLS
        copied = watched or self._overwrites or size <= _ALWAYS_COPIED
        copied = copied or any(each.is_inference() for each in given)
        passed = [each.clone() for each in given] if copied else given
        versions = [each._version for each in passed]
        result = self._apply(passed)
        if versions != [each._version for each in passed]:
            self._overwrites = True
            if not copied:
                raise InputError(
                    f"{self.name} changed an argument in place, which it had not done before, and"
                    " so spoiled the paths. Begin it with x = x.clone()"
                )
        # A change through x.numpy() leaves the version as it was.
        self._overwrites |= self.results.arrays and not isinstance(result, Tensor)
        return result

    def _call_quietly(self, given: list[Tensor], size: int) -> object:
        """Without NumPy's complaint about tensors. The first call shows whether there is one."""
        if self._complaint == "none":
            return self._call(given, size)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings(self._complaint, _NUMPYS_COMPLAINT, DeprecationWarning)
                result = self._call(given, size)
        except DeprecationWarning:
            if self._complaint == "ignore":
                raise
            self._complaint = "ignore"
            return self._call_quietly(given, size)
        if self._complaint == "error":
            self._complaint = "none"
        return result

    def _call(self, given: list[Tensor], size: int) -> object:
        if self.convert is not None:
            return self._apply([self.convert(each.clone()) for each in given])
        try:
            return self._call_on_copies(given, size)
        except (RuntimeError, TypeError, AttributeError) as error:
            if _FROM_INFERENCE in str(error) and not self._is_own_copy:
                from .snapshot import snapshot  # Most solves need no cloudpickle so early.

                self.fn = snapshot(self.fn)  # Its copies of the tensors are ordinary ones.
                self._is_own_copy = True
                return self._call(given, size)
            if not all(each.is_cpu for each in given) or not (
                conversion := self._find_conversion(given)
            ):
                raise
        self.convert, result = conversion
        warnings.warn(
            f"{self.name} uses NumPy, so it runs on the CPU only and training goes without"
            " its gradient. That can cost an order of magnitude in accuracy where v depends"
            " on many coordinates; write it with torch to avoid it",
            RuntimeWarning,
            stacklevel=2,
        )
        return result

    def _find_conversion(
        self, given: list[Tensor]
    ) -> tuple[Callable[[Tensor], Any], object] | None:
        """The change of its arguments that suits a `fn` in NumPy, and its result, if one does."""
        for convert in (Tensor.detach, lambda x: x.detach().numpy()) if self.results.arrays else ():
            with contextlib.suppress(Exception):  # The caller reports the first error.
                return convert, self._apply([convert(each.clone()) for each in given])
        return None

    def _call_on_cpu(self, given: list[Tensor]) -> None:
        """Raises unless a run on the CPU could make this call."""
        given = [each.cpu() for each in given]
        if self._find_conversion(given) is None:
            self._apply(given)

    def _require_precision(self, result: object, given: list[Tensor]) -> None:
        """Refuse float32 that was computed from float64 arguments. A mask or a constant is fine."""
        if not isinstance(result, Tensor) or result.dtype is torch.float64 or self.convert:
            return
        with torch.enable_grad():
            tracked = self._apply([each.detach().requires_grad_().clone() for each in given])
        if isinstance(tracked, Tensor) and tracked.requires_grad:
            raise InputError(f"{self.name} returned {result.dtype} in a {torch.float64} run")
        self._may_round = False

    def _describe_error(self, error: Exception, given: list[Tensor]) -> str:
        named = zip(self.call.names, given, strict=True)
        call = ", ".join(f"{name} {tuple(value.shape)}" for name, value in named)
        message = f"{self.name}, called with {call}, raised {type(error).__name__}: {error}"
        for name in self.call.defaulted[:1] if "NoneType" in message else ():
            message += (
                f". Its parameter {name} kept its default, since it is not named"
                f" {' or '.join(self.parameters)}"
            )
        return message

    def _mixes_rows(self) -> str:
        shared = self.results.shared
        fault = (
            f"{self.name} gives a result for one point that depends on the other points of the call"
            if shared is None
            else f"{self.name} returned shape {shared}, one result for all points, but it differs"
            " from point to point"
        )
        return (
            f"{fault}. Each row has its own t and x: reduce over dim=1, take a coordinate as"
            " x[:, 0], and branch with torch.where, not with `if`"
        )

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


def ignores_time(data: object, t: Tensor, x: Tensor) -> bool:
    """Whether a function of t and x, which has been called before, is sure to do so."""
    if not isinstance(data, Callback):
        return False
    if "t" not in data.call.names:
        return True
    return data.convert is None and not reads(data._call_directly, (t, x), 0)


@dataclass
class Binder:
    """Makes an equation's callbacks. In `parameters`, "a" stands for v or u."""

    like: Tensor  # (1, d), of the run's type and device
    finite_horizon: bool  # An elliptic problem's callbacks are not given t.
    control_dim: int
    reversal: float | None = None  # the horizon, if the user's time runs forward
    delay: float = 0.0  # otherwise, the user's time when the solver's is 0
    tracked: bool = False  # constants of the drift and the diffusion keep their autograd history
    inspection: Inspection = field(default_factory=Inspection)

    def bind(
        self, name: str, fn: Any, parameters: Sequence[str], shapes: Shapes = SCALAR
    ) -> Callback:
        argument = "u" if self.control_dim else "v"
        names = tuple(argument if each == "a" else each for each in parameters)
        function: Callable[..., Any] = fn if callable(fn) else lambda x: float(fn)
        call = read_signature(name, function, [n for n in names if self.finite_horizon or n != "t"])
        callback = Callback(function, names, call, Results(name, shapes), self.inspection)
        if "t" in call.names:
            callback.reversal = self.reversal
            callback.delay = self.delay
        return callback

    def takes_value(self, name: str, fn: Any) -> bool:
        """Whether it is a function of t and x that asks for v too."""
        return (
            callable(fn)
            and "v" in read_with_value(name, fn, "tx" if self.finite_horizon else "x").names
        )

    def data(self, name: str, fn: Any, parameters: Sequence[str]) -> Callback:
        """A function whose gradient the solver can do without, so that it may use NumPy."""
        callback = self.bind(name, fn, parameters)
        callback.results.arrays = True
        return callback
