"""Passes over the data that add up statistics, Baum-Welch among them."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from hmmtorch.emissions.base import Statistics, precise
from hmmtorch.models.reestimation import Expectation, em_statistics, em_update, expectation
from hmmtorch.ops.threads import threads_for_kernels
from hmmtorch.training.data import Batch, SpeechData
from hmmtorch.training.runner import Runner
from hmmtorch.training.state import TrainingState

Gather = Callable[[Batch, Tensor, Expectation], Statistics]
"""From a batch, its observations and its E-step to sums whose shapes are the same for every batch."""


class Accumulation(LightningModule):
    """Each epoch runs the E-step on every batch and leaves in `totals` the sums of `gather` over all processes.

    Beside those: `log_likelihood` and `frames` of the usable examples, and a count per example in `unusable`.
    """

    def __init__(self, state: TrainingState, gather: Gather, example_count: int, best_path: bool = False) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.model = state.model
        self.totals: Statistics = {}
        self._state, self._gather, self._example_count, self._best_path = state, gather, example_count, best_path

    def configure_optimizers(self) -> None:
        return None

    def on_train_epoch_start(self) -> None:
        self.model.eval()
        self.totals = {"unusable": precise(torch.zeros(self._example_count, device=self.device))}

    @torch.no_grad()
    def training_step(self, batch: Batch) -> None:
        observations = self._state.observations(batch)
        step = expectation(self.model, observations, batch.lengths, batch.graphs, batch.weights, self._best_path)
        usable = step.log_likelihood.isfinite() * precise(batch.weights)
        self.totals["unusable"].index_add_(0, torch.tensor(batch.indices, device=self.device), batch.weights - usable)
        sums = self._gather(batch, observations, step)
        sums["log_likelihood"] = (step.log_likelihood.nan_to_num(0, 0, 0) * usable).sum()
        sums["frames"] = (batch.lengths * usable).sum()
        for name, value in sums.items():
            self.totals[name] = self.totals[name].add_(value) if name in self.totals else precise(value).clone()

    def on_train_epoch_end(self) -> None:
        for name in sorted(self.totals):
            self.totals[name] = self.trainer.strategy.reduce(self.totals[name].contiguous(), reduce_op="sum").cpu()


def accumulate(
    state: TrainingState, data: SpeechData, runner: Runner, gather: Gather, best_path: bool = False
) -> Statistics:
    """One pass of `Accumulation`, which also notes in `state` the examples that could not be used."""
    data.use(state.model.units, state.lexicon)
    module = Accumulation(state, gather, len(data.examples), best_path)
    runner.fit(module, data)
    state.unusable = module.totals["unusable"].nonzero()[:, 0].tolist()
    return module.totals


def baum_welch_pass(state: TrainingState, data: SpeechData, runner: Runner, best_path: bool = False) -> Statistics:
    """One pass of embedded re-estimation, or of Viterbi training with `best_path`. Returns what was gathered."""

    def gather(batch: Batch, observations: Tensor, step: Expectation) -> Statistics:
        return em_statistics(state.model, observations, batch.lengths, step)

    # Other kinds are scored by torch's matrix products, which want its threads.
    with threads_for_kernels() if state.model.emissions.kind == "diagonal" else nullcontext():
        totals = accumulate(state, data, runner, gather, best_path)
    em_update(state.model, totals)
    return totals
