"""Run by torchrun with a stand-in GPU for each of two ranks. Rank 0 prints what happened."""

import json
import os
import warnings
from types import SimpleNamespace
from unittest import mock

import torch
from gpu.stand_in import stand_in_gpu
from support import heat, tiny
from torch import nn

X, WEIGHTS = torch.ones(1, 3), torch.ones(3)
torch.manual_seed(int(os.environ["RANK"]))  # so that each builds another test network


def outcome(problem, **settings):
    with warnings.catch_warnings(record=True, action="always") as seen:
        solution = tiny(problem, method="minimax", **settings)
    values = [None, None]
    torch.distributed.all_gather_object(values, solution.value(0.0, X).item())
    said = [str(each.message) for each in seen if "moves" in str(each.message)]
    return {"device": solution.summary["device"], "values": values, "said": said}


with stand_in_gpu():
    found = {
        "plain": outcome(heat(), test_network=nn.Linear(4, 5), optimizer=torch.optim.Adam),
        "a CPU tensor": outcome(heat(terminal=lambda x: x.square() @ WEIGHTS)),
    }
    with mock.patch.object(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(uuid=0)):
        found["one GPU"] = outcome(heat())
    if os.environ["RANK"] == "0":
        print(json.dumps(found))
