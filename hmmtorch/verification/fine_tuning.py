"""`VerifierTraining`: gradient training of a verifier, and of its recogniser, on the confidences that a user gets."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.ops.padding import padded, unpadded
from hmmtorch.ops.processes import from_all_processes
from hmmtorch.recognition.engine import Observed
from hmmtorch.recognizer import Recognizer
from hmmtorch.settings import check_names
from hmmtorch.training import parameters
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.competitors import Competitors
from hmmtorch.training.config import CriterionConfig
from hmmtorch.training.gradient_task import GradientTask, MakeOptimizer, ParameterGroups
from hmmtorch.verification import measures
from hmmtorch.verification.config import FineTuning
from hmmtorch.verification.data import VerifierDataModule
from hmmtorch.verification.engine import VerifiedEngine
from hmmtorch.verification.evidence import Criterion, Evidence
from hmmtorch.verification.perturbation import Perturbation
from hmmtorch.verification.source_training import fit_sources, weight_groups
from hmmtorch.verification.trials import digests
from hmmtorch.verification.verifier import Verdict, Verifier, is_dictation

# A network's weights are far smaller than a Gaussian's mean, which is kept in standard deviations.
_NETWORK_RATE_SHARE = 0.05
_PRETRAINED_RATE_SHARE = parameters.PRETRAINED_RATE / FineTuning().recognizer_learning_rate
# In connected speech a full perturbation spoils nearly every sentence, and the recogniser gets worse on clean ones.
_CONNECTED_PERTURBATION, _CONNECTED_MMI = 0.4, 10.0
# These belong to the Trainer, to the data module, or to the sources' first training.
_SET_ELSEWHERE = {"frozen", "steps", "max_epochs", "verdict_share", "batch_words", "align_every", "learning_rate"}


class VerifierTraining(GradientTask):
    """Trains a verified `recognizer` in place. Afterwards, set its threshold again with `recognizer.calibrated`.

    The loss is on the fused probability of each word and each utterance. The sources' own losses are added, and so is
    MMI where the recogniser learns, since a verdict alone is content with errors that are easy to see; but not for
    Gaussians under an n-gram model of over 1,000 words. Dropout and batch statistics are off, so that a step is the
    same for any number of processes.

    It logs `train/loss`, `val/loss` (the verdict's, per utterance), and `val/eer` in percent.

    Args:
        recognizer: one with a verifier.
        frozen: what stays as it is: `fusion`; `sources`, or any of them by name; `all` of the recogniser, or its
            `front_end`, `transitions`, `emissions`, `means`, `variances`, `weights` or `network`. By default the
            recogniser stays, and so do its words; `["front_end"]` trains end to end.
        sources: further sources of evidence to add and train, by name.
        costs: of a false rejection and a false acceptance, for the criterion `mve`.
        seed: for the perturbation of each utterance.
        optimizer: makes your own optimiser from the parameter groups, in place of AdamW.
        config: the recipe's whole `fine_tuning` section.
        settings: any others under `fine_tuning` in conf/verifier.yaml, such as `verdict_learning_rate`.
    """

    engine_type = VerifiedEngine
    shuffled_batches = True
    rate_settings = "verdict_learning_rate and recognizer_learning_rate"

    def __init__(
        self,
        recognizer: Recognizer,
        frozen: Sequence[str] = ("all",),
        *,
        sources: Mapping[str, Evidence] | None = None,
        costs: tuple[float, float] = (1.0, 1.0),
        seed: int = 0,
        optimizer: MakeOptimizer | None = None,
        config: FineTuning | None = None,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not isinstance(recognizer, Recognizer):
            raise InputError(f"VerifierTraining takes a Recognizer, not a {type(recognizer).__name__}.")
        self.use_optimizer(optimizer)
        usual = FineTuning()
        check_names("", settings, sorted(vars(usual).keys() - _SET_ELSEWHERE))
        self.config = FineTuning.from_dict((config or usual).to_dict() | settings)
        self.criterion, self.seed = Criterion(self.config.criterion, *costs), seed
        verifier, self._new_sources = recognizer.verifier.replaced(), list((sources or {}).values())
        for name, source in (sources or {}).items():
            verifier.add_source(name, source)
        self.verifier, self.trained = trainable(verifier, frozen, "fine_tuning.frozen" if config else "frozen")
        if not self.trained:
            raise InputError(f"frozen=[{','.join(frozen)}]: leaves nothing to train. Freeze less.")
        self._trains_recognizer = any(name.startswith("model.") for name in self.trained)
        idle = sorted(settings.keys() & {"recognizer_learning_rate", "front_end_learning_rate"})
        if idle and not self._trains_recognizer:
            raise InputError(f'{idle[0]}: has no effect while the recogniser is frozen. Give frozen=["front_end"].')
        changed = {k: v for k, v in vars(self.config).items() if k not in _SET_ELSEWHERE and v != getattr(usual, k)}
        self.stored_arguments = {"frozen": frozen, "costs": costs, "seed": seed, **changed}
        self.recognizer, recognizer.engine = recognizer, VerifiedEngine(self.verifier)
        self.needs_waves = any(f"model.{name}" in self.trained for name in self.verifier.model.parts()["front_end"])
        self._perturbation: Perturbation | None = None
        self._scored: list[tuple[list[float], list[bool], float]] = []

    @property
    def data(self) -> VerifierDataModule:
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if not isinstance(data, VerifierDataModule):
            raise InputError("VerifierTraining learns from other sounds too. Give fit a VerifierDataModule.")
        return data

    def on_fit_start(self) -> None:
        verifier, trials = self.verifier, self.data.trials()
        verifier.fitted_on |= digests(trials)
        is_connected = median(len(trial.reference) for trial in trials if trial.reference) > 1
        strength = self.config.perturbation * (_CONNECTED_PERTURBATION if is_connected else 1)
        self._mmi_weight = self.config.mmi_weight * (_CONNECTED_MMI if is_connected else 1)
        if is_dictation(verifier.engine) and not verifier.model.is_end_to_end:
            # Over a phone bigram in every context, MMI's denominator takes many times as long as the speech lasts.
            self._mmi_weight = 0
        self._perturbation = replace(self._perturbation or Perturbation.of(verifier, trials, 0), strength=strength)
        if self._new_sources and not self.trainer.ckpt_path:
            fit_sources(verifier, self._new_sources, self.data)
        self._new_sources = []
        self.train()

    def on_train_start(self) -> None:
        self.eval()

    def parameter_groups(self) -> ParameterGroups:
        config, model = self.config, self.verifier.model
        pretrained, network = parameters.pretrained_parameters(model), set(model.parts()["network"])
        # A checkpoint's optimiser is matched to these groups by their order.
        rates = {
            "pretrained": config.recognizer_learning_rate * _PRETRAINED_RATE_SHARE,
            "front_end": config.front_end_learning_rate,
            "network": config.recognizer_learning_rate * _NETWORK_RATE_SHARE,
            "model": config.recognizer_learning_rate,
            "confidence": config.verdict_learning_rate,
        }
        members = defaultdict(list)
        for name, parameter in self.trained.items():
            group, _, inner_name = name.partition(".")
            if group == "model" and inner_name in network:
                group = "network"
            elif name.startswith("model.front_end."):
                group = "front_end"
            members["pretrained" if parameter in pretrained else group].append(parameter)
        groups = [{"params": members[group], "lr": rate} for group, rate in rates.items()]
        return groups + weight_groups(members["sources"], config.verdict_learning_rate, config.weight_decay)

    def separately_clipped(self) -> Sequence[nn.Module]:
        return [self.verifier.model, self.verifier.confidence, *self.verifier.sources.values()]

    def batch_loss(self, batch: SpeechBatch, batch_idx: int) -> Tensor:
        assert self._perturbation is not None
        config, references = self.config, self._references(batch, "train")
        # A fixed divisor makes the loss a plain sum, which processes can share.
        criterion = replace(self.criterion, count=self.data.batch_words)
        with torch.autocast(self.device.type, enabled=False):
            observations, lengths = self._observations(batch)
            seeds = [(self.seed, self.current_epoch, index) for index in batch.indices]
            observations = self._perturbation(observations, lengths, seeds)
            verdict, _, loss = self._judged(observations, lengths, references, criterion)
            for name in self.verifier.confidence["trained"].sources if config.source_weight else ():
                if (source := self.verifier.sources[name]).learns:
                    loss = loss + config.source_weight * sum(source.loss(words, criterion) for words in verdict.batches)
            if self._mmi_weight and self._trains_recognizer:
                loss = loss + self._mmi_weight * self._mmi_loss(batch, observations, lengths) / self.data.batch_words
        # DDP averages over processes, whose shares of a batch differ in size.
        loss = loss * batch.weights[0] * self.trainer.world_size
        self.log("train/loss", loss.detach(), prog_bar=True, batch_size=1, sync_dist=True)
        return loss

    @torch.inference_mode(False)
    @torch.no_grad()
    def validation_step(self, batch: SpeechBatch, batch_idx: int) -> None:
        references = self._references(batch, "test" if self.trainer.testing else "validation")
        with torch.autocast(self.device.type, enabled=False):
            summed = replace(self.criterion, count=1)
            verdict, right, loss = self._judged(*self._observations(batch), references, summed)
        if batch.weights[0] > 0:
            self._scored.append((verdict.log_odds.tolist(), right.tolist(), float(loss)))

    def on_validation_epoch_end(self) -> None:
        scored, self._scored = from_all_processes(self._scored, self.trainer.world_size), []
        if scored:
            log_odds, right, losses = (np.hstack(column) for column in zip(*scored, strict=True))
            name, curve = "test" if self.trainer.testing else "val", measures.error_curve(log_odds, right)
            figures = {"loss": losses.sum() / len(right), "eer": 100 * measures.equal_error_rate(curve)}
            self.log_dict({f"{name}/{key}": value for key, value in figures.items()}, prog_bar=True, sync_dist=True)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The features' first moments are kept, since a front-end that learns would give others."""
        super().on_save_checkpoint(checkpoint)
        checkpoint["moments"] = self._perturbation and (self._perturbation.centre, self._perturbation.scale)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        if checkpoint["moments"]:
            centre, scale = checkpoint["moments"]
            self._perturbation = Perturbation(self.verifier.scope, centre, scale, 0)

    def _references(self, batch: SpeechBatch, name: str) -> list[tuple[str, ...]]:
        trials = self.data.trials(name)
        return [trials[index].reference for index in batch.indices]

    def _observations(self, batch: SpeechBatch) -> tuple[Tensor, Tensor]:
        if not self.verifier.model.adapts:
            return batch.observations(self.verifier.model)
        features, lengths = batch.features_for(self.verifier.model)
        return padded(self.verifier.engine.observations(unpadded(features, lengths)))

    def _judged(
        self, observations: Tensor, lengths: Tensor, references: Sequence[Sequence[str]], criterion: Criterion
    ) -> tuple[Verdict, Tensor, Tensor]:
        """The verdict, whether each utterance was recognised right (B,), and the loss on words and utterances."""
        verdict = self.verifier(list(map(Observed, unpadded(observations, lengths))), references=references)
        words, utterances = (right.to(self.device) for right in self.verifier.labels(verdict.clips, references))
        loss = criterion.of_claims(verdict.word_log_odds, words) + criterion.of_claims(verdict.log_odds, utterances)
        return verdict, utterances, loss

    def _mmi_loss(self, batch: SpeechBatch, observations: Tensor, lengths: Tensor) -> Tensor | float:
        """Summed over the utterances that are speech, with the settings of conf/criterion/mmi.yaml."""
        transcripts, competitors, settings = self._mmi
        rows = [row for row, index in enumerate(batch.indices) if index in transcripts]
        if not rows:
            return 0.0
        lengths, words = lengths[rows], [transcripts[batch.indices[row]] for row in rows]
        scores = self.verifier.model.score(observations[rows], lengths)
        losses = competitors.mmi_losses(scores, lengths, words, settings)
        return losses.where(losses.isfinite(), 0).sum()

    @cached_property
    def _mmi(self) -> tuple[dict[int, tuple[str, ...]], Competitors, CriterionConfig]:
        """By the trial's number, the transcripts that the lexicon can spell; their competitors; and MMI's settings."""
        lexicon, is_network = self.verifier.engine.lexicon, self.verifier.model.is_end_to_end
        spoken = {index: t.example.utterance.words for index, t in enumerate(self.data.trials()) if t.reference}
        transcripts = {index: words for index, words in spoken.items() if all(map(lexicon.find, words))}
        competitors = Competitors(self.recognizer.lang, list(transcripts.values()), is_network)
        return transcripts, competitors, CriterionConfig.of(None, "lattice_free" if is_network else "mmi")


def trainable(verifier: Verifier, frozen: Sequence[str], place: str) -> tuple[Verifier, dict[str, Tensor]]:
    """The verifier, with a front-end that can learn unless that is frozen, and the parameters that `frozen` leaves."""
    model = verifier.model
    if "all" not in frozen and "front_end" not in frozen:
        if model.normalizes_by_speaker or model.adapts:
            raise InputError(f"{place}: a model that adapts to a speaker needs a fixed front-end. Add front_end.")
        verifier = verifier.replaced(replace(verifier.engine, model=model.with_learnable_front_end()))
    of_model = parameters.trainable_parameters(verifier.model, frozen, place, ["fusion", "sources", *verifier.sources])
    trained: dict[str, Tensor] = {f"model.{name}": parameter for name, parameter in of_model.items()}
    if "trained" in verifier.confidence:
        fusion = verifier.confidence["trained"]
        trained |= {} if "fusion" in frozen else dict(fusion.named_parameters("confidence.trained"))
        for name in () if "sources" in frozen else fusion.sources:
            named = verifier.sources[name].named_parameters(f"sources.{name}")
            trained |= {key: parameter for key, parameter in named if parameter.requires_grad and name not in frozen}
    return verifier, trained
