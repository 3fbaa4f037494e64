"""All that a run needs to go on as if it had not stopped, and whether it is the same run."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..config import INCIDENTAL, SPECS, Config, given, same_setting
from ..errors import InputError
from ..solvers.base import Ledger, State
from ..storage import migrations
from ..storage.tensors import read_tensors, write_tensors


@dataclass(frozen=True)
class Checkpoint:
    """`state` is that of the `solver` which was at work. Without one, the run is simply
    repeated."""

    settings: dict[str, Any]
    fingerprint: Any
    ledger: Ledger
    solver: str
    state: State | None

    def write(self, path: Path) -> None:
        record, tensors = self.state or (None, {})
        header = vars(self) | {"ledger": dataclasses.asdict(self.ledger), "state": record}
        write_tensors(path, tensors, header)

    @staticmethod
    def read(path: Path, domain: str) -> "Checkpoint":
        """`domain` is the name of the problem's region, if it has one."""
        tensors, header = read_tensors(path)
        if "fingerprint" not in header:
            raise InputError(f"{path} is not a checkpoint")
        header, tensors = migrations.migrate_checkpoint(header, tensors, domain)
        return Checkpoint(
            header["settings"],
            header["fingerprint"],
            Ledger(**header["ledger"]),
            header["solver"],
            header["state"] and State(header["state"], tensors),
        )


def comparable(config: Config) -> dict[str, Any]:
    """Every setting by its name, with None for a public one that has no value."""
    return dict.fromkeys(SPECS) | config._internal | given(config)


def require_same(stored: dict[str, Any], wanted: dict[str, Any], where: Path) -> None:
    differences = [
        f"{name} is {stored[name]!r} there and {value!r} here".replace("None there", "unset there")
        for name, value in wanted.items()
        if name in stored and name not in INCIDENTAL and value is not None
        if not same_setting(name, stored[name], value)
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
