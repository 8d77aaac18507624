"""Recognisers with any topologies, started from the segments that a plain model aligns.

From a flat start, states that stand side by side all learn the same thing, and much of what a search found is lost.
"""

import hashlib
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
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
from hmmtorch.metrics.scoring import Scores
from hmmtorch.models.acoustic import acoustic_model
from hmmtorch.models.inventory import file_topologies, model_units
from hmmtorch.ops.processes import from_all_processes
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup
from hmmtorch.recognizer import Recognizer
from hmmtorch.segments import Segment
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.segment_rows import Segments
from hmmtorch.topology_search.unit_model import Models, joined, pause_models
from hmmtorch.topology_search.unit_trainer import UnitTrainer, background_model, unit_shares
from hmmtorch.training.alignments import AlignedBatch, aligned_batches, realign
from hmmtorch.training.config import CriterionConfig, TrainingConfig
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.pipeline import Trained, train_and_tune, train_model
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


@dataclass(eq=False, repr=False)
class SegmentStart:
    """Trains a model of the `usual` units, and cuts the training speech into folds of segments by its alignment.

    Attributes:
        base: that model.
        defaults: its topologies.
        components: the Gaussians of a state, in the stage of `config` that has no context.
    """

    config: TrainingConfig
    usual: ModelSpec
    lexicon: Lexicon
    corpus: Corpus
    fold_count: int
    options: TrainerOptions
    checkpoints: Path

    def __post_init__(self) -> None:
        config, corpus, units = self.config, self.corpus, self.usual.units
        self.components = context_free_components(config)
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
        self.aligner = train_model(plain, self.usual, self.lexicon, heard, self.options, self.checkpoints / "aligner")
        self.base = acoustic_model(self.aligner.model, "be searched")
        aligning = Recognizer(HmmEngine(self.base, self.aligner.lexicon, word_sequence(())))
        self.folds = Folds(aligning, corpus, self.fold_count, config.seed, make_trainer(self.options), step > 1)
        self.background = background_model(self.folds.training(most=1000), plain.emissions, self.base.device)

    def trainer(
        self, fold: int | None = None, most: int | None = None, gaussians: Mapping[str, float] | None = None
    ) -> UnitTrainer:
        """On at most `most` segments of each unit, from all folds but one."""
        segments = self.folds.training(fold, most)
        return UnitTrainer(segments, self.background, self.components, self.config.seed, gaussians)

    def mixtures(
        self, topologies: Mapping[str, Topology] | None = None, shares: Mapping[str, np.ndarray] | None = None
    ) -> Models:
        """Every unit's model, trained on all the segments. Units without `topologies` have their defaults.

        `shares` has, for any units, the Gaussians of each state as multiples of `components`.
        """
        given = {unit: shape for unit, shape in (topologies or {}).items() if unit in self.defaults}
        shares, trainer = shares or {}, self.trainer()
        # In a chain, with or without skips, each state leads to the next.
        are_chains = all(shape.matrix.diagonal(1).all() for shape in given.values())
        if given and self.config.model.straighten:
            log.warning(
                "Each topology becomes a plain chain with the usual Gaussians. To keep them as they are, set "
                "model.straighten=false."
            )
            given, shares = {unit: shape.straightened() for unit, shape in given.items()}, {}
        elif self.config.model.context != "none" and not are_chains:
            log.warning(
                "Some topologies have parallel paths, which make a model with context much worse. "
                "Set model.straighten=true to use plain chains of the same lengths."
            )
        models = trainer.start(self.defaults | given)
        sizes = {unit: self.components * shares.get(unit, np.ones(m.state_count)) for unit, m in models.items()}
        return trainer.grown(models, {unit: size.round().astype(int) for unit, size in sizes.items()})

    def spec(self, mixtures: Models) -> ModelSpec:
        """What `train_model` goes on from, with `aligner.lexicon`."""
        units, emissions = joined(mixtures | pause_models(self.base))
        return ModelSpec(self.base.front_end, units, emissions.to(self.base.device))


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


@dataclass(frozen=True)
class System:
    """One model, set to recognise `phones` in a free loop and, unless it is only a control, `words`.

    `validation` has the phone errors of the same model before it was trained on the held-out speakers too.
    """

    phones: HmmEngine
    words: HmmEngine | None
    validation: Scores | None
    problems: list[str]

    @property
    def topologies(self) -> dict[str, Topology]:
        """With their trained probabilities, and without the pauses."""
        units = self.phones.model.current_units()
        return {unit: units.topologies[hmm.topology] for unit in units.speech_units if (hmm := units.hmm(unit))}


@dataclass(eq=False, repr=False)
class SystemBuilder(SegmentStart):
    """Recognisers that are all trained and tuned alike, for `phones` and for `words`, which may be phones too."""

    words: DecodingSetup

    def __post_init__(self) -> None:
        decode, loop = self.words.config, DecodeConfig(grammar="phone_loop", speakers=self.words.config.speakers)
        only_phones = decode.grammar == loop.grammar
        self.phones = DecodingSetup(decode if only_phones else loop, self.corpus, self.lexicon, only_penalty=True)
        if only_phones:
            self.words = self.phones
        super().__post_init__()

    def defaults_as_large_as(self, models: Models, shared: bool) -> Models:
        """The default topologies, with as many Gaussians: equally many in each state, or `shared` out by unit."""
        trainer = self.trainer()
        defaults = trainer.start(self.defaults)
        if not shared:
            return trainer.with_parameters(defaults, sum(model.parameter_count for model in models.values()))
        trainer.gaussians = unit_shares(models, trainer.segments)
        return trainer.with_mixtures(defaults)

    def system(self, mixtures: Models, refit: bool, with_words: bool = True) -> System:
        """Train on whole utterances, tune on held-out speech, and with `refit` train again with that speech too.

        The `mixtures` take the place of the passes that would have grown them from a flat start.
        """
        spec = self.spec(mixtures)
        arcs, sizes = [arcs.tolist() for arcs in spec.units.arcs], [m.gaussians.tolist() for m in mixtures.values()]

        def train(heard: Corpus) -> Trained:
            shape = repr([spec.units.to_dict()["hmms"], arcs, sizes, len(heard.train)])
            folder = self.checkpoints / hashlib.sha256(shape.encode()).hexdigest()[:12]
            return train_model(self.config, spec, self.aligner.lexicon, heard, self.options, folder)

        setups = [self.phones, self.words] if with_words and self.words is not self.phones else [self.phones]
        tuned = train_and_tune(train, self.corpus, setups, refit)
        return System(tuned.engines[0], tuned.engines[-1] if with_words else None, tuned.validation[0], tuned.problems)
