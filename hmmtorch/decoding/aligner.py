"""Forced alignment of one utterance: when each word and phone of its transcript was spoken, and how well it fits."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hmmtorch.decoding.beam import BeamSearch
from hmmtorch.decoding.decoder import timed
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.decoding.results import Alignment, Word
from hmmtorch.errors import InputError
from hmmtorch.formats.lexicon import Lexicon, Pronunciation
from hmmtorch.formats.word_network import FILLER
from hmmtorch.graphs.grammars import word_loop, word_sequence
from hmmtorch.graphs.network import compile_network
from hmmtorch.graphs.units import PAUSES
from hmmtorch.models.acoustic import AcousticModel

# With more words times frames than this, the beam is used; below it every path is searched.
_MAX_EXACT_WORK = 2_000_000


class DoesNotFit(InputError):
    def __init__(self, word_count: int, seconds: float) -> None:
        super().__init__(
            f"{word_count} word(s) do not fit {seconds:.2f} s of audio. Check that the transcript is this recording's."
        )


def align(
    model: AcousticModel, lexicon: Lexicon, scores: FrameScores, words: Sequence[str], beam: float = math.inf
) -> Alignment:
    """One `Word` for each of `words`, which `lexicon` must have. Times are those at which frames start, as in HTK."""
    spoken = Lexicon({word: _unprinted(lexicon[lexicon.find(word) or word]) for word in words})
    network = compile_network([word_sequence(words)], spoken, model.units, mark_units=True)
    search = BeamSearch(network).weighted(model.transitions(), 1, 0)
    paths = search.best_paths(scores, beam if len(words) * scores.frame_count > _MAX_EXACT_WORK else math.inf)
    shift = model.front_end.frame_shift
    if not paths:
        raise DoesNotFit(len(words), scores.frame_count * shift)
    aligned: list[Word] = []
    phones: list[Word] = []
    pending: list[Word] = []
    for stretch in paths[0].stretches:
        part = timed(stretch, shift)
        if stretch.mark.kind == "unit" and part.text not in PAUSES:
            pending.append(part)
        elif stretch.mark.kind == "word":
            start, end = (pending[0].start, pending[-1].end) if pending else (part.start, part.end)
            aligned.append(Word(words[len(aligned)], start, end, score=math.fsum(unit.score for unit in pending)))
            phones += pending
            pending = []
    return Alignment(aligned, phones, scores.frame_count * shift, paths[0].score)


class FreeSpeech:
    """Any sequence of a model's units: the rival against which a transcript is judged."""

    def __init__(self, model: AcousticModel) -> None:
        network = compile_network([word_loop([FILLER])], Lexicon(), model.units)
        self._search = BeamSearch(network).weighted(model.transitions(), 1, 0)
        self._shift = model.front_end.frame_shift

    def advantage(self, scores: FrameScores, word: Word) -> float:
        """The word's log-likelihood less that of free speech on the same frames; 0 where they are too few for any."""
        part = scores.part(round(word.start / self._shift), round(word.end / self._shift))
        paths = self._search.best_paths(part) if part.frame_count else []
        return word.score - paths[0].score if paths else 0.0


def _unprinted(variants: Sequence[Pronunciation]) -> list[Pronunciation]:
    return [replace(variant, output=None) for variant in variants]
