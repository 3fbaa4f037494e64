"""Writes docs/api.md from the docstrings of the public names."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from typing import Any

import drdm_fast as drdm

from .record import DOCS

_FIRST = (
    "solve",
    "load",
    "ParabolicProblem",
    "ControlProblem",
    "EllipticProblem",
    "InitialValueProblem",
    "Solution",
)


def _signature(name: str, value: Any) -> str:
    if inspect.isclass(value) and (not dataclasses.is_dataclass(value) or value is drdm.Config):
        return name
    signature = inspect.signature(value)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return name + str(signature.replace(parameters=kept, return_annotation=signature.empty))


def _entry(level: str, name: str, value: Any) -> str:
    text = re.sub(r"\n {8}", " ", inspect.getdoc(value) or "")
    text = re.sub(
        r"^(\w+:)$", r"\1\n", re.sub(r"^ {4}([\w, ]+):", r"- `\1`:", text, flags=re.M), flags=re.M
    )
    signature = _signature(name, value)
    return f"{level} {name}\n\n" + (f"`{signature}`\n\n" if signature != name else "") + text


def _entries() -> Iterator[str]:
    for name in *_FIRST, *(name for name in drdm.__all__ if name not in (*_FIRST, "problems")):
        yield _entry("##", name, getattr(drdm, name))
        for method, value in vars(drdm.Solution).items() if name == "Solution" else ():
            if not method.startswith("_"):
                yield _entry("###", f"solution.{method}", value)
    for name in drdm.problems.__all__:
        yield _entry("##", f"problems.{name}", getattr(drdm.problems, name))


def page() -> str:
    head = "# API\n\nThe names of `drdm_fast`. `python -m benchmarks.api_page` writes this page."
    return "\n\n".join([head, *_entries()]) + "\n"


if __name__ == "__main__":
    (DOCS / "api.md").write_text(page())
