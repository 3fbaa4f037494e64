"""Fits to observations that come from closed forms."""

import math

import pytest
import torch

import drdm_fast as drdm

pytestmark = pytest.mark.filterwarnings("error::drdm_fast.AccuracyWarning")
X = torch.linspace(-1, 1, 9)


def wave(spread, height, horizon=1.0):
    return drdm.ParabolicProblem(
        dim=1, horizon=horizon, diffusion=spread, terminal=lambda x: height * x.cos(), start=0.0
    )


def quotes(spread, height, horizons=(0.5, 2.0), **more):
    return [
        drdm.Observation(
            0.0, X, height * X.cos() * math.exp(-(spread**2) * h / 2), {"horizon": h}, **more
        )
        for h in horizons
    ]


def fit(make, observations, guess, bounds=None):
    return drdm.Family(make, progress=False).fit(observations, guess, bounds)


def test_exact_values_give_their_parameters_and_a_picture():
    found = fit(wave, quotes(0.8, 3.0), {"spread": 0.3, "height": 1}, {"spread": (0.1, None)})
    assert found.parameters == pytest.approx({"spread": 0.8, "height": 3.0}, rel=1e-3)
    assert found.residuals.shape == (18,) and found.residuals.abs().max() < 1e-3
    axes = found.plot().axes[0]
    assert [text.get_text() for text in axes.get_legend().texts] == ["horizon = 0.5", "horizon = 2"]


def test_standard_errors_are_those_of_a_linear_regression():
    def make(heat):
        return drdm.EllipticProblem(
            dim=1, diffusion=2**0.5, domain=drdm.Box(-1, 1), source=lambda x: -heat[0] - heat[1] * x
        )

    x = torch.linspace(-0.9, 0.9, 30, dtype=torch.float64)
    design = torch.stack([(1 - x**2) / 2, x * (1 - x**2) / 6], 1)
    sigma = 0.01 * (1.5 + x)
    noise = sigma * torch.randn(30, generator=torch.Generator().manual_seed(0), dtype=x.dtype)
    values = design @ x.new_tensor([2.0, 3.0]) + noise
    found = fit(make, drdm.Observation(x, values, weights=1 / sigma), {"heat": torch.ones(2)})
    design, values = design / sigma[:, None], values / sigma
    best = torch.linalg.lstsq(design, values[:, None]).solution[:, 0]
    variance = (design @ best - values).square().sum() / 28
    errors = (variance * (design.T @ design).inverse().diag()).sqrt()
    assert ((found.parameters["heat"] - best).abs() < 0.15 * errors).all()
    assert found.error["heat"].tolist() == pytest.approx(errors.tolist(), rel=0.02)


def test_parameters_that_only_count_together_are_doubted():
    with pytest.warns(drdm.AccuracyWarning, match="do not determine"):
        found = fit(wave, quotes(0.8, 3.0, [1.0]), {"spread": 0.5, "height": 1.0})
    assert found.error == {"spread": math.inf, "height": math.inf} and len(found.doubts) == 2


def test_only_the_idle_parameter_is_doubted():
    def make(spread, spare, horizon):
        return wave(spread, 3.0, horizon)

    with pytest.warns(drdm.AccuracyWarning, match="do not determine spare"):
        found = fit(make, quotes(0.8, 3.0), {"spread": 0.5, "spare": 1.0})
    assert found.parameters["spread"] == pytest.approx(0.8, rel=1e-3) and len(found.doubts) == 1


def test_a_bound_that_holds_the_fit_back_is_named():
    with pytest.warns(drdm.AccuracyWarning, match="spread lies on a bound"):
        found = fit(wave, quotes(0.8, 3.0), {"spread": 0.3, "height": 1.0}, {"spread": (0.1, 0.6)})
    assert found.parameters["spread"] == pytest.approx(0.6, rel=1e-2)


@pytest.mark.parametrize(
    ("observations", "changes", "message"),
    [
        ([], {}, "at least one Observation"),
        ([(0.0, X, X)], {}, "observation 1: it must be a drdm.Observation"),
        (drdm.Observation(0.0, X, X[:3]), {}, r"values must have shape \(9,\)"),
        (drdm.Observation(0.0, X, 1 / X.abs().floor()), {}, "finite, but number 2 is inf"),
        (drdm.Observation(0.0, X, X, weights=-1), {}, "weights must not be negative"),
        (drdm.Observation(0.0, X, X, {"height": 1}), {}, "height is both given and to be fitted"),
        (drdm.Observation(0.0, X, X, {"horizn": 1}), {}, "Did you mean 'horizon'"),
        (quotes(1, 1), {"guess": {"spread": 1.0}}, "make needs a value for height"),
        (quotes(1, 1), {"bounds": {"spread": (2, 3)}}, "guess for spread, 1.0, is outside"),
        (quotes(1, 1), {"bounds": {"spread": (3, 2)}}, "must have low < high"),
        (quotes(1, 1), {"bounds": {"spread": 3}}, r"must be \(low, high\)"),
        (quotes(1, 1), {"bounds": {"spred": (0, 3)}}, "Did you mean 'spread'"),
    ],
)
def test_bad_input_names_its_cause(observations, changes, message):
    with pytest.raises(drdm.InputError, match=message):
        fit(wave, observations, **{"guess": {"spread": 1.0, "height": 1.0}} | changes)
