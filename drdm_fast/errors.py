"""The ways a run can fail or be in doubt, and helpers for saying why."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A problem, setting, point or file is invalid. The commands exit with status 2."""


class DeviceError(InputError):
    """A run cannot take place on this device, though it might on the other kind."""


NO_MEAN = (
    "this problem has no finite answer: the rarer and further the paths that are counted, the more"
    ' its value grows. If the mean exists and its terms overflow, give dtype="float64"'
)


class NoFiniteAnswer(InputError):
    """The value grows without end, over an infinite horizon or with the rarest paths."""

    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or "this problem has no finite answer: the further its paths are followed, the more its"
            " value grows. The discount must outweigh the growth of what is paid"
        )


class TrainingError(RuntimeError):
    """Training started and could not finish. The commands exit with status 1."""


class AccuracyWarning(UserWarning):
    """A result may be more than 1% off. The message gives the cause and a remedy."""


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt name, suggesting the nearest known one."""
    known = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.5)
    advice = f"Did you mean {nearest[0]!r}?" if nearest else f"Known: {', '.join(known) or 'none'}."
    return InputError(f"unknown {kind} {name!r}. {advice}")


class Terminated(SystemExit):
    """SIGTERM ended the run, after its checkpoint was written."""
