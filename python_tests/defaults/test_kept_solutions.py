"""A solution is a value, holds or refuses wherever it is asked, and takes what users pass it."""

import json
import math
import pickle
import threading
import time

import numpy as np
import pytest
import torch
from support import heat, tiny

import drdm_fast as drdm
from drdm_fast import evaluate, limits, train
from drdm_fast.problems.snapshot import snapshot
from drdm_fast.storage import run_folder

STRIKE = 90.0


def solve(problem, **settings):
    return drdm.solve(problem, progress=False, **settings)


def option(**changes):
    parts = {"horizon": 1.0, "terminal": lambda x: (x - 100).relu(), "start": drdm.Box(80, 120)}
    return drdm.ParabolicProblem(dim=1, diffusion=lambda t, x: 0.2 * x, **parts | changes)


def put(x):
    return (STRIKE - x).relu()


@pytest.fixture(scope="module")
def plane():
    return solve(heat(dim=2, terminal=lambda x: x[:, 0] + 3 * x[:, 1], start=drdm.Box(0, 3)))


def test_later_changes_of_variables_do_not_reach_it(monkeypatch):
    extra = {"rebate": torch.tensor(1.0)}
    scale = 1.0
    solution = solve(option(terminal=put, exercise=lambda t, x: scale * put(x) + extra["rebate"]))
    before = solution.value([0.0, 1.0], [85.0])
    monkeypatch.setitem(globals(), "STRIKE", 200.0)
    extra["rebate"] += 50
    scale = 9.0
    assert solution.value([0.0, 1.0], [85.0]).equal(before)
    assert pickle.loads(pickle.dumps(solution)).value([0.0, 1.0], [85.0]).equal(before)


def test_a_snapshot_shares_what_cannot_be_copied_and_leaves_classes_alone(monkeypatch):
    class Payoff:
        def __init__(self):
            self.lock = threading.Lock()
            self.scale = [1.0]

        def __call__(self):
            return STRIKE * self.scale[0]

    payoff = Payoff()
    copied = snapshot(payoff)
    payoff.scale[0] = 2.0
    assert copied() == 90 and copied.lock is payoff.lock
    monkeypatch.setitem(globals(), "STRIKE", 100.0)
    assert payoff() == 200


@pytest.mark.parametrize(("horizon", "x"), [(1 / 52, 170.0), (1.0, 2000.0)])
def test_it_extends_itself_past_its_lattice(horizon, x):
    solution = solve(option(horizon=horizon))
    near = solution.value(0.0, [100.0])
    points = torch.tensor([[100.0], [x]], requires_grad=True)
    values = solution.value(0.0, points)
    assert values[0] == near and values[1].item() == pytest.approx(x - 100, rel=1e-3)
    assert torch.autograd.grad(values[1], points)[0][1].item() == pytest.approx(1, abs=1e-3)
    assert solution.estimate_error(0.0, [x]).error.abs().item() < 1e-3 * x
    assert solution.module()(torch.zeros(2), points).isnan().tolist() == [False, True]


def test_it_extends_itself_from_a_later_time():
    payments = [drdm.Event([0.25, 0.75], pays=lambda t, x: t * x)]
    solution = solve(option(drift=lambda t, x: t * x, events=payments))
    slopes = torch.func.vmap(torch.func.grad(lambda x: solution.value(0.8, x)[0]))(
        torch.tensor([[9e3]])
    )
    assert slopes.item() == pytest.approx(math.exp(0.18), rel=1e-3)
    exact = 2000 * (0.75 * math.exp((0.75**2 - 0.25) / 2) + math.exp(0.375)) - 100
    assert solution.value(0.5, [2000.0]).item() == pytest.approx(exact, rel=1e-3)


def test_a_point_off_a_line_of_starts_is_solved_for_or_refused(tmp_path):
    starts = torch.linspace(-2, 2, 50)[:, None].repeat(1, 4)
    problem = heat(
        dim=4, diffusion=0.1, terminal=lambda x: 2 + (x[:, 0] - x[:, 1]).cos(), start=starts
    )
    solution = solve(problem, aim="value", out=tmp_path)
    point = [1.0, -1.0, 0.0, 0.0]
    assert solution.value(0.0, point).item() == pytest.approx(2 + math.cos(2) * 0.99, rel=3e-3)
    with pytest.raises(drdm.InputError, match="no path came near that combination"):
        drdm.load(tmp_path).value(0.0, point)


