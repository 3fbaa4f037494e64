"""Runs the Python in the README, the manual and examples/, and writes what it prints and draws.

In a page, a `text` block just after a `python` block holds its output, and an image just after
either holds its figure. docs/gallery.md is written whole.
"""

import argparse
import ast
import contextlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

from matplotlib import pyplot

from drdm_fast import AccuracyWarning
from drdm_fast.storage import plots

from .record import DOCS, ROOT, environment, machine_name

GALLERY = {
    "For quants": """american_option barrier_option basket_option strikes_and_volatilities bond
        default_risk barenblatt regimes""",
    "For control engineers": "docking merton linear_quadratic quadratic_cost",
    "For physicists": """cooling_plate committor exit_time allen_cahn burgers semilinear_heat
        turing_pattern""",
    "Fits": "smile measured_rod",
}
_HEAD = """# Gallery

Each example is a file in `examples/`, solved with no settings, or with `aim="value"` where it asks
for one number. The pictures are `solution.plot()` and `fit.plot()`.
Seconds are those of the whole call to `solve`, on two cores of an {machine}.
`python -m benchmarks.manual` writes this page.
"""
_BLOCK = re.compile(
    r"(?P<fenced>```python\n(?P<code>.*?)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?:docs/)?(?P<path>figures/\w+\.png)\)\n)?",
    re.DOTALL,
)


def printed_by(code: str, names: dict[str, Any]) -> str:
    """What a terminal would show of the code's run, less progress bars and warnings' places."""
    text = io.StringIO()

    def show(message: Warning | str, category: type[Warning], *_: Any) -> None:
        print(f"{category.__name__}: {message}")

    with (
        contextlib.redirect_stdout(text),
        contextlib.redirect_stderr(text),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = show  # type: ignore[assignment]
        warnings.simplefilter("default", AccuracyWarning)
        warnings.filterwarnings("ignore", ".*non-interactive")  # plt.show() without a screen
        # PyTorch says this of its own code, once in a process, as it imports one of its modules.
        warnings.filterwarnings("ignore", "`torch.jit.script.*is deprecated")
        exec(code, names)
    return re.sub(r"(?m)^[a-z ,]+ \d+/\d+.*\n", "", text.getvalue())


def _save_figure(path: Path) -> None:
    if not pyplot.get_fignums():
        raise SystemExit(f"the code before {path.name} draws no figure")
    path.parent.mkdir(parents=True, exist_ok=True)
    plots.save(pyplot.gcf(), path)
    pyplot.close("all")


def renewed(text: str, folder: Path) -> str:
    """The page with its outputs made anew. Its figures are saved under the folder."""
    names: dict[str, Any] = {}

    def renew(block: re.Match[str]) -> str:
        output = f"\n```text\n{printed_by(block['code'], names)}```\n"
        if block["image"]:
            _save_figure(folder / block["path"])
        return block["fenced"] + output * bool(block["output"]) + (block["image"] or "")

    return _BLOCK.sub(renew, text)


def exhibit(name: str, folder: Path) -> str:
    """An example's section. Its docstring gives the title, and then the equation and the answer."""
    source = (ROOT / f"examples/{name}.py").read_text()
    tree, names = ast.parse(source), dict[str, Any](__name__="__main__")
    title, _, about = (ast.get_docstring(tree) or "").partition("\n\n")
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).lstrip()
    output = printed_by(code, names)
    result = names.get("solution") or names["fit"]
    result.plot()
    seconds = getattr(result, "_call_seconds", None)
    ending = "It ends" if seconds is None else f"It takes {seconds:.1f} s to solve, and ends"
    _save_figure(folder / f"figures/{name}.png")
    # Its progress is left out, up to the verdict.
    output = output[output.index("\nThe ") + 1 :] if "\nThe " in output else output
    return (
        f"### {title.removesuffix('.')}\n\n{about}\n\n"
        f"[examples/{name}.py](../examples/{name}.py)\n\n"
        f"{ending}:"
        f"\n\n```text\n{output}```\n\n![{title}](figures/{name}.png)\n"
    )


def gallery() -> str:
    parts = [_HEAD.format(machine=machine_name(environment("cpu")))]
    for heading, names in GALLERY.items():
        parts += [f"## {heading}\n", *(exhibit(name, DOCS) for name in names.split())]
    return "\n".join(parts)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.manual", description=__doc__)
    parser.add_argument("--only", default="", help="renew only pages whose name matches this regex")
    only = parser.parse_args().only
    pyplot.switch_backend("agg")
    for page in ROOT / "README.md", *sorted({*DOCS.glob("*.md"), DOCS / "gallery.md"}):
        if re.search(only, page.name):
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                text = gallery() if page.name == "gallery.md" else renewed(page.read_text(), DOCS)
            page.write_text(text)
            print(page.name, flush=True)


if __name__ == "__main__":
    main()
