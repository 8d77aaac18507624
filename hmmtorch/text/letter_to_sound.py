"""Pronunciations of new words, by a joint-sequence model that is learned from a dictionary (after Bisani and Ney).

An HMM whose frames are letters aligns each word with its phones. A letter with its phones, of which there may be none,
is a graphone. A new word is recognised as a sentence of graphones, under an n-gram model of those.
"""

import hashlib
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hmmtorch.allocation import without_garbage_collection
from hmmtorch.errors import InputWarning
from hmmtorch.formats.array_cache import cached_arrays
from hmmtorch.graphs.kneser_ney import count_ngrams
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.graphs.topology import Topology
from hmmtorch.graphs.units import UnitSet
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import posteriors, viterbi
from hmmtorch.search.decoder import Decoder
from hmmtorch.text.lexicon import Lexicon, Pronunciation, lower_word

FEWEST_WORDS, _LONGEST_WORD = 20, 60
_ORDER, _PASSES, _WORDS_IN_A_PASS = 7, 8, 20_000
_CACHED_FROM_WORDS, _LARGEST_TABLE = 5_000, 1 << 25
_BEAM, _IMPOSSIBLE, _DECODED_AT_ONCE = 15.0, -1e4, 256
_ONE_FRAME = Topology(np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0]]))
_Entry = tuple[str, tuple[str, ...]]


class LetterToSound:
    """Guesses pronunciations in a dictionary's units. It is trained on first use, and cached for a large one."""

    def __init__(self, dictionary: Lexicon) -> None:
        self._dictionary = dictionary

    def __call__(self, words: Iterable[str], count: int = 1) -> Lexicon:
        """Up to `count` pronunciations of each word, best first.

        A word with a digit, or a letter that the dictionary lacks, gets none. Nor does any if the dictionary is tiny.
        """
        words = [word for word in dict.fromkeys(words) if self._is_spelled(word)]
        if not words or self._decoder is None:
            return Lexicon()
        decoder, entries = self._decoder, dict[str, list[Pronunciation]]()
        columns = {chr(int(unit)): hmm.pdfs[0] for unit, hmm in decoder.lang.units.hmms.items()}
        spelled = {word: self._known_letters(word, columns) for word in words}
        words = [word for word in words if spelled[word]]
        for first in range(0, len(words), _DECODED_AT_ONCE):
            some = words[first : first + _DECODED_AT_ONCE]
            letters = torch.nn.utils.rnn.pad_sequence([torch.tensor(spelled[word]) for word in some], batch_first=True)
            scores = torch.full((*letters.shape, len(columns)), _IMPOSSIBLE).scatter_(2, letters[..., None], 0.0)
            results = decoder(scores, [len(spelled[word]) for word in some], nbest=count, confidences=False)
            for word, result in zip(some, results, strict=True):
                ways = [
                    Pronunciation(units, math.exp(each.score - result.score))
                    for each in result.alternatives or [result]
                    if (units := tuple(unit for graphone in each.words for unit in graphone.text.split("\t")[1:]))
                ]
                entries |= {word: ways} if ways else {}
        return Lexicon(entries)

    def _letters(self, word: str) -> str:
        # A Korean block is a syllable, and its parts are the letters.
        lower = lower_word(word, self._dictionary.is_turkish)
        return lower if lower.isascii() else re.sub("[가-힣]+", lambda run: unicodedata.normalize("NFD", run[0]), lower)

    def _is_spelled(self, word: str) -> bool:
        return len(word) <= _LONGEST_WORD and any(map(str.isalpha, word)) and not re.search(r"[\d\s<\[{]", word)

    def _known_letters(self, word: str, columns: dict[str, int]) -> list[int]:
        """A letter with an accent that the dictionary never has counts as the bare letter."""
        letters = [each if each in columns else unicodedata.normalize("NFD", each)[0] for each in self._letters(word)]
        letters = [letter for letter in letters if letter in columns or letter not in "'-._"]
        return [columns[letter] for letter in letters] if columns.keys() >= set(letters) else []

    @cached_property
    @without_garbage_collection()
    def _decoder(self) -> Decoder | None:
        words = filter(self._is_spelled, self._dictionary)
        entries = [(self._letters(word), way.sounds) for word in words for way in self._dictionary[word] if way.sounds]
        # A model of whole words has a unit for each.
        if len(entries) < FEWEST_WORDS or 3 * sum(len(way) for _, way in entries) < sum(len(w) for w, _ in entries):
            return None
        if len(entries) < _CACHED_FROM_WORDS:
            model = _graphone_model(entries)
        else:
            digest = hashlib.sha256(repr((_ORDER, entries)).encode()).hexdigest()[:24]
            model = LanguageModel.from_arrays(cached_arrays(digest, lambda: _graphone_model(entries).arrays()), digest)
        lexicon = Lexicon({graphone: [(str(ord(graphone[0])),)] for graphone in model.vocabulary})
        units = UnitSet.untied(dict.fromkeys(lexicon.units, _ONE_FRAME), weighted=False)
        return Decoder(Lang.from_units(lexicon, units), model, beam=_BEAM) if lexicon else None


