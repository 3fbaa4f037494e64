"""Arguments as people type them, and failures as one message and an exit status."""

import argparse
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch

from ..config import refuse_internal
from ..errors import InputError, Terminated, TrainingError, unknown


class Parser(argparse.ArgumentParser):
    """Takes --time_steps for --time-steps, and suggests the nearest flag to an unknown one."""

    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(
            prog=f"python -m drdm_fast.{command}", description=description, allow_abbrev=False
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(message)

    def read(self, argv: Sequence[str] | None) -> argparse.Namespace:
        words = []
        for word in sys.argv[1:] if argv is None else argv:
            flag, equals, value = word.partition("=")
            if word.startswith("--") and word != "--":
                flag = flag.replace("_", "-")
                if flag not in self._option_string_actions:
                    refuse_internal(flag[2:].removeprefix("no-").replace("-", "_"))
                    raise unknown("flag", flag, self._option_string_actions)
            words.append(flag + equals + value)
        return self.parse_args(words)


def literal(text: str) -> Any:
    """A whole number (also as 1e4 or 10^4), a real number, true or false, or else the text."""
    word = text.strip().lower()
    base, _, exponent = word.replace("**", "^").partition("^")
    if base == "10" and exponent.isdecimal() and len(exponent) < 3:
        return 10 ** int(exponent)
    for kind in int, float:
        try:
            number = kind(word)
        except ValueError:
            continue
        return int(number) if "." not in word and number % 1 == 0 else number
    return {"true": True, "false": False}.get(word, text)


def exit_status(action: Callable[[], int]) -> int:
    """Run a command: 0 done, 2 bad input, 1 training failed, 128 + n ended by signal n."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            return action()
        except InputError as error:
            message = f"error: {error}"
            status = 2
        except (TrainingError, OSError, MemoryError, torch.OutOfMemoryError) as error:
            message = f"error: {error or 'out of memory'}"
            status = 1
        except ModuleNotFoundError as error:
            message = f"error: this needs {error.name}, which is not installed"
            status = 1
        except (KeyboardInterrupt, Terminated) as error:
            message = "interrupted; --resume with the same --out continues a training run"
            status = 128 + (signal.SIGTERM if isinstance(error, Terminated) else signal.SIGINT)
    print(message, file=sys.stderr)
    return status
