"""Runs the items that a stage's file has not reached, and writes each result there at once."""

import faulthandler
import os
import sys
import traceback
from pathlib import Path

import torch

from ..record import environment
from .results import FAILED, NOT_REACHED, PASSED, UNFINISHED, Results
from .stages import STAGES

_ITEM_SECONDS = 300  # after which one item is taken to hang, and shows where


def work(results: Results) -> None:
    items = STAGES[results.stage](results.setup)
    results.machine = environment(results.setup.device)
    for name in results.with_status(NOT_REACHED):
        results.items[name] = {"status": UNFINISHED}
        results.write()
        faulthandler.dump_traceback_later(_ITEM_SECONDS, exit=True)
        try:
            results.items[name] = {"status": PASSED, "figures": items[name]()}
        except Exception:
            results.items[name] = {"status": FAILED, "error": traceback.format_exc()}
        faulthandler.cancel_dump_traceback_later()
        results.write()
        print(results.line(name), results.items[name].get("error", "")[-600:], flush=True)
        if results.setup.device == "cuda":
            # After a kernel's fault this raises, and a new worker goes on with a sound device.
            torch.cuda.synchronize()
            torch.cuda.empty_cache()


if __name__ == "__main__":
    faulthandler.enable()
    os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"  # Its workers would disturb the timings.
    work(Results.read(Path(sys.argv[1])))
