"""Reads a system's solution from its run folder."""

import dataclasses
from pathlib import Path
from typing import Any

import torch

from ..devices import cpu_by_default, default_dtype
from ..errors import InputError
from ..paths.scheme import Scheme
from ..problems.equation import Equation
from ..problems.system import System, naming
from ..solvers.own import OwnParts
from ..storage import guard, system_folder
from ..storage.config_file import read_config
from ..survey.coupling import Coupling, Held
from ..survey.fingerprint import differing_parts
from .loading import read_solution
from .solution import Solution
from .system import SystemSolution, summary_of

_TOTALS = "seconds", "work", "fingerprint", "problem", "param"


def _attach(
    system: System, members: list[Solution], summary: dict[str, Any], folder: Path
) -> list[str]:
    """Give the members their equations. Returns the parts in which the system has changed."""
    if system.names != summary["members"]:
        raise InputError(
            f"the system has the members {system.names}, but {folder} has {summary['members']}"
        )
    device = members[0]._model.approximation.scale.device
    dtypes = [getattr(torch, member.config.dtype) for member in members]
    dtype = torch.float32 if torch.float32 in dtypes else torch.float64
    with default_dtype(dtype):
        coupling = Coupling(system, device, dtype)
    fields = {}
    for k, (member, outline) in enumerate(zip(members, coupling.outlines, strict=True)):
        with naming(system.names[k]):
            member._model.blueprint.require_match(outline, folder)
        member._model.attach(outline)
        fields[k] = Held(member._model)
    coupling.hold(fields)
    blueprints = [member._model.blueprint for member in members]
    for group in {tuple(each.form.get("joint", ())) for each in blueprints} - {()}:
        with default_dtype(dtype):
            coupling.join(coupling.joint({k: Scheme(**blueprints[k].scheme) for k in group}))
    for k, member in enumerate(members):
        with default_dtype(dtypes[k]):
            member._function.equation = Equation(coupling.problem(k), device, dtypes[k])
    # Starts are drawn by the device, so another kind of device cannot tell.
    alike = members[0].summary["device"].partition(":")[0] == device.type
    return differing_parts(summary["fingerprint"], coupling.fingerprint) if alike else []


@cpu_by_default()
@torch.inference_mode(False)
def read_system(
    folder: Path, system: Any, own: OwnParts, place: torch.device, asked: str
) -> tuple[SystemSolution, list[str]]:
    """As `read_solution`."""
    if not isinstance(system, System | None):
        raise InputError(f"{folder} holds the run of a system, so its problem must be a System")
    from ..problems.snapshot import snapshot  # Only a user's own problem needs cloudpickle.

    stored = system_folder.read_summary(folder)
    paths = (system_folder.member_folder(folder, k) for k in range(len(stored["members"])))
    members = [read_solution(path, None, own, place, asked)[0] for path in paths]
    system = system and snapshot(system)
    changed = [] if system is None else _attach(system, members, stored, folder)
    # The verdict is that of the members, whose own files vouch for it.
    summary = summary_of(stored["members"], members) | {name: stored.get(name) for name in _TOTALS}
    given = read_config(folder / guard.CONFIG)[1]
    config = dataclasses.replace(
        members[0].config, method=given.method or "auto", max_seconds=given.max_seconds or 0.0
    )
    return SystemSolution(system, members, config, summary), changed
