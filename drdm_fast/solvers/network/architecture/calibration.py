"""Scales a new model from the pilot, so that prices near 100 train as well as values near 1."""

import math

import torch
from torch import Tensor

from .... import ops
from ....linalg import leading_directions
from ....model.feedback import Feedback
from ....model.model import Model
from ....problems.equation import Equation
from ....survey.pilot import Pilot
from ....survey.pooling import pool_estimates
from ....survey.ridges import ridge_directions
from ....survey.steering import rms
from ..features import Family, Sample
from ..settings import Settings
from .control import ControlNetwork, LinearFeedback
from .encoder import Encoder
from .layers import Perceptron
from .value import Network, value_network
from .wide import WideNetwork

_LEADING = 0.3  # the spread of an input, from which it may need steep weights
# The share of the general network's first weights that comes from g's gradients, and is not random.
_ALONG_GRADIENTS, _POOL_ALONG_GRADIENTS = 0.7, 0.95
_QUADRATIC = 0.7  # the share of g's gradients that a diagonal quadratic must explain to be used


@torch.no_grad()
def calibrate(model: Model, equation: Equation, pilot: Pilot, config: Settings) -> None:
    network = value_network(model)
    if isinstance(network, WideNetwork):
        _fit_wide(network, pilot)
    else:
        _fit_encoder(network, pilot, config, aimless=not equation.finite_horizon)
    points = (column.flatten(0, 1) for column in (pilot.t, pilot.x))
    normalisation = network.encoder.center, network.encoder.inverse_scale
    sample = Sample(equation, pilot.traits, *points, *normalisation)  # type: ignore[call-arg]
    for family in network.families.values():
        assert isinstance(family, Family)
        family.fit(sample)
    if config.scaling:
        _fit_output(model, pilot)
    if isinstance(network, WideNetwork) and network.vanishes:
        network.level[:, :1] = (network.offset - model.boundary_value) / network.scale
        network.offset.copy_(model.boundary_value)
    if config.fitted_control:
        assert isinstance(model.policy, Feedback)
        model.policy.hold(
            bounds=equation.bounds.clone(), neutral_control=equation.neutral_control.clone()
        )
    elif equation.control_dim:
        assert isinstance(model.policy, ControlNetwork | LinearFeedback)
        _fit_control(model.policy, equation, pilot, config)


def _fit_output(model: Model, pilot: Pilot) -> None:
    if model.hard_boundary:
        offset = pilot.values.median()
        spread = 2 * float((pilot.values - offset).abs().median())
    else:
        offset = pilot.values.mean()
        spread = rms(pilot.values - offset)
    if pilot.traits.steering_matters and pilot.control_saving < math.inf:
        spread = max(spread, min(pilot.control_saving, rms(offset)) / 4)
    value_network(model).offset.fill_(offset)
    value_network(model).scale.fill_(max(spread, 1e-4 * rms(offset)) or 1.0)


def _fit_control(
    network: ControlNetwork | LinearFeedback, equation: Equation, pilot: Pilot, config: Settings
) -> None:
    network.bounds.copy_(equation.bounds)
    if isinstance(network, LinearFeedback):
        assert pilot.traits.feedback is not None
        network.gain.copy_(pilot.traits.feedback)
        return
    _fit_encoder(network, pilot, config, aimless=False)
    if config.scaling:
        low, high = equation.bounds
        margin = ((high - low) / 4).clamp(max=pilot.control_scale / 4)
        network.offset.copy_(equation.neutral_control.clamp(low + margin, high - margin))
        network.scale.fill_(pilot.control_scale)


def _standardise(encoder: Encoder, pilot: Pilot) -> None:
    x = pilot.x.flatten(0, 1)
    noise = pilot.x.shape[1] ** -0.5
    encoder.center.copy_(pool_estimates(x.mean(0), x.std(0) / pilot.x.shape[1] ** 0.5))
    spread = (x - encoder.center).square().mean(0).sqrt()
    spread = torch.where(spread > 1e-6 * encoder.center[0].abs(), spread, rms(spread) or 1.0)
    encoder.inverse_scale.copy_(pool_estimates(spread.log(), spread.new_tensor(noise)).neg().exp())


def _fit_wide(network: WideNetwork, pilot: Pilot) -> None:
    """The first layer begins mostly along gradients of the terminal function, with a spread near 1
    on the pilot's paths."""
    _standardise(network.encoder, pilot)
    network.clock.fit(pilot.equation)
    gradients = pilot.gradients[pilot.gradients.any(1)] / network.encoder.inverse_scale
    directions = torch.nn.functional.normalize(gradients, dim=1)
    y = network.encoder(pilot.x.flatten(0, 1))
    for layer, share in (network.first, _ALONG_GRADIENTS), (network.pool, _POOL_ALONG_GRADIENTS):
        weight = layer[:, : y.shape[1]]
        if len(directions):
            weight.lerp_(_most_different(directions, len(weight)), share)
        weight.div_((y @ weight.T).std(0).clamp(min=1)[:, None])
    if pilot.traits.differentiable and pilot.equation.finite_horizon:
        ridges = ridge_directions(pilot.equation, pilot.x[-1], 1 / network.encoder.inverse_scale)
        if ridges is not None:
            # Each gets a sine, and another unit if there is room. The others stay as they are.
            for units in network.first[:, : y.shape[1]].split(network.sines):
                count = min(len(units), len(ridges))
                units[:count] = ridges[:count] / (y @ ridges[:count].T).std(0)[:, None]
                ridges = ridges.roll(-count, 0)


