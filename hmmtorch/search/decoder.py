"""Recognition: the best word sequences under a grammar, with times and word posteriors."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from torch import Tensor

from hmmtorch.allocation import without_garbage_collection
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.graphs.ctc import ANY_LETTERS, CtcUnits
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.vocabulary import MAX_COMPILED_WORDS, Grammar, applied_on_the_fly, checked_grammar, given_grammar
from hmmtorch.ops.checks import as_indices
from hmmtorch.ops.inference import Lengths
from hmmtorch.results import Alignment, Recognition
from hmmtorch.search.beam import NO_LIMIT, BeamSearch, RunningSearch, map_utterances
from hmmtorch.search.forced_alignment import align_scores
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.search.lattice import Lattice, SearchPath, grammar_scores
from hmmtorch.search.spelled_words import OpenVocabulary, TokenWords, UnknownWords, greedy
from hmmtorch.search.traces import Traces
from hmmtorch.settings import check_range
from hmmtorch.text.lexicon import Pronunciation

# A lattice holds the paths within this many nats of the best: of their posterior, or of the language model.
LATTICE_NATS = 8.0
# The beam for a language model, in language weights. Its look-ahead allows a narrower one than a compiled grammar's.
LANGUAGE_MODEL_BEAM = 15.0
# CTC is sure of each letter, so the right word may lie a whole wrong letter behind.
CTC_LANGUAGE_MODEL_BEAM = 25.0
# Besides the language model's unknown word, a word that is spelled out pays this for each frame of a letter.
UNKNOWN_LETTER_COST = 0.5
# Where any word can be spelled out, the beam need hold only what that costs: so many nats, and language weights.
_OPEN_BEAM = 2.0, 18.0
# JSON has no infinity.
NO_BEAM = 1e30


@dataclass(frozen=True)
class SearchSettings:
    """How the search scores paths, and which of them it keeps.

    Attributes:
        language_weight: multiplies the grammar's log weights, which are then added to the log-likelihood.
        word_penalty: is added for each word.
        beam: a path that lies further than this below a frame's best is dropped.
        posterior_scale: multiplies the scores of paths before word posteriors are computed from them.
        max_active: with a large vocabulary, the beam narrows wherever it holds more chains of states than this.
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
    language_model_beam: float = LANGUAGE_MODEL_BEAM

    def settings_for(self, grammar: Grammar) -> SearchSettings:
        """A long loop is searched on a prefix tree too, but its flat weights do not allow a language model's beam."""
        if isinstance(grammar, LanguageModel):
            beam = self.language_model_beam * max(self.weighted.language_weight, 1)
            return replace(self.weighted, beam=min(self.weighted.beam, beam))
        if FILLER in grammar.words:
            # A filler pays for each of its units, and no word penalty, so the tuned one would hide most keywords.
            return replace(self.plain, word_penalty=0.0)
        is_word = np.array([word is not None for word in grammar.words])
        entries = grammar.log_weight[is_word[grammar.dst]]
        if len(entries) and np.ptp(entries) > 1e-3:
            return self.weighted
        # A flat language model is a plain loop with a penalty of its own, which the tuned one already covers.
        built_in = self.plain.language_weight * float(entries[0]) if len(entries) else 0.0
        return replace(self.plain, word_penalty=self.plain.word_penalty - built_in)


def sequence_tuning(units: UnitSet) -> Tuning:
    """Where tuning starts for a network that was trained on whole sequences, whose scores are log probabilities."""
    settings = SearchSettings(1.0, 0.0, 100.0, 1.0)
    if isinstance(units, CtcUnits):
        return Tuning(settings, settings, CTC_LANGUAGE_MODEL_BEAM)
    # In training, an n-gram model charged for each phone. With nothing in its place, words are inserted.
    return Tuning(replace(settings, word_penalty=-4.0), replace(settings, word_penalty=-2.0))


