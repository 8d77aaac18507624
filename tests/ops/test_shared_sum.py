"""The kernel on scaled probabilities, against a recursion in logs that is written out here."""

import math

import pytest
import torch
from paths import random_graph
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.ops.cpu_backend import block_sum

STATES, COLUMNS = 400, 30


def in_logs(scores, graph, length):
    # A weight too low to count keeps the gradient of an unreachable state from being NaN.
    init, final, arcs = (own.double().clamp(min=-1e5) for own in (graph.log_init, graph.log_final, graph.log_weight))
    emitted = scores.double().clamp(min=-1e5)[:, graph.pdf]
    forward = init + emitted[0]
    for frame in emitted[1:length]:
        arriving = forward[graph.src] + arcs
        peak = arriving.new_full((STATES,), -1e9).scatter_reduce(0, graph.dst, arriving.detach(), "amax")
        sums = peak.new_full((STATES,), 1e-300).index_add(0, graph.dst, (arriving - peak[graph.dst]).exp())
        forward = peak + sums.log() + frame
    return (forward + final).logsumexp(0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_totals_and_all_gradients_match_the_recursion_in_logs(dtype, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    graph, lengths = random_graph(generator, STATES, 4000, COLUMNS, dtype), [40, 1, 17]
    scores = (3 * torch.randn(3, 40, COLUMNS, generator=generator, dtype=dtype)).requires_grad_()
    leaves = scores, graph.log_weight, graph.log_init, graph.log_final
    monkeypatch.setattr(block_sum, "forward_backward", None)
    found = ht.log_likelihood(scores, graph, lengths)
    expected = torch.stack([in_logs(rows, graph, length) for rows, length in zip(scores, lengths, strict=True)])
    assert_close(found, expected.to(dtype))
    assert_close(torch.autograd.grad(found.sum(), leaves), torch.autograd.grad(expected.sum(), leaves))


def test_states_with_the_same_arcs_share_their_work(monkeypatch):
    generator = torch.Generator().manual_seed(1)
    half = random_graph(generator, STATES, 2000, COLUMNS)
    src, weights = half.src // 2, half.log_weight.detach()
    ends = half.log_init.detach(), half.log_final.detach()
    graph = ht.Graph.from_arcs(torch.cat([src, src + 200]), half.dst.repeat(2), weights.repeat(2), *ends, half.pdf)
    scores = torch.randn(1, 12, COLUMNS, generator=generator, dtype=torch.float64, requires_grad=True)
    monkeypatch.setattr(block_sum, "forward_backward", None)
    assert_close(ht.posteriors(scores, graph), torch.autograd.grad(in_logs(scores[0], graph, 12), scores)[0])


def test_a_path_that_underflows_and_then_wins_is_not_lost():
    # Two halves that never meet. The second falls 300 nats behind, and ends 300 ahead.
    generator = torch.Generator().manual_seed(2)
    src = torch.arange(STATES).repeat(10)
    dst = torch.randint(200, src.shape, generator=generator) + src // 200 * 200
    graph = ht.Graph.from_arcs(src, dst, torch.zeros(4000), torch.zeros(STATES), None, torch.arange(STATES) // 200)
    scores = torch.zeros(4, 30, 2)
    scores[0, :10, 1], scores[0, 10:, 0], scores[2, 3], scores[3, 5, 0] = -30, -30, -math.inf, math.nan
    totals, occupancy = ht.log_likelihood(scores, graph), ht.posteriors(scores, graph)
    assert_close(totals[:2], torch.stack([in_logs(rows, graph, 30) for rows in scores[:2]]).float())
    assert_close(occupancy[0, :, 1], torch.ones(30))
    assert totals[2] == -math.inf and not occupancy[2].any() and totals[3].isnan()
