"""The inference ops against `ctc_loss`, hmmlearn and pomegranate, on equal models and ready-made scores."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.timing import Row
from hmmtorch.ops.device_check import Job, best_times, ctc_jobs, finished, posterior_gap
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import posteriors, viterbi

BATCH, FRAMES, LABELS = 16, 500, 60
DEVICES = ["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"]


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    torch.set_num_threads(threads)
    for device in DEVICES:
        yield _against_ctc(device)
        for states in 8, 64, 256:
            yield from _against_dense_peers(states, device)


def _against_ctc(device: str) -> Row:
    work = f"Forward, backward, posteriors; left to right, {2 * LABELS + 1} states ({device})"
    jobs = ctc_jobs(BATCH, FRAMES, LABELS, device)
    assert posterior_gap(*jobs) < 5e-3, "ctc_loss disagrees"
    mine, peer = best_times(*jobs, repeats=20)
    return Row(work, "ctc_loss", mine, peer, target=10 if device == "cpu" else None)


def _against_dense_peers(states: int, device: str) -> Iterator[Row]:
    generator = torch.Generator().manual_seed(states)
    transitions = torch.randn(states + 1, states, generator=generator, dtype=torch.float64).softmax(1)
    scores = torch.randn(BATCH, FRAMES, states, generator=generator).to(device)
    graph = Graph.dense(transitions[1:].log().float(), transitions[0].log().float()).to(device)
    peers = {
        **{f"hmmlearn ({mode})": _hmmlearn(mode, transitions, scores) for mode in ("scaling", "log")},
        "pomegranate": _pomegranate(transitions, scores),
    }
    ours = {"Forward, backward, posteriors": lambda: posteriors(scores, graph)}
    ours["Viterbi"] = lambda: viterbi(scores, graph).states
    for index, (work, job) in enumerate(ours.items()):
        answer, times = job().cpu(), {}
        for name, jobs in peers.items():
            if device == "cpu" or name == "pomegranate":
                start = time.perf_counter()
                theirs = torch.as_tensor(jobs[index]()).cpu()
                times[name] = time.perf_counter() - start
                # pomegranate's float32 totals cost it some accuracy, and break near ties another way.
                assert ((theirs.reshape(answer.shape) - answer).abs() > 5e-3).float().mean() < 0.01, f"{name} disagrees"
        # A peer that is far behind on its first run is not run again: hmmlearn's log mode takes 10 s on 256 states.
        close = [name for name in times if times[name] < 4 * min(times.values())]
        repeats = min(max(round(1 / min(times.values())), 1), 50)
        contenders = [finished(contender, device) for contender in (job, *(peers[name][index] for name in close))]
        # Each runs twice in its turn, so that its second run finds the CPU's caches as it would in a loop of its own.
        measured = best_times(*(contender for contender in contenders for _ in range(2)), repeats=repeats)
        cold, (mine, *others) = measured[::2], map(min, measured[::2], measured[1::2])
        times.update(zip(close, others, strict=True))
        fastest = min(times, key=times.__getitem__)
        note = ", ".join(f"{name} {seconds:.3g} s" for name, seconds in times.items() if name != fastest)
        note = "; ".join(filter(None, [note, f"{min(cold[1:]) / cold[0]:.1f} times on cold CPU caches"]))
        target = 3 if device == "cpu" else None
        yield Row(f"{work}; dense, {states} states ({device})", fastest, mine, times[fastest], target, note=note)


def _hmmlearn(mode: str, transitions: Tensor, scores: Tensor) -> tuple[Job, Job]:
    from hmmlearn.base import BaseHMM

    class GivenScores(BaseHMM):
        def _compute_log_likelihood(self, frames: np.ndarray) -> np.ndarray:
            return frames

    model = GivenScores(len(transitions) - 1, implementation=mode)
    model.startprob_, model.transmat_ = transitions[0].numpy(), transitions[1:].numpy()
    frames, lengths = scores.flatten(0, 1).double().cpu().numpy(), [FRAMES] * BATCH
    return lambda: model.predict_proba(frames, lengths), lambda: model.predict(frames, lengths)


def _pomegranate(transitions: Tensor, scores: Tensor) -> tuple[Job, Job]:
    from pomegranate.distributions import Normal
    from pomegranate.hmm import DenseHMM

    states = len(transitions) - 1
    unused = [Normal([0.0], [1.0], covariance_type="diag") for _ in range(states)]
    ends = torch.full((states,), 1 / states)
    model = DenseHMM(unused, transitions[1:].float(), transitions[0].float(), ends).to(scores.device)

    # Its `predict_proba` also counts every transition, which would be more work than ours.
    def occupancy() -> Tensor:
        return (model.forward(emissions=scores) + model.backward(emissions=scores)).softmax(2)

    return occupancy, lambda: model.viterbi(emissions=scores)
