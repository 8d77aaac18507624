"""Starting any topologies from the segments that a plain model aligns.

From a flat start, states that stand side by side all learn the same thing, and much of what a search found is lost.
"""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hmmtorch.data.corpus import Corpus
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.formats.audio import audio_info
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import SHORT_PAUSE, UnitSet
from hmmtorch.models.acoustic import AcousticModel, acoustic_model
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.fitness import pause_models
from hmmtorch.topology_search.folds import Folds
from hmmtorch.topology_search.unit_model import joined_mixture
from hmmtorch.topology_search.unit_trainer import Models, UnitTrainer, background_model
from hmmtorch.training.config import CriterionConfig, TrainingConfig
from hmmtorch.training.pipeline import train_model
from hmmtorch.training.stages import context_free_components
from hmmtorch.training.trainers import TrainerOptions, make_trainer

log = logging.getLogger(__name__)
# Of a corpus with twice as much or more, the plain model is trained on this much, and in a band.
_ALIGNER_HOURS, _START_HOURS = 1.0, 0.3


def assembled(models: Models, base: AcousticModel, like: DiagonalMixture) -> AcousticModel:
    """`models` with the front-end and pauses of `base`, and the variance floor and update rule of `like`."""
    models = models | pause_models(base)
    units = UnitSet.untied({unit: model.topology for unit, model in models.items()})
    if units.pdf_count < sum(model.state_count for model in models.values()):
        del models[SHORT_PAUSE]
    return AcousticModel(base.front_end, units, joined_mixture(models.values(), like)).to(base.device)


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
        self._straighten = config.model.straighten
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
            shares: for any units, the Gaussians of each state as multiples of `components`.
        """
        given = {unit: own for unit, own in (topologies or {}).items() if unit in self.defaults}
        shares, trainer = shares or {}, self.trainer()
        if self._straighten and given:
            log.warning(
                "Each topology becomes a plain chain with the usual Gaussians. To keep them as they are, set "
                "model.straighten=false."
            )
            given, shares = {unit: own.straightened() for unit, own in given.items()}, {}
        models = trainer.start(self.defaults | given)
        sizes = {unit: self.components * shares.get(unit, np.ones(own.state_count)) for unit, own in models.items()}
        return trainer.grown(models, {unit: own.round().astype(int) for unit, own in sizes.items()})

    def spec(self, mixtures: Models) -> ModelSpec:
        """What `train_model` goes on from, with `aligner.lexicon`."""
        model = assembled(mixtures, acoustic_model(self.aligner.model, "be searched"), self.background)
        return ModelSpec(model.front_end, model.units, model.emissions)
