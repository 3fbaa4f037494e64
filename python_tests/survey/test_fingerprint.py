import pytest
import torch
from support import heat, steering, tiny

import drdm_fast as drdm


def poisson(**changes):
    arguments = {"dim": 3, "domain": drdm.Ball(), "diffusion": 1.0, "source": -1.0}
    return drdm.EllipticProblem(**arguments | changes)


def sines(**changes):
    return heat(**{"terminal": lambda x: x.sin().sum(1)} | changes)


@pytest.mark.parametrize(
    ("make", "changes", "part"),
    [
        (sines, {"terminal": lambda x: 100 + x.sum(1)}, "terminal"),
        (poisson, {"drift": 0.1}, "drift"),
        (poisson, {"diffusion": 1.1}, "diffusion"),
        (poisson, {"boundary": 2.0}, "boundary"),
        (steering, {"running_cost": lambda t, x, u: u.square().sum(1) * 2}, "running cost"),
        (steering, {"control_bounds": (-9, 9)}, "control_bounds"),
    ],
)
def test_a_finished_folder_knows_its_problem(tmp_path, make, changes, part):
    tiny(make(), out=tmp_path, iterations=1)
    assert torch.equal(
        drdm.load(tmp_path, make())._model.approximation.scale,
        drdm.solve(make(), out=tmp_path, resume=True)._model.approximation.scale,
    )
    with pytest.raises(drdm.InputError, match=f"does not match the problem.*{part}"):
        drdm.solve(make(**changes), out=tmp_path, resume=True)
    with pytest.warns(RuntimeWarning, match=f"differs in its .*{part}"):
        drdm.load(tmp_path, make(**changes))
