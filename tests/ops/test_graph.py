import dataclasses

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import hmmtorch as ht

WEIGHTS = torch.zeros(2)
GRAPH, SCORES = ht.Graph.dense(torch.zeros(2, 2), WEIGHTS), torch.zeros(3, 4, 2)
MISTAKES = {
    "log_trans must be square": lambda: ht.Graph.dense(torch.zeros(2, 3), WEIGHTS),
    r"log_init must have shape \(2,\)": lambda: ht.Graph.dense(torch.zeros(2, 2), torch.zeros(3)),
    r"dst\[1\] is 2, but the graph's states run from 0 to 1": lambda: ht.Graph.from_arcs(
        [0, 1], [1, 2], WEIGHTS, WEIGHTS
    ),
    "src must hold integers": lambda: ht.Graph.from_arcs([0.5, 1], [1, 1], WEIGHTS, WEIGHTS),
    "pdf holds -1": lambda: ht.Graph.from_arcs([0, 1], [1, 1], WEIGHTS, WEIGHTS, pdf=[0, -1]),
    "at least one state": lambda: ht.Graph.from_arcs([], [], [], []),
    "one or more graphs": lambda: ht.Graph.batch([]),
    r"pass scores\[None\]": lambda: ht.posteriors(SCORES[0], GRAPH),
    "floating-point tensor": lambda: ht.posteriors(SCORES.long(), GRAPH),
    "Join several with Graph.batch": lambda: ht.viterbi(SCORES, [GRAPH] * 3),
    "2 graphs for 3 utterances": lambda: ht.viterbi(SCORES, ht.Graph.batch([GRAPH] * 2)),
    "4 columns, but the graph has 2 states": lambda: ht.log_likelihood(SCORES.mT, GRAPH),
    r"lengths must have shape \(3,\)": lambda: ht.log_likelihood(SCORES, GRAPH, [4]),
    "do not fit together": lambda: ht.viterbi(SCORES, dataclasses.replace(GRAPH, dst=GRAPH.dst[1:])),
}
OUT_OF_BOUNDS = {
    r"lengths\[1\] is 5": ({}, [4, 5, 4]),
    r"lengths\[2\] is -1": ({}, [4, 4, -1]),
    r"pdf\[1\] is 2": ({"pdf": torch.tensor([0, 2])}, None),
    r"src\[3\] is 7": ({"src": torch.tensor([0, 0, 1, 7])}, None),
    "arc_counts must": ({"arc_counts": torch.tensor([9])}, None),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(ht.InputError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("message", OUT_OF_BOUNDS)
def test_no_kernel_sees_an_index_out_of_bounds(device, message):
    change, lengths = OUT_OF_BOUNDS[message]
    for op in ht.log_likelihood, ht.viterbi:
        with pytest.raises(ht.InputError, match=message):
            op(SCORES.to(device), dataclasses.replace(GRAPH, **change), lengths)


def test_lists_arrays_and_strided_tensors_give_what_plain_tensors_give():
    weights = torch.randn(3, 2, generator=torch.Generator().manual_seed(0))
    scores = torch.randn(2, 4, 3, generator=torch.Generator().manual_seed(1)).permute(2, 1, 0)
    expected = ht.posteriors(scores.contiguous(), ht.Graph.dense(weights[:2], weights[2]), torch.tensor([4, 2, 3]))
    graph = ht.Graph.dense(weights[:2].double().numpy(), weights[2].tolist())
    assert_close(ht.posteriors(scores, graph, np.array([3, 2, 4], np.int16)[::-1]), expected)
