"""Whole recognisers from models of their units. Every one is trained and tuned in the same way."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

from hmmtorch.data.corpus import Corpus
from hmmtorch.estimation.start import ModelSpec
from hmmtorch.graphs.topology import Topology
from hmmtorch.metrics.scoring import Scores
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.topology_search.segment_start import SegmentStart
from hmmtorch.topology_search.unit_model import Models
from hmmtorch.topology_search.unit_trainer import unit_shares
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.pipeline import Trained, train_and_tune, train_model
from hmmtorch.training.trainers import TrainerOptions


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


class SystemBuilder(SegmentStart):
    """Recognisers of the corpus of `words`, in phones and in words. If those are a loop of phones, the two are one."""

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
        self.config, self._options, self.checkpoints = config, trainer_options, checkpoints
        self.corpus: Corpus = words.corpus
        loop = DecodeConfig(grammar="phone_loop", speakers=words.config.speakers)
        only_phones = words.config.grammar == loop.grammar
        self.phones = DecodingSetup(words.config if only_phones else loop, self.corpus, lexicon, only_penalty=True)
        self.words = self.phones if only_phones else words
        super().__init__(config, spec, lexicon, self.corpus, folds, trainer_options, checkpoints)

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
            return train_model(self.config, spec, self.aligner.lexicon, heard, self._options, folder)

        setups = [self.phones, self.words] if with_words and self.words is not self.phones else [self.phones]
        tuned = train_and_tune(train, self.corpus, setups, refit)
        return System(tuned.engines[0], tuned.engines[-1] if with_words else None, tuned.validation[0], tuned.problems)
