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
            if name == "features" and isinstance(value, list | tuple):
                value = ",".join(map(str, value)) or "none"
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


def _setting(kind: type, help: str, *choices: str, **limits: Any) -> Any:
    return field(default=None, metadata={"spec": Spec(kind, help, choices, **limits)})


@dataclass(frozen=True, kw_only=True, init=False)
class Config:
    """Settings of a run. One that is left as None follows from the preset and the problem.

    Each is also a keyword of `solve`. `python -m drdm_fast.train --help` lists them all.

    ```python
    import drdm_fast as drdm

    quick = drdm.Config(max_seconds=10, seed=1, progress=False)
    solution = drdm.solve(drdm.problems.get("qlp1", dim=10), quick)
    ```

    Attributes:
        tolerance: the relative error to work toward, in place of the usual goal.
        effort: how much work may go toward the goal; 1 by default.
        max_seconds: a limit on the time of solving. The closing check comes on top.
        seed: of all randomness; 0 by default.
        device: "cpu", "cuda", "cuda:N", or by default a GPU if there is one, the work is large
            enough to gain, and your functions work there.
        dtype: "float32" by default, or "float64".
        method: "auto" by default; or "sweep", or for a network "minimax" (the paper's loop, also
            called "weak"), "tangent" or "strong".
        progress: False for silence.
    """

    # fmt: off
    preset: str = _setting(str, "the defaults to start from", "fast", "paper")
    method: str = _setting(str, "a sweep backward in time, or how a network is trained; weak is another name of minimax", "auto", "sweep", "minimax", "weak", "strong", "tangent")
    sweep_first: bool = _setting(bool, "auto: try a sweep before a network; off if a setting that only a network has is given")
    iterations: int = _setting(int, "outer iterations (I); if given, training does not go on by itself", low=1, high=2**31)
    seed: int = _setting(int, "the seed of all randomness", high=2**63 - 1)
    backend: str = _setting(str, "the kernels to use", "auto", "native", "triton", "reference")
    device: str = _setting(str, "cpu, cuda, cuda:N, or auto for a GPU where it helps and your functions work on it")
    dtype: str = _setting(str, "the type of every tensor", "float32", "float64")
    mixed_precision: bool = _setting(bool, "run the hidden layers in bfloat16")
    tolerance: float = _setting(float, "train on until the estimated relative error is below this; 0 is off")
    effort: float = _setting(float, "how much work may go toward the goal of 0.4%; 1 is up to about three minutes, and 0 is a first answer only")
    correction: bool = _setting(bool, "end by correcting the level of the value with a mean over fresh paths")
    max_seconds: float = _setting(float, "fit the schedule to this many seconds of training; 0 is off")

    time_steps: int = _setting(int, "steps of a path (N)", low=1, high=2**16)
    step_size: float = _setting(float, "h of an elliptic problem's steps", positive=True)
    paths: int = _setting(int, "paths, or elliptic points, in a batch over all ranks", low=2, high=2**30)
    noise: str = _setting(str, "the law of xi", "gaussian", "three-point")
    jump: float = _setting(float, "c of the three-point law; 1 gives +-1", low=1, high=10**4)
    antithetic: bool = _setting(bool, "average each difference over +xi and -xi")
    trapezoid: bool = _setting(bool, "average the source over both ends of a step")
    midpoint: bool = _setting(bool, "take drift and diffusion at the t and v of mid-step")
    corrector: bool = _setting(bool, "average the drift over both ends of a step (Heun)")
    control_corrector: bool = _setting(bool, "let the corrector and the trapezoid take a new control at the step's end")
    second_order: bool = _setting(bool, "take Platen's step, for a diagonal diffusion whose entries read their own coordinate")
    cubature: bool = _setting(bool, "tangent: average each difference by a rule that is nearly exact, for up to 4 noise dimensions")
    scatter: float = _setting(float, "tangent: move half of the starts by this multiple of the noise of a sixteenth of the horizon; 0 is off")
    sampling: str = _setting(str, "where paths go: with the equation, or as Brownian motion", "dynamics", "plain")
    pool_size: int = _setting(int, "minimax, strong: paths kept (M); 0 draws a fresh batch each time")
    refresh: float = _setting(float, "minimax, strong: share of the pool redrawn after each pass", positive=True, high=1)
    pilot_diffusion: float = _setting(float, "minimax, strong: the first pool is Brownian with this diffusion; 0 follows the equation")
    time_subset: int = _setting(int, "minimax, strong: time steps drawn for each half-batch; 0 takes all")
    control_subset: int = _setting(int, "time steps drawn for each control update; 0 takes all")

    descent_steps: int = _setting(int, "updates of the value for each batch (J)", low=1)
    control_every: int = _setting(int, "updates of the value for each update of the control network", low=1)
    ascent_steps: int = _setting(int, "minimax: updates of the test network for each batch (K)")
    test_functions: int = _setting(int, "minimax: outputs of the test network (r)", low=1)
    test_frequency: float = _setting(float, "minimax: the largest scale in the test network", low=1)
    test_branches: int = _setting(int, "minimax: the test network is a mean of this many narrower ones, which see x, 2x, 3x and so on", low=1)
    test_encoder: bool = _setting(bool, "minimax: the test network sees the value network's features of x, and not x")
    whitening: float = _setting(float, "minimax: make the test functions orthonormal on each batch, with this ridge; 0 is off")
    fresh_ascent: bool = _setting(bool, "minimax: each ascent takes a new residual, and not that of the last descent")
    along_paths: bool = _setting(bool, "minimax: take the residuals of the paths' own steps, on new paths for each update")
    shared_starts: bool = _setting(bool, "minimax: the two half-batches set out from the same points")
    probes: int = _setting(int, "strong: draws of xi at each point (l), an even number", low=2, high=2**12)
    shared_probes: bool = _setting(bool, "strong, on a ball: all points use the same draws of xi")
    minibatches: int = _setting(int, "tangent: parts that the descent steps split a batch into", low=1)
    trace_decay: float = _setting(float, "tangent, along_paths: lambda, the weight of later residuals on a path", high=1)
    linearise: bool = _setting(bool, "tangent, along_paths: carry errors back along a path at the rate that the equation amplifies them")
    gradient_weight: float = _setting(float, "tangent: weight of pathwise gradients beside the values; 0 is off")
    start_weight: float = _setting(float, "tangent: extra weight on t = 0, as a share of the weight on all times")
    time_weight: float = _setting(float, "tangent: kappa, in the weights exp(kappa (t/T - 1))", high=50)

    architecture: str = _setting(str, "one network, or MscaleDNN's six", "standard", "mscale")
    width: int = _setting(int, "units in each hidden layer", low=1)
    depth: int = _setting(int, "hidden layers", low=1)
    rank: int = _setting(int, "learned linear features of x that the layers see; 0 gives them x")
    features: str = _setting(str, "more features, with commas between: curves, pairs, dense, maximum, minimum, edge, dates, growth; or none")
    logarithmic: bool = _setting(bool, "learn log v, for a positive v that spans orders of magnitude")
    slope_feedback: bool = _setting(bool, "take the control from the value's gradient, where that is exact")
    fitted_control: bool = _setting(bool, "fit the control to the best one against the value, in place of a control network")
    activation: str = _setting(str, "the hidden layers' activation", "silu", "relu", "tanh")
    sine_share: float = _setting(float, "share of the first layer's units whose activation is sin", high=1)
    layer_norm: bool = _setting(bool, "LayerNorm before each activation")
    scaling: bool = _setting(bool, "scale inputs and outputs from pilot paths")

    optimizer: str = _setting(str, "the optimiser; custom stands for one that you pass to solve", "soap", "adam", "rmsprop", "custom")
    learning_rate: float = _setting(float, "the first rate of the value and control networks", positive=True)
    test_learning_rate: float = _setting(float, "minimax: the first rate of the test network", positive=True)
    schedule: str = _setting(str, "how the rates fall; linear also warms up", "linear", "exponential")
    final_rate: float = _setting(float, "the last rate as a share of the first", positive=True, high=1)
    weight_decay: float = _setting(float, "decay of the first layer's weights on x, times the rate")
    clip: float = _setting(float, "clip gradients at this multiple of their running norm; 0 is off")

    log_every: int = _setting(int, "iterations between rows of metrics.csv; 0 gives about 50 rows")
    checkpoint_seconds: float = _setting(float, "seconds between checkpoints")
    timeout_seconds: float = _setting(float, "how long a rank waits for the others", positive=True)
    progress: bool = _setting(bool, "show progress on stderr")
    # fmt: on

    def __init__(self, **settings: Any) -> None:
        for name, value in settings.items():
            if name not in SPECS:
                raise unknown("setting", name, SPECS)
            if value is not None:
                object.__setattr__(self, name, SPECS[name].check(name, value))


