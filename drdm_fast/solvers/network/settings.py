"""A network's settings: the public ones, and the switches that the solver sets for itself."""

from dataclasses import dataclass, fields

from ...config import SPECS, Config, given, setting
from ...paths.scheme import Scheme


@dataclass(frozen=True, kw_only=True, init=False)
class Settings(Config):
    # fmt: off
    correction: bool = setting(bool, "end by correcting the level of the value with a mean over fresh paths")
    trapezoid: bool = setting(bool, "average the source over both ends of a step")
    midpoint: bool = setting(bool, "take drift and diffusion at the t and v of mid-step")
    corrector: bool = setting(bool, "average the drift over both ends of a step (Heun)")
    control_corrector: bool = setting(bool, "let the corrector and the trapezoid take a new control at the step's end")
    second_order: bool = setting(bool, "take Platen's step, for a diagonal diffusion whose entries read their own coordinate")
    cubature: bool = setting(bool, "tangent: average each difference by a rule that is nearly exact, for up to 12 noise dimensions")
    pilot_diffusion: float = setting(float, "minimax, strong: the first pool is Brownian with this diffusion; 0 follows the equation")
    control_subset: int = setting(int, "time steps drawn for each control update; 0 takes all")
    control_every: int = setting(int, "updates of the value for each update of the control network", low=1)
    test_branches: int = setting(int, "minimax: the test network is a mean of this many narrower ones, which see x, 2x, 3x and so on", low=1)
    test_encoder: bool = setting(bool, "minimax: the test network sees the value network's features of x, and not x")
    whitening: float = setting(float, "minimax: make the test functions orthonormal on each batch, with this ridge; 0 is off")
    fresh_ascent: bool = setting(bool, "minimax: each ascent takes a new residual, and not that of the last descent")
    along_paths: bool = setting(bool, "minimax: take the residuals of the paths' own steps, on new paths for each update")
    shared_starts: bool = setting(bool, "minimax: the two half-batches set out from the same points")
    shared_probes: bool = setting(bool, "strong, on a ball: all points use the same draws of xi")
    minibatches: int = setting(int, "tangent: parts that the descent steps split a batch into", low=1)
    trace_decay: float = setting(float, "tangent, along_paths: lambda, the weight of later residuals on a path", high=1)
    linearise: bool = setting(bool, "tangent, along_paths: carry errors back along a path at the rate that the equation amplifies them")
    gradient_weight: float = setting(float, "tangent: weight of pathwise gradients beside the values; 0 is off")
    start_weight: float = setting(float, "tangent: extra weight on t = 0, as a share of the weight on all times")
    time_weight: float = setting(float, "tangent: kappa, in the weights exp(kappa (t/T - 1))", high=50)
    wide: bool = setting(bool, "take the general network, in place of an encoder, a trunk and features")
    exploring: int = setting(int, "tangent: iterations in which some paths begin far from the start, to find other basins")
    may_widen: bool = setting(bool, "go on to the general network if a narrow one ends far off")
    terminal_jumps: bool = setting(bool, "tangent: gradients along paths get what the terminal function's jumps add")
    rank: int = setting(int, "learned linear features of x that the layers see; 0 gives them x")
    features: str = setting(str, "more features, with commas between: curves, pairs, dense, maximum, minimum, edge, dates; or none")
    slope_feedback: bool = setting(bool, "take the control from the value's gradient, where that is exact")
    fitted_control: bool = setting(bool, "fit the control to the best one against the value, in place of a control network")
    sine_share: float = setting(float, "share of the first layer's units whose activation is sin", high=1)
    scaling: bool = setting(bool, "scale inputs and outputs from pilot paths")
    schedule: str = setting(str, "how the rates fall; linear also warms up", "linear", "exponential")
    weight_decay: float = setting(float, "decay of the first layer's weights on x, times the rate")
    clip: float = setting(float, "clip gradients at this multiple of their running norm; 0 is off")
    slowing: float = setting(float, "the factor by which later stages have lowered the learning rate so far")
    growth: float = setting(float, "the value has the fixed factor exp(growth (t/T - 1)); only a stored network has one")
    # fmt: on

    @property
    def scheme(self) -> Scheme:
        """How its paths are stepped."""
        return Scheme(**{each.name: getattr(self, each.name) for each in fields(Scheme)})

    def as_config(self) -> Config:
        """The public form, which repeats a run with these settings."""
        values = given(self)
        internal = {name: values.pop(name) for name in list(values) if name not in SPECS}
        return Config(internal, **values)