class Decoder:
    """Finds words in anyone's scores, by the beam search.

    Args:
        lang: the words, and the column that each of their states reads.
        grammar: a file in any format, an ARPA model included, or a list of phrases of which one is said. None allows
            any run of the lexicon's words; for tokens that spell words, it takes the best token of each frame.
        frame_shift: the seconds between frames.
        language_weight: multiplies the grammar's natural log probabilities.
        word_penalty: is added for each word.
        beam: how far below a frame's best a path may lie. None suits scores on the scale of log probabilities.
        unknown_words: with CTC's letters and an n-gram model of over 1,000 words, also spell out words that it lacks.
        encoding: of a grammar file that is not Unicode.

    Attributes:
        settings: the `SearchSettings` that a call uses.
        language_model: what the search applies to a prefix tree, or None where the grammar is small and so compiled.
    """

    @without_garbage_collection()
    def __init__(
        self,
        lang: Lang,
        grammar: Grammar | str | os.PathLike[str] | Iterable[str] | None = None,
        frame_shift: float = 0.02,
        language_weight: float = 1.0,
        word_penalty: float = 0.0,
        beam: float | None = None,
        *,
        unknown_words: bool = True,
        encoding: str | None = None,
    ) -> None:
        if not isinstance(lang, Lang):
            raise InputError(f"Decoder takes a Lang, not a {type(lang).__name__}. Make one with Lang(lexicon).")
        self.lang, self.frame_shift = lang, check_range("frame_shift", frame_shift, 1e-9)
        lexicon, units = lang.lexicon, lang.units
        if grammar is None:
            grammar = lang.free_grammar()
        elif not isinstance(grammar, WordNetwork | LanguageModel):
            place = grammar if isinstance(grammar, str | os.PathLike) else "The grammar"
            grammar = checked_grammar(given_grammar(grammar, lexicon, encoding=encoding), lexicon, place)
        self._grammar, self.language_model = grammar, applied_on_the_fly(grammar, lexicon)
        self._weighted: dict[tuple[bytes, float, float], BeamSearch] = {}
        self._tokens = lexicon.tokens if isinstance(lexicon, SpellingLexicon) else None
        self._open: OpenVocabulary | None = None
        self._token_words: TokenWords | None = None
        other_words = {}
        if (language := self.language_model) and self._tokens and isinstance(units, CtcUnits):
            is_open = unknown_words and language is grammar and len(language.vocabulary) > MAX_COMPILED_WORDS
            if columns := self._tokens.named_in(language.vocabulary):
                self._token_words = TokenWords(units, self._tokens, columns)
                lexicon, units = self._token_words.lexicon, self._token_words.units
            elif is_open and units.needs_delimiter:
                self._open, units = OpenVocabulary(language.vocabulary, units, self._tokens), units.with_any_letters()
                self.language_model = language = language.with_unknown()
                other_words[language.words[language.unknown or 0]] = [Pronunciation((ANY_LETTERS,))]
        self.search = BeamSearch(language or grammar, lexicon, units, lang.transitions(), other_words=other_words)
        usual, scale = sequence_tuning(units).settings_for(grammar), max(language_weight, 1)
        if beam is None:
            beam = _OPEN_BEAM[0] + _OPEN_BEAM[1] * abs(language_weight) if self._open else usual.beam * scale
        self.settings = SearchSettings(language_weight, word_penalty, beam, usual.posterior_scale / scale)

    def __call__(
        self, scores: Tensor, lengths: Lengths = None, nbest: int = 1, confidences: bool = True, lattices: bool = False
    ) -> list[Recognition]:
        """Recognise a batch, and return a result for each utterance.

        Args:
            scores: (B, T, P), with a column for each pdf of the `Lang`.
            lengths: (B,), the frames of each utterance. None takes them all.
            nbest: with more than 1, each result has up to so many `alternatives`.
            confidences: without them the search is faster, and every confidence is None.
            lattices: give each result its `lattice`.
        """
        return self.decode(self._utterances(scores, lengths), self.settings, nbest, confidences, lattices)

    def align(self, scores: Tensor, lengths: Lengths, texts: Sequence[str | Sequence[str]]) -> list[Alignment]:
        """The times of the words of each text, and of their phones or tokens. The grammar has no part in this.

        Args:
            scores: (B, T, P), with a column for each pdf of the `Lang`.
            lengths: (B,), the frames of each utterance. None takes them all.
            texts: what each utterance says, as a string or a list of words.
        """
        transcripts = self.lang.checked_batch(scores, texts)

        def align_one(utterance: FrameScores, number: int, words: tuple[str, ...]) -> Alignment:
            try:
                return align_scores(self.lang, utterance, " ".join(words), self.frame_shift)
            except InputError as error:
                raise InputError(f"texts[{number}]: {error}") from None

        return map_utterances(align_one, self._utterances(scores, lengths), range(len(transcripts)), transcripts)

    def decode(
        self,
        scores: Sequence[FrameScores],
        settings: SearchSettings,
        nbest: int = 1,
        confidences: bool = True,
        lattices: bool = False,
    ) -> list[Recognition]:
        """A result for each utterance. Where no path fits, it has no words and scores -inf.

        Args:
            scores: those of each utterance.
            settings: used in place of the decoder's own.
            nbest: with more than 1, each result has up to so many `alternatives`.
            confidences: without them the search is faster, and every confidence is None.
            lattices: give each result its `lattice`.
        """
        if self._tokens and not self._grammar.vocabulary:
            if nbest != 1 or lattices:
                raise InputError("A CTC model with no grammar has one hypothesis. Give a grammar or a language model.")
            return [greedy(utterance.table(), self._tokens, self.frame_shift) for utterance in scores]
        if lattices and self._token_words:
            raise InputError("A language model of letters or word pieces gives no lattice of words. Use one of words.")
        search, (depth, most_active) = self.weighted(settings), self._limits(settings, confidences or lattices)

        def decode_one(utterance: FrameScores) -> Recognition:
            unknown = None
            if self._open:
                unknown = UnknownWords(self._open, utterance.table(), UNKNOWN_LETTER_COST * settings.language_weight)
                utterance = unknown.scores
            sentences = cache(unknown.best_paths) if unknown else Traces.best_paths
            traces = search.search(utterance, settings.beam, depth, most_active, nbest, sentences)
            if traces is None:
                return Recognition([], 0.0, -math.inf)
            lattice = self._lattice(traces, settings) if confidences or lattices else None
            if lattice and unknown:
                lattice = unknown.in_lattice(lattice)
            results = [self.recognition(path, lattice if confidences else None) for path in sentences(traces, nbest)]
            if lattice and lattices:
                lattice = replace(lattice, language=grammar_scores(lattice, self.language_model or self._grammar))
            return best_of(results, nbest, lattice if lattices else None)

        return map_utterances(decode_one, scores)

    def started(self, settings: SearchSettings, confidences: bool) -> RunningSearch:
        """A search that takes its frames as they come. `finished` needs one that was started with `confidences`."""
        return self.weighted(settings).started(settings.beam, *self._limits(settings, confidences))

    def finished(self, traces: Traces, settings: SearchSettings) -> Recognition:
        return self.recognition(traces.best_paths()[0], self._lattice(traces, settings))

    def recognition(self, path: SearchPath, lattice: Lattice | None = None) -> Recognition:
        """The words of a path of this search, with their confidences in any `lattice`."""
        result = path.recognition(self.frame_shift, lattice)
        return self._token_words.joined(result) if self._token_words else result

    def _limits(self, settings: SearchSettings, with_lattice: bool) -> tuple[float, int]:
        """The lattice's depth, and the most chains of states that may be active."""
        # Words that a large vocabulary lacks call for a flat posterior, which must not make its lattices huge.
        one_nat = max(settings.language_weight, 1) if self.language_model else 1 / settings.posterior_scale
        is_limited = self.language_model and settings.beam < NO_BEAM
        most_active = int(min(settings.max_active, NO_LIMIT)) if is_limited else NO_LIMIT
        return min(settings.beam, LATTICE_NATS * one_nat) if with_lattice else 0.0, most_active

    def _lattice(self, traces: Traces, settings: SearchSettings) -> Lattice:
        scales = {name: getattr(settings, name) for name in ("language_weight", "word_penalty", "posterior_scale")}
        return replace(traces.lattice(self._limits(settings, True)[0]), frame_shift=self.frame_shift, **scales)

    def _utterances(self, scores: Tensor, lengths: Lengths) -> list[FrameScores]:
        self.lang.checked_batch(scores)
        batch, frames, _ = scores.shape
        counts = [frames] * batch if lengths is None else as_indices(lengths, "lengths", batch).tolist()
        if not all(0 <= count <= frames for count in counts):
            raise InputError(f"lengths run from {min(counts)} to {max(counts)}. Give counts of frames, up to {frames}.")
        tables = [rows[:count] for rows, count in zip(scores.detach().cpu(), counts, strict=True)]
        for number, rows in enumerate(tables):
            if not (rows < math.inf).all():
                raise InputError(f"scores[{number}] holds NaN or +inf. Check the network, which may have diverged.")
        return list(map(FrameScores.from_table, tables))

    def weighted(self, settings: SearchSettings) -> BeamSearch:
        """The search, with the model's present transitions. A model that adapts goes back and forth between two."""
        transitions = self.lang.transitions().detach().cpu().double()
        key = transitions.numpy().tobytes(), settings.language_weight, settings.word_penalty
        search = self._weighted.get(key) or self.search.weighted(transitions, *key[1:])
        self._weighted = dict([*(item for item in self._weighted.items() if item[0] != key), (key, search)][-2:])
        return search


def best_of(results: list[Recognition], nbest: int, lattice: Lattice | None) -> Recognition:
    """The first of the `results`, with all as its alternatives if more than one were asked for."""
    return replace(results[0], alternatives=results if nbest > 1 else [], lattice=lattice)
