"""Every setting, under the one name that is its keyword, flag and TOML key."""

import dataclasses
import math
import numbers
from dataclasses import dataclass, field
from typing import Any

from .errors import InputError, unknown


@dataclass(frozen=True)
class Spec:
    """What a setting means and which values it takes."""

    type: type
    help: str
    choices: tuple[str, ...] = ()
    low: float = 0
    high: float = math.inf
    positive: bool = False

    def check(self, name: str, value: Any) -> Any:
        """The value as a plain Python one."""
        if self.type is str:
            text = str(value).removeprefix("torch.")
            if self.choices and text.lower() not in self.choices:
                raise unknown(name, text, self.choices)
            return text.lower() if self.choices else text
        if self.type is bool:
            if not isinstance(value, bool):
                raise InputError(f"{name} must be true or false, not {value!r}")
            return value
        number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not number or not math.isfinite(value) or (self.type is int and value != int(value)):
            kind = "a whole number" if self.type is int else "a finite number"
            raise InputError(f"{name} must be {kind}, not {value!r}")
        if not self.low <= value <= self.high or (self.positive and value == 0):
            limit = "above 0" if self.positive else f"at least {self.low}"
            limit += f" and at most {self.high}" if self.high < math.inf else ""
            raise InputError(f"{name} must be {limit}, not {value!r}")
        return self.type(value)


def setting(kind: type, help: str, *choices: str, **limits: Any) -> Any:
    """A field of `Config`, which is None until it is given."""
    return field(default=None, metadata={"spec": Spec(kind, help, choices, **limits)})


@dataclass(frozen=True, kw_only=True, init=False)
class Config:
    """Settings of a run. One that is left as None follows from the preset and the problem.

    Each is also a keyword of `solve`. `python -m drdm_fast.train --help` lists them all.

    ```python
    import drdm_fast as drdm

    quick = drdm.Config(max_seconds=2, seed=1, progress=False)
    solution = drdm.solve(drdm.problems.get("qlp1", dim=10), quick)
    ```

    Attributes:
        method: "auto" by default. "lattice", "regression" and "network" name a solver. "minimax"
            (the paper's loop), "tangent" and "strong" name a way to train the network.
        aim: "solution" by default, which judges and works for the gradient, later times and any
            control too. "value" is faster, and answers only for the value at the start.
        tolerance: the value's relative error to work toward, in place of the usual goal.
        effort: how much work may go toward the goal; 1 by default.
        max_seconds: a limit on the whole call, which holds to within a second or a quarter.
        seed: of all randomness; 0 by default.
        device: "cpu", "cuda", "cuda:N", or by default a GPU if there is one, the work is large
            enough to gain, and your functions work there.
        dtype: "float32" or "float64". By default it is float64 if that is PyTorch's default, or if
            x or v lies far from 0 beside its range.
        progress: False for silence.
    """

    # fmt: off
    method: str = setting(str, "the solver, or how a network is trained. sweep is lattice or regression, and weak is minimax", "auto", "lattice", "regression", "network", "sweep", "minimax", "weak", "strong", "tangent")
    aim: str = setting(str, "what must be right: the whole solution, or only the value at the start", "solution", "value")
    tolerance: float = setting(float, "train on until the estimated relative error is below this; 0 is off")
    effort: float = setting(float, "how much work may go toward the goal of 0.4%; 1 is up to about three minutes, and 0 is a first answer only")
    max_seconds: float = setting(float, "fit the whole solve to this many seconds; 0 is off")
    seed: int = setting(int, "the seed of all randomness", high=2**63 - 1)
    device: str = setting(str, "cpu, cuda, cuda:N, or auto for a GPU where it helps and your functions work on it")
    dtype: str = setting(str, "the type of every tensor", "float32", "float64")
    backend: str = setting(str, "the kernels to use", "auto", "native", "triton", "reference")
    progress: bool = setting(bool, "show progress on stderr")
    log_every: int = setting(int, "iterations between rows of metrics.csv; 0 gives about 50 rows")
    checkpoint_seconds: float = setting(float, "seconds between checkpoints")
    timeout_seconds: float = setting(float, "how long a rank waits for the others", positive=True)

    iterations: int = setting(int, "outer iterations (I); if given, training goes on only toward a tolerance", low=1, high=2**31)
    time_steps: int = setting(int, "steps of a path (N)", low=1, high=2**16)
    paths: int = setting(int, "paths, or elliptic points, in a batch over all ranks", low=2, high=2**30)
    width: int = setting(int, "units in each hidden layer", low=1)
    depth: int = setting(int, "hidden layers", low=1)
    activation: str = setting(str, "the hidden layers' activation", "silu", "relu", "tanh")
    optimizer: str = setting(str, "the optimiser; custom stands for one that you pass to solve", "soap", "adam", "rmsprop", "custom")
    learning_rate: float = setting(float, "the first rate of the value and control networks", positive=True)
    mixed_precision: bool = setting(bool, "run the hidden layers in bfloat16")

    preset: str = setting(str, "the defaults to start from", "fast", "paper")
    step_size: float = setting(float, "h of an elliptic problem's steps", positive=True)
    noise: str = setting(str, "the law of xi", "gaussian", "three-point")
    jump: float = setting(float, "c of the three-point law; 1 gives +-1", low=1, high=10**4)
    antithetic: bool = setting(bool, "average each difference over +xi and -xi")
    sampling: str = setting(str, "where paths go: with the equation, or as Brownian motion", "dynamics", "plain")
    pool_size: int = setting(int, "minimax, strong: paths kept (M); 0 draws a fresh batch each time")
    refresh: float = setting(float, "minimax, strong: share of the pool redrawn after each pass", positive=True, high=1)
    time_subset: int = setting(int, "minimax, strong: time steps drawn for each half-batch; 0 takes all")
    descent_steps: int = setting(int, "updates of the value for each batch (J)", low=1)
    ascent_steps: int = setting(int, "minimax: updates of the test network for each batch (K)")
    test_functions: int = setting(int, "minimax: outputs of the test network (r)", low=1)
    test_frequency: float = setting(float, "minimax: the largest scale in the test network", low=1)
    test_learning_rate: float = setting(float, "minimax: the first rate of the test network", positive=True)
    probes: int = setting(int, "strong: draws of xi at each point (l), an even number", low=2, high=2**12)
    architecture: str = setting(str, "one network, or MscaleDNN's six", "standard", "mscale")
    layer_norm: bool = setting(bool, "LayerNorm before each activation")
    final_rate: float = setting(float, "the last rate as a share of the first", positive=True, high=1)
    # fmt: on

    # What a solver chose for itself in an earlier run, so that the run can be repeated.
    _internal: dict[str, Any] = field(repr=False, hash=False)

    def __init__(self, _internal: dict[str, Any] | None = None, **settings: Any) -> None:
        object.__setattr__(self, "_internal", dict(_internal or {}))
        specs = specs_of(self)
        for name, value in settings.items():
            if name not in specs:
                refuse_internal(name)
                raise unknown("setting", name, SPECS)
            if value is not None:
                object.__setattr__(self, name, specs[name].check(name, value))


