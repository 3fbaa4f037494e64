"""What a solution draws and prints."""

import math
import warnings

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from support import heat, steering, tiny

import drdm_fast as drdm
from drdm_fast.model.reach import MARKS, Reach, paths_for
from drdm_fast.solution.lines import verdict


def drawn(solution):
    """The panels by their titles. Every axis must have a label."""
    figure = solution.plot()
    panels = [axes for axes in figure.axes if axes.get_title()]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in panels)
    return {axes.get_title(): axes for axes in panels}


def curves(axes):
    return {line.get_label(): np.asarray(line.get_xydata()) for line in axes.lines}


def test_a_plot_is_pyplots_and_a_run_folders_is_not(tmp_path):
    solution = tiny(heat(), out=tmp_path)
    assert not pyplot.get_fignums() and (tmp_path / "solution.png").exists()
    figure = solution.plot()
    assert pyplot.gcf() is figure and figure._repr_png_().startswith(b"\x89PNG")
    with warnings.catch_warnings(action="ignore"):  # that there is no screen
        figure.show()


def test_one_dimension_shows_the_whole_start_at_several_times():
    found = curves(drawn(drdm.solve(heat(dim=1, start=drdm.Box(-3, 5)), progress=False))["value"])
    for label, left in {"t = 0": 1, "t = 0.333": 2 / 3, "t = 0.667": 1 / 3, "terminal": 0}.items():
        x, v = found[label].T
        assert x[0] < -2.95 and x[-1] > 4.95
        np.testing.assert_allclose(v, x**2 + left, atol=0.02)


def test_two_dimensions_are_a_map_within_the_domains_outline():
    problem = drdm.EllipticProblem(dim=2, diffusion=1.0, source=-1.0, domain=drdm.Ball(2.0))
    mesh, outline = drawn(drdm.solve(problem, progress=False))["value"].collections
    values = mesh.get_array()
    assert values.max() == pytest.approx(2, rel=0.01) and values.mask[0, 0]
    np.testing.assert_allclose(np.hypot(*outline.get_paths()[0].vertices.T), 2, rtol=0.01)


def test_slices_in_many_dimensions_pass_through_a_typical_value():
    """At the centre of this start the value is 20, and its median is 39.3."""
    problem = heat(dim=20, start=torch.distributions.Normal(0.0, 1.0))
    panels = drawn(drdm.solve(problem, progress=False))
    slices = [curves(axes) for title, axes in panels.items() if title.startswith("value")]
    assert len(slices) == 2
    for found in slices:
        position, value = found["typical start"][0]
        assert value == pytest.approx(39.3, rel=0.03)
        assert np.interp(position, *found["solution"].T) == pytest.approx(value, rel=1e-3)


def test_a_controls_course_has_its_bounds(tmp_path):
    solution = tiny(steering(control_bounds=(-0.2, 1)), out=tmp_path)
    lines = drawn(solution)["control along 5 paths"].lines
    assert [line.get_ydata()[0] for line in lines[-2:]] == pytest.approx([-0.2, 1])
    assert all(line.get_xdata()[-1] > 0.95 for line in lines[:-2]) and len(lines) == 12
    assert any(title.startswith("control") for title in drawn(drdm.load(tmp_path)))


def test_a_solve_opens_and_ends_in_plain_words(capsys):
    solution = drdm.solve(heat(dim=1, start=0.0))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "Solving a parabolic problem in 1 dimension on a lattice, on cpu."
    assert lines[-2].startswith("The value is within about 0.0") and lines[-2] in repr(solution)
    assert float(repr(solution).split(", in ")[1].split()[0]) > solution.summary["seconds"] - 0.05


@pytest.mark.parametrize(
    ("error", "words"), [(1e-3, "0.1%"), (1.01e-3, "0.2%"), (9.1e-4, "0.1%"), (0.0, "0.001%")]
)
def test_the_verdict_rounds_up(error, words):
    assert f"about {words}," in verdict({"estimated_error": {"re1": error}, "doubts": []})


def test_a_doubt_is_given_once(capsys):
    with pytest.warns(drdm.AccuracyWarning) as caught:
        solution = tiny(steering(), progress=True)
    printed, doubts = capsys.readouterr().err, solution.summary["doubts"]
    assert [str(each.message) for each in caught] == doubts and doubts[0] in repr(solution)
    assert doubts[0] not in printed and printed.endswith("The value is in doubt.\n")
    assert " 0 s " not in printed


@pytest.mark.parametrize(("dim", "beyond"), [(5, 5.5), (1000, 6.5), (10**5, 100)])
def test_one_far_coordinate_is_seen_and_a_path_is_not_far(dim, beyond):
    generator, reach = torch.Generator().manual_seed(0), Reach(dim)
    reach.record(torch.randn(MARKS, paths_for(dim), dim, generator=generator))
    x = torch.randn(20, dim, generator=generator)
    x[0, 3] = reach.mean[0, 3] + beyond * reach.spread[0, 3]
    assert reach.far(torch.zeros(20, 1), x).tolist() == [True] + [False] * 19


def test_a_controls_cost_is_a_mean_over_the_whole_start():
    """It is E|x|²/2 + ¼·log 2, and 64 starts alone would be several percent off."""
    start = torch.distributions.Normal(0.0, 2.0)
    solution = drdm.solve(steering(dim=1, control_dim=1, start=start), progress=False)
    cost = solution.summary["control_cost"]
    assert abs(cost["mean"] - 2 - math.log(2) / 4) < 3 * cost["stderr"] < 0.06


@pytest.mark.slow
def test_a_round_domain_is_shown_along_a_radius():
    problem = drdm.EllipticProblem(dim=4, diffusion=1.0, source=-1.0, domain=drdm.Ball(2.0))
    shown = curves(drawn(drdm.solve(problem, aim="value", progress=False))["value along a radius"])
    radius, v = shown["solution"].T
    np.testing.assert_allclose(v, (4 - radius**2) / 4, atol=0.02)


def test_one_start_in_many_dimensions_is_shown_along_its_paths():
    solution = drdm.solve(heat(dim=8, start=0.0), progress=False)
    *paths, start = drawn(solution)["value along 5 paths"].lines
    assert len(paths) == 5 and start.get_ydata()[0] == pytest.approx(8, rel=0.01)
