import importlib
from functools import partial

import pytest
import torch

from drdm_fast import ops
from drdm_fast.ops.selfcheck import cases, deviation

CPU = torch.device("cpu")
NAMES = list(cases(1, 1, CPU, torch.float32))
SHAPES = [(1, 1), (2, 2), (3, 15), (5, 16), (7, 17), (4, 129), (33, 255)]
SHAPES += [(2, 512), (2, 513), (2, 4096), (3, 4097)]


@pytest.mark.parametrize("shape", [*SHAPES, (2, 100_003)])
def test_float32(instruction_set, shape):
    for name, case in cases(*shape, CPU, torch.float32).items():
        assert deviation(case, "native") < 2e-5, name


@pytest.mark.parametrize("shape", [(1, 1), (7, 18), (2, 4099)])
def test_float64(shape):
    for name, case in cases(*shape, CPU, torch.float64).items():
        draws_noise = name.startswith(("noise", "euler", "perturb"))  # which is float32
        assert deviation(case, "native") < (1e-6 if draws_noise else 1e-12), name


def test_sine_product_over_several_tiles(instruction_set):
    assert deviation(cases(30_001, 3, CPU, torch.float32)["sine_product"], "native") < 5e-5


def test_sine_product_with_shared_phases():
    _, inputs = cases(700, 70, CPU, torch.float32)["sine_product"]

    def shared(*inputs):
        return ops.sine_product(*inputs, ops.sine_phases(inputs[0][:333], inputs[3]))

    assert deviation((shared, inputs), "native") < 5e-5


def test_a_rough_sine_product_is_that_of_rounded_points_and_weights():
    x, *others, weight, time_weight, bias, scale = cases(700, 90, CPU, torch.float32)[
        "sine_product"
    ][1]
    x, weight = (each.detach().bfloat16().float() for each in (x, weight))
    case = partial(ops.sine_product, rough=True), [x, *others, weight, time_weight, bias, scale]
    with torch.no_grad():
        assert deviation(case, "native") < 5e-5
    weight.requires_grad_()  # Its gradient's factors are rounded too.
    assert deviation(case, "native") < 2**-7


def test_sine_product_with_some_tiles_kept_and_some_recomputed(monkeypatch):
    module = importlib.import_module("drdm_fast.ops.sine_product")
    monkeypatch.setattr(module, "_TILE", {"cpu": 1})
    monkeypatch.setattr(module, "_KEPT", 19 * 600)
    assert deviation(cases(1001, 300, CPU, torch.float32)["sine_product"], "native") < 5e-5


@pytest.mark.parametrize("name", NAMES)
def test_gradcheck_or_no_graph(name):
    function, inputs = cases(3, 5, CPU, torch.float64)[name]
    with ops.use_backend("native"):
        if any(x.requires_grad for x in inputs):
            assert torch.autograd.gradcheck(function, inputs)
        else:
            assert not function(*inputs).requires_grad


class Recorder(torch.overrides.TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "namespace", "") == "drdm":
            self.calls.append((function, args))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "name",
    [name for name in NAMES if "perceptron" not in name and name not in ("wide", "rough product")],
)  # The first has its own, and the others are no registered ops.
def test_opcheck(name, monkeypatch):
    function, inputs = cases(4, 9, CPU, torch.float32)[name]
    with ops.use_backend("native"), Recorder() as recorder, monkeypatch.context() as patch:
        patch.setattr(torch.compiler, "is_compiling", lambda: True)  # Plain calls skip the op.
        function(*inputs)
    op, arguments = recorder.calls[0]
    if name.startswith("series"):  # Its autograd rule is outside the op.
        arguments = torch.utils._pytree.tree_map_only(torch.Tensor, torch.detach, arguments)
    assert set(torch.library.opcheck(op, arguments).values()) == {"SUCCESS"}


@pytest.mark.parametrize("largest", [4.0, 1e3, 1e6, 1e30])
def test_the_sine_stays_accurate_for_large_arguments(instruction_set, largest):
    angles = torch.linspace(-largest, largest, 5001)
    one, zeros = torch.ones(1, 1), torch.zeros_like(angles)
    with ops.use_backend("native"):
        rho = ops.sine_product(one, 0 * one, one, torch.ones(5001, 1), zeros, zeros, angles)[0]
        cosines = ops.cosine_field(angles[None], one, 0 * one)[0]
    assert (rho - angles.double().sin()).abs().max() < 3e-7
    assert (cosines - angles.double().cos()).abs().max() < 3e-7


def test_tanh_keeps_its_relative_accuracy(instruction_set):
    x = torch.logspace(-20, 20, 2001)[None]
    with ops.use_backend("native"):
        for sign in 1, -1:
            result = ops.tanh_drift(sign * x, torch.ones(1, 1)).double()
            torch.testing.assert_close(
                result, torch.tanh(sign * 10 * x.double()), rtol=1e-6, atol=0
            )


def test_nan_is_passed_on(instruction_set):
    x = torch.tensor([[0.0, float("nan"), 1.0]])
    with ops.use_backend("native"):
        for op in ops.tanh_cosine_sum, ops.square_sine_sum:
            assert op(x).isnan().all()
        assert ops.tanh_drift(x, torch.ones(1, 1)).isnan().tolist() == [[False, True, False]]


@pytest.mark.parametrize("drift", [None, (1, 1), (6, 1), (1, 40), (6, 40)])
@pytest.mark.parametrize("diffusion", [(1, 1), (6, 1), (1, 40), (6, 40)])
def test_every_coefficient_shape_on_strided_input(drift, diffusion):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(40, 12, generator=generator).T[::2]
    shapes = [shape for shape in (diffusion, drift) if shape]
    inputs = [torch.randn(shape, generator=generator, requires_grad=True) for shape in shapes]
    case = lambda s, m=None: ops.perturb(x, m, s, 0.3, ops.Key(1), True), inputs
    assert deviation(case, "native") < 1e-5


@pytest.mark.parametrize("dim", [3, 6, 21])
def test_a_ridge_does_not_depend_on_what_is_left_on_the_stack(dim, instruction_set):
    x, results = torch.randn(50, dim, generator=torch.Generator().manual_seed(0)), []
    column, row, layers = x[:, :1].clone(), x[:1], [ops.Layer(torch.eye(256), torch.zeros(256))] * 2
    for stale in 0.0, 1e30:
        litter = torch.full((32, 255), stale)
        ops.perceptron(litter[:, :1], litter, layers, "relu")  # Its tiles live on the stack.
        results.append(ops.ridge_terms(x, column, row))
    assert torch.equal(*results)
