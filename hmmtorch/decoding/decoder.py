"""Recognition: the best word sequences under a grammar, with times and word posteriors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from hmmtorch.decoding.beam import BeamSearch, Path, Stretch
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.results import Recognition, Word
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.network import compile_network
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.ops.threads import run_over_batch


@dataclass(frozen=True)
class SearchSettings:
    """A path scores its log-likelihood, `language_weight` times its grammar log weight, and `word_penalty` a word.

    Paths more than `beam` below a frame's best are dropped. `posterior_scale` flattens scores for word posteriors.
    """

    language_weight: float = 12.0
    word_penalty: float = -45.0
    beam: float = 300.0
    posterior_scale: float = 0.07

    def __post_init__(self) -> None:
        weights = self.language_weight, self.word_penalty, self.posterior_scale
        if not all(abs(weight) <= 1e6 for weight in weights) or not min(astuple(self)[2:]) > 0 or math.isnan(self.beam):
            raise InputError(f"{self}: cannot be searched with. Use finite weights, and a positive beam and scale.")

    def replaced(self, **given: float | None) -> "SearchSettings":
        """A copy with those of the `given` settings that are not None."""
        return replace(self, **{name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True)
class Tuning:
    """The settings for grammars that weigh all words alike, and for those, such as n-grams, that do not."""

    plain: SearchSettings = SearchSettings()
    weighted: SearchSettings = SearchSettings(word_penalty=-10.0)

    def settings_for(self, grammar: WordNetwork) -> SearchSettings:
        if FILLER in grammar.words:
            # A filler pays for each of its units. A word penalty on top would let it swallow most keywords.
            return replace(self.plain, word_penalty=0.0)
        is_word = np.array([word is not None for word in grammar.words])
        entries = grammar.log_weight[is_word[grammar.dst]]
        if len(entries) and np.ptp(entries) > 1e-3:
            return self.weighted
        # A flat language model is a plain loop with a penalty of its own, which the tuned one already covers.
        own_penalty = self.plain.language_weight * float(entries[0]) if len(entries) else 0.0
        return replace(self.plain, word_penalty=self.plain.word_penalty - own_penalty)


class Decoder:
    """A grammar compiled for a model's units. It follows the model's transitions as they change."""

    def __init__(self, model: AcousticModel, lexicon: Lexicon, grammar: WordNetwork) -> None:
        self.model = model
        self.search = BeamSearch(compile_network([grammar], lexicon, model.units))
        self._word_numbers = dict(self.search.word_numbers)
        for word, number in self.search.word_numbers.items():
            for pronunciation in lexicon.get(lexicon.find(word) or "", ()):
                self._word_numbers.setdefault(pronunciation.output or word, number)

    def decode(
        self, scores: Sequence[FrameScores], settings: SearchSettings, nbest: int = 1, confidences: bool = True
    ) -> list[Recognition]:
        """One result per utterance. Where no path fits the frames it has no words and a score of -inf.

        A word's confidence is its highest posterior at any of its frames; an utterance's is its least sure word's.
        """
        search = self.search.weighted(
            self.model.transitions(), settings.language_weight, settings.word_penalty, settings.posterior_scale
        )

        def decode_one(utterance: FrameScores) -> Recognition:
            paths = search.best_paths(utterance, settings.beam, nbest)
            if not paths:
                return Recognition([], score=-math.inf)
            results = [self._recognition(search, utterance if confidences else None, path) for path in paths]
            return replace(results[0], alternatives=results if nbest > 1 else [])

        return map_utterances(decode_one, scores)

    def _recognition(self, search: BeamSearch, scores: FrameScores | None, path: Path) -> Recognition:
        spoken = [stretch for stretch in path.stretches if stretch.mark.kind == "word" and stretch.mark.text]
        words = [timed(stretch, self.model.front_end.frame_shift) for stretch in spoken]
        if scores is not None and words:
            expected = np.full(scores.frame_count, -1)
            for stretch in spoken:
                expected[stretch.start : stretch.stop] = self._word_numbers[stretch.mark.text]
            posteriors = search.word_posteriors(scores, expected)
            for word, stretch in zip(words, spoken, strict=True):
                word.confidence = float(posteriors[stretch.start : stretch.stop].max(initial=0))
        return Recognition(words, min((word.confidence for word in words), default=0.0), path.score)


def timed(stretch: Stretch, frame_shift: float) -> Word:
    start, end = (round(frame * frame_shift, 7) for frame in (stretch.start, stretch.stop))
    return Word(stretch.mark.text, start, end, score=stretch.score)


def map_utterances(work: Callable[[FrameScores], Any], scores: Sequence[FrameScores]) -> list[Any]:
    """`work` on each utterance, in threads: the search kernels release the GIL."""
    results: list[Any] = [None] * len(scores)

    def run(first: int, last: int) -> None:
        results[first:last] = map(work, scores[first:last])

    run_over_batch(run, np.array([1000.0 * utterance.frame_count + 1 for utterance in scores]))
    return results
