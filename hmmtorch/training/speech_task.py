"""What `BaumWelch` and `SequenceTraining` share: validation, checkpoints, and the sums of an epoch."""

import json
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import astuple, replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from hmmtorch.emissions.base import Statistics
from hmmtorch.errors import InputError
from hmmtorch.estimation.reestimation import summed
from hmmtorch.metrics.scoring import ErrorCounts, count_errors
from hmmtorch.models.kinds import restore_scorer
from hmmtorch.models.network import NetworkScorer
from hmmtorch.models.network_classes import allowing
from hmmtorch.models.scorer import Scorer
from hmmtorch.ops.padding import padded, unpadded
from hmmtorch.ops.processes import from_all_processes, sum_over_processes
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.data import SpeechDataModule, warn_of
from hmmtorch.training.reshaping import adapt_speakers
from hmmtorch.training.stored_task import StoredTask
from hmmtorch.training.training_set import DataState, TrainingSet


class SpeechTask(StoredTask):
    """Trains `recognizer` in place. A subclass gives `training_step` and `losses`.

    It logs `train/loss` and `val/loss` per frame, and `val/wer`, `val/correct` and `val/accuracy` in percent.

    Args:
        teacher: a model that the subclass reads and never changes. A copy is kept, and saved in checkpoints.
        decoding: what validation recognises. By default that is the recogniser's own grammar, at its own settings.

    Attributes:
        figures: the latest value of all that is logged for an epoch.
        problems: a line for each training utterance that no path of its transcript fitted in the last epoch.
        data_state: the alignments and the speakers' transforms of the training set.
    """

    engine_type = HmmEngine
    shuffled_batches = False
    needs_waves = False

    def __init__(self, recognizer: Recognizer, teacher: Scorer | None, decoding: DecodingSetup | None) -> None:
        super().__init__()
        if not isinstance(recognizer, Recognizer):
            raise InputError(f"{type(self).__name__} takes a Recognizer, not a {type(recognizer).__name__}.")
        if recognizer.hmm_engine("be trained") is not recognizer.engine:
            raise InputError(
                "This recogniser has a verifier, which would no longer fit it after training. "
                "Train Recognizer(recognizer.hmm_engine()), and then give that a new verifier."
            )
        self.recognizer, self.model, self.decoding = recognizer, recognizer.model, decoding
        self.figures: dict[str, float] = {}
        self.problems: list[str] = []
        self.data_state = DataState()
        # In a list, the teacher stays out of `parameters()`, and so out of DDP and of `train()`.
        self._teachers = [] if teacher is None else [deepcopy(teacher).eval().requires_grad_(False)]
        self._totals: Statistics = {}
        self._held_out_totals: Statistics = {}
        self._unusable: list[tuple[list[int], Tensor]] = []

    @property
    def data(self) -> SpeechDataModule | None:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        return data if isinstance(data, SpeechDataModule) else None

    @property
    def teacher(self) -> Scorer:
        return self._teachers[0].to(self.model.transitions.logits)

    def losses(self, batch: SpeechBatch, observations: Tensor, lengths: Tensor) -> Tensor:
        """(B,): each utterance's loss, which is not finite where no path of its transcript fits."""
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        if self.recognizer.model is not self.model:
            raise InputError("The recogniser has changed shape since this task was made. Make a new task for it.")
        super().setup(stage)
        # The data module computes features where the model is.
        self.recognizer.to(self.trainer.strategy.root_device)
        self.data_state = TrainingSet(self.recognizer, self.data).state if self.data else DataState()

    def on_fit_start(self) -> None:
        if self.model.adapts and not self.data_state.speaker_transforms:
            if self.data is None:
                raise InputError("This model is trained with a transform per speaker. Give fit a SpeechDataModule.")
            for _ in range(2):
                adapt_speakers(self.recognizer, self.data)
        self._totals, self._unusable = {}, []
        self.train()

    def on_before_batch_transfer(self, batch: SpeechBatch, dataloader_idx: int) -> SpeechBatch:
        return self.data_state.added_to(batch) if self.trainer.training else batch

    def add_to_epoch(
        self, batch: SpeechBatch, index: int, losses: Tensor, lengths: Tensor, **sums: Tensor
    ) -> Statistics:
        """Add a training batch to the epoch's totals. Returns them after its last batch, and before that nothing."""
        self._unusable.append((batch.indices, ~losses.isfinite() & (batch.weights > 0)))
        summed([sums | _loss_sums(batch, losses.detach(), lengths)], self._totals)
        if index + 1 < self.trainer.num_training_batches:
            return {}
        totals, self._totals = sum_over_processes(self._totals, self.trainer.world_size), {}
        if not totals["frames"] > 0:
            raise InputError(
                "No training recording is long enough for the states of its transcript, or training has diverged. "
                "Check that recordings and transcripts match; lower model.states, or the learning rate."
            )
        self._report_unusable()
        self._log_figures({"train/loss": float(totals["loss"] / totals["frames"])})
        return totals

    def on_validation_epoch_start(self) -> None:
        engine = self.recognizer.hmm_engine()
        self._validation_engine = self.decoding.monitoring_engine(engine) if self.decoding else engine
        self._held_out_totals = {}

    @torch.inference_mode(False)
    @torch.no_grad()
    def validation_step(self, batch: SpeechBatch, batch_idx: int) -> None:
        engine, lexicon = self._validation_engine, self.recognizer.lang.lexicon
        features, lengths = batch.features_for(self.model)
        speakers = batch.speakers if self.decoding is None or self.decoding.config.speakers else None
        with torch.autocast(self.device.type, enabled=False):
            observations = engine.observations(unpadded(features, lengths), speakers)
            results = engine.decode(observations, confidences=False)
        counts = ErrorCounts()
        for words, result in zip(batch.words, results, strict=True):
            said = self.decoding.spoken(words) if self.decoding else words
            counts += count_errors(*map(engine.lexicon.spelled, (said, [word.text for word in result.words])))
        # An utterance with a word that the lexicon lacks has errors, but no loss.
        known = [all(map(lexicon.find, words)) for words in batch.words]
        scored = replace(batch, words=[words if known[row] else () for row, words in enumerate(batch.words)])
        losses = self.losses(scored, *padded(observations)).where(lengths.new_tensor(known).bool(), torch.nan)
        errors = {"errors": batch.weights[0] * batch.weights.new_tensor(astuple(counts))}
        summed([errors | _loss_sums(batch, losses, lengths)], self._held_out_totals)

    def on_validation_epoch_end(self) -> None:
        if totals := sum_over_processes(self._held_out_totals, self.trainer.world_size):
            counts, name = ErrorCounts(*totals["errors"].long().tolist()), "test" if self.trainer.testing else "val"
            self._log_figures({f"{name}/loss": float(totals["loss"] / totals["frames"].clamp(min=1))})
            self._log_figures({f"{name}/{rate}": getattr(counts, rate) for rate in ("wer", "correct", "accuracy")})

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Only text and tensors are added, so that the checkpoint loads with `weights_only=True`.
        super().on_save_checkpoint(checkpoint)
        checkpoint["teachers"] = [(json.dumps(model.describe()), model.state_dict()) for model in self._teachers]
        checkpoint["problems"], checkpoint["data_state"] = self.problems, self.data_state.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._teachers = [
            self._restored(json.loads(text), state).requires_grad_(False) for text, state in checkpoint["teachers"]
        ]
        self.problems = checkpoint["problems"]
        self.data_state.load_state_dict(checkpoint["data_state"])

    def _restored(self, description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Scorer:
        """A user's own class is not imported again: the present teacher's network takes the weights."""
        teacher = self._teachers[0] if self._teachers else None
        with allowing(network=deepcopy(teacher.network if isinstance(teacher, NetworkScorer) else teacher)):
            return restore_scorer(description, state)

    def _log_figures(self, figures: Mapping[str, float]) -> None:
        self.figures |= figures
        for name, value in figures.items():
            shown = name.endswith(("loss", "wer"))
            self.log(name, value, prog_bar=shown, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def _report_unusable(self) -> None:
        indices = [index for in_batch, _ in self._unusable for index in in_batch]
        flags, self._unusable = torch.cat([flags for _, flags in self._unusable]).tolist(), []
        if self.data is not None:
            unusable = from_all_processes(list(compress(indices, flags)), self.trainer.world_size)
            self.problems = [
                f"{example.utterance.place}: {example.frames} frames are too few for the states of its transcript, "
                "or sound nothing like them. It was left out; check that the transcript is this recording's."
                for example in map(self.data.examples().__getitem__, sorted(unusable))
                if example.augmentation is None
            ]
            warn_of(self.problems)


def _loss_sums(batch: SpeechBatch, losses: Tensor, lengths: Tensor) -> Statistics:
    weights = losses.isfinite() * batch.weights
    return {"loss": (losses.nan_to_num(0, 0, 0) * weights).sum(), "frames": (lengths * weights).sum()}
