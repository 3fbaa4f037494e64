"""Bad input to each part, and the way of each through folders and commands."""

import math
import pickle

import pytest
import torch
from support import heat, steering, tiny

import drdm_fast as drdm
from drdm_fast import evaluate, train

BOX = {"domain": drdm.Box(-2, 2), "start": drdm.Box(-1, 1)}
LASTING = {"horizon": math.inf, "terminal": None}
OPEN = [drdm.Periodic(), 0.0, 0.0]


def shifted(t, x, z):
    return x + z


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: heat(events=[drdm.Event([0.5, 1.5])]), r"event time 1\.5 is outside \[0, 1\]"),
        (lambda: heat(events=[drdm.Event(-0.1)]), "is outside"),
        (lambda: heat(events=[0.5]), "list of drdm.Event"),
        (lambda: drdm.Event([]), "times are empty"),
        (lambda: drdm.Event([0.5, 0.5]), "same time twice"),
        (lambda: drdm.Event(0.5, ends=1.5), "ends must be a chance"),
        (lambda: heat(events=[drdm.Event(0.5, ends=lambda x: x[:, 0])]), "ends must be a chance"),
        (lambda: heat(events=[drdm.Event(0.5, move=lambda x: x[:, :1])]), "move returned shape"),
        (lambda: heat(events=[drdm.Event(0.5, move=lambda x: x + 3)], **BOX), "leaves the domain"),
        (lambda: heat(events=[drdm.Event(0.5, pays=lambda x: x.mean())]), "pays .*Each row"),
        (lambda: drdm.Jumps(-1.0, shifted), "rate must not be negative"),
        (lambda: heat(jumps=drdm.Jumps(lambda x: x[:, 0], shifted)), "rate must not be negative"),
        (lambda: heat(jumps=drdm.Jumps(1.0, lambda t, x, z: z)), "move returned shape"),
        (lambda: heat(jumps=drdm.Jumps(1.0, lambda t, z, x: x)), "would be given"),
        (lambda: heat(jumps=1.0), "must be a drdm.Jumps"),
        (lambda: drdm.Robin(-1.0), "rate must not be negative"),
        (lambda: heat(boundary=drdm.Robin(lambda x: x[:, 0]), **BOX), "rate must not be negative"),
        (lambda: heat(boundary=drdm.Faces(OPEN, 0.0), **BOX), "opposite one must be Periodic"),
        (lambda: heat(boundary=drdm.Faces([0, 0], 0.0), **BOX), "2 conditions, but dim = 3"),
        (lambda: heat(boundary=drdm.Periodic, **BOX), r"write Periodic\("),
        (lambda: heat(boundary=drdm.Periodic(), domain=drdm.Ball(9)), "needs a Box"),
        (lambda: heat(boundary=drdm.Periodic(), domain=drdm.Box(0, math.inf)), "must be finite"),
        (lambda: heat(horizon=math.inf), "has no terminal"),
        (lambda: heat(terminal=None), "terminal must be given"),
        (lambda: heat(events=[drdm.Event(1.0)], **LASTING), "has no events"),
        (lambda: heat(discount=1, source=lambda t, x: (-t).exp(), **LASTING), "may depend on t"),
        (lambda: steering(discount=1, **LASTING), "network cannot take a control with an infinite"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(drdm.InputError, match=cause):
        tiny(make())


@pytest.mark.parametrize("method", ["weak", "strong"])
@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"events": [drdm.Event(1.0, pays=1)]}, "events"),
        ({"jumps": drdm.Jumps(1.0, shifted)}, "jumps"),
        ({"discount": 1.0, **LASTING}, "an infinite horizon"),
        ({"boundary": drdm.Periodic(), **BOX}, "a domain"),
    ],
)
def test_a_method_refuses_what_it_cannot_serve(method, changes, name):
    with pytest.raises(drdm.InputError, match=f"{method} form cannot take {name}"):
        tiny(heat(**changes), method=method)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weak", "strong"])
def test_those_methods_take_a_discount(method):
    problem = heat(start=0.0, terminal=lambda x: 2 + x[:, 0], discount=1.0)
    solution = drdm.solve(problem, method=method, iterations=100, progress=False)
    assert solution.value(0.0, [0.0] * 3).item() == pytest.approx(2 / math.e, rel=0.05)


VARIED = {
    "times of events": lambda k: {"events": [drdm.Event([0.2, 0.5 + k / 10], pays=1)]},
    "pays": lambda k: {"events": [drdm.Event([0.2, 0.6], pays=lambda t, x: 1 + k * (t > 0.5))]},
    "ends": lambda k: {"events": [drdm.Event(0.5, move=lambda x: -x, ends=k / 2)]},
    "rate of jumps": lambda k: {"jumps": drdm.Jumps(1.0 + k, shifted)},
    "discount": lambda k: {"discount": 0.1 + k, "source": -1.0, **LASTING},
    "rates on the edge": lambda k: {"boundary": drdm.Robin(1.0 + k, lambda x: x[:, 0]), **BOX},
    "periodic": lambda k: {"boundary": drdm.Faces(*[OPEN[k:] + OPEN[:k]] * 2), **BOX},
}


@pytest.mark.parametrize("name", VARIED)
@pytest.mark.slow
def test_each_part_is_saved_resumed_and_recognised(name, tmp_path):
    problem, other = (heat(**VARIED[name](k)) for k in (0, 1))
    solution, x = tiny(problem, out=tmp_path), torch.full((2, 3), 0.5)
    assert drdm.load(tmp_path).value(0.1, x).equal(solution.value(0.1, x))
    assert drdm.load(tmp_path, problem).value(0.5, x).equal(solution.value(0.5, x))
    (tmp_path / "summary.json").unlink()
    with pytest.raises(drdm.InputError, match="does not match the problem"):
        drdm.solve(other, out=tmp_path, resume=True)
    assert (
        drdm.solve(problem, out=tmp_path, resume=True).value(0.1, x).equal(solution.value(0.1, x))
    )


def test_the_value_at_an_event_needs_the_problem(tmp_path):
    tiny(heat(events=[drdm.Event(0.5, pays=1.0), drdm.Event(0.25)]), out=tmp_path)
    loaded = pickle.loads(pickle.dumps(drdm.load(tmp_path)))
    assert loaded.value(0.25, [0.0] * 3).isfinite().all()
    with pytest.raises(drdm.InputError, match=r"time of an event needs .*problem="):
        loaded.value(0.5, [0.0] * 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "points", "expected"),
    [
        ("parts.py:cooling_slab", "x\n0.0\n1.0\n", [0.369556, 0.175201]),
        ("parts.py:cash_dividend", "x\n2900\n", [124.303]),
        ("parts.py:lasting_firm", "t,x\n0,0\n50,3\n", [10 / 9, 46 / 9]),
        ("parts.py:perpetual_put_d1", "x\n50\n", [50]),
    ],
)
def test_the_commands(name, points, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.csv").write_text(points)
    case = name.partition(":")[2]
    source = f"from benchmarks.cases import CASES\n{case} = CASES[{case!r}]().problem"
    (tmp_path / "parts.py").write_text(source)
    assert train.main([name, "--out=run"]) == 0
    capsys.readouterr()
    assert evaluate.main(["run", "--points=p.csv", f"--problem={name}", "--error"]) == 0
    rows = capsys.readouterr().out.splitlines()[1:]
    assert [float(row.split(",")[0]) for row in rows] == pytest.approx(expected, rel=1e-3)
