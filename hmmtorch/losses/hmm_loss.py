"""`HMMLoss`: a drop-in for `torch.nn.CTCLoss` whose transitions are learned."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import as_indices, check_range, describe, require, require_range
from hmmtorch.ops.inference import log_likelihood
from hmmtorch.ops.label_graphs import chain_graph, ctc_graph

Counts = Tensor | Sequence[int] | int


class HMMLoss(nn.Module):
    """The negative log-likelihood of label sequences, with `CTCLoss`'s arguments and shapes.

    Each label is a state with a self-loop, and an optional blank lies around each. The learned transitions are
    normalised, so the loss cannot fall just by raising them.

    Args:
        class_count: with it, each class learns its probability of staying (`stay_logits`), and each label its
            probability of being followed by a blank (`blank_logits`), so give `parameters()` to the optimiser. Without
            it every arc weighs 1, which is exactly CTC.
        blank: its class. None leaves blanks out.
        reduction: "none", "sum", or "mean", which first divides each loss by the length of its target.
        zero_infinity: an utterance that is too short for its target gets a loss of 0, and not infinity.
    """

    def __init__(
        self,
        class_count: int | None = None,
        *,
        blank: int | None = 0,
        reduction: str = "mean",
        zero_infinity: bool = False,
    ) -> None:
        super().__init__()
        if reduction not in ("none", "mean", "sum"):
            raise InputError(f'reduction is {reduction!r}. Use "none", "mean" or "sum".')
        if class_count is not None and not (isinstance(class_count, int) and class_count > 0):
            raise InputError(f"class_count is {class_count!r}. Pass the number of classes, and the blank as blank=.")
        self.blank, self.reduction, self.zero_infinity = blank, reduction, zero_infinity
        self.stay_logits = nn.Parameter(torch.zeros(class_count)) if class_count else None
        self.blank_logits = nn.Parameter(torch.zeros(class_count)) if class_count and blank is not None else None

    def forward(self, log_probs: Tensor, targets: Tensor, input_lengths: Counts, target_lengths: Counts) -> Tensor:
        """The loss of a batch.

        Args:
            log_probs: (T, N, C), or (T, C) for one utterance.
            targets: the labels, padded to (N, L) or joined end to end.
            input_lengths: (N,), the frames of each utterance.
            target_lengths: (N,), the labels of each.
        """
        if not isinstance(log_probs, Tensor) or log_probs.dim() not in (2, 3):
            raise InputError(f"log_probs must have shape (frames, batch, classes), but is {describe(log_probs)}.")
        scores = log_probs.transpose(0, 1) if log_probs.dim() == 3 else log_probs[None]
        batch, _, classes = scores.shape
        if self.stay_logits is not None and len(self.stay_logits) != classes:
            raise InputError(f"log_probs has {classes} classes, but this HMMLoss was made for {len(self.stay_logits)}.")
        if self.blank is not None and not 0 <= self.blank < classes:
            raise InputError(f"blank is {self.blank}, but the classes of log_probs run from 0 to {classes - 1}.")
        frame_counts = _counts(input_lengths, "input_lengths", batch)
        label_counts = _counts(target_lengths, "target_lengths", batch)
        labels = _padded(targets, label_counts, scores.shape[1])
        is_padding = torch.arange(labels.shape[1], device=labels.device) >= label_counts.to(labels.device)[:, None]
        self._check_labels(labels, is_padding, classes)
        labels = labels.masked_fill(is_padding, self.blank or 0).to(scores.device)
        label_counts = label_counts.to(scores.device)
        if self.blank is None:
            graph = chain_graph(labels, label_counts, self.stay_logits)
        else:
            graph = ctc_graph(labels, label_counts, self.blank, self.stay_logits, self.blank_logits)
        losses = -log_likelihood(scores, graph, frame_counts)
        # No frames for no labels is certain, though no path through emitting states says so.
        losses = losses.masked_fill((frame_counts.to(scores.device) == 0) & (label_counts == 0), 0)
        if self.zero_infinity:
            losses = losses.masked_fill(losses.isinf(), 0)
        if self.reduction == "mean":
            return (losses / label_counts.clamp(min=1)).mean()
        return losses.sum() if self.reduction == "sum" or log_probs.dim() == 2 else losses

    def _check_labels(self, labels: Tensor, is_padding: Tensor, classes: int) -> None:
        def explain() -> None:
            check_range(labels[~is_padding], classes, "targets", "the classes of log_probs")
            raise InputError(f"targets holds the blank, {self.blank}. Remove it, or pass blank=None.")

        is_label = (labels >= 0) & (labels < classes) & (labels != (-1 if self.blank is None else self.blank))
        require(
            is_label | is_padding, explain, "HMMLoss: targets holds the blank, or a label that is not a class.", True
        )


def _counts(counts: Counts, name: str, batch: int) -> Tensor:
    if isinstance(counts, int) or (isinstance(counts, Tensor) and counts.dim() == 0):
        counts = torch.as_tensor(counts)[None]
    return as_indices(counts, name, batch)


def _padded(targets: Tensor, counts: Tensor, frames: int) -> Tensor:
    """Targets as (N, L), with L at least 1. A row is cut short only if it is too long for the `frames` anyway."""
    if not isinstance(targets, Tensor) or targets.dim() not in (1, 2):
        raise InputError(f"targets must have shape (batch, labels) or (all labels,), but is {describe(targets)}.")
    is_joined = targets.dim() == 1 and len(counts) > 1
    if targets.is_floating_point() and targets.numel():
        require(targets == targets.round(), lambda: None, "targets must hold integers.", True)
        targets = targets.long()
    require_range(counts, targets.shape[-1] + 1, "target_lengths", "lengths for these targets", True)
    if not is_joined:
        targets = as_indices(targets if targets.dim() == 2 else targets[None], "targets", len(counts), rank=2)
        return targets if targets.shape[1] else targets.new_zeros((len(counts), 1))
    targets = as_indices(targets, "targets")

    def explain() -> None:
        raise InputError(f"target_lengths add up to {int(counts.sum())}, but targets holds {len(targets)} labels.")

    require(counts.sum() == targets.shape[0], explain, "HMMLoss: target_lengths do not add up to the targets.", True)
    # The compiler needs a size that does not depend on values.
    longest = min(targets.shape[0], frames) if torch.compiler.is_compiling() else int(counts.max())
    starts = (counts.cumsum(0) - counts).to(targets.device)
    places = starts[:, None] + torch.arange(max(longest, 1), device=targets.device)
    return nn.functional.pad(targets, (0, 1))[places.clamp(max=targets.shape[0])]
