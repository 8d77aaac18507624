"""Whole recognisers from models of their units. Every one is trained and tuned in the same way."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.decoding.decoder import Tuning
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.decoding.scoring import Scores
from hmmtorch.decoding.tuning import Tuner
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.features.augment import AugmentConfig
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import SHORT_PAUSE, UnitSet
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.search.fitness import pause_models
from hmmtorch.search.folds import Folds, thinned
from hmmtorch.search.unit_model import joined_mixture
from hmmtorch.search.unit_trainer import Models, UnitTrainer, background_model
from hmmtorch.training.feature_cache import cached_examples
from hmmtorch.training.gradient import CriterionConfig
from hmmtorch.training.plan import Plan
from hmmtorch.training.runner import Runner
from hmmtorch.training.task import MAX_TUNING_FRAMES, Choices, DecodeConfig, Task, default_tuning
from hmmtorch.training.train import Blueprint, Trained, train_model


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
    return AcousticModel(base.front_end, units, joined_mixture(models.values(), like))


class Workshop:
    """Trains a plain model of `blueprint`, whose alignment gives the segments that all others start from."""

    def __init__(
        self,
        plan: Plan,
        blueprint: Blueprint,
        lexicon: Lexicon,
        words: Task,
        folds: int,
        runner: Runner,
        checkpoints: Path,
    ) -> None:
        self.plan, self.words, self.runner, self.checkpoints = plan, words, runner, checkpoints
        self.corpus: Corpus = words.corpus
        self.phones = Task(DecodeConfig(grammar="phone_loop", speakers=words.config.speakers), self.corpus, lexicon)
        units = blueprint.units
        self.defaults = {unit: units.topologies[units.hmms[unit].topology] for unit in units.speech_units}
        plain = replace(
            plan,
            model=replace(plan.model, context="none", lda_dimension=None, fmllr=False),
            emissions=replace(plan.emissions, kind="diagonal"),
            schedule=replace(plan.schedule, map_passes=0),
            criterion=CriterionConfig(name="none"),
            augment=AugmentConfig(),
        )
        train, title = self.corpus.train, "Training a model to align with"
        self.aligner = train_model(plain, blueprint, lexicon, train, runner, checkpoints / "aligner", title=title)
        self.folds = Folds(self.aligner.model, self.aligner.lexicon, train, folds, plan.seed)
        self.background = background_model(self.folds.training(), plain.emissions)

    def trainer(self, fold: int | None = None, most: int | None = None) -> UnitTrainer:
        """On at most `most` segments of each unit, from all folds but one."""
        segments = self.folds.training(fold, most)
        return UnitTrainer(segments, self.background, self.plan.emissions.components, self.plan.seed)

    def system(self, title: str, mixtures: Models, refit: bool, with_words: bool = True) -> System:
        """Train on whole utterances, tune on held-out speech, and with `refit` train again with that speech too."""
        start, heard = assembled(mixtures, self.aligner.model, self.background), self.corpus.train
        trained = self._train(title, start, heard)
        phone_choices = self._tune_phones(trained)
        word_choices = self.words.tune(trained.model, trained.lexicon) if with_words else None
        validation = None
        if self.corpus.validation:
            engine = self.phones.engine(trained.model, trained.lexicon, phone_choices, heard)
            validation = self.phones.evaluate(engine, self.corpus.validation)[0]
        if refit and self.corpus.validation and self.corpus.validation_from_train:
            heard = heard + self.corpus.validation
            trained = self._train(f"{title}, with the held-out speech", start, heard)
        phones = self.phones.engine(trained.model, trained.lexicon, phone_choices, heard)
        words = self.words.engine(trained.model, trained.lexicon, word_choices, heard) if word_choices else None
        return System(phones, words, validation, trained.problems)

    def _train(self, title: str, start: AcousticModel, utterances: list[Utterance]) -> Trained:
        """`start` takes the place of the passes that would have grown the first stage's mixtures from a flat start."""
        shape = repr([start.units.to_dict()["hmms"], [arcs.tolist() for arcs in start.units.arcs], len(utterances)])
        folder = (
            self.checkpoints / hashlib.sha256(f"{shape} {start.emissions.parameter_count()}".encode()).hexdigest()[:12]
        )
        blueprint = Blueprint(start.front_end, start.units, start.emissions)
        return train_model(self.plan, blueprint, self.aligner.lexicon, utterances, self.runner, folder, title=title)

    def _tune_phones(self, trained: Trained) -> Choices:
        """A free loop has nothing to tune but its insertion penalty."""
        tuning = default_tuning(trained.model)
        if not self.corpus.validation:
            return Choices(tuning)
        engine = self.phones.engine(trained.model, trained.lexicon, Choices(tuning), self.corpus.train)
        examples = thinned(cached_examples(trained.model.front_end, self.corpus.validation), MAX_TUNING_FRAMES)
        speakers = [example.speaker for example in examples] if self.phones.config.speakers else None
        scores = engine.score_tables(engine.observations([example.features() for example in examples], speakers))
        tuner = Tuner(engine.decoder, scores, [self.phones.reference(example.utterance) for example in examples])
        plain = tuning.plain
        tuned = tuner.word_penalty(replace(plain, word_penalty=plain.word_penalty / 2, beam=plain.beam / 4))
        return Choices(Tuning(replace(tuned, beam=plain.beam), tuning.weighted))
