"""Random small graphs, and the ops' right answers from listing every path."""

import math

import torch

from hmmtorch.ops.graph import Graph


def random_graph(generator, states, arcs, columns, dtype=torch.float64, forbidden=0.15):
    """Parallel arcs, repeated columns and -inf weights all occur. The weights are leaves that take gradients."""

    def weights(count):
        values = torch.randn(count, generator=generator, dtype=dtype)
        return values.masked_fill(torch.rand(count, generator=generator) < forbidden, -math.inf).requires_grad_()

    src, dst = torch.randint(states, (2, arcs), generator=generator)
    pdf = torch.randint(columns, (states,), generator=generator)
    return Graph.from_arcs(src, dst, weights(arcs), weights(states), weights(states), pdf)


def every_path(scores, graph, arc_scores=None):
    """The differentiable score (N,) and the states (N, T) of each possible path through one graph. scores: (T, P)."""
    if len(scores) == 0:
        return scores.new_zeros(0), torch.zeros((0, 0), dtype=torch.long)
    states = torch.arange(len(graph.pdf))[:, None]
    totals = graph.log_init + scores[0, graph.pdf]
    for step, frame in enumerate(scores[1:]):
        path, arc = (states[:, -1:] == graph.src).nonzero().T
        states = torch.cat([states[path], graph.dst[arc, None]], 1)
        totals = totals[path] + graph.log_weight[arc] + frame[graph.pdf[graph.dst[arc]]]
        totals = totals if arc_scores is None else totals + arc_scores[step, arc]
    totals = totals + graph.log_final[states[:, -1]]
    return totals[totals > -math.inf], states[totals > -math.inf]


def enumerated(scores, graph, arc_scores=None):
    """Log-likelihood, posteriors (T, P), and the best path's score and states (T,), for one utterance."""
    totals, states = every_path(scores, graph, arc_scores)
    if len(totals) == 0:
        impossible = scores.new_tensor(-math.inf)
        return impossible, torch.zeros_like(scores), impossible, torch.full((len(scores),), -1)
    columns = torch.nn.functional.one_hot(graph.pdf[states], scores.shape[1]).to(scores.dtype)
    occupancy = torch.einsum("n,ntp->tp", totals.softmax(0), columns)
    return totals.logsumexp(0), occupancy, totals[totals.argmax()], states[totals.argmax()]
