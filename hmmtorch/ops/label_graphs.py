"""Graphs of label sequences, made on the labels' device: a chain, and CTC's."""

import math

import torch
from torch import Tensor, nn

from hmmtorch.ops.graph import Graph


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


def chain_graph(labels: Tensor, counts: Tensor, stay_logits: Tensor | None) -> Graph:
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
