"""Decides whether a folder may be written. Every route that writes a run asks here first."""

import contextlib
import enum
import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError
from .config_file import is_stored_config
from .files import read_text

CONFIG = "config.toml"
METRICS = "metrics.csv"
SUMMARY = "summary.json"
MODEL = "model.safetensors"
CHECKPOINT = "checkpoint.safetensors"
SYSTEM = "system.json"
SOLUTION_PLOT = "solution.png"
TRAINING_PLOT = "training.png"
_NAMES = CONFIG, METRICS, SUMMARY, MODEL, CHECKPOINT, SOLUTION_PLOT, TRAINING_PLOT
_OF_REPEATS = SUMMARY, SOLUTION_PLOT, TRAINING_PLOT  # beside their folders
_ELSEWHERE = "Choose another folder"


class State(enum.Enum):
    VACANT = "holds no file that a run would write"
    UNFINISHED = "holds a run that can go on"
    FINISHED = "holds a whole run, and is only read"


def seed_folder(folder: Path, seed: int) -> Path:
    return folder / f"seed-{seed}"


def repeated_runs(folder: Path) -> dict[int, Path]:
    """The runs that --repeat has begun in a folder, by their seeds and in order."""
    matches = (config.parent for config in folder.glob(f"seed-*/{CONFIG}"))
    seeds = (path.name.removeprefix("seed-") for path in matches)
    return {k: seed_folder(folder, k) for k in sorted(int(s) for s in seeds if s.isdecimal())}


def _present(folder: Path) -> list[str]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    return [name for name in _NAMES if (folder / name).exists()]


def _not_ours(folder: Path, name: str) -> InputError:
    return InputError(
        f"{folder} already holds a run's file ({name} exists), but no run that can be continued."
        f" {_ELSEWHERE}, or move that file"
    )


def admit(folder: Path, resume: bool, system: bool = False) -> State:
    """The state of the folder for one run. It raises InputError if writing there could lose
    anything."""
    present = _present(folder)
    if repeated_runs(folder) and CONFIG not in present:
        raise InputError(
            f"{folder} already holds a run of several seeds. {_ELSEWHERE}, or continue it with"
            " --resume and --repeat"
        )
    if not present:
        return State.VACANT
    if CONFIG not in present or not is_stored_config(folder / CONFIG):
        raise _not_ours(folder, present[0])
    if not resume:
        raise InputError(
            f"{folder} already holds a run ({CONFIG} exists). {_ELSEWHERE}, or continue that run"
            " with --resume"
        )
    if not system and (folder / SYSTEM).exists():
        raise InputError(f"cannot resume: {folder} holds the run of a system, not of one problem")
    if SUMMARY in present:
        return State.FINISHED
    if CHECKPOINT not in present and len(present) > 1 and not system:
        raise InputError(
            f"cannot resume: {folder} has neither {CHECKPOINT} nor {SUMMARY}, so training would"
            f" begin again and replace its {', '.join(present[1:])}. {_ELSEWHERE}"
        )
    return State.UNFINISHED


def _sums_up_repeats(path: Path) -> bool:
    with contextlib.suppress(InputError, ValueError):
        summary = json.loads(read_text(path))
        return isinstance(summary, dict) and {"format_version", "runs"} <= summary.keys()
    return False


def admit_repeats(folder: Path, seeds: Sequence[int], resume: bool) -> None:
    """The same for a run of each seed, in folders of their own, and for what sums them up."""
    present = _present(folder)
    begun = repeated_runs(folder)
    if CONFIG in present and is_stored_config(folder / CONFIG):
        raise InputError(f"{folder} already holds a run of one seed. {_ELSEWHERE}")
    ours = _OF_REPEATS if begun and _sums_up_repeats(folder / SUMMARY) else ()
    for name in (name for name in present if name not in ours):
        raise _not_ours(folder, name)
    if begun and not resume:
        raise InputError(
            f"{folder} already holds a run of several seeds. {_ELSEWHERE}, or continue it with"
            " --resume"
        )
    if not begun.keys() <= set(seeds):
        raise InputError(
            f"cannot resume: {folder} holds seeds {min(begun)} to {max(begun)}, and this run has"
            f" {seeds[0]} to {seeds[-1]}. Give the same --seed, and at least as large a --repeat"
        )
    for seed in seeds:
        if (own := seed_folder(folder, seed)).is_symlink():
            raise InputError(f"{own} is a link, and nothing is written through one. {_ELSEWHERE}")
        admit(own, resume)


@contextlib.contextmanager
def vacated_on_failure(folder: Path) -> Iterator[None]:
    """For writing a whole run into a vacant folder. If that fails, it is vacant again."""
    admit(folder, resume=False)
    try:
        yield
    except BaseException:
        for name in _NAMES:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
        raise
