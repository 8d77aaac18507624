"""One gradient run through a verifier's sources, the state posteriors and whatever of the recogniser is not frozen."""

import math
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from hmmtorch.emissions.mixture import global_moments
from hmmtorch.errors import InputError
from hmmtorch.features.config import FILTER_BANK_KINDS
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.extraction import padded
from hmmtorch.training import parameters
from hmmtorch.training.trainers import TrainerOptions, fit_stage
from hmmtorch.verification.config import FineTuning
from hmmtorch.verification.criterion import Criterion
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.training_words import TrainingWord, WordBatch, WordDataModule, perturbed, spans_of_waves
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Words

_WARM_UP_SHARE = 0.1
# Of the gradient at an average frame.
_NEGLIGIBLE_SHARE = 0.02
# A network's weights are far smaller than a Gaussian's mean, which is kept in standard deviations.
_NETWORK_RATE_SHARE = 0.05


class VerifierTraining(LightningModule):
    """The loss is the sum of the sources' own. Those that read scores join one step in `align_every`."""

    centre: Tensor
    scale: Tensor

    def __init__(
        self,
        model: AcousticModel,
        verifier: Verifier,
        config: FineTuning,
        criterion: Criterion,
        moments: tuple[Tensor, Tensor],
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.model = model
        self._sources = [source for source in verifier.sources.values() if source.learns]
        self.sources = torch.nn.ModuleList(self._sources)
        self.register_buffer("centre", moments[0])
        self.register_buffer("scale", moments[1])
        self._scope, self._config, self._criterion, self._seed = verifier.scope, config, criterion, seed

    def configure_optimizers(self) -> Any:
        config = self._config
        rates = {
            "front_end.": config.front_end_learning_rate,
            "emissions.network.": config.recognizer_learning_rate * _NETWORK_RATE_SHARE,
        }
        groups: list[dict[str, Any]] = [
            {
                "params": [p],
                "lr": next((r for n, r in rates.items() if name.startswith(n)), config.recognizer_learning_rate),
            }
            for name, p in self.model.named_parameters()
            if p.requires_grad
        ]
        learnt = [parameter for parameter in self.sources.parameters() if parameter.requires_grad]
        for decayed in True, False:
            own = [parameter for parameter in learnt if (parameter.ndim > 1) == decayed]
            groups.append({"params": own, "lr": config.learning_rate, "weight_decay": config.weight_decay * decayed})
        return parameters.adamw_with_schedule(self.trainer, groups, _WARM_UP_SHARE, beta=0.99)

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self._seed * 1024 + self.global_rank)
        self.model.eval()
        self.sources.train()

    def training_step(self, batch: WordBatch, index: int) -> Tensor:
        words = self.words(batch)
        cheap = [source for source in self._sources if not source.reads_scores]
        if cheap and index % self._config.align_every:
            return self.loss(words, cheap) + parameters.touching(self)
        if len(cheap) < len(self._sources) and words.scores.requires_grad:
            words.scores.register_hook(_without_small_entries)
        return self.loss(words, self._sources) + parameters.touching(self)

    def loss(self, words: Words, sources: Sequence[Evidence]) -> Tensor:
        return torch.stack([source.loss(words, self._criterion) for source in sources]).sum()

    def words(self, batch: WordBatch) -> Words:
        scope, spans = self._scope, batch.spans
        features, lengths = (
            part.to(self.centre.device) for part in padded([span.features.to(self.centre) for span in spans])
        )
        if batch.waves is not None:
            features = spans_of_waves(self.model.observations(*self.model.front_end(*batch.waves)), spans, lengths)
        truths = torch.tensor([span.truth for span in spans], device=features.device)
        words = Words(scope.words, self.model, features, lengths, [s.claim for s in spans], truths, spans, scope.units)
        if self._config.perturbation:
            words.features = perturbed(features, words.valid, self.centre, self.scale, scope, self._config.perturbation)
        return words

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for part in self.model, *self.sources:
            torch.nn.utils.clip_grad_norm_(part.parameters(), parameters.GRADIENT_NORM_LIMIT)


def _without_small_entries(gradient: Tensor) -> Tensor:
    """Most of the scores' gradient is nearly zero, and the Gaussians' backward pass skips what is exactly so."""
    sizes = gradient.abs()
    return gradient * (sizes > _NEGLIGIBLE_SHARE * sizes.sum(2).mean())


def unfrozen(model: AcousticModel, frozen: Sequence[str]) -> AcousticModel:
    """A copy in which only the parts that are not `frozen` take gradients.

    A front-end without parameters gets its pre-emphasis, and any filter bank, as such.
    """
    model = deepcopy(model)
    if not {"all", "front_end"} & set(frozen):
        if model.front_end.normalizes_by_speaker or model.adaptation is not None:
            raise InputError(
                "fine_tuning.frozen: a model that adapts to a speaker needs a fixed front-end. Add front_end."
            )
        if not list(model.front_end.parameters()):
            config = model.front_end.config
            learnable = replace(config, learn_preemphasis=True, learn_filter_bank=config.kind in FILTER_BANK_KINDS)
            model = model.replaced(front_end=FrontEnd(learnable))
    parameters.train_only(model, parameters.trainable_parameters(model, frozen, "fine_tuning.frozen").values())
    return model


def fine_tune(
    model: AcousticModel,
    verifier: Verifier,
    words: Sequence[TrainingWord],
    config: FineTuning,
    criterion: Criterion,
    seed: int,
    trainer_options: TrainerOptions = dict,
) -> AcousticModel:
    """Train the verifier's sources in place, and return the model as they leave it."""
    if not any(source.learns for source in verifier.sources.values()):
        return model
    model = unfrozen(model, config.frozen or ())
    reads_features_only = any(source.learns and not source.reads_scores for source in verifier.sources.values())
    steps = min(config.steps, math.ceil(config.max_epochs * len(words) / config.batch_words))
    steps = steps if reads_features_only else math.ceil(steps / config.align_every)
    learns_front_end = any(parameter.requires_grad for parameter in model.front_end.parameters())
    wave_rate = model.front_end.sample_rate if learns_front_end else None
    mean, variance = global_moments(torch.cat([word.span.features for word in words[:: 1 + len(words) // 2000]]))
    module = VerifierTraining(model, verifier, config, criterion, (mean.float(), variance.sqrt().float()), seed)
    data = WordDataModule(words, steps, config.batch_words, verifier.scope.frame_shift, seed, wave_rate)
    fit_stage(module, data, trainer_options, max_epochs=1, limit_val_batches=0, use_distributed_sampler=False)
    if not all(parameter.isfinite().all() for parameter in module.parameters()):
        raise InputError("Fine-tuning diverged. Lower fine_tuning.learning_rate and recognizer_learning_rate.")
    module.float().eval().zero_grad()
    return model.requires_grad_()
