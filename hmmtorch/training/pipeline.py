"""Training a recogniser through all the stages of a config, with a checkpoint after every epoch."""

import logging
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from hmmtorch.data.config import DataConfig
from hmmtorch.data.corpus import Corpus
from hmmtorch.emissions.kinds import flat_start
from hmmtorch.emissions.transforms import log_determinant
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.metrics.scoring import Scores
from hmmtorch.models.acoustic import acoustic_model
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import MAX_TUNING_FRAMES, DecodeConfig, DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import UNKNOWN_WORD, Lexicon
from hmmtorch.training import stages
from hmmtorch.training.baum_welch import BaumWelch
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.further_training import RefinedDecoding, refined_lexicon
from hmmtorch.training.network_start import module_recognizer, plain_units
from hmmtorch.training.pronunciations import with_other_words
from hmmtorch.training.sequence_training import SequenceTraining
from hmmtorch.training.speech_task import SpeechTask
from hmmtorch.training.trainers import TrainerOptions, fit_stage, last_checkpoint, make_trainer
from hmmtorch.training.training_set import TrainingSet

log = logging.getLogger(__name__)
_MONITORED_FRAMES = MAX_TUNING_FRAMES // 6
_SHOWN = {
    "log_likelihood": "log-likelihood per frame {:.3f}",
    "loss": "loss per frame {:.4f}",
    "gaussians": "{} Gaussians",
    "accuracy": "held-out accuracy {:.1f}%",
}


class Trained(NamedTuple):
    """`history` has a row for each epoch, and `problems` a line for each utterance that could not be used."""

    model: Scorer
    lexicon: Lexicon
    history: list[dict[str, Any]]
    problems: list[str]


def starting_point(
    config: TrainingConfig,
    features: Mapping[str, Any],
    decode: DecodeConfig,
    data: DataConfig,
    corpus: Corpus,
    first: HmmEngine | None = None,
    processes: int = 1,
) -> tuple[ModelSpec | Scorer, DecodingSetup, Corpus]:
    """The `start` for `train_model`, how to recognise with the result, and the corpus as that model pronounces it.

    Args:
        features: the settings of a new model's front-end.
        data: the settings that `corpus` was loaded with.
        first: a recogniser to train further. Without one, the model is new.
        processes: how many share the recognition.
    """
    options: dict[str, Any] = {"processes": processes, "spells": config.model.units == "phone"}
    if first is None:
        spec, lexicon = ModelSpec.for_corpus(corpus, features, config.model)
        return spec, DecodingSetup(decode, corpus, lexicon, data.encoding, **options), corpus
    lexicon, corpus = refined_lexicon(first, corpus, data.language)
    return first.model, RefinedDecoding(first, decode, corpus, lexicon, data.encoding, **options), corpus


def rehearse(config: TrainingConfig, start: ModelSpec | Scorer, device: torch.device) -> Scorer:
    """Plan the stages, and set up those of gradient training on a model of the final kind, which is returned.

    So a faulty `frozen` or `module` is refused now, and not after all of EM.
    """
    model = start.blank_model() if isinstance(start, ModelSpec) else start
    if config.module:
        lang = Lang.from_units(unit_lexicon(model.units.speech_units), plain_units(model, config))
        model = module_recognizer(config, lang, model.sample_rate, device).model
    elif config.changes_emissions_of(model):
        frames = torch.randn(100, model.dimension, generator=torch.Generator().manual_seed(0))
        model = acoustic_model(model, "take other emissions").replaced(
            emissions=flat_start(replace(config.emissions, codebook_size=2), frames, model.units.pdf_count)
        )
    for step in _steps(config, start):
        if isinstance(step, stages.Stage) and step.criterion:
            recognizer = Recognizer(HmmEngine(model, Lexicon(), word_sequence(())))
            SequenceTraining(recognizer, step.criterion, seed=0).parameter_groups()
    return model


