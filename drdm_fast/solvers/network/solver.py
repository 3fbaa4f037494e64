"""A network as a solver. It trains in stages, and each stage that ends gives a candidate."""

import dataclasses
import math
import warnings
from typing import Any

from ... import clock
from ...config import INCIDENTAL, given
from ...distributed import on_every_rank
from ...errors import InputError, TrainingError
from ...model.model import Model
from ...survey.study import with_gradients
from ...trust.candidate import Allowance, Answer, Candidate
from ...trust.judge import USEFUL
from ...trust.report import Report
from ..base import Monitor, Solver, State, Task
from .architecture.ansatz import study_ansatz
from .architecture.assembly import build_model, new_model
from .defaults.resolve import (
    choose_method,
    has_hard_boundary,
    network_obstacle,
    resolve,
    settings_of,
    takes_even_steps,
    takes_wide,
    widened,
)
from .effort import BUDGET, Workload, is_worth_training, next_stage
from .footprint import fits, fitting_paths, require_room
from .methods import Method, method_class
from .own_parts import require_usable
from .recovery import blame_callback, remedy
from .settings import Settings
from .training import Diverged, Stage, Training
from .warm_start import has_same_form, imitate, resumed_after_retouching, retouching

_TOLERANCE_EFFORT = 3  # A tolerance may take this many times the usual work.
_LAST_SHARE = 0.9  # of max_seconds, after which a further stage would be too short to gain
# For the general network, a check may take so many times its usual paths before its noise calls for
# a further stage.
_UTMOST = 3
_FAR_OFF = 0.02  # the error from which a narrow network is followed by the general one
_CAUTION = 3  # the factor by which the learning rate falls after a stage that did harm
# Training leaves errors of ∇v̂ that are mostly noise, whose second order the correction measures
# well. So only this share of it is taken to remain.
_SECOND_ORDER_SHARE = 0.5


