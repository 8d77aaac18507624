"""Lattice-free MMI's denominator with its gradient, against a batched loop over frames in plain torch.

The graph is `MMILoss`'s own, for the transcripts of librispeech/train in the chain topology. The loop works on scaled
probabilities, with one matrix product a frame, sparse or dense as is faster; autograd gives its gradient.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import hmmtorch as ht
from benchmarks.timing import Row
from hmmtorch.ops.device_check import best_times

BATCH, FRAMES = 32, 150


def denominator(data: Path) -> ht.Graph:
    corpus = ht.load_corpus("folder", root=data / "librispeech", lexicon=data / "english/cmudict.dict")
    return ht.MMILoss(ht.Lang(corpus.lexicon, "chain"), [u.words for u in corpus.train]).denominator()


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        return
    graph = denominator(data)
    states, generator = len(graph.pdf), torch.Generator().manual_seed(0)
    scores = (3 * torch.randn(BATCH, FRAMES, int(graph.pdf.max()) + 1, generator=generator)).requires_grad_()
    ends, weights = torch.stack([graph.dst, graph.src]), graph.log_weight.detach().exp()
    steps = torch.sparse_coo_tensor(ends, weights, (states, states), check_invariants=True).coalesce()

    def gradient(matrix: Tensor | None) -> Tensor:
        total = ht.log_likelihood(scores, graph) if matrix is None else by_loop(scores, graph, matrix)
        return torch.autograd.grad(total.sum(), scores)[0]

    torch.testing.assert_close(gradient(None), gradient(steps), rtol=0, atol=1e-4)
    ours, *loops = best_times(*(partial(gradient, own) for own in (None, steps, steps.to_dense())), repeats=2)
    work = f"MMI's denominator, {states:,} states and {len(graph.src):,} arcs, batch {BATCH}, {FRAMES} frames"
    yield Row(work, "a torch loop", ours, min(loops), 10, note="sparse {:.3g} s, dense {:.3g} s".format(*loops))


def by_loop(scores: Tensor, graph: ht.Graph, steps: Tensor) -> Tensor:
    entry, total = graph.log_init.detach().exp()[:, None], scores.new_zeros(())
    for frame in scores.exp().permute(1, 2, 0):
        reached = entry * frame[graph.pdf]
        mass = reached.sum(0)
        reached, total = reached / mass, total + mass.log()
        entry = steps @ reached
    return total + (graph.log_final.detach().exp() @ reached).log()