def train_model(
    config: TrainingConfig,
    start: ModelSpec | Scorer,
    lexicon: Lexicon,
    corpus: Corpus,
    trainer_options: TrainerOptions = dict,
    checkpoints: Path | None = None,
    monitor: DecodingSetup | None = None,
    restart: bool = False,
) -> Trained:
    """Train on `corpus.train`, with one ordinary `Trainer` for each stage.

    Args:
        config: decides the stages.
        start: a model to start from nothing, or a trained one to refine a copy of.
        lexicon: the words of the corpus, and any others, in the model's units.
        corpus: the speech.
        trainer_options: gives the arguments of each `Trainer`, and `num_workers` for the data.
        checkpoints: a folder for the state after each epoch. Training resumes from any that is there.
        monitor: how to recognise some of `corpus.validation` after each epoch. None skips that.
        restart: train the emissions of `start` afresh, from its alignment.
    """
    steps = _steps(config, start, restart)
    trainer, start = make_trainer(trainer_options), deepcopy(start)
    shift = (start.front_end if isinstance(start, ModelSpec) else start).frame_shift
    workers = trainer_options().get("num_workers", 0)
    data = SpeechDataModule(
        corpus, num_workers=workers, augment=config.augment, validation_seconds=_MONITORED_FRAMES * shift
    )
    history, resumed_step = _History(), -1
    if saved := last_checkpoint(checkpoints):
        history.load_state_dict(saved["callbacks"][history.state_key])
        engine, resumed_step = SpeechTask.engine_in(saved), history.step
        log.info(f"Resuming after epoch {len(history.rows)}.")
    else:
        # Every checkpoint holds the lexicon, and a whole dictionary takes longer to write than a pass takes.
        said = {lexicon.find(word) for u in corpus.train for word in u.words}
        said |= {lexicon.find(word) for word in (*corpus.lexicon, UNKNOWN_WORD)}
        used = Lexicon({word: ways for word, ways in lexicon.items() if word in said})
        engine = HmmEngine(start.blank_model() if isinstance(start, ModelSpec) else start, used, word_sequence(()))
    # The steps before the first stage are shared among the processes too.
    recognizer, data.trainer = Recognizer(engine).to(trainer.strategy.root_device), trainer
    learned = TrainingSet(recognizer, data).state
    if saved:
        learned.load_state_dict(saved["data_state"])
    elif isinstance(start, ModelSpec) and start.emissions is None and config.trains_gaussians:
        emissions = start.first_emissions(config.model, config.emissions, lexicon, data.examples(), engine.model.device)
        recognizer.reshape(emissions=emissions)

    problems: list[str] = []
    for number, step in list(enumerate(steps))[max(resumed_step, 0) :]:
        data.batch_seconds = config.schedule.batch_frames * shift
        if not isinstance(step, stages.Stage):
            history.jacobian += step(recognizer, data) or 0
            continue
        # Each stage draws its own random numbers: its seed counts the epochs and the changes before it.
        data.seed = config.seed * 100_003 + sum(getattr(earlier, "epochs", 1) for earlier in steps[:number])
        task: SpeechTask
        if step.criterion is None:
            task = BaumWelch(recognizer, decoding=monitor, **step.options or {})
        else:
            task = SequenceTraining(recognizer, step.criterion, seed=data.seed, decoding=monitor, **step.options or {})
            data.batch_seconds = step.criterion.batch_frames * shift
        # Between its first transforms and its unadapted Gaussians, a model cannot recognise a new speaker.
        validates = monitor and corpus.validation and (recognizer.model.adapts or not learned.speaker_transforms)
        limits = {"max_epochs": step.epochs, **({} if validates else {"limit_val_batches": 0})}
        history.step, history.stage = number, step.name
        fit_stage(task, data, trainer_options, [history], checkpoints, number == resumed_step, **limits)
        problems = task.problems
        if isinstance(task, BaumWelch) and step.split_to:
            task.split(step.split_to)
    lexicon = with_other_words(recognizer.lang.lexicon, lexicon)
    return Trained(recognizer.model.eval(), lexicon, history.rows, data.problems + problems)


