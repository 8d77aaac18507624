"""Fitting HTK's features to a model. As in HTK, deltas and mean removal are added to stored values on loading."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.formats.audio import find_audio
from hmmtorch.formats.folders import walk_files
from hmmtorch.htk.formats.parameters import ParameterKind, holds_features, read_htk_parameters
from hmmtorch.htk.front_end_settings import kind_fields

_STATIC = frozenset("E0")


@dataclass(frozen=True)
class StoredFeatures:
    """A front-end's output (T, D), which stands in for the `sample_count` samples that it was computed from."""

    rows: Tensor
    sample_count: int

    def __len__(self) -> int:
        return self.sample_count


def front_end_for(kind: str, dimension: int, front_end: FrontEnd) -> FrontEnd:
    """`front_end`, with whatever deltas and mean removal HMMs of this parameter kind add to its values."""
    wanted = ParameterKind.parse(kind).content
    if _leads_to(ParameterKind.parse(front_end.htk_kind), wanted):
        front_end = FrontEnd(replace(front_end.config, **kind_fields(wanted)))
    if front_end.dimension != dimension or not (wanted.base == "USER" or front_end.htk_kind == str(wanted)):
        raise InputError(
            f"The HMMs take {dimension} values of {kind}, and the config gives {front_end.dimension} of "
            f"{front_end.htk_kind}. Use the config with which HCopy made these models' features."
        )
    return front_end


def find_recordings(folder: str | os.PathLike[str]) -> list[Path]:
    """A folder's audio files, or if it has none, its parameter files."""
    return find_audio(folder) or [path for path in walk_files(folder) if holds_features(path)]


@torch.no_grad()
def read_features(path: str | os.PathLike[str], front_end: FrontEnd) -> StoredFeatures:
    """A parameter file's values as `front_end` would give them. Its header shows only their kind, size and rate."""
    stored = read_htk_parameters(path)
    rows, statics = torch.from_numpy(stored.features), front_end.static_dimension
    kind, wanted = ParameterKind.parse(stored.kind), ParameterKind.parse(front_end.htk_kind)
    is_final = rows.shape[1] == front_end.dimension and (kind == wanted or kind.base == "USER")
    blocks = 1 + len(kind.qualifiers & set("DAT"))
    fits = is_final or (_leads_to(kind, wanted) and rows.shape[1] == statics * blocks)
    if not fits or abs(stored.frame_shift / front_end.frame_shift - 1) > 0.01:
        raise InputError(
            f"{path}: holds {rows.shape[1]} values of {stored.kind} every {1000 * stored.frame_shift:g} ms, and the "
            f"model takes {front_end.dimension} of {wanted} every {1000 * front_end.frame_shift:g} ms. Give the audio."
        )
    if not rows.isfinite().all():
        raise InputError(f"{path}: holds NaN or infinite values. Make it again, or give the audio.")
    if not is_final:
        rows = front_end.finish(rows[None, :, :statics], torch.tensor([len(rows)]))[0]
    framer = front_end.framer
    return StoredFeatures(rows, len(rows) and (len(rows) - 1) * framer.shift + framer.length)


def _leads_to(source: ParameterKind, target: ParameterKind) -> bool:
    """Whether `target` can be computed from the static values of `source`."""
    statics_agree = (source.base, source.qualifiers & _STATIC) == (target.base, target.qualifiers & _STATIC)
    return statics_agree and source.base != "USER" and source.qualifiers & set("NZ") <= target.qualifiers & set("Z")
