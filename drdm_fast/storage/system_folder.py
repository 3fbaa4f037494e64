"""The files of a system's run: a run folder for each member, inside one with a summary of them all.

While members are solved in turn, those of the last whole round are kept as a checkpoint.
"""

import contextlib
import json
from pathlib import Path
from typing import Any, NamedTuple

from ..config import Config
from ..errors import InputError
from ..model.model import Model
from ..solvers.base import History
from . import FORMAT_VERSION, guard, run_folder
from .config_file import Identity, config_text
from .files import read_text, write_atomically
from .tensors import require_known_format

_PATTERNS = guard.SYSTEM, "member-*", "round-*"
_NEEDED: dict[str, Any] = {
    "members": list,
    "dim": int,
    "fingerprint": dict,
    "seconds": int | float,
    "problem": str,
    "param": dict,
}

Stored = tuple[Model, Config, History, dict[str, Any]]  # a member, as `write_result` takes it


class Position(NamedTuple):
    """The system's fingerprint, the last whole round, and the members that were kept after it."""

    fingerprint: dict[str, list[float]]
    round: int = 0
    members: tuple[int, ...] = ()

    def checkpoints(self, folder: Path) -> dict[int, Path]:
        return {k: folder / f"round-{self.round}-{k}" for k in self.members}


def member_folder(folder: Path, member: int) -> Path:
    return folder / f"member-{member}"


def is_system(folder: Path) -> bool:
    return (folder / guard.SYSTEM).is_file()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is truncated or corrupt ({error})") from error
    require_known_format(record, path)
    return record


def _read_position(folder: Path) -> Position:
    record = _read_json(folder / guard.SYSTEM)
    try:
        return Position(
            dict(record["fingerprint"]), int(record["round"]), tuple(map(int, record["members"]))
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{folder / guard.SYSTEM} is damaged: {error!r}") from error


def _write_position(folder: Path, position: Position) -> None:
    record = {"format_version": FORMAT_VERSION, **position._asdict()}
    write_atomically(folder / guard.SYSTEM, json.dumps(record) + "\n")


def admit(folder: Path, resume: bool) -> guard.State:
    """As `guard.admit`, for the folder of a system."""
    state = guard.admit(folder, resume, system=True)
    if state is not guard.State.VACANT and not is_system(folder):
        raise InputError(f"cannot resume: {folder} holds the run of one problem, not of a system")
    for path in (path for pattern in _PATTERNS for path in folder.glob(pattern)):
        if state is guard.State.VACANT or path.is_symlink():
            raise InputError(f"{path} is in the way of a system's run. Choose another folder")
    return state


def begin(folder: Path, identity: Identity, config: Config, fingerprint: Any) -> Position:
    """Where the run in an admitted folder stands. It is created if there is none."""
    if not is_system(folder):
        run_folder.create(folder, identity, config)
        _write_position(folder, Position(fingerprint))
    return _read_position(folder)


def _write_member(path: Path, stored: Stored) -> None:
    _, config, _, summary = stored
    path.mkdir(exist_ok=True)
    identity = Identity(*(summary[name] for name in ("problem", "dim", "param")))
    write_atomically(path / guard.CONFIG, config_text(identity, config))
    run_folder.write_result(path, *stored)


def _remove(path: Path) -> None:
    """A member's folder, unless something else has been put there."""
    for name in guard.CONFIG, guard.MODEL, guard.METRICS, guard.SUMMARY:
        (path / name).unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        path.rmdir()


def checkpoint(folder: Path, members: dict[int, Stored]) -> None:
    """After a crash, the folder holds these members or those before them."""
    before = _read_position(folder)
    position = before._replace(round=before.round + 1, members=tuple(members))
    for k, path in position.checkpoints(folder).items():
        _write_member(path, members[k])
    _write_position(folder, position)
    for path in before.checkpoints(folder).values():
        _remove(path)


def finish(folder: Path, members: list[Stored], summary: dict[str, Any]) -> None:
    for k, member in enumerate(members):
        _write_member(member_folder(folder, k), member)
    run_folder.write_summary(folder, summary)
    checkpoint(folder, {})


def discard(folder: Path, count: int) -> None:
    """What a failed write into a vacant folder has left of so many members."""
    with contextlib.suppress(OSError):
        (folder / guard.SYSTEM).unlink(missing_ok=True)
        for k in range(count):
            _remove(member_folder(folder, k))


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / guard.SUMMARY
    if not path.is_file():
        raise InputError(
            f"{folder} has no {path.name}, so it is unfinished: continue it with --resume"
        )
    summary = _read_json(path)
    for name, kind in _NEEDED.items():
        if not isinstance(summary.get(name), kind):
            raise InputError(f"{path} is damaged: its {name!r} is missing")
    return summary