class TunedSystem(NamedTuple):
    """`engines` and `validation` have an item for each setup. The history and the scores are from before any refit."""

    engines: list[HmmEngine]
    validation: list[Scores | None]
    history: list[dict[str, Any]]
    problems: list[str]


def train_and_tune(
    train: Callable[[Corpus], Trained], corpus: Corpus, setups: Sequence[DecodingSetup], refit: bool
) -> TunedSystem:
    """Train, choose search settings on the validation set, and with `refit` train again with that set too.

    A validation set that the corpus came with is never trained on.
    """
    first = trained = train(corpus)
    if corpus.validation:
        log.info("Choosing search settings on held-out speech.")
    tuned = [(setup, setup.tune(trained.model, trained.lexicon)) for setup in setups]
    engines = [setup.engine(trained.model, trained.lexicon, search, corpus.train) for setup, search in tuned]
    validation = [
        setup.evaluate(engine, corpus.validation)[0] if setup.covers(engine, corpus.validation) else None
        for setup, engine in zip(setups, engines, strict=True)
    ]
    if refit := bool(refit and corpus.validation and corpus.validation_from_train):
        log.info("Training again, with the held-out speech.")
        corpus = replace(corpus, train=corpus.train + corpus.validation, validation=[])
        trained = train(corpus)
        engines = [setup.engine(trained.model, trained.lexicon, search, corpus.train) for setup, search in tuned]
    for engine in engines:
        engine.refit = refit
    return TunedSystem(engines, validation, first.history, trained.problems)


class _History(Callback):
    """A row for each epoch of a run, and the step that the run has reached. Both are kept in its checkpoints.

    `jacobian` is what MLLT has added to the log-likelihood of each frame.
    """

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.step, self.stage, self.jacobian = 0, "", 0.0

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("rows", "step", "stage", "jacobian")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        assert isinstance(task, SpeechTask)
        row: dict[str, Any] = {"stage": self.stage, "iteration": len(self.rows) + 1}
        if isinstance(task, BaumWelch):
            # Counting the transforms' Jacobians keeps the likelihood comparable from pass to pass.
            row["log_likelihood"] = self.jacobian + _speaker_jacobian(task) - task.figures["train/loss"]
            if hasattr(task.model.emissions, "component_counts"):
                row["gaussians"] = int(task.model.emissions.component_counts.sum())  # type: ignore[operator]
        else:
            row["loss"] = task.figures["train/loss"]
        row |= {
            name: task.figures.pop(f"val/{name}") for name in ("correct", "accuracy") if f"val/{name}" in task.figures
        }
        self.rows.append(row)
        figures = ", ".join(form.format(row[name]) for name, form in _SHOWN.items() if name in row)
        log.info(f"{self.stage} pass {len(self.rows)}: {figures}")
        # Every Trainer counts from 0, so a logger is told the epoch's place in the whole run.
        task.log("step", float(len(self.rows)), sync_dist=True)

    def on_validation_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        task.log("step", float(len(self.rows) + 1), sync_dist=True)


def _steps(config: TrainingConfig, start: ModelSpec | Scorer, restart: bool = False) -> list[stages.Step]:
    if isinstance(start, ModelSpec):
        return list(stages.from_scratch(config, grown=start.emissions is not None))
    return list(stages.from_model(config, start, restart))


def _speaker_jacobian(task: SpeechTask) -> float:
    """What the speakers' transforms add to the log-likelihood of the average frame."""
    assert task.data is not None
    examples, transforms = task.data.examples_in_use(), task.data_state.speaker_transforms
    jacobians = {speaker: float(log_determinant(transform)) for speaker, transform in transforms.items()}
    return sum(e.frames * jacobians.get(e.speaker, 0) for e in examples) / sum(e.frames for e in examples)
