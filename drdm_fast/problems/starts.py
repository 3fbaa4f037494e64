"""Where paths begin: at given points, at drawn ones, or all over a domain."""

import contextlib
import functools
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import ops
from ..devices import CPU, blame_device, default_dtype
from ..errors import InputError
from .callbacks import Inspection
from .domains import Region, Shape
from .results import Results, state_shapes
from .signatures import read_signature
from .validation import constant

_FEW = 16  # points that show whether two draws are the same


class Start:
    points: Tensor | None = None  # (k, d), if the start was given as points
    by_path = False  # each point is a function of its path's number, and of no other draw

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        """`rows` of a draw of `total` starting points, from the key's first path on."""
        raise NotImplementedError

    def with_boundary_layer(self, x: Tensor, key: ops.Key) -> Tensor:
        """Drawn points as starts of paths that must cover the whole of a domain."""
        return x

    def follows_generator(self) -> bool:
        """Whether its points depend on nothing but the generator that it is given."""
        return True


@dataclass
class _Points(Start):
    points: Tensor

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        count = len(self.points)
        device = self.points.device
        order = torch.randperm(count, generator=key.generator(device), device=device)
        return self.points[order.repeat(-(-total // count))[key.first_path :][:rows]]


@dataclass
class Everywhere(Start):
    region: Region
    by_default: bool = False
    by_path = True

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        return self.region.sample(rows, key)

    def with_boundary_layer(self, x: Tensor, key: ops.Key) -> Tensor:
        return self.region.with_boundary_layer(x, key) if self.by_default else x


class _Drawn(Start):
    """The global generators are seeded for each draw, and then put back."""

    def __init__(self, function: Callable[..., Any], like: Tensor, inspection: Inspection) -> None:
        self.function = function
        self.like = like
        self.inspection = inspection
        self.call = read_signature("start", function, ("n", "generator"))
        self.results = Results("start", state_shapes(like.shape[1]), constants=False, arrays=True)

    def _call(self, total: int, generator: torch.Generator, device: torch.device) -> Any:
        given = {"n": total, "generator": generator}
        # Factories that name no device or type follow the run's.
        place = contextlib.nullcontext() if device.type == "cpu" else device
        with place, default_dtype(self.like.dtype):
            return self.function(
                *(given[name] for name in self.call.positional),
                **{name: given[name] for name in self.call.keywords},
            )

    def _drawn(self, total: int, generator: torch.Generator) -> Any:
        try:
            return self._call(total, generator, self.like.device)
        except Exception as error:
            on_cpu = functools.partial(self._call, total, ops.Key().generator(), CPU)
            blame_device("start", error, self.like.device, on_cpu)
            raise InputError(
                f"start(n, generator) raised {type(error).__name__}: {error}"
            ) from error

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        device = self.like.device
        dtype = self.like.dtype
        generator = key.generator(device)
        # A function that draws from both kinds of generator must not get the same numbers twice.
        with _seed_generators(generator.initial_seed() + ("generator" in self.call.names), device):
            points = self._drawn(total, generator)
        if isinstance(points, Tensor):
            points = points.detach().to(device, dtype)
        points = self.results.read(points, total, dtype, device)
        if self.inspection.active and not points.isfinite().all():
            raise InputError("start returned a non-finite point")
        return points[key.first_path :][:rows]

    def follows_generator(self) -> bool:
        def drawn(seed: int) -> Tensor:
            with _seed_generators(seed, self.like.device):
                return torch.as_tensor(self._drawn(_FEW, ops.Key().generator(self.like.device)))

        return drawn(0).equal(drawn(1))


class _Sampled(_Drawn):
    """A torch distribution, of numbers or of points."""

    def __init__(self, law: Distribution, like: Tensor, inspection: Inspection) -> None:
        more = () if law.batch_shape + law.event_shape else like.shape[1:]
        super().__init__(lambda n: law.sample((n, *more)), like, inspection)

    def follows_generator(self) -> bool:
        return True


class Moved(Start):
    """Another start's points, after a function of them."""

    def __init__(self, start: Start, move: Callable[[Tensor], Tensor]) -> None:
        self.start = start
        self.move = move
        self.points = None if start.points is None else move(start.points)

    def draw(self, rows: int, total: int, key: ops.Key) -> Tensor:
        return self.move(self.start.draw(rows, total, key))

    def follows_generator(self) -> bool:
        return self.start.follows_generator()


def check_start(start: Any, dim: int) -> None:
    if isinstance(start, Shape):
        if not start._region(dim).bounded:
            raise InputError("start cannot be sampled: give a finite Box, a Ball or a Shell")
    elif isinstance(start, Distribution):
        if (shape := tuple(start.batch_shape + start.event_shape)) not in ((), (dim,)):
            raise InputError(f"start must draw numbers or ({dim},) vectors, not shape {shape}")
    elif not callable(start):
        shape = tuple(constant("start", start).shape)
        shape += (1,) * (dim == 1 and len(shape) == 1)
        if shape and (len(shape) > 2 or shape[-1] != dim or 0 in shape):
            raise InputError(f"start must be ({dim},) or (k, {dim}), or a number, not {shape}")


def bind_start(start: Any, like: Tensor, inspection: Inspection) -> Start:
    dim = like.shape[1]
    if isinstance(start, Shape):
        return Everywhere(start._region(dim).to(like))
    if isinstance(start, Distribution):
        return _Sampled(start, like, inspection)
    if callable(start):
        return _Drawn(start, like, inspection)
    points = constant("start", start).to(like)
    return _Points(points.reshape(-1, dim) if points.ndim else points.repeat(1, dim))


@contextlib.contextmanager
def _seed_generators(seed: int, device: torch.device) -> Iterator[None]:
    """Seed the global generators of PyTorch, NumPy and Python for a while."""
    gpus = [device.index or 0] if device.type == "cuda" else []
    of_numpy = np.random.get_state()
    of_python = random.getstate()
    try:
        with torch.random.fork_rng(gpus):
            for each in torch.default_generator, *(torch.cuda.default_generators[k] for k in gpus):
                each.manual_seed(seed)
            np.random.seed(divmod(seed, 2**32))
            random.seed(seed)
            yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)
