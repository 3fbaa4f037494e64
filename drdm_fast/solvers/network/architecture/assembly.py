"""Puts a network's model together from its settings."""

import copy
import dataclasses

from .... import ops
from ....config import given
from ....model.base import Policy
from ....model.blueprint import Blueprint
from ....model.feedback import Feedback
from ....model.model import Model
from ...base import Task
from ...own import OwnParts
from ..defaults.resolve import has_hard_boundary
from ..features import family_names
from ..settings import Settings
from .calibration import calibrate
from .control import ControlNetwork, LinearFeedback
from .value import ValueNetwork
from .wide import WideNetwork


def build_model(blueprint: Blueprint, own: OwnParts) -> Model:
    """With fresh weights, and copies of the user's own networks."""
    config = Settings(**blueprint.form["settings"])
    generator = ops.Key(config.seed, ops.Purpose.WEIGHTS).generator()
    value: ValueNetwork | WideNetwork
    if config.wide:
        value = WideNetwork(blueprint, config, generator)
    else:
        value = ValueNetwork(blueprint, config, generator, copy.deepcopy(own.network))
    policy: Policy | None = None
    if config.fitted_control:
        policy = Feedback()
    elif config.slope_feedback:
        policy = LinearFeedback(blueprint)
    elif blueprint.control_dim:
        policy = ControlNetwork(blueprint, config, generator, copy.deepcopy(own.control_network))
    return Model(blueprint, value, policy)


def new_model(task: Task, config: Settings, method: str) -> Model:
    """One that is scaled to the task's pilot, and ready to be trained by the method."""
    equation = task.equation
    pairs = task.traits.pairs if "pairs" in family_names(config.features) else None
    gains = task.traits.feedback
    diagonal = gains is not None and len(gains) == 1 and equation.dim == equation.control_dim
    blueprint = task.blueprint(
        solver="network",
        form={
            "settings": given(config),
            "pairs": 0 if pairs is None else pairs.shape[1],
            "marks": len(equation.marks),
            "diagonal_feedback": diagonal,
            "curved_pool": task.traits.steering_matters,
        },
        as_trained=not (config.effort or config.max_seconds or config.tolerance),
        own=[name for name in task.own.modules if name != "test_network"],
        hard_boundary=has_hard_boundary(equation, method),
        corrected=config.correction,
        scheme=dataclasses.asdict(config.scheme),
    )
    model = build_model(blueprint, task.own).to(equation.device, equation.dtype).eval()
    model.bounded = equation.control_dim > 0 and equation.bounded
    model.copy_conditions(equation)
    calibrate(model, equation, task.pilot, config)
    return model
