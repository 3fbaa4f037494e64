"""A solution's picture: which panels it has."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ... import ops
from ...devices import cpu_by_default, default_dtype
from ...errors import AccuracyWarning
from ...problems.traits import LOW
from ...storage.plots import finish, panels
from ...trust.report import Report
from ..queries import Queries
from . import courses, estimates, maps, sections
from .view import View


def _drawers(view: View) -> list[Callable[[Axes, View], None]]:
    blueprint = view.blueprint
    known = view.equation is not None
    by_paths = not blueprint.form.get("layered")
    values: list[Callable[[Axes, View], None]] = [maps.value]
    along_paths = known and blueprint.finite_horizon and view.region is None
    if along_paths and blueprint.dim > LOW and (view.starts == view.typical).all():
        values = [courses.value]  # The solution knows little beside such a point, but its paths.
    elif blueprint.dim != 2:
        values = [functools.partial(sections.value, line=line) for line in view.lines]
    return [
        *values,
        *[maps.exercise] * (known and blueprint.exercise and blueprint.dim <= 2),
        *[sections.control] * bool(blueprint.control_dim),
        *[courses.control] * (known and bool(blueprint.control_dim)),
        *[courses.paths] * (by_paths and blueprint.finite_horizon and not blueprint.forward),
        *[sections.error] * (known and by_paths and "estimated_error" in view.solution.summary),
        *[estimates.bars] * bool(Report.of(view.solution.summary).rest),
    ]


@contextlib.contextmanager
def _viewing(solution: Queries) -> Iterator[View]:
    with (
        cpu_by_default(),
        ops.full_precision(),
        warnings.catch_warnings(),
        torch.no_grad(),
        ops.use_backend("reference"),
        default_dtype(solution._model.approximation.scale.dtype),
    ):
        warnings.simplefilter("ignore", AccuracyWarning)
        # A picture must neither extend the solution nor use up a warning that is given once.
        shown = Queries.__new__(Queries)
        vars(shown).update(vars(solution), _extensions=None)
        yield View(shown)


def picture(solution: Queries, managed: bool = False) -> Figure:
    """A `managed` figure is pyplot's, so that it can be shown."""
    with _viewing(solution) as view:
        drawers = _drawers(view)
        figure, all_axes = panels(len(drawers), managed)
        for draw, axes in zip(drawers, all_axes, strict=True):
            draw(axes, view)
        return finish(figure)


def members_picture(members: Mapping[Any, Queries], managed: bool = False) -> Figure:
    """The first panel of each member's own picture."""
    figure, all_axes = panels(len(members), managed)
    for (name, member), axes in zip(members.items(), all_axes, strict=True):
        with _viewing(member) as view:
            _drawers(view)[0](axes, view)
        label = name if isinstance(name, str) else f"member {name}"
        axes.set_title(f"{label}: {axes.get_title()}", parse_math=False)
    return finish(figure)
