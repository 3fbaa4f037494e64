import json
import runpy

import numpy as np
import pytest
import torch
from support import ROOT

import drdm_fast as drdm
from drdm_fast import evaluate, info, train
from drdm_fast.config import SPECS

SMALL = ["--iterations=4", "--paths=16", "--time_steps=3", "--width=8"]
OWN = """
from support import heat, steering
problem = steering()
def scaled(dim=3, size=1.0):
    return heat(dim=dim, diffusion=size, start=[0.0] * dim)
"""


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.py").write_text(OWN)


def test_the_run_folder_and_repeating_from_its_config(tmp_path, capsys):
    assert train.main(["QLP-2b", "--dim", "1e1", "--param", "printed_sign=true", *SMALL]) == 0
    printed, first = capsys.readouterr(), tmp_path / "runs/qlp2b-d10-1"
    assert "backend: native" in printed.out and "The value is " in printed.out
    assert "iteration 4/4: loss" in printed.err and "\r" not in printed.err
    assert {path.suffix for path in first.iterdir()} == {
        ".toml",
        ".csv",
        ".json",
        ".safetensors",
        ".png",
    }
    summary = json.loads((first / "summary.json").read_text())
    assert {
        "problem",
        "dim",
        "method",
        "backend",
        "iterations",
        "seconds",
        "peak_memory_mb",
        "format_version",
    } < set(summary)
    assert set(summary["errors"]) == {"re1", "re_inf", "rel_l2"}
    assert train.main(["--config", str(first / "config.toml")]) == 0
    assert drdm.load("runs/qlp2b-d10-2").summary["errors"] == summary["errors"]


@pytest.mark.slow
def test_flags_override_a_config_saved_on_windows(tmp_path):
    text = "# größe\r\nproblem = 'Allen_Cahn'\r\ndim = 1e1\r\niterations = 3\r\n"
    text += "seed = 1\r\nfinal-rate = 0.5\r\n"
    for encoding in "utf-16", "utf-8-sig", "cp1252":
        (tmp_path / "c.toml").write_bytes(text.encode(encoding))
        assert train.main(["--config=c.toml", "--seed=7", f"--out={encoding}"]) == 0
        config = drdm.load(encoding).config
        assert (config.iterations, config.seed, config.final_rate) == (3, 7, 0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["qpl1"], "Did you mean 'qlp1'"),
        (["--iteration=3"], "Did you mean '--iterations'"),
        (["--method=wek"], "Did you mean 'weak'"),
        (["--dim=0"], "dim must be a positive integer"),
        (["--dim=1.5"], "dim must be a positive integer"),
        (["--dim=1e13"], "GB of memory"),
        (["--seed=abc"], "seed must be a whole number"),
        (["cde", "--param=c=-1"], "c must be a positive"),
        (["cde", "--param=c"], "NAME=VALUE"),
        (["--config=none.toml"], "cannot read none.toml"),
        (["--config=own.py"], "not valid TOML"),
        (["--resume"], "needs --out"),
        (["--out=own.py"], "is a file"),
        (["own.py"], "name the problem in the file"),
        (["own.py:problm"], "Did you mean 'problem'"),
        (["own.py:problem", "--dim=5"], "has dim = 3"),
        (["own.py:scaled", "--param=colour=1"], "colour"),
    ],
)
def test_bad_input_is_one_message(arguments, cause, capsys, tmp_path):
    assert train.main(arguments) == 2
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "run folder" not in line]
    assert line.startswith("error: ") and cause in line
    assert not (tmp_path / "runs").exists()


def test_failed_training_exits_with_1(capsys):
    assert (
        train.main(
            [
                "qlp2a",
                "--dim=20",
                "--method=tangent",
                "--learning-rate=30",
                *SMALL,
                "--iterations=40",
                "--width=16",
                "--time-steps=4",
            ]
        )
        == 1
    )
    assert "diverged" in capsys.readouterr().err


def test_repeat(tmp_path):
    assert (
        train.main(
            [
                "own.py:scaled",
                "--dim=4",
                "--param=size=2",
                "--repeat=2",
                "--seed=3",
                "--out=r",
                *SMALL,
            ]
        )
        == 0
    )
    values = [drdm.load(f"r/seed-{seed}").value(0.0, torch.zeros(4)).item() for seed in (3, 4)]
    summary = json.loads((tmp_path / "r/summary.json").read_text())
    assert summary["mean"]["value"] == pytest.approx(np.mean(values))
    assert summary["std"]["value"] == pytest.approx(np.std(values, ddof=1))
    assert (tmp_path / "r/training.png").exists()


def test_evaluate(tmp_path, capsys):
    assert train.main(["own.py:problem", "--out=run", *SMALL]) == 0
    (tmp_path / "p.csv").write_text("a;b;c\n1;0,5;1\n0;1;2\n")
    arguments = [
        "run",
        "--points=p.csv",
        "--time=0.5",
        "--gradient",
        "--control",
        "--error",
        "--out=v.csv",
    ]
    assert evaluate.main(arguments) == 2  # The folder alone does not run own.py.
    assert "--problem" in capsys.readouterr().err
    assert evaluate.main([*arguments, "--problem=own.py:problem"]) == 0
    table, solution, x = (
        np.genfromtxt("v.csv", delimiter=",", names=True),
        drdm.load("run"),
        [[1, 0.5, 1], [0, 1, 2]],
    )
    assert len(table.dtype.names) == 9
    assert table["value"].astype("f4").tolist() == solution.value(0.5, x).tolist()
    assert table["control_3"].astype("f4").tolist() == solution.control(0.5, x)[:, 2].tolist()
    assert evaluate.main(["run", "--points=p.csv", "--out=v.csv"]) == 2


def test_list_help_and_info(capsys):
    assert train.main(["--list"]) == info.main([]) == 0
    with pytest.raises(SystemExit):
        train.main(["--help"])
    text = capsys.readouterr().out
    assert all(name in text for name in drdm.problems.names())
    assert all(f"--{name.replace('_', '-')}" in text for name in SPECS)
    assert "native on cpu: usable, and matches the reference" in text


def test_the_manual_lists_every_setting_with_its_default():
    pytest.importorskip("mkdocs", reason="the site's generator is in the docs extra")
    filled = runpy.run_path(ROOT / "docs/hooks.py")["on_page_markdown"]
    page = filled((ROOT / "docs/settings.md").read_text())
    assert [name for name in SPECS if f"| `{name}` |" not in page] == []
    assert "| `0` |" in page and "`None`" not in page


def test_evaluate_carries_notes_and_takes_times(tmp_path, capsys):
    assert train.main(["own.py:scaled", "--out=run", *SMALL]) == 0
    (tmp_path / "p.csv").write_text("note,x3,x2,x1,t\n=1+1,3,2,1,0\nplain,0,0,1,0.5\n")
    capsys.readouterr()
    assert evaluate.main(["run", "--points=p.csv"]) == 0
    printed = capsys.readouterr()
    assert printed.err == (
        "read 2 row(s) of p.csv: separated by commas; x from column(s) x1, x2, x3;"
        " t from column t; carried: note\n"
    )
    rows = [line.split(",") for line in printed.out.splitlines()]
    assert [row[0] for row in rows] == ["note", "'=1+1", "plain"]
    expected = drdm.load("run").value([0, 0.5], [[1, 2, 3], [1, 0, 0]])
    assert [float(row[1]) for row in rows[1:]] == pytest.approx(expected.tolist())
    assert evaluate.main(["run", "--points=p.csv", "--time=0"]) == 2
