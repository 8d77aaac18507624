"""Recognition: the best word sequences under a grammar, with times and word posteriors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hmmtorch.allocation import without_garbage_collection
from hmmtorch.decoding.beam import NO_LIMIT, BeamSearch
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.grammar_scores import grammar_scores
from hmmtorch.decoding.lattice import Lattice
from hmmtorch.decoding.results import Recognition
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.prefix_tree import prefix_tree
from hmmtorch.graphs.vocabulary import Grammar, applied_on_the_fly
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.ops.threads import run_over_batch

# A lattice holds the paths within this many nats of the best: of their posterior, or of the language model.
LATTICE_NATS = 8.0
# The beam for a language model, in language weights. Its look-ahead allows a narrower one than a compiled grammar's.
LANGUAGE_MODEL_BEAM = 15.0
# JSON has no infinity.
NO_BEAM = 1e30


@dataclass(frozen=True)
class SearchSettings:
    """A path scores its log-likelihood, `language_weight` times its grammar log weight, and `word_penalty` a word.

    Paths more than `beam` below a frame's best are dropped. `posterior_scale` flattens scores for word posteriors.
    With a large vocabulary, the beam narrows wherever it holds more than `max_active` chains of states.
    """

    language_weight: float = 12.0
    word_penalty: float = -45.0
    beam: float = 300.0
    posterior_scale: float = 0.07
    max_active: float = 2000

    def __post_init__(self) -> None:
        weights = self.language_weight, self.word_penalty, self.posterior_scale
        positive = self.beam, self.posterior_scale, self.max_active
        if not all(abs(weight) <= 1e6 for weight in weights) or not all(value > 0 for value in positive):
            raise InputError(f"{self}: cannot be searched with. Use finite weights, and a positive beam and scale.")

    def replaced(self, **given: float | None) -> "SearchSettings":
        """A copy with those of the `given` settings that are not None."""
        return replace(self, **{name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True)
class Tuning:
    """The settings for grammars that weigh all words alike, and for those, such as n-grams, that do not."""

    plain: SearchSettings = SearchSettings()
    weighted: SearchSettings = SearchSettings(word_penalty=-10.0)

    def settings_for(self, grammar: Grammar) -> SearchSettings:
        if isinstance(grammar, LanguageModel):
            beam = LANGUAGE_MODEL_BEAM * max(self.weighted.language_weight, 1)
            return replace(self.weighted, beam=min(self.weighted.beam, beam))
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
    """A grammar laid out for a model's units. It follows the model's transitions as they change.

    Attributes:
        language_model: what the search applies to a prefix tree, or None where the grammar is small and so compiled.
    """

    @without_garbage_collection()
    def __init__(self, model: AcousticModel, lexicon: Lexicon, grammar: Grammar) -> None:
        self.model, self._grammar, self.language_model = model, grammar, applied_on_the_fly(grammar, lexicon)
        self._weighted: dict[tuple[bytes, float, float], BeamSearch] = {}
        if language := self.language_model:
            wanted = set(language.vocabulary)
            spoken = [lexicon.get((word in wanted and lexicon.find(word)) or "", ()) for word in language.words]
            search = BeamSearch(prefix_tree(language.words, spoken, language.end, model.units))
            self.search = search.with_language(language.automaton, language.start, language.digest)
        else:
            assert isinstance(grammar, WordNetwork)
            self.search = BeamSearch(compile_network([grammar], lexicon, model.units))

    def decode(
        self,
        scores: Sequence[FrameScores],
        settings: SearchSettings,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        """One result per utterance, with its lattice if asked. Where no path fits, it has no words and scores -inf."""
        search, shift = self.weighted(settings), self.model.front_end.frame_shift
        # Words that a large vocabulary lacks call for a flat posterior, which must not make its lattices huge.
        a_nat = max(settings.language_weight, 1) if self.language_model else 1 / settings.posterior_scale
        depth = min(settings.beam, LATTICE_NATS * a_nat) if confidences or lattices else 0.0
        most_active = (
            int(min(settings.max_active, NO_LIMIT)) if self.language_model and settings.beam < NO_BEAM else NO_LIMIT
        )
        scales = {name: getattr(settings, name) for name in ("language_weight", "word_penalty", "posterior_scale")}

        def decode_one(utterance: FrameScores) -> Recognition:
            traces = search.search(utterance, settings.beam, depth, most_active, nbest)
            if traces is None:
                return Recognition([], score=-math.inf)
            lattice = replace(traces.lattice(depth), frame_shift=shift, **scales) if confidences or lattices else None
            results = [path.recognition(shift, lattice if confidences else None) for path in traces.best_paths(nbest)]
            if lattice and lattices:
                lattice = replace(lattice, language=grammar_scores(lattice, self.language_model or self._grammar))
            return best_of(results, nbest, lattice if lattices else None)

        return map_utterances(decode_one, scores)

    def weighted(self, settings: SearchSettings) -> BeamSearch:
        """The search, with the model's present transitions. A model that adapts goes back and forth between two."""
        transitions = self.model.transitions().detach().cpu().double()
        key = transitions.numpy().tobytes(), settings.language_weight, settings.word_penalty
        search = self._weighted.get(key) or self.search.weighted(transitions, *key[1:])
        self._weighted = dict([*(item for item in self._weighted.items() if item[0] != key), (key, search)][-2:])
        return search


def best_of(results: list[Recognition], nbest: int, lattice: Lattice | None) -> Recognition:
    """The first of the `results`, with all as its alternatives if more than one were asked for."""
    return replace(results[0], alternatives=results if nbest > 1 else [], lattice=lattice)


def map_utterances(work: Callable[..., Any], scores: Sequence[FrameScores], *others: Sequence[Any]) -> list[Any]:
    """`work` on each utterance and its item of any `others`, in threads: the search kernels release the GIL."""
    results: list[Any] = [None] * len(scores)

    def run(first: int, last: int) -> None:
        results[first:last] = map(work, *(each[first:last] for each in (scores, *others)))

    run_over_batch(run, np.array([1000.0 * utterance.frame_count + 1 for utterance in scores]))
    return results
