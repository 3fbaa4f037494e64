"""Finds out whether a callback reads one of its arguments."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# These use a tensor's shape and type, and none of its numbers.
_BLIND = {"__get__", "__len__", "size", "dim", "zeros_like", "ones_like", "full_like"}
_PROPERTIES = {"shape", "dtype", "device", "ndim"}


class _Watch(TorchFunctionMode):
    def __init__(self, watched: Tensor) -> None:
        super().__init__()
        self.watched = watched
        self.touched = False

    def _holds(self, value: Any) -> bool:
        if isinstance(value, dict):
            value = list(value.values())
        return (
            any(map(self._holds, value))
            if isinstance(value, list | tuple)
            else value is self.watched
        )

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        blind = name in _BLIND and (name != "__get__" or func.__self__.__name__ in _PROPERTIES)
        self.touched |= self._holds([args[blind:], kwargs])
        return func(*args, **kwargs)


def reads(function: Callable[..., Tensor], arguments: Sequence[Tensor], position: int) -> bool:
    """True unless no operation is given the argument and the result ignores a NaN there.

    Comparing results alone would miss a dependence that happens to vanish at the values tried.
    """
    given = [each.clone() for each in arguments]
    with _Watch(given[position]) as watch:
        result = function(*given)
    if watch.touched:
        return True
    given = [each.clone() for each in arguments]
    given[position].fill_(torch.nan)
    return not result.equal(function(*given))


class ColumnWatch(_Watch):
    """Notes which columns of an (n, m) tensor are read. Only indexing can leave any out."""

    def __init__(self, watched: Tensor) -> None:
        super().__init__(watched)
        self._indexed: set[int] = set()

    @property
    def columns(self) -> set[int]:
        return set(range(self.watched.shape[1])) if self.touched else self._indexed

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        indexes = func is Tensor.__getitem__ and args[0] is self.watched
        parts = args[1] if indexes and isinstance(args[1], tuple) else args[1:2]
        if not indexes or any(isinstance(part, Tensor) for part in parts):
            return super().__torch_function__(func, types, args, kwargs)
        numbers = torch.arange(self.watched.shape[1]).expand(self.watched.shape)
        self._indexed.update(numbers[args[1]].unique().tolist())
        return func(*args)
