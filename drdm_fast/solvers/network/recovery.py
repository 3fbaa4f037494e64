"""What is done when training diverges."""

from typing import Any

from ...distributed import on_every_rank
from ...errors import TrainingError
from ...problems.callbacks import NonFiniteError
from ...problems.equation import Equation
from ..base import Task
from .methods import Method
from .settings import Settings

_ABSURD_VALUE = 100  # times the size of v̂ on the pilot's paths
_ABSURD_POINT = 20  # spreads of those paths from their centre


def blame_callback(task: Task, method: Method, iteration: int) -> None:
    """Repeat the iteration with every result inspected, and report a callback that is at fault.

    The weights stopped changing at the failure and the noise is a function of the iteration, so
    this sees what that iteration saw. A callback that was fed an absurd value is not to blame.
    """
    network = method.network
    plausible = _ABSURD_VALUE * float(network.offset.abs() + network.scale)
    center, spread = network.extent()
    nearby = float((center.abs() + _ABSURD_POINT * spread).max())
    fault = None
    try:
        with task.equation.inspecting():
            method.replay(iteration)
    except NonFiniteError as error:
        if error.state <= plausible and (error.reach <= nearby or not method.config.scaling):
            fault = f"{error} (iteration {iteration + 1})"
    for message in filter(None, task.world.gather(fault)):
        raise on_every_rank(TrainingError(message))


def remedy(
    equation: Equation, config: Settings, method: str, first: bool
) -> tuple[str, dict[str, Any], str] | None:
    """The method and the changes of the settings to start again with, and words for them.

    None if there is nothing left to try. `first` says that the run has not recovered before.
    """
    needs_paths = equation.interrupted or equation.infinite_horizon
    if config.method not in ("auto", "network") or method != "tangent":
        return None
    changes: dict[str, Any] = {"learning_rate": min(config.learning_rate, 0.01) / 2}
    if not first:
        changes |= {"iterations": 4 * config.iterations, "descent_steps": 1}
        return None if needs_paths else ("weak", changes, "the weak form")
    changes["time_weight"] = min(50, config.time_weight + 5)
    words = f"time_weight = {changes['time_weight']:g} and a lower learning rate"
    if config.effort and equation.finite_horizon:  # Steps too long for the drift blow up too.
        changes["time_steps"] = 3 * config.time_steps
        words = f"shorter steps, {words}"
    return method, changes, words
