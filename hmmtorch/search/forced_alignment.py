"""Forced alignment: the best path through words that are known, and so the time of each word and phone.

`align` compiles one transcript, and lets it leave speech out. `CorpusAligner` is for training, where speed counts most.
"""

import math
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.backoff import transcript_automaton
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.language_model import END_MARK, LanguageModel
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.graphs.unit_graph import OTHER_SOUND, has_delimiter
from hmmtorch.graphs.units import PAUSES, UnitSet
from hmmtorch.models.scorer import Scorer
from hmmtorch.results import Alignment, Word
from hmmtorch.search.beam import BeamSearch
from hmmtorch.search.frame_scores import FrameScores, frame_scorer
from hmmtorch.search.lattice import SearchPath
from hmmtorch.text.lexicon import Lexicon, Pronunciation
from hmmtorch.text.prose import EVENT, Token, tokenize
from hmmtorch.text.unspaced import is_unspaced, split_running_text

# With more words times frames than this, the beam is used; below it every path is searched.
_MAX_EXACT_WORK = 2_000_000
# Where no path survives a beam, the search tries three times as much, and then nine.
_SCORES_BEAM, CORPUS_BEAM = 300.0, 200.0


class DoesNotFit(InputError):
    def __init__(self, word_count: int, seconds: float) -> None:
        super().__init__(
            f"{word_count} word(s) do not fit {seconds:.2f} s of audio. Check that the transcript is this recording's."
        )


class CorpusAligner:
    """Aligns many utterances with every pronunciation and optional pauses, on one prefix tree that serves them all.

    Args:
        model: scores the observations.
        lexicon: pronounces the `words`.
        words: all that the transcripts will hold.

    Attributes:
        names: the units, as the alignments number them.
    """

    def __init__(self, model: Scorer, lexicon: Lexicon, words: Sequence[str]) -> None:
        automaton, [start] = transcript_automaton([[]], len(words))
        grammar = LanguageModel([*words, END_MARK], automaton, start, len(words))
        self._search = BeamSearch(
            grammar, lexicon, model.units, model.transitions(), mark_units=True, other_words=lexicon
        )
        self.names = sorted({*PAUSES, *(mark.text for mark in self._search.network.marks if mark.kind == "unit")})
        self._scorer, self._words = frame_scorer(model), {word: number for number, word in enumerate(words)}
        self._units = {name: number for number, name in enumerate(self.names)}

    @torch.no_grad()
    def __call__(self, observations: Sequence[Tensor], transcripts: Sequence[Sequence[str]]) -> list[np.ndarray]:
        """For each utterance (T, D), its rows of a `UnitSequences`. There are none where no path fits."""
        numbered = [[self._words[word] for word in words] for words in transcripts]
        automaton, starts = transcript_automaton(numbered, len(self._words))
        scores = list(map(self._scorer, observations))
        return list(map(self._rows, self._search.with_language(automaton, 0).best_paths(scores, CORPUS_BEAM, starts)))

    def _rows(self, path: SearchPath | None) -> np.ndarray:
        rows, word = [], 0
        for mark, first, stop, _ in path.stretches if path else ():
            word += mark.kind == "word"
            if stop > first:
                rows.append((self._units[mark.text], stop - first, word if mark.kind == "unit" else -1))
        return np.array(rows, np.int32)


def align(
    lang: Lang,
    scores: FrameScores,
    words: Sequence[str],
    shift: float,
    beam: float = math.inf,
    phrases: Container[str] = (),
) -> Alignment:
    """One `Word` for each of `words`, except that `OTHER_SOUND` is left out where there is none.

    A word that is pronounced as a pause covers that pause, and has no phones.

    Args:
        lang: pronounces the words.
        scores: those of the utterance.
        words: its transcript.
        shift: the seconds between frames, which are timed by their starts, as in HTK.
        beam: is used only where searching every path would be too slow.
        phrases: words that any speech absorbs, and that may be said as several words with pauses between, as "137" is.
    """
    spoken = Lexicon({word: _ways(word, lang) for word in words})
    search = BeamSearch(_transcript_network(words, phrases), spoken, lang.units, lang.transitions(), mark_units=True)
    [path] = search.best_paths([scores], beam if len(words) * scores.frame_count > _MAX_EXACT_WORK else math.inf)
    if path is None:
        raise DoesNotFit(len(words), scores.frame_count * shift)
    said: list[tuple[int, Word]] = []
    phones: list[Word] = []
    pending: list[Word] = []
    for stretch in path.stretches:
        part = stretch.timed(shift)
        if stretch.mark.kind == "unit":
            pending.append(part)
        elif stretch.mark.kind == "word":
            place, sounds = stretch.mark.place - 1, [unit for unit in pending if unit.text not in PAUSES]
            # Only a delimiter shows where each spoken word of a phrase ends. Without one, any unit's end may be that.
            is_open = words[place] in phrases and not has_delimiter(lang.units)
            pauses = pending if pending and words[place] != OTHER_SOUND else [replace(part, score=0.0)]
            groups = [[unit] for unit in sounds] if is_open and sounds else [sounds or pauses]
            said += ((place, _spanning(words[place], units)) for units in groups)
            phones += sounds
            pending = []
    aligned: list[Word] = []
    for is_phrase, group in groupby(said, lambda each: each[1].text in phrases):
        run = [[word for _, word in parts] for _, parts in groupby(group, lambda each: each[0])]
        aligned += _shared_out(run) if is_phrase else [_spanning(parts[0].text, parts) for parts in run]
    return Alignment(aligned, phones, scores.frame_count * shift, path.score)


