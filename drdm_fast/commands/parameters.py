"""Reads the words in `--param NAME=VALUE` as the function that makes the problem means them."""

import inspect
from collections.abc import Callable
from typing import Any

from ..errors import InputError

_WORDS = dict.fromkeys(("true", "t", "yes", "y", "on"), True)
_WORDS |= dict.fromkeys(("false", "f", "no", "n", "off"), False)
_NOTHING = "none", "null"


def _kinds(parameter: inspect.Parameter | None) -> set[str]:
    """The names of the types that its annotation or its default show it to take."""
    if parameter is None:
        return set()
    hint = str(parameter.annotation)
    kinds_by_name = {kind for kind in ("bool", "str") if kind in hint} | {
        type(parameter.default).__name__
    }
    return kinds_by_name | ({"str"} if "Literal" in hint else set())


def _read(name: str, value: Any, kinds: set[str]) -> Any:
    if not isinstance(value, str) or "str" in kinds:
        return value
    word = value.strip().lower()
    if word in _NOTHING:
        return None
    if "bool" in kinds and word not in _WORDS:
        raise InputError(f"the parameter {name} must be true or false, not {value!r}")
    if "bool" in kinds or word in ("true", "false"):
        return _WORDS[word]
    if word in _WORDS and len(word) > 1:
        raise InputError(
            f"{name}={value} could be a word or a truth value. Write {str(_WORDS[word]).lower()},"
            f" or annotate {name} as bool or as str"
        )
    return value


def read_parameters(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """Any text is true in Python, so `no` must not reach a switch as text."""
    known = inspect.signature(function).parameters
    return {name: _read(name, value, _kinds(known.get(name))) for name, value in given.items()}
