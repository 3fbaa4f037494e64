"""Checks that need TRITON_INTERPRET=1 before Triton is imported. test_triton.py runs them."""

import importlib

import pytest
import torch

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.ops.selfcheck import cases, deviation
from drdm_fast.run import driver
from drdm_fast.trust.report import Report

OPS = ("noise", "euler_step", "perturb", "sine_product")


@pytest.mark.parametrize("shape", [(1, 1), (9, 7), (35, 130), (3, 1027)])
def test_matches_the_reference(shape):
    for name, case in cases(*shape, torch.device("cpu"), torch.float32).items():
        if name.startswith(OPS):
            assert deviation(case, "triton") < 1e-5, name


def test_the_test_network_matches_over_kept_and_recomputed_tiles(monkeypatch):
    module = importlib.import_module("drdm_fast.ops.sine_product")
    monkeypatch.setattr(module, "_KEPT", 3001)
    monkeypatch.setattr(module, "_TILE", {"cpu": 1})
    found = cases(700, 70, torch.device("cpu"), torch.float32)
    assert deviation(found["sine_product"], "triton") < 1e-5


@pytest.mark.parametrize("seed", [0, 1, 2**31 + 5, 2**63 - 1])
def test_draws_the_native_noise(seed):
    key, like = ops.Key(seed, 9, 2**31 - 1, paths=1, jump=1.0), torch.empty(3, 1)
    with ops.use_backend("triton"):
        theirs = ops.noise(like, 50, key)
    with ops.use_backend("native"):
        assert torch.equal(theirs, ops.noise(like, 50, key))


def test_training_tracks_the_reference(monkeypatch):
    # Judging would take minutes in the interpreter.
    monkeypatch.setattr(driver, "judge", lambda *_: Report(residual=0.0))
    problem = drdm.problems.get("qlp2a", dim=6)
    settings = {"method": "weak", "iterations": 6, "paths": 8, "time_steps": 3, "pool_size": 16}
    settings |= {"test_functions": 70, "optimizer": "adam", "progress": False}
    runs = [drdm.solve(problem, backend=name, **settings) for name in ("triton", "reference")]
    assert runs[0].summary["backend"] == "triton"
    losses = [[row["loss"] for row in run.history] for run in runs]
    assert losses[0] == pytest.approx(losses[1], rel=1e-2, abs=1e-3 * abs(losses[1][0]))
