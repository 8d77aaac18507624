"""Graphs that take each route through the tuned kernels, and everything the ops say about them."""

import math

import torch
from paths import random_graph

from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors, viterbi


def left_to_right(states, generator=None, jump=2, dtype=torch.float64):
    src = torch.arange(states).repeat(jump + 1)
    dst = src + torch.arange(jump + 1).repeat_interleave(states)
    src, dst = src[dst < states], dst[dst < states]
    ends = torch.eye(states, dtype=dtype)[[0, -1]].log()
    return Graph.from_arcs(src, dst, torch.randn(len(src), generator=generator, dtype=dtype) - 1, *ends)


def dense(states, generator=None, spread=1.0):
    weights = spread * torch.randn(states + 2, states, generator=generator, dtype=torch.float64)
    return Graph.dense(weights[2:], weights[0], weights[1])


def word_loop(words, generator=None, spread=1.0):
    """Words of two states, the last of which leads to the first of every word; a few of those arcs are doubled."""
    states = torch.arange(2 * words)
    ends, starts = torch.cartesian_prod(states[1::2], states[::2]).T
    src, dst = torch.cat([states, states[::2], ends, ends[::9]]), torch.cat([states, states[1::2], starts, starts[::9]])
    weights = spread * torch.randn(len(src), generator=generator, dtype=torch.float64)
    return Graph.from_arcs(src, dst, weights, (states % 2 == 0).double().log(), (states % 2).double().log())


def reading(graph, columns, generator=None):
    """The graph with each state reading a random column."""
    pdf = torch.randint(columns, graph.pdf.shape, generator=generator)
    return Graph.from_arcs(graph.src, graph.dst, graph.log_weight, graph.log_init, graph.log_final, pdf)


def assortment(generator, columns, spread=1.0):
    sparse = random_graph(generator, 40, 150, columns)
    graphs = left_to_right(19, generator), dense(9, generator, spread), word_loop(26, generator, spread), sparse
    return [reading(graph, columns, generator) for graph in graphs]


def results(scores, graph, lengths=None):
    """Each op's values, and its gradients by scores and by every weight, as float64 on the CPU."""
    leaves = [x.detach().clone().requires_grad_() for x in (scores, graph.log_weight, graph.log_init, graph.log_final)]
    arguments = leaves[0], graph.with_weights(*leaves[1:]), lengths
    best = viterbi(*arguments)
    found = {"log_likelihood": log_likelihood(*arguments), "posteriors": posteriors(*arguments), "best": best.score}
    for name, value in list(found.items()):
        # The same for an utterance wherever it stands in a batch.
        costs = torch.arange(math.prod(value.shape[1:])).cos().view(value.shape[1:]).to(value).expand_as(value)
        gradients = torch.autograd.grad(value, leaves, costs)
        found |= {f"{name} by {leaf}": x for leaf, x in zip(("score", "arc", "init", "final"), gradients, strict=True)}
    return {name: value.detach().cpu().double() for name, value in (found | {"states": best.states}).items()}
