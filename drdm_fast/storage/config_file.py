"""TOML files of settings, which may also name the problem."""

import re
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..config import Config, Spec, given
from ..errors import InputError
from ..problems.definitions import Problem
from . import FORMAT_VERSION
from .files import read_bytes, read_text
from .migrations import migrate_settings
from .tensors import require_known_format


@dataclass(frozen=True)
class Identity:
    """Which problem a run solves: a built-in name, FILE.py:NAME, or None if only Python knows."""

    problem: str | None = None
    dim: int | None = None
    param: dict[str, Any] = field(default_factory=dict)

    @staticmethod
    def of(problem: Problem) -> "Identity":
        catalogue = problem._catalogue
        if catalogue is None:
            return Identity(UNNAMED, problem.dim)
        return Identity(catalogue.name, problem.dim, catalogue.parameters)

    @property
    def short_name(self) -> str | None:
        """Without a file's folder, which may move."""
        return self.problem and re.split(r"[/\\]", self.problem)[-1]


UNNAMED = "custom"  # a problem that was handed to solve() as an object


def table_of(config: Config) -> dict[str, Any]:
    """As a file holds it. What a solver chose for itself goes into a table of its own."""
    return given(config) | ({"internal": config._internal} if config._internal else {})


def config_of(table: dict[str, Any], version: int) -> Config:
    """From a file of any format."""
    settings = migrate_settings(table, version)
    internal = settings.pop("internal")
    for name in internal.keys() & {"logarithmic", "correction"}:  # A solver checks its own.
        Spec(bool, "").check(name, internal[name])
    return Config(internal, **settings)


def config_text(identity: Identity, config: Config) -> str:
    import tomli_w  # Only a run that writes a folder needs it.

    table = {"format_version": FORMAT_VERSION, "problem": identity.problem, "dim": identity.dim}
    return tomli_w.dumps({**table, **table_of(config), "param": identity.param})


def is_stored_config(path: Path) -> bool:
    """Whether a run wrote it. A user's own settings have no format version."""
    return path.is_file() and b"format_version" in read_bytes(path).replace(b"\0", b"")


def read_config(path: Path) -> tuple[Identity, Config, dict[str, Any]]:
    """The problem, the settings, and the command's own `out`, `resume` and `repeat`."""
    text = read_text(path)
    try:
        table = {key.replace("-", "_"): value for key, value in tomllib.loads(text).items()}
    except tomllib.TOMLDecodeError as error:
        hint = ". Put a Windows path in 'single quotes'" if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}{hint}") from error
    version = table.pop("format_version", FORMAT_VERSION)
    require_known_format({"format_version": version}, path)
    kinds: dict[str, Any] = {
        "problem": str,
        "dim": int | float,
        "param": dict,
        "internal": dict,
        "out": str,
        "resume": bool,
        "repeat": int,
    }
    others = {name: table.pop(name) for name in kinds if name in table}
    for name, value in others.items():
        if not isinstance(value, kinds[name]) or (name == "dim" and not float(value).is_integer()):
            raise InputError(f"{path}: {name} cannot be {value!r}")
        if isinstance(value, str) and not value.isprintable():  # "C:\temp" holds a tab
            raise InputError(f"{path}: {name} = {value!r}; put a Windows path in 'single quotes'")
    table["internal"] = others.pop("internal", {})
    try:
        config = config_of(table, version)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    dim = others.pop("dim", None)
    identity = Identity(
        others.pop("problem", None), None if dim is None else int(dim), others.pop("param", {})
    )
    return identity, config, others
