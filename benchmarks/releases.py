"""Whole solves, from the call to the return, against another installed release.

pip install --no-deps --target FOLDER CHECKOUT_OF_THAT_RELEASE
DRDM_BASELINE=FOLDER python -m benchmarks.releases
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from typing import Any

from .record import ROOT, Study, ratio, scientific

CASES = "call_1d", "heston", "separable_d100", "two_rates", "linear_quadratic"
_CHILD = """
import json, sys, time, drdm_fast
sys.path.append({root!r})
from benchmarks.cases import CASES
case = CASES[{name!r}]()
began = time.perf_counter()
solution = drdm_fast.solve(case.problem, progress=False)
print(json.dumps([time.perf_counter() - began, case.errors(solution)["re1"]]))
"""


def run(name: str, site: str) -> list[float]:
    """The seconds and RE₁ of a solve in a new process that imports from `site`."""
    with tempfile.TemporaryDirectory() as folder:
        bare = ["-m", "drdm_fast.train", "--out=run"]
        arguments = ["-c", _CHILD.format(root=str(ROOT), name=name)] if name in CASES else bare
        began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": site}
        text = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
        if name in CASES:
            return json.loads(text)
        with open(f"{folder}/run/summary.json") as file:
            return [time.perf_counter() - began, json.load(file)["errors"]["re1"]]


def compare(name: str) -> dict[str, Any]:
    return {"baseline": run(name, os.environ["DRDM_BASELINE"]), "this": run(name, str(ROOT))}


def main() -> None:
    study, rows = Study("releases", __doc__, attempts=1), []
    for name in *CASES, "bare command":
        if result := study.measure(name, compare, name):
            (before, old), (after, new) = result["baseline"], result["this"]
            rows.append([name, f"{after:.0f}", ratio(before / after), *map(scientific, (new, old))])
    study.table("releases", ["problem", "seconds", "faster by", "RE₁", "baseline's RE₁"], rows)


if __name__ == "__main__":
    main()
