"""A model folder: `model.json` describes the model and names the safetensors file that holds its numbers."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from hmmtorch.errors import InputError, memory_shortage
from hmmtorch.formats.atomic import check_writable, write_bytes, write_text
from hmmtorch.formats.migration import FORMAT_VERSION, migrate
from hmmtorch.formats.text import read_bytes

DESCRIPTION_FILE = "model.json"
_WEIGHTS_FILE = re.compile(r"weights-([0-9a-f]{16})\.safetensors")
_WAY_OUT = "Copy the whole model folder again, or train it again."


def write_model_folder(path: str | os.PathLike[str], description: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write or replace a model. The weights are named by their content, so the description switches in one step."""
    folder = Path(path)
    file = folder / DESCRIPTION_FILE
    old_weights = [each for each in folder.glob("weights-*") if _WEIGHTS_FILE.fullmatch(each.name)]
    if file.exists() and not old_weights and not read_bytes(file).startswith(b'{"format_version"'):
        raise InputError(f"{folder}: holds a {DESCRIPTION_FILE} that is not a model's. Save to another folder.")
    for old in file, *old_weights:
        check_writable(old)
        # The model that it leads to would be left with a description of weights that lie elsewhere.
        if old.is_symlink():
            raise InputError(f"{old}: is a link to another model's file, and is kept. Save to another folder.")
    weights = safetensors.torch.save({name: t.detach().cpu().contiguous().clone() for name, t in tensors.items()})
    weights_name = f"weights-{_digest(weights)}.safetensors"
    write_bytes(folder / weights_name, weights, like=next(iter(old_weights), None))
    content = {"format_version": FORMAT_VERSION, "weights": weights_name, **description}
    write_text(file, json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n")
    for old in old_weights:
        if old.name != weights_name:
            old.unlink()


def read_model_folder(path: str | os.PathLike[str]) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and tensors of a model, in the present format. A run folder stands for its `model/`."""
    folder = Path(path)
    if not (folder / DESCRIPTION_FILE).exists() and (folder / "model" / DESCRIPTION_FILE).exists():
        folder = folder / "model"
    file = folder / DESCRIPTION_FILE
    if not file.is_file():
        raise InputError(f"{folder}: is not a model folder (it has no {DESCRIPTION_FILE}). Give a run's model/ folder.")
    data = read_bytes(file)
    with damage_named(file):
        description = json.loads(data)
        version = description.pop("format_version")
        if type(version) is not int or version < 1:
            raise ValueError(f"{version!r} is not a format version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"has format version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade hmmtorch."
            )
        name = _WEIGHTS_FILE.fullmatch(description.pop("weights"))
        if name is None or not isinstance(description["kind"], str):
            raise ValueError("it names no weights file or no kind")
    with damage_named(folder / name[0]):
        weights = (folder / name[0]).read_bytes()
        if _digest(weights) != name[1]:
            raise ValueError("its content does not match the checksum in its name")
        tensors = safetensors.torch.load(weights)
    with damage_named(file):
        return migrate(description, tensors, version)


@contextmanager
def damage_named(place: object) -> Iterator[None]:
    """Around code that rebuilds a model from what was stored: any failure becomes one error that names the model."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    except Exception as error:
        if memory_shortage(error):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())[:200]
        raise InputError(f"{place}: the model is damaged ({cause}). {_WAY_OUT}") from None


def with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One part's tensors, named for storing beside other parts'."""
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `with_prefix`."""
    return {name[len(prefix) + 1 :]: tensor for name, tensor in tensors.items() if name.startswith(f"{prefix}.")}


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
