"""`BaumWelch`: embedded re-estimation as a LightningModule."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from hmmtorch.decoding.setup import DecodingSetup
from hmmtorch.emissions.adaptation import map_adapt
from hmmtorch.emissions.base import Statistics
from hmmtorch.errors import InputError
from hmmtorch.formats.model_folder import under_prefix
from hmmtorch.ops.threads import threads_for_kernels
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.alignments import BatchExpectation
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.criteria import ml_loss
from hmmtorch.training.resuming import restart_unfinished_epoch
from hmmtorch.training.speech_task import SpeechTask


class BaumWelch(SpeechTask):
    """An epoch is one pass: the E-step on every batch, then the M-step, and then any validation.

    The M-step is the one step of the epoch that Lightning counts, so `max_steps` counts passes too. The loss is the
    negative log-likelihood per frame. EM takes no part in mixed precision. It sums over all paths of each
    transcript, or after `alignments.realign` over those in a band about the alignment, which is far quicker.

    Args:
        recognizer: is trained in place.
        best_path: count only each utterance's best path, which is Viterbi training.
        map_prior_frames: adapt only the means, by MAP, with each of the present ones counting as this many frames.
        decoding: what validation recognises, if not the recogniser's own grammar.

    Attributes:
        statistics: the emissions' sums in the last pass.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        best_path: bool = False,
        map_prior_frames: float | None = None,
        decoding: DecodingSetup | None = None,
    ) -> None:
        super().__init__(recognizer, None if map_prior_frames is None else recognizer.model, decoding)
        if self.model.network is not None:
            raise InputError("BaumWelch re-estimates emissions, and this model is a network. Use SequenceTraining.")
        self.automatic_optimization = False
        self.best_path, self.map_prior_frames = best_path, map_prior_frames
        self.statistics: Statistics = {}
        # DDP refuses a module in which nothing takes a gradient.
        self.model.requires_grad_()

    def split(self, components: int) -> Recognizer:
        """Split the heaviest Gaussians until each state has `components`, or too few frames in the last pass.

        Returns the recogniser, which has changed shape and so needs a new task.
        """
        statistics = {name: sums.to(self.model.device) for name, sums in self.statistics.items()}
        self.recognizer.reshape(emissions=self.model.emissions.grow(components, statistics or None))
        return self.recognizer

    def configure_optimizers(self) -> None:
        return None

    def on_train_start(self) -> None:
        self.eval()

    @torch.no_grad()
    def training_step(self, batch: SpeechBatch, batch_idx: int) -> None:
        model = self.model
        # Other kinds are scored by torch's matrix products, which want its threads.
        threads = threads_for_kernels() if model.emissions.kind == "diagonal" else nullcontext()
        with threads, torch.autocast(self.device.type, enabled=False):
            found = BatchExpectation.of(model, self.recognizer.lang, batch, self.best_path)
            sums = found.step.statistics(model.emissions, found.observations, found.lengths)
            if totals := self.add_to_epoch(
                batch, batch_idx, -found.log_likelihood, batch.features_for(model)[1], **sums
            ):
                self._m_step(totals)

    def losses(self, batch: SpeechBatch, observations: Tensor, lengths: Tensor) -> Tensor:
        graphs = self.recognizer.lang.training_graphs(batch.words)
        return ml_loss(
            self.model.emissions(observations, lengths), graphs, self.model.transitions(), lengths, torch.inf
        )

    def get_extra_state(self) -> Statistics:
        return self.statistics

    def set_extra_state(self, state: Statistics) -> None:
        self.statistics = state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        restart_unfinished_epoch(checkpoint)

    def _m_step(self, totals: Statistics) -> None:
        emissions, self.statistics = self.model.emissions, under_prefix("emissions", totals)
        if self.map_prior_frames is None:
            emissions.update(self.statistics)
            self.model.transitions.update(totals["transitions"])
        else:
            adapted = map_adapt(self.teacher.emissions, self.statistics, self.map_prior_frames)
            emissions.load_state_dict(adapted.state_dict())
        # Lightning counts an optimiser's steps, and saves no checkpoint until the count has moved.
        steps = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
        steps.increment_ready()
        steps.increment_completed()
