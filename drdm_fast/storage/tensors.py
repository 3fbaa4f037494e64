"""Named tensors with a JSON header, in a safetensors file. Reading one runs no code."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from ..errors import InputError
from . import FORMAT_VERSION
from .files import replacing

_SEAL = "header_sha256"
_FIRST_SEALED = 4  # the first format whose header has a checksum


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
        checksum.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return checksum.hexdigest()


def _header_digest(header: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    """Of all else that the file says: its header, and how its bytes are read as tensors."""
    forms = {name: (str(x.dtype), x.shape) for name, x in tensors.items()}
    rest = {name: entry for name, entry in header.items() if name != _SEAL}
    return hashlib.sha256(json.dumps([rest, sorted(forms.items())]).encode()).hexdigest()


def write_tensors(path: Path, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    # Copies, since the format refuses tensors that share their memory, as tied weights do.
    tensors = {name: x.detach().to("cpu", copy=True).contiguous() for name, x in tensors.items()}
    header = {"format_version": FORMAT_VERSION, "sha256": digest(tensors), **header}
    header[_SEAL] = _header_digest(header, tensors)
    try:
        with replacing(path) as partial:
            safetensors.torch.save_file(tensors, partial, {"drdm_fast": json.dumps(header)})
    except safetensors.SafetensorError as error:
        raise OSError(None, str(error)) from error


@contextlib.contextmanager
def _open(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    if not path.is_file():
        raise InputError(f"{path} is missing")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {}).get("drdm_fast", "null"))
            require_known_format(header, path)
            yield file, header
    except InputError:
        raise
    except (safetensors.SafetensorError, OSError, ValueError) as error:
        raise InputError(f"{path} is truncated or corrupt ({error})") from error


def read_header(path: Path) -> dict[str, Any]:
    with _open(path) as (_, header):
        return header


def read_tensors(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors are mapped from the file, which ranks then share. Clone any that you keep."""
    with _open(path) as (file, header):
        tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    sealed = _SEAL in header or header["format_version"] >= _FIRST_SEALED
    altered = sealed and header.get(_SEAL) != _header_digest(header, tensors)
    if altered or header.get("sha256") != digest(tensors):
        raise InputError(f"{path} is corrupt: its checksum does not match its contents")
    return tensors, header
