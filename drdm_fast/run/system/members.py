"""Solves one member of a system against the values that its coupling holds."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ... import clock
from ...config import Config, given
from ...distributed import World
from ...problems.system import naming
from ...progress import Progress
from ...solution import Solution
from ...solvers.base import Task
from ...survey.coupling import Coupling
from ...trust.candidate import Guess
from ..placement import Placement
from ..preparation import Job, Pace, prepare
from ..single import run

_LEAST_SECONDS = 0.5  # that a member's run gets, however few are left


@dataclass
class Members:
    """
    Attributes:
        job: holds what was given for the whole system.
        config: its settings, with the basic ones filled in.
        pace: for the members of the group that is being solved.
        work: of all runs so far.
    """

    coupling: Coupling
    job: Job
    config: Config
    world: World
    placement: Placement
    progress: Progress
    pace: Pace | None = None
    work: float = 0.0

    def _job(self, member: int, start: Any, settings: dict[str, Any]) -> Job:
        internal = dict(self.config._internal)
        if self.coupling.reads(member):  # What its partners add may have any sign.
            internal["logarithmic"] = False
        fixed = {"progress": False, "device": str(self.placement.device)}
        config = Config(internal, **given(self.config) | fixed | settings)
        problem = self.coupling.problem(member, start)
        return dataclasses.replace(
            self.job, problem=problem, config=config, folder=None, pace=self.pace
        )

    def task(self, member: int) -> Task:
        """It raises NeedsDouble if the member does."""
        job = self._job(member, None, {})
        asking = dataclasses.replace(job, config=self.job.config)
        with naming(self.coupling.system.names[member]), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Its run gives them.
            return prepare(asking, job.config, self.world, self.placement, False).task

    def solve(
        self,
        member: int,
        runs: int,
        start: Any = None,
        guess: Guess | None = None,
        prepared: Sequence[Any] = (),
        **settings: Any,
    ) -> Solution:
        """With the time that is left shared among so many `runs`."""
        if (left := self.world.agreed(clock.left())) < math.inf:
            settings["max_seconds"] = max(_LEAST_SECONDS, left / runs)
        if not self.coupling.is_linked(member):  # It may choose its precision by itself.
            settings["dtype"] = self.job.config.dtype
        job = dataclasses.replace(
            self._job(member, start, settings), guess=guess, prepared=prepared
        )
        with naming(self.coupling.system.names[member]):
            solution = run(job, False)
        self.work += solution.summary["work"]
        return solution
