"""The shape that docs/architecture.md describes."""

import ast
import graphlib
import os
import shutil
import subprocess
import sys

import pytest
import torch
from support import ROOT, heat, search_path

import drdm_fast as drdm
from drdm_fast.config import INTERNAL, SPECS, specs_of
from drdm_fast.problems.equation import Equation
from drdm_fast.solvers import SOLVERS
from drdm_fast.solvers.network.settings import Settings
from drdm_fast.trust.doubts import doubts, is_good
from drdm_fast.trust.report import QUANTITIES, Quantity, Report, Row

PACKAGE = ROOT / "drdm_fast"
# Each may import only those before it.
LAYERS = """errors limits clock tables spreading progress config devices memory distributed linalg
ops problems catalogue model paths control survey trust solvers storage solution run family
operators commands train evaluate info""".split()  # noqa: SIM905
PUBLIC = {(), ("problems",)}  # They gather names from everywhere.


def name_of(path):
    return path.relative_to(PACKAGE).with_suffix("").parts


TREES = {name_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
MODULES = {name[:-1] if name[-1] == "__init__" else name for name in TREES}


def imported(name, tree):
    """The package's modules that a file imports, wherever in the file."""
    for node in ast.walk(tree):
        if not isinstance(node, ast.ImportFrom) or not node.level:
            continue
        source = (*name[: -node.level], *(node.module.split(".") if node.module else ()))
        for alias in node.names:
            yield (*source, alias.name) if (*source, alias.name) in MODULES else source


IMPORTS = {
    name[:-1] if name[-1] == "__init__" else name: set(imported(name, tree)) - {()}
    for name, tree in TREES.items()
}


def solver_of(module):
    return module[1] if module[:1] == ("solvers",) and set(module[1:2]) & set(SOLVERS) else None


def faults(module, others):
    for other in others:
        if module not in PUBLIC and LAYERS.index(other[0]) > LAYERS.index(module[0]):
            yield f"{module} imports the higher {other}"
        if solver_of(other) not in (None, solver_of(module)):
            yield f"{module} looks into the solver {other}"


def test_imports_point_down_and_never_into_another_solver():
    assert [fault for item in IMPORTS.items() for fault in faults(*item)] == []


@pytest.mark.parametrize(
    ("name", "line"),
    [
        (("paths", "walk"), "from ..run.driver import Driver"),
        (("paths", "walk"), "from .. import trust"),
        (("run", "driver"), "from ..solvers import lattice"),
        (("solvers", "lattice", "step"), "from ..network.settings import Settings"),
    ],
)
def test_a_wrong_import_is_found(name, line):
    assert list(faults(name, imported(name, ast.parse(line))))


def test_there_is_no_circle():
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_nothing_outside_the_solvers_names_one():
    """The settings list them, and the migrations know which of them wrote an earlier format."""
    exempt = {("config",), ("storage", "migrations")}
    names = {*SOLVERS, "sweep", "minimax", "weak", "strong", "tangent"}
    asking = {
        (name, node.lineno)
        for name, tree in TREES.items()
        if name[0] != "solvers" and name not in exempt
        for test in ast.walk(tree)
        if isinstance(test, ast.Compare | ast.MatchValue)
        for node in ast.walk(test)
        if isinstance(node, ast.Constant) and node.value in names
    }
    assert asking == set()


WITHOUT_A_SOLVER = """
import torch
import drdm_fast as drdm

problem = drdm.ParabolicProblem(
    dim=2, horizon=1, diffusion=1, terminal=lambda x: x.square().sum(-1), start=[1.0, 0.0]
)
solution = drdm.solve(problem, progress=False, out="run")
print(drdm.__file__, solution.summary["solver"], float(drdm.load("run").value(0, [1, 0])))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("removed", "takes_over"),
    [(["regression", "network"], "lattice"), (["lattice", "network"], "regression")],
)
def test_a_solver_is_deleted_with_its_folder_and_one_line(removed, takes_over, tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "drdm_fast")
    listing = copy / "solvers/__init__.py"
    for name in removed:
        shutil.rmtree(copy / "solvers" / name)
        listing.write_text(listing.read_text().replace(f'    "{name}",\n', ""))
    printed = subprocess.check_output(
        [sys.executable, "-c", WITHOUT_A_SOLVER],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": search_path(tmp_path)},
        text=True,
    )
    file, solver, value = printed.split()
    assert file.startswith(str(copy)) and solver == takes_over
    assert float(value) == pytest.approx(3, rel=0.01)


def test_a_new_judged_quantity_is_a_row(monkeypatch):
    monkeypatch.setitem(QUANTITIES, "speed", Quantity("of_speed", 0.01, 0.02, "Speed is {} off."))
    value = Row("value", 1e-4, parts={"second_order": 0.0, "time_step": 0.0})
    good, bad = (Report([value, Row("speed", error)]) for error in (0.005, 0.05))
    assert is_good(good, 0.0) and not doubts(good)
    assert not is_good(bad, 0.0) and doubts(bad)[0].startswith("Speed is 5")
    assert bad.entries()["estimated_error"]["of_speed"] == 0.05
    assert Report.of(bad.entries()) == bad


def test_an_equation_never_changes():
    equation = Equation(heat(), torch.device("cpu"), torch.float32)
    with pytest.raises(AttributeError):
        equation.horizon = 2.0


def test_at_most_forty_settings_are_public():
    assert len(SPECS) <= 40
    assert set(specs_of(Settings())) - set(SPECS) <= {*INTERNAL, "growth", "slowing"}


@pytest.mark.parametrize("name", INTERNAL)
def test_a_solvers_own_switch_is_refused(name):
    with pytest.raises(drdm.InputError, match=f"{name} is not a setting.*Leave it out"):
        drdm.solve(heat(), **{name: True})
