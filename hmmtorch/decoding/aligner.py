"""Forced alignment of one utterance: when each word and phone of its transcript was spoken, and how well it fits."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hmmtorch.data.prose import tokenize
from hmmtorch.decoding.beam import BeamSearch
from hmmtorch.decoding.frame_scores import CHUNK_FRAMES, FrameScores
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER
from hmmtorch.formats.lexicon import Lexicon, Pronunciation
from hmmtorch.graphs.grammars import word_loop, word_sequence
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.units import PAUSES, UnitHmm, UnitSet, leaves
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.lang import Lang

# With more words times frames than this, the beam is used; below it every path is searched.
_MAX_EXACT_WORK = 2_000_000
_SCORES_BEAM = 300.0


class DoesNotFit(InputError):
    def __init__(self, word_count: int, seconds: float) -> None:
        super().__init__(
            f"{word_count} word(s) do not fit {seconds:.2f} s of audio. Check that the transcript is this recording's."
        )


def align(lang: Lang, scores: FrameScores, words: Sequence[str], shift: float, beam: float = math.inf) -> Alignment:
    """One `Word` for each of `words`. Frames are `shift` seconds apart, and timed by their starts, as in HTK."""
    spoken = Lexicon({word: _unprinted(lang.pronunciations(word)) for word in words})
    network = compile_network([word_sequence(words)], spoken, lang.units, mark_units=True)
    search = BeamSearch(network).weighted(lang.transitions(), 1, 0)
    paths = search.best_paths(scores, beam if len(words) * scores.frame_count > _MAX_EXACT_WORK else math.inf)
    if not paths:
        raise DoesNotFit(len(words), scores.frame_count * shift)
    aligned: list[Word] = []
    phones: list[Word] = []
    pending: list[Word] = []
    for stretch in paths[0].stretches:
        part = stretch.timed(shift)
        if stretch.mark.kind == "unit" and part.text not in PAUSES:
            pending.append(part)
        elif stretch.mark.kind == "word":
            start, end = (pending[0].start, pending[-1].end) if pending else (part.start, part.end)
            aligned.append(Word(words[len(aligned)], start, end, score=math.fsum(unit.score for unit in pending)))
            phones += pending
            pending = []
    return Alignment(aligned, phones, scores.frame_count * shift, paths[0].score)


def align_scores(lang: Lang, scores: FrameScores, text: str, shift: float) -> Alignment:
    """For `Decoder.align`. Confidences and the fit compare the path with each frame's best score."""
    tokens = tokenize(text, lang.lexicon)
    found = align(lang, scores, [token.word for token in tokens], shift, _SCORES_BEAM)
    best = np.append(0, scores.table().max(1).cumsum(dtype=np.float64))
    for word, token in zip(found.words, tokens, strict=True):
        first, stop = round(word.start / shift), round(word.end / shift)
        word.text, word.confidence = (
            token.spelling,
            math.exp(min(word.score - best[stop] + best[first], 0) / len(token.word)),
        )
    return replace(found, fit=float(found.score - best[-1]) / scores.frame_count)


class FreeSpeech:
    """Any sequence of a model's units, each in whichever context suits: the rival that a transcript is judged by."""

    def __init__(self, model: AcousticModel) -> None:
        units, groups, hmms = model.units, list[list[int]](), {}
        for unit in [*units.speech_units, *(pause for pause in PAUSES if pause in units.hmms)]:
            topology, states = units.trees.get(unit) or units.hmms[unit]
            hmms[unit] = UnitHmm(topology, tuple(range(len(groups), len(groups) + len(states))))
            groups += map(leaves, states)
        self._model, self._column_count = model, len(groups)
        self._columns, self._pdfs = torch.tensor([(n, pdf) for n, group in enumerate(groups) for pdf in group]).T
        network = compile_network(
            [word_loop([FILLER])], Lexicon(), UnitSet(units.topologies, hmms, weighted=units.weighted)
        )
        self._search = BeamSearch(network).weighted(model.transitions(), 1, 0)

    def advantages(self, observations: Tensor, words: Sequence[Word]) -> list[float]:
        """For each word, its log-likelihood per frame less that of free speech on its frames of (T, D)."""
        table, shift = (
            torch.cat(list(map(self._table, observations.split(CHUNK_FRAMES)))),
            self._model.front_end.frame_shift,
        )
        advantages = []
        for word in words:
            rows = table[round(word.start / shift) : round(word.end / shift)]
            paths = self._search.best_paths(FrameScores.from_table(rows)) if len(rows) else []
            advantages.append((word.score - paths[0].score) / len(rows) if paths else 0.0)
        return advantages

    def _table(self, observations: Tensor) -> Tensor:
        """Each state's best score in any context. (T, D) -> (T, states)."""
        scores = self._model.emissions(observations[None])[0].cpu()[:, self._pdfs]
        best = scores.new_full((len(scores), self._column_count), -math.inf)
        return best.scatter_reduce_(1, self._columns.expand_as(scores), scores, "amax")


def _unprinted(variants: Sequence[Pronunciation]) -> list[Pronunciation]:
    return [replace(variant, output=None) for variant in variants]
