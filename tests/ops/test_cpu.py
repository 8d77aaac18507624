"""The tuned CPU kernels against the plain-torch reference, on graphs too large to list every path."""

import math

import pytest
import torch
from graph_kinds import assortment, dense, left_to_right, results, word_loop
from hypothesis import given, settings
from hypothesis import strategies as st
from paths import random_graph
from torch.testing import assert_close

from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood


def assert_matches_reference(scores, graph, lengths=None):
    ours = results(scores, graph, lengths)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HMMTORCH_BACKEND", "torch")
        expected = results(scores, graph, lengths)
    tolerance = 1e-9 if scores.dtype == torch.float64 else 3e-5
    # Tied best paths may differ, but they take the same weights.
    compared = [name for name in ours if name not in ("states", "best by score")]
    assert_close({k: ours[k] for k in compared}, {k: expected[k] for k in compared}, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spread", [1, 40, 800])
@pytest.mark.parametrize(
    "build",
    [
        lambda generator, spread: left_to_right(50, generator),
        lambda generator, spread: dense(5, generator, spread),
        lambda generator, spread: dense(16, generator, spread),
        lambda generator, spread: dense(83, generator, spread),
        lambda generator, spread: word_loop(33, generator, spread),
    ],
)
def test_every_layout_is_exact_however_far_apart_the_weights(build, spread, dtype):
    generator = torch.Generator().manual_seed(spread)
    graph = build(generator, spread)
    scores = spread * torch.randn(3, 36, len(graph.pdf), generator=generator, dtype=dtype)
    assert_matches_reference(scores, graph, [36, 33, 1])


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.integers(1, 70), st.integers(0, 40), st.sampled_from([0.0, 0.2, 0.8]))
def test_random_graphs(seed, states, degree, forbidden):
    generator = torch.Generator().manual_seed(seed)
    graph = random_graph(generator, states, states * degree, 7, forbidden=forbidden)
    scores = 300 ** (seed % 2) * torch.randn(2, 6, 7, generator=generator, dtype=torch.float64)
    assert_matches_reference(scores.masked_fill(scores < 0.7 * scores.min(), -math.inf), graph, [6, seed % 6])


@given(st.integers(0, 2**32), st.integers(1, 35), st.sampled_from([1, 6, 15, 100]), st.booleans())
def test_random_dense_graphs_on_both_sides_of_where_scaling_is_safe(seed, states, spread, is_double):
    generator = torch.Generator().manual_seed(seed)
    graph, scores = dense(states, generator, spread), spread * torch.randn(6, 8, states, generator=generator)
    for values in graph.log_weight, graph.log_init, graph.log_final, scores:
        values[torch.rand(values.shape, generator=generator) < 0.05 * (seed % 4)] = -math.inf
    lengths = torch.randint(9, (6,), generator=generator)
    scores[torch.arange(8) >= lengths[:, None]] = math.nan
    assert_matches_reference(scores.double() if is_double else scores, graph, lengths)


def test_threads_change_nothing(monkeypatch):
    generator = torch.Generator().manual_seed(0)
    graphs, scores = assortment(generator, 5), torch.randn(4, 40, 5, generator=generator)
    for graph in Graph.batch(graphs), graphs[2], dense(5, generator):
        monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
        alone = results(scores, graph, [40, 7, 25, 31])
        monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        monkeypatch.setattr("hmmtorch.ops.threads.MIN_COST_PER_THREAD", 1)
        assert_close(results(scores, graph, [40, 7, 25, 31]), alone, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("states", [1, 7, 8, 17, 48])
def test_an_ordinary_dense_graph_runs_on_the_dense_kernels_alone(states, dtype, monkeypatch):
    generator = torch.Generator().manual_seed(states)
    graph, lengths = dense(states, generator), [70, 1, 2, 69, 33, 70]
    graph.log_weight[3::11] = -math.inf
    scores = torch.randn(6, 70, states, generator=generator, dtype=dtype) - 50
    monkeypatch.setattr("hmmtorch.ops.cpu_backend.block_sum.forward_backward", None)
    monkeypatch.setattr("hmmtorch.ops.cpu_backend.block_viterbi.best_path", None)
    assert_matches_reference(scores, graph, lengths)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_path_that_falls_far_behind_and_then_wins_is_not_lost_to_scaling(dtype):
    graph = Graph.dense(-2000 * (1 - torch.eye(2)), torch.zeros(2))
    scores = torch.zeros(3, 30, 2, dtype=dtype)
    scores[1, :10, 1], scores[1, 10:, 0] = -90, -90
    assert log_likelihood(scores, graph).tolist() == pytest.approx([math.log(2), -900, math.log(2)])
    assert_matches_reference(scores, graph)
