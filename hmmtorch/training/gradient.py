"""Gradient training of any part of a model by maximum likelihood, MMI or MCE."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from hmmtorch.decoding.decoder import Decoder, SearchSettings
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.emissions.base import valid_frames
from hmmtorch.emissions.neural import NeuralEmissions
from hmmtorch.errors import InputError
from hmmtorch.formats.word_network import WordNetwork
from hmmtorch.graphs.grammars import count_bigram, ngram_network, one_of, word_loop
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.graphs.weighted import ModelGraphs, grammar_graph, transcript_graphs
from hmmtorch.models.reestimation import expectation
from hmmtorch.training.criteria import mce_loss, ml_loss, mmi_loss
from hmmtorch.training.data import Batch, SpeechData
from hmmtorch.training.runner import Runner
from hmmtorch.training.state import TrainingState

CRITERIA = ("none", "ml", "mmi", "mce")
# Past this many words, MMI's rivals are a bigram of units: a loop of words has their number squared of arcs.
MAX_LOOP_WORDS = 300
_WARM_UP_SHARE = 0.05


@dataclass(frozen=True)
class CriterionConfig:
    """The settings under `criterion.` and `network.`; conf/criterion/none.yaml explains them."""

    name: str = "none"
    epochs: int = 0
    batch_frames: int = 8000
    learning_rate: float = 0.01
    network_learning_rate: float = 0.001
    front_end_learning_rate: float = 0.001
    weight_decay: float = 0.0
    frozen: list[str] = field(default_factory=list)
    acoustic_scale: float = 0.1
    word_penalty: float = -3.0
    boost: float = 0.0
    ml_weight: float = 0.0
    frame_weight: float = 0.0
    frame_epochs: int = 0
    rivals: int = 4
    slope: float = 1.0
    eta: float = 2.0
    margin: float = 0.0

    def __post_init__(self) -> None:
        if self.name not in CRITERIA:
            raise InputError(f"criterion {self.name}: is not known. Use one of {', '.join(CRITERIA)}.")
        for name, value in vars(self).items():
            positive = name in ("batch_frames", "acoustic_scale", "rivals", "slope", "eta")
            if (
                isinstance(value, int | float)
                and name != "word_penalty"
                and not (0 < value < 1e9 or value == positive == 0)
            ):
                raise InputError(f"criterion setting {name}={value}: is out of range. Use a positive number.")


class Rivals:
    """What the transcripts compete with: any one of their words if each is a single word, else any sequence."""

    def __init__(self, state: TrainingState, transcripts: Sequence[Sequence[str]]) -> None:
        self._state, self._transcripts = state, transcripts
        self._words = sorted({word for words in transcripts for word in words})
        self._isolated = all(len(words) == 1 for words in transcripts)

    @cached_property
    def grammar(self) -> WordNetwork:
        return one_of([word] for word in self._words) if self._isolated else word_loop(self._words)

    @cached_property
    def graph(self) -> ModelGraphs:
        """MMI's denominator."""
        lexicon, units = self._state.lexicon, self._state.model.units
        if len(self._words) <= MAX_LOOP_WORDS or units.context == "word":
            return grammar_graph(self.grammar, lexicon, units)
        spelled = [[unit for word in words for unit in lexicon[word][0].units] for words in self._transcripts]
        bigram = ngram_network(count_bigram(spelled, units.speech_units))
        return grammar_graph(bigram, unit_lexicon(units.speech_units), units)

    @cached_property
    def decoder(self) -> Decoder:
        """Finds MCE's rivals, as the teacher hears them."""
        assert self._state.teacher is not None
        return Decoder(self._state.teacher, self._state.lexicon, self.grammar)