def specs_of(config: Config) -> dict[str, Spec]:
    """Its settings, of which a solver's subclass has more."""
    return {
        each.name: each.metadata["spec"] for each in dataclasses.fields(config) if each.metadata
    }


SPECS = specs_of(Config())

# The three groups, in the order of the fields. Giving one of the last two selects a network.
_NAMES = tuple(SPECS)
GENERAL = _NAMES[: _NAMES.index("iterations")]
NETWORK = _NAMES[len(GENERAL) : _NAMES.index("preset")]
PAPER = _NAMES[_NAMES.index("preset") :]

# These do not change the answer, so a resumed run may alter them.
INCIDENTAL = ("device", "backend", "checkpoint_seconds", "timeout_seconds", "progress")

# Switches that the solvers own. Only a stored config may hold them.
INTERNAL = """
    sweep_first correction trapezoid midpoint corrector control_corrector second_order cubature
    scatter pilot_diffusion control_subset control_every test_branches test_encoder whitening
    fresh_ascent along_paths shared_starts shared_probes minibatches trace_decay linearise
    gradient_weight start_weight time_weight rank features logarithmic slope_feedback fitted_control
    sine_share scaling schedule weight_decay clip wide terminal_jumps exploring may_widen
""".split()  # noqa: SIM905

# The defaults that are needed before the problem has been looked at.
BASICS: dict[str, Any] = {
    "method": "auto",
    "aim": "solution",
    "tolerance": 0.0,
    "max_seconds": 0.0,
    "seed": 0,
    "device": "auto",
    "dtype": "float32",
    "backend": "auto",
    "progress": True,
    "log_every": 0,
    "checkpoint_seconds": 60.0,
    "timeout_seconds": 600.0,
    "preset": "fast",
}


def refuse_internal(name: str) -> None:
    if name in INTERNAL:
        hint = ', or give method="network" or "sweep"' if name == "sweep_first" else ""
        raise InputError(f"{name} is not a setting: the solver chooses it. Leave it out{hint}")


def given(config: Config) -> dict[str, Any]:
    """The settings that have a value."""
    values = {name: getattr(config, name) for name in specs_of(config)}
    return {name: value for name, value in values.items() if value is not None}


def network_settings(config: Config) -> list[str]:
    """The names of those that were given, and that only a network has."""
    chosen = given(config)
    return [name for name in chosen if name not in GENERAL and chosen[name] != BASICS.get(name)]


def same_setting(name: str, first: Any, second: Any) -> bool:
    """Whether two values of a setting mean the same."""
    return first == second or (name == "method" and {first, second} == {"minimax", "weak"})


def override(base: Config, top: Config) -> Config:
    """`top`'s settings over `base`'s, which may be all those of an earlier run."""
    settings = given(base)
    internal = base._internal | top._internal
    if top.iterations not in (None, base.iterations) and base.effort is not None:
        # That run's effort would otherwise train on beyond the iterations that are now given.
        settings["effort"] = 0.0
        internal["correction"] = False
    return Config(internal, **settings | given(top))
