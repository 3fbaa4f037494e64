"""Named tensors with a JSON header, in a safetensors file. Reading one runs no code."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from ..errors import InputError
from . import FORMAT_VERSION
from .files import write_atomically


def require_known_format(record: Any, path: Path) -> None:
    version = record.get("format_version") if isinstance(record, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path} has no format_version: it was not written by drdm_fast")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, which is newer than this release reads"
            f" ({FORMAT_VERSION}): upgrade drdm_fast"
        )


def digest(tensors: dict[str, Tensor]) -> str:
    checksum = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        checksum.update(name.encode())
        checksum.update(tensor.detach().cpu().flatten().view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def write_tensors(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    # Copies, since parameters are views of one buffer.
    tensors = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in tensors.items()}
    header = {"format_version": FORMAT_VERSION, "sha256": digest(tensors), **header}
    write_atomically(path, safetensors.torch.save(tensors, {"drdm_fast": json.dumps(header)}))


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"{path} is missing")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("drdm_fast", "null"))
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError, ValueError) as error:
        raise InputError(f"{path} is truncated or corrupt ({error})") from error
    require_known_format(header, path)
    if header.get("sha256") != digest(tensors):
        raise InputError(f"{path} is corrupt: its checksum does not match its contents")
    return tensors, header


def section(tensors: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """The tensors saved as "<name>/...", without that prefix."""
    return {k.removeprefix(f"{name}/"): x for k, x in tensors.items() if k.startswith(f"{name}/")}
