"""First emissions for a plain HMM, guessed from its data and the shape of its transitions."""

from dataclasses import replace

import torch
from torch import Tensor

from hmmtorch.emissions.base import Emissions
from hmmtorch.emissions.codebook import Codebook
from hmmtorch.emissions.config import MAX_CODEBOOK_SIZE, EmissionsConfig
from hmmtorch.emissions.discrete import DiscreteTable
from hmmtorch.emissions.kinds import from_alignment
from hmmtorch.emissions.mixture import global_moments
from hmmtorch.errors import InputError


def start_from_frames(config: EmissionsConfig, sequences: list[Tensor], transitions: Tensor) -> Emissions:
    """Cut each sequence evenly among the model's stages, then cluster each stage's frames among its states."""
    frames = torch.cat(sequences).detach()
    stages, frame_stages = _stages(sequences, transitions)
    mean, variance = global_moments(frames)
    standard = (frames - mean) * variance.rsqrt()
    pdf_ids = torch.zeros_like(frame_stages)
    for stage in range(int(stages.max()) + 1):
        states, own = (stages == stage).nonzero()[:, 0], frame_stages == stage
        if size := min(len(states), int(own.sum())):
            clustering = replace(config, codebook_method="kmeans", codebook_size=size, codebook_distance="euclidean")
            pdf_ids[own] = states[Codebook.fit(clustering, standard[own])(standard[own])]
    return from_alignment(config, frames, pdf_ids, len(transitions))


def start_from_symbols(
    config: EmissionsConfig, sequences: list[Tensor], transitions: Tensor, symbol_count: int | None
) -> Emissions:
    """Each stage's own symbol counts, shaken so that its states can part."""
    symbols = torch.cat(sequences)[:, 0]
    low, high, limit = int(symbols.min()), int(symbols.max()), symbol_count or MAX_CODEBOOK_SIZE
    if low < 0 or high >= limit:
        raise InputError(
            f"HMM: the symbols run from {low} to {high}. Number them from 0 to at most {limit - 1}, "
            "or pass emissions='diagonal' if they are measurements."
        )
    stages, frame_stages = _stages(sequences, transitions)
    counts = torch.ones(int(stages.max()) + 1, symbol_count or high + 1, dtype=torch.float64, device=symbols.device)
    counts.index_put_((frame_stages, symbols), counts.new_ones(()), accumulate=True)
    noise = torch.randn(len(stages), counts.shape[1], generator=torch.Generator().manual_seed(config.seed))
    return DiscreteTable(counts[stages] * noise.to(counts).exp(), probability_floor=config.probability_floor)


def _stages(sequences: list[Tensor], transitions: Tensor) -> tuple[Tensor, Tensor]:
    """Each state's and each frame's stage. Stages are depths in a left-to-right model; any other has one."""
    arcs = transitions.cpu() > 0
    stages = torch.zeros(len(arcs), dtype=torch.long)
    if not arcs.tril(-1).any():
        for state in range(1, len(arcs)):
            stages[state] = ((stages[:state] + 1) * arcs[:state, state]).max()
    count = int(stages.max()) + 1
    frame_stages = torch.cat([torch.arange(len(sequence)) * count // len(sequence) for sequence in sequences])
    return stages.to(sequences[0].device), frame_stages.to(sequences[0].device)
