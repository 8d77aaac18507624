"""Forbidden arcs, utterances without a path, rubbish in the padding, and long inputs, on every back end."""

import math
import tracemalloc

import pytest
import torch
from graph_kinds import dense, left_to_right, reading, results, word_loop
from torch.testing import assert_close

import hmmtorch as ht
from hmmtorch.ops.backends import choose_backend

KINDS = {"left to right": lambda generator: left_to_right(5, generator), "dense": lambda generator: dense(5, generator)}
every_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)
PER_UTTERANCE = ("log_likelihood", "posteriors", "best", "states", "by score")


def rows(found, index):
    return {name: value[index] for name, value in found.items() if name.endswith(PER_UTTERANCE)}


def by_weight(found):
    return {name: value for name, value in found.items() if not name.endswith(PER_UTTERANCE)}


@every_kind
def test_forbidden_arcs_and_scores_get_zero_gradients_and_no_nan(device, build):
    generator = torch.Generator().manual_seed(0)
    graph, scores = build(generator), torch.randn(1, 5, 5, generator=generator)
    graph.log_weight[1] = scores[0, 2, 1] = scores[0, :, 3] = -math.inf
    found = results(scores.to(device), graph)
    assert all(value.isfinite().all() for value in found.values())
    for op in "log_likelihood", "posteriors", "best":
        assert found[f"{op} by arc"][1] == 0 and not found[f"{op} by score"][scores.isinf()].any()
        assert found[f"{op} by arc"].any()


@every_kind
def test_no_path_no_frames_and_nan_in_padding_leave_the_batch_untouched(device, build):
    generator = torch.Generator().manual_seed(0)
    graph, scores = build(generator), torch.randn(4, 5, 5, generator=generator)
    graph.log_final[0], graph.log_init[1:] = -math.inf, -math.inf
    alone = results(scores[2:3, :4].to(device), graph)
    scores[0, 1], scores[1], scores[2, 4:], scores[3, 1:] = -math.inf, math.nan, math.nan, math.inf
    together = results(scores.to(device), graph, [3, 0, 4, 1])
    kept = {name: value[:4] if value.dim() else value for name, value in rows(together, 2).items()}
    assert_close((kept, by_weight(together)), (rows(alone, 0), by_weight(alone)), rtol=1e-6, atol=1e-6)
    for name, value in rows(together, [0, 1, 3]).items():
        assert (value == {"log_likelihood": -math.inf, "best": -math.inf, "states": -1}.get(name, 0)).all(), name
    assert not together["posteriors"][2, 4:].any() and not together["posteriors by score"][2, 4:].any()


@every_kind
@pytest.mark.parametrize("fault", [math.nan, math.inf])
def test_an_invalid_score_gives_nan_for_its_own_utterance_alone(device, build, fault):
    generator = torch.Generator().manual_seed(0)
    graph, scores = build(generator), torch.randn(2, 3, 5, generator=generator).to(device)
    scores[0, 1, 2] = fault
    for op in ht.log_likelihood, lambda *arguments: ht.viterbi(*arguments).score:
        found = op(scores, graph)
        assert found[0].isnan()
        assert_close(found[1:], op(scores[1:], graph))


def test_a_loss_on_an_impossible_utterance_sends_back_no_nan(device):
    scores = torch.zeros(2, 3, 5, device=device, requires_grad=True)
    ht.log_likelihood(scores, left_to_right(5), [3, 2]).square().sum().backward()
    assert scores.grad[0].any() and scores.grad.isfinite().all() and not scores.grad[1].any()


@pytest.mark.parametrize("shape", [(0, 4, 3), (2, 0, 3)])
def test_an_empty_batch_or_one_of_no_frames(device, shape):
    found = results(torch.zeros(shape, device=device), dense(3))
    assert found["log_likelihood"].tolist() == found["best"].tolist() == [-math.inf] * shape[0]
    assert found["posteriors"].shape == shape and not found["log_likelihood by arc"].any()


def test_a_graph_without_arcs_takes_one_frame(device):
    graph = ht.Graph.from_arcs([], [], torch.zeros(0), torch.tensor([0.25, 0.5]).log())
    found = results(torch.zeros(2, 2, 2, device=device), graph, [1, 2])
    assert found["log_likelihood"].exp().tolist() == pytest.approx([0.75, 0])
    assert found["states"].tolist() == [[1, -1], [-1, -1]]


def test_ties_go_to_the_lowest_state(device):
    for states in 3, 20:
        graph = ht.Graph.dense(torch.zeros(states, states), torch.zeros(states))
        assert ht.viterbi(torch.zeros(1, 3, states, device=device), graph).states.tolist() == [[0, 0, 0]]


def test_single_precision_posteriors_hold_over_10000_frames(device, is_interpreted, monkeypatch):
    if is_interpreted:
        pytest.skip("too many frames for Triton's interpreter")
    generator = torch.Generator().manual_seed(0)
    scores = (3 * torch.randn(2, 10_000, 60, generator=generator) - 100).to(device)
    graphs = [reading(graph, 60, generator) for graph in (left_to_right(300, generator), word_loop(26, generator))]
    # Only the CPU's tuned back end has a kernel of its own for a shared dense graph.
    is_tuned = choose_backend(device) == "numba"
    for graph in [ht.Graph.batch(graphs), *[dense(60, generator)] * is_tuned]:
        found = ht.posteriors(scores, graph).double().cpu()
        monkeypatch.setenv("HMMTORCH_BACKEND", "numba")
        assert_close(found, ht.posteriors(scores.double().cpu(), graph), rtol=0, atol=1e-4)


def test_checkpointing_changes_nothing(device, is_interpreted, monkeypatch):
    generator = torch.Generator().manual_seed(0)
    frames, words = (5, 2) if is_interpreted else (70, 26)
    graphs = [reading(graph, 4, generator) for graph in (left_to_right(4, generator), word_loop(words, generator))]
    scores = torch.randn(2, frames, 4, generator=generator, dtype=torch.float64).to(device)
    arguments = scores, ht.Graph.batch(graphs), [frames, frames * 4 // 5]
    whole = results(*arguments)
    monkeypatch.setattr("hmmtorch.ops.trellis.MEMORY_BOUND", 1)
    assert_close(results(*arguments), whole, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("op", [ht.posteriors, ht.viterbi])
def test_a_long_input_needs_far_less_memory_than_its_trellis(op, monkeypatch):
    monkeypatch.setenv("HMMTORCH_BACKEND", "numba")
    frames, graph = 20_000, reading(left_to_right(2000), 4)
    op(torch.zeros(1, 2, 4), graph)
    tracemalloc.start()
    op(torch.zeros(1, frames, 4), graph)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    # The lower limit shows that the kernel's own arrays are being counted.
    assert 1e6 < peak < 0.1 * frames * 2000 * 8
