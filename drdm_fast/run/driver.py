"""The one driver: choose a solver, let it improve, judge what it hands in, and stop or hand on."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from .. import clock
from ..distributed import on_every_rank
from ..errors import InputError, TrainingError
from ..solvers import choose_solvers
from ..solvers.base import Ledger, Solver, Task
from ..solvers.machine import threads_for
from ..survey.lifetime import NO_EXIT
from ..trust.candidate import Answer
from ..trust.doubts import blind_spots, doubts, is_doubted, is_good
from ..trust.judge import (
    USEFUL,
    apply_correction,
    beats,
    judge,
    judge_the_rest,
    passes_screening,
    supersedes,
)
from ..trust.report import Report
from .checkpoint import Checkpoint
from .guess import adopt
from .monitor import RunMonitor

_LAST_HANDOVER = 0.5  # of max_seconds, after which a further solver could not catch up
_LAST_RETRY = 0.1  # of max_seconds, which must be left for another attempt
_AGREEMENT = 4.0  # times the error of log v's answer, within which that for v itself must lie


@dataclass
class Driver:
    """Takes one task to its answer.

    Attributes:
        checkpoint: from which to go on, if it holds a solver's state.
        announce: called once the first solver has accepted the task and completed the settings.
        without_logarithm: if the task is that of log v by the solver's own choice, gives the driver
            for v itself, with so many `max_seconds`. The logarithm suits a value that rare paths
            decide. It harms one that merely has a steep step, and only the results tell which.
        held_back: the solvers that gave up early on trial. They get their whole work after all, if
            the general one leaves the value in doubt.
    """

    task: Task
    monitor: RunMonitor
    checkpoint: Checkpoint | None = None
    announce: Callable[[Solver], None] = lambda solver: None
    without_logarithm: "Callable[[float], Driver] | None" = None
    held_back: list[type[Solver]] = field(default_factory=list)
    _plain: "tuple[Driver, Answer] | None" = None  # the result for v itself
    _guessed: Answer | None = None  # the task's guess, as it was judged for this problem

    def run(self) -> "tuple[Driver, Answer]":
        """The answer, with the driver that found it."""
        best = self._second_chances(self._in_turn())
        if self._plain and (best is None or _is_better(self._plain[1].report, best.report)):
            ledger = self._plain[0].monitor.ledger
            ledger.seconds += self.monitor.ledger.seconds
            ledger.work += self.monitor.ledger.work
            ledger.recoveries.append("log v gave a doubtful answer, so v itself was solved for")
            return self._plain
        if best is None:
            raise on_every_rank(self._failure())
        with threads_for(self.task.equation, self.task.config):
            judge_the_rest(best, self.task.starts, self.task.config)
        apply_correction(best)
        return self, best

    def _in_turn(self) -> Answer | None:
        """The best answer of the solvers, each of which is tried unless an earlier one's stands."""
        kinds = self.task.world.own(lambda: choose_solvers(self.task))
        resuming = self.checkpoint and self.checkpoint.solver
        if resuming and resuming not in [kind.name for kind in kinds]:
            raise on_every_rank(InputError(f"cannot resume: the {resuming} solver began this run"))
        best = self._guessed = self._judge_guess(kinds)
        if best is not None:  # The solvers before its own did not suit the problem like this one.
            kinds = kinds[
                [kind.name for kind in kinds].index(best.candidate.model.blueprint.solver) :
            ]
        for number, kind in enumerate(kinds):
            later = kinds[number + 1 :]
            try:
                best = self._try(kind, best, first=not number, on_trial=self._has_general(later))
            except clock.OutOfTime:
                if best is None:
                    raise
                break
            if self.checkpoint is not None:  # Its solver is still to come.
                continue
            final = not later or (best is not None and self._stands(best, later))
            if kind not in self.held_back and not self._is_sure(best, final):
                self._plain = self._plain or self._retry_without_logarithm(best)
            if final or self._plain_stands:
                break
        return best

    def _judge_guess(self, kinds: list[type[Solver]]) -> Answer | None:
        """The task's guess as an answer to it, if it is of any use as one."""
        task = self.task
        candidate = None if self.checkpoint else adopt(task, kinds)
        if candidate is None:
            return None
        with threads_for(task.equation, task.config):
            answer = Answer(candidate, judge(candidate, task.starts, task.config))
            if self._value_stands(answer.report):
                judge_the_rest(answer, task.starts, task.config)
        return answer if answer.report.error < USEFUL else None

    def _second_chances(self, best: Answer | None) -> Answer | None:
        """The best answer once the solvers that were held back have had their whole work."""
        for kind in [] if self._plain_stands else [*self.held_back]:
            if best is None or not (self._must_end(best.report) or self._value_stands(best.report)):
                best = self._try(kind, best)
        return best

    @property
    def _plain_stands(self) -> bool:
        return self._plain is not None and not doubts(self._plain[1].report.of_value())

    def _is_sure(self, answer: Answer | None, final: bool) -> bool:
        """Whether its value has no doubt, and no further solver will be asked for a better one."""
        if answer is None or doubts(answer.report.of_value()):
            return False
        return final or self._value_stands(answer.report)

    def _has_general(self, kinds: list[type[Solver]]) -> bool:
        """Whether one of them is general, and the run may go on to it for more than the value."""
        config = self.task.config
        goes_on = config.effort != 0 and not config.max_seconds
        wanted = goes_on and config.aim == "solution"
        return wanted and any(kind.is_general(self.task) for kind in kinds)

    def _try(
        self,
        kind: type[Solver],
        earlier: Answer | None,
        first: bool = False,
        on_trial: bool = False,
    ) -> Answer | None:
        """The better of this solver's answer and the earlier solvers'."""
        monitor = self.monitor
        state = None
        if self.checkpoint is not None and self.checkpoint.solver == kind.name:
            state = self.checkpoint.state
            self.checkpoint = None
        elif self.checkpoint is not None:  # A checkpoint holds no earlier answer: repeat that work.
            monitor = dataclasses.replace(monitor, folder=None, callback=None, ledger=Ledger())
        if not first:
            result = "no answer" if earlier is None else "an answer that is not good enough"
            result = "a poor fit" if earlier is None and self.held_back else result
            monitor.progress.say(f"that gave {result}; trying {kind.title}")
        solver = kind(dataclasses.replace(self.task, on_trial=on_trial), monitor, earlier, state)
        del state  # It maps the checkpoint's file, which the next one replaces.
        if first:
            self.task = dataclasses.replace(self.task, config=solver.config)
            self.monitor.config = solver.config
            self.announce(solver)
        if (
            earlier
            and earlier is self._guessed
            and is_good(earlier.report, solver.config.tolerance)
        ):
            monitor.progress.say("the guess is good enough for this problem too")
            row = {"iteration": 0, "seconds": monitor.ledger.seconds, "loss": earlier.report.error}
            monitor.ledger.history.append(row)
            return earlier
        try:
            with threads_for(self.task.equation, solver.config):
                answer = self._improve(solver, monitor, on_trial)
        except TrainingError:
            if earlier is None and (kind in self.held_back or not self.held_back):
                raise
            answer = None
        self.held_back += [kind] * solver.held_back
        sense = self.task.equation.sense
        if earlier is None or (
            answer and (monitor.stopped or beats(answer.report, earlier.report, sense))
        ):
            return answer
        monitor.note(f"{kind.title} did no better, so the answer before it was kept")
        return earlier

    def _improve(self, solver: Solver, monitor: RunMonitor, on_trial: bool) -> Answer | None:
        """The solver's best answer, once that is good or the solver gives up."""
        config = self.task.config
        while (candidate := solver.improve()) is not None:
            screened = on_trial and not monitor.stopped
            if screened and not passes_screening(candidate, self.task.starts, config):
                solver.held_back = True
                break
            answer = Answer(candidate, judge(candidate, self.task.starts, config))
            # The rest is costly to judge, so it waits until the value alone would end the run.
            begun = solver.best is not None and bool(solver.best.report.rest)
            if begun or is_good(answer.report, config.tolerance):
                judge_the_rest(answer, self.task.starts, config)
            if solver.best is None or supersedes(answer, solver.best) or monitor.stopped:
                solver.best = answer
            solver.review(answer)
            if is_good(solver.best.report, config.tolerance):
                break
        if solver.best is not None:
            if self._value_stands(solver.best.report):  # Otherwise the value alone ranks it.
                judge_the_rest(solver.best, self.task.starts, config)
            apply_correction(solver.best)
        return solver.best

    def _stands(self, answer: Answer, later: list[type[Solver]]) -> bool:
        """Whether no further solver is to be tried."""
        candidate, report = answer
        # Paths could not outdo a converging series of answers.
        rows = (row for row in report.rest if row.own_error is None)
        mendable = not all(
            not is_doubted(row) and row.error - row.stderr / 2 <= candidate.standing(row.quantity)
            for row in rows
        )
        mendable &= any(kind.is_general(self.task) for kind in later)
        return self._must_end(report) or (self._value_stands(report) and not mendable)

    def _must_end(self, report: Report) -> bool:
        config = self.task.config
        out_of_time = 0 < _LAST_HANDOVER * config.max_seconds < self.monitor.ledger.seconds
        first_only = not (config.effort or config.tolerance or config.max_seconds)
        # Toward an infinite horizon, other paths would have the same steps and noise.
        futile = report.blank or self.task.equation.infinite_horizon
        out_of_time |= clock.left() < 0
        futile |= bool(report.beyond_paths)
        return self.monitor.stopped or out_of_time or first_only or futile

    def _value_stands(self, whole: Report) -> bool:
        report = whole.of_value()
        if self.task.config.tolerance and report.value.own_error is None:
            return is_good(report, self.task.config.tolerance)
        # If the doubt is only the noise of the checking paths, any answer would get the same doubt.
        return not doubts(report) or (report.value.is_noise and not blind_spots(report))

    def _retry_without_logarithm(self, doubted: Answer | None) -> "tuple[Driver, Answer] | None":
        """The result for v itself, if that is to be tried and agrees with the doubted one. Paths
        that miss a rare event see no error, so its own estimate is not enough."""
        prepare = self.without_logarithm
        self.without_logarithm = None
        limit = self.task.config.max_seconds
        left = limit and limit - self.monitor.ledger.seconds
        if prepare is None or self.monitor.stopped or left < _LAST_RETRY * limit:
            return None
        self.monitor.progress.say("the answer for log v is in doubt; solving for v itself")
        try:
            driver, answer = prepare(left).run()
        except (TrainingError, clock.OutOfTime):
            return None
        if doubted is not None:
            ours = doubted.candidate.value(self.task.starts)
            theirs = answer.candidate.value(self.task.starts)
            gap = float((ours - theirs).abs().sum() / ours.abs().maximum(theirs.abs()).sum())
            if self.task.world.agreed(gap > _AGREEMENT * doubted.report.error):
                return None
        return driver, answer

    def _failure(self) -> Exception:
        """Why there is no answer."""
        equation = self.task.equation
        if self.task.traits.exit_time == math.inf and not equation.infinite_horizon:
            return InputError(NO_EXIT)
        return TrainingError(
            "the sweep did not stay finite. Check that the problem's functions are finite wherever"
            " paths may go, or try another method"
        )


def _is_better(report: Report, doubted: Report) -> bool:
    """An estimate for log v tends to be too low, so that answer gets no benefit of the doubt."""
    return not doubts(report.of_value()) or report.error < doubted.error
