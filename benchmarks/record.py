"""Keeps a benchmark's results, so that it can be resumed, and writes its tables into docs/."""

import argparse
import json
import multiprocessing
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import TYPE_CHECKING, Any

import psutil
import torch

import drdm_fast as drdm
from drdm_fast import ops
from drdm_fast.storage.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
RESULTS, DOCS = ROOT / "benchmarks/results", ROOT / "docs"


def environment(device: str) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    found = dict(re.findall(r"^(model name|model|cpu family)\s*: (.*)$", text, re.MULTILINE))
    return {
        "processor": found.get("model name", platform.processor()),
        "processor_model": found.get("model"),
        "processor_family": found.get("cpu family"),
        "instruction_set": ops.instruction_set(),
        "cores": os.cpu_count(),
        "threads": torch.get_num_threads(),
        "gpu": None if device == "cpu" else torch.cuda.get_device_name(device),
        "python": platform.python_version(),
        "torch": torch.__version__,
        "drdm_fast": drdm.__version__,
    }


def machine_name(machine: dict[str, Any]) -> str:
    """A virtual machine may give several generations one name, so the model number is added."""
    model = f", model {machine['processor_model']}" if machine["processor_model"] else ""
    model = f", family {family}{model}" if (family := machine.get("processor_family")) else model
    return machine["gpu"] or f"{machine['processor']}{model} ({machine['instruction_set']})"


def _markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in cells)