class GradientTraining(LightningModule):
    """Epoch number `epoch` of `config.epochs`. The learning rate warms up, then falls along half a cosine."""

    def __init__(
        self, state: TrainingState, data: SpeechData, rivals: Rivals, config: CriterionConfig, epoch: int
    ) -> None:
        super().__init__()
        assert state.teacher is not None
        self.model, self.teacher = state.model, state.teacher.requires_grad_(False)
        self.total_loss = torch.zeros(())
        self._state, self._data, self._rivals, self._config, self._epoch = state, data, rivals, config, epoch
        self._trained = {
            name: parameter
            for name, parameter in self.model.named_parameters()
            if not name.startswith("adaptation.") and not any(part in name for part in config.frozen)
        }
        if not self._trained:
            raise InputError(f"frozen={config.frozen}: leaves nothing to train. Freeze less.")

    def configure_optimizers(self) -> Any:
        config = self._config

        def group(name: str, parameter: Tensor) -> dict[str, Any]:
            if name.startswith("emissions.network."):
                return {"params": [parameter], "lr": config.network_learning_rate, "weight_decay": config.weight_decay}
            rate = config.front_end_learning_rate if name.startswith("front_end.") else config.learning_rate
            return {"params": [parameter], "lr": rate, "weight_decay": 0.0}

        optimizer = torch.optim.AdamW([group(*item) for item in self._trained.items()], betas=(0.9, 0.98))
        for key, value in self._state.optimizer.items():
            moment, name = key.split(".", 1)
            optimizer.state[self._trained[name]][moment] = value.to("cpu" if moment == "step" else self.device).clone()

        def share(step: int) -> float:
            progress = (self._epoch + (step + 0.5) / self._data.batch_count()) / config.epochs
            return min(progress / _WARM_UP_SHARE, 1) * (1 + math.cos(math.pi * progress)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_epoch_start(self) -> None:
        self.model.train()
        self.teacher.eval()

    def training_step(self, batch: Batch) -> Tensor:
        losses = self._losses(batch) * batch.weights
        self.total_loss = self.total_loss + losses.detach().sum()
        # DDP averages gradients over processes, whose shares of a batch differ in size.
        return losses.sum() * self.trainer.world_size / self._config.batch_frames

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self._trained.values(), 5.0)

    def on_train_epoch_end(self) -> None:
        self.total_loss = self.trainer.strategy.reduce(self.total_loss, reduce_op="sum").cpu()
        moments = self.trainer.optimizers[0].state
        self._state.optimizer = {
            f"{moment}.{name}": value.cpu() for name, p in self._trained.items() for moment, value in moments[p].items()
        }
        self.model.eval().zero_grad()

    def _losses(self, batch: Batch) -> Tensor:
        config, lengths = self._config, batch.lengths
        observations = self._state.observations(batch)
        scores, transitions = self.model.emissions(observations, lengths), self.model.transitions()
        losses = scores.new_zeros(len(scores))
        if config.frame_weight and isinstance(self.model.emissions, NeuralEmissions):
            targets = self._data.remember("targets", batch, lambda: self._teacher_pdfs(batch)).to(scores.device)
            network = self.model.emissions
            logits = (scores + network.prior_scale * network.log_priors).gather(2, targets.long().clamp(min=0))
            losses = losses - config.frame_weight * logits.where(targets >= 0, 0).sum((1, 2))
            if self._epoch < config.frame_epochs:
                return losses
        if config.name == "ml" or config.ml_weight:
            weight = 1 if config.name == "ml" else config.ml_weight * config.acoustic_scale
            losses = losses + weight * ml_loss(scores, batch.graphs, transitions, lengths)
        if config.name == "mmi":
            grammar = self._rivals.graph(transitions, 1.0, config.word_penalty)
            scaled = config.acoustic_scale * scores
            losses = losses + mmi_loss(scaled, batch.graphs, grammar, transitions, lengths, config.boost)
        if config.name == "mce":
            graphs, is_rival = self._data.remember("rivals", batch, lambda: self._best_rivals(batch))
            shape = config.slope, config.eta, config.margin
            errors = mce_loss(scores, batch.graphs, graphs, is_rival.to(scores.device), transitions, lengths, *shape)
            losses = losses + errors * lengths
        return losses

    def _teacher_observations(self, batch: Batch) -> Tensor:
        return self._state.observations(replace(batch, waves=None))

    @torch.no_grad()
    def _teacher_pdfs(self, batch: Batch) -> Tensor:
        """(B, T, 1) along the teacher's best path; -1 on padding and where there is none."""
        step = expectation(self.teacher, self._teacher_observations(batch), batch.lengths, batch.graphs, best_path=True)
        assert step.pdfs is not None
        known = valid_frames(batch.lengths, step.occupancy.shape[1]) & step.log_likelihood.isfinite()[:, None, None]
        return step.pdfs.gather(1, step.occupancy.argmax(2))[..., None].where(known, -1).int().cpu()

    @torch.no_grad()
    def _best_rivals(self, batch: Batch) -> tuple[list[ModelGraphs], Tensor]:
        count, truths = self._config.rivals, self._data.transcripts(batch)
        scores = self.teacher.emissions(self._teacher_observations(batch), batch.lengths)
        tables = [FrameScores.from_table(rows[:length]) for rows, length in zip(scores, batch.lengths, strict=True)]
        settings = SearchSettings(word_penalty=self._config.word_penalty / self._config.acoustic_scale, beam=1000)
        rivals = []
        for truth, result in zip(truths, self._rivals.decoder.decode(tables, settings, count + 1, False), strict=True):
            heard = [tuple(word.text for word in alternative.words) for alternative in result.alternatives]
            rivals.append([words for words in heard if words != truth][:count])
        graphs = [
            transcript_graphs(
                [own[rank] if rank < len(own) else () for own in rivals], self._state.lexicon, self.model.units
            )
            for rank in range(count)
        ]
        return graphs, torch.arange(count) < torch.tensor([len(own) for own in rivals])[:, None]


def gradient_epoch(
    state: TrainingState,
    data: SpeechData,
    runner: Runner,
    rivals: Rivals,
    config: CriterionConfig,
    epoch: int,
    seed: int,
) -> float:
    """Run one epoch and return its loss per frame."""
    front_end = state.model.front_end
    learns_front_end = any(
        not any(part in name for part in config.frozen) for name, _ in front_end.named_parameters("front_end")
    )
    if learns_front_end and front_end.normalizes_by_speaker:
        raise InputError("features.normalization=speaker: cannot go with a learnable front-end. Use utterance.")
    data.use(state.model.units, state.lexicon)
    data.rebatch(config.batch_frames)
    data.shuffle_seed = seed * 100_003 + state.steps_done
    data.wave_rate = front_end.sample_rate if learns_front_end else None
    module = GradientTraining(state, data, rivals, config, epoch)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(data.shuffle_seed * 1024 + runner.rank)
        runner.fit(module, data, mixed_precision=True)
    data.shuffle_seed = None
    loss = float(module.total_loss) / sum(example.frames for example in data.examples)
    if not math.isfinite(loss):
        raise InputError(f"{config.name} training diverged in epoch {epoch + 1}. Lower its learning rate.")
    return loss
