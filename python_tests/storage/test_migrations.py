"""Settings and weights that earlier formats could hold, beyond those of the stored runs."""

import math

import pytest
import torch
from support import ROOT, heat

import drdm_fast as drdm
from drdm_fast.model.blueprint import Blueprint
from drdm_fast.solvers.network.architecture.assembly import build_model
from drdm_fast.solvers.own import OwnParts
from drdm_fast.storage.config_file import read_config
from drdm_fast.storage.migrations import migrate_model
from drdm_fast.storage.tensors import read_tensors


@pytest.mark.parametrize(
    ("text", "solver"),
    [
        ("rank = 2\nscatter = 1.0\neffort = 0", "network"),
        ("sweep_first = false\neffort = 0", "network"),
        ("sweep_first = true\nwidth = 64", "lattice"),
    ],
)
@pytest.mark.filterwarnings("ignore::drdm_fast.AccuracyWarning")
def test_a_users_file_with_a_former_setting_selects_the_same_solver(text, solver, tmp_path):
    (tmp_path / "mine.toml").write_text(text)
    config = read_config(tmp_path / "mine.toml")[1]
    problem = heat(dim=2, start=0.0)
    solution = drdm.solve(problem, config, callback=lambda state: True, progress=False)
    assert solution.summary["solver"] == solver


def test_a_learned_rate_of_growth_becomes_a_fixed_factor():
    path = ROOT / "python_tests/storage/format_3/networks/tangent/model.safetensors"
    tensors, header = read_tensors(path)
    grown = header | {"settings": header["settings"] | {"features": "growth"}}
    rate = {"value_network.families.growth.rate": torch.tensor(0.8)}
    grown["settings"]["features"] += "," + header["settings"]["features"]
    values = []
    for stored in (header, tensors), (grown, tensors | rate):
        migrated, weights = migrate_model(*stored, {})
        model = build_model(Blueprint(**migrated["blueprint"]), OwnParts())
        model.load_state_dict(weights)
        values.append(model.value(torch.zeros(1, 1), torch.ones(1, 3)).item())
    assert values[1] == pytest.approx(values[0] * math.exp(-0.8), rel=1e-5)
