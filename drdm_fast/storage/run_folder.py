"""The files of a run."""

import csv
import dataclasses
import importlib.util
import io
import json
import math
import re
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

from ..config import Config
from ..errors import InputError
from ..model.blueprint import Blueprint
from ..model.model import Model
from ..solvers.base import History
from ..tables.cells import decimal_mark, is_number, to_number
from ..tables.rows import read_body
from .config_file import Identity, config_of, config_text, table_of
from .files import read_text, write_atomically
from .guard import CHECKPOINT, CONFIG, METRICS, MODEL, SUMMARY, admit, repeated_runs
from .migrations import migrate_model
from .tensors import digest, read_header, read_tensors, require_known_format, write_tensors

_LEAST_COLUMNS = 3  # of metrics.csv
# What a solution reads in its summary, with the types that every format has there.
_NEEDED: dict[str, Any] = {
    "problem": str,
    "dim": int,
    "param": dict,
    "kind": str,
    "method": str,
    "seconds": int | float,
    "profiles": dict,
}
# The model's header vouches for these, since values and verdicts follow from them.
_VOUCHED = "problem", "dim", "param", "kind", "time", "doubts", "estimated_error"


def create(folder: Path, identity: Identity, config: Config) -> None:
    admit(folder, resume=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / CONFIG, config_text(identity, config))
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from error


def can_hold_pictures(folder: Path) -> bool:
    """Whether Matplotlib is there to draw them. A run is whole without, and a warning says so."""
    if importlib.util.find_spec("matplotlib") is not None:
        return True
    message = f"{folder} gets no pictures, since matplotlib is not installed"
    warnings.warn(message, RuntimeWarning, stacklevel=2)
    return False


def write_history(folder: Path, history: History) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(
        text, list({name: None for row in history for name in row}), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows(history)
    write_atomically(folder / METRICS, text.getvalue())


def without_nan(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    write_atomically(folder / SUMMARY, json.dumps(without_nan(summary), indent=1) + "\n")


def write_result(
    folder: Path, model: Model, config: Config, history: History, summary: dict[str, Any]
) -> None:
    """The summary goes last: a folder that has one is complete."""
    header = {
        "blueprint": dataclasses.asdict(model.blueprint),
        "settings": table_of(config),
        "rows": len(history),
        "summary": {name: without_nan(summary.get(name)) for name in _VOUCHED},
    }
    write_tensors(folder / MODEL, model.state_dict(), header)
    write_history(folder, history)
    write_summary(folder, summary | {"model_sha256": digest(model.state_dict())})


def read_result(
    folder: Path,
) -> tuple[Blueprint, Config, dict[str, Tensor], History, dict[str, Any]]:
    if not (folder / SUMMARY).is_file():
        unfinished = (folder / CONFIG).is_file() or bool(repeated_runs(folder))
        cause = "is unfinished: continue it with --resume" if unfinished else "is not a run folder"
        raise InputError(f"{folder} has no {SUMMARY}, so it {cause}")
    try:
        summary = json.loads(read_text(folder / SUMMARY))
    except json.JSONDecodeError as error:
        raise InputError(f"{folder / SUMMARY} is truncated or corrupt ({error})") from error
    require_known_format(summary, folder / SUMMARY)
    if "runs" in summary:
        raise InputError(
            f"{folder} holds repeated runs: use one of {', '.join(summary['runs'])} in it"
        )
    tensors, header = read_tensors(folder / MODEL)
    if summary.pop("model_sha256", None) != header["sha256"] or "blueprint" not in header:
        raise InputError(f"{folder / MODEL} does not match {SUMMARY}: they are from different runs")
    missing = [name for name, kind in _NEEDED.items() if not isinstance(summary.get(name), kind)]
    altered = [
        name for name, entry in header.get("summary", {}).items() if summary.get(name) != entry
    ]
    for name in missing + altered:
        raise InputError(f"{folder / SUMMARY} is damaged: its {name!r} is missing or was changed")
    history = _read_history(folder / METRICS, header["rows"])
    header, tensors = migrate_model(header, tensors, summary)
    config = config_of(header["settings"], header["format_version"])
    return Blueprint(**header["blueprint"]), config, tensors, history, summary


def stored_fingerprint(folder: Path, summary: dict[str, Any] | None = None) -> Any:
    """From the summary, or else from the checkpoint. None if neither has one."""
    if summary and "fingerprint" in summary:
        return summary["fingerprint"]
    try:
        return read_header(folder / CHECKPOINT).get("fingerprint")
    except InputError:
        return None


def _read_history(path: Path, count: int) -> History:
    """The model does not need it, so it may be gone, or saved again by a spreadsheet."""
    if not path.exists():
        warnings.warn(f"{path} is missing, so the history is empty", RuntimeWarning, stacklevel=2)
        return []
    if not count:
        return []
    damage = InputError(
        f"{path} is truncated or from another run: it does not have {count} whole rows. Delete it"
        " to load the run without its history"
    )
    try:
        body = read_body(re.sub(r"(?m)^[,;\t]+$", "", read_text(path)), _LEAST_COLUMNS, str(path))
    except InputError as error:
        raise damage from error
    names = body.header.cells if body.header else []
    table = [dict(zip(names, row.cells, strict=False)) for row in body.rows]
    table = [{name: x for name, x in row.items() if name and is_number(x)} for row in table]
    table = [row for row in table if "iteration" in row]  # and no row of sums
    if len(table) != count or len(table[-1]) < min(map(len, table[:-1]), default=0):
        raise damage
    mark = decimal_mark({x: 1 for row in table for x in row.values()}, body.separator, str(path))
    history = [{name: to_number(x, mark) for name, x in row.items()} for row in table]
    return [row | {"iteration": round(row["iteration"])} for row in history]
