"""All that a run needs to go on exactly as if it had not stopped."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from ..config import INCIDENTAL, Config, given, same_setting
from ..errors import InputError
from ..solvers.network.methods import Method
from ..storage.guard import CHECKPOINT
from ..storage.run_folder import History
from ..storage.tensors import read_header, read_tensors, section, write_tensors
from ..trust.report import Assessment

_ASSESSMENTS = "kept", "swept"  # the fields of a Position that hold one


@dataclass
class Position:
    """Where a run is. A stage is one schedule; a recovery or training on adds another."""

    method: str
    length: int  # iterations in this stage
    changes: dict[str, Any] = field(default_factory=dict)  # to the settings, in this stage
    done: int = 0  # in this stage
    iteration: int = 0  # in all stages; it addresses the noise
    seconds: float = 0.0
    stage_began: float = 0.0
    first_loss: float | None = None
    losses: list[float] = field(default_factory=list)  # since the last row of the history
    figures: dict[str, list[float]] = field(default_factory=dict)  # the method's, likewise
    recoveries: list[str] = field(default_factory=list)
    extensions: int = 0
    work: float = 0.0  # of the stages that have ended
    recent: list[float] = field(default_factory=list)  # the last few losses
    kept: Assessment | None = None  # of the best stage so far
    swept: Assessment | None = None  # of a sweep that handed on to this network
    history: History = field(default_factory=list)


def write_checkpoint(
    path: Path,
    method: Method | None,
    position: Position,
    config: Config,
    fingerprint: dict[str, Any],
    kept: dict[str, Tensor],
) -> None:
    """A sweep has no `method`, and keeps nothing. Its passes are repeated on resuming."""
    tensors = {f"kept/{name}": x for name, x in kept.items()}
    for name, part in ({"model": method.model, **method.parts} if method else {}).items():
        state = part.state_dict() if isinstance(part, nn.Module) else part.state()
        tensors |= {f"{name}/{key}": value for key, value in state.items()}
    header = {
        "position": dataclasses.asdict(position)
        | {name: each.entries() for name in _ASSESSMENTS if (each := getattr(position, name))},
        "settings": given(config),
        "fingerprint": fingerprint,
    }
    write_tensors(path, tensors, header)


def require_same(stored: dict[str, Any], wanted: dict[str, Any], where: Path) -> None:
    differences = [
        f"{name} is {stored.get(name)!r} there and {value!r} here"
        for name, value in wanted.items()
        if name not in INCIDENTAL and not same_setting(name, stored.get(name, value), value)
    ]
    if differences:
        raise InputError(f"cannot resume: {where} does not match. {'; '.join(differences)}")


def require_same_problem(changed: list[str], folder: Path) -> None:
    if changed:
        hint = ". A start must draw from the generator that it is given, or from a global one"
        raise InputError(
            f"cannot resume: {folder} does not match the problem, which differs in its {changed[0]}"
            + hint * (changed[0] == "start")
        )


def checkpoint_in(folder: Path | None) -> Path | None:
    return folder / CHECKPOINT if folder is not None and (folder / CHECKPOINT).exists() else None


def read_position(path: Path, config: Config) -> Position:
    header = read_header(path)
    if "position" not in header:
        raise InputError(f"{path} is not a checkpoint")
    require_same(header["settings"], given(config), path)
    stored = header["position"]
    records = {name: Assessment.of(stored[name]) for name in _ASSESSMENTS if stored.get(name)}
    return Position(**stored | records)


def restore(method: Method, path: Path) -> dict[str, Tensor]:
    """Returns the weights of the best stage so far. Nothing else of the file stays in memory."""
    tensors = read_tensors(path)[0]
    try:
        for name, part in {"model": method.model, **method.parts}.items():
            (part.load_state_dict if isinstance(part, nn.Module) else part.restore)(
                section(tensors, name)
            )
    except (KeyError, RuntimeError, ValueError) as error:
        raise InputError(f"{path} does not match this run's networks: {error}") from error
    return {name: x.clone() for name, x in section(tensors, "kept").items()}
