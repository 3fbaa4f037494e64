"""Decides from a function's signature which of the solver's arguments it is given, and how.

The rules:

- Parameters without a default take the arguments in their documented order. The value or control
  may be left out, and a function of `x` alone is given x.
- A parameter with a default is given an argument only if it has that argument's name.
- A name that stands for one argument, in the place of another, is refused.
"""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from inspect import Parameter
from typing import Any, NamedTuple

from torch import nn

from ..errors import InputError

_OPTIONAL = "v", "u", "generator"
# What people call each argument, in lower case. In a PDE, u is as often the value as the control.
_MEANINGS = {
    "t": ("t", "time"),
    "x": ("x", "state"),
    "v": ("v", "u", "value"),
    "u": ("u", "v", "control"),
}


class Call(NamedTuple):
    """The names of the arguments that a function is given."""

    positional: tuple[str, ...]
    keywords: tuple[str, ...] = ()
    defaulted: tuple[str, ...] = ()  # its parameters that keep a default of None

    @property
    def names(self) -> tuple[str, ...]:
        return self.positional + self.keywords


def _parameters(fn: Callable[..., Any]) -> list[Parameter] | None:
    """None if the function does not show them."""
    fn = fn.forward if isinstance(fn, nn.Module) else fn
    if schema := getattr(fn, "schema", None):  # TorchScript
        return [
            Parameter(
                each.name,
                Parameter.POSITIONAL_OR_KEYWORD,
                default=each.default_value if each.has_default_value() else Parameter.empty,
            )
            for each in schema.arguments
            if each.name != "self"
        ]
    try:
        signature = inspect.signature(fn).parameters.values()
    except (TypeError, ValueError):
        return None
    bound = fn.keywords if isinstance(fn, functools.partial) else {}
    return [each for each in signature if each.name not in bound]


def _means(theirs: str, ours: str) -> bool:
    return theirs.lower() in _MEANINGS.get(ours, (ours,))


def _misplaced(theirs: Sequence[str], given: Sequence[str], offered: Sequence[str]) -> bool:
    """Whether a parameter is named for an argument that it is not given, and no other one is."""
    if len(offered) == 1:
        return False
    pairs = list(zip(theirs, given, strict=False))
    settled = {ours for name, ours in pairs if _means(name, ours)}
    return any(
        _means(name, other) and not _means(name, ours) and (name, ours) != ("T", "v")  # temperature
        for name, ours in pairs
        for other in {*offered, "t"} - settled
    )


def read_signature(name: str, fn: Callable[..., Any], offered: Sequence[str]) -> Call:
    """How to call `fn`, which the user gave as `name`, with the arguments that are `offered`."""
    parameters = _parameters(fn)
    if parameters is None:
        return Call(tuple(offered))
    ordered = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    keyed = [p for p in parameters if p.kind is p.KEYWORD_ONLY]
    required = [p.name for p in ordered if p.default is p.empty]
    named = [p.name for p in ordered[len(required) :] + keyed if p.name in offered]
    takes_rest = len(required) == len(ordered) and any(
        p.kind is p.VAR_POSITIONAL for p in parameters
    )
    needed = [each for each in offered if each not in _OPTIONAL]
    choices = [offered[: len(required)], needed[: len(required)]]
    if takes_rest:
        choices = [[each for each in offered if each not in named]]
    elif [each.lower() for each in required] == ["x"] and "x" in offered:
        choices = [["x"]]
        needed = [each for each in needed if each != "t"]
    theirs = f"{name} takes ({', '.join(p.name for p in ordered + keyed)})"
    advice = f"Write it as a function of ({', '.join(offered)})"
    for given in choices:
        rest = [each for each in named if each not in given]
        unfilled = [p for p in keyed if p.default is p.empty and p.name not in rest]
        if len(given) < len(required) or unfilled or not set(needed) <= {*given, *rest}:
            continue
        if _misplaced(required, given, offered):
            raise InputError(f"{theirs}, but would be given ({', '.join(given)}). {advice}")
        positional = list(given)
        while rest and [p.name for p in ordered[len(positional) :][:1]] == rest[:1]:
            positional.append(rest.pop(0))  # A decorator may pass no keywords on.
        spare = ordered[len(positional) :] + keyed
        defaulted = tuple(p.name for p in spare if p.default is None and p.name not in rest)
        return Call(tuple(positional), tuple(rest), defaulted)
    if len(required) < len(ordered):
        advice += ". A parameter with a default is given a value only if it has one of these names"
    raise InputError(f"{theirs}, which does not fit its arguments. {advice}")


def apply(fn: Callable[..., Any], call: Call, arguments: Mapping[str, Any]) -> Any:
    """Call `fn` with those of the named arguments that it takes."""
    keywords = {name: arguments[name] for name in call.keywords}
    return fn(*(arguments[name] for name in call.positional), **keywords)


class Taking:
    """A function of the arguments with these names, which `body` gets as a dict."""

    def __init__(self, names: Sequence[str], body: Callable[[dict[str, Any]], Any]) -> None:
        self._names = tuple(names)
        self._body = body

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.Signature([Parameter(n, Parameter.POSITIONAL_ONLY) for n in self._names])

    def __call__(self, *arguments: Any) -> Any:
        return self._body(dict(zip(self._names, arguments, strict=True)))


def read_with_value(name: str, fn: Callable[..., Any], offered: Sequence[str]) -> Call:
    """`read_signature` for a function that may take v as one more argument."""
    parameters = _parameters(fn) or []
    required = [p for p in parameters if p.default is p.empty and p.kind is not p.VAR_POSITIONAL]
    takes_value = len(required) > len(offered)
    return read_signature(name, fn, [*offered, *["v"] * (takes_value and "v" not in offered)])