SPECS: dict[str, Spec] = {f.name: f.metadata["spec"] for f in dataclasses.fields(Config)}

# These change neither the networks nor what they learn, so a resumed run may alter them.
INCIDENTAL = ("device", "backend", "checkpoint_seconds", "timeout_seconds", "progress")

# A sweep heeds these too. Any other is a network's alone, and giving it selects a network.
GENERAL = (
    *INCIDENTAL,
    *("preset", "method", "sweep_first", "seed", "dtype", "tolerance", "effort", "correction"),
    *("max_seconds", "logarithmic", "log_every"),
)

# The settings that format 1 lacks, with the values that give its behaviour.
SINCE_FORMAT_1: dict[str, Any] = {
    "effort": 0.0,
    "correction": False,
    "second_order": False,
    "cubature": False,
    "scatter": 0.0,
    "gradient_weight": 0.0,
    "features": "none",
    "logarithmic": False,
    "slope_feedback": False,
}
# The same for format 2.
SINCE_FORMAT_2: dict[str, Any] = {
    "test_branches": 1,
    "test_encoder": False,
    "whitening": 0.0,
    "fresh_ascent": False,
    "along_paths": False,
    "shared_starts": False,
    "sweep_first": False,
    "fitted_control": False,
}


def same_setting(name: str, first: Any, second: Any) -> bool:
    """Whether two values of a setting mean the same."""
    return first == second or (name == "method" and {first, second} == {"minimax", "weak"})


def lacked_by(version: int) -> dict[str, Any]:
    """The settings that came after a format of stored runs, with the values that it implies."""
    later = [SINCE_FORMAT_1, SINCE_FORMAT_2][version - 1 :]
    return {name: value for settings in later for name, value in settings.items()}


def overridden(base: Config, top: Config) -> Config:
    """`top`'s settings over `base`'s, which may be all those of an earlier run.

    Iterations that `top` gives are obeyed, and a network's setting that it changes selects one.
    """
    implied: dict[str, Any] = {}
    if top.iterations not in (None, base.iterations) and base.effort is not None:
        implied = {"effort": 0.0, "correction": False}
    changed = [name for name, x in given(top).items() if x != getattr(base, name)]
    if base.sweep_first and any(name not in GENERAL for name in changed):
        implied["sweep_first"] = False
    return Config(**given(base) | implied | given(top))


def given(config: Config) -> dict[str, Any]:
    """The settings that have a value."""
    return {name: getattr(config, name) for name in SPECS if getattr(config, name) is not None}