def align_scores(lang: Lang, scores: FrameScores, text: str, shift: float) -> Alignment:
    """For `Decoder.align`. Confidences and the fit compare the path with each frame's best score."""
    tokens = transcript_tokens(text, lang.lexicon, lang.units)
    found = align(lang, scores, [token.word for token in tokens], shift, _SCORES_BEAM)
    best = np.append(0, scores.table().max(1).cumsum(dtype=np.float64))

    def confidence(part: Word, letters: int) -> float:
        return math.exp(min(part.score - best[round(part.end / shift)] + best[round(part.start / shift)], 0) / letters)

    for phone in found.phones:
        phone.confidence = confidence(phone, 1)
    for word, token, phones in zip(found.words, tokens, phones_by_word(found), strict=True):
        word.text, word.confidence = token.spelling, confidence(word, len(token.word)) if phones else None
    return replace(found, fit=float(found.score - best[-1]) / scores.frame_count)


def transcript_tokens(text: str, lexicon: Lexicon, units: UnitSet, turkish: bool = False) -> list[Token]:
    """The words of prose. Tokens that spell any text cannot tell where a Chinese word ends, so a library does."""
    tokens = tokenize(text, lexicon, turkish)
    if not isinstance(lexicon, SpellingLexicon) or has_delimiter(units):
        return tokens
    entries, divisions = set(lexicon), split_running_text([token.spelling for token in tokens])
    words = []
    for token, parts in zip(tokens, divisions, strict=True):
        is_whole = len(parts) == 1 or token.word in entries or EVENT.fullmatch(token.word)
        words += [token] if is_whole else tokenize(" ".join(parts), lexicon, turkish)
    return words


def phones_by_word(alignment: Alignment) -> list[list[Word]]:
    """The phones of each word. One that is pronounced as a pause has none."""
    stops = np.searchsorted([phone.end for phone in alignment.phones], [word.end for word in alignment.words], "right")
    return [alignment.phones[first:stop] for first, stop in pairwise([0, *stops])]


def _transcript_network(words: Sequence[str], phrases: Container[str]) -> WordNetwork:
    """The words in order. Other sound may be skipped, and both it and the `phrases` may be repeated."""
    chain = word_sequence(words)
    loops = [(node, node) for node, word in enumerate(words, 1) if word == OTHER_SOUND or word in phrases]
    skips = [(node - 1, node + 1) for node, word in enumerate(words, 1) if word == OTHER_SOUND]
    src, dst = np.array([*zip(chain.src, chain.dst, strict=True), *loops, *skips]).T
    return replace(chain, src=src, dst=dst, log_weight=np.zeros(len(src)))


def _spanning(text: str, parts: Sequence[Word]) -> Word:
    return Word(text, parts[0].start, parts[-1].end, score=math.fsum(part.score for part in parts))


def _shared_out(run: list[list[Word]]) -> Iterator[Word]:
    """Phrases in a row, each from the spoken words that the path gave it.

    Any speech fits one as well as the next, so they are parted again: at a long pause, and by their written lengths.
    """
    pending = [([parts[0].text for parts in run], [word for parts in run for word in parts])]
    while pending:
        texts, spoken = pending.pop()
        if len(texts) == 1:
            yield _spanning(texts[0], spoken)
            continue
        seconds, letters = np.cumsum([word.end - word.start for word in spoken]), np.cumsum(list(map(len, texts)))
        pauses = np.array([after.start - before.end for before, after in pairwise(spoken)])
        # Each phrase keeps at least one spoken word. A row is a cut in the texts, and a column one of its choices.
        choices = np.arange(len(texts) - 1)[:, None] + np.arange(len(spoken) - len(texts) + 1)
        costs = np.abs(seconds[choices] - seconds[-1] * letters[:-1, None] / letters[-1]) - pauses[choices]
        row, column = divmod(int(costs.argmin()), costs.shape[1])
        written, said = row + 1, row + column + 1
        pending += [(texts[written:], spoken[said:]), (texts[:written], spoken[:said])]


def _ways(word: str, lang: Lang) -> list[Pronunciation]:
    """The word's pronunciations. In an unspaced script, a model of word pieces need not mark where it starts."""
    # Other sound is left out by an arc around it, and not by an empty pronunciation.
    ways = [replace(way, output=None) for way in lang.pronunciations(word) if way.units or word != OTHER_SOUND]
    marked = [way for way in ways if len(way.units) > 1 and way.units[0] in ("▁", "_") and is_unspaced([word])]
    return [*ways, *(replace(way, units=way.units[1:]) for way in marked)]
