"""Copies functions together with all the data that they read.

A Python function looks its variables up each time that it is called. Without a copy, a solution
would change when its user went on to the next strike.
"""

import contextlib
import copy
import hashlib
import inspect
import io
import pickle
import sys
import sysconfig
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import torch
from torch import Tensor

T = TypeVar("T")
_LIBRARIES = (
    str(Path(__file__).parents[1] / "_")[:-1],
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


def _is_users(module: object) -> bool:
    file = getattr(module, "__file__", None)
    return bool(file) and not str(file).startswith(_LIBRARIES) and "-packages" not in str(file)


def _taken(shared: list[Any], index: int) -> Any:
    return shared[index]


class _Copier(cloudpickle.Pickler):
    """Pickles for this process alone, so whatever need not or cannot be pickled is set aside."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.aside: list[Any] = []
        self._tensors: dict[int, tuple[Tensor, int]] = {}

    def _set_aside(self, value: Any) -> int:
        self.aside.append(value)
        return len(self.aside) - 1

    def persistent_id(self, value: Any) -> int | None:
        if value is self.aside or isinstance(value, type | types.ModuleType | BaseException):
            return self._set_aside(value)
        if not isinstance(value, Tensor):
            return None
        if id(value) not in self._tensors:
            own = value.detach().clone() if type(value) is Tensor else copy.deepcopy(value)
            self._tensors[id(value)] = value, self._set_aside(own)
        return self._tensors[id(value)][1]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            with _by_value(sys.modules.get(value.__module__)):
                return super().reducer_override(value)
        if type(value) in self.dispatch_table and not isinstance(value, io.IOBase):
            return NotImplemented
        try:
            reduced = value.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        except Exception:  # It is a lock, a file, or an object of a compiled library.
            reduced = ""
        # A name stands for something that is to be imported.
        is_shared = isinstance(reduced, str)
        return (_taken, (self.aside, self._set_aside(value))) if is_shared else reduced


@contextlib.contextmanager
def _by_value(module: Any) -> Iterator[None]:
    """A library's functions go by their names, and those in a user's own files by their code."""
    registers = (
        _is_users(module) and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
    )
    if registers:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        if registers:
            cloudpickle.unregister_pickle_by_value(module)


def _comparable(shared: Any) -> object:
    if isinstance(shared, Tensor):
        return shared.shape, shared.tolist()
    if inspect.isroutine(shared) or isinstance(shared, type | types.ModuleType | torch.dtype):
        return id(shared)
    raise TypeError("an object that cannot be copied may have changed unseen")


def contents_of(value: Any) -> object:
    """What a snapshot would hold of it now, with its functions' variables, for comparing. If that
    is unknown, it equals nothing."""
    file = io.BytesIO()
    copier = _Copier(file)
    try:
        copier.dump(value)
        aside = [_comparable(each) for each in copier.aside if each is not copier.aside]
    except Exception:
        return object()
    return hashlib.sha256(file.getvalue() + pickle.dumps(aside)).digest()


def snapshot(value: T) -> T:
    """A deep copy. It shares classes, modules and objects that cannot be copied."""
    file = io.BytesIO()
    copier = _Copier(file)

    class Reader(pickle.Unpickler):
        def persistent_load(self, index: int) -> Any:
            return copier.aside[index]

    try:
        with torch.inference_mode(False):
            copier.dump(value)
        return Reader(io.BytesIO(file.getvalue())).load()
    except Exception as error:  # An object's own methods can raise anything, and a solve is dear.
        warnings.warn(
            f"the problem's functions could not be copied ({error!r}), so its solution will change"
            " if the variables that they read do",
            RuntimeWarning,
            stacklevel=2,
        )
        return value
