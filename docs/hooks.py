"""What MkDocs adds to docs/: the front pages, the examples' code, and the tables of settings."""

import re
import warnings
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import drdm_fast as drdm
from drdm_fast.config import BASICS, GENERAL, NETWORK, PAPER, SPECS

ROOT = Path(__file__).parents[1]
PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "contributing.md",
    "CHANGELOG.md": "changelog.md",
    "LICENSE": "licence.md",
}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for name, page in PAGES.items():
        text = re.sub(r"\]\((docs/)?([^)]*)\)", _linked, (ROOT / name).read_text())
        files.append(File.generated(config, page, content=text))
    return files


def _linked(link: re.Match[str]) -> str:
    return f"]({PAGES.get(link[2], link[2])})"


def _settings(names: tuple[str, ...], chosen: drdm.Config) -> str:
    rows = ["| setting | meaning | default |", "| --- | --- | --- |"]
    for name in names:
        spec = SPECS[name]
        value = BASICS.get(name, getattr(chosen, name))
        default = f"`{value:.3g}`" if spec.type is float else f"`{value}`"
        choices = ", ".join(f"`{choice}`" for choice in spec.choices)
        meaning = spec.help + (choices and f": {choices}")
        rows.append(f"| `{name}` | {meaning} | {default}{' †' * (name not in BASICS)} |")
    return "\n".join(rows)


def _code(link: re.Match[str]) -> str:
    """An example without its docstring, in the place of the link to it."""
    code = (ROOT / link[1]).read_text().split('"""', 2)[2].strip()
    return f'```python title="{link[1]}"\n{code}\n```'


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r"(?m)^\[(examples/\w+\.py)\]\(.*\)$", _code, markdown)
    markdown = markdown.replace("](../CHANGELOG.md)", "](changelog.md)")
    if "<!-- general settings -->" not in markdown:
        return markdown
    problem = drdm.problems.get("qlp1", dim=100)
    with warnings.catch_warnings(action="ignore"):  # It is stopped at once, and so ends in doubt.
        chosen = drdm.solve(problem, callback=lambda state: True, progress=False).config
    for group, names in {"general": GENERAL, "network": NETWORK, "paper": PAPER}.items():
        markdown = markdown.replace(f"<!-- {group} settings -->", _settings(names, chosen))
    return markdown
