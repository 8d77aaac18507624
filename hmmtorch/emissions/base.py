"""What every output distribution offers to the trainers, the decoder and the aligner."""

import copy
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.errors import InputError
from hmmtorch.ops.checks import is_readable, widest_float

Statistics = dict[str, Tensor]
"""Float64 sums that add, key by key, over batches and processes."""

WEIGHT_FLOOR = 1e-5


class Emissions(nn.Module):
    """`pdf_count` output distributions (pdfs) over frames of `dimension` features.

    `pdfs` (B, K), where a method takes it, lists the pdfs that each utterance needs, padded with -1. The K columns
    of scores and occupancies then stand for those pdfs. Without it there is one column for each of the P pdfs.
    """

    kind: ClassVar[str]
    pdf_tensors: ClassVar[tuple[str, ...]] = ()
    """The names of the parameters and buffers that have a row for each pdf. Naming them is all that `select` needs."""

    def __init__(self, pdf_count: int, dimension: int) -> None:
        super().__init__()
        self.pdf_count = pdf_count
        self.dimension = dimension

    @property
    def radius(self) -> int | None:
        """How many frames on each side a score depends on, if that is known."""
        return 0

    def forward(self, features: Tensor, lengths: Tensor | None = None, pdfs: Tensor | None = None) -> Tensor:
        """Log-likelihoods (B, T, K), in float32 or better. They are finite on padding.

        Args:
            features: the frames, (B, T, D).
            lengths: each utterance's number of frames, (B,). By default there is no padding.
            pdfs: the pdfs to score for each utterance, (B, K). By default all are scored.
        """
        return self.score(*checked_batch(self, features, lengths, pdfs))

    @torch.no_grad()
    def statistics(
        self, features: Tensor, lengths: Tensor | None, occupancy: Tensor, pdfs: Tensor | None = None
    ) -> Statistics:
        """The sums over one batch that `update` needs.

        Args:
            features: the frames, (B, T, D).
            lengths: each utterance's number of frames, (B,), or None where there is no padding.
            occupancy: the posterior probability of each column at each frame, (B, T, K).
            pdfs: the pdf of each column, (B, K). By default there is a column for every pdf.
        """
        features, lengths, pdfs = checked_batch(self, features, lengths, pdfs, occupancy)
        return self.accumulate(features, lengths, occupancy, pdfs)

    def score(self, features: Tensor, lengths: Tensor, pdfs: Tensor | None) -> Tensor:
        """What a subclass defines for `forward`: log-likelihoods (B, T, K), finite on padding whatever lies there.

        Args:
            features: the frames (B, T, D), already checked, in float32 or better.
            lengths: each utterance's number of frames, (B,).
            pdfs: the pdfs to score for each utterance (B, K), padded with -1, or None for all.
        """
        raise NotImplementedError

    def accumulate(self, features: Tensor, lengths: Tensor, occupancy: Tensor, pdfs: Tensor | None) -> Statistics:
        """What a subclass defines for `statistics`: float64 sums, to which padding adds nothing.

        Args:
            features: the frames (B, T, D), already checked.
            lengths: each utterance's number of frames, (B,).
            occupancy: the posterior probability of each column at each frame, (B, T, K).
            pdfs: the pdf of each column (B, K), padded with -1, or None for all.
        """
        raise NotImplementedError

    def empty_statistics(self) -> Statistics:
        """The statistics of no data, which are all zero."""
        like = next(iter(self.state_dict().values()), torch.empty(0))
        frames = torch.zeros(0, 1, self.dimension, device=like.device)
        return self.statistics(frames, None, frames.new_zeros(0, 1, self.pdf_count))

    def update(self, statistics: Statistics) -> None:
        """Re-estimate in place. A pdf that saw no frames keeps its parameters."""
        raise NotImplementedError

    def grow(self, components: int | Tensor, statistics: Statistics | None = None) -> Self:
        """Split Gaussians until each pdf has `components`, one number or (P,). Other kinds return themselves."""
        return self

    def select(self, pdfs: Tensor) -> Self:
        """A copy whose pdf `i` is this one's `pdfs[i]`. A pdf may be taken many times."""
        if not self.pdf_tensors:
            raise NotImplementedError
        return self._indexed(checked_selection(pdfs, self.pdf_count))

    def _indexed(self, *index: Tensor | slice) -> Self:
        """A copy that holds only `tensor[index]` of each of its `pdf_tensors`."""
        # `deepcopy` takes these as already copied. That is several times faster than building the module again.
        copies = {id(buffer): buffer.clone() for buffer in self.buffers()}
        for name in self.pdf_tensors:
            whole = getattr(self, name)
            part = whole.detach()[index].clone()
            copies[id(whole)] = nn.Parameter(part, whole.requires_grad) if isinstance(whole, nn.Parameter) else part
        indexed = copy.deepcopy(self, copies)
        indexed.pdf_count = len(part)
        return indexed

    def sample(self, pdfs: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """One frame drawn from each of `pdfs`. (N,) -> (N, D)."""
        raise InputError(f"{self.kind} emissions cannot be sampled from. Use Gaussian or discrete emissions.")

    def parameter_count(self) -> int:
        """The number of free parameters, as BIC counts them."""
        return sum(parameter.numel() for parameter in self.parameters())

    def describe(self) -> dict[str, Any]:
        """The JSON from which, with `state_dict()`, `restore` rebuilds this module."""
        return {"kind": self.kind, "pdf_count": self.pdf_count, "dimension": self.dimension}

    @classmethod
    def restore(cls, description: dict[str, Any], state: dict[str, Tensor]) -> Self:
        """The inverse of `describe()` and `state_dict()`."""
        raise NotImplementedError

    @classmethod
    def flat_start(cls, config: EmissionsConfig, frames: Tensor, pdf_count: int) -> Self:
        """Emissions whose pdfs all model the whole of the frames.

        Args:
            config: the settings under `emissions.`.
            frames: a sample of the training frames, (N, D).
            pdf_count: how many pdfs to make.
        """
        raise NotImplementedError


def checked_batch(
    emissions: Emissions,
    features: Tensor,
    lengths: Tensor | None,
    pdfs: Tensor | None,
    occupancy: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Features in float32 or better, with lengths and pdfs as longs on their device."""
    if not isinstance(features, Tensor) or features.ndim != 3 or features.shape[2] != emissions.dimension:
        given = tuple(features.shape) if isinstance(features, Tensor) else f"a {type(features).__name__}"
        raise InputError(f"Emissions: features are {given}. Give a tensor (batch, frames, {emissions.dimension}).")
    batch, frames, _ = features.shape
    if lengths is None:
        lengths = torch.full((batch,), frames, device=features.device)
    lengths = checked_integers("lengths", lengths, 1, batch, 0, frames).to(features.device)
    if pdfs is not None:
        pdfs = checked_integers("pdfs", pdfs, 2, batch, -1, emissions.pdf_count - 1).to(features.device)
    expected = (batch, frames, emissions.pdf_count if pdfs is None else pdfs.shape[1])
    if occupancy is not None and occupancy.shape != expected:
        raise InputError(f"Emissions: occupancy is {tuple(occupancy.shape)}. Give the scores' shape, {expected}.")
    return features.to(torch.promote_types(features.dtype, torch.float32)), lengths, pdfs


def checked_integers(name: str, values: Tensor, axes: int, batch: int, least: int, most: int) -> Tensor:
    """`values` as longs with `axes` axes and `batch` rows. Their range is checked where that costs no sync."""
    values = torch.as_tensor(values)
    if values.ndim != axes or len(values) != batch or values.is_floating_point():
        shape = f"({batch},)" if axes == 1 else f"({batch}, columns)"
        raise InputError(f"Emissions: {name} are {tuple(values.shape)}, {values.dtype}. Give integers, {shape}.")
    if is_readable(values) and values.numel():
        low, high = (int(bound) for bound in values.aminmax())
        if low < least or high > most:
            raise InputError(f"Emissions: {name} run from {low} to {high}. Keep them within {least} to {most}.")
    return values.long()


def precise(tensor: Tensor) -> Tensor:
    """In float64, or float32 on Apple's GPUs, which have nothing wider."""
    return tensor.to(widest_float(tensor.device))


def valid_frames(lengths: Tensor, frames: int) -> Tensor:
    """False on padding. (B,) -> (B, T, 1)."""
    return (torch.arange(frames, device=lengths.device) < lengths[:, None])[..., None]


def without_padding(values: Tensor, lengths: Tensor, pdfs: Tensor | None = None) -> Tensor:
    """Zero the frames past each length, and the columns whose pdf is -1. (B, T, K)."""
    valid = valid_frames(lengths, values.shape[1])
    return values.where(valid if pdfs is None else valid & (pdfs >= 0)[:, None], 0)


def rows_for(table: Tensor, pdfs: Tensor | None) -> Tensor:
    """Each column's row of a table. (P, ...) -> (B, K, ...), or (1, P, ...) without `pdfs`."""
    return table[None] if pdfs is None else table[pdfs.clamp(min=0)]


def sum_by_pdf(sums: Tensor, pdfs: Tensor | None, pdf_count: int) -> Tensor:
    """Add up the utterances' sums, which must be zero where a pdf is -1. (B, K, ...) -> (P, ...)."""
    if pdfs is None:
        return sums.sum(0)
    return sums.new_zeros(pdf_count, *sums.shape[2:]).index_add_(0, pdfs.clamp(min=0).flatten(), sums.flatten(0, 1))


def reestimated_logits(logits: Tensor, counts: Tensor, min_occupancy: float, floor: float = WEIGHT_FLOOR) -> Tensor:
    """Floored log shares of `counts` (P, C). A row with too few counts keeps its `logits`."""
    totals = counts.sum(-1, keepdim=True)
    shares = (counts / totals.clamp(min=1e-30)).clamp(min=floor)
    return shares.log().to(logits.dtype).where(totals > min_occupancy, logits)


def draw(probabilities: Tensor, pdfs: Tensor, generator: torch.Generator | None) -> Tensor:
    """For each of `pdfs` (N,), a column drawn from its row of `probabilities` (P, C)."""
    pdfs = checked_selection(pdfs, len(probabilities)).to(probabilities.device)
    # With the rows laid end to end, one search serves them all and no (N, C) table is made.
    ends = precise(probabilities).flatten().cumsum(0)
    bounds = nn.functional.pad(ends.view_as(probabilities)[:, -1], (1, 0))
    uniform = torch.rand(len(pdfs), generator=generator, dtype=ends.dtype, device=ends.device)
    places = torch.searchsorted(ends, bounds[pdfs].lerp(bounds[pdfs + 1], uniform), right=True)
    return (places - pdfs * probabilities.shape[1]).clamp(0, probabilities.shape[1] - 1)


def checked_probabilities(name: str, values: Tensor) -> Tensor:
    """The rows of `values` (P, C), normalised."""
    totals = values.sum(-1, keepdim=True)
    if is_readable(values) and not (values.isfinite().all() and (values >= 0).all() and (totals > 0).all()):
        raise InputError(f"Some {name} are negative, not finite or all zero. Give each state probabilities.")
    return values / totals


def checked_selection(pdfs: Tensor, pdf_count: int) -> Tensor:
    """`pdfs` as one or more longs (N,), each of them a pdf."""
    pdfs = torch.as_tensor(pdfs)
    if pdfs.ndim != 1 or not len(pdfs) or pdfs.is_floating_point() or pdfs.min() < 0 or pdfs.max() >= pdf_count:
        raise InputError(f"Emissions: cannot take those pdfs. Give a list of integers from 0 to {pdf_count - 1}.")
    return pdfs.long()
