"""The recordings that a verifier is trained and tested on, and what a recogniser makes of them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hmmtorch.data.corpus import Utterance
from hmmtorch.data.splits import shuffled
from hmmtorch.features.cache import Example, cached_examples
from hmmtorch.formats.grammars.word_network import FILLER
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.verification.fusion import WordEvidence
from hmmtorch.verification.hearing import ClipCutter
from hmmtorch.verification.sounds import ARTIFICIAL_SOUNDS, Sounds
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import WordClip

IN_VOCABULARY = ""
# The kind of an utterance of the corpus that holds none of the recogniser's words.
OTHER_WORDS = "other words"


class Trial(NamedTuple):
    """`kind` names the set of out-of-vocabulary sound that it is in, if any. `reference` holds lexicon entries."""

    example: Example
    kind: str
    reference: tuple[str, ...] = ()


def speech_trials(engine: HmmEngine, utterances: Sequence[Utterance]) -> list[Trial]:
    """Among fillers, only the keywords of a transcript are its reference."""
    known, has_fillers = set(ClipCutter(engine).entries.values()), FILLER in engine.grammar.vocabulary
    trials = []
    for example in cached_examples(engine.model.feature_source, utterances, device=engine.model.device):
        entries = [engine.lexicon.find(word) or word for word in example.utterance.words]
        reference = tuple(word for word in entries if word in known or not has_fillers)
        trials.append(Trial(example, IN_VOCABULARY, reference) if known & {*reference} else Trial(example, OTHER_WORDS))
    return trials


def oov_trials(engine: HmmEngine, sounds: Sounds) -> list[Trial]:
    source, device = engine.model.feature_source, engine.model.device
    return [Trial(example, kind) for kind in sounds for example in cached_examples(source, sounds[kind], device=device)]


def artificial_trials(engine: HmmEngine, speech: Sequence[Trial], share: float) -> list[Trial]:
    """Of each kind of artificial sound, `share` as many as there are trials of `speech`."""
    step, trials = max(round(1 / share), 1), []
    for number, sound in enumerate(ARTIFICIAL_SOUNDS):
        sources = [trial.example.utterance for trial in speech[number % len(speech) :: step]]
        examples = cached_examples(engine.model.feature_source, sources, [sound], engine.model.device)[len(sources) :]
        trials += [Trial(example, sound.name) for example in examples]
    return trials


def digests(trials: Sequence[Trial]) -> frozenset[int]:
    """A number for each speaker, or each sound that has none, which tells an overlap without giving any name away."""
    return frozenset(zlib.crc32(t.example.utterance.speaker.encode(errors="replace")) for t in trials)


def trial_observations(engine: HmmEngine, trials: Sequence[Trial]) -> list[Tensor]:
    """(T, D) each, from the cached features."""
    return engine.observations([t.example.features() for t in trials], [t.example.speaker for t in trials])


@torch.no_grad()
def hear(
    verifier: Verifier, trials: Sequence[Trial], observations: Sequence[Tensor] | None = None
) -> list[list[WordClip]]:
    """The words that are recognised in each trial, or in its `observations`, with their truths."""
    if observations is None:
        engine, examples = verifier.engine, [trial.example for trial in trials]
        speakers, waves = [e.speaker for e in examples], (e.wave(engine.sample_rate) for e in examples)
        if engine.model.parts()["front_end"]:
            features = engine.model.extract(waves, speakers, engine.model.device)
        else:
            features = [example.features() for example in examples]
        observations = engine.observations(features, speakers)
        for row, example in enumerate(examples):
            if engine.needs_pieces(wave := example.wave(engine.sample_rate)):
                observations[row] = engine.observe([wave], [example.speaker])[0].observations
    return verifier.hear(observations, [trial.reference for trial in trials])[1]


@dataclass(frozen=True)
class Outcomes:
    """U trials, the W words heard in them, the evidence, and whether each word (W,) and trial (U,) is right."""

    trials: list[Trial]
    hypotheses: list[tuple[str, ...]]
    evidence: WordEvidence
    right_words: Tensor
    right: Tensor

    @classmethod
    @torch.no_grad()
    def of(
        cls, verifier: Verifier, trials: Sequence[Trial], observations: Sequence[Tensor] | None = None
    ) -> "Outcomes":
        """All that it holds is on the CPU."""
        heard = hear(verifier, trials, observations)
        hypotheses = [tuple(clip.claim for clip in clips) for clips in heard]
        labels = verifier.labels(heard, [trial.reference for trial in trials])
        return cls(list(trials), hypotheses, verifier.examine(heard).to("cpu"), *labels)

    def folds(self, count: int) -> Tensor:
        """(U,): a number below `count` for each speaker, or for each recording where the speakers are too few."""
        utterances = [trial.example.utterance for trial in self.trials]
        speakers = {u.speaker for u, trial in zip(utterances, self.trials, strict=True) if trial.kind == IN_VOCABULARY}
        names = [u.speaker if len(speakers) >= 2 * count else u.id for u in utterances]
        places = {name: place for place, name in enumerate(sorted(shuffled(names, 0), key=speakers.__contains__))}
        return torch.tensor([places[name] % count for name in names], dtype=torch.long)

    def of_kind(self, *kinds: str) -> Tensor:
        """(U,): True for the trials of these kinds."""
        return torch.tensor([trial.kind in kinds for trial in self.trials], dtype=torch.bool)

    @property
    def in_vocabulary(self) -> Tensor:
        return self.of_kind(IN_VOCABULARY)

    @property
    def errors(self) -> int:
        """How many in-vocabulary utterances have any wrong word."""
        pairs = zip(self.trials, self.hypotheses, strict=True)
        return sum(trial.kind == IN_VOCABULARY and trial.reference != words for trial, words in pairs)

    def take(self, wanted: Tensor) -> "Outcomes":
        """The trials that `wanted` (U,) marks."""
        rows = wanted.nonzero()[:, 0].tolist()
        trials, hypotheses = [self.trials[row] for row in rows], [self.hypotheses[row] for row in rows]
        right_words = self.right_words[wanted[self.evidence.owners]]
        return Outcomes(trials, hypotheses, self.evidence.take(wanted), right_words, self.right[wanted])
