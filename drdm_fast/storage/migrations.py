"""Turns what earlier formats stored into today's form, as it is opened. No file is changed.

Nothing else in the package knows of an earlier format. docs/runs.md lists them.
"""

import dataclasses
import math
import re
from typing import Any

import torch
from torch import Tensor

from ..config import INTERNAL, NETWORK, PAPER
from ..model.reach import MARKS, Reach
from ..paths.scheme import Scheme
from ..survey.fingerprint import differing_parts, fingerprint, moments
from ..survey.pilot import Pilot

Record = dict[str, Any]
Tensors = dict[str, Tensor]

# The settings that came after each format, with the values that give its behaviour.
_LACKED_BY_3: Record = {"aim": "value"}
_LACKED_BY_2: Record = _LACKED_BY_3 | {
    "test_branches": 1,
    "test_encoder": False,
    "whitening": 0.0,
    "fresh_ascent": False,
    "along_paths": False,
    "shared_starts": False,
    "fitted_control": False,
}
_LACKED_BY_1: Record = _LACKED_BY_2 | {
    "effort": 0.0,
    "correction": False,
    "second_order": False,
    "cubature": False,
    "gradient_weight": 0.0,
    "features": "none",
    "logarithmic": False,
    "slope_feedback": False,
}
_SOLVERS = {"lattice": "lattice", "features": "regression", "": "network"}  # by the value's form
_MODEL = r"^((?:model/|kept/|pool/\d+\.)?)"  # where a model's tensors begin, in any file
_RENAMED = {
    _MODEL + r"value_network\.": r"\1approximation.",
    _MODEL + r"control_network\.": r"\1policy.",
    _MODEL + r"policy\.resting$": r"\1policy.neutral_control",
    r"^(approximation\.fits\.\d+)\.summaries\.": r"\1.features.",
}
_GROWTH = "approximation.families.growth.rate"


def _flat_settings(table: Record, version: int) -> Record:
    """All in one table, with those that the format lacks, and without those that are gone."""
    settings = {1: _LACKED_BY_1, 2: _LACKED_BY_2, 3: _LACKED_BY_3}.get(version, {}) | table
    if "features" in settings:
        names = settings["features"]
        listed = ",".join(map(str, names)) if isinstance(names, list) else str(names)
        settings["features"] = re.sub(r"(?i),? *growth", "", listed) or "none"
    return {name: x for name, x in settings.items() if name not in ("scatter", "sweep_first")}


def migrate_settings(table: Record, version: int) -> Record:
    """Up to format 3, the solvers' own switches stood among the settings. They go to "internal".

    A user's own file names no format, so this applies to any.
    """
    settings = _flat_settings(table, version)
    # A run that began with a sweep listed the settings of the network that might follow it.
    swept = table.get("sweep_first")
    hidden = [*INTERNAL, *NETWORK, *PAPER[1:]] if swept else INTERNAL
    internal = {name: settings.pop(name) for name in hidden if name in settings}
    # Naming a network's switch selected a network, as its public settings still do.
    switches = internal.keys() - {"logarithmic", "correction"}
    selects = swept is False or (switches and not swept)
    if selects and settings.get("method", "auto") == "auto" and "iterations" not in settings:
        settings["method"] = "network"
    return settings | {"internal": settings.get("internal", {}) | internal}


def _migrate_tensors(tensors: Tensors, version: int, domain: str) -> Tensors:
    for pattern, name in _RENAMED.items():
        tensors = {re.sub(pattern, name, old): tensor for old, tensor in tensors.items()}
    centers = [re.match(_MODEL + r"approximation\.encoder\.center$", name) for name in tensors]
    for match in filter(None, centers if version == 1 else []):
        model = match[1]
        # It did not record where its paths went, or a box's corners.
        tensors[f"{model}reach.mean"] = torch.zeros(MARKS, tensors[match[0]].shape[1])
        tensors[f"{model}reach.spread"] = tensors[f"{model}reach.mean"] + math.inf
        if domain == "box":
            center, half = (tensors[f"{model}region.{name}"] for name in ("center", "half_width"))
            tensors[f"{model}region.corners"] = torch.cat([center - half, center + half])
    fits = [re.match(_MODEL + r"policy\.fits\.\d+\.(?=heights$)", name) for name in tensors]
    tensors |= {f"{match[0]}span": torch.zeros(0) for match in filter(None, fits)}  # It had none.
    for match in filter(None, [re.match(_MODEL + r"reach\.mean$", name) for name in tensors]):
        unmeasured = Reach(tensors[match[0]].shape[1]).state_dict()  # It had no joint extent.
        tensors = {f"{match[1]}reach.{name}": x for name, x in unmeasured.items()} | tensors
    return tensors


def _inner_box(tensors: Tensors, domain: str) -> Tensor:
    """A lattice did not record where its values hold. That is taken to be within three deviations
    of paths from the start, or all over a domain."""
    mean = tensors["reach.mean"][0].double()
    spread = tensors["reach.spread"].double()
    gained = (spread.amax(0).square() - spread[0].square()).sqrt()
    reach = (3**0.5 * spread[0] + 3 * gained).maximum(5 * spread[0]) + (math.inf if domain else 0)
    return torch.stack([mean - reach, mean + reach])