def test_without_its_problem_it_says_how_far_it_reaches(tmp_path):
    solve(option(), out=tmp_path)
    with pytest.raises(drdm.InputError, match=r"point 2 .* x = 900, .* reaches from \S+ to \d+"):
        drdm.load(tmp_path).value(0.0, [100.0, 900.0])
    assert drdm.load(tmp_path, option()).value(0.0, [900.0]).item() == pytest.approx(800, rel=1e-3)


def test_doubts_survive_loading_and_evaluating(tmp_path, capsys):
    (doubt, *_) = tiny(heat(), out=tmp_path / "run").summary["doubts"]
    with pytest.warns(drdm.AccuracyWarning, match="may be"):
        drdm.load(tmp_path / "run")
    (tmp_path / "p.csv").write_text("beta,x1,x2,x3\n-1e-05,0,0,0\n")
    with pytest.warns(drdm.AccuracyWarning) as seen:
        drdm.load(tmp_path / "run")
    assert str(seen[0].message) == doubt
    assert evaluate.main([str(tmp_path / "run"), "--points", str(tmp_path / "p.csv")]) == 0
    assert "\n-1e-05," in capsys.readouterr().out


def test_arrays_and_meshgrids(plane):
    a, b = np.meshgrid(np.linspace(0, 3, 4), np.linspace(0, 3, 5))
    for points in (a, b), np.stack([a, b], -1):
        values = plane.value(0.0, points)
        assert type(values) is np.ndarray
        np.testing.assert_allclose(values, a + 3 * b, atol=2e-3)
    assert plane.gradient(a / 3, (a, b)).shape == (5, 4, 2)
    assert plane.refine(0.0, np.ones((1, 2)), 0.1).value.dtype == np.float32
    t, x = np.meshgrid([0.0, 1.0], [90.0, 100.0, 110.0])
    np.testing.assert_allclose(solve(option()).value(t, x)[:, 1], [0, 0, 10])


def test_a_data_frame_is_read_by_its_names(plane):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"x2": [2.0], "name": ["a"], "x1": [1]})
    for arguments in (0.0, frame), (0.0, frame.iloc[0]), (frame.assign(t=0.5),):
        assert plane.value(*arguments).item() == pytest.approx(7, rel=1e-3)
    assert heat(dim=2, start=frame).start.tolist() == [[1, 2]]
    with pytest.raises(drdm.InputError, match="so does t"):
        plane.value(0.0, frame.assign(t=0.5))


@pytest.mark.parametrize("dtype", [None, "float32"])
def test_float64_as_torchs_default(dtype, tmp_path):
    torch.set_default_dtype(torch.float64)
    try:
        solve(option(), dtype=dtype, out=tmp_path)
        value = drdm.load(tmp_path, option()).refine(0.0, [100.0], 0.01).value
        assert torch.get_default_dtype() is torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert value.dtype is getattr(torch, dtype or "float64")
    assert value.item() == pytest.approx(7.9656, rel=0.01)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_constant_from_inference_mode_keeps_its_gradient():
    with torch.inference_mode():
        k = torch.tensor([0.5])
    solution = solve(heat(dim=4, terminal=lambda x: (k * x * x).sum(1), start=1.0), aim="value")
    assert solution.gradient(1.0, [1.0] * 4).tolist() == [[1.0] * 4]


@pytest.mark.parametrize("high", [70, 120])
def test_a_start_may_reach_past_a_barrier(high):
    problem = option(
        domain=drdm.Box(80, math.inf),
        boundary=2.0,
        terminal=lambda x: x - 78,
        start=drdm.Box(50, high),
    )
    values = solve(problem).value(0.0, [50.0, 79.0, 80.0, 100.0])
    assert values.tolist() == pytest.approx([2, 2, 2, 22], rel=1e-3)


def test_a_start_may_be_flat_and_a_domain_may_not():
    flat = drdm.Box([-1, 2], [1, 2])
    assert solve(heat(dim=2, start=flat)).value(0.0, [1.0, 2.0]).item() == pytest.approx(
        7, rel=1e-3
    )
    with pytest.raises(drdm.InputError, match="low < high"):
        heat(dim=2, start=0.0, domain=flat)


def test_a_distance_that_is_all_rounding_on_the_edge_is_accepted():
    a = torch.nn.functional.normalize(
        torch.randn(30, generator=torch.Generator().manual_seed(1)), dim=0
    )
    slab = drdm.Domain(lambda x: 1 - (x @ a).abs())
    problem = drdm.EllipticProblem(
        dim=30, diffusion=1.0, domain=slab, boundary=lambda x: x @ a, start=0.1
    )
    assert tiny(problem, iterations=1).value([0.1] * 30).isfinite().all()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(run_folder, "can_hold_pictures", lambda _: False)
    solve(option(), out=tmp_path / "run")
    return tmp_path / "run"


