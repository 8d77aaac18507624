"""Starting any topologies from the segments that a plain model aligns.

From a flat start, states that stand side by side all learn the same thing, and much of what a search found is lost.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmmtorch.data.corpus import Corpus
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.formats.audio import audio_info
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.topology import Topology
from hmmtorch.models.acoustic import AcousticModel, acoustic_model
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.folds import Folds
from hmmtorch.topology_search.unit_model import Models, joined, pause_models
from hmmtorch.topology_search.unit_trainer import UnitTrainer, background_model
from hmmtorch.training.config import CriterionConfig, TrainingConfig
from hmmtorch.training.pipeline import train_model
from hmmtorch.training.stages import context_free_components
from hmmtorch.training.trainers import TrainerOptions, make_trainer

log = logging.getLogger(__name__)
# Of a large corpus, the plain model is trained on about the first number of hours, and started on the second.
_ALIGNER_HOURS, _START_HOURS = 1.0, 0.3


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
        self._straighten, self._has_context = config.model.straighten, config.model.context != "none"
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
        if self._straighten and given:
            log.warning(
                "Each topology becomes a plain chain with the usual Gaussians. To keep them as they are, set "
                "model.straighten=false."
            )
            given, shares = {unit: shape.straightened() for unit, shape in given.items()}, {}
        elif self._has_context and any(map(_branches, given.values())):
            log.warning(
                "model.topologies: some have parallel paths, which make a model with context much worse. "
                "Set model.straighten=true to use plain chains of the same lengths."
            )
        models = trainer.start(self.defaults | given)
        sizes = {unit: self.components * shares.get(unit, np.ones(m.state_count)) for unit, m in models.items()}
        return trainer.grown(models, {unit: size.round().astype(int) for unit, size in sizes.items()})

    def spec(self, mixtures: Models) -> ModelSpec:
        """What `train_model` goes on from, with `aligner.lexicon`."""
        model = assembled(mixtures, acoustic_model(self.aligner.model, "be searched"))
        return ModelSpec(model.front_end, model.units, model.emissions)
