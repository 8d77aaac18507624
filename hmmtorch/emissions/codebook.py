"""Vector quantisation: a codebook, and four ways to fit one."""

from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import precise
from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.emissions.mixture import global_moments
from hmmtorch.errors import InputError
from hmmtorch.kernel_cache import cached_njit

_LEAST_SAMPLE = 20_000
_SAMPLE_PER_CODEWORD = 150
_KMEANS_PASSES = 25
_KMEANS_TOLERANCE = 1e-4
_EM_PASSES = 10
_DISTANCES_AT_ONCE = 1 << 20
_LEAST_CORRELATION_EIGENVALUE = 1e-4
_INHIBITION_PER_CENTRE = 20.0
_FATIGUE_STEP = 0.1
_TIRED = 10.0
_DRAWS_PER_CENTRE = 400


class Codebook(nn.Module):
    """`codewords` (C, D). The distance from x to c is `|(x - c) @ whitening|`; without a whitening, Euclidean."""

    codewords: Tensor
    whitening: Tensor

    def __init__(self, codewords: Tensor, whitening: Tensor | None = None) -> None:
        super().__init__()
        codewords = torch.as_tensor(codewords)
        square = codewords.shape[1:] * 2
        if codewords.ndim != 2 or not codewords.numel() or (whitening is not None and whitening.shape != square):
            raise InputError("Codebook: give codewords (size, dimension), and a whitening (dimension, dimension).")
        codewords = codewords.detach().to(torch.promote_types(codewords.dtype, torch.float32))
        whitening = torch.eye(codewords.shape[1]) if whitening is None else whitening
        self.register_buffer("codewords", codewords.clone())
        self.register_buffer("whitening", whitening.detach().to(codewords).contiguous().clone())

    def forward(self, frames: Tensor) -> Tensor:
        """The index of each frame's nearest codeword. (..., D) -> (...)."""
        codewords, whitening = precise(self.codewords), precise(self.whitening)
        centre = codewords.mean(0)
        points = (precise(frames.detach()).reshape(-1, len(centre)) - centre) @ whitening
        return _nearest(points, (codewords - centre) @ whitening)[0].view(frames.shape[:-1])

    @classmethod
    def fit(cls, config: EmissionsConfig, frames: Tensor) -> Self:
        """Cluster a seeded sample of `frames` (N, D), by the method, size and distance in `config`."""
        size = config.codebook_size
        if len(frames) < size:
            raise InputError(
                f"emissions.codebook_size is {size}, and there are only {len(frames)} frames. Use a smaller codebook."
            )
        generator = torch.Generator().manual_seed(config.seed)
        chosen = torch.randperm(len(frames), generator=generator)[: max(_LEAST_SAMPLE, _SAMPLE_PER_CODEWORD * size)]
        sample = frames.detach()[chosen.to(frames.device)].cpu()
        mean, variance = global_moments(sample)
        centred = sample.double() - mean
        if config.codebook_distance == "mahalanobis":
            standard = centred * variance.rsqrt()
            values, vectors = torch.linalg.eigh(standard.T @ standard / len(standard))
            # Directions in which the frames do not vary must not be blown up.
            whitening = variance.rsqrt()[:, None] * vectors * values.clamp(min=_LEAST_CORRELATION_EIGENVALUE).rsqrt()
        else:
            whitening = torch.eye(len(mean), dtype=torch.float64) * variance.mean().rsqrt()
        method = {"kmeans": _kmeans, "lbg": _lbg, "em": _em, "dog_rabbit": _dog_rabbit}[config.codebook_method]
        with torch.autocast("cpu", enabled=False):
            centres = method((centred @ whitening).float(), size, generator)
        codewords = torch.linalg.solve(whitening, centres.double(), left=False) + mean
        return cls(codewords.to(frames), whitening)


