"""The code in the README, the manual, the docstrings and examples/ runs, at small settings."""

import inspect
import math
import os
import re
import subprocess
import sys
from functools import partialmethod
from pathlib import Path

import pytest
from support import ROOT

import drdm_fast as drdm
from benchmarks import manual
from drdm_fast.trust.doubts import doubts
from drdm_fast.trust.report import Cost, Report, Row

PAGES = {page.name: page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
EXAMPLES = " ".join(manual.GALLERY.values()).split()


def blocks(language, text):
    return re.findall(f"```{language}\n(.*?)```", text, re.S)


def pages_with(language):
    return sorted(name for name, text in PAGES.items() if blocks(language, text))


def commands(page):
    """All but those that install, test or measure, which .ci/run and other tests cover."""
    lines = "".join(blocks("sh", PAGES[page])).splitlines()
    return [line for line in lines if not re.search(r"pip |offline\.py|benchmarks\.", line)]


@pytest.fixture(autouse=True)
def briefly(tmp_path, monkeypatch):
    solve = drdm.solve

    def brief(problem, *others, **settings):
        perpetual = getattr(problem, "horizon", 0) == math.inf  # which a network may not take
        small = {} if perpetual else {"iterations": 2, "tolerance": 0, "max_seconds": 0}
        return solve(problem, *others, **settings | small)

    monkeypatch.setattr(drdm, "solve", brief)
    for name, short in ("refine", {"max_seconds": 0.2}), ("bounds", {"paths": 16}):
        method = partialmethod(getattr(drdm.Solution, name), **short)
        monkeypatch.setattr(drdm.Solution, name, method)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", [name for name in pages_with("python") if name != "gallery.md"])
def test_a_page_runs_and_is_renewed(page, tmp_path):
    emptied = re.sub("```text\n.*?```", "```text\n```", PAGES[page], flags=re.S)
    renewed = manual.renewed(emptied, tmp_path)
    assert blocks("python", renewed) == blocks("python", emptied)
    assert blocks("text", renewed) and all(blocks("text", renewed) + blocks("text", PAGES[page]))
    assert all((tmp_path / path).exists() for path in re.findall(r"figures/\w+\.png", renewed))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_as_the_gallery_shows_it(name, tmp_path):
    section = manual.exhibit(name, tmp_path)
    assert section.partition("`python examples/")[0] in PAGES["gallery.md"]
    assert "tensor(" in blocks("text", section)[0] and (tmp_path / f"figures/{name}.png").exists()


def test_every_example_and_public_name_is_in_the_manual():
    assert sorted(EXAMPLES) == sorted(path.stem for path in ROOT.glob("examples/*.py"))
    listed = re.findall(r"^::: drdm_fast\.(\w+)", PAGES["api.md"], re.M)
    assert set(listed) == set(drdm.__all__)


@pytest.mark.parametrize("name", ["solve", "Config", *(n for n in drdm.__all__ if "Problem" in n)])
def test_help_has_an_example(name):
    documented = drdm.run.solve.solve if name == "solve" else getattr(drdm, name)
    (code,), names = blocks("python", inspect.getdoc(documented)), {}
    exec(code, names)
    kind = drdm.Solution if name == "solve" else documented
    assert any(isinstance(each, kind) for each in names.values())


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)])
def test_the_commands_run(page):
    script = "\n".join(commands(page)).replace("drdm_fast.train", "drdm_fast.train --iterations=2")
    script = script.replace("--nproc-per-node 8", "--nproc-per-node 2").replace("1e5", "10")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    result = subprocess.run(
        ["bash", "-ec", script], env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "backend: native" in result.stdout


def test_the_table_of_doubts_quotes_every_message_and_its_remedy():
    causes = [{}, {"stderr": 0.1}, {"own_error": 0.1}, {"own_error": 0.0}]
    causes += [{"parts": {name: 0.1}} for name in ("time_step", "gap", "second_order")]
    rows = [Row("value", 0.1, **cause) for cause in causes]
    rows += [Row("value", math.inf), Row("value", math.inf, own_error=0.0)]
    reports = [Report([row], control_cost=cost) for row in rows for cost in (None, Cost(1, 0))]
    blind = {"blank": True, "front": 1, "rarity": 1, "beaten": True, "disagreement": 0.1}
    reports += [Report([Row("value", 0.1, 0.1)], **blind), Report(residual=0.1)]
    messages = {message for report in reports for message in doubts(report)}
    table = PAGES["trust.md"].partition("| --- | --- | --- |\n")[2].partition("\n\n")[0]
    rows = [[c.strip() for c in row.split("|")[1:3]] for row in table.replace("`", "").splitlines()]
    matches = {(m, says) for m in messages for says, do in rows if says in m and do in m}
    assert {m for m, _ in matches} == messages
    assert {says for _, says in matches} == {says for says, _ in rows}