def _most_different(directions: Tensor, count: int) -> Tensor:
    """So many of these unit vectors, each the furthest from all before it."""
    nearness = torch.full_like(directions[:, 0], -1)
    chosen = []
    for _ in range(count):
        chosen.append(directions.index_select(0, nearness.argmin()[None]))
        nearness = nearness.maximum((directions @ chosen[-1].T)[:, 0])
        nearness += 1e-3 * (directions == chosen[-1]).all(1)  # Once all are taken, they take turns.
    return torch.cat(chosen)


def _fit_encoder(network: Network, pilot: Pilot, config: Settings, aimless: bool) -> None:
    """`aimless` says that the pilot singles out no direction, as in a ball or a box."""
    encoder = network.encoder
    x = pilot.x.flatten(0, 1)
    if config.scaling:
        _standardise(encoder, pilot)
    if not encoder.rank:
        return
    generator = ops.Key(config.seed, ops.Purpose.WEIGHTS, 2).generator()
    weight = encoder.weight
    rank = encoder.rank
    weight.copy_(torch.randn(weight.shape, generator=generator, device="cpu"))
    # Directions come from one half of the paths and spreads from the other, where noise that the
    # first half happened to line up with does not look important.
    fit, held_out = (half.flatten(0, 1) for half in pilot.x.chunk(2, 1))
    known = pilot.traits.directions if rank < x.shape[1] else None
    if known is None:
        directions = _principal_directions(encoder, fit, pilot.gradients)
    else:
        directions = torch.nn.functional.normalize(known[:rank] / encoder.inverse_scale, dim=1)
        weight[:rank] = 0
    weight[: len(directions)] = directions * x.shape[1] ** 0.5
    if len(weight) > rank:
        weight[rank:] = weight[torch.arange(len(weight) - rank) % rank].square()
        weight[rank] = 1
        weight[rank + 1] = _curvature(encoder, pilot)
    features = encoder(held_out)
    spread = features.std(0)
    # The linear features share one gain, so that a direction of mere noise stays a small input.
    spread[:rank] = spread[:rank].norm()
    if len(weight) > rank:  # A control may take paths well away from the pilot's.
        spread[rank:].clamp_(min=float(max(spread[rank], 0.2 * features[:, rank].mean())))
    spread[rank + 2 :] *= 4
    encoder.gain.copy_(1 / torch.where(spread > 0, spread, x.shape[1]))
    encoder.shift.copy_(-features.mean(0) * encoder.gain)
    # Time and the leading features may need steep weights. The rest start small and are held so.
    encoder.spread.copy_(features.std(0) * encoder.gain)
    lead = network.trunk.inputs - len(spread)
    leading = torch.cat([spread.new_ones(lead), encoder.spread]) > _LEADING
    if known is not None:
        # A batch tells about as many directions as it has points. Weights this much larger
        # turn that much more slowly, so the optimiser's noise does not undo what the pilot found.
        inertia = max(1.0, x.shape[1] / config.paths)
        weight[:rank] *= inertia
        encoder.gain[:rank] /= inertia
    elif aimless and rank < x.shape[1]:
        # Random directions would have to be unlearned, which takes longer than finding good ones.
        weight[:rank] *= 0.05
        encoder.shift[:rank] *= 0.05
    for branch in network.trunk.branches:
        assert isinstance(branch, Perceptron)
        branch.decay.copy_(torch.where(leading, 0.1, 1.0))
        branch.weights[0].mul_(torch.where(leading, 1.0, 0.3))


def _curvature(encoder: Encoder, pilot: Pilot) -> Tensor:
    """∂²g/∂yᵢ² by regressing g's gradients on y, where that explains them; else equal weights."""
    y = (pilot.x[-1] - encoder.center) * encoder.inverse_scale
    gradients = pilot.gradients / encoder.inverse_scale
    y = y - y.mean(0)
    gradients = gradients - gradients.mean(0)
    curvature = ((y * gradients).sum(0) / y.square().sum(0)).nan_to_num(0, 0, 0)
    explains = rms(curvature * y) > _QUADRATIC * rms(gradients)
    return curvature / rms(curvature) if explains else torch.ones_like(curvature)


def _principal_directions(encoder: Encoder, x: Tensor, gradients: Tensor) -> Tensor:
    """Up to `rank` unit vectors along which the paths spread most or g changes most."""
    blocks = (x - encoder.center) * encoder.inverse_scale, gradients / encoder.inverse_scale
    rows = torch.cat(
        [b * (w / (float(b.norm()) or 1.0)) for b, w in zip(blocks, (1, 0.5), strict=True)]
    )
    return leading_directions(rows, encoder.rank)
