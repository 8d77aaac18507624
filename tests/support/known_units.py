"""Units with known topologies, segments drawn from them, and likelihoods that owe nothing to the search's code."""

import numpy as np
import torch
from scipy.special import logsumexp
from scipy.stats import norm

from hmmtorch.emissions.config import EmissionsConfig
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.graphs.topology import Topology, left_to_right
from hmmtorch.topology_search.unit_model import UnitModel
from hmmtorch.topology_search.unit_trainer import UnitTrainer, background_model

DIMENSION = 6


def with_arcs(states, arcs):
    """Every state stays with probability 0.6. `arcs` are (from, to) with the entry as 0."""
    matrix = np.diag([0, *[0.6] * states, 0])
    for src, dst in arcs:
        matrix[src, dst] = 0.4 / sum(other == src for other, _ in arcs)
    return Topology(matrix)


TOPOLOGIES = {
    "skip": with_arcs(4, [(0, 1), (1, 2), (1, 3), (2, 3), (3, 4), (4, 5)]),
    "parallel": with_arcs(6, [(0, 1), (1, 2), (2, 3), (3, 6), (1, 4), (4, 5), (5, 6), (6, 7)]),
    "chain": left_to_right(8),
}


def unit_model(shape, means):
    """One Gaussian a state, with these means (n, D) and variance 1."""
    means = torch.as_tensor(means, dtype=torch.float32)[:, None]
    return UnitModel(
        shape, DiagonalMixture(torch.ones(len(means), 1), means, torch.ones_like(means)), np.ones(len(means))
    )


def means_of(model):
    return model.emissions.means.detach().numpy()[:, 0]


def known_models(rng, topologies=TOPOLOGIES, spread=2.0):
    return {
        unit: unit_model(shape, spread * rng.standard_normal((shape.state_count, DIMENSION)))
        for unit, shape in topologies.items()
    }


def draw_segment(model, rng):
    steps, states = model.topology.matrix.cumsum(1), [0]
    while (state := int(steps[states[-1]].searchsorted(rng.random()))) <= model.state_count:
        states.append(state)
    means = means_of(model)[np.array(states[1:]) - 1]
    return (means + rng.standard_normal(means.shape)).astype(np.float32)


def draw_segments(models, count, rng):
    return {unit: [draw_segment(model, rng) for _ in range(count)] for unit, model in models.items()}


def exact_log_likelihood(model, segment, best_path=False):
    """A product of matrices, in float64."""
    weights, means, variances = (
        getattr(model.emissions, name).detach().double().numpy() for name in ("weights", "means", "variances")
    )
    gaussians = norm.logpdf(segment[:, None, None], means, np.sqrt(variances)).sum(3)
    scores = logsumexp(gaussians, 2, weights) if weights.shape[1] > 1 else gaussians[..., 0]
    combine = np.maximum.reduce if best_path else np.logaddexp.reduce
    with np.errstate(divide="ignore"):
        arcs = np.log(model.topology.matrix)
    forward = arcs[0, 1:-1] + scores[0]
    for frame in scores[1:]:
        forward = combine(forward[:, None] + arcs[1:-1, 1:-1]) + frame
    return combine(forward + arcs[1:-1, -1])


def trainer_on(segments, components=1):
    return UnitTrainer(segments, background_model(segments, EmissionsConfig()), components)
