"""First emissions for a plain HMM, guessed from its data and the shape of its transitions."""

from dataclasses import replace

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.config import MAX_CODEBOOK_SIZE, EmissionsConfig
from hmmtorch.emissions.discrete import DiscreteTable
from hmmtorch.emissions.kinds import fit_alignment, flat_start
from hmmtorch.emissions.mixture import global_moments
from hmmtorch.errors import InputError


def first_emissions(
    config: EmissionsConfig, sequences: list[Tensor], transitions: Tensor, are_symbols: bool, symbol_count: int | None
) -> Emissions:
    """A table if the sequences (T, D) hold one symbol a frame, as a `symbol_count` says they do, or else `config`'s."""
    frames = torch.cat(sequences).detach()
    if symbol_count and (frames.shape[1] != 1 or (frames.nan_to_num(0) % 1).any()):
        raise InputError("HMM: `symbols` was given, but the data are not integers, one to a frame.")
    stages, frame_stages = _stages(sequences, transitions)
    is_present = ~frames.isnan().all(1)
    frames, frame_stages = frames[is_present], frame_stages[is_present]
    if symbol_count or (are_symbols and frames.shape[1] == 1):
        return _from_symbols(config, frames[:, 0].long(), frame_stages, stages, symbol_count)
    return _from_frames(config, frames if frames.is_floating_point() else frames.double(), frame_stages, stages)


def _from_frames(config: EmissionsConfig, frames: Tensor, frame_stages: Tensor, stages: Tensor) -> Emissions:
    """Cluster each stage's frames among its states."""
    if frames.isnan().all(0).any():
        raise InputError("HMM: a feature is masked in every frame. Leave it out.")
    frames = frames.where(~frames.isnan(), frames.nanmedian(0).values)
    points = usual = _without_outliers(frames)
    if config.kind in ("poisson", "multinomial"):
        # Square roots of counts have about the same variance at any rate.
        points = (usual / (usual.sum(1, keepdim=True).clamp(min=1) if config.kind == "multinomial" else 1)).abs().sqrt()
    mean, variance = global_moments(points)
    standard = (points - mean) * variance.rsqrt()
    pdf_ids = torch.zeros_like(frame_stages)
    for stage in range(int(stages.max()) + 1):
        states, in_stage = (stages == stage).nonzero()[:, 0], frame_stages == stage
        if size := min(len(states), int(in_stage.sum())):
            clustering = replace(config, codebook_method="kmeans", codebook_size=size, codebook_distance="euclidean")
            pdf_ids[in_stage] = states[Codebook.fit(clustering, standard[in_stage])(standard[in_stage])]
    emissions = fit_alignment(flat_start(config, usual, len(stages)), frames, pdf_ids, config.components)
    if config.kind in ("poisson", "multinomial"):
        # A rate that starts at 0 stays there, and clusters of counts often have one.
        logits = emissions.get_parameter("logits").data
        logits.copy_(logits.maximum(usual.mean(0).log() - 3))
    return emissions


def _without_outliers(frames: Tensor) -> Tensor:
    """Clipped far outside the range of all but their most extreme, so that those set no floor or scale for the rest."""
    extreme = len(frames) // 100 + 1
    if len(frames) < 10:
        return frames
    low, high = (frames.kthvalue(rank, dim=0).values for rank in (1 + extreme, len(frames) - extreme))
    reach = (3 * (high - low)).masked_fill(high == low, torch.inf)
    return frames.clamp(low - reach, high + reach)


def _from_symbols(
    config: EmissionsConfig, symbols: Tensor, frame_stages: Tensor, stages: Tensor, symbol_count: int | None
) -> Emissions:
    """Each state starts from its stage's symbol counts, with noise so that the states of a stage come to differ."""
    if not len(symbols):
        raise InputError("HMM: every frame is masked. Give some that are not.")
    low, high, limit = int(symbols.min()), int(symbols.max()), symbol_count or MAX_CODEBOOK_SIZE
    if low < 0 or high >= limit:
        raise InputError(
            f"HMM: the symbols run from {low} to {high}. Number them from 0 to at most {limit - 1}, "
            "or pass emissions='diagonal' if they are measurements."
        )
    counts = torch.ones(int(stages.max()) + 1, symbol_count or high + 1, dtype=torch.float64, device=symbols.device)
    counts.index_put_((frame_stages, symbols), counts.new_ones(()), accumulate=True)
    noise = torch.randn(len(stages), counts.shape[1], generator=torch.Generator().manual_seed(config.seed))
    return DiscreteTable(counts[stages] * noise.to(counts).exp(), probability_floor=config.probability_floor)


def _stages(sequences: list[Tensor], transitions: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's stage, and each frame's by an even cut. A stage is a depth; a model with cycles has only one."""
    arcs = transitions.cpu() > 0
    stages = torch.zeros(len(arcs), dtype=torch.long)
    if not arcs.tril(-1).any():
        for state in range(1, len(arcs)):
            stages[state] = ((stages[:state] + 1) * arcs[:state, state]).max()
    count = int(stages.max()) + 1
    frame_stages = torch.cat([torch.arange(len(sequence)) * count // len(sequence) for sequence in sequences])
    return stages.to(sequences[0].device), frame_stages.to(sequences[0].device)
