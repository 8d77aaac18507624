"""Recognisers that have never heard some of the speech, so that a verifier can learn from their errors."""

from collections.abc import Sequence
from dataclasses import replace

from hmmtorch.data.corpus import Corpus
from hmmtorch.data.splits import shuffled
from hmmtorch.decoding.engine import HmmEngine
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.pipeline import train_model
from hmmtorch.training.trainers import TrainerOptions
from hmmtorch.verification.trials import IN_VOCABULARY, Trial


def deal_folds(trials: Sequence[Trial], folds: int, seed: int) -> list[int]:
    """Each trial's fold. Speakers are kept whole where there are enough; otherwise each transcript is spread evenly."""
    speakers = shuffled((t.example.utterance.speaker for t in trials if t.kind == IN_VOCABULARY), seed)
    spoken = sum(trial.kind == IN_VOCABULARY for trial in trials)
    by_speaker = {name: n % folds for n, name in enumerate(speakers)} if 2 * folds <= len(speakers) < spoken else {}
    order = sorted(range(len(trials)), key=lambda row: (trials[row].kind, trials[row].reference))
    dealt = dict(zip(order, range(len(order)), strict=True))
    return [by_speaker.get(t.example.utterance.speaker, dealt[row] % folds) for row, t in enumerate(trials)]


def retrained(
    engine: HmmEngine,
    config: TrainingConfig,
    corpus: Corpus,
    trials: Sequence[Trial],
    trainer_options: TrainerOptions = dict,
) -> HmmEngine:
    """The same recogniser with its emissions trained afresh, as `config` says, on the speech of `trials` alone.

    They start from the old model's alignment, so every state keeps its meaning and one trace suits both models.
    """
    speech = [t.example.utterance for t in trials if t.example.utterance.words and t.example.augmentation is None]
    trained = train_model(
        config, engine.model, engine.lexicon, replace(corpus, train=speech), trainer_options, restart=True
    )
    return replace(engine, model=trained.model)
