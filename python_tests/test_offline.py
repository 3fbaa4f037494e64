"""What a host with no network gets, and what the package does without the rest."""

import subprocess
import sys

import pytest
from scipy.special import stdtrit
from support import ROOT, search_path

import offline
from drdm_fast.model import reach

WITHOUT = "import sys; sys.modules.update(dict.fromkeys(sys.argv[1].split()))\n"
PROGRAM = """
import drdm_fast as drdm
from drdm_fast.train import main
from benchmarks.gpu_report.stages import STAGES
solution = drdm.solve(drdm.problems.get("qlp1", 5), method="minimax", iterations=2)
solution.value(0.0, [99.0] * 5)
del sys.modules["tomli_w"]
sys.exit(main(["--method=minimax", "--dim=5", "--iterations=2", "--out=run"]))
"""


@pytest.mark.slow
def test_the_minimax_loop_needs_no_optional_package(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", search_path())
    command = [sys.executable, "-c", WITHOUT + PROGRAM, "scipy matplotlib tomli_w cloudpickle"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "no pictures, since matplotlib" in result.stderr and "far from where" in result.stderr
    assert (tmp_path / "run/summary.json").exists() and not list(tmp_path.glob("run/*.png"))


@pytest.mark.parametrize("dim", [10, 3000, 10**4, 10**5])
def test_the_limit_of_a_far_point_is_students_quantile(dim):
    exact = -stdtrit(reach.paths_for(dim) - 1, 1e-3 / (2 * dim))
    assert reach._limit(dim) == pytest.approx(max(5, exact), rel=0.03)


def test_gathering_follows_the_projects_own_requirements(tmp_path, monkeypatch):
    calls = []
    monkeypatch.setattr(offline, "_pip", lambda *arguments: calls.append(arguments))
    monkeypatch.setattr(offline, "WHEELS", tmp_path)
    monkeypatch.setattr(offline, "TO_INSTALL", tmp_path / "requirements.txt")
    with pytest.raises(SystemExit, match="gather"):
        offline.install()
    offline.gather("3.12", "x86_64", also=["scipy"], has=["NumPy"])
    offline.install()
    names = {offline._name(each) for each in calls[0]}
    assert {"tomli-w", "scikit-build-core", "cmake", "pytest", "scipy"} <= names
    assert not {"torch", "triton", "numpy", "matplotlib"} & names
    assert all("--no-index" in call for call in calls[1:]) and calls[-1][-1] == ROOT
