"""Starting any topologies from the segments that a plain model aligns.

From a flat start, states that stand side by side all learn the same thing, and much of what a search found is lost.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, chain
from pathlib import Path

import numpy as np
from lightning.pytorch import Trainer

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.splits import shuffled
from hmmtorch.errors import InputError
from hmmtorch.estimation.start import ModelSpec, spelled_utterances
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.features.cache import cached_examples, thinned
from hmmtorch.formats.audio import audio_info
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import PAUSES
from hmmtorch.models.acoustic import AcousticModel, acoustic_model
from hmmtorch.models.inventory import file_topologies, model_units
from hmmtorch.ops.processes import from_all_processes
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognizer import Recognizer
from hmmtorch.segments import Segment
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.segment_rows import Segments
from hmmtorch.topology_search.unit_model import Models, joined, pause_models
from hmmtorch.topology_search.unit_trainer import UnitTrainer, background_model
from hmmtorch.training.alignments import AlignedBatch, aligned_batches, realign
from hmmtorch.training.config import CriterionConfig, TrainingConfig
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.pipeline import train_model
from hmmtorch.training.stages import context_free_components
from hmmtorch.training.trainers import TrainerOptions, make_trainer
from hmmtorch.training.training_set import TrainingSet

log = logging.getLogger(__name__)
MAX_SEGMENT_FRAMES = 1000
# About five hours. Of a larger corpus, the search uses a sample.
MAX_FRAMES = 2_000_000
# Of a large corpus, the plain model is trained on about the first number of hours, and started on the second.
_ALIGNER_HOURS, _START_HOURS = 1.0, 0.3


class Folds:
    """Aligned training speech, cut into the segments of each unit and dealt into folds.

    No speaker is in two folds, unless there are fewer speakers than folds.

    Args:
        recognizer: aligns the speech, over all paths or else `by_beam`.
        count: the number of folds.

    Attributes:
        examples: the speech of each fold.
    """

    def __init__(
        self, recognizer: Recognizer, corpus: Corpus, count: int, seed: int, trainer: Trainer, by_beam: bool = False
    ) -> None:
        model = recognizer.to(trainer.strategy.root_device).model
        spelled = spelled_utterances(corpus.train, recognizer.lang.lexicon)[0]
        sample = thinned(cached_examples(model.feature_source, spelled, device=model.device), MAX_FRAMES)
        data = SpeechDataModule(replace(corpus, train=[example.utterance for example in sample]), batch_seconds=200)
        data.trainer = trainer
        data.attach(recognizer)
        examples = data.examples()
        if len(examples) < count:
            raise InputError(f"search.folds={count}: there are {len(examples)} usable training recordings. Add more.")
        by_speaker = len({example.speaker for example in examples}) >= count
        keys = [example.speaker if by_speaker else example.utterance.id for example in examples]
        dealt = {key: place % count for place, key in enumerate(shuffled(keys, seed))}
        self._folds = [dealt[key] for key in keys]
        self.examples = [[e for e, key in zip(examples, keys, strict=True) if dealt[key] == k] for k in range(count)]

        self._units = model.units.speech_units
        self._features = [example.features().numpy() for example in examples]
        if by_beam:
            realign(recognizer, data)
        speech = TrainingSet(recognizer, data)
        batches = from_all_processes(list(map(_spans, aligned_batches(speech))), speech.processes)
        spans = [(example, span) for example, span in chain(*batches) if span.duration <= MAX_SEGMENT_FRAMES]
        if not any(span.label in self._units for _, span in spans):
            raise InputError(f"data: no unit was aligned to {MAX_SEGMENT_FRAMES} frames or fewer. Use smaller units.")
        self._spans = [spans[index] for index in np.random.default_rng(seed).permutation(len(spans))]

    def held_out(self, fold: int, most: int) -> Segments:
        """At most `most` segments of each unit, from this fold."""
        return self._segments({fold}, most)

    def training(self, fold: int | None = None, most: int | None = None) -> Segments:
        """The same from the other folds, or from all."""
        return self._segments({other for other in range(len(self.examples)) if other != fold}, most or len(self._spans))

    def _segments(self, folds: set[int], most: int) -> Segments:
        segments: dict[str, list[np.ndarray]] = {unit: [] for unit in self._units}
        for example, (unit, start, stop) in self._spans:
            if unit in segments and self._folds[example] in folds and len(segments[unit]) < most:
                segments[unit].append(self._features[example][start:stop])
        return segments


def _spans(aligned: AlignedBatch) -> list[tuple[int, Segment[int]]]:
    """The frames of each unit in the batch, after the number of its example."""
    spans = []
    for row, example in enumerate(aligned.batch.indices):
        units, frames, _ = aligned.units[row].T.tolist()
        for unit, count, stop in zip(units, frames, accumulate(frames), strict=True):
            spans.append((example, Segment(aligned.units.names[unit], stop - count, stop)))
    return spans


def assembled(models: Models, base: AcousticModel) -> AcousticModel:
    """A whole model of these units, with the front-end and the pauses of `base`."""
    return AcousticModel(base.front_end, *joined(models | pause_models(base))).to(base.device)


def _branches(topology: Topology) -> bool:
    """Whether some state is not followed by the next one, as it is in a chain with or without skips."""
    return not topology.matrix.diagonal(1).all()


class SegmentStart:
    """Trains a plain model of `spec`, and cuts the training speech into `folds` of segments by its alignment.

    Attributes:
        defaults: the topologies of `spec`.
        components: the Gaussians of a state, in the stage of `config` that has no context.
    """

    def __init__(
        self,
        config: TrainingConfig,
        spec: ModelSpec,
        lexicon: Lexicon,
        corpus: Corpus,
        folds: int,
        trainer_options: TrainerOptions,
        checkpoints: Path,
    ) -> None:
        units, self._seed, self.components = spec.units, config.seed, context_free_components(config)
        self._model_config = config.model
        self.defaults = {unit: units.topologies[units.hmms[unit].topology] for unit in units.speech_units}
        schedule, sample = replace(config.schedule, map_passes=0), corpus.train[:: len(corpus.train) // 50 + 1]
        hours = np.mean([audio_info(utterance.audio).duration for utterance in sample]) * len(corpus.train) / 3600
        if (step := int(hours / _ALIGNER_HOURS)) > 1:
            schedule = replace(schedule, start_hours=_START_HOURS, realignments=max(schedule.realignments, 2))
        plain = replace(
            config,
            model=replace(config.model, context="none", lda_dimension=None, fmllr=False),
            emissions=replace(config.emissions, kind="diagonal", components=self.components),
            schedule=schedule,
            criterion=CriterionConfig(name="none"),
            augment=AugmentConfig(),
            module={},
        )
        log.info("Training a model to align with.")
        heard = replace(corpus, train=corpus.train[:: max(step, 1)])
        self.aligner = train_model(plain, spec, lexicon, heard, trainer_options, checkpoints / "aligner")
        aligning = Recognizer(HmmEngine(self.aligner.model, self.aligner.lexicon, word_sequence(())))
        self.folds = Folds(aligning, corpus, folds, config.seed, make_trainer(trainer_options), step > 1)
        self.background = background_model(self.folds.training(most=1000), plain.emissions, self.aligner.model.device)

    def trainer(
        self, fold: int | None = None, most: int | None = None, gaussians: Mapping[str, float] | None = None
    ) -> UnitTrainer:
        """On at most `most` segments of each unit, from all folds but one."""
        return UnitTrainer(self.folds.training(fold, most), self.background, self.components, self._seed, gaussians)

    def mixtures(
        self, topologies: Mapping[str, Topology] | None = None, shares: Mapping[str, np.ndarray] | None = None
    ) -> Models:
        """Every unit's model, trained on all the segments. Units without `topologies` have their defaults.

        Args:
            topologies: those of any of the units.
            shares: for any units, the Gaussians of each state as multiples of `components`.
        """
        given = {unit: shape for unit, shape in (topologies or {}).items() if unit in self.defaults}
        shares, trainer = shares or {}, self.trainer()
        if given and self._model_config.straighten:
            log.warning(
                "Each topology becomes a plain chain with the usual Gaussians. To keep them as they are, set "
                "model.straighten=false."
            )
            given, shares = {unit: shape.straightened() for unit, shape in given.items()}, {}
        elif self._model_config.context != "none" and any(map(_branches, given.values())):
            log.warning(
                "Some topologies have parallel paths, which make a model with context much worse. "
                "Set model.straighten=true to use plain chains of the same lengths."
            )
        models = trainer.start(self.defaults | given)
        sizes = {unit: self.components * shares.get(unit, np.ones(m.state_count)) for unit, m in models.items()}
        return trainer.grown(models, {unit: size.round().astype(int) for unit, size in sizes.items()})

    def spec(self, mixtures: Models) -> ModelSpec:
        """What `train_model` goes on from, with `aligner.lexicon`."""
        model = assembled(mixtures, acoustic_model(self.aligner.model, "be searched"))
        return ModelSpec(model.front_end, model.units, model.emissions)


def from_segments(
    config: TrainingConfig,
    spec: ModelSpec,
    lexicon: Lexicon,
    corpus: Corpus,
    trainers: TrainerOptions,
    checkpoints: Path,
) -> tuple[ModelSpec, Lexicon]:
    """A start for `train_model` with the topologies of `config.model.topologies`, made as for a search's winner."""
    usual = replace(config.model, topologies=None)
    topologies, shares = file_topologies(str(config.model.topologies), list(spec.units.hmms))
    pauses = {unit: topology for unit, topology in topologies.items() if unit in PAUSES}
    plain = ModelSpec(spec.front_end, model_units(usual, corpus, lexicon, pauses))
    start = SegmentStart(config, plain, lexicon, corpus, 1, trainers, checkpoints)
    return start.spec(start.mixtures(topologies, shares)), start.aligner.lexicon