class NetworkSolver(Solver):
    """
    Attributes:
        settings: those of the first stage. `config` is their public form.
        model: the one that is being trained.
        method: what trains it, while a stage is under way.
    """

    name = "network"
    methods = "network", "minimax", "weak", "strong", "tangent"
    title = "a network"

    @classmethod
    def obstacle(cls, task: Task) -> str:
        config = settings_of(task.config)
        method = choose_method(config, task.equation, task.traits)
        return network_obstacle(config, task.equation, task.traits, method)

    @classmethod
    def is_general(cls, task: Task) -> bool:
        return takes_wide(settings_of(task.config), task.equation, task.traits, task.own)

    def __init__(
        self, task: Task, monitor: Monitor, guess: Answer | None, state: State | None
    ) -> None:
        world = task.world
        asked = settings_of(task.config)
        first_method = choose_method(asked, task.equation, task.traits)
        self._marked = task.equation
        even = takes_even_steps(asked, first_method) or bool(state and state.record.get("even"))
        if even and task.equation.unmarked:
            pilot = dataclasses.replace(task.pilot, equation=task.equation.unmarked)
            task = dataclasses.replace(task, pilot=pilot)
        if has_hard_boundary(task.equation, first_method):
            aims = asked.preset == "fast" and asked.rank != 0 and task.own.network is None
            pilot = world.own(lambda: study_ansatz(task.pilot, aims))
            task = dataclasses.replace(task, pilot=pilot)
        elif takes_wide(asked, task.equation, task.traits, task.own) or _has_switched(state):
            task = dataclasses.replace(task, pilot=world.own(lambda: with_gradients(task.pilot)))
        self.task = task
        self.monitor = monitor
        self.ledger = monitor.ledger
        self.settings = self._settle(asked, state)
        self.config = self.settings.as_config()
        self.stage = Stage(first_method, self.settings.iterations, self.ledger.seconds)
        if state is not None:
            self.stage = Stage(**state.record["stage"])
        if task.resumed:
            self._fit_stored_batch()
        world.own(
            lambda: require_room(task.equation, self.current, self.stage.method, task.machine)
        )
        self._first_method = first_method
        self.model = self._new_model(self.stage.changes)
        # The general network soon passes any guess, and a guess may lie in a poor basin.
        wanted = not self.settings.wide or self.settings.fitted_control
        useful = guess is not None and guess.report.error < USEFUL and not self.model.hard_boundary
        earlier = guess.candidate.model if guess and useful else None
        twin = earlier is not None and state is None and has_same_form(earlier, self.model)
        if earlier is not None and wanted and not twin:
            imitate(self.model, earlier, task.equation, self.settings)
            world.align(self.model)
        self._initial = self.model.clone()
        if earlier is not None and twin:
            self._begin(retouching(self.settings), self.model, 0)
            self.model.load_state_dict(earlier.state_dict())
        self.method: Method | None = None
        self._judged = False  # the stage, so that the next one is still to be planned
        self._improved = False  # by that stage
        if state is not None:
            world.own(lambda: self._restore(state))

    def _new_model(self, changes: dict[str, Any]) -> Model:
        """An untrained one, of the form that a stage with these changes has."""
        task = self.task
        switched = changes.get("wide", False)
        config = dataclasses.replace(self.settings, **changes) if switched else self.settings
        model = task.world.own(lambda: new_model(task, config, self._first_method))
        task.world.align(model)  # A user's own network may start differently on each rank.
        return model

    def _settle(self, asked: Settings, state: State | None) -> Settings:
        """Rank 0's settings, or those of the checkpoint, with this rank's own incidental ones."""
        task = self.task
        # A stored batch suited the ranks that chose it, and is fitted to the present ones later.
        machine = dataclasses.replace(task.machine, ranks=1) if task.resumed else task.machine
        if state is None:
            settings = task.world.own(
                lambda: resolve(asked, task.equation, task.traits, machine, task.own)
            )
        else:
            settings = Settings(**state.record["settings"])
        task.world.own(lambda: require_usable(task.own, task.equation, settings))
        incidental = {name: getattr(asked, name) for name in INCIDENTAL}
        return dataclasses.replace(task.world.agreed(settings), **incidental)

    @property
    def current(self) -> Settings:
        """The settings of the current stage."""
        stage = dataclasses.replace(self.settings, **self.stage.changes)
        return dataclasses.replace(stage, slowing=stage.learning_rate / self.settings.learning_rate)

    @property
    def workload(self) -> Workload:
        return Workload(self.task.equation, self.stage.method, self.task.machine)

    def improve(self) -> Candidate | None:
        while not self._judged or self._plan_next_stage() or self._switch_to_wide():
            try:
                return self._train()
            except Diverged as failure:
                self._recover(failure.iteration)
        return None

    def review(self, answer: Answer) -> None:
        self._judged = True
        self._improved = answer is self.best
        if not self._improved:
            self._undo("ended worse than it began")

    def _new_method(self) -> Method:
        task = self.task
        kind = method_class(self.stage.method, self.current)
        return kind(task.equation, self.model, self.current, task.world, task.own)

    def _train(self) -> Candidate:
        method = self.method = self.method or self._new_method()
        training = Training(self.task, self.monitor, method, self.stage, self._save)
        try:
            training.run()
        finally:
            self.monitor.progress.close()
        # The clock or a callback may have ended it early, and its check is a share of its work.
        done = dataclasses.replace(method.config, iterations=self.stage.done)
        self.method = None  # frees the paths
        self.model.zero_grad()
        self.ledger.work += self.workload.stage_work(done)
        self.monitor.progress.say("checking the result on fresh paths")
        candidate = self._candidate(self.model, dict(self.stage.changes))
        pairs = self.workload.affordable_pairs(done, candidate.simulator.fine)
        return dataclasses.replace(
            candidate, allowance=Allowance(pairs, _UTMOST * pairs * done.wide)
        )

    def _save(self) -> float:
        return self.monitor.save(self)

    def _candidate(self, model: Model, changes: dict[str, Any]) -> Candidate:
        scheme = dataclasses.replace(self.settings, **changes).scheme
        model.blueprint = dataclasses.replace(model.blueprint, scheme=dataclasses.asdict(scheme))
        return Candidate(
            dataclasses.replace(self.task.simulator(model, scheme), equation=self._marked),
            "minimax" if self.settings.method == "minimax" else self.stage.method,
            changes,
            turn=self.stage.number,
            continues=self.best is None
            or self.best.candidate.discretisation.get("wide") == changes.get("wide"),
            second_order_share=_SECOND_ORDER_SHARE,
        )

    def _undo(self, outcome: str) -> None:
        stage = f"the stage up to iteration {self.ledger.iteration}"
        self.monitor.note(f"{stage} {outcome}, and was undone")

    def _recover(self, iteration: int) -> None:
        """Go back to the best candidate, or start again more carefully, or raise TrainingError."""
        assert self.method is not None
        blame_callback(self.task, self.method, iteration)
        self.method = None
        stage = self.stage
        self.ledger.work += self.workload.stage_work(self.current) * stage.done / stage.length
        if self.best is not None:
            self._judged = True
            self._improved = False
            return self._undo("diverged")
        failure = f"the {stage.method} method diverged at iteration {iteration + 1}"
        if (
            self.settings.wide
            and self.settings.may_widen
            and self.settings.method in ("auto", "network")
        ):
            return self._warn(f"{failure}; starting again with {self._switch_to_narrow()}")
        plan = remedy(self.task.equation, self.current, stage.method, not self.ledger.recoveries)
        if plan is None:
            advice = "Try a lower learning_rate, more time_steps, or another method"
            raise on_every_rank(TrainingError(f"{failure}. {advice}"))
        stage.method, changes, words = plan
        if not self._begin(changes, self._initial, stage.number):
            raise on_every_rank(TrainingError(f"{failure}, and {words} would not fit in memory"))
        return self._warn(f"{failure}; starting again with {words}")

    def _warn(self, recovery: str) -> None:
        self.ledger.recoveries.append(recovery)
        if self.task.world.rank == 0:
            warnings.warn(recovery, RuntimeWarning, stacklevel=2)

    def _switch_to_narrow(self) -> str:
        """Begin again with a narrow network, which does not feed its own gradients back."""
        asked = dataclasses.replace(settings_of(self.task.config), wide=False, may_widen=False)
        self.settings = self._settle(asked, None)
        self.stage = Stage(self._first_method, self.settings.iterations, self.ledger.seconds)
        self.model = self._new_model({})
        self._initial = self.model.clone()
        return "a narrow network"

    def _work_left(self) -> float:
        config = self.current
        effort = (config.effort or 1) * _TOLERANCE_EFFORT if config.tolerance else config.effort
        return BUDGET * effort * (1 + (config.wide != self.settings.wide)) - self.ledger.work

    def _must_end(self, best: Answer) -> bool:
        config = self.current
        # The general network may have done no better than the narrow one before it.
        beaten = config.wide and not best.candidate.discretisation.get("wide", self.settings.wide)
        out_of_time = 0 < _LAST_SHARE * config.max_seconds <= self.ledger.seconds
        out_of_time |= clock.left() < (1 - _LAST_SHARE) * config.max_seconds
        return (
            beaten
            or out_of_time
            or self.monitor.stopped
            or best.report.blank
            or bool(best.report.beyond_paths)
        )

    def _plan_next_stage(self) -> bool:
        """Begin one that trains on from the best candidate. False if training ends here."""
        assert self.best is not None
        config = self.current
        if (
            self.stage.number == 0
            and self.stage.changes.items() >= retouching(self.settings).items()
        ):
            config = resumed_after_retouching(config, self.settings)
        report = self.best.report
        left = self._work_left()
        if self._must_end(self.best) or not is_worth_training(self.workload, config, report, left):
            return False
        # No correction takes the error of first-order steps out of the rest.
        rough = config.wide and self.best.candidate.simulator.order == 1 and bool(report.rest)
        changes = next_stage(self.workload, config, report, left, rough)
        if changes is None:
            return False
        stuck = report.error == math.inf  # More of the same would not help.
        changes["learning_rate"] /= _CAUTION ** (stuck + (not self._improved))
        origin = self._initial if stuck else self.best.candidate.model
        if not self._begin(changes, origin, self.stage.number + 1):
            self.monitor.note("a further stage would not fit in memory, so training ended")
            return False
        self.monitor.progress.say(
            f"the error is {report.excess(config.tolerance):.2g} times its aim; training on"
        )
        return True

    def _switch_to_wide(self) -> bool:
        """Begin the general network, if a narrow one has ended far off. It gets work of its own."""
        assert self.best is not None
        task = self.task
        limited = not self.settings.effort or self.settings.max_seconds or self.monitor.stopped
        if limited or self.current.wide or self.best.report.error <= _FAR_OFF:
            return False
        if not self.settings.may_widen or self.stage.method != self._first_method:
            return False
        self.task = dataclasses.replace(
            task, pilot=task.world.own(lambda: with_gradients(task.pilot))
        )
        wide = task.world.agreed(
            widened(self.settings, task.equation, self.task.traits, task.machine)
        )
        if not fits(task.equation, wide, self.stage.method, task.machine):
            return False
        before = given(self.settings)
        changes = {name: value for name, value in given(wide).items() if value != before[name]}
        self.stage.changes = {}
        self._initial = self._new_model(changes)
        self.monitor.progress.say("that is still far off; trying the general network")
        return self._begin(changes, self._initial, self.stage.number + 1)

    def _begin(self, changes: dict[str, Any], origin: Model, number: int) -> bool:
        """Begin a stage from a copy of the `origin`, with fewer paths if their steps need the room.
        False if that is not enough."""
        equation = self.task.equation
        machine = self.task.machine
        method = self.stage.method
        config = dataclasses.replace(self.current, **changes)
        if not fits(equation, config, method, machine):
            changes["paths"] = fitting_paths(equation, config, method, machine)
            if not fits(equation, dataclasses.replace(config, **changes), method, machine):
                return False
        changes = self.stage.changes | changes
        self.stage = Stage(method, config.iterations, self.ledger.seconds, changes, number)
        self.model = origin.clone()
        self._judged = False
        return True

    def _fit_stored_batch(self) -> None:
        """Adapt a resumed run's paths to its ranks and device, which may have changed."""
        machine = self.task.machine
        before = self.current.paths
        paths = fitting_paths(self.task.equation, self.current, self.stage.method, machine, 1.0)
        if paths != before:
            self.stage.changes["paths"] = paths
            self.monitor.note(
                f"paths went from {before} to {paths} at iteration {self.ledger.iteration}, to suit"
                f" {machine.ranks} rank(s) on {machine.device.type}"
            )

    def _parts(self) -> dict[str, Any]:
        """Whatever has tensors that a checkpoint must hold, by the name of its section there."""
        assert self.method is not None
        kept = {} if self.best is None else {"kept": self.best.candidate.model}
        return kept | {"model": self.model} | self.method.parts

    def state(self) -> State | None:
        if self.method is None:
            return None
        record: dict[str, Any] = {
            "settings": given(self.settings),
            "stage": dataclasses.asdict(self.stage),
        }
        record["even"] = not self.task.equation.marks
        if self.best is not None:
            changes = self.best.candidate.discretisation
            record["best"] = self.best.report.entries() | {"last_stage": changes}
        tensors = {
            f"{section}/{name}": tensor
            for section, part in self._parts().items()
            for name, tensor in part.state_dict().items()
        }
        return State(record, tensors)

    def _restore(self, state: State) -> None:
        if best := state.record.get("best"):
            candidate = self._candidate(self._new_model(best["last_stage"]), best["last_stage"])
            self.best = Answer(candidate, Report.of(best))
        self.method = self._new_method()
        try:
            for section, part in self._parts().items():
                prefix = f"{section}/"
                names = (name for name in state.tensors if name.startswith(prefix))
                part.load_state_dict({n.removeprefix(prefix): state.tensors[n] for n in names})
        except (KeyError, RuntimeError, ValueError) as error:
            raise InputError(
                f"cannot resume: the checkpoint does not match this run's networks: {error}"
            ) from error

    def describe(self) -> str:
        return self.words(self.stage.method)

    @staticmethod
    def words(method: str) -> str:
        minimax = method in ("minimax", "weak")
        return "by the minimax loop" if minimax else f"by a network ({method} method)"

    build = staticmethod(build_model)


def _has_switched(state: State | None) -> bool:
    return state is not None and "wide" in state.record["stage"]["changes"]


SOLVER = NetworkSolver
