"""Undoes the change to log v, where the solver chose it and the answer is in doubt.

The logarithm suits a value that rare paths decide. It harms one that merely has a steep step, whose
logarithm has a kink. Only the results tell the two apart.
"""

from collections.abc import Callable

import torch

from ..errors import TrainingError
from ..solvers.network.training import Trainer
from ..trust.report import WORSE, Assessment, Verdict
from .driver import climb

_AGREEMENT = 4.0  # times the error of log v's answer, within which the other must lie
_LEAST_TIME = 0.1  # of max_seconds, which is worth another attempt


class Undoing:
    """Makes the second attempt. `prepare(seconds)` gives a trainer for v itself, and is None if
    there is to be no such attempt."""

    def __init__(self, trainer: Trainer, prepare: Callable[[float], Trainer] | None) -> None:
        self.trainer, self.prepare = trainer, prepare
        self.found: tuple[Trainer, Verdict] | None = None

    def helps(self, doubted: Assessment | None) -> bool:
        """Solve for v itself, unless that was done already, and return True if its answer has no
        doubt."""
        trainer, prepare, self.prepare = self.trainer, self.prepare, None
        limit = trainer.config.max_seconds
        left = limit and limit - trainer.position.seconds
        if prepare is None or trainer.stopped or left < _LEAST_TIME * limit:
            return False
        trainer.progress.say("the answer for log v is in doubt; solving for v itself")
        plain = prepare(left)
        try:
            verdict = climb(plain, None)
        except TrainingError:
            return False
        if self._agrees(plain, doubted):
            self.found = plain, verdict
        return self.found is not None and not verdict.doubts

    @torch.no_grad()
    def _agrees(self, plain: Trainer, doubted: Assessment | None) -> bool:
        """Whether the two answers agree within the `doubted` one's error. Paths that miss a rare
        event see no error, so the second answer's own estimate is not enough."""
        if doubted is None:
            return True
        x = self.trainer.benchmark.x
        ours, theirs = (each.value(0 * x[:, :1], x) for each in (self.trainer, plain))
        gap = float((ours - theirs).abs().sum() / ours.abs().maximum(theirs.abs()).sum())
        return self.trainer.world.agreed(not gap > _AGREEMENT * doubted.error)

    def better(self, verdict: Verdict) -> tuple[Trainer, Verdict]:
        """The better of the two attempts, given the verdict on the one with log v."""
        if verdict.doubts:
            self.helps(verdict.assessment)
        if self.found is None:
            return self.trainer, verdict
        plain, other = self.found
        if other.doubts and not WORSE * other.assessment.error < verdict.assessment.error:
            return self.trainer, verdict
        plain.position.seconds += self.trainer.position.seconds
        plain.position.work += self.trainer.position.work
        plain.position.recoveries.append("log v gave a doubtful answer, so v itself was solved for")
        return plain, other