def test_the_checksum_covers_the_header(folder):
    path = folder / "model.safetensors"
    path.write_bytes(path.read_bytes().replace(b'horizon\\": 1.0', b'horizon\\": 3.0'))
    with pytest.raises(drdm.InputError, match="checksum"):
        drdm.load(folder)


@pytest.mark.parametrize("change", [{"problem": None}, {"seconds": "1"}, {"param": {"c": 2}}])
def test_a_damaged_summary_is_named(folder, change):
    path = folder / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(drdm.InputError, match=f"damaged: its {next(iter(change))!r}"):
        drdm.load(folder)


def test_a_failed_save_can_be_repeated(folder, monkeypatch):
    solution = drdm.load(folder)

    def full(*_):
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(run_folder, "write_summary", full)
        solution.save(folder / "copy")
    solution.save(folder / "copy")
    assert drdm.load(folder / "copy").value(0.0, [100.0]).equal(solution.value(0.0, [100.0]))


def test_nothing_is_written_through_a_link(folder):
    (notes := folder.parent / "notes.txt").write_text("mine")
    (folder / "summary.json").unlink()
    (folder / ".summary.json.partial").symlink_to(notes)
    solve(option(), out=folder, resume=True)
    assert notes.read_text() == "mine" and not (folder / "summary.json").is_symlink()


def test_a_config_runs_no_code(tmp_path, capsys):
    (tmp_path / "theirs.py").write_text("raise SystemExit('it ran')")
    (tmp_path / "c.toml").write_text(f"problem = '{tmp_path}/theirs.py:p'")
    assert train.main(["--config", str(tmp_path / "c.toml")]) == 2
    assert "on the command line" in capsys.readouterr().err


@pytest.mark.parametrize(
    "make",
    [
        lambda: heat(dim=10**9),
        lambda: option(events=[drdm.Event(torch.linspace(0, 1, 10**6), pays=1.0)]),
        lambda: option(exercise=put, exercise_times=torch.linspace(0, 1, 10**6)),
        lambda: option(jumps=drdm.Jumps(1e8, lambda t, x, z: x + 1e-4 * z)),
    ],
)
def test_past_a_limit_is_refused(make):
    with pytest.raises(drdm.InputError, match="and the limit is"):
        solve(make())


def test_a_table_past_the_limit_is_refused_unread(folder, capsys):
    with (folder / "p.csv").open("wb") as file:
        file.truncate(limits.MOST_TEXT_BYTES + 1)
    assert evaluate.main([str(folder), "--points", str(folder / "p.csv")]) == 2
    assert "and the limit is" in capsys.readouterr().err


@pytest.mark.parametrize("dim", [1, 4])
def test_max_seconds_holds_in_every_phase(dim, monkeypatch):
    """The clock is the number of calls of the drift, which every phase makes at every step."""
    calls = [0]
    monkeypatch.setattr(time, "perf_counter", lambda: float(calls[0]))

    def drift(t, x):
        calls[0] += 1
        return -x

    problem = heat(dim=dim, drift=drift, start=drdm.Box(-1, 1))
    endings = set()
    for allowed in 20, 100, 150, 200, 300, 450:
        calls[0] = 0
        try:
            endings.add(type(solve(problem, max_seconds=allowed)))
        except drdm.InputError as error:
            assert "too short for even a first answer" in str(error)
            endings.add(drdm.InputError)
        assert calls[0] <= 1.25 * allowed
    assert endings == {drdm.InputError, drdm.Solution}


def test_its_own_paths_are_within_its_reach(tmp_path):
    """They are skewed, set out from one point, and are moved by an event."""
    problem = heat(
        dim=5,
        diffusion=lambda t, x: 0.3 * x,
        terminal=lambda x: x.mean(1),
        events=[drdm.Event(0.4, move=lambda x: 3 * x)],
        start=100.0,
    )
    paths = solve(problem, aim="value", out=tmp_path).simulate([100.0] * 5, 200)
    between = (paths.times - 0.4).abs() > 1e-3
    t, x = paths.times[between][:-1, None], paths.states[between][:-1]
    assert drdm.load(tmp_path).value(t, x).isfinite().all()