def _nearest(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Each point's nearest centre, and the squared distance to it. (N, D), (C, D) -> (N,), (N,)."""
    norms = centres.square().sum(1)
    chunks = points.split(max(_DISTANCES_AT_ONCE // len(centres), 1))
    found = [torch.addmm(norms, chunk, centres.T, alpha=-2).min(1) for chunk in chunks]
    distances = torch.cat([best.values for best in found]) + points.square().sum(1)
    return torch.cat([best.indices for best in found]), distances.clamp(min=0)


def _refine(points: Tensor, centres: Tensor, passes: int = _KMEANS_PASSES) -> Tensor:
    """Lloyd's passes. A centre that is left with no points moves to the worst-served point."""
    previous = torch.inf
    for _ in range(passes):
        cells, distances = _nearest(points, centres)
        counts = cells.bincount(minlength=len(centres))
        centres = torch.zeros_like(centres).index_add_(0, cells, points) / counts.clamp(min=1)[:, None]
        empty = counts == 0
        centres[empty] = points[distances.topk(int(empty.sum())).indices]
        distortion = float(distances.mean())
        if distortion >= previous * (1 - _KMEANS_TOLERANCE):
            break
        previous = distortion
    return centres


def _spread_out(points: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Greedy k-means++: of a few points drawn by squared distance from the centres so far, keep the most useful."""
    norms = points.square().sum(1)
    distances = (points - points[0]).square().sum(1)
    chosen = [0]
    for _ in range(size - 1):
        drawn = torch.multinomial(distances + 1e-30, 4, replacement=True, generator=generator)
        options = (norms[drawn, None] + norms - 2 * points[drawn] @ points.T).clamp(min=0).minimum(distances)
        best = options.sum(1).argmin()
        chosen.append(int(drawn[best]))
        distances = options[best]
    return points[chosen]


def _kmeans(points: Tensor, size: int, generator: torch.Generator) -> Tensor:
    return _refine(points, _spread_out(points, size, generator))


def _lbg(points: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """Split every centre in two and re-cluster. The last round splits only the widest cells, to land on `size`."""
    centres = points.mean(0, keepdim=True)
    while len(centres) < size:
        cells, distances = _nearest(points, centres)
        distortion = distances.new_zeros(len(centres)).index_add_(0, cells, distances)
        widest = distortion.topk(min(len(centres), size - len(centres))).indices
        # Power iteration finds each cell's longest axis, the best one to cut across.
        residuals, axes = points - centres[cells], torch.randn(centres.shape, generator=generator)
        for _ in range(4):
            along = (residuals * axes[cells]).sum(1, keepdim=True)
            axes = nn.functional.normalize(torch.zeros_like(axes).index_add_(0, cells, residuals * along), dim=1)
        steps = 0.1 * axes * (distortion / cells.bincount(minlength=len(centres)).clamp(min=1)).sqrt()[:, None]
        twins = centres[widest] - steps[widest]
        centres[widest] += steps[widest]
        centres = _refine(points, torch.cat([centres, twins]))
    return centres


def _em(points: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """The means of a diagonal Gaussian mixture."""
    centres = _refine(points, _spread_out(points, size, generator), passes=3)
    floor = 1e-4 * global_moments(points)[1].float()
    variance = (points - centres[_nearest(points, centres)[0]]).square().mean(0)
    mixture = DiagonalMixture(torch.ones(1, size), centres[None], variance.expand(1, size, -1), floor)
    for _ in range(_EM_PASSES):
        mixture.update(mixture.statistics(points[None], None, torch.ones(1, len(points), 1)))
    return mixture.means[0].detach()


def _dog_rabbit(points: Tensor, size: int, generator: torch.Generator) -> Tensor:
    """The dog-rabbit initialiser, and then k-means."""
    centres = points[:size]
    # The rule assumes that a point's nearest centre is at a distance near 1.
    unit = _nearest(points, centres)[1].mean().sqrt().clamp(min=1e-6)
    draws = torch.randint(len(points), (_DRAWS_PER_CENTRE * size,), generator=generator)
    dogs = (centres / unit).numpy()
    chase((points / unit).numpy(), draws.numpy(), dogs, _INHIBITION_PER_CENTRE * size)
    return _refine(points, torch.from_numpy(dogs) * unit)


@cached_njit(fastmath=True)
def chase(points: np.ndarray, draws: np.ndarray, centres: np.ndarray, inhibition: float) -> None:
    """Move `centres` (C, D) towards `points[draws]` one by one, by the dog-rabbit rule, until all are tired."""
    size, dimension = centres.shape
    fatigue, distances, tired = np.ones(size), np.zeros(size), 0
    for draw in draws:
        nearest = 0
        for centre in range(size):
            total = np.float32(0)
            for d in range(dimension):
                gap = points[draw, d] - centres[centre, d]
                total += gap * gap
            distances[centre] = np.sqrt(total)
            if distances[centre] < distances[nearest]:
                nearest = centre
        for centre in range(size):
            distance = distances[centre]
            pull = 2 * distance / (1 + distance) ** fatigue[centre]
            if centre != nearest:
                pull *= distance / (inhibition + distance)
            for d in range(dimension):
                centres[centre, d] += np.float32(pull) * (points[draw, d] - centres[centre, d])
        if distances[nearest] < 1:
            tired += fatigue[nearest] < _TIRED <= fatigue[nearest] + _FATIGUE_STEP
            fatigue[nearest] += _FATIGUE_STEP
        if tired == size:
            break
