"""Imports run one way, from the commands down to the ops."""

import ast

import pytest
from support import ROOT

PACKAGE = ROOT / "drdm_fast"
# Each may import only those before it.
LAYERS = """errors spreading progress config devices memory distributed ops problems catalogue
networks paths control methods tuning sweep storage trust solution training operators commands train
evaluate info""".split()  # noqa: SIM905
PUBLIC = {"__init__.py", "problems/__init__.py"}  # They gather names from everywhere.


def upward_imports(path, text):
    here = path.with_suffix("").parts
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.level == len(here):
            for name in [node.module] if node.module else [alias.name for alias in node.names]:
                layer = name.partition(".")[0]
                if layer != "__version__" and LAYERS.index(layer) > LAYERS.index(here[0]):
                    yield f"{path} imports {layer}"


def test_no_module_imports_a_higher_layer():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    texts = {path: (PACKAGE / path).read_text() for path in paths if str(path) not in PUBLIC}
    assert [found for item in texts.items() for found in upward_imports(*item)] == []


@pytest.mark.parametrize("line", ["from ..training.loop import Trainer", "from .. import methods"])
def test_an_upward_import_is_found(line):
    assert list(upward_imports((PACKAGE / "paths/walk.py").relative_to(PACKAGE), line))