def _put_in_manual(name: str, text: str) -> None:
    block = re.compile(rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in ROOT / "README.md", *DOCS.glob("*.md"):
        if block.search(page.read_text()):
            page.write_text(block.sub(lambda _: text, page.read_text(), count=1))


def _machines() -> str:
    """A table of the machines behind the stored CPU results."""
    studies: dict[str, list[str]] = {}
    for path in sorted(set(RESULTS.glob("*.json")) - set(RESULTS.glob("*gpu*.json"))):
        stored = json.loads(path.read_text())
        names = stored.get("machines", {}).values() or [machine_name(stored["environment"])]
        for name in set(names):
            studies.setdefault(name, []).append(f"`{path.stem}`")
    rows = ([name, ", ".join(studies[name])] for name in sorted(studies))
    return _markdown(["machine", "results"], rows) + "\n"


def _watched(call: Callable[[], Any]) -> tuple[float, Any]:
    """The share of the CPU time that a virtual machine's host took meanwhile, and the result."""
    before, result, after = psutil.cpu_times(), call(), psutil.cpu_times()
    stolen = getattr(after, "steal", 0) - getattr(before, "steal", 0)
    return round(stolen / max(sum(after) - sum(before), 0.1), 3), result


class Study:
    """The results of one benchmark. It reads the command line.

    A timing from which the host took over a tenth of the CPU time is repeated, up to `attempts`
    times in all. The least disturbed one counts, whatever its result. All timings in one file are
    from one machine. A `part` has a file of its own.
    """

    def __init__(
        self, name: str, description: str | None, attempts: int = 3, part: str = ""
    ) -> None:
        parser = argparse.ArgumentParser(f"python -m benchmarks.{name}", description=description)
        parser.add_argument("--fresh", action="store_true", help="measure again what is stored")
        parser.add_argument("--only", default="", help="measure only keys that match this regex")
        parser.add_argument("--device", default="cpu", help="cpu or cuda; docs/ holds cpu results")
        arguments = parser.parse_args()
        self.device, self._only = arguments.device, re.compile(arguments.only)
        if self.device != "cpu" and not torch.cuda.is_available():
            parser.exit(0, "skipped: this needs a CUDA device, and PyTorch sees none\n")
        stem = f"{name}-{part}" if part else name
        self._path = RESULTS / f"{stem}{'' if self.device == 'cpu' else '-gpu'}.json"
        stored = json.loads(self._path.read_text()) if self._path.exists() else {}
        self._results: dict[str, Any] = {
            key: result
            for key, result in stored.get("results", {}).items()
            if not (arguments.fresh and self._only.search(key))
        }
        self._attempts, self._stolen = attempts, stored.get("stolen", {})
        self._shown: list[float] = []  # the shares behind the next table
        self._environment = environment(self.device)
        theirs = stored.get("environment", self._environment)
        self._versions = dict.fromkeys(self._results, theirs["drdm_fast"]) | stored.get(
            "versions", {}
        )
        self._machines = dict.fromkeys(self._results, machine_name(theirs))
        self._machines |= stored.get("machines", {})
        self._used: list[str] = []  # the keys behind the next table
        timed = self._results.keys() & self._stolen.keys()
        self._foreign = (
            bool(timed) and theirs | {"drdm_fast": drdm.__version__} != self._environment
        )

    def measure(self, key: str, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        """The stored result, or a new one; None if `--only` leaves it out."""
        if self._is_due(key):
            if self._foreign:  # Its ratios to the stored timings would mean nothing.
                raise SystemExit(f"{self._path} is from another machine: use --fresh")
            attempts: list[tuple[float, Any]] = []
            while len(attempts) < self._attempts and all(share > 0.1 for share, _ in attempts):
                attempts.append(_watched(lambda: function(*args, **kwargs)))
            self._stolen[key], result = min(attempts, key=lambda attempt: attempt[0])
            self._store(key, result)
        if key in self._results and key in self._stolen:
            self._shown.append(self._stolen[key])
        self._used += [key] if key in self._results else []
        return self._results.get(key)

    def measure_untimed(self, jobs: dict[str, Callable[[], Any]]) -> dict[str, Any]:
        """The same for jobs whose seconds do not count. They run side by side, a thread each."""
        workers = torch.get_num_threads() if self.device == "cpu" else 1
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(workers, context, torch.set_num_threads, (1,)) as pool:
            keys = {pool.submit(job): key for key, job in jobs.items() if self._is_due(key)}
            for future in as_completed(keys):
                self._store(keys[future], future.result())
        self._used += [key for key in jobs if key in self._results]
        return {key: self._results[key] for key in jobs if key in self._results}

    def _is_due(self, key: str) -> bool:
        return key not in self._results and bool(self._only.search(key))

    def _store(self, key: str, result: Any) -> None:
        self._results[key], self._versions[key] = result, drdm.__version__
        self._machines[key] = machine_name(self._environment)
        print(key, self._stolen.get(key, ""), json.dumps(result)[:240], flush=True)
        RESULTS.mkdir(exist_ok=True)
        lines = (f" {json.dumps(k)}: {json.dumps(v)}" for k, v in self._results.items())
        head = f'{{"environment": {json.dumps(self._environment)},\n'
        noted = {"versions": self._versions, "machines": self._machines, "stolen": self._stolen}
        for name, notes in noted.items():
            kept = {k: v for k, v in notes.items() if k in self._results}
            head += f'"{name}": {json.dumps(kept)},\n'
        write_atomically(self._path, head + '"results": {\n' + ",\n".join(lines) + "\n}}\n")

    def table(
        self,
        name: str,
        header: Sequence[str],
        rows: Iterable[Sequence[Any]],
        keys: Iterable[str] = (),
    ) -> None:
        """Print it, and put it between `<!-- name -->` and `<!-- end -->` in the manual.

        It rests on the results with these `keys`, or else on those measured since the last table.
        """
        text = _markdown(header, rows)
        used, self._used = [*keys] or self._used or [*self._results], []
        text += "\n"
        shares, self._shown = self._shown, []
        if disturbed := [share for share in shares if share > 0.1]:
            text += (
                f"During {len(disturbed)} of these {len(shares)} timings, the host took over a"
                f" tenth of the CPU time (at most {max(disturbed):.0%}).\n"
            )
        versions = [self._versions[key] for key in used]
        for version in sorted(set(versions) - {drdm.__version__}):
            text += f"{versions.count(version)} of {len(versions)} runs used version {version}.\n"
        print(text)
        if self.device == "cpu":
            _put_in_manual(name, text)
            _put_in_manual("machines", _machines())

    def plot(self, name: str, figure: "Figure") -> None:
        from drdm_fast.storage import plots  # Only a benchmark with a picture needs Matplotlib.

        folder = DOCS / "figures" if self.device == "cpu" else RESULTS
        folder.mkdir(parents=True, exist_ok=True)
        plots.save(figure, folder / f"{name}.png")


def scientific(value: float) -> str:
    return f"{value:.1e}".replace("e-0", "e-").replace("e+0", "e")


def ratio(value: float) -> str:
    return f"{value:.{1 if value < 20 else 0}f}×"
