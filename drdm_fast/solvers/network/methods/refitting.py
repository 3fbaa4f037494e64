"""Policy iteration for a network: its control is fitted anew to the minimiser's answers."""

import contextlib
import dataclasses

import torch
from torch import Tensor

from .... import ops
from ....control.fitting import Visit, fit_feedback, fit_guesses, rows_for
from ....control.greedy import first_guide
from ....control.minimiser import Minimiser
from ....control.q_function import Later, QFunction
from ....model.feedback import Feedback
from ....model.model import Model
from ....paths.grid import time_grid
from ....paths.guide import Guide
from ....paths.labels import path_errors
from ....paths.stepper import Stepper
from ....paths.walk import walk
from ....problems.equation import Equation
from ..settings import Settings

_FIRST = 4  # iterations before the first improvement
_VISITS = 8  # times at which the control is stored
# Paths that compare two controls, and the standard errors by which a new one must cost more to be
# rejected.
_TRIAL_PATHS, _WORSE = 256, 2.0
# It must also lose this share of v̂'s variation. Less may be the error of the paths' own steps,
# which favours a cautious control that is further from the best one.
_SLIGHT = 5e-3


def is_due(done: int, iteration: int) -> bool:
    """Whether to refit now, with `done` iterations in this stage and `iteration` in all. That is
    after 4, 8, 16, … of a stage, once they are a quarter of all."""
    return done >= max(_FIRST, iteration / 4) and done.bit_count() == 1


@dataclasses.dataclass
class Refitting:
    """One renewal of the control. It draws its own paths, so its result does not depend on the
    number of ranks."""

    equation: Equation
    model: Model
    config: Settings
    key: ops.Key

    def _starts(self, count: int) -> Tensor:
        key = self.key._replace(first_step=2**23, paths=count)
        return self.equation.start.draw(count, count, key)

    def _stepper(self, guide: Guide) -> Stepper:
        return Stepper.of(self.equation, guide, self.config.scheme)

    def _visits(self, guide: Guide) -> list[Visit]:
        equation = self.equation
        visits = []
        stepper = dataclasses.replace(self._stepper(guide), antithetic=False, feedback=False)
        grid = time_grid(equation, self.config.time_steps)
        x = self._starts(rows_for(equation) // 2)
        # Paths from one point show how the control depends on x only after their first step.
        first = int(equation.start.points is not None)
        last = len(grid) - 1
        marks = {first + (last - first) * k // (_VISITS - 1) for k in range(_VISITS)}
        for segment in walk(stepper, grid, x, self.key):
            for j, (t, x, _, u, *_) in enumerate(segment.points[:-1]):
                kept = (x.sum(1) + u.sum(1)).isfinite()
                if segment.first + j in marks and int(kept.sum()) > 1:
                    visits.append(Visit(float(t[0]), segment.lengths[j], x[kept], u[kept], None))
        return visits

    def _costs(self, control: Feedback) -> Tensor:
        """Samples of the control's cost less v̂. Every control gets the same noise."""
        model = self.model
        before = self.model.policy
        grid = time_grid(self.equation, self.config.time_steps)
        x = self._starts(_TRIAL_PATHS)
        model.policy = control
        try:
            errors = path_errors(self._stepper(model), grid, x, self.key._replace(first_path=2**29))
        finally:
            model.policy = before
        return self.equation.sense * errors.double()

    @torch.no_grad()
    def first(self, stiffness: float) -> Feedback:
        """The control to begin with, before v̂ means anything. It is the best one against the
        terminal function, fitted as a function of x alone."""
        guide = first_guide(self.equation, self._starts(_TRIAL_PATHS), stiffness)
        return fit_guesses(self.equation, self._visits(guide), self.key)

    def _cautious_visits(self, visits: list[Visit]) -> list[Visit]:
        """The visits with more cautious controls: the best ones to hold for a whole step, which
        cannot overshoot. They are kept within the range of the present controls."""
        minimiser = Minimiser()
        cautious = []
        for visit in visits:
            t = self.equation.full(len(visit.x), visit.t)
            x = visit.x
            u = visit.u
            q_function = QFunction(self.equation, self._after(visit.h), t, x, visit.h)
            change = (minimiser(q_function, u) - u).nan_to_num(0)
            limit = change.abs().median(0).values.minimum(u.abs().mean(0)).maximum(u.std(0))
            limit = torch.where(limit > 0, limit, change.abs().median(0).values)
            cautious.append(visit._replace(u=u + change.clamp(-limit, limit)))
        return cautious

    def _after(self, h: float) -> Later:
        return lambda t, y: self.model.value_and_gradient(t + h, y)

    @torch.no_grad()
    def improve(self) -> Feedback | None:
        """The best control against v̂, or a more cautious one if that costs more than the present
        control. None if both do."""
        equation = self.equation
        model = self.model
        present = self.model.policy
        assert isinstance(present, Feedback)
        visits = self._visits(model)
        before = self._costs(present)
        candidates = (
            lambda: fit_feedback(equation, model.value_and_gradient, visits, self.key),
            lambda: fit_guesses(equation, self._cautious_visits(visits), self.key),
        )
        for candidate in candidates if len(visits) > 1 else ():
            with contextlib.suppress(torch.linalg.LinAlgError), ops.fixed_weights():
                costs = self._costs(feedback := candidate())
                change = costs - before
                # Much noise is itself a sign of a poor control, so it excuses no loss.
                noise = change.std().minimum(before.std()) / len(change) ** 0.5
                allowed = _WORSE * noise + _SLIGHT * model.approximation.scale.squeeze()
                if costs.sum().isfinite() and not change.mean() > allowed:
                    return feedback
        return None
