"""`BaumWelch`: embedded re-estimation as a LightningModule."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hmmtorch.emissions.adaptation import map_adapt
from hmmtorch.emissions.base import Statistics
from hmmtorch.errors import InputError
from hmmtorch.features.cache import Example
from hmmtorch.formats.model_folder import under_prefix
from hmmtorch.graphs.units import leaves
from hmmtorch.losses.criteria import ml_loss
from hmmtorch.models.acoustic import AcousticModel, acoustic_model
from hmmtorch.models.edge_units import LEVELS, PhoneSharing
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.threads import threads_for_kernels
from hmmtorch.recognition.setup import DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.settings import check_range
from hmmtorch.text.lexicon import SILENCE
from hmmtorch.training.alignments import BatchExpectation
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.lightning_private import count_step, restart_unfinished_epoch
from hmmtorch.training.speech_task import SpeechTask

# For each frame in another unit's state. It is finite, since a corrected phone may be in no pronunciation.
_PENALTY = 1000.0


class LabelledPhones:
    """Which pdfs each frame may have. Under a label that is no unit, and in an altered copy, it may have any."""

    def __init__(self, model: Scorer) -> None:
        units, self._shift, self._length = model.units, model.frame_shift, model.frame_length
        states = {name: unit[1] for name, unit in {**units.hmms, **units.trees}.items()}
        self._numbers = {name: number for number, name in enumerate(states)}
        self._is_barred = torch.ones(len(states) + 1, units.pdf_count, dtype=torch.bool)
        self._is_barred[-1] = False
        for number, unit_states in enumerate(states.values()):
            self._is_barred[number, [pdf for state in unit_states for pdf in leaves(state)]] = False

    def penalties(self, examples: Sequence[Example], pdfs: Tensor, frames: int) -> Tensor:
        """What to take from the scores of the `pdfs` (B, K). (B, T, K)."""
        labels = np.full((len(examples), frames), -1)
        centres = np.arange(frames) * self._shift + self._length / 2
        for row, example in zip(labels, examples, strict=True):
            if example.utterance.phone_segments and example.augmentation is None:
                row[:] = self._numbers.get(SILENCE, -1)
                for label, *times in example.utterance.phone_segments:
                    row[slice(*np.searchsorted(centres, times))] = self._numbers.get(label, -1)
        columns = pdfs.cpu().clamp(min=0)[:, None]
        return _PENALTY * self._is_barred[torch.from_numpy(labels)[..., None], columns].to(pdfs.device)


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
        acoustic_scale: below 1, it flattens the E-step's posteriors, which keeps EM out of poor optima.
        shared_levels: for `model=edges`, how finely phones are told apart: by 1 their broad class, 2 their manner,
            3 their letter, or 4 their whole name. Those that are alike so far share their statistics.
        keep_boundaries: where a transcript gives the times of its phones, count only the paths that keep to them.

    Attributes:
        statistics: the emissions' sums in the last pass.
    """

    model: AcousticModel

    def __init__(
        self,
        recognizer: Recognizer,
        best_path: bool = False,
        map_prior_frames: float | None = None,
        decoding: DecodingSetup | None = None,
        acoustic_scale: float = 1.0,
        shared_levels: int | None = None,
        keep_boundaries: bool = False,
    ) -> None:
        super().__init__(recognizer, None if map_prior_frames is None else recognizer.model, decoding)
        if not isinstance(self.model, AcousticModel):
            raise InputError("BaumWelch re-estimates emissions, and this model is a network. Use SequenceTraining.")
        self.automatic_optimization = False
        self.best_path, self.map_prior_frames = best_path, map_prior_frames
        self.acoustic_scale = check_range("acoustic_scale", acoustic_scale, 1e-6, 1)
        self._labelled, self._sharing = LabelledPhones(self.model) if keep_boundaries else None, None
        if shared_levels is not None:
            self._sharing = PhoneSharing(self.model.units, check_range("shared_levels", shared_levels, 1, LEVELS, True))
        self.stored_arguments = {
            "best_path": best_path,
            "map_prior_frames": map_prior_frames,
            "acoustic_scale": acoustic_scale,
            "shared_levels": shared_levels,
            "keep_boundaries": keep_boundaries,
        }
        self.statistics: Statistics = {}
        # DDP refuses a module in which nothing takes a gradient.
        self.model.requires_grad_()

    def split(self, components: int) -> Recognizer:
        """Split the heaviest Gaussians until each state has `components`, or too few frames in the last pass.

        Args:
            components: the most Gaussians that a state may have.

        Returns:
            The recogniser, which has changed shape and so needs a new task.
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
        threads = threads_for_kernels() if model.kind == "diagonal" else nullcontext()
        with threads, torch.autocast(self.device.type, enabled=False):
            found = BatchExpectation.of(
                model, self.recognizer.lang, batch, self.best_path, partial(self._rescored, batch)
            )
            sums = found.step.statistics(model.emissions, found.observations, found.lengths)
            losses = -found.log_likelihood / self.acoustic_scale
            if totals := self.add_to_epoch(batch, batch_idx, losses, batch.features_for(model)[1], **sums):
                self._m_step(totals)

    def losses(self, batch: SpeechBatch, observations: Tensor, lengths: Tensor) -> Tensor:
        return ml_loss(self.recognizer.lang, self.model.score(observations, lengths), lengths, batch.words)

    def get_extra_state(self) -> Statistics:
        return self.statistics

    def set_extra_state(self, state: Statistics) -> None:
        self.statistics = state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        restart_unfinished_epoch(checkpoint)

    def _rescored(self, batch: SpeechBatch, scores: Tensor, pdfs: Tensor | None) -> Tensor:
        examples = [self.data.examples()[index] for index in batch.indices] if self._labelled and self.data else []
        is_labelled = batch.alignments is None and any(example.utterance.phone_segments for example in examples)
        if self._labelled and is_labelled and pdfs is not None:
            scores = scores - self._labelled.penalties(examples, pdfs, scores.shape[1])
        return scores if self.acoustic_scale == 1 else self.acoustic_scale * scores

    def _m_step(self, totals: Statistics) -> None:
        emissions, self.statistics = self.model.emissions, under_prefix("emissions", totals)
        if self.map_prior_frames is None:
            emissions.update(self._sharing(self.statistics, emissions) if self._sharing else self.statistics)
            self.model.transitions.update(totals["transitions"])
        else:
            adapted = map_adapt(acoustic_model(self.teacher, "adapt").emissions, self.statistics, self.map_prior_frames)
            emissions.load_state_dict(adapted.state_dict())
        count_step(self.trainer)
