"""A stage's file of results, and the report that is made of all such files in a folder."""

import dataclasses
import json
import re
import textwrap
from pathlib import Path
from typing import Any

from drdm_fast.storage.files import write_atomically

from .stages import STAGES, Setup

PASSED, FAILED, NOT_REACHED = "passed", "FAILED", "not reached"
UNFINISHED = "DID NOT END"  # It crashed its process, or ran out of time.


@dataclasses.dataclass
class Results:
    path: Path
    stage: str
    setup: Setup
    items: dict[str, dict[str, Any]]  # each with a status, and then its figures or its error
    machine: dict[str, Any] = dataclasses.field(default_factory=dict)

    @staticmethod
    def begin(path: Path, stage: str, device: str, small: bool, only: str) -> "Results":
        """The items that match `only` are due. Others keep their results from the same setup."""
        setup = Setup(device, small)
        results = Results(path, stage, setup, {})
        if only and path.exists() and (earlier := Results.read(path)).setup == setup:
            results = earlier
            for name in results.with_status(NOT_REACHED):
                del results.items[name]
        due = (name for name in STAGES[stage](setup) if re.search(only, name))
        results.items |= {name: {"status": NOT_REACHED} for name in due}
        results.write()
        return results

    @staticmethod
    def read(path: Path) -> "Results":
        stored = json.loads(path.read_text())
        return Results(path, **stored | {"setup": Setup(**stored["setup"])})

    def write(self) -> None:
        fields = {name: x for name, x in dataclasses.asdict(self).items() if name != "path"}
        write_atomically(self.path, json.dumps(fields, indent=1, ensure_ascii=False) + "\n")

    def with_status(self, status: str) -> list[str]:
        return [name for name, item in self.items.items() if item["status"] == status]

    @property
    def passed(self) -> bool:
        return len(self.with_status(PASSED)) == len(self.items)

    def line(self, name: str) -> str:
        item = self.items[name]
        figures = (
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in item.get("figures", {}).items()
        )
        return f"{name}: {item['status']}" + "".join(f"; {figure}" for figure in figures)

    def section(self) -> str:
        where = self.machine.get("gpu") or self.setup.device
        lines = [f"## {self.stage}", "", f"On {where}{', at small sizes' * self.setup.small}.", ""]
        for name, item in self.items.items():
            lines.append(f"- {self.line(name)}")
            if "error" in item:
                lines += ["", textwrap.indent(item["error"], " " * 6)]
        return "\n".join(lines) + "\n"


def report(folder: Path) -> str:
    paths = (folder / f"{stage}.json" for stage in STAGES)
    return "\n".join(Results.read(path).section() for path in paths if path.exists())
