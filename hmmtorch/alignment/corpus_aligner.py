"""Aligning a training set by the beam search: one prefix tree serves every transcript, so none is compiled."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from hmmtorch.graphs.language_model import END_MARK
from hmmtorch.graphs.prefix_tree import prefix_tree
from hmmtorch.graphs.word_automata import transcript_automaton
from hmmtorch.models.scorer import Scorer
from hmmtorch.search.beam import BeamSearch
from hmmtorch.search.decoder import map_utterances
from hmmtorch.search.frame_scores import FrameScores, frame_scorer
from hmmtorch.text.lexicon import PAUSES, Lexicon

# Where no path survives it, the search tries three times as much, and then nine.
ALIGNMENT_BEAM = 200.0


class CorpusAligner:
    """Aligns any sequences of `words`, with every pronunciation and optional pauses.

    Attributes:
        names: the units, as the alignments number them.
    """

    def __init__(self, model: Scorer, lexicon: Lexicon, words: Sequence[str]) -> None:
        spoken = [*(lexicon[word] for word in words), ()]
        tree = prefix_tree([*words, END_MARK], spoken, len(words), model.units, mark_units=True)
        self.names = sorted({*PAUSES, *(mark.text for mark in tree.network.marks if mark.kind == "unit")})
        self._search = BeamSearch(tree).weighted(model.transitions(), 1, 0)
        self._scorer, self._words = frame_scorer(model), {word: n for n, word in enumerate(words)}

    @torch.no_grad()
    def __call__(self, observations: Sequence[Tensor], transcripts: Sequence[Sequence[str]]) -> list[np.ndarray]:
        """For each utterance (T, D), its rows of a `UnitSequences`. There are none where no path fits."""
        numbered = [[self._words[word] for word in words] for words in transcripts]
        automaton, starts = transcript_automaton(numbered, len(self._words))
        search, numbers = self._search.with_language(automaton, 0), {name: n for n, name in enumerate(self.names)}

        def align(scores: FrameScores, start: int) -> np.ndarray:
            rows, word = [], 0
            for path in search.with_language(automaton, start).best_paths(scores, ALIGNMENT_BEAM):
                for mark, first, stop, _ in path.stretches:
                    word += mark.kind == "word"
                    if stop > first:
                        rows.append((numbers[mark.text], stop - first, word if mark.kind == "unit" else -1))
            return np.array(rows, np.int32)

        return map_utterances(align, list(map(self._scorer, observations)), starts)
