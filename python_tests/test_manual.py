"""The code in the README, the manual, the docstrings and examples/ runs as it stands."""

import inspect
import itertools
import math
import os
import re
import subprocess
import sys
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
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]\d+)?")
# A run's own lines depend on rounding in their number, and its estimates in their digits.
PROGRESS = re.compile(
    r"pass \d|Extending|checking|the error is|that gave|re1|re_inf|rel_l2|.*was (kept|undone)"
)
ESTIMATE = re.compile(r"(?i)error|within|%")


def differences(fresh, shown):
    """The lines of an output that differ from the manual's, in words or by more than 1%."""
    new, old = ([x for x in text.splitlines() if not PROGRESS.match(x)] for text in (fresh, shown))
    for ours, theirs in itertools.zip_longest(new, old, fillvalue=""):
        words = [NUMBER.sub("", line).replace(" ", "") for line in (ours, theirs)]
        a, b = ([*map(float, NUMBER.findall(line))] for line in (ours, theirs))
        share = 3 if ESTIMATE.search(theirs) else 0.15 if "about" in theirs else 0.01
        room = share * max(map(abs, b), default=0)
        if words[0] != words[1] or a != pytest.approx(b, abs=room):
            yield ours, theirs


def test_a_wrong_number_or_a_new_doubt_is_found():
    assert not list(differences("pass 1\ntensor([3.22, 1.0])", "tensor([3.21, 1.0])"))
    assert list(differences("tensor([3.26])", "tensor([3.21])"))
    assert list(differences("AccuracyWarning: off\ntensor([3.21])", "tensor([3.21])"))


@pytest.mark.slow
@pytest.mark.parametrize("page", pages_with("python"))
def test_a_page_prints_what_it_shows(page, tmp_path):
    renewed = manual.renewed(PAGES[page], tmp_path)
    outputs = zip(blocks("text", renewed), blocks("text", PAGES[page]), strict=True)
    assert [line for pair in outputs for line in differences(*pair)] == []
    assert all((tmp_path / path).exists() for path in re.findall(r"figures/\w+\.png", renewed))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_prints_what_the_gallery_shows(name, tmp_path):
    section = manual.exhibit(name, tmp_path)
    _, rest = PAGES["gallery.md"].split(section.partition("\nIt ")[0])
    assert list(differences(blocks("text", section)[0], blocks("text", rest)[0])) == []
    assert (tmp_path / f"figures/{name}.png").exists()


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
    reports += [Report([Row("value", 0.1, 0.1)], unseen=0.3), Report(rows[-2:], unchecked=True)]
    reports += [Report([Row("value", 0.1, 0.1)], **blind), Report(residual=0.1)]
    value = Row("value", 0.0)
    reports += [Report([value, Row("gradient", 0.1, *cause)]) for cause in ((), (1,), (0, {}, 1))]
    messages = {message for report in reports for message in doubts(report)}
    table = PAGES["trust.md"].partition("| also |\n| --- | --- | --- |\n")[2].partition("\n\n")[0]
    rows = [[c.strip() for c in row.split("|")[1:3]] for row in table.replace("`", "").splitlines()]
    matches = {(m, says) for m in messages for says, do in rows if says in m and do in m}
    assert {m for m, _ in matches} == messages
    assert {says for _, says in matches} == {says for says, _ in rows}
