"""Lattice-free MMI's denominator with its gradient, against Kaldi's `chain` library and a batched loop in plain torch.

The graph is `MMILoss`'s own, for the transcripts of librispeech/train in the chain topology. The loop works on scaled
probabilities, with one matrix product a frame, sparse or dense as is faster; autograd gives its gradient. Kaldi, which
has no threads, is timed if its programs are on the PATH, with headers and libraries as conda-forge installs them.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import hmmtorch as ht
from benchmarks.timing import Row
from hmmtorch.ops.device_check import best_times

BATCH, FRAMES, REPEATS = 32, 150, 5
# Kaldi's paths begin and end in any state, so only the frames far from both ends have the same posteriors.
COMPARED_FRAMES = slice(50, 100)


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

    def gradient(matrix: Tensor | None = None) -> Tensor:
        total = ht.log_likelihood(scores, graph) if matrix is None else by_loop(scores, graph, matrix)
        return torch.autograd.grad(total.sum(), scores)[0]

    torch.testing.assert_close(gradient(), gradient(steps), rtol=0, atol=1e-4)
    ours, *loops = best_times(*(partial(gradient, matrix) for matrix in (None, steps, steps.to_dense())), repeats=2)
    work = f"MMI's denominator, {states:,} states and {len(graph.src):,} arcs, batch {BATCH}, {FRAMES} frames"
    program, note = shutil.which("nnet3-chain-train"), "sparse {:.3g} s, dense {:.3g} s".format(*loops)
    # The loop stands in for Kaldi where that cannot be timed.
    yield Row(work, "a torch loop", ours, min(loops), None if program else 10, note=note)
    if not program:
        print("mmi: Kaldi's programs are not on the PATH, so it is not compared.", file=sys.stderr)
    elif threads == 1:
        yield against_kaldi(Path(program).parents[1], graph, scores.detach(), gradient)


def by_loop(scores: Tensor, graph: ht.Graph, steps: Tensor) -> Tensor:
    entry, total = graph.log_init.detach().exp()[:, None], scores.new_zeros(())
    for frame in scores.exp().permute(1, 2, 0):
        reached = entry * frame[graph.pdf]
        mass = reached.sum(0)
        reached, total = reached / mass, total + mass.log()
        entry = steps @ reached
    return total + (graph.log_final.detach().exp() @ reached).log()


def against_kaldi(prefix: Path, graph: ht.Graph, scores: Tensor, ours: Callable[[], Tensor]) -> Row:
    """Kaldi's arcs emit, so each reads the column of the state that it leads to. State 0 is its start."""
    first = graph.log_init.isfinite().nonzero()[:, 0]
    src, dst = torch.cat([torch.full_like(first, -1), graph.src]), torch.cat([first, graph.dst])
    arcs = [src + 1, dst + 1, graph.pdf[dst], torch.cat([graph.log_init[first], graph.log_weight]).detach()]
    with tempfile.TemporaryDirectory() as scratch:
        timer, arc_file, score_file, result = (Path(scratch, name) for name in ("timer", "arcs", "scores", "gradient"))
        np.savetxt(arc_file, np.stack(arcs, 1), "%d %d %d %.9g")
        scores.transpose(0, 1).numpy().tofile(score_file)
        subprocess.run(_compile_command(prefix, timer), check=True)
        command = list(map(str, [timer, arc_file, score_file, *scores.shape, result]))
        mine, theirs = [], []
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as kaldi:
            assert kaldi.stdin and kaldi.stdout
            for _ in range(REPEATS):
                print(file=kaldi.stdin, flush=True)
                seconds, states = kaldi.stdout.readline().split()
                theirs.append(float(seconds))
                mine += best_times(ours, repeats=1)
        gradient = torch.from_numpy(np.fromfile(result, np.float32)).view(FRAMES, BATCH, -1).transpose(0, 1)
    torch.testing.assert_close(ours()[:, COMPARED_FRAMES], gradient[:, COMPARED_FRAMES], rtol=0, atol=1e-3)
    return Row("The same", "Kaldi's chain", min(mine), min(theirs), 3, note=f"minimised to {states} states for Kaldi")


def _compile_command(prefix: Path, program: Path) -> list[str]:
    """For our timer, which calls the installed libraries."""
    headers = [f"-I{prefix}/include", f"-I{prefix}/include/kaldi", "-DOPENFST_VER=10800", "-DHAVE_OPENBLAS"]
    names = "kaldi-chain", "kaldi-cudamatrix", "kaldi-matrix", "kaldi-base", "fst"
    libraries = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", *(f"-l{name}" for name in names)]
    source = Path(__file__).with_name("kaldi_denominator.cc")
    return ["c++", "-O2", "-w", "-std=c++17", *headers, str(source), "-o", str(program), *libraries]
