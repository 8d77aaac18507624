"""Sequences in any of the layouts that people keep them in, and results handed back in the same layout."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.ops.padding import bounded_batches, unpadded

_LAYOUTS = "Give one array (frames, features), a list of them, or a padded (batch, frames, features) with lengths."


@dataclass(frozen=True)
class Sequences:
    """One or more sequences, each (T, D), all of one dtype and device.

    NaN marks what was masked, so data that `are_integers` may be held as floats.
    """

    items: list[Tensor]
    layout: Literal["single", "list", "padded", "joined"]
    padded_length: int = 0
    are_integers: bool = False

    @classmethod
    def of(cls, data: Any, lengths: Any = None, symbols: bool | None = None) -> Self:
        """`symbols` says whether a frame is one symbol, so that two axes are a batch. None: if they are integers."""
        parts = data if _is_list_of_sequences(data) else [data]
        if not any(np.ma.is_masked(part) for part in parts):
            found = cls._of(data, lengths, symbols)
            return replace(found, are_integers=not found.items[0].is_floating_point())
        # The masks are cut into sequences just as the values are.
        both = [np.ma.filled(np.ma.asarray(part), 0) for part in parts], list(map(np.ma.getmaskarray, parts))
        symbols = not any(part.dtype.kind == "f" for part in both[0]) if symbols is None else symbols
        found, masks = (cls._of(arrays if parts is data else arrays[0], lengths, symbols) for arrays in both)
        are_integers, pairs = not found.items[0].is_floating_point(), zip(found.items, masks.items, strict=True)
        items = [(item.double() if are_integers else item).masked_fill(mask > 0, torch.nan) for item, mask in pairs]
        return replace(found, items=items, are_integers=are_integers)

    @classmethod
    def _of(cls, data: Any, lengths: Any, symbols: bool | None) -> Self:
        if _is_list_of_sequences(data):
            if lengths is not None:
                raise InputError("HMM: a list of sequences has its own lengths. Leave `lengths` out.")
            return cls(_checked([_as_tensor(item, f"sequence {index}") for index, item in enumerate(data)]), "list")
        values = _as_tensor(data, "the data")
        if not 1 <= values.ndim <= 3:
            raise InputError(f"HMM: the data are {tuple(values.shape)}. {_LAYOUTS}")
        symbols = not values.is_floating_point() if symbols is None else symbols
        is_batch = values.ndim == 3 or (values.ndim == 2 and symbols and values.shape[1] > 1)
        if lengths is None and not is_batch:
            return cls(_checked([values]), "single")
        given = torch.full((len(values),), values.shape[1]) if lengths is None else _as_tensor(lengths, "`lengths`")
        if given.ndim != 1 or given.is_floating_point() or (given < 0).any():
            raise InputError("HMM: `lengths` must be a list of positive integers, one for each sequence.")
        counts = given.tolist()
        if not is_batch and sum(counts) == len(values):
            return cls(_checked(list(values.split(counts))), "joined")
        if values.ndim == 1 or len(counts) != len(values) or max(counts, default=0) > values.shape[1]:
            raise InputError(
                f"HMM: {len(counts)} lengths that add up to {sum(counts)} do not fit data {tuple(values.shape)}. "
                "Give a length to each row of a padded batch, or lengths that add up to the frames."
            )
        return cls(_checked(unpadded(values, given)), "padded", values.shape[1])

    def batches(self, frames: int) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        """Sequences of like length, about `frames` at a time: their positions, (B, T, D) and lengths (B,)."""
        sizes = [len(item) for item in self.items]
        order = sorted(range(len(sizes)), key=sizes.__getitem__)
        # Lengths in one batch differ by less than a factor of two, which bounds the work on padding.
        for _, alike in groupby(order, key=lambda index: sizes[index].bit_length()):
            for positions in bounded_batches(alike, sizes, frames):
                members = nn.utils.rnn.pad_sequence([self.items[index] for index in positions], batch_first=True)
                yield positions, members, torch.tensor([sizes[index] for index in positions])

    def per_sequence(self, values: Sequence[Tensor]) -> Tensor:
        """A number for each sequence, as (B,), or as a scalar for a single sequence."""
        return values[0] if self.layout == "single" else torch.stack(list(values))

    def per_frame(self, values: Sequence[Tensor], padding: int) -> Tensor | list[Tensor]:
        """Values (T or more, ...) for each sequence, laid out as the data were."""
        trimmed = [rows[: len(item)] for rows, item in zip(values, self.items, strict=True)]
        if self.layout == "list":
            return trimmed
        if self.layout != "padded":
            return torch.cat(trimmed)
        padded = nn.utils.rnn.pad_sequence(trimmed, batch_first=True, padding_value=padding)
        rest = padded.new_full((len(padded), self.padded_length - padded.shape[1], *padded.shape[2:]), padding)
        return torch.cat([padded, rest], 1)


def _is_list_of_sequences(data: Any) -> bool:
    """Nested lists of numbers count as one array unless they are ragged."""
    if not isinstance(data, list | tuple):
        return False
    has_arrays = any(getattr(item, "ndim", 0) > 0 for item in data)
    return has_arrays or len({len(item) for item in data if isinstance(item, list | tuple)}) > 1


def _as_tensor(values: Any, place: str) -> Tensor:
    try:
        if not isinstance(values, Tensor):
            array = np.asarray(values)
            values = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"HMM: {place} is not an array of numbers. Number any symbols from 0. {_LAYOUTS}") from None
    if values.is_complex():
        raise InputError(f"HMM: {place} is complex. Give the real and imaginary parts as two features.")
    values = values.clone() if values.is_inference() else values
    return values.to(torch.promote_types(values.dtype, torch.float32)) if values.is_floating_point() else values.long()


def _checked(items: list[Tensor]) -> list[Tensor]:
    if not items:
        raise InputError(f"HMM: there are no sequences. {_LAYOUTS}")
    items = [item[:, None] if item.ndim == 1 else item for item in items]
    dtype = items[0].dtype
    for index, item in enumerate(items):
        if item.ndim != 2 or not item.numel():
            raise InputError(f"HMM: sequence {index} is {tuple(item.shape)}. Give (frames, features), with 1 or more.")
        if item.shape[1] != items[0].shape[1]:
            raise InputError(
                f"HMM: sequence {index} has {item.shape[1]} features, and the first has {items[0].shape[1]}. "
                "Give each as (frames, features)."
            )
        if not item.isfinite().all():
            frame = int(item.isfinite().all(1).byte().argmin())
            raise InputError(
                f"HMM: sequence {index}, frame {frame} is NaN or infinite. If it is missing, give "
                "np.ma.masked_invalid(data)."
            )
        dtype = torch.promote_types(dtype, item.dtype)
    return [item.to(items[0].device, dtype) for item in items]