def _graphone_model(entries: Sequence[_Entry]) -> LanguageModel:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return LanguageModel.from_ngrams(count_ngrams([*_aligned(entries)] or [["<unk>"]], _ORDER))


class _WordBatch(NamedTuple):
    """Words with equally many phones. A state says how many are past, and how many of those are its letter's."""

    letters: Tensor  # (B, T)
    lengths: Tensor
    chunks: Tensor  # (B, S): the number of the run of phones that each state stands for
    graph: Graph

    def places(self, step: int, chunk_count: int) -> Tensor:
        """(B / step, T, S), in a flat table of letters by chunks."""
        return self.letters[::step, :, None] * chunk_count + self.chunks[::step, None]


def _aligned(entries: Sequence[_Entry]) -> Iterator[list[str]]:
    """Each entry as graphones: a letter and its phones, parted by tabs. One with too many phones is left out."""
    widest = int(np.clip(np.ceil(np.percentile([len(way) / len(word) for word, way in entries], 95)), 2, 4))
    letters: dict[str, int] = defaultdict(lambda: len(letters))
    chunks: dict[tuple[str, ...], int] = defaultdict(lambda: len(chunks))
    by_count, batches = defaultdict[int, list[_Entry]](list), []
    for word, phones in entries:
        if len(phones) <= widest * len(word):
            by_count[len(phones)].append((word, phones))
    for count, group in by_count.items():
        states = [(past, taken) for past in range(count + 1) for taken in range(min(past, widest) + 1)]
        longest = max(len(word) for word, _ in group)
        rows = np.array([[letters[letter] for letter in word.ljust(longest, word[0])] for word, _ in group])
        runs = np.array([[chunks[phones[past - taken : past]] for past, taken in states] for _, phones in group])
        lengths = torch.tensor([len(word) for word, _ in group])
        batches.append(_WordBatch(torch.from_numpy(rows), lengths, torch.from_numpy(runs), _graph(states, count)))
    if len(letters) * len(chunks) > _LARGEST_TABLE:
        return
    # At first, one phone for each letter is likeliest.
    table = torch.tensor([-2.0 * abs(len(chunk) - 1) for chunk in chunks]).repeat(len(letters))
    step = len(entries) // _WORDS_IN_A_PASS + 1
    for _ in range(_PASSES):
        counts = torch.full_like(table, 1e-6)
        for batch in batches:
            places = batch.places(step, len(chunks))
            occupancy = posteriors(table[places], batch.graph, batch.lengths[::step])
            counts.index_add_(0, places.flatten(), occupancy.flatten())
        table = counts.view(len(letters), -1).log().log_softmax(1).flatten()
    letter_of, chunk_of = list(letters), list(chunks)
    for batch in batches:
        places = batch.places(1, len(chunks))
        path = viterbi(table[places], batch.graph, batch.lengths).states
        used, which = places.gather(2, path.clamp(min=0)[..., None])[..., 0].unique(return_inverse=True)
        names = ["\t".join([letter_of[n // len(chunks)], *chunk_of[n % len(chunks)]]) for n in used.tolist()]
        for row, length in zip(which.tolist(), batch.lengths.tolist(), strict=True):
            yield [names[number] for number in row[:length]]


def _graph(states: list[tuple[int, int]], phone_count: int) -> Graph:
    past, taken = torch.tensor(states).T
    weights = past[:, None] == past - taken, past == taken, past == phone_count
    return Graph.dense(*(allowed.float().log() for allowed in weights))
