"""Where paths begin: at given points, at drawn ones, or all over a domain."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import ops
from ..errors import InputError
from .callbacks import Callback, Inspection
from .domains import Region, Shape
from .validation import constant


class Start:
    points: Tensor | None = None  # (k, d), if the start was given as points
    by_path = False  # each point is a function of its path's number, and of no other draw

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        """`rows` of a draw of `total` starting points, from the key's first path on."""
        raise NotImplementedError

    def layered(self, x: Tensor, key: ops.Key) -> Tensor:
        """Drawn points as starts of paths that must cover the whole of a domain."""
        return x


@dataclass
class _Points(Start):
    points: Tensor

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        count, device = len(self.points), self.points.device
        order = torch.randperm(count, generator=key.generator(device), device=device)
        return self.points[order.repeat(-(-total // count))[key.first_path :][:rows]]


@dataclass
class Everywhere(Start):
    region: Region
    by_default: bool = False
    by_path = True

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        return self.region.sample(rows, key)

    def layered(self, x: Tensor, key: ops.Key) -> Tensor:
        return self.region.layered(x, key) if self.by_default else x


@dataclass
class _Drawn(Start):
    function: Callable[[int, torch.Generator], Tensor]
    like: Tensor  # (1, d)
    inspection: Inspection

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        device, dtype = self.like.device, self.like.dtype
        try:
            # Factories that name no device or type follow the run's.
            with contextlib.nullcontext() if self.like.is_cpu else device, _default_dtype(dtype):
                points = self.function(total, key.generator(device))
        except Exception as error:
            raise InputError(
                f"start(n, generator) raised {type(error).__name__}: {error}"
            ) from error
        if isinstance(points, Tensor):
            points = points.detach().to(device, dtype)
        check = Callback("start", self.function, (), (self.like.shape[1:],), self.inspection)
        points = check.checked(points, total, dtype, device)
        if self.inspection.active and not points.isfinite().all():
            raise InputError("start returned a non-finite point")
        return points[key.first_path :][:rows]


def check_start(start: Any, dim: int) -> None:
    if isinstance(start, Shape):
        if not start._region(dim).bounded:
            raise InputError("start cannot be sampled: give a finite Box, a Ball or a Shell")
    elif isinstance(start, Distribution):
        if (shape := tuple(start.batch_shape + start.event_shape)) not in ((), (dim,)):
            raise InputError(f"start must draw numbers or ({dim},) vectors, not shape {shape}")
    elif not callable(start):
        shape = tuple(constant("start", start).shape)
        if shape and (len(shape) > 2 or shape[-1] != dim or 0 in shape):
            raise InputError(f"start must be ({dim},) or (k, {dim}), or a number, not {shape}")


def bind_start(start: Any, like: Tensor, inspection: Inspection) -> Start:
    dim = like.shape[1]
    if isinstance(start, Shape):
        return Everywhere(start._region(dim).to(like))
    if isinstance(start, Distribution):
        return _Drawn(lambda n, generator: _sample(start, n, dim, generator), like, inspection)
    if callable(start):
        return _Drawn(start, like, inspection)
    points = constant("start", start).to(like)
    return _Points(points.reshape(-1, dim) if points.ndim else points.repeat(1, dim))


def _sample(law: Distribution, rows: int, dim: int, generator: torch.Generator) -> Tensor:
    """A distribution knows only the global generators, so they are seeded and then put back."""
    gpus = [generator.device.index or 0] if generator.device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        for each in torch.default_generator, *(torch.cuda.default_generators[k] for k in gpus):
            each.manual_seed(generator.initial_seed())
        return law.sample((rows,) if law.batch_shape + law.event_shape else (rows, dim))


@contextlib.contextmanager
def _default_dtype(dtype: torch.dtype) -> Iterator[None]:
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)
