"""`SequenceTraining`: gradient training of any part of a recogniser, as a LightningModule."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import valid_frames
from hmmtorch.errors import InputError
from hmmtorch.losses.criteria import mce_loss, ml_loss
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognition.setup import DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.settings import check_choice, check_names
from hmmtorch.training import parameters
from hmmtorch.training.alignments import BatchExpectation
from hmmtorch.training.batches import SpeechBatch
from hmmtorch.training.competitors import Competitors
from hmmtorch.training.config import CriterionConfig
from hmmtorch.training.gradient_task import GradientTask, MakeOptimizer, ParameterGroups
from hmmtorch.training.network_start import stretched_pdfs
from hmmtorch.training.seeding import seeded_outside_torch
from hmmtorch.training.speech_task import SpeechTask

Loss = Callable[[Tensor, Tensor, list[str]], Tensor]
# The Trainer sets the epochs, and the data module the size of a batch.
_SET_ELSEWHERE = {"name", "epochs", "batch_frames"}
_PRIOR_UTTERANCES = 2000


class SequenceTraining(SpeechTask, GradientTask):
    """Trains by AdamW, at rates that warm up and then fall along half a cosine over the Trainer's whole run.

    A run that has no end, as with only `max_time`, stays at the highest rate after warming up for 500 steps.
    Gradients are clipped to a norm of 5, unless the Trainer has a `gradient_clip_val` of its own.

    Args:
        recognizer: is trained in place.
        loss: "ml", "mmi" or "mce"; or a module from scores (B, T, P), frame counts (B,) and texts to a loss for each
            utterance (B,), whose own parameters are trained too; or a whole `CriterionConfig`.
        frozen: parts that stay as they are: front_end, transitions, emissions, means, variances, weights, network.
        teacher: the model that finds MCE's competitors and aligns frames for `frame_weight`. By default it is the
            recogniser as it is now.
        seed: for dropout and masks, so that a resumed run draws what an unbroken one would. None takes one from torch.
        decoding: what validation recognises, if not the recogniser's own grammar.
        optimizer: "adamw", "muon", or a function from parameter groups to a torch optimiser, such as `torch.optim.SGD`.
            Each group brings its `lr` and `weight_decay` from the settings, so set the rates there. The function may
            also return Lightning's dict of an optimiser and a scheduler, which then replaces the cosine.
        settings: any others of conf/criterion/none.yaml, such as `learning_rate`. Each named loss has its own defaults.
            A network learns at `network_learning_rate`: by default 1e-5 if it is pretrained, and otherwise 3e-4.
    """

    shuffled_batches = True
    warm_up_share = 0.05
    adam_betas = 0.9, 0.98

    def __init__(
        self,
        recognizer: Recognizer,
        loss: str | Loss | CriterionConfig = "mmi",
        frozen: Sequence[str] = (),
        *,
        teacher: Scorer | None = None,
        seed: int | None = None,
        decoding: DecodingSetup | None = None,
        optimizer: str | MakeOptimizer | None = None,
        **settings: Any,
    ) -> None:
        if isinstance(optimizer, str):
            settings["optimizer"], optimizer = optimizer, None
        check_names("", settings, sorted(vars(CriterionConfig()).keys() - _SET_ELSEWHERE))
        is_network = isinstance(recognizer, Recognizer) and recognizer.hmm_engine("be trained").model.is_end_to_end
        if isinstance(loss, CriterionConfig):
            config = type(loss).from_dict(loss.to_dict() | settings | {"frozen": frozen or loss.frozen})
        else:
            name = "ml" if callable(loss) else check_choice("loss", loss, ("ml", "mmi", "mce"))
            config = CriterionConfig.of(
                {**settings, "frozen": frozen}, "lattice_free" if is_network and name == "mmi" else name
            )
        needs_teacher = config.name == "mce" or (config.frame_weight and not is_network)
        super().__init__(recognizer, teacher or recognizer.model if needs_teacher else None, decoding)
        self.config, self.loss = config, loss if callable(loss) else None
        self.seed = int(torch.randint(2**31, ())) if seed is None else seed
        self._remembered: dict[Hashable, Any] = {}
        self._random_states: dict[str, Tensor] = {}
        changed = vars(config).keys() - _SET_ELSEWHERE if isinstance(loss, CriterionConfig) else [*settings, "frozen"]
        self.stored_arguments = {"loss": config.name, **{name: vars(config)[name] for name in changed}}
        self.unstored_arguments = ("loss",) if callable(loss) else ()
        self.use_optimizer(optimizer)

        place = f"{config.place if isinstance(loss, CriterionConfig) else ''}frozen"
        self.trained = parameters.trainable_parameters(self.model, config.frozen, place)
        if isinstance(loss, nn.Module):
            shared = set(self.model.parameters())
            self.trained |= {n: p for n, p in loss.named_parameters("loss") if p.requires_grad and p not in shared}
        if not self.trained:
            raise InputError(f"{place}=[{','.join(config.frozen)}]: leaves nothing to train. Freeze less.")
        self._rate_setting_of = _rate_settings(self.model, self.trained)
        rates = sorted(set(self._rate_setting_of.values()))
        if idle := [name for name in settings if name.endswith("learning_rate") and name not in rates]:
            raise InputError(f"{idle[0]}: nothing that is trained here learns at that rate. Set {' or '.join(rates)}.")
        self.needs_waves = any(name in self.trained for name in self.model.parts()["front_end"])
        if self.needs_waves and self.model.normalizes_by_speaker:
            raise InputError("features.normalization=speaker: cannot go with a learnable front-end. Use utterance.")
        if config.frame_weight and not is_network and self.model.kind != "neural":
            raise InputError(f"{config.place}frame_weight: is for neural emissions. Leave it out.")

    def setup(self, stage: str) -> None:
        super().setup(stage)
        self._remembered.clear()

    def parameter_groups(self) -> ParameterGroups:
        config, layers = self.config, (part for part in self.model.modules() if isinstance(part, nn.Linear))
        hidden = {layer.weight for layer in layers if layer.out_features != self.model.units.pdf_count}
        pretrained = parameters.pretrained_parameters(self.model)

        def group(name: str, parameter: Tensor) -> dict[str, Any]:
            if (rate := getattr(config, self._rate_setting_of[name])) is None:
                rate = parameters.PRETRAINED_RATE if parameter in pretrained else parameters.NEW_NETWORK_RATE
            if self._rate_setting_of[name] != "network_learning_rate":
                return {"params": [parameter], "lr": rate}
            orthogonal = config.optimizer == "muon" and parameter in hidden
            return {"params": [parameter], "lr": rate, "weight_decay": config.weight_decay, "orthogonal": orthogonal}

        return [group(*named) for named in self.trained.items()]

    def on_train_start(self) -> None:
        parameters.hold_frozen_statistics(self.model)

    def on_train_batch_start(self, batch: SpeechBatch, batch_idx: int) -> None:
        saved, self._random_states = self._random_states, {}
        # A checkpoint holds the generators of the first process alone.
        if batch_idx == 0 or (saved and not self.trainer.is_global_zero):
            torch.manual_seed((self.seed + self.current_epoch) * 1024 + self.global_rank)
        elif saved:
            torch.set_rng_state(saved["cpu"].cpu())
            if self.device.type == "cuda" and "cuda" in saved:
                torch.cuda.set_rng_state(saved["cuda"].cpu(), self.device)

    def batch_loss(self, batch: SpeechBatch, batch_idx: int) -> Tensor:
        with seeded_outside_torch(self.seed, self.current_epoch, batch_idx, self.global_rank):
            observations, lengths = batch.observations(self.model)
            losses = self.losses(batch, observations, lengths)
        self.add_to_epoch(batch, batch_idx, losses, lengths)
        # DDP averages gradients over processes, whose shares of a batch differ in size.
        total = (losses.where(losses.isfinite(), 0) * batch.weights).sum() * self.trainer.world_size
        return total / batch.frame_limit

    def losses(self, batch: SpeechBatch, observations: Tensor, lengths: Tensor) -> Tensor:
        config, scores = self.config, self.model.score(observations, lengths)
        losses = scores.new_zeros(len(scores))
        if config.frame_weight and self.training:
            losses = config.frame_weight * self._frame_losses(batch, scores, lengths)
            if self.current_epoch < config.frame_epochs:
                return losses
        if self.loss is not None:
            given = self.loss(scores, lengths, batch.texts)
            if not isinstance(given, Tensor) or given.shape != losses.shape:
                raise InputError(f"loss: must give one value for each utterance, a tensor of shape ({len(losses)},).")
            losses = losses + given
        lang, transitions = self.recognizer.lang, self.model.transitions()
        if config.name == "mmi":
            return losses + self._competitors.mmi_losses(scores, lengths, batch.words, config)
        is_ml = config.name == "ml" and self.loss is None
        if weight := (1 if is_ml else config.ml_weight * config.acoustic_scale):
            losses = losses + weight * ml_loss(lang, scores, lengths, batch.words, self.model.is_end_to_end)
        if config.name == "mce":
            wrong, is_wrong = self._once("competitors", batch, self._best_wrong)
            truth = lang.training_graphs(batch.words)
            shape = config.slope, config.eta, config.margin
            losses = losses + lengths * mce_loss(scores, truth, wrong, is_wrong, transitions, lengths, *shape)
        return losses

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["seed"], checkpoint["random_states"] = self.seed, {"cpu": torch.get_rng_state()}
        if self.device.type == "cuda":
            checkpoint["random_states"]["cuda"] = torch.cuda.get_rng_state(self.device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.seed, self._random_states = checkpoint["seed"], checkpoint["random_states"]

    @cached_property
    def _competitors(self) -> Competitors:
        if self.data is None:
            raise InputError(f"{self.config.name} takes its competitors from the corpus. Give fit a SpeechDataModule.")
        transcripts = [example.utterance.words for example in self.data.examples()]
        return Competitors(self.recognizer.lang, transcripts, self.model.is_end_to_end)

    def _once(self, name: str, batch: SpeechBatch, make: Callable[[SpeechBatch], Any]) -> Any:
        """What the teacher makes of a batch, which is the same in every epoch."""
        key = name, self.training, tuple(batch.indices)
        if key not in self._remembered:
            with torch.no_grad(), torch.autocast(self.device.type, enabled=False):
                self._remembered[key] = make(batch)
        return self._remembered[key]

    def _frame_losses(self, batch: SpeechBatch, scores: Tensor, lengths: Tensor) -> Tensor:
        """(B,): the cross-entropy of the network's posteriors against the teacher's alignment, or the data's."""
        if self.model.is_end_to_end:
            log_posteriors = (scores + self._log_priors.to(scores)).log_softmax(2)
            if batch.alignments is None:
                return scores.new_zeros(len(scores))
            targets = stretched_pdfs(batch.alignments, self.model.units, lengths.tolist()).to(scores.device)[..., None]
            return -log_posteriors.gather(2, targets.clamp(min=0)).where(targets >= 0, 0).sum((1, 2))
        network: Any = self.model.emissions
        targets = self._once("alignment", batch, self._aligned_pdfs).to(scores.device)
        logits = (scores + network.prior_scale * network.log_priors).gather(2, targets.long().clamp(min=0))
        return -logits.where(targets >= 0, 0).sum((1, 2)).where((targets >= 0).any(1)[:, 0], -torch.inf)

    @cached_property
    def _log_priors(self) -> Tensor:
        """(P,): how often the data's alignments are in each pdf, at the network's frame rate."""
        alignments = self.data_state.alignments
        if self.data is None or alignments is None:
            raise InputError(
                f"{self.config.place}frame_weight: needs the alignment of a start from Gaussians. Set it to 0."
            )
        examples = self.data.examples()
        sample = range(0, len(examples), len(examples) // _PRIOR_UTTERANCES + 1)
        pdfs = stretched_pdfs(alignments.selected(sample), self.model.units, [examples[n].frames for n in sample])
        return (pdfs[pdfs >= 0].bincount(minlength=self.model.units.pdf_count) + 1.0).log().log_softmax(0)

    def _aligned_pdfs(self, batch: SpeechBatch) -> Tensor:
        """(B, T, 1) along the teacher's best path; -1 on padding and where there is none."""
        found = BatchExpectation.of(self.teacher, self.recognizer.lang, batch, best_path=True)
        assert found.step.pdfs is not None
        pdfs, lengths = found.step.pdfs.gather(1, found.step.occupancy.argmax(2)), batch.features_for(self.teacher)[1]
        known = valid_frames(lengths * found.log_likelihood.isfinite(), int(lengths.max()))
        on_path = valid_frames(found.lengths * found.step.log_likelihood.isfinite(), pdfs.shape[1])[..., 0]
        return torch.full_like(known, -1, dtype=torch.long).masked_scatter(known, pdfs[on_path]).int().cpu()

    def _best_wrong(self, batch: SpeechBatch) -> Any:
        config, heard = self.config, batch.observations(self.teacher)
        penalty = config.word_penalty / config.acoustic_scale
        return self._competitors.best_wrong(self.teacher, *heard, batch.words, config.rivals, penalty)


def _rate_settings(model: Scorer, trained: Iterable[str]) -> dict[str, str]:
    """For each parameter's name, the setting that gives its learning rate."""
    parts = model.parts()
    special = {name: f"{part}_learning_rate" for part in ("front_end", "network") for name in parts[part]}
    return {name: special.get(name, "learning_rate") for name in trained}
