"""`HMMLoss`: a drop-in for `torch.nn.CTCLoss` whose transitions are learned."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.ops.checks import as_indices, check_range, describe, require, require_range
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood

Counts = Tensor | Sequence[int] | int


class HMMLoss(nn.Module):
    """The negative log-likelihood of label sequences, with `CTCLoss`'s arguments and shapes.

    Each label is a state with a self-loop, and an optional blank lies around each; `blank=None` leaves blanks out.
    With `class_count`, each class learns its probability of staying (`stay_logits`), and each label its probability
    of being followed by a blank (`blank_logits`): give `parameters()` to the optimiser. They are normalised, so the
    loss cannot fall just by raising them. Without `class_count` every arc weighs 1, which is exactly CTC.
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
        """log_probs (T, N, C), or (T, C) for one utterance; targets padded (N, L) or joined end to end."""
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
            graph = _chain_graph(labels, label_counts, self.stay_logits)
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


def _log_choices(logits: Tensor | None, pdf: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities of yes and of no in each state, or zeros where nothing is learned. (N, S) each."""
    if logits is None:
        return (zeros := torch.zeros(pdf.shape, device=pdf.device)), zeros
    # The op refuses a label that is out of range, but this look-up comes first.
    logits = logits.to(pdf.device)[pdf.clamp(0, len(logits) - 1)]
    return nn.functional.logsigmoid(logits), nn.functional.logsigmoid(-logits)


def _banded(jumps: list[Tensor], log_init: Tensor, log_final: Tensor, pdf: Tensor, sizes: Tensor) -> Graph:
    """Graphs of `sizes` (N,) states, padded to S, in which `jumps[k]` (N, S) weighs the arc from s to s + k."""
    batch, count = pdf.shape
    states = torch.arange(count, device=pdf.device)
    src, dst = states.repeat(len(jumps)), torch.cat([states + jump for jump in range(len(jumps))])
    weights = torch.cat(jumps, 1).where(dst < sizes[:, None], -math.inf)
    arrays = src.repeat(batch), dst.clamp(max=count - 1).repeat(batch), weights, log_init, log_final, pdf
    src, dst, weights, log_init, log_final, pdf = (array.flatten() for array in arrays)
    state_counts = torch.full_like(sizes, count)
    counts = state_counts, state_counts * len(jumps)
    return Graph.packed(src, dst, weights, log_init, log_final, pdf, *counts, extent=(count, count * len(jumps)))


def _chain_graph(labels: Tensor, counts: Tensor, stay_logits: Tensor | None) -> Graph:
    stay, leave = _log_choices(stay_logits, labels)
    states = torch.arange(labels.shape[1], device=labels.device)
    log_init = torch.zeros_like(stay).where(states == 0, -math.inf)
    return _banded([stay, leave], log_init, leave.where(states == counts[:, None] - 1, -math.inf), labels, counts)


def ctc_graph(
    labels: Tensor,
    counts: Tensor,
    blank: int = 0,
    stay_logits: Tensor | None = None,
    blank_logits: Tensor | None = None,
) -> Graph:
    """CTC's graphs for labels (N, L) and their counts (N,): even states are blanks. Logits are (classes,)."""
    blanks = torch.full_like(labels, blank)
    pdf = torch.cat([torch.stack([blanks, labels], 2).flatten(1), blanks[:, :1]], 1)
    states, last = torch.arange(pdf.shape[1], device=pdf.device), 2 * counts[:, None]
    stay, leave = _log_choices(stay_logits, pdf)
    pause, go_on = _log_choices(blank_logits, pdf)
    # Only a blank tells a repeated label from a long one.
    may_skip = (states % 2 == 1) & ((pdf != pdf.roll(-2, 1)) | (states == last - 1))
    step, skip = leave + pause.where(may_skip, 0), (leave + go_on).where(may_skip, -math.inf)
    # The blank's own entry says how often an utterance starts with one.
    log_init = pause[:, :1].where(states == 0, go_on[:, :1].where(states == 1, -math.inf))
    log_final = leave.where(states == last, skip.where(states == last - 1, -math.inf))
    return _banded([stay, step, skip], log_init, log_final, pdf, 2 * counts + 1)
