"""Whole recognisers from models of their units. Every one is trained and tuned in the same way."""

import hashlib
import logging
from dataclasses import dataclass, replace
from pathlib import Path

from hmmtorch.data.corpus import Corpus
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.scoring import Scores
from hmmtorch.decoding.setup import DecodeConfig, DecodingSetup
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import SHORT_PAUSE, UnitSet
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.start import ModelSpec
from hmmtorch.recognizer import Recognizer
from hmmtorch.topology_search.fitness import pause_models
from hmmtorch.topology_search.folds import Folds
from hmmtorch.topology_search.unit_model import joined_mixture
from hmmtorch.topology_search.unit_trainer import Models, UnitTrainer, background_model
from hmmtorch.training.config import CriterionConfig, TrainingConfig
from hmmtorch.training.pipeline import Trained, train_and_tune, train_model
from hmmtorch.training.trainers import TrainerOptions, make_trainer

log = logging.getLogger(__name__)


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


def assembled(models: Models, base: AcousticModel, like: DiagonalMixture) -> AcousticModel:
    """`models` with the front-end and pauses of `base`, and the variance floor and update rule of `like`."""
    models = models | pause_models(base)
    units = UnitSet.untied({unit: model.topology for unit, model in models.items()})
    if units.pdf_count < sum(model.state_count for model in models.values()):
        del models[SHORT_PAUSE]
    return AcousticModel(base.front_end, units, joined_mixture(models.values(), like)).to(base.device)


class SystemBuilder:
    """Trains a plain model of `spec`, whose alignment gives the segments that all others start from."""

    def __init__(
        self,
        config: TrainingConfig,
        spec: ModelSpec,
        lexicon: Lexicon,
        words: DecodingSetup,
        folds: int,
        trainer_options: TrainerOptions,
        checkpoints: Path,
    ) -> None:
        self.config, self.words, self._options, self.checkpoints = config, words, trainer_options, checkpoints
        self.corpus: Corpus = words.corpus
        phone_loop = DecodeConfig(grammar="phone_loop", speakers=words.config.speakers)
        self.phones = DecodingSetup(phone_loop, self.corpus, lexicon, only_penalty=True)
        units = spec.units
        self.defaults = {unit: units.topologies[units.hmms[unit].topology] for unit in units.speech_units}
        plain = replace(
            config,
            model=replace(config.model, context="none", lda_dimension=None, fmllr=False),
            emissions=replace(config.emissions, kind="diagonal"),
            schedule=replace(config.schedule, map_passes=0),
            criterion=CriterionConfig(name="none"),
            augment=AugmentConfig(),
        )
        log.info("Training a model to align with.")
        self.aligner = train_model(plain, spec, lexicon, self.corpus, trainer_options, checkpoints / "aligner")
        aligning = Recognizer(HmmEngine(self.aligner.model, self.aligner.lexicon, word_sequence(())))
        self.folds = Folds(aligning, self.corpus, folds, config.seed, make_trainer(trainer_options))
        self.background = background_model(self.folds.training(), plain.emissions, self.aligner.model.device)

    def trainer(self, fold: int | None = None, most: int | None = None) -> UnitTrainer:
        """On at most `most` segments of each unit, from all folds but one."""
        segments = self.folds.training(fold, most)
        return UnitTrainer(segments, self.background, self.config.emissions.components, self.config.seed)

    def system(self, mixtures: Models, refit: bool, with_words: bool = True) -> System:
        """Train on whole utterances, tune on held-out speech, and with `refit` train again with that speech too.

        The `mixtures` take the place of the passes that would have grown them from a flat start.
        """
        start = assembled(mixtures, self.aligner.model, self.background)
        arcs, size = [arcs.tolist() for arcs in start.units.arcs], start.emissions.parameter_count()

        def train(heard: Corpus) -> Trained:
            shape = repr([start.units.to_dict()["hmms"], arcs, size, len(heard.train)])
            folder = self.checkpoints / hashlib.sha256(shape.encode()).hexdigest()[:12]
            spec = ModelSpec(start.front_end, start.units, start.emissions)
            return train_model(self.config, spec, self.aligner.lexicon, heard, self._options, folder)

        tuned = train_and_tune(train, self.corpus, [self.phones, *[self.words] * with_words], refit)
        return System(tuned.engines[0], tuned.engines[1] if with_words else None, tuned.validation[0], tuned.problems)
