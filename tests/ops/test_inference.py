import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import enumerated, random_graph
from torch.testing import assert_close

from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors, viterbi


def gradients(value, leaves):
    if not value.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    return torch.autograd.grad(value, leaves, retain_graph=True, materialize_grads=True)


@settings(max_examples=10)
@given(seed=st.integers(0, 2**32), lengths=st.lists(st.integers(0, 5), min_size=1, max_size=3), shared=st.booleans())
def test_values_and_gradients_match_listing_every_path(device, seed, lengths, shared):
    generator = torch.Generator().manual_seed(seed)
    sizes = torch.randint(1, 5, (1 if shared else len(lengths),), generator=generator).tolist()
    graphs = [random_graph(generator, states, 3 * states - seed % 4, 3) for states in sizes]
    scores, costs = torch.randn(2, len(lengths), 5, 3, generator=generator, dtype=torch.float64)
    scores[torch.rand(scores.shape, generator=generator) < 0.1] = -math.inf
    scores[torch.arange(5) >= torch.tensor(lengths)[:, None]] = math.nan
    leaves = [scores.requires_grad_(), *(w for g in graphs for w in (g.log_weight, g.log_init, g.log_final))]

    arguments = scores.to(device), Graph.batch(graphs), lengths
    results = [x.cpu() for x in (log_likelihood(*arguments), posteriors(*arguments), *viterbi(*arguments))]
    ours, expected = [0, 0, 0], [0, 0, 0]
    for b, length in enumerate(lengths):
        total, occupancy, best, states = (x[b] for x in results)
        truth = enumerated(scores[b, :length], graphs[0 if shared else b])
        assert_close((total, occupancy[:length], best), truth[:3])
        assert not occupancy[length:].any() and (states[length:] == -1).all()
        assert torch.equal(states[:length], truth[3]) or is_tied(scores[b], graphs[0 if shared else b], states, truth)
        for sums, values in (ours, (total, occupancy[:length], best)), (expected, truth):
            sums[0] += (b + 1) * values[0]
            sums[1] += (values[1] * costs[b, :length]).sum()
            sums[2] += (b + 1) * values[2]
    for value, truth in zip(ours[:2], expected[:2], strict=True):
        assert_close(gradients(value, leaves), gradients(truth, leaves))
    # Tied paths take the same weights in another order, so only the gradients by weight must agree.
    assert_close(gradients(ours[2], leaves[1:]), gradients(expected[2], leaves[1:]))


def is_tied(scores, graph, states, truth):
    states = states[: len(truth[3])]
    joins = (graph.src == states[:-1, None]) & (graph.dst == states[1:, None])
    arcs = graph.log_weight.where(joins, -math.inf).amax(1).sum()
    emitted = scores[torch.arange(len(states)), graph.pdf[states]].sum()
    return torch.isclose(graph.log_init[states[0]] + arcs + emitted + graph.log_final[states[-1]], truth[2])


def test_textbook_state_sequence(device):
    transitions = torch.tensor([[0.4, 0.3, 0.3], [0.2, 0.6, 0.2], [0.1, 0.1, 0.8]])
    graph = Graph.dense(transitions.log(), torch.tensor([0.0, 0.0, 1.0]).log())
    sequence = [2, 2, 2, 0, 0, 2, 1, 2]
    scores = torch.eye(3, device=device)[None, sequence].log()
    assert log_likelihood(scores, graph).exp().item() == pytest.approx(1.536e-4, rel=1e-5)
    assert viterbi(scores, graph).states.tolist() == [sequence]
