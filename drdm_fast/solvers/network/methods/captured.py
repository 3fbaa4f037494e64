"""The minimax loop with each iteration replayed as a CUDA graph, which saves the host's launches.

It has never run on a GPU, so no solve uses it. `benchmarks.gpu_report` times it beside the plain
loop.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .... import ops
from ....distributed import World
from ....errors import InputError
from ....model.model import Model
from ....problems.equation import Equation
from ...own import OwnParts
from ..settings import Settings
from .batch import Shard
from .minimax import Minimax

_WARM_UP = 3  # plain iterations, in which the libraries set up what they may not during a capture


class _HeldShard(Shard):
    """Gives what the host has drawn for the next iteration, always in the same memory."""

    def __init__(self, plain: Shard, world: World) -> None:
        super().__init__(plain.equation, plain.config, world)
        self.plain = plain
        self.starts = self.times.new_empty(self.paths, self.equation.dim)
        self.chosen = self.parity.new_empty(min(self.config.control_subset, self.steps), self.paths)

    def draw(self, iteration: int) -> None:
        self.starts.copy_(self.plain.start(iteration))
        if self.equation.control_dim:
            key = self.key(ops.Purpose.CONTROL, iteration)
            self.chosen.copy_(self.plain.choose_steps(len(self.chosen), key))

    def start(self, iteration: int) -> Tensor:
        return self.starts

    def choose_steps(self, subset: int, key: ops.Key) -> Tensor:
        return self.chosen


class _Capture(NamedTuple):
    graph: torch.cuda.CUDAGraph
    iteration: int  # at which it was captured
    loss: Tensor
    figures: dict[str, Tensor]


class CapturedMinimax(Minimax):
    """Its iterations differ only in their starts, their noise and their rates. The host puts those
    in fixed places on the device, and the graph reads them there."""

    shard: _HeldShard

    def __init__(
        self, equation: Equation, model: Model, config: Settings, world: World, own: OwnParts
    ) -> None:
        super().__init__(equation, model, config, world, own)
        single = config.descent_steps == config.ascent_steps == 1 and not config.fresh_ascent
        native = ops.current_backend(self.shard.times) == "native"
        if not (config.along_paths and single and native and world.size == 1) or own.optimizer:
            raise InputError("only the default minimax loop can be captured, on one native rank")
        self.shard = _HeldShard(self.shard, world)
        for optimizer in self.optimizers.values():
            optimizer.prepares_itself = False
        self._stream = torch.cuda.Stream()
        self._later = self.shard.times.new_zeros(1, 1, dtype=torch.float64)
        self._captures: dict[bool, _Capture] = {}  # by whether they update the control
        self._warm_ups = {False: 0, True: 0}

    def iterate(self, iteration: int, factor: float) -> Tensor:
        steers = self.steers_at(iteration, 0)
        self.shard.draw(iteration)
        for name, optimizer in self.optimizers.items():
            if steers or name != "control":
                optimizer.prepare(factor, ascend=name == "test")
        if self._warm_ups[steers] < _WARM_UP:
            self._warm_ups[steers] += 1
            return self._warm_up(iteration, factor)
        if steers not in self._captures:
            self._captures[steers] = self._capture(iteration, factor)
        capture = self._captures[steers]
        self._later.fill_(iteration - capture.iteration)
        capture.graph.replay()
        self.figures = {name: figure.clone() for name, figure in capture.figures.items()}
        return capture.loss.clone()

    def replay(self, iteration: int) -> None:
        """Only a plain iteration calls the problem's functions."""
        self._warm_ups = {False: 0, True: 0}
        super().replay(iteration)

    def _warm_up(self, iteration: int, factor: float) -> Tensor:
        """On the stream of the capture, to which autograd ties each weight's gradient."""
        self._stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(self._stream):
            loss = super().iterate(iteration, factor)
        torch.cuda.current_stream().wait_stream(self._stream)
        return loss

    def _capture(self, iteration: int, factor: float) -> _Capture:
        graph = torch.cuda.CUDAGraph()
        self._later.zero_()
        with ops.noise_later_by(self._later), torch.cuda.graph(graph, stream=self._stream):
            loss = super().iterate(iteration, factor)
        return _Capture(graph, iteration, loss, self.figures)
