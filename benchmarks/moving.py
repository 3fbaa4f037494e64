"""Moves a problem's own tensors to a device, as its author would for a run there."""

import io
import pickle
from typing import Any

from torch import Tensor


def on_device(problem: Any, device: str) -> Any:
    """A copy of the problem in which every tensor is on the device, also inside its functions."""
    if device == "cpu" or problem._catalogue is not None:  # A built-in problem moves by itself.
        return problem
    import cloudpickle  # It copies a function with all that it has captured.

    tensors: list[Tensor] = []

    class Writer(cloudpickle.Pickler):
        def persistent_id(self, value: Any) -> int | None:
            if not isinstance(value, Tensor):
                return None
            tensors.append(value.to(device))
            return len(tensors) - 1

    class Reader(pickle.Unpickler):
        def persistent_load(self, number: int) -> Tensor:
            return tensors[number]

    written = io.BytesIO()
    Writer(written).dump(problem)
    return Reader(io.BytesIO(written.getvalue())).load()
