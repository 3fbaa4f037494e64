"""From a problem and the settings that were given, to a model that is ready to train."""

from dataclasses import dataclass
from typing import Any

from ..config import Config
from ..errors import InputError
from ..model.base import Swept
from ..model.blueprint import Blueprint
from ..model.feedback import Feedback
from ..model.model import Model
from ..model.policies import Policy
from ..model.reach import MARKS
from ..problems import logarithm
from ..problems.equation import Equation
from ..survey.pilot import Pilot, run_pilot, study
from .machine import Machine
from .network.architecture.ansatz import anchored
from .network.architecture.calibration import calibrate
from .network.defaults.resolve import (
    choose_method,
    network_obstacle,
    resolve,
    sweeps,
    takes_logarithm,
)
from .network.features import family_names
from .own import OwnParts


@dataclass
class Plan:
    equation: Equation  # the one that the network solves, which may be that of log v
    pilot: Pilot
    config: Config
    method: str  # a network's
    obstacle: str  # why no network can follow the sweep, if none can


def studied(pilot: Pilot, config: Config) -> tuple[Pilot, bool]:
    """The pilot of the equation to solve, and whether that is the equation of log v."""
    equation, first, pilot = pilot.guide.equation, pilot, study(pilot)
    if not equation.timed and choose_method(config, equation, pilot.traits) != "tangent":
        pilot = first  # Its points are the ones that such a method trains on.
    if not takes_logarithm(config, equation, pilot.traits):
        return pilot, False
    if needed := logarithm.obstacle(equation):
        raise InputError(f"logarithmic needs {needed}")
    if equation.dynamics.reads_argument or (equation.terminal(pilot.x[-1]) < 0).any():
        raise InputError("logarithmic needs a positive terminal function, and dynamics without v")
    return study(run_pilot(logarithm.logarithm(equation), config.seed, first.x[0])), True


def make_plan(pilot: Pilot, config: Config, machine: Machine, own_network: bool = False) -> Plan:
    pilot, logarithmic = studied(pilot, config)
    equation, traits = pilot.guide.equation, pilot.traits
    method = choose_method(config, equation, traits)
    if not (equation.timed or equation.lasting) and method != "tangent":
        pilot = anchored(pilot, config.preset == "fast" and config.rank != 0 and not own_network)
    obstacle = network_obstacle(config, equation, traits, method)
    swept = sweeps(config, equation, traits, own_network)
    config = Config(**vars(config) | {"logarithmic": logarithmic, "sweep_first": swept})
    config = resolve(config, equation, traits, machine, own_network)
    return Plan(equation, pilot, config, method, obstacle)


def swept_model(plan: Plan, value: Swept, control: Policy | None) -> Model:
    equation, pilot = plan.equation, plan.pilot
    fields: dict[str, Any] = Blueprint.problem_fields(equation)
    fields |= {"swept": value.name, "policy": "" if control is None else control.name}
    model = Model(Blueprint(**fields, by_paths=not equation.timed), plan.config)
    model.to(equation.device, equation.dtype)
    model.value_network = value.to(equation.device)
    if control is not None:
        model.control_network = control.to(equation.device)
    model.attach(equation)
    model.copy_conditions(equation)
    model.reach.record(pilot.x if len(pilot.x) == MARKS else pilot.x[:1].expand(MARKS, -1, -1))
    return model.freeze()


def new_model(plan: Plan, own: OwnParts) -> Model:
    """A calibrated model. It trains copies of the user's networks, which are left as they were."""
    equation, config, traits = plan.equation, plan.config, plan.pilot.traits
    paired = traits.pairs is not None and "pairs" in family_names(config.features)
    blueprint = Blueprint(
        **Blueprint.problem_fields(equation),  # type: ignore[arg-type]
        own_network=own.network is not None,
        own_control_network=own.control_network is not None,
        by_paths=not equation.timed and plan.method == "tangent",
        pairs=traits.pairs.shape[1] if paired and traits.pairs is not None else 0,
        policy=Feedback.name if config.fitted_control else "",
        diagonal_feedback=traits.feedback is not None
        and len(traits.feedback) == 1
        and equation.dim == equation.control_dim,
    )
    model = Model(blueprint, config, own)
    model.to(equation.device, equation.dtype).eval()
    model.attach(equation)
    model.bounded = bool(equation.control_dim and equation.bounds.isfinite().any())
    model.copy_conditions(equation)
    calibrate(model, equation, plan.pilot, config)
    return model
