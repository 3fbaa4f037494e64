"""What `solve` returns: its queries, and showing, exporting and saving it."""

import copy
import os
import pickle
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from .. import problems
from ..config import Config
from ..errors import InputError
from ..model.model import Model
from ..problems.equation import Equation
from ..solvers import SOLVERS
from ..solvers.base import History
from ..storage import guard, run_folder
from ..storage.config_file import Identity
from ..trust.candidate import Guess
from .function import ValueFunction, ValueModule
from .lines import doubt_lines, problem_words, trust_lines
from .queries import Queries

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Solution(Queries):
    """What `solve` and `load` return. It keeps its own copy of the problem's functions.

    `x` is an (n, d) tensor, array, list or DataFrame, and `t` is a number or (n,). The points may
    have any other leading shape, or be what `meshgrid` returns. An elliptic solution takes no t.
    Results are arrays if x is a NumPy array, and otherwise tensors on the device of x.

    At points beyond where it was solved it extends itself, by solving again from there. If it was
    loaded without its problem, it refuses them.

    Attributes:
        config: every setting of the run.
        history: the rows of metrics.csv, as a list of dicts.
        summary: what summary.json holds. `summary["doubts"]` lists reasons to distrust the result.
    """

    _device_asked: str | None = None  # of the `load` that returned it, in place of the config's
    _call_seconds: float | None = None  # of the `solve` that returned it
    _guess: Guess | None = None  # as that `solve` left it

    def _as_guesses(self) -> list[Guess]:
        """One for each of its equations."""
        return [self._guess or Guess(self._model, self.summary.get("method", ""))]

    def module(self) -> nn.Module:
        """A copy of v̂ as an nn.Module of (t, x), or of x, for torch.export and for other models.

        It is NaN beyond where the solution was first solved. At the horizon and on the edge it
        gives the model's value, and at the time of an event the value just after it.

        Like any new module it is on the CPU, unless you named a GPU as the `device` or the
        problem's functions need one. Its results are on the device of x.
        """
        model = self._model.clone().freeze()
        for buffer in model.buffers():  # torch.export.save fails on some views of larger tensors.
            buffer.data = buffer.clone(memory_format=torch.contiguous_format)
        module = ValueModule(ValueFunction(model, self._function.equation))
        named = (self._device_asked or self.config.device) != "auto"
        return module if named else module.on_cpu_if_possible()

    def plot(self) -> "Figure":
        """A pyplot figure of the value, its estimated error, the paths, and any control or rule.

        As with any other, `plt.show()` shows it, and its `savefig` writes it to a file.
        """
        from .pictures import picture  # Importing matplotlib takes a second.

        return picture(self, managed=True)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder that `load` reads. A folder that holds a run is refused."""
        if "format_version" not in self.summary:
            raise InputError(
                "a solution can be saved once it is trained; solve(out=...) keeps checkpoints"
            )
        identity = Identity(*(self.summary[name] for name in ("problem", "dim", "param")))
        with guard.vacated_on_failure(Path(folder)):
            run_folder.create(Path(folder), identity, self.config)
            self._write(Path(folder))

    def __repr__(self) -> str:
        blueprint = self._model.blueprint
        summary = self.summary
        title = f"Solution of {problem_words(blueprint.kind, blueprint.dim)}"
        if "seconds" not in summary:
            return f"{title}, still in training"
        time = f"after {summary['seconds']:.1f} s of solving"  # all that a run folder knows
        if self._call_seconds is not None:
            time = f"in {self._call_seconds:.1f} s"
        how = SOLVERS[blueprint.solver].words(summary["method"])
        run = f"found {how}, {time}"
        return "\n  ".join([title, run, *trust_lines(summary), *doubt_lines(summary)])

    def __getstate__(self) -> dict[str, Any]:
        """A built-in problem goes by its name, and any other with the code of its functions."""
        equation = self._function.equation
        problem: Any = None if equation is None else equation.problem
        if problem is not None and problem._catalogue is not None:
            problem = Identity.of(problem)
        elif problem is not None:
            import cloudpickle

            problem = cloudpickle.dumps(problem)
        model = copy.copy(self._model)
        model.boundary = None
        return {"problem": problem, "parts": (model, self.config, self.history, self.summary)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        problem = state["problem"]
        model, config, *rest = state["parts"]
        equation = None
        if isinstance(problem, Identity):
            problem = problems.get(str(problem.problem), problem.dim or 0, **problem.param)
        elif problem is not None:
            problem = pickle.loads(problem)
        if problem is not None:
            like = model.approximation.scale
            equation = Equation(problem, like.device, like.dtype, config.preset == "paper")
            model.attach(equation)
        Solution.__init__(self, model, equation, config, *rest)

    def _stored(self) -> tuple[Model, Config, History, dict[str, Any]]:
        return self._model, self.config, self.history, self.summary

    def _write(self, folder: Path) -> None:
        if run_folder.can_hold_pictures(folder):
            self._write_pictures(folder)
        run_folder.write_result(folder, *self._stored())

    def _write_pictures(self, folder: Path) -> None:
        from ..storage.plots import write_plots  # Importing matplotlib takes a second.
        from .pictures import picture

        along_curves = self.summary["profiles"].keys() - {"start", "diagonal"}
        write_plots(folder, [self.history], [self.summary], None if along_curves else picture(self))