def _network_settings(settings: Record, growth: Tensor | None) -> Record:
    """A learned rate of growth becomes a fixed one."""
    others = {name: x for name, x in settings.items() if name != "logarithmic"}
    added = {
        "slowing": 1.0,
        "wide": False,
        "terminal_jumps": False,
        "exploring": 0,
        "may_widen": False,
    }
    return others | added | {"growth": 0.0 if growth is None else float(growth)}


def migrate_model(header: Record, tensors: Tensors, summary: Record) -> tuple[Record, Tensors]:
    """The header and the tensors of model.safetensors. The summary gains the name of its solver."""
    version = header["format_version"]
    if version >= 4:
        return header, tensors
    old = dict(header["blueprint"])
    settings = _flat_settings(header["settings"], version)
    tensors = _migrate_tensors(tensors, version, old["domain"])
    stage = settings | summary.get("last_stage", {})
    old.pop("policy", None)
    infinite_horizon = old.pop("lasting", False)
    by_paths = old.pop("by_paths", False)
    summary["solver"] = _SOLVERS[old.pop("swept", "")]
    if summary["solver"] == "lattice":
        tensors["approximation.offsets"] = torch.zeros(0)  # It did not move.
        tensors["approximation.inner"] = _inner_box(tensors, old["domain"])
    added = {
        "infinite_horizon": infinite_horizon,
        "solver": summary["solver"],
        "form": {
            "settings": _network_settings(settings, tensors.pop(_GROWTH, None)),
            "pairs": old.pop("pairs", 0),
            "diagonal_feedback": old.pop("diagonal_feedback", False),
        },
        "as_trained": summary["solver"] != "lattice",  # It gives the values that it always gave.
        "own": ["network"] * old.pop("own_network", False),
        "hard_boundary": old["kind"] == "elliptic" and not by_paths,
        "logarithmic": settings["logarithmic"],
        "corrected": settings["correction"],
        "scheme": {each.name: stage[each.name] for each in dataclasses.fields(Scheme)},
    }
    return header | {"blueprint": old | added}, tensors


def migrate_checkpoint(header: Record, tensors: Tensors, domain: str) -> tuple[Record, Tensors]:
    """One record held the run's position, for a network and for a sweep alike."""
    version = header["format_version"]
    if version >= 4:
        return header, tensors
    settings = _flat_settings(header["settings"], version)
    position = header["position"]
    tensors = _migrate_tensors(tensors, version, domain)
    growth = tensors.get(f"model/{_GROWTH}")
    best = position.get("kept")
    if growth is not None and not growth.equal(tensors.get(f"kept/{_GROWTH}", growth)):
        best = None  # Its weights go with another rate.
    stage = ("method", "length", "changes", "done", "first_loss", "losses", "recent")
    state = {
        "settings": _network_settings(settings, growth),
        "stage": {name: position[name] for name in stage if name in position}
        | {"began": position["stage_began"], "number": position["extensions"]},
        "even": True,  # Its steps landed on no marks.
        "best": best and {"last_stage": {}} | best,
    }
    ledger = ("iteration", "seconds", "work", "recoveries", "history")
    header = {
        "settings": settings,
        "fingerprint": header["fingerprint"],
        "ledger": {name: position[name] for name in ledger if name in position},
        "solver": "network",
        "state": None if position["method"] == "sweep" else state,
    }
    return header, {name: x for name, x in tensors.items() if not name.endswith(_GROWTH)}


def name_is_reliable(summary: Record) -> bool:
    """Formats 1 and 2 kept a built-in problem's name even if the user had changed the problem."""
    return summary["format_version"] >= 3


def changed_parts(stored: Any, pilot: Pilot) -> list[str]:
    """The parts in which the pilot's problem differs from a stored fingerprint of any format.

    Starts are drawn by the device, so another kind of device cannot tell.
    """
    equation = pilot.equation
    if not stored or ("seeded" not in stored and not equation.start.follows_generator()):
        return []  # Formats 1 and 2 drew such a start from whatever state the generators had.
    if isinstance(stored, list):
        return [] if _matches_format_1(stored, pilot) else ["functions or start"]
    if stored["device"] != equation.device.type:
        return []
    return differing_parts(stored["parts"], fingerprint(pilot)["parts"])


def _matches_format_1(stored: list[float], pilot: Pilot) -> bool:
    """It holds the sizes, then the means, of the pilot's starts, ends and values.

    Its pilot pushed paths in another order and read `boundary` inside the domain. For such problems
    only the starts can be compared.
    """
    edge = pilot.equation.edge
    parts = [pilot.x[0], pilot.x[-1], pilot.values]
    if pilot.equation.source.needs_gradient or (edge is not None and callable(edge.data)):
        parts = parts[:1]
    floor = 1e-6 * max(map(abs, stored))
    return all(
        math.isclose(theirs, ours, rel_tol=1e-4, abs_tol=floor)
        for k, part in enumerate(parts)
        for theirs, ours in zip(stored[k:6:3], moments(part), strict=False)
    )
